"""The entries of a regression's state that tuning looks at, since it cannot look at all."""

import numpy as np

from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.blocks.regression.posterior.roles import Role
from pymc_augment.compiling import Array
from pymc_augment.gaussian.scan import INDICATOR

_MOST_DENSE, _MOST_OF_A_GROUP, _MOST_BATCHED = 48, 8, 32
_MOST_DENSE_FOR_DRIFT = 16


def watched(regression: Regression) -> Array:
    """Pick every global hyperparameter, and a spread of each other variable's entries."""
    chosen = [_global_hypers(regression)]
    for columns in regression.description.shrunk:
        chosen += columns.watched(regression.buffers)
    for hypers in regression.description.inner.batched:
        chosen.append(regression.size + hypers[:: 1 + hypers.size // _MOST_BATCHED])
    for equation in regression.equations:
        chosen.append(_spread(equation.dense.coordinates, _MOST_DENSE))
        chosen += [_spread(group.coordinates, _MOST_OF_A_GROUP) for group in equation.groups]
    return np.unique(np.concatenate(chosen))


def showing_drift(regression: Regression) -> Array:
    """Pick the entries that all others follow: the global ones.

    A local scale or an indicator may rest for long and then jump, which is no drift.
    """
    dense = [
        equation.dense.coordinates[:_MOST_DENSE_FOR_DRIFT] for equation in regression.equations
    ]
    return np.concatenate([_global_hypers(regression), *dense]).astype(int)


def are_indicators(regression: Regression, entries: Array) -> Array:
    """Say of some entries whether they are indicators, which the data may have settled."""
    found = np.zeros(entries.size, bool)
    for columns in regression.description.shrunk:
        _, places, kinds = columns.units.hypers
        found |= np.isin(entries, places[kinds == INDICATOR])
    return found


def _global_hypers(regression: Regression) -> Array:
    local = regression.roles.having(Role.LOCAL_SCALE, Role.BATCHED)
    return regression.size + np.setdiff1d(np.arange(regression.hypers.size), local)


def _spread(coordinates: Array, most: int) -> Array:
    coordinates = np.ravel(coordinates)
    if coordinates.size <= most:
        return coordinates
    # The leading coordinates of a Gaussian process are the ones that the data inform.
    picks = np.linspace(0, 1, most) ** 2 * (coordinates.size - 1)
    return coordinates[picks.astype(int)]
