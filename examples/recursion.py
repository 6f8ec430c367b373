"""A regression with a recursion in it, beside nutpie: buildings remember the last days' heat.

A Gibbs step takes the regression and its weekly effects, and `CompiledNUTS` the memory inside the
``scan``. The daily demand for electricity in Victoria is from Hyndman and Athanasopoulos (2018).
"""

from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_augment as pma
from benchmarks.beside import electricity_recursion
from examples import report


def plot_response(runs, path):
    """Plot each run's median of the demand that a felt temperature adds, and the first's band."""
    _, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    felt = np.linspace(10, 38, 100)
    for number, (name, result) in enumerate(runs.items()):
        comfort, heating, cooling = (
            result.posterior[own].values.reshape(-1, 1) for own in ("comfort", "heating", "cooling")
        )
        excess = (felt - comfort) / 2
        added = heating * np.logaddexp(0, -excess) + cooling * np.logaddexp(0, excess)
        low, middle, high = np.quantile(added, [0.05, 0.5, 0.95], axis=0)
        axes.plot(felt, middle, ["-", "--"][number], label=name)
        if not number:
            axes.fill_between(felt, low, high, alpha=0.3)
    axes.set(xlabel="Smoothed daily maximum, degrees Celsius", ylabel="Added demand")
    axes.legend()
    report.save(path)


def main(output: Path, quick: bool = False):
    nuts = "nutpie" if find_spec("nutpie") else "pymc"
    with electricity_recursion(21 if quick else None) as model:
        print(pma.explain())
        runs = {"pymc_augment": pma.sample(**report.settings(quick))}
        runs[nuts] = pm.sample(nuts_sampler=nuts, **report.settings(quick))
    report.show("Speed", report.speeds(runs, [rv.name for rv in model.free_RVs]))
    plot_response(runs, output / "recursion.png")


if __name__ == "__main__":
    main(Path("output"))
