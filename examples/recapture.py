"""How many snowshoe hares were never caught? (Otis, Burnham, White and Anderson, 1978.)

The 68 that were caught are padded with rows of zeros, and each row has a latent presence.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pymc_augment as pma
from benchmarks.discrete import HARES, hares
from examples import report


def main(output: Path, quick: bool = False):
    with hares():
        print(pma.explain())
        result = pma.sample(**report.settings(quick))
    report.show("The population", report.summary(report.labelled(result, population=None)))
    sizes = result.posterior["population"].values.ravel()
    _, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
    axes.hist(sizes, bins=np.arange(HARES.size, sizes.max() + 2) - 0.5, density=True)
    axes.set(xlabel=f"Hares in all, of which {HARES.size} were caught", ylabel="Probability")
    report.save(output / "recapture.png")


if __name__ == "__main__":
    main(Path("output"))
