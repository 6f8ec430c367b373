"""Slice sampling along the directions that the data hardly bound.

Where outcomes are all zero or separated, the likelihood is a wall on one side and flat on the
other. Latents creep there, and a quadratic fitted to the wall is far too narrow for the flat side.
"""

import numpy as np
from scipy import linalg

from pymc_augment.calls.flow import Calls
from pymc_augment.compiling import Array
from pymc_augment.moves.laplace import Laplace
from pymc_augment.moves.move import Move, Tuned
from pymc_augment.moves.regression import Regression
from pymc_augment.moves.target import EVALUATIONS

_MOST_DIRECTIONS = 4
_WEAK = 0.02, 0.9  # Posterior over prior variance. Above this range, there is no wall.


def weak_directions(regression: Regression, laplace: Laplace) -> Array:
    """Return a few principal axes of the dense coordinates that stay wide, given the data."""
    dense = laplace.free[laplace.free < regression.size]
    spread = laplace.spread[:, : dense.size]
    variances, axes = linalg.eigh(spread.T @ spread)
    weak = np.flatnonzero((variances > _WEAK[0]) & (variances < _WEAK[1]))[:_MOST_DIRECTIONS]
    directions = np.zeros((weak.size, regression.state.size))
    directions[:, dense] = axes[:, weak].T
    return directions


class LineMove(Move):
    """Slice-sample the exact density along ``tuned["directions"]``."""

    counts = (0, 1 / 4, 1, 2)
    first_count = 1 / 4

    def __init__(self, regression: Regression, tuned: Tuned) -> None:
        super().__init__(regression, tuned)
        one_pass = 200 + sum(equation.pass_work() for equation in regression.equations)
        self.work = (1 + EVALUATIONS * len(tuned["directions"])) * one_pass

    def bind(self) -> Calls:
        target = self.regression.target(of_coordinates=True)
        return self.slicing_each(self.tuned["directions"], target)
