"""How many draws of a short run are worth one independent draw."""

from typing import NamedTuple

import numpy as np

from pymc_augment.compiling import Array


class Mixing(NamedTuple):
    """What a short run has shown: draws for an effective one, and a draw's counted work."""

    time: float
    work: float
    divergent: float = 0.0

    @property
    def cost(self) -> float:
        """The work of an effective draw. Divergences count heavily, since they may mean bias."""
        return self.time * self.work * (1 + 500 * self.divergent)


def slowest_time(draws: Array) -> float:
    """Return the longest autocorrelation time of any column, from one to the number of draws.

    It sums pairs of autocorrelations while they are positive and fall (Geyer, 1992), of each
    column's ranks and of their distance from the middle. The latter show how the spread mixes.
    """
    count = len(draws)
    if (draws == draws[count // 2]).mean(axis=0).max() > 0.5:  # Ranks would hide that it is stuck.
        return float(count)
    order, ranks = np.argsort(draws, axis=0, kind="stable"), np.empty(draws.shape)
    np.put_along_axis(ranks, order, np.arange(count)[:, None] - (count - 1) / 2, axis=0)
    series = np.hstack([ranks, np.abs(ranks) - np.abs(ranks).mean(axis=0)])
    power = np.abs(np.fft.rfft(series, 2 * count, axis=0)) ** 2
    covariances = np.fft.irfft(power, axis=0)[: count // 2 * 2]
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    times = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=0).sum(axis=0) - 1
    return float(np.clip(times.max(), 1, count))
