"""The volatility of the S&P 500 in the 1990s, as a random walk on the log scale, beside nutpie.

The daily returns are from Venables and Ripley (2002).
"""

from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_augment as pma
from benchmarks.priors import sp500_volatility
from examples import report


def plot_volatility(runs, returns, path):
    """Plot the returns' sizes, the first run's 90% band for their sd, and each run's median."""
    _, axes = plt.subplots(figsize=(10, 4), layout="constrained")
    axes.plot(np.abs(returns), ".", color="grey", markersize=2, label="size of the return")
    for number, (name, result) in enumerate(runs.items()):
        sd = np.exp(result.posterior["level"].values / 2)
        low, middle, high = np.quantile(sd, [0.05, 0.5, 0.95], axis=(0, 1))
        axes.plot(middle, ["-", "--"][number], linewidth=1, label=name)
        if not number:
            axes.fill_between(range(returns.size), low, high, alpha=0.3)
    axes.set(xlabel="Trading day", ylabel="Percent", ylim=(0, 4))
    axes.legend(loc="upper left")
    report.save(path)


def main(output: Path, quick: bool = False):
    nuts = "nutpie" if find_spec("nutpie") else "pymc"
    with sp500_volatility(60 if quick else None) as model:
        runs = {"pymc_augment": pma.sample(**report.settings(quick))}
        runs[nuts] = pm.sample(nuts_sampler=nuts, **report.settings(quick))
    report.show("Speed", report.speeds(runs, ["sd", "level", "mean"]))
    returns = model.rvs_to_values[model["y"]].eval()
    plot_volatility(runs, returns, output / "volatility.png")


if __name__ == "__main__":
    main(Path("output"))
