"""A mixture of two regressions, with a label for each row.

An engine that burns ethanol gives the same exhaust when it runs lean and when it runs rich
(Brinkman, 1981).
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pymc_augment as pma
from benchmarks.discrete import engine_lines
from examples import report


def main(output: Path, quick: bool = False):
    with engine_lines():
        print(pma.explain())
        result = pma.sample(**report.settings(quick))
        is_rich = pma.membership(result).sel(state=1)
    report.show("The two lines", report.summary(report.labelled(result, level=None, slope=None)))
    x, y = result.constant_data["exhaust"].values, result.observed_data["y"].values
    grid = np.linspace(x.min(), x.max(), 50)
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    level, slope = (result.posterior[name].values.reshape(-1, 2, 1) for name in ("level", "slope"))
    for lines in np.moveaxis(level + slope * grid, 1, 0):
        axes.fill_between(grid, *np.quantile(lines, [0.05, 0.95], axis=0), color="grey", alpha=0.4)
    points = axes.scatter(x, y, c=is_rich, cmap="cividis", vmin=0, vmax=1)
    figure.colorbar(points, label="Probability of the upper line")
    axes.set(xlabel="Nitrogen oxides in the exhaust", ylabel="Richness of the fuel")
    report.save(output / "mixture.png")


if __name__ == "__main__":
    main(Path("output"))
