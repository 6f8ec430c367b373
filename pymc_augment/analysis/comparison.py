"""Sample one model with this package's steps and with NUTS."""

import time
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm

from pymc_augment.analysis.agreement import entry_table, flat_draws, gap_limit
from pymc_augment.analysis.verdict import Comparison
from pymc_augment.driver.outputs import chosen_names
from pymc_augment.driver.sample import sample
from pymc_augment.driver.switch import hand_over, not_routed
from pymc_augment.reading.evaluate import evaluate
from pymc_augment.reading.plain import plain_model
from pymc_augment.reading.start import starting_point
from pymc_augment.steps.auto import auto_step
from pymc_augment.steps.bambi import is_bambi, pymc_model


def compare_with_nuts(
    model: Any = None,
    *,
    step: Any = None,
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 2,
    cores: int | None = None,
    random_seed: Any = None,
    var_names: Sequence[str] | None = None,
    nuts_sampler: Literal["nutpie", "pymc"] | None = None,
    target_accept: float | None = None,
    progressbar: bool = False,
) -> Comparison:
    """Sample a model with a step and with NUTS, and compare the posteriors and the speeds.

    Parameters
    ----------
    model : Model or Bambi model, optional
        By default the model on the context stack.
    step : step or list of steps, optional
        By default `auto_step`'s.
    draws, tune, chains, cores, random_seed, progressbar
        As in ``pm.sample``, for both runs. Without ``tune``, each sampler takes its default.
    var_names : list of str, optional
        The variables to compare, which may be deterministic. By default the free ones.
    nuts_sampler : {"nutpie", "pymc"}, optional
        By default nutpie, if it is installed and the model has no discrete free variable.
    target_accept : float, optional
        For the NUTS run.

    Returns
    -------
    Comparison
        With ``agrees``, ``speedup``, ``summary``, ``table``, ``plot()``, and the two results as
        ``idata`` and ``nuts_idata``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> with pm.Model():
    ...     alpha = pm.Normal("alpha")
    ...     y = pm.Bernoulli("y", p=pm.math.invprobit(alpha), observed=[1, 0, 1, 1])
    ...     comparison = pma.compare_with_nuts(cores=1, random_seed=0)
    >>> comparison.agrees
    True
    """
    bambi, model = model if is_bambi(model) else None, pymc_model(model)
    names = chosen_names(model, var_names) or [rv.name for rv in model.free_RVs]
    if chains < 2 or draws < 4:
        raise ValueError(
            f"chains is {chains} and draws is {draws}. To tell whether a run has mixed, take at "
            "least 2 chains of at least 4 draws, and better 1,000."
        )
    sampler, nuts_options = _choose_nuts(model, nuts_sampler, target_accept, cores)
    options: dict[str, Any] = {"draws": draws, "chains": chains, "cores": cores}
    options["progressbar"] = progressbar
    options |= {"compute_convergence_checks": False} | ({} if tune is None else {"tune": tune})
    if bambi is not None:
        options["omit_offsets"] = False
    elif mislabelled := _mislabelled(plain_model(model)):
        stored = (v.name for v in model.unobserved_RVs if v.name not in mislabelled - set(names))
        options["var_names"] = list(stored)
    seeds = np.random.default_rng(random_seed).integers(2**30, size=2).tolist()

    if step is None:
        auto_step(model)  # Refuses if there is nothing to compare.
    started = time.perf_counter()
    idata = sample(
        model=model if bambi is None else bambi, step=step, random_seed=seeds[0], **options
    )
    between = time.perf_counter()
    options |= nuts_options | {"random_seed": seeds[1]}
    if bambi is None:
        nuts_idata = hand_over(model=model, **options)
    else:
        with not_routed():
            nuts_idata = bambi.fit(inference_method=options.pop("nuts_sampler"), **options)
    totals = [between - started, time.perf_counter() - between]
    return compare_runs(idata, nuts_idata, names, totals, sampler)


def compare_runs(
    idata: Any, nuts_idata: Any, names: Sequence[str], totals: Sequence[float], sampler: str
) -> Comparison:
    """Compare two finished runs, which took ``totals`` seconds in all."""
    runs = (idata, nuts_idata)
    entries = pd.concat(
        {name: entry_table(*(flat_draws(run.posterior[name]) for run in runs)) for name in names},
        names=["variable", "entry"],
    )
    worst = {column: "min" if column.endswith("ess") else "max" for column in entries}
    table = entries.groupby("variable", sort=False).agg(worst)
    sampling = [run.posterior.attrs["sampling_time"] for run in runs]
    for prefix, seconds in zip(("", "nuts_"), sampling, strict=True):
        table[f"{prefix}ess_per_second"] = table[f"{prefix}ess"] / seconds
    table["divergences"], table["nuts_divergences"] = map(_divergences, runs)
    limit = gap_limit(2 * len(entries), table[["ess", "nuts_ess"]].to_numpy().min())
    clocks = pd.DataFrame({"sampling": sampling, "total": totals}, index=["step", "nuts"])
    return Comparison(table, limit, clocks, sampler, idata, nuts_idata, _entries=entries)


def _divergences(idata: Any) -> int:
    statistics = getattr(idata, "sample_stats", {})
    return int(statistics["diverging"].sum()) if "diverging" in statistics else 0


def _mislabelled(model: pm.Model) -> set[str]:
    """Name the deterministics that do not fit their dims, since no result can hold them.

    Bambi's cumulative family has one.
    """
    dims = model.named_vars_to_dims
    labelled = [variable for variable in model.deterministics if variable.name in dims]
    if not labelled:
        return set()
    start = starting_point(model)
    point = {value: start[value.name] for value in model.value_vars}
    values = evaluate(model.replace_rvs_by_values(labelled), point)
    return {
        variable.name
        for variable, value in zip(labelled, values, strict=True)
        for dim, length in zip(dims[variable.name], np.shape(value), strict=False)
        if model.coords.get(dim) is not None and len(model.coords[dim]) != length
    }


def _choose_nuts(
    model: pm.Model, choice: str | None, target_accept: float | None, cores: int | None
) -> tuple[str, dict[str, Any]]:
    """Return the rival's name, and its arguments to ``pm.sample``."""
    discrete = [value.name for value in model.discrete_value_vars]
    installed = find_spec("nutpie") is not None
    if choice is None:
        choice = "nutpie" if installed and not discrete else "pymc"
    if choice not in ("nutpie", "pymc"):
        raise ValueError(f"nuts_sampler is {choice!r}. Choose 'nutpie' or 'pymc'.")
    options: dict[str, Any] = {"nuts_sampler": choice}
    if target_accept is not None:
        if not 0 < target_accept < 1:
            raise ValueError(f"target_accept is {target_accept}. Choose one between 0 and 1.")
        options["target_accept"] = target_accept
    if choice == "pymc":
        return "PyMC's NUTS with its discrete steps" if discrete else "PyMC's NUTS", options
    if discrete or not installed:
        cause = f"cannot sample the discrete {discrete}" if discrete else "is not installed"
        raise ValueError(f"nutpie {cause}. Use nuts_sampler='pymc'.")
    if pm.__version__.startswith("5.") and cores is not None:
        options["nuts_sampler_kwargs"] = {"cores": cores}  # PyMC 5 does not pass this on.
    return "nutpie", options
