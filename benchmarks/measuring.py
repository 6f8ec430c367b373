"""How every benchmark samples, counts effective draws and prints."""

import logging
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import arviz as az
import pymc as pm

import pymc_augment as pma

logging.getLogger("pymc").setLevel(logging.CRITICAL)
warnings.filterwarnings("ignore", module="pytensor|pymc|arviz")


class Run(NamedTuple):
    """A result, with its least ESS, and that per second of sampling and of the whole call."""

    idata: Any
    ess: float
    sampling: float
    call: float


def sample(model, draws, sampler, seed=1, make_steps=pma.auto_step, names=None, **options):
    """Draw two chains on two cores.

    ``sampler`` is "augment" or a step class for ``pma.sample``, "steps" for ``make_steps`` under
    ``pm.sample``, "pymc", or a nutpie adaptation. A Bambi model takes the first or the last.
    The result has the variables that ``names`` lists, or else the free ones.
    """
    run = pm.sample
    if callable(sampler) or sampler == "augment":
        run, options["step"] = pma.sample, sampler(model=model) if callable(sampler) else None
    elif sampler == "steps":
        options["step"] = make_steps(model)
    elif sampler == "pymc":
        options["nuts_sampler"] = "pymc"
    else:
        options.update(
            nuts_sampler="nutpie", nuts={"adaptation": sampler, **options.pop("nuts", {})}
        )
    options |= {"chains": 2, "cores": 2, "random_seed": seed}
    options |= {"progressbar": False, "compute_convergence_checks": False}
    if isinstance(model, pm.Model):
        names = names or [rv.name for rv in model.free_RVs]
        idata = run(draws, model=model, var_names=names, **options)
        for name in set(idata.posterior.data_vars) - set(names):  # nutpie keeps every free one.
            del idata.posterior[name]
        return idata
    if run is pma.sample:
        return run(draws, model=model, **options)
    return model.fit(draws, inference_method=options.pop("nuts_sampler"), **options)


def inner(model):
    """Return the PyMC model inside a Bambi model, or a PyMC model itself."""
    if isinstance(model, pm.Model):
        return model
    model.build()
    return model.backend.model


def compared_names(model):
    """Name the continuous variables, or a ``summary`` that no switch of labels or signs changes."""
    if not isinstance(model, pm.Model):
        return None
    if "summary" in model.named_vars:
        return ["summary"]
    return [rv.name for rv in model.free_RVs if rv.dtype.startswith("float")]


def least_ess(idata):
    """Return the smallest bulk or tail effective sample size of any parameter."""
    sizes = [az.ess(idata, method=method) for method in ("bulk", "tail")]
    return min(float(size[name].min()) for size in sizes for name in size.data_vars)


def once(build, draws, sampler, **options):
    """Time one run."""
    inner(model := build())
    start = time.perf_counter()
    idata = sample(model, draws, sampler, **options)
    seconds, ess = time.perf_counter() - start, least_ess(idata)
    return Run(idata, ess, ess / idata.posterior.attrs["sampling_time"], ess / seconds)


def timed(build, draws, sampler, is_warm=False, **options):
    """Time a run, after a tiny one has filled the compile caches.

    A run of under 3 seconds is made with three seeds, and the one of median speed is returned.
    """
    if not is_warm:
        sample(build(), 2, sampler, tune=2, **options)
    runs = [once(build, draws, sampler, seed=1, **options)]
    if runs[0].ess / runs[0].call < 3:
        runs += [once(build, draws, sampler, seed=seed, **options) for seed in (2, 3)]
    return sorted(runs, key=lambda run: run.sampling)[len(runs) // 2]


def in_fresh_process(function, *arguments):
    """Call a function in a new interpreter, so that its memory and caches are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def header(*titles):
    """Start a Markdown table."""
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells):
    """Print one row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def figure(value):
    """Round to about three digits."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 1 else f"{value:.2f}"
