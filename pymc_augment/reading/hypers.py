"""The variables behind a tape's hyperparameters."""

import math
from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.compiling import Array


class Hypers:
    """Numbers the entries of some variables, of these shapes, one after another."""

    def __init__(self, variables: Sequence[Variable], shapes: Sequence[tuple[int, ...]]) -> None:
        self.variables, self._shapes, sizes = variables, shapes, list(map(math.prod, shapes))
        self._owner = np.repeat(np.arange(len(sizes)), sizes).astype(int)

    def owners(self, positions: frozenset[int]) -> list[Variable]:
        """Return the variables that some hyperparameters belong to."""
        return [self.variables[n] for n in np.unique(self._owner[list(positions)])]

    def positions(self, rv: Variable) -> frozenset[int]:
        """Return the hyperparameters of one variable."""
        return frozenset(np.flatnonzero(self._owner == self.variables.index(rv)).tolist())

    def numbered(self, rv: Variable) -> Array:
        """Return the same in the variable's own shape."""
        number = self.variables.index(rv)
        return np.flatnonzero(self._owner == number).reshape(self._shapes[number])
