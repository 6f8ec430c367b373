"""A multilevel normal model: each of 65 London schools has its own line from reading to exam score.

The data are from Goldstein and others (1993).
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pymc_augment as pma
from benchmarks.outcomes import exam_normal
from examples import report


def plot_schools(result, path):
    """Plot each school's intercept and slope, less the common ones, with 90% intervals."""
    low, middle, high = np.quantile(result.posterior["effects"].values, [0.05, 0.5, 0.95], (0, 1))
    order = np.argsort(middle[:, 0])
    _, panels = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
    for number, (axes, name) in enumerate(zip(panels, ["Intercept", "Slope"], strict=True)):
        axes.vlines(range(order.size), low[order, number], high[order, number], alpha=0.5)
        axes.plot(middle[order, number], ".")
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.set_ylabel(name)
    axes.set_xlabel("Schools, by intercept")
    report.save(path)


def main(output: Path, quick: bool = False):
    model = exam_normal(schools=8 if quick else 65)
    report.show("Who samples what", pma.explain(model))
    plot_schools(report.race(model, quick).idata, output / "schools.png")


if __name__ == "__main__":
    main(Path("output"))
