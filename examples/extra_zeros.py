"""A zero-inflated Poisson for the articles of 915 doctoral students, and its predictive check.

The data are from Long (1990). The model gets the zeros right, and misses the long tail.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

from benchmarks.outcomes import articles_inflated
from examples import report

MOST = 8


def plot_check(observed, replicated, path):
    """Plot how many students have each count, against 90% of the replicated data sets."""
    counts = np.arange(MOST + 1)
    seen, expected = (
        (np.minimum(y, MOST)[..., None] == counts).sum(-2) for y in (observed, replicated)
    )
    low, middle, high = np.quantile(expected, [0.05, 0.5, 0.95], axis=(0, 1))
    _, axes = plt.subplots(layout="constrained")
    axes.bar(counts, seen, color="lightgrey", label="Observed")
    axes.errorbar(counts, middle, [middle - low, high - middle], fmt="o", label="Replicated")
    axes.set_xticks(counts, [*map(str, counts[:-1]), f"{MOST}+"])
    axes.set(xlabel="Articles", ylabel="Students")
    axes.legend()
    report.save(path)


def main(output: Path, quick: bool = False):
    model = articles_inflated()
    result = report.race(model, quick).idata
    checked = pm.sample_posterior_predictive(result, model, random_seed=0, progressbar=False)
    replicated = checked.posterior_predictive["y"].values
    plot_check(result.observed_data["y"].values, replicated, output / "extra_zeros.png")


if __name__ == "__main__":
    main(Path("output"))
