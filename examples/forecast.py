"""A vector autoregression's forecast of five US series (Hyndman and Athanasopoulos, 2018)."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pymc_augment as pma
from benchmarks.vectors import us_economy
from examples import report

SERIES = "Consumption", "Income", "Production", "Savings", "Unemployment"
SHOWN, AHEAD = 40, 8  # Quarters.


def main(output: Path, quick: bool = False):
    result = pma.sample(model=us_economy(lags=2), **report.settings(quick))
    y, rng = result.observed_data["y"].values, np.random.default_rng(0)
    slopes, packed = (np.concatenate(result.posterior[name].values) for name in ("slopes", "chol"))
    roots = np.zeros((len(packed), 5, 5))
    roots[:, *np.tril_indices(5)] = packed
    paths = [np.tile(quarter, (len(packed), 1)) for quarter in y[-2:]]
    for _ in range(AHEAD):
        mean = np.einsum("dp,dps->ds", np.hstack([paths[-1], paths[-2]]), slopes)
        paths.append(mean + np.einsum("dst,dt->ds", roots, rng.normal(size=mean.shape)))
    low, middle, high = np.quantile(paths[1:], [0.05, 0.5, 0.95], axis=1)
    figure, axes = plt.subplots(5, figsize=(8, 8), sharex=True, layout="constrained")
    for k, axis in enumerate(axes):
        axis.plot(np.arange(1 - SHOWN, 1), y[-SHOWN:, k], color="black", linewidth=1)
        axis.plot(middle[:, k])
        axis.fill_between(np.arange(1 + AHEAD), low[:, k], high[:, k], alpha=0.25)
        axis.set_ylabel(SERIES[k])
    axes[-1].set_xlabel("Quarters from the last one observed")
    figure.suptitle("Standardised quarterly changes, and a forecast with 90% intervals")
    report.save(output / "forecast.png")


if __name__ == "__main__":
    main(Path("output"))
