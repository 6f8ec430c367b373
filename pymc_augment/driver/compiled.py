"""Sample a model that this package's steps take whole."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from inspect import signature
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.theme import Theme

from pymc_augment.driver import alarms
from pymc_augment.driver.chains import MOST_TUNE
from pymc_augment.driver.convergence import check_convergence, settled_by_data, summed_bindings
from pymc_augment.driver.job import Display, Drawn, Job, Plan
from pymc_augment.driver.modes import LEAST_DRAWS, missed_modes, searched_values
from pymc_augment.driver.outputs import Outputs
from pymc_augment.driver.remote import run_job
from pymc_augment.driver.request import Request
from pymc_augment.driver.result import Trace, cut, fullest, signed
from pymc_augment.driver.starts import chain_starts
from pymc_augment.driver.trial import Abandoned
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.graph import Point
from pymc_augment.reading.plain import plain_model

_log = logging.getLogger("pymc")
_GRACE = 0.4  # Seconds for the deterministics of an interrupted run.


def sample_compiled(
    model: pm.Model, plan: Plan, request: Request, executor: Executor | None, theme: Any
) -> Any:
    """Run the chains of the best lineup, and return what ``pm.sample`` would."""
    options = {"model": model, "save_warmup": not request.discard_tuned_samples}
    options |= request.idata_kwargs or {}
    _check_conversion(model, options, request.var_names)
    plain, shares, rngs = plain_model(model), plan.lineups[0].shares, request.generators()
    point = shares[0].source.start()
    transformed, seed = bool(options.get("include_transformed")), int(rngs[0].integers(2**30))
    outputs = Outputs(model, request.var_names, transformed, point, seed)
    request.check_memory(outputs.sizes(), request.tuning(share.step for share in shares))
    starts = chain_starts(plain, point, request.starts_by_name(), rngs)
    plan.lineups[0].warn_of_ties(plain)

    searched = searched_values(shares, point) if request.draws >= LEAST_DRAWS else {}
    job = Job(plan, replace(request, initvals=None), point, outputs.needed | searched, starts, rngs)
    display = partial(_progress, shown=request.progressbar, theme=theme)
    began = time.perf_counter()
    if executor is None:
        chains = job.run(range(request.chains), request.cores, display)
    else:
        chains = run_job(job, executor, display)
    seconds = time.perf_counter() - began - chains.seconds_checking
    if searched and not chains.interrupted:
        first_run = chains
        with suppress(KeyboardInterrupt, np.linalg.LinAlgError):  # The first run still stands.
            chains = _across_modes(job, searched, chains, display, np.random.default_rng(seed))
        if chains is not first_run:
            seconds = time.perf_counter() - began - chains.seconds_checking
    _log.info(f"pymc_augment ran {', '.join(chains.steps)}.")

    (tune, skipped, *_), interrupted = chains.lengths, chains.interrupted
    kept, length = fullest([max(done - skipped, 0) for done in chains.done])
    statistics = cut(chains.statistics, kept, slice(length))
    count, tuned = len(statistics["lp"]), min(tune, skipped + length)
    draws, tuned = skipped + length - tuned, tuned + max(chains.extra_tuning)
    _log.info(
        f"Sampling {count} chains for {tuned:_} tune and {draws:_} draws took {seconds:.2f} s."
    )
    raw = cut(chains.values, kept, slice(length))
    try:
        values = outputs.of(
            raw, count, length, time.perf_counter() + (_GRACE if interrupted else math.inf)
        )
    except (KeyboardInterrupt, TimeoutError):
        _log.warning("Interrupted, so deterministics are left out; see pm.compute_deterministics.")
        free = [rv.name for rv in model.free_RVs if model.rvs_to_values[rv].name in raw]
        values, interrupted = Outputs(model, free, False, point).of(raw, count, length), True
    summary = SimpleNamespace(n_draws=draws, n_tune=tuned, t_sampling=seconds)
    result = signed(pm.to_inference_data(Trace(values, statistics, summary), **options))
    summed = summed_bindings(plan.steps)
    settled = settled_by_data(summed)
    alarms.warn_of_drift(chains.drifting, MOST_TUNE)
    if not interrupted and draws >= alarms.LEAST_DRAWS:
        alarms.warn_of_modes(statistics["lp"][:, -draws:])
        moved = {
            name: alarms.entries_that_moved(by_chain[:, -draws:])
            for name, by_chain in raw.items()
            if name not in settled
        }
        alarms.warn_of_stuck(plain, moved, chains.last_point)
    has_free = any(rv.name in values for rv in model.free_RVs)  # PyMC checks no others.
    if request.compute_convergence_checks and has_free and not interrupted:
        kept_draws = cut(raw, slice(None), slice(-draws, None))
        check_convergence(result, model, summed, kept_draws)
    return result


def _across_modes(
    job: Job, searched: Point, chains: Drawn, display: Display, rng: np.random.Generator
) -> Drawn:
    """Return a run, or if it has missed a mode, one that jumps between them. Warn of any."""
    plan, kept = job.plan, slice(-job.request.draws, None)
    shares = plan.lineups[0].shares
    modes = missed_modes(shares, searched, cut(chains.values, slice(None), kept), rng)
    if modes is None:
        return chains
    have_jumped = False
    if plan.may_move_starts and not shares[0].source.graph.given_start and modes.are_few:
        with suppress(UnsupportedModelError):  # The tape may fail its check against the model.
            lineup = modes.jumping(shares, plan.options)
            chains = job.again(lineup, modes.starts(job.starts, rng), chains, display)
            have_jumped = True
    if not chains.interrupted:
        modes.warn(cut(chains.values, slice(None), kept), have_jumped)
    return chains


def _check_conversion(model: pm.Model, options: dict[str, Any], names: list[str] | None) -> None:
    """Refuse now what would fail once the run is over, and lose it."""
    if unknown := options.keys() - signature(pm.to_inference_data).parameters.keys():
        raise TypeError(
            f"idata_kwargs has {sorted(unknown)}. See pm.to_inference_data for its keys."
        )
    dropped = [rv.name for rv in model.free_RVs if names is not None and rv.name not in names]
    for key in ("log_likelihood", "log_prior"):
        if options.get(key) and dropped:
            raise ValueError(f"{key} needs every free variable. Add {dropped} to var_names.")


@contextmanager
def _progress(done: list[int], total: int, shown: bool, theme: Any) -> Iterator[Callable[[], None]]:
    """Show a bar for each chain, and yield a function that brings them up to date."""
    if not shown:
        yield lambda: None
        return
    columns = *Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn()
    console = Console(theme=theme) if isinstance(theme, Theme) else None
    with Progress(*columns, console=console, auto_refresh=False) as progress:
        bars = [progress.add_task(f"Chain {chain}", total=total) for chain in range(len(done))]

        def report() -> None:
            for bar, completed in zip(bars, done, strict=True):
                progress.update(bar, completed=completed)
            progress.refresh()

        try:
            yield report
        except Abandoned:
            for bar in bars:
                progress.remove_task(bar)
            raise
