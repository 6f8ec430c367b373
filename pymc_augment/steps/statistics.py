"""The statistics that an augmentation step reports for each draw."""

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.tuning.loop import Draws


def draw_statistics(parts: list[Draws], rates: dict[str, int], totals: Array) -> dict[str, Array]:
    """Return the statistics of the same draws of a step's parts.

    ``rates`` gives each acceptance statistic's row of `Setting.tallies`. ``totals`` holds the
    chain's tallies so far, and is brought up to date.
    """
    tallies = sum((part.tallies for part in parts[1:]), parts[0].tallies)
    so_far = totals + tallies.cumsum(axis=0)
    totals[:] = so_far[-1]
    # A draw that made no such proposal reports the chain's average, not a rejection.
    accepted = np.where(tallies[:, 1::2], tallies[:, ::2], so_far[:, ::2])
    proposed = np.where(tallies[:, 1::2], tallies[:, 1::2], np.maximum(so_far[:, 1::2], 1))
    shares, sweeps = accepted / proposed, np.maximum.reduce([part.sweeps for part in parts])
    return {"sweeps": sweeps} | {stat: shares[:, row] for stat, row in rates.items()}
