"""A beta regression for food's share of a budget, in which the precision has a curve too.

The households are from the British Family Expenditure Survey (Blundell, Duncan and Pendakur, 1998).
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import special, stats

import pymc_augment as pma
from benchmarks.rows import food_shares
from examples import report


def plot_curves(result, path):
    """Plot the mean share with its 90% band, and the range that holds 90% of households."""
    spending = result.constant_data["spending"].values
    grid = np.linspace(spending.min(), spending.max(), 100)
    of_mean, of_precision = (
        result.posterior[name].values.reshape(-1, 3) @ grid ** np.arange(3)[:, None]
        for name in ("of_mean", "of_precision")
    )
    mean, precision, pounds = special.expit(of_mean), np.exp(of_precision), 100 * np.exp(grid)
    _, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    shares = result.observed_data["y"].values
    axes.plot(100 * np.exp(spending), shares, ".", color="grey", markersize=2, label="household")
    axes.plot(pounds, mean.mean(axis=0), label="mean share")
    axes.fill_between(pounds, *np.quantile(mean, [0.05, 0.95], axis=0), alpha=0.3)
    for level, label in ((0.05, "5% and 95% of households"), (0.95, None)):
        quantiles = stats.beta.ppf(level, mean * precision, (1 - mean) * precision)
        axes.plot(pounds, quantiles.mean(axis=0), "--", color="C1", label=label)
    axes.set(xscale="log", xlabel="Total spending, pounds a week", ylabel="Share spent on food")
    axes.legend()
    report.save(path)


def main(output: Path, quick: bool = False):
    with food_shares():
        print(pma.explain())
        result = pma.sample(**report.settings(quick))
    report.show("Coefficients", report.summary(result))
    plot_curves(result, output / "shares.png")


if __name__ == "__main__":
    main(Path("output"))
