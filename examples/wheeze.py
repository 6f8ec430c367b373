"""How a child's wheezing at one age goes with that at another (Ware and others, 1984)."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pymc_augment as pma
from benchmarks.vectors import wheeze
from examples import report

AGES = 7, 8, 9, 10


def main(output: Path, quick: bool = False):
    result = pma.sample(model=wheeze(), var_names=["beta", "y_corr"], **report.settings(quick))
    coefficients = report.labelled(result, beta=["intercept", "age", "smoking"])
    report.show("Coefficients", report.summary(coefficients))
    pairs = sorted(zip(*np.triu_indices(4, 1), strict=True), key=lambda pair: pair[1] - pair[0])
    draws = [result.posterior["y_corr"].values[:, :, j, k].ravel() for j, k in pairs]
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=1)
    _, axis = plt.subplots(figsize=(7, 4), layout="constrained")
    labels = [f"{AGES[j]} and {AGES[k]}" for j, k in pairs]
    axis.errorbar(labels, middle, [middle - low, high - middle], fmt="o")
    axis.set(xlabel="Ages", ylabel="Latent correlation, with 90% interval", ylim=(0, 1))
    report.save(output / "wheeze.png")


if __name__ == "__main__":
    main(Path("output"))
