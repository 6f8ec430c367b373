"""Two-parameter item response: 316 people say whether they would curse, scold or shout.

The data are from Vansteelandt (2000). The steps first take the whole model, and then leave the
discriminations to PyMC's NUTS.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import special

import pymc_augment as pma
from benchmarks.inside import verbagg_items
from examples import report

NAMES = ["ability", "difficulty", "discrimination"]


def plot_curves(result, path):
    """Plot each item's chance of a yes against ability, with a 90% band."""
    items, ability = result.posterior["item"].values, np.linspace(-3, 3, 61)
    slopes, places = (
        result.posterior[name].values.reshape(-1, len(items)) for name in NAMES[:0:-1]
    )
    figure, grid = plt.subplots(
        4, 6, figsize=(12, 7), sharex=True, sharey=True, layout="constrained"
    )
    for axes, item, slope, place in zip(grid.flat, items, slopes.T, places.T, strict=True):
        chances = special.expit(slope[:, None] * (ability - place[:, None]))
        low, middle, high = np.quantile(chances, [0.05, 0.5, 0.95], axis=0)
        axes.fill_between(ability, low, high, alpha=0.3)
        axes.plot(ability, middle)
        axes.set_title(item, fontsize=9)
    figure.supxlabel("Verbal aggression")
    figure.supylabel("Chance of a yes")
    report.save(path)


def main(output: Path, quick: bool = False):
    model = verbagg_items(people=30 if quick else None)
    report.show("Who samples what", pma.explain(model))
    comparison = report.race(model, quick)
    with model:
        block = pma.PolyaGammaStep([model["ability"], model["difficulty"]])
        steps = [block, pm.NUTS([model["discrimination"]])]
    report.show("With the discriminations left to NUTS", pma.explain(model, step=steps))
    runs = {
        "PolyaGammaStep": comparison.idata,
        "PolyaGammaStep beside pm.NUTS": report.sample(model, steps, quick),
        "NUTS": comparison.nuts_idata,
    }
    report.show("Speed", report.speeds(runs, NAMES))
    plot_curves(comparison.idata, output / "item_curves.png")


if __name__ == "__main__":
    main(Path("output"))
