"""The dense coordinates as deviates from their Gaussian conditional under some sites.

There ``x`` has precision ``LL'`` and ``L'x`` has mean ``y``. The deviates are ``z = L'x - y``.
"""

from functools import partial

import numpy as np

from pymc_augment.calls.flow import Calls, clearing, copying
from pymc_augment.compiling import Array
from pymc_augment.costs import CALL, CHOLESKY, GRAM_ENTRY, SCALAR
from pymc_augment.gaussian.dense import DenseBlock
from pymc_augment.gaussian.design import adding_gram, scoring
from pymc_augment.gaussian.prior import FLAT
from pymc_augment.posterior.conditional import rebase
from pymc_augment.posterior.regression import Regression


class Deviates:
    """The map between ``x`` and ``z``. ``quadratics`` are one equation's, as in `Sites`.

    Attributes
    ----------
    values : ndarray
        ``z``.
    factor : tuple of ndarray
        All that `factorizing` leaves for `placing`. The first holds ``L``, with a border.
    """

    def __init__(self, regression: Regression, quadratics: Array) -> None:
        self._equation = equation = regression.equations[0]
        self._quadratics, columns = quadratics, equation.design.columns
        # Any fixed precision gives an exact move, so a scale mixture's latent one is not used.
        precision = (regression.prior.kind != FLAT).astype(float)
        buffers = equation.buffers._replace(precision=precision)
        self._dense = DenseBlock(equation.predictor.loadings, columns, buffers)
        size, self._gram = self._dense.coordinates.size, np.zeros((columns, columns))
        self.values, self._scores = np.zeros(size), np.zeros(columns)
        self.factor = self._dense.root, self._scores
        self.placing_work = 2 * CALL + SCALAR * size**2 / 2
        self.factorizing_work = 6 * CALL + equation.predicting_work + CHOLESKY * size**3
        self.factorizing_work += SCALAR * (10 + size) * equation.predictor.loadings.gain.size
        self.factorizing_work += GRAM_ENTRY * equation.design.rows * columns**2 * equation.moves

    def factorizing(self, new_sites: bool) -> Calls:
        """Return calls that find ``L`` and ``y`` at the present design, given the groups."""
        equation, (curvature, slope) = self._equation, self._quadratics
        zeros = np.zeros(np.diff(equation.design.bounds).max())
        with_gram = new_sites or equation.moves

        def sums(tile: int) -> Calls:
            span, rows = equation.spans[tile], equation.design.tiles[tile]
            work, _, net = equation.scratch(tile)
            calls, base = equation.grouping(tile, work)
            return [
                *calls,
                partial(rebase, slope[span], curvature[span], zeros, base, net),
                *scoring(rows, net, self._scores, fresh=not tile),
                *[adding_gram(rows, curvature[span], self._gram)] * with_gram,
            ]

        return [
            *(group.refresh for group in equation.groups),
            *[clearing(self._gram)] * with_gram,
            *equation.over_rows(sums, serial=True),
            *self._dense.factorizing(self._gram),
        ]

    def reading(self) -> Calls:
        """Return calls that factorize, and write ``z`` from the state."""
        dense, factorizing = self._dense, self.factorizing(new_sites=True)
        return [*factorizing, dense.evidence(self._scores), dense.standardising(self.values)]

    def placing(self) -> Calls:
        """Return calls that write ``x`` from ``z``."""
        spent = np.empty(self.values.size)
        return [copying(self.values, spent), self._dense.placing(self._scores, spent)]
