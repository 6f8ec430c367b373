"""Paths that go on past a turn, where a few directions are slow.

The many quick directions decide when a path turns. A slow one then makes a random walk, and paths
of twice the length at least halve its autocorrelation time. So the draws get better by as much as
they get dearer, and a run of the usual length converges. In a funnel they do not, so it is tried.
"""

import numpy as np

from pymc_augment.chain.mixing import slowest_time
from pymc_augment.compiling import Array

TRIED_AFTER, JUDGED_AFTER = 320, 400
"""Numbers of tuning draws."""
_SLOW, _AIM = 5.0, 3.5  # Draws for an effective one.
_MOST_DOUBLINGS, _SLOWEST, _LEAST_RETURN = 3, 4, 0.35


def least_depth(draws: Array, usual_depth: float) -> float:
    """Return the depth to try after some draws of NUTS, or zero if they mix well enough."""
    time = slowest_time(draws)
    if time <= _SLOW:
        return 0.0
    return float(np.round(usual_depth + min(np.log2(time / _AIM), _MOST_DOUBLINGS)))


def has_paid(before: Array, after: Array, doublings: float) -> bool:
    """Say whether the slowest entries' squared jumps have grown nearly as the paths have."""
    short, long = (np.mean(np.diff(draws, axis=0) ** 2, axis=0) for draws in (before, after))
    with np.errstate(all="ignore"):
        slowest = np.argsort(short / before.var(axis=0))[:_SLOWEST]
        return bool(np.mean(long[slowest] / short[slowest]) > _LEAST_RETURN * 2**doublings)
