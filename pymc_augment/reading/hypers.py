"""The variables behind a tape's hyperparameters."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable


class Hypers:
    """Numbers the entries of some variables, of these sizes, one after another."""

    def __init__(self, variables: Sequence[Variable], sizes: Sequence[int]) -> None:
        self.variables = variables
        self._owner = np.repeat(np.arange(len(sizes)), sizes).astype(int)

    def owners(self, positions: frozenset[int]) -> list[Variable]:
        """Return the variables that some hyperparameters belong to."""
        return [self.variables[n] for n in np.unique(self._owner[list(positions)])]

    def positions(self, rv: Variable) -> frozenset[int]:
        """Return the hyperparameters of one variable."""
        return frozenset(np.flatnonzero(self._owner == self.variables.index(rv)).tolist())
