"""Calm and wild regimes of the S&P 500 in the 1990s (Venables and Ripley, 2002): a hidden chain."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pymc_augment as pma
from benchmarks.discrete import market_regimes
from examples import report


def main(output: Path, quick: bool = False):
    _, (above, below) = plt.subplots(2, figsize=(9, 5), sharex=True, layout="constrained")
    with market_regimes():
        # The probabilities need only the parameters, so the trace can do without the regimes.
        result = pma.sample(var_names=["moves", "log_sd"], **report.settings(quick))
        returns = result.observed_data["y"].values
        years = 1990 + 10 * np.arange(returns.size) / returns.size
        pma.plot_membership(result, x=years, ax=below)
    report.show("Transitions, and the logs of the two sds", report.summary(result))
    above.plot(years, returns, color="black", linewidth=0.4)
    above.set_ylabel("Daily return, %")
    below.set_xlabel("Year; state 1 is the wild one")
    report.save(output / "regimes.png")


if __name__ == "__main__":
    main(Path("output"))
