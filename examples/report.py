"""What the examples share: sampling, the race with NUTS, tables and ArviZ plots."""

import math
import warnings
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pymc_augment as pma

_OLD_ARVIZ = az.__version__.startswith("0.")


def settings(quick):
    """Return the arguments that every run shares."""
    length = {"draws": 20, "tune": 20, "cores": 1} if quick else {"draws": 2000, "cores": 2}
    return {"chains": 2, "random_seed": 0, "progressbar": False, **length}


def sample(model, step, quick):
    """Run one of our steps, without the warnings that a textbook sampler is meant to earn."""
    return pm.sample(step=step, model=model, compute_convergence_checks=False, **settings(quick))


def race(model, quick, **options):
    """Sample with `auto_step` and with NUTS, print the verdict, and return the comparison."""
    comparison = pma.compare_with_nuts(model, **settings(quick) | options)
    print(f"\n{comparison.summary}\n")
    return comparison


def labelled(result, **labels):
    """Return a posterior with only the named variables, and labels along the vectors."""
    posterior = {name: result.posterior[name].values for name in labels}
    coords = {f"{name}_entry": list(entries) for name, entries in labels.items() if entries}
    dims = {name: [f"{name}_entry"] for name, entries in labels.items() if entries}
    return from_draws(posterior, coords, dims)


def from_draws(posterior, coords=None, dims=None):
    """Return a result that ArviZ can read, from arrays of chains x draws x entries."""
    if _OLD_ARVIZ:
        return az.from_dict(posterior=posterior, coords=coords, dims=dims)
    return az.from_dict({"posterior": posterior}, coords=coords, dims=dims)


def summary(result, published=None):
    """Return ArviZ's summary, beside a published mean and sd for each of its rows."""
    table = az.summary(result, round_to=3)[["mean", "sd", "ess_bulk", "r_hat"]].astype(float)
    if published is not None:
        table[["published mean", "published sd"]] = np.array(list(published))
    return table


def speeds(runs, var_names):
    """Tabulate each run's sampling time and the bulk ESS of its worst parameter."""
    rows = {}
    for name, result in runs.items():
        sizes = az.ess(result, var_names=var_names)
        ess = min(float(sizes[variable].min()) for variable in var_names)
        seconds = result.posterior.attrs["sampling_time"]
        rows[name] = {"seconds": seconds, "least ESS": ess, "ESS per second": ess / seconds}
    return pd.DataFrame(rows).T.round(1)


def show(title, table):
    """Print a table in full."""
    print(f"\n{title}\n{table.to_string()}")


def plot_trace(result, path):
    """Save ArviZ's trace plot."""
    panels = sum(draws[0, 0].size for draws in result.posterior.data_vars.values())
    if _OLD_ARVIZ:
        az.plot_trace(result, compact=False, backend_kwargs={"layout": "constrained"})
    else:
        figure = {"figsize": (12, 2.4 * math.ceil(panels / 3)), "layout": "constrained"}
        az.plot_trace(result, col_wrap=3, figure_kwargs=figure)
    save(path)


def plot_forest(runs, path):
    """Save ArviZ's forest plot of several labelled runs."""
    if _OLD_ARVIZ:
        az.plot_forest(list(runs.values()), model_names=list(runs), combined=True)
    else:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # From xarray.
            plots = az.plot_forest(runs, combined=True, labels=["__variable__", *_entries(runs)])
        plots.add_legend("model")
    save(path)


def _entries(runs):
    return [dim for dim in next(iter(runs.values())).posterior.dims if dim.endswith("_entry")]


def save(path: Path):
    """Save and close the current figure."""
    path.parent.mkdir(parents=True, exist_ok=True)
    plt.savefig(path, dpi=90, bbox_inches="tight")
    plt.close("all")
    print(f"Saved {path}")
