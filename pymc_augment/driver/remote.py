"""Run each chain as a task of an executor, and join what comes back."""

import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, wait
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import xarray

from pymc_augment.driver.job import Choice, Display, Drawn, Job

_POLL_SECONDS = 0.2


class _Failure(NamedTuple):
    """A task's own error, as opposed to the loss of its worker."""

    error: Exception


def as_executor(executor: Any) -> Executor:
    """Return an executor, or that of a Dask client."""
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
    if not isinstance(executor, Executor):
        raise TypeError(
            f"executor is {executor!r}. Pass a concurrent.futures.Executor or a Dask client."
        )
    return executor


def each_chain(
    executor: Executor,
    task: Callable[[int], Any],
    numbers: Sequence[int],
    finished: Callable[[int], None] = lambda number: None,
) -> list[Any]:
    """Return ``task(number)`` for each chain. Every task has a copy of its own, on a thread too."""
    packed, results, futures = cloudpickle.dumps(task), dict[int, Any](), {}
    try:
        for number in numbers:
            futures[executor.submit(_unpack_and_run, packed, number)] = number
        while waiting := [future for future, number in futures.items() if number not in results]:
            for future in wait(waiting, _POLL_SECONDS, FIRST_COMPLETED).done:
                try:
                    result = future.result()
                except Exception as error:
                    missing = [str(number) for number in numbers if number not in results]
                    raise RuntimeError(
                        f"The executor lost chain {futures[future]} ({type(error).__name__}), so "
                        f"these are missing: {', '.join(missing)}. Check that each worker has this "
                        "version of pymc_augment and enough memory, and run again."
                    ) from error
                if isinstance(result := cloudpickle.loads(result), _Failure):
                    raise result.error
                results[futures[future]] = result
                finished(futures[future])
    finally:
        for future in futures:
            future.cancel()
    return [results[number] for number in numbers]


def _unpack_and_run(packed: bytes, number: int) -> bytes:
    try:
        return cloudpickle.dumps(cloudpickle.loads(packed)(number))
    except Exception as error:
        error.add_note(f"In chain {number}, on a worker:\n{traceback.format_exc()}")
        return cloudpickle.dumps(_Failure(error))


def run_job(job: Job, executor: Executor, display: Display) -> Drawn:
    """Return what ``job.run`` would for all its chains.

    All start on the first lineup. If chain 0 then chooses another, the others run again.
    """

    def under(choice: Choice) -> Callable[[int], Drawn]:
        def silent(done: list[int], total: int) -> Any:
            return nullcontext(lambda: None)

        return lambda number: job.run([number], 1, silent, choice if number else None)

    numbers = range(len(job.starts))
    done = [0] * len(numbers)
    with display(done, 1) as report:

        def finished(number: int) -> None:
            done[number] = 1
            report()

        first, *others = each_chain(executor, under(Choice()), numbers, finished)
        if first.choice != Choice():
            done[1:] = [0] * len(others)
            others = each_chain(executor, under(first.choice), numbers[1:], finished)
    parts = [first, *others]

    def stacked(field: str) -> dict[str, Any]:
        tables = [getattr(part, field) for part in parts]
        return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}

    return replace(
        first,
        values=stacked("values"),
        statistics=stacked("statistics"),
        done=[part.done[0] for part in parts],
        extra_tuning=[part.extra_tuning[0] for part in parts],
        drifting=[number for part in parts for number in part.drifting],
    )


def concatenated(results: Sequence[Any]) -> Any:
    """Join results of ``pm.sample`` that have one chain each."""
    first = results[0]
    is_tree = isinstance(first, xarray.DataTree)
    for name in list(first.children if is_tree else first.groups()):
        groups = [each[name].to_dataset() if is_tree else each[name] for each in results]
        if "chain" in groups[0].dims:
            whole = xarray.concat(groups, "chain").assign_coords(chain=np.arange(len(groups)))
            if is_tree:
                first[name] = whole
            else:
                setattr(first, name, whole)
    return first
