"""Sample a model that the augmentation steps take whole."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import pymc as pm
from pymc.stats.convergence import log_warnings, run_convergence_checks
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from pymc_augment.driver.chains import Chains
from pymc_augment.driver.outputs import Outputs
from pymc_augment.driver.request import Request
from pymc_augment.driver.result import Trace, cut, fullest, joined
from pymc_augment.driver.starts import Start, one_for_each
from pymc_augment.steps.block import Block

_log = logging.getLogger("pymc")


def sample_compiled(
    model: pm.Model, steps: Sequence[tuple[Block, dict[str, int]]], request: Request, tune: int
) -> Any:
    """Run the chains, and return what ``pm.sample`` would."""
    options = {"model": model, "save_warmup": not request.discard_tuned_samples}
    options |= request.idata_kwargs or {}
    point, skipped = steps[0][0].source.start(), tune * request.discard_tuned_samples
    outputs = Outputs(model, request.var_names, bool(options.get("include_transformed")), point)
    request.check_memory(outputs.sizes(), tune)
    rngs, initvals = request.generators(), one_for_each(request.initvals, request.chains)

    began, interrupted = time.perf_counter(), False
    starts = [Start(model, point, own, rng) for own, rng in zip(initvals, rngs, strict=True)]
    chains = Chains(steps, outputs.needed, rngs, tune, skipped, tune + request.draws)
    try:
        with _progress(chains.done, tune + request.draws, request.progressbar) as report:
            chains.run(starts, request.cores, report)
    except KeyboardInterrupt:
        if max(chains.done) <= skipped:
            raise
        interrupted = True
    seconds = time.perf_counter() - began

    kept, length = fullest([max(done - skipped, 0) for done in chains.done])
    statistics = cut(joined(chains.statistics), kept, slice(length))
    count, tuned = len(statistics["sweeps"]), min(tune, skipped + length)
    draws = skipped + length - tuned
    _log.info(
        f"Sampling {count} chains for {tuned:_} tune and {draws:_} draws took {seconds:.2f} s."
    )
    if not interrupted:
        chains.check(point)
    values = outputs.of(cut(chains.values, kept, slice(length)), count, length)
    summary = SimpleNamespace(n_draws=draws, n_tune=tuned, t_sampling=seconds)
    result = pm.to_inference_data(Trace(values, statistics, summary), **options)
    if request.compute_convergence_checks and not interrupted:
        log_warnings(run_convergence_checks(result, model))
    return result


@contextmanager
def _progress(done: list[int], total: int, shown: bool) -> Iterator[Callable[[], None]]:
    """Show a bar for each chain, and yield a function that brings them up to date."""
    if not shown:
        yield lambda: None
        return
    columns = *Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, auto_refresh=False) as progress:
        bars = [progress.add_task(f"Chain {chain}", total=total) for chain in range(len(done))]

        def report() -> None:
            for bar, completed in zip(bars, done, strict=True):
                progress.update(bar, completed=completed)
            progress.refresh()

        yield report
