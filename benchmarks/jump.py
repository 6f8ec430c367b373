"""OrdinalJumpStep's default against the paper's moves, and alone on large problems.

Run it with ``python -m benchmarks.jump``. It prints two Markdown tables. Seconds are those that
``pm.sample`` spends on two chains in one process, tuning included and compilation left out.
"""

import logging
import sys

import arviz as az
import numpy as np
import pymc as pm
from scipy.special import expit

import pymc_augment as pma

# An indicator is settled when its probability is this close to 0 or 1.
SETTLED = 0.02


def simulate(rows, columns, levels, covariates, seed):
    """Draw from the model, with each column excluded, PO or NPO at random."""
    rng = np.random.default_rng(seed)
    if covariates == "normal":
        X = rng.normal(size=(rows, columns))
    else:
        X = rng.integers(np.where(np.arange(columns) % 7 < 5, 2, 6), size=(rows, columns))
    structure, centred = rng.integers(3, size=(columns, 1)), X - X.mean(axis=0)
    slopes = np.outer(rng.choice([-0.12, 0.12], columns), np.linspace(-1, 1, levels - 1))
    beta = (rng.normal(0, 0.25, (columns, 1)) + (structure == 2) * slopes) * (structure > 0)
    beta /= X.std(axis=0)[:, None]
    ends = np.array([centred.min(axis=0), centred.max(axis=0)])[..., None]
    least_gaps = (ends * np.diff(beta)).max(axis=0).sum(axis=0)
    cutpoints = np.cumsum(np.r_[0, np.maximum(4 / levels, 1.05 * least_gaps)])
    below = expit(cutpoints - cutpoints.mean() - centred @ beta)
    return X, (rng.random((rows, 1)) > below).sum(axis=1)


def sample(X, y, draws, tune, accelerate=True):
    with pm.Model():
        pma.CumulativeRegression("y", X, observed=y)
        return pm.sample(
            draws,
            tune=tune,
            step=pma.OrdinalJumpStep(accelerate=accelerate),
            chains=2,
            cores=1,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        ).posterior


def series(*arrays):
    """Return each scalar in some arrays of draws, as chains by draws."""
    flat = np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], axis=-1)
    return np.moveaxis(flat, -1, 0)


def indicators(posterior):
    return series(np.eye(3)[posterior["y_structure"].values])


def worst_ess(posterior, unsettled):
    found = indicators(posterior)[unsettled]
    return min(az.ess(each, method="mean") if each.std() else 0.0 for each in found)


def unsettled_in(posterior):
    return np.abs(indicators(posterior).mean(axis=(1, 2)) - 0.5) < 0.5 - SETTLED


def compare(scale):
    print("1,000 rows and 7 columns: ESS a second of the worst indicator that is not settled\n")
    print("| covariates | levels | default | paper's moves | ratio | largest gap in probability |")
    print("|---|--:|--:|--:|--:|--:|")
    cases = [(covariates, levels) for covariates in ("discrete", "normal") for levels in (3, 4, 5)]
    for seed, (covariates, levels) in enumerate(cases):
        X, y = simulate(1000, 7, levels, covariates, seed)
        runs = [sample(X, y, int(8000 * scale), 600, mode) for mode in (True, False)]
        unsettled = unsettled_in(runs[0])
        fast, slow = (worst_ess(run, unsettled) / run.attrs["sampling_time"] for run in runs)
        gap = np.ptp([indicators(run).mean(axis=(1, 2)) for run in runs], axis=0).max()
        speeds = f"{fast:,.0f} | {slow:,.0f} | {fast / slow:.1f}"
        print(f"| {covariates} | {levels} | {speeds} | {gap:.3f} |")


def converge(scale):
    draws = int(2000 * scale)
    print(f"\n10,000 rows, 9 levels and 20 columns: two chains of {draws:,} draws\n")
    print("| covariates | seconds | largest R-hat | ESS of the worst unsettled indicator |")
    print("|---|--:|--:|--:|")
    for seed, covariates in enumerate(("discrete", "normal")):
        run = sample(*simulate(10_000, 20, 9, covariates, seed), draws, 300)
        every = [*series(run["y_beta"].values, run["y_cutpoints"].values), *indicators(run)]
        rhat = max(az.rhat(each) for each in every if each.std())
        ess = worst_ess(run, unsettled_in(run))
        print(f"| {covariates} | {run.attrs['sampling_time']:.1f} | {rhat:.4f} | {ess:,.0f} |")


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    scale = 0.25 if "--quick" in sys.argv else 1.0
    compare(scale)
    converge(scale)
