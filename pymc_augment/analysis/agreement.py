"""How far apart two sets of draws are, in Monte Carlo errors."""

import warnings
from collections.abc import Callable
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from pymc_augment.compiling import Array

LEAST_ESS = 100
MOST_R_HAT = 1.05
_FALSE_ALARM = 1e-3


def effective_size(draws: Array, method: str = "mean") -> Array:
    """Return the ESS of each entry of a chains x draws x entries array; 0 if it never moves."""
    sizes = np.nan_to_num(_diagnose(az.ess, draws, method=method))
    return np.where(np.ptp(draws, axis=(0, 1)) > 0, sizes, 0.0)


def _diagnose(diagnostic: Callable[..., Any], draws: Array, **options: str) -> Array:
    dataset = xr.Dataset({"draws": (("chain", "draw", "entry"), draws)})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return diagnostic(dataset, **options)["draws"].values


def _r_hat(draws: Array) -> Array:
    r_hat = _diagnose(az.rhat, draws)
    return np.where(np.isnan(r_hat), np.inf, r_hat)


def gap_limit(comparisons: int, least_ess: float) -> float:
    """Return the gap that two right samplers exceed anywhere about once in 1,000 runs."""
    # A t quantile, because the errors are themselves estimated.
    return float(stats.t.isf(_FALSE_ALARM / (2 * comparisons), max(least_ess, LEAST_ESS) / 2))


def flat_draws(variable: xr.DataArray) -> Array:
    """Return a variable's draws as chains x draws x entries."""
    values = variable.transpose("chain", "draw", ...).values
    return values.reshape(*values.shape[:2], -1).astype(float)


def entry_table(ours: Array, theirs: Array) -> pd.DataFrame:
    """Compare two chains x draws x entries arrays, with a row for each entry that varies.

    An entry with one value in both runs is a structural constant, such as a reference level.
    If every entry is like that, they are all kept, and show as stuck.
    """
    pooled = np.concatenate([ours, theirs], axis=1)
    varies = ~(np.ptp(pooled, axis=(0, 1)) <= 1e-12 * np.abs(pooled).max(axis=(0, 1)))
    entries = np.flatnonzero(varies) if varies.any() else np.arange(varies.size)
    runs = [ours[..., entries], theirs[..., entries]]
    centre = pooled[..., entries].mean(axis=(0, 1))
    squares = [(run - centre) ** 2 for run in runs]
    columns = {"mean_gap": _gap(*runs), "sd_gap": _gap(*squares)}
    for prefix, run in zip(("", "nuts_"), runs, strict=True):
        columns[f"{prefix}ess"] = effective_size(run, "bulk")
        columns[f"{prefix}r_hat"] = _r_hat(run)
    return pd.DataFrame(columns, index=entries)


def _gap(ours: Array, theirs: Array) -> Array:
    difference = np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1)))
    # One variance serves both: a short run that misses a tail would understate its own.
    variance = (ours.var(axis=(0, 1)) + theirs.var(axis=(0, 1))) / 2
    shares = sum(1 / np.maximum(effective_size(run), 1) for run in (ours, theirs))
    with np.errstate(all="ignore"):
        gap = np.where(difference == 0, 0.0, difference / np.sqrt(variance * shares))
    return np.where(np.isnan(gap), np.inf, gap)
