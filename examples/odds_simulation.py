"""The simulation study of McKinley, Morters and Wood (2015), at a size that runs in minutes.

An outcome with three levels depends on five binary and two integer columns, whose effects are all
PO, all NPO, or each at random. Every data set is fitted with PO, with NPO, and with each column
choosing. The layout is the paper's; the sample size and the effects' distribution are our own.

Run it with ``python -m examples.odds_simulation``.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit

import pymc_augment as pma
from examples import report

TRUTHS = {"all PO": 0.0, "all NPO": 1.0, "mixed": 0.5}
FITS = {"PO": "po", "NPO": "npo", "selecting": "switch"}


def simulate(rng, npo_chance, rows=1000):
    """Return the columns, the outcome, the true coefficients, and which columns are NPO."""
    X = np.hstack([rng.integers(2, size=(rows, 5)), rng.integers(5, size=(rows, 2))])
    spans = np.ptp(X, axis=0)
    is_npo = rng.random(7) < npo_chance
    rises = is_npo * rng.choice([-1, 1], 7) * rng.uniform(0.4, 0.9, 7) / spans
    beta = (rng.normal(0, 0.7, 7) / spans)[:, None] + np.outer(rises, [-0.5, 0.5])
    # The gap leaves the middle level some probability at every corner of the box.
    gap = np.maximum(rises * spans, 0).sum() + max(0.3, 1.5 - np.abs(rises * spans).sum() / 2)
    cutpoints = (X @ beta).mean() + np.array([-gap, gap]) / 2
    y = (rng.random((rows, 1)) > expit(cutpoints - X @ beta)).sum(axis=1)
    return X, y, beta, is_npo


def fit(X, y, structure, draws, rng):
    with pm.Model():
        pma.CumulativeRegression("y", X, observed=y, structure=structure)
        return pm.sample(
            draws,
            tune=draws // 4,
            step=pma.OrdinalJumpStep(),
            chains=1,
            random_seed=rng,
            progressbar=False,
            compute_convergence_checks=False,
        )


def run_study(truths, replicates, draws):
    rng, records = np.random.default_rng(2015), []
    for truth in truths:
        for _ in range(replicates):
            X, y, beta, is_npo = simulate(rng, TRUTHS[truth])
            record = {"truth": truth}
            for label, structure in FITS.items():
                idata = fit(X, y, structure, draws, rng)
                estimate = idata.posterior["y_beta"].mean(("chain", "draw")).values
                record[label] = ((estimate - beta) ** 2).mean()
                if structure == "switch":
                    called_po = pma.structure_table(idata)["po"].to_numpy() > 0.5
                    record["misclassified"] = (called_po == is_npo).mean()
            records.append(record)
    return pd.DataFrame(records)


def plot(results, path):
    groups = results.groupby("truth", sort=False)
    _, axes = plt.subplots(
        1, len(groups), figsize=(9, 3.6), sharey=True, squeeze=False, layout="constrained"
    )
    for ax, (truth, rows) in zip(axes[0], groups, strict=True):
        ax.boxplot(rows[list(FITS)], tick_labels=list(FITS))
        ax.set_title(f"Truth: {truth}\n{rows['misclassified'].mean():.0%} of columns misclassified")
        ax.set(xlabel="Fit", yscale="log")
    axes[0, 0].set_ylabel("Mean squared error of the coefficients")
    report.save(path)


def main(output: Path, quick: bool = False):
    results = run_study(["mixed"], 1, 400) if quick else run_study(TRUTHS, 12, 2000)
    print("Mean squared error of each fit, and the share of columns misclassified:")
    print(results.groupby("truth", sort=False).mean().round(4).to_string())
    plot(results, output / "odds_simulation.png")


if __name__ == "__main__":
    main(Path("output"))
