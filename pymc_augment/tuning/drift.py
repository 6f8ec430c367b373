"""Whether a chain is still on its way to the bulk, when its tuning is due to end."""

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.posterior.regression import Regression

_MOST_SDS = 2.0  # A steady drift gives 3.5; chance gives this where 25 draws are worth one.
_FURTHER = 1.5  # Twice as far back, a drift gives twice as much, and chance about the same.
_MOST_DENSE = 16


def telling_entries(regression: Regression) -> Array:
    """Pick the entries of the state that all others follow: the global ones.

    A local scale or an indicator may rest for long and then jump, which is no drift.
    """
    local = [sorted(regression.roles.local), *(s.units.hypers[0] for s in regression.roles.shrunk)]
    hypers = np.setdiff1d(np.arange(regression.hypers.size), np.concatenate(local))
    dense = (equation.dense.coordinates[:_MOST_DENSE] for equation in regression.equations)
    return np.concatenate([regression.size + hypers, *dense]).astype(int)


def is_drifting(draws: Array) -> bool:
    """Say whether any column's last quarter lies apart from either of the two before it.

    The look further back catches a drift that has paused.
    """
    quarter = len(draws) // 4
    second, third, last = np.split(draws[-3 * quarter :], 3)
    limit = _MOST_SDS * np.sqrt((third.var(axis=0) + last.var(axis=0)) / 2)
    recent, earlier = (np.abs(last.mean(axis=0) - own.mean(axis=0)) for own in (third, second))
    return bool((recent > limit).any() or (earlier > _FURTHER * limit).any())
