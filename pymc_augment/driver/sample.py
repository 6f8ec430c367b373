"""`sample`: choose the steps, and who runs them."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import pymc as pm

from pymc_augment.driver import arguments
from pymc_augment.driver.bambi import fit
from pymc_augment.driver.by_pymc import sample_by_pymc
from pymc_augment.driver.compiled import sample_compiled
from pymc_augment.driver.job import Plan
from pymc_augment.driver.outputs import chosen_names
from pymc_augment.driver.quiet import silenced
from pymc_augment.driver.remote import as_executor
from pymc_augment.driver.request import Request
from pymc_augment.driver.switch import handed_back, routed_to
from pymc_augment.errors import FaultyModelError, UnsupportedModelError
from pymc_augment.steps.augmented import AugmentedStep
from pymc_augment.steps.auto import auto_step
from pymc_augment.steps.bambi import is_bambi
from pymc_augment.steps.nuts import nuts_on_a_tape
from pymc_augment.steps.regression import RegressionBinding
from pymc_augment.steps.step import BlockStep, exclusively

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
    executor: Any = None,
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
    executor : concurrent.futures.Executor or Dask client, optional
        Runs each chain as a task. The draws are those of a local run with the same seed.
    **others
        Any other argument of ``pm.sample``, or of a Bambi model's ``fit``. ``target_accept`` and
        ``nuts`` go to NUTS where it runs. A ``callback`` or a ``trace`` needs PyMC's own loop,
        which is slower. A name that neither knows is a `TypeError`.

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
    named = {
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "cores": cores,
        "random_seed": random_seed,
        "progressbar": progressbar,
        "var_names": var_names,
        "initvals": initvals,
        "discard_tuned_samples": discard_tuned_samples,
        "compute_convergence_checks": compute_convergence_checks,
        "idata_kwargs": idata_kwargs,
    }
    if is_bambi(model):
        return fit(model, named | others | {"step": step, "executor": executor}, sample)
    if pymc_sample := handed_back():
        given = {name: value for name, value in named.items() if value is not None}
        return pymc_sample(model=model, step=step, **given, **others)
    arguments.check_names(others)
    model, cores = pm.modelcontext(model), min(4, _cpu_count()) if cores is None else cores
    named |= {"cores": cores, "chains": max(2, cores) if chains is None else chains}
    named |= {"var_names": chosen_names(model, var_names)}
    named |= {"progressbar": False} if others.get("quiet") else {}
    request, executor = Request(**named), None if executor is None else as_executor(executor)
    options = arguments.nuts_options(others)

    with silenced() if others.get("quiet") else nullcontext():
        steps = [_with_options(each, model, others) for each in _steps(model, step, others)]
        with exclusively(steps):
            plan = Plan(
                steps, may_replace=step is None, options=options, has_initvals=bool(initvals)
            )
            if draws and not arguments.needs_pymcs_loop(others) and plan.lineups:
                return sample_compiled(
                    model, plan, request, executor, others.get("progressbar_theme")
                )
            return sample_by_pymc(model, steps, request, others, executor)


@contextmanager
def enabled() -> Iterator[None]:
    """Make ``pm.sample`` this package's `sample`, inside a ``with`` block.

    It is for libraries that call ``pm.sample`` themselves, however they have imported it. Blocks
    may nest. Other threads keep PyMC's own sampler, and so does this one after the block, error or
    not. A ``step`` that the caller passes is used as it is.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> with pm.Model(), pma.enabled():
    ...     y = pm.Bernoulli("y", logit_p=pm.Normal("alpha"), observed=[1, 0, 1, 1])
    ...     idata = pm.sample(progressbar=False)
    >>> idata.posterior.attrs["sampling_library"]
    'pymc_augment'
    """
    with routed_to(sample):
        yield


def _with_options(step: Any, model: pm.Model, others: dict[str, Any]) -> Any:
    """Return the step, or if the arguments set its options anew, one that has those."""
    if not isinstance(step, BlockStep) or type(step).step is not BlockStep.step:
        return step
    return step.with_options(model, arguments.nuts_options(others, step.options))


def _steps(model: pm.Model, step: Any, others: dict[str, Any]) -> list[Any]:
    if step is not None:
        return list(step) if isinstance(step, list | tuple) else [step]
    try:
        return _worth_running(auto_step(model))
    except FaultyModelError:
        raise
    except UnsupportedModelError as error:
        is_free_to_choose = not (others.get("nuts_sampler") or arguments.needs_pymcs_loop(others))
        if is_free_to_choose and (nuts := nuts_on_a_tape(model)) is not None:
            return [nuts]
        reason = str(error).splitlines()[0]
        _log.warning(f"pymc_augment takes no variable, so pm.sample runs. {reason}")
        return []


def _worth_running(steps: list[Any]) -> list[Any]:
    """Drop a regression that a label of another step would make read the model in every draw.

    NUTS is several times quicker there.
    """

    def is_read_anew(step: Any) -> bool:
        bindings = step.bindings if isinstance(step, AugmentedStep) else []
        return bool(bindings) and all(
            isinstance(each, RegressionBinding) and each.block.setting.is_read_anew
            for each in bindings
        )

    return [step for step in steps if not is_read_anew(step)]


def _cpu_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
