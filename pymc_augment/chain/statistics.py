"""The statistics that a step reports for each draw."""

from collections.abc import Sequence

import numpy as np

from pymc_augment.chain.turn import Draws
from pymc_augment.compiling import Array


def draw_statistics(
    parts: Sequence[Draws], rates: dict[str, int], totals: Array
) -> dict[str, Array]:
    """Return the statistics of the same draws of a step's blocks.

    ``rates`` gives each acceptance statistic's row of `Controls.tallies`. ``totals`` holds the
    chain's tallies so far, and is brought up to date.
    """
    tallies = sum((part.tallies for part in parts[1:]), parts[0].tallies)
    so_far = totals + tallies.cumsum(axis=0)
    totals[:] = so_far[-1]
    # A draw that made no such proposal reports the chain's average, not a rejection.
    has_proposed = tallies[:, 1::2] > 0
    accepted = np.where(has_proposed, tallies[:, ::2], so_far[:, ::2])
    proposed = np.where(has_proposed, tallies[:, 1::2], np.maximum(so_far[:, 1::2], 1))
    statistics = {"sweeps": np.maximum.reduce([part.sweeps for part in parts])}
    for name, row in rates.items():
        statistics[name] = accepted[:, row] / proposed[:, row]
    return statistics
