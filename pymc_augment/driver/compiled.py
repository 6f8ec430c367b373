"""Sample a model that this package's steps take whole."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from inspect import signature
from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
from pymc.stats.convergence import log_warnings, run_convergence_checks
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from pymc_augment.compiling import Array
from pymc_augment.driver import alarms
from pymc_augment.driver.chains import MOST_TUNE, Chains, Lengths
from pymc_augment.driver.lineups import Lineup
from pymc_augment.driver.outputs import Outputs
from pymc_augment.driver.request import Request
from pymc_augment.driver.result import Trace, cut, fullest, joined, signed
from pymc_augment.driver.starts import chain_starts
from pymc_augment.driver.trial import Abandoned, Trial
from pymc_augment.steps.step import Share

_log = logging.getLogger("pymc")
_LEAST_FOR_TRIAL = 100  # Draws, of either kind. A shorter run takes the first lineup.
_GRACE = 0.4  # Seconds for the deterministics of an interrupted run.


def sample_compiled(
    model: pm.Model, steps: Sequence[Any], lineups: Sequence[Lineup], request: Request
) -> Any:
    """Run the chains of the best lineup, and return what ``pm.sample`` would.

    Programs read the statistics of ``steps``, so those that it does without report zeros.
    """
    options = {"model": model, "save_warmup": not request.discard_tuned_samples}
    options |= request.idata_kwargs or {}
    _check_conversion(model, options, request.var_names)
    point, rngs = lineups[0].shares[0].source.start(), request.generators()
    transformed, seed = bool(options.get("include_transformed")), int(rngs[0].integers(2**30))
    outputs = Outputs(model, request.var_names, transformed, point, seed)
    starts = chain_starts(model, point, request.initvals, rngs)
    is_brief = (
        min(request.draws, _LEAST_FOR_TRIAL if request.tune is None else request.tune)
        < _LEAST_FOR_TRIAL
    )
    trial = Trial(lineups[:1] if is_brief else lineups, request.draws)

    lineups[0].warn_of_ties(model)
    began, interrupted = time.perf_counter(), False
    while True:
        shares = trial.lineup.shares
        tune = request.tuning(share.step for share in shares)
        request.check_memory(outputs.sizes(), tune)
        skipped = tune * request.discard_tuned_samples
        lengths = Lengths(tune, skipped, tune + request.draws, may_extend=request.tune is None)
        chains = Chains(
            shares, point, outputs.needed, rngs, lengths, trial if trial.is_open else None
        )
        try:
            with _progress(chains.done, lengths.total, request.progressbar) as report:
                chains.run(starts, request.cores, report)
            break
        except Abandoned:
            rngs = [rng.spawn(1)[0] for rng in rngs]
        except KeyboardInterrupt:
            if max(chains.done) <= skipped:
                raise
            interrupted = True
            break
    seconds = time.perf_counter() - began
    _log.info(f"pymc_augment ran {', '.join(type(share.step).__name__ for share in shares)}.")

    kept, length = fullest([max(done - skipped, 0) for done in chains.done])
    statistics = cut(_statistics(steps, shares, chains), kept, slice(length))
    count, tuned = len(statistics["lp"]), min(tune, skipped + length)
    draws, tuned = skipped + length - tuned, tuned + max(chains.extra_tuning)
    _log.info(
        f"Sampling {count} chains for {tuned:_} tune and {draws:_} draws took {seconds:.2f} s."
    )
    raw = cut(chains.values, kept, slice(length))
    try:
        if not interrupted:
            chains.check()
        values = outputs.of(
            raw, count, length, began + seconds + (_GRACE if interrupted else math.inf)
        )
    except (KeyboardInterrupt, TimeoutError):
        _log.warning("Interrupted, so deterministics are left out; see pm.compute_deterministics.")
        free = [rv.name for rv in model.free_RVs if model.rvs_to_values[rv].name in raw]
        values, interrupted = Outputs(model, free, False, point).of(raw, count, length), True
    summary = SimpleNamespace(n_draws=draws, n_tune=tuned, t_sampling=seconds)
    result = signed(pm.to_inference_data(Trace(values, statistics, summary), **options))
    alarms.warn_of_drift(sorted(chains.drifting), MOST_TUNE)
    if not interrupted and draws >= alarms.LEAST_DRAWS:
        alarms.warn_of_modes(statistics["lp"][:, -draws:])
        moved = {
            name: alarms.entries_that_moved(by_chain[:, -draws:]) for name, by_chain in raw.items()
        }
        alarms.warn_of_stuck(model, moved, chains.last_point)
    has_free = any(rv.name in values for rv in model.free_RVs)  # PyMC checks no others.
    if request.compute_convergence_checks and has_free and not interrupted:
        log_warnings(run_convergence_checks(result, model))
    return result


def _statistics(steps: Sequence[Any], shares: Sequence[Share], chains: Chains) -> dict[str, Array]:
    shape = chains.log_densities.shape
    by_step = {
        step: {name: np.zeros(shape, kind) for name, kind in step.statistic_types().items()}
        for step in steps
    }
    by_step |= {share.step: own for share, own in zip(shares, chains.statistics, strict=True)}
    return joined(list(by_step.values())) | {"lp": chains.log_densities}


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

        try:
            yield report
        except Abandoned:
            for bar in bars:
                progress.remove_task(bar)
            raise
