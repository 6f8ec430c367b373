"""Whether a chain is still on its way to the bulk, when its tuning is due to end."""

import numpy as np

from pymc_augment.compiling import Array

_MOST_SDS = 2.0  # A steady drift gives 3.5; chance gives this where 25 draws are worth one.
_FURTHER = 1.5  # Twice as far back, a drift gives twice as much, and chance about the same.


def is_drifting(draws: Array) -> bool:
    """Say whether any column's last quarter lies apart from either of the two before it.

    The look further back catches a drift that has paused.
    """
    quarter = len(draws) // 4
    second, third, last = np.split(draws[-3 * quarter :], 3)
    limit = _MOST_SDS * np.sqrt((third.var(axis=0) + last.var(axis=0)) / 2)
    recent = np.abs(last.mean(axis=0) - third.mean(axis=0))
    earlier = np.abs(last.mean(axis=0) - second.mean(axis=0))
    return bool((recent > limit).any() or (earlier > _FURTHER * limit).any())
