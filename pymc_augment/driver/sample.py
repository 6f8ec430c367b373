"""`sample`: choose the steps, and who runs them."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pymc as pm

from pymc_augment.blocks.gradient.block import Options
from pymc_augment.driver.bambi import fit
from pymc_augment.driver.compiled import sample_compiled
from pymc_augment.driver.lineups import Lineup, lineups
from pymc_augment.driver.outputs import Outputs, chosen_names
from pymc_augment.driver.request import USUAL_TUNE, Request
from pymc_augment.driver.share import with_nuts
from pymc_augment.driver.spawning import main_not_imported
from pymc_augment.driver.starts import possible_starts
from pymc_augment.driver.watcher import Watcher
from pymc_augment.errors import ExactFitError, UnsupportedModelError
from pymc_augment.reading.start import starting_point
from pymc_augment.steps.auto import auto_step
from pymc_augment.steps.bambi import is_bambi, pymc_model
from pymc_augment.steps.compat import ChainStep
from pymc_augment.steps.step import exclusively, share_of
from pymc_augment.steps.ties import warn_of_ties

_log = logging.getLogger("pymc")


def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: Any = True,
    step: Any = None,
    var_names: Sequence[str] | None = None,
    initvals: Any = None,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    idata_kwargs: dict[str, Any] | None = None,
    model: Any = None,
    **others: Any,
) -> Any:
    """Draw from the posterior as ``pm.sample`` does, with whole chains run in compiled code.

    Continuous variables that the augmentation steps leave go to `CompiledNUTS`. If any other is
    left, PyMC's steps take it in the same run, which then has ``pm.sample``'s cost for each draw.
    Ctrl-C returns the draws so far.

    Parameters
    ----------
    draws : int
        How many draws to keep of each chain.
    tune : int, optional
        How many draws before them tune the steps. By default 100, 200 or 400, doubled for as long
        as a chain still drifts, up to 3,200; and PyMC's number where its steps have a share.
    chains, cores : int, optional
        By default up to 4 cores, and as many chains but at least 2.
    random_seed : int, sequence of int or Generator, optional
        One seed gives the same draws on any number of cores.
    progressbar : bool
        Whether to show each chain's progress.
    step : step or list of steps, optional
        By default `auto_step`'s.
    var_names : list of str, optional
        The variables to keep. By default the free and the deterministic ones.
    initvals : dict or list of dict, optional
        Starting values, for all chains or for each. Other variables start apart, at random, unless
        the model gives them an ``initval``.
    discard_tuned_samples, compute_convergence_checks, idata_kwargs
        As in ``pm.sample``.
    model : Model or Bambi model, optional
        By default the model on the context stack. A Bambi model gives what its ``fit`` would.
    **others
        Refused. For ``pm.sample``'s other arguments, use ``pm.sample(step=auto_step())``.

    Returns
    -------
    InferenceData or DataTree
        What ``pm.sample`` returns, with the model's log density as the statistic ``lp``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> with pm.Model():
    ...     alpha = pm.Normal("alpha")
    ...     y = pm.Bernoulli("y", logit_p=alpha, observed=[1, 0, 1, 1])
    ...     idata = pma.sample(500, chains=2, random_seed=0, progressbar=False)
    >>> idata.posterior["alpha"].shape
    (2, 500)
    """
    if others:
        raise TypeError(
            f"pymc_augment.sample cannot honour {', '.join(others)}. For pm.sample's other "
            "arguments, use pm.sample(step=pymc_augment.auto_step(), ...)."
        )
    bambi, model = model if is_bambi(model) else None, pymc_model(model)
    cores = min(4, _cpu_count()) if cores is None else cores
    request = Request(
        draws=draws,
        tune=tune,
        chains=max(2, cores) if chains is None else chains,
        cores=cores,
        random_seed=random_seed,
        progressbar=progressbar,
        var_names=chosen_names(model, var_names),
        initvals=initvals,
        discard_tuned_samples=discard_tuned_samples,
        compute_convergence_checks=compute_convergence_checks,
        idata_kwargs=idata_kwargs,
    )
    steps = _steps(model, step)
    with exclusively(steps):
        if candidates := lineups(steps, may_replace=step is None, options=Options()):
            return _run_compiled(model, bambi, steps, candidates, request)
        return _run_by_pymc(model, bambi, steps, request)


def _run_compiled(
    model: pm.Model, bambi: Any, steps: list[Any], candidates: list[Lineup], request: Request
) -> Any:
    def run(names: Sequence[str] | None) -> Any:
        named = replace(request, var_names=chosen_names(model, names))
        return sample_compiled(model, steps, candidates, named)

    if bambi is None:
        return run(request.var_names)
    return fit(bambi, request.for_pymc() | {"step": steps}, run)


def _run_by_pymc(model: pm.Model, bambi: Any, steps: list[Any], request: Request) -> Any:
    taken = [value for step in steps for value in step.vars]
    is_whole = len(taken) == len(model.value_vars) and set(taken) == set(model.value_vars)
    for share in filter(None, map(share_of, steps)):
        warn_of_ties(model, share.bindings, share.source.start)
    options, watcher = request.for_pymc(), Watcher(model) if steps else None
    if steps:
        options |= {
            "callback": watcher,
            "step": steps if is_whole or not _has_ours(steps) else with_nuts(model, steps),
            "initvals": possible_starts(model, request.initvals, request.generators()),
        }
    if steps and is_whole:
        options["tune"] = request.tuning(steps)
    with main_not_imported():
        if bambi is not None:
            result = fit(bambi, options, None)
        else:
            sizes = Outputs(model, request.var_names, True, starting_point(model)).sizes()
            request.check_memory(sizes, options.get("tune", USUAL_TUNE))
            result = pm.sample(model=model, **options)
    return result if watcher is None else watcher.finished(result)


def _steps(model: pm.Model, step: Any) -> list[Any]:
    if step is not None:
        return list(step) if isinstance(step, list | tuple) else [step]
    try:
        return auto_step(model)
    except ExactFitError:
        raise
    except UnsupportedModelError as error:
        reason = str(error).splitlines()[0]
        _log.warning(f"pymc_augment takes no variable, so pm.sample runs. {reason}")
        return []


def _has_ours(steps: list[Any]) -> bool:
    return any(isinstance(step, ChainStep) for step in steps)


def _cpu_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
