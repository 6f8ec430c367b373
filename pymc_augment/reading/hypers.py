"""The variables behind a tape's hyperparameters."""

import math
from collections.abc import Collection, Sequence

import numpy as np
from pytensor.graph.basic import Variable
from scipy import special

from pymc_augment.compiling import Array
from pymc_augment.gaussian.scan import INDICATOR, SCALE, SHARE
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.graph import ModelGraph, Point


class Hypers:
    """Numbers the entries of some variables, one after another.

    Attributes
    ----------
    indicators, shares : list of Variable
        Those that are zeros and ones, and the simplices that are held as their logarithms.
    start : ndarray
        The hyperparameters at the point.
    """

    def __init__(
        self,
        graph: ModelGraph,
        variables: Sequence[Variable],
        shares: Collection[Variable],
        point: Point,
    ) -> None:
        self.variables, self.shares = variables, list(shares)
        self.indicators = list(filter(is_discrete, variables))
        values = [point[graph.values[rv].name] for rv in variables]
        values = [
            to_shares(v) if rv in shares else v for rv, v in zip(variables, values, strict=True)
        ]
        self._shapes = list(map(np.shape, values))
        self._starts = np.cumsum([0, *map(math.prod, self._shapes)])
        self.start = np.concatenate([[], *map(np.ravel, values)])

    def kind(self, rv: Variable) -> int:
        """Say how a variable's entries would move, if they were local."""
        return SHARE if rv in self.shares else INDICATOR if rv in self.indicators else SCALE

    def owners(self, positions: frozenset[int]) -> list[Variable]:
        """Return the variables that some hyperparameters belong to."""
        found = np.searchsorted(self._starts, list(positions), side="right") - 1
        return [self.variables[n] for n in np.unique(found)]

    def positions(self, rv: Variable) -> frozenset[int]:
        """Return the hyperparameters of one variable."""
        return frozenset(self.numbered(rv).ravel().tolist())

    def numbered(self, rv: Variable) -> Array:
        """Return the same in the variable's own shape."""
        number = self.variables.index(rv)
        return np.arange(*self._starts[number : number + 2]).reshape(self._shapes[number])


def to_shares(value: Array) -> Array:
    """Return the logarithms of a simplex, from the value that PyMC's transform gives it."""
    return special.log_softmax(np.append(value, -np.sum(value, dtype=float)))


def from_shares(logs: Array) -> Array:
    """Undo `to_shares`, along the last axis."""
    return (logs - logs.mean(axis=-1, keepdims=True))[..., :-1]
