"""Group effects, drawn jointly with the dense effects at a cost linear in rows plus levels.

Each row belongs to one level, and adds ``weights @ u`` of that level's effects ``u = M x``. The
coordinates ``x`` have independent zero-mean priors of precision ``p``, so ``M`` holds the group
scales, and a centred and a non-centred model are the same thing here. With dense effects ``e``,
a level's log likelihood is ``(t - Ce)'u - u'Hu / 2``. Then ``x`` has precision
``diag(p) + M'HM = LL'``, and ``L'x`` has mean ``y = L^-1 M'(t - Ce)`` and unit covariance.
Integrating ``x`` out leaves a Gaussian in ``e`` through ``D = L^-1 M'C``
(Papaspiliopoulos, Roberts and Zanella, 2020).
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.gaussian import levels
from pymc_augment.gaussian.design import Design, dot
from pymc_augment.variates.normal import fill_normal


@dataclass(frozen=True)
class Factor:
    """A grouping of the rows, and how each level's coordinates reach them.

    Attributes
    ----------
    level : ndarray
        Each row's level.
    weights : ndarray
        Slots x rows: ones for a varying intercept, a covariate for a varying slope.
    gain : ndarray
        Slots x coordinates x levels: the register of each entry of ``M``.
    coordinates : ndarray
        Coordinates x levels: their places in the state.
    zero_sum : bool
        The levels, which then have one coordinate each, sum to zero.
    """

    level: Array
    weights: Array
    gain: Array
    coordinates: Array
    zero_sum: bool = False


class Curvature(NamedTuple):
    """``H`` (slots x slots x levels) and ``C`` (columns x slots x levels)."""

    within: Array
    cross: Array


class FactorBlock:
    """A factor and the work space to draw it into ``state``.

    Call `observe`, then `condition` and `factorize`; the other methods use their results.
    """

    def __init__(
        self, factor: Factor, design: Design, registers: Array, state: Array, precision: Array
    ) -> None:
        self.factor, self._design = factor, design
        self.gain, self.coordinates = factor.gain, factor.coordinates
        self._registers, self._state, self._precision = registers, state, precision
        slots, size, count = factor.gain.shape
        self._scores, self._net_scores = np.empty((slots, count)), np.empty((slots, count))
        self._loading, self._root = np.empty(factor.gain.shape), np.empty((size, size, count))
        self._mean, self._work = np.empty((size, count)), np.empty(count)
        self._half = np.empty((design.columns, size, count))

    def add_to(self, source: Array, out: Array) -> None:
        """Write ``source`` plus this factor's part of the predictor."""
        levels.add_effects(
            self.factor.level,
            self.factor.weights,
            self.gain,
            self.coordinates,
            self._registers,
            self._state,
            self._work,
            source,
            out,
        )

    def curvature(self, precision: Array) -> Curvature:
        """Sum ``H`` and ``C`` for rows of this precision."""
        level, weights, design = self.factor.level, self.factor.weights, self._design
        slots, _, count = self.gain.shape
        within, cross = np.empty((slots, slots, count)), np.zeros((design.columns, slots, count))
        for slot in range(slots):
            scaled = weights[slot] * precision
            levels.sum_by_level(level, weights, scaled, within[slot])
            for tile, (start, stop) in zip(design.tiles, pairwise(design.bounds), strict=True):
                for part, first in tile:
                    levels.add_cross(
                        part, first, level[start:stop], scaled[start:stop], slot, cross
                    )
        return Curvature(within, cross)

    def observe(self, curvature: Curvature, linear: Array) -> None:
        """Take the rows' log likelihood, whose slope with no effects at all is ``linear``."""
        self._curvature = curvature
        levels.sum_by_level(self.factor.level, self.factor.weights, linear, self._scores)

    def condition(self, effects: Array) -> None:
        """Fix the dense effects."""
        levels.subtract_cross(self._scores, self._curvature.cross, effects, self._net_scores)

    def factorize(self) -> float:
        """Factor at the current scales; return the log likelihood with ``x`` integrated out."""
        total = levels.factorize(
            self.gain,
            self.coordinates,
            self._registers,
            self._precision,
            self._curvature.within,
            self._net_scores,
            self._loading,
            self._root,
            self._mean,
            self._work,
        )
        if self.factor.zero_sum:
            # The sum of x is root . (L'x): normal, and conditioned to be zero.
            spread = self._root[0, 0]
            length = math.sqrt(dot(spread, spread))
            if not length > 0:
                return -math.inf
            self._normal = spread / length
            total -= math.log(length) + dot(self._normal, self._mean[0]) ** 2 / 2
        return total

    def integrate_out(self, effects: Array, gram: Array, scores: Array) -> tuple[Array, Array]:
        """Return the dense effects' ``G`` and ``b`` with this factor integrated out."""
        gram, scores, cross = gram.copy(), scores.copy(), self._curvature.cross
        levels.integrate_out(
            self._loading, self._root, self._mean, cross, effects, self._half, gram, scores
        )
        if self.factor.zero_sum:
            pull = np.einsum("cj,j->c", self._half[:, 0], self._normal)
            gram += np.outer(pull, pull)
            scores += pull * (dot(self._normal, self._mean[0]) + dot(pull, effects[0]))
        return gram, scores

    def noise(self, stream: Array) -> Array:
        """Return fresh deviates."""
        out = np.empty(self._mean.size)
        fill_normal(stream, out)
        return out.reshape(self._mean.shape)

    def deviates(self, stream: Array) -> Array:
        """Return ``L'x - y``, which are independent standard normals under the conditional."""
        out = np.empty(self._mean.shape)
        levels.standardise(self._root, self._mean, self.coordinates, self._state, out)
        if self.factor.zero_sum:
            # The constraint fixes one direction, so that one is drawn afresh.
            fresh = np.empty(1)
            fill_normal(stream, fresh)
            out[0] += self._normal * (fresh[0] - dot(self._normal, out[0]))
        return out

    def place(self, deviates: Array) -> None:
        """Undo `deviates`, overwriting them."""
        if self.factor.zero_sum:
            deviates[0] -= self._normal * dot(self._normal, deviates[0] + self._mean[0])
        levels.place(self._root, self._mean, self.coordinates, deviates, self._state)
