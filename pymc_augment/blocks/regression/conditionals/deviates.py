"""The dense coordinates as deviates from their Gaussian conditional under some sites.

There ``x`` has precision ``LL'`` and ``L'x`` has mean ``y``. The deviates are ``z = L'x - y``.
"""

from functools import partial

import numpy as np

from pymc_augment.blocks.regression.conditionals.conditional import rebase
from pymc_augment.blocks.regression.posterior.equation import Equation
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.calls.flow import ON, Call, Calls, cell, clearing, copying
from pymc_augment.compiling import Array
from pymc_augment.costs import CALL, CHOLESKY, GRAM_ENTRY, PRODUCT, SCALAR
from pymc_augment.gaussian.dense import DenseBlock
from pymc_augment.gaussian.design import adding_gram, scoring
from pymc_augment.gaussian.factor import FactorBlock
from pymc_augment.gaussian.field import block_of


class Deviates:
    """The map between ``x`` and ``z``.

    ``quadratics`` are one equation's, as in `Sites`. With None the rows are Gaussian and give their
    own, at the present scales. The conditional is then exact, and ``x`` includes one factor.

    Attributes
    ----------
    values : ndarray
        ``z``.
    factor : tuple of ndarray
        All that `factorizing` leaves for `placing`, if there are no `levels`. The first holds
        ``L``, with a border.
    levels : FactorBlock or None
    """

    def __init__(self, regression: Regression, quadratics: Array | None) -> None:
        self._equation = equation = regression.equations[0]
        rows, columns = equation.design.rows, equation.design.columns
        self._stream = regression.stream
        self._is_exact = quadratics is None
        self._quadratics = np.empty((2, rows)) if quadratics is None else quadratics
        # Any fixed precision gives an exact move, so a scale mixture's latent one is not used.
        buffers = equation.buffers._replace(precision=regression.prior.unit_precision())
        self._dense = DenseBlock(equation.predictor.loadings, columns, buffers)
        size, self._gram = self._dense.coordinates.size, np.zeros((columns, columns))
        self._scores, self.levels, count = np.zeros(columns), None, 0
        self._left, self._carried = (self._gram, self._scores), carried_factor(equation)
        self.placing_work = 2 * CALL + SCALAR * size**2 / 2
        self.factorizing_work = 6 * CALL + equation.predicting_work + CHOLESKY * size**3
        self.factorizing_work += SCALAR * (10 + size) * equation.predictor.loadings.gain.size
        if equation.moves or self._is_exact:
            self.factorizing_work += GRAM_ENTRY * rows * columns**2
        if self._is_exact and self._carried:
            self.levels = block_of(self._carried.factor, columns, buffers)
            self._curvature, count = self.levels.new_curvature(), self.levels.coordinates.size
            self._left = self._gram.copy(), self._scores.copy()
            slots, entries = len(self.levels.gain), self.levels.gain.size
            self.placing_work += 5 * CALL + 8 * SCALAR * entries
            self.placing_work += self.levels.factorizing_work + self.levels.solving_work
            self.factorizing_work += self.levels.factorizing_work
            self.factorizing_work += columns * self.levels.solving_work
            self.factorizing_work += 10 * CALL + SCALAR * rows * slots * (2 + columns / 4)
            self.factorizing_work += entries * (SCALAR * (8 + columns) + PRODUCT * columns**2)
        self.values, self._size = np.zeros(size + count), size
        self.factor = self._dense.root, self._scores

    def factorizing(self, new_sites: bool) -> Calls:
        """Return calls that find ``L`` and ``y`` at the present design, given the other groups."""
        equation, (curvature, slope), levels = self._equation, self._quadratics, self.levels
        zeros = np.zeros(np.diff(equation.design.bounds).max())
        with_gram = new_sites or equation.moves or self._is_exact

        def sums(tile: int) -> Calls:
            span, rows = equation.spans[tile], equation.design.tiles[tile]
            work, spare, net = equation.scratch(tile)
            calls, base = equation.grouping(tile, work, skipped=levels and self._carried)
            if self._is_exact:  # A Gaussian family draws nothing, and just writes its quadratic.
                at_zero, family = zeros[: net.size], equation.families[tile]
                writing = family.augmenting(at_zero, self._stream, curvature[span], slope[span])
                calls = [*writing, *calls]
            calls = [
                *calls,
                partial(rebase, slope[span], curvature[span], zeros, base, net),
                *scoring(rows, net, self._scores, fresh=not tile),
            ]
            if with_gram:
                calls.append(adding_gram(rows, curvature[span], self._gram))
            if levels:
                calls += levels.curving(span, rows, curvature[span], spare, self._curvature)
                calls += levels.summing(span, net)
            return calls

        calls: list[Call] = [group.refresh for group in equation.groups]
        if with_gram:
            calls.append(clearing(self._gram))
        calls += equation.over_rows(sums, serial=True)
        if levels:
            calls += self._conditioning(levels)
            if self._scores.size:
                whole = self._gram, self._scores
                calls += levels.integrating_out(
                    self._curvature, self._dense.effects, whole, self._left
                )
        return [*calls, *self._dense.factorizing(self._left[0], self._gram)]

    def _conditioning(self, levels: FactorBlock) -> Calls:
        given = levels.conditioning(self._curvature, self._dense.effects)
        return [self._dense.refresh, given, *levels.factorizing(self._curvature, cell())]

    def _of_levels(self, levels: FactorBlock, values: Array) -> Array:
        return values[self._size :].reshape(levels.coordinates.shape)

    def reading(self) -> Calls:
        """Return calls that factorize, and write ``z`` from the state."""
        dense, calls = self._dense, [*self.factorizing(new_sites=True)]
        if levels := self.levels:
            calls += levels.standardising(ON, self._stream, self._of_levels(levels, self.values))
        return [
            *calls,
            dense.evidence(self._left[1]),
            dense.standardising(self.values[: self._size]),
        ]

    def placing(self) -> Calls:
        """Return calls that write ``x`` from ``z``."""
        spent = np.empty(self.values.size)
        calls = [
            copying(self.values, spent),
            self._dense.placing(self._left[1], spent[: self._size]),
        ]
        if levels := self.levels:
            calls += *self._conditioning(levels), *levels.placing(self._of_levels(levels, spent))
        return calls


def carried_factor(equation: Equation) -> FactorBlock | None:
    """Return the factor with the most coordinates, among those with no constraint."""
    free = [g for g in equation.groups if isinstance(g, FactorBlock) and not g.factor.zero_sum]
    return max(free, key=lambda group: group.coordinates.size, default=None)
