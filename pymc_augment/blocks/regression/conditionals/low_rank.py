"""The Gaussian update of a wide block that the data inform in few directions.

A Gaussian process has as many coordinates as points, and latents of varying precision would have
it factored anew at every sweep. Here only the informed directions are; the others are proposed
from their prior, and a Metropolis test on the latents' exact quadratic keeps the update exact.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from pymc_augment.blocks.regression.conditionals.conditional import Conditional, Pace, Stage
from pymc_augment.blocks.regression.posterior.equation import Equation
from pymc_augment.blocks.regression.posterior.laplace import Laplace
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.calls.flow import Calls
from pymc_augment.compiling import Array
from pymc_augment.costs import GRAM_ENTRY, PRODUCT, PYTHON_CALL
from pymc_augment.gaussian.design import widen
from pymc_augment.gaussian.prior import NORMAL
from pymc_augment.kernels.slicing import Slicer
from pymc_augment.variates.normal import fill_normal
from pymc_augment.variates.stream import uniform

WIDE = 96
_NEGLECTED_INFORMATION = 0.02


def informed_directions(regression: Regression, laplace: Laplace) -> Array | None:
    """Return orthonormal directions x dense coordinates, if a few hold all the information."""
    coordinates = regression.equations[0].dense.coordinates
    size = coordinates.size
    if size < WIDE or regression.likelihood.joint is not None or not regression.roles.is_static:
        return None
    if (regression.prior.kind[coordinates] != NORMAL).any():
        return None
    spread = laplace.spread[:, :size]
    variances, directions = linalg.eigh(spread.T @ spread)
    information = np.maximum(1 / np.maximum(variances, 1e-300) - 1, 0)
    rank = max(1, int(np.sum(np.cumsum(information[::-1]) > _NEGLECTED_INFORMATION)))
    return np.ascontiguousarray(directions[:, :rank].T) if rank <= size / 2 else None


class LowRankConditional(Conditional):
    """A `Conditional` for one dense block, which never forms its Gram matrix."""

    def __init__(
        self,
        regression: Regression,
        equation: Equation,
        slicer: Slicer,
        precision: Array,
        slope: Array,
        basis: Array,
    ) -> None:
        super().__init__(regression, equation, slicer, precision, slope)
        self._basis, loadings = basis, equation.predictor.loadings
        columns, coordinates = equation.design.columns, self.dense.coordinates
        effects = basis @ loadings.matrix(regression.tape.registers, columns, coordinates).T
        self._reduced = np.hstack([effects @ widen(tile) for tile in equation.design.tiles])
        self._has_offset = regression.description.has_offset

    def summing(
        self, before: Callable[[int], Calls] = lambda tile: [], new_precision: bool = False
    ) -> Calls:
        """Return a pass that only makes ``before(tile)``, which must leave ``eta`` current."""
        return self.equation.over_rows(before)

    def updating(self, stage: Stage, pace: Pace) -> Calls:
        """Return calls that propose in the informed directions, and correct for the others."""
        return [lambda: self._update(pace.correlation.item())]

    def _update(self, correlation: float) -> None:
        regression, equation = self._regression, self.equation
        coordinates, basis, reduced = self.dense.coordinates, self._basis, self._reduced
        old, moved = regression.state[coordinates], equation.eta - equation.offset
        constant = np.zeros(moved.size)
        if self._has_offset:
            constant = self._moved_at(0.0)

        def excess(moved: Array, along: Array) -> float:
            near = constant + along @ reduced
            return float((moved - near) @ (self.slope - self.precision * (moved + near) / 2))

        scaled = reduced * np.sqrt(self.precision)
        root = linalg.lapack.dpotrf(scaled @ scaled.T + np.eye(len(basis)), lower=True)[0]
        pull = reduced @ (self.slope - self.precision * constant)
        noise, along = np.empty(old.size), basis @ old
        fill_normal(regression.stream, noise)
        deviates = basis @ noise
        whitened = (1 - correlation) * linalg.blas.dtrsv(root, pull, lower=True)
        whitened += math.sqrt(1 - correlation**2) * deviates
        new_along = correlation * along + linalg.blas.dtrsv(root, whitened, lower=True, trans=True)
        proposed = excess(self._moved_at(noise + (new_along - deviates) @ basis), new_along)
        if not math.log(uniform(regression.stream)) < proposed - excess(moved, along):
            regression.state[coordinates] = old

    def _moved_at(self, values: Array | float) -> Array:
        self._regression.state[self.dense.coordinates] = values
        self.equation.locate()
        return self.equation.eta - self.equation.offset

    def work(self, fresh_precision: bool, with_scales: bool = True) -> float:
        """Count the work of one update, in nanoseconds."""
        (rank, rows), columns = self._reduced.shape, self.equation.design.columns
        return (
            7 * PYTHON_CALL + GRAM_ENTRY * rank**2 * (1.2 * rows + rank) + PRODUCT * rows * columns
        )
