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
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.gaussian import levels
from pymc_augment.gaussian.design import Tile, dot, shared_if_constant
from pymc_augment.gaussian.threads import Calls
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

    Call `observe` and the calls of `summing`, then `condition` and `factorize`; the other methods
    use their results.
    """

    def __init__(
        self, factor: Factor, columns: int, registers: Array, state: Array, precision: Array
    ) -> None:
        self.factor = factor
        self.gain, self.coordinates = factor.gain, factor.coordinates
        self._registers, self._state, self._precision = registers, state, precision
        slots, size, count = factor.gain.shape
        self._scores, self._net_scores = np.empty((slots, count)), np.empty((slots, count))
        self._loading, self._root = np.empty(factor.gain.shape), np.empty((size, size, count))
        self._mean, self._work = np.empty((size, count)), np.empty(count)
        self._half, self._effects = np.empty((columns, size, count)), np.empty((slots, count))
        self.refresh = partial(
            levels.find_effects, self.gain, self.coordinates, registers, state, self._effects
        )

    def _weights(self, rows: slice) -> list[Array]:
        return [shared_if_constant(weights) for weights in self.factor.weights[:, rows]]

    def adding(self, rows: slice, source: Array, out: Array) -> Calls:
        """Return calls that write ``source`` plus the effects that `refresh` last found."""
        level = self.factor.level[rows]
        return [
            partial(
                levels.add_effect, level, weights, self._effects[slot], out if slot else source, out
            )
            for slot, weights in enumerate(self._weights(rows))
        ]

    def new_curvature(self) -> Curvature:
        """Return ``H`` and ``C`` of no rows."""
        slots, _, count = self.gain.shape
        return Curvature(np.zeros((slots, slots, count)), np.zeros((len(self._half), slots, count)))

    def curving(
        self, rows: slice, tile: Tile, precision: Array, work: Array, out: Curvature
    ) -> Calls:
        """Return calls that add some rows' share of ``H`` and ``C``."""
        level, every = self.factor.level[rows], self._weights(rows)
        calls: list[partial] = []
        for slot, weights in enumerate(every):
            calls.append(partial(np.multiply, weights, precision, work))
            for other, sums in zip(every, out.within[slot], strict=True):
                calls.append(partial(levels.add_by_level, level, other, work, sums))
            for part, first in tile:
                calls.append(partial(levels.add_cross, part, first, level, work, slot, out.cross))
        return calls

    def observe(self, curvature: Curvature) -> None:
        """Start on a log likelihood of this curvature."""
        self._curvature = curvature
        prior = self.gain, self.coordinates, self._registers, self._precision
        results = self._loading, self._root, self._mean, self._work
        self._factorize = partial(
            levels.factorize, *prior, curvature.within, self._net_scores, *results
        )
        self._scores.fill(0.0)

    def summing(self, rows: slice, slope: Array) -> Calls:
        """Return calls that add some rows' share of ``t``, from their slope with no effects."""
        pairs = zip(self._weights(rows), self._scores, strict=True)
        return [
            partial(levels.add_by_level, self.factor.level[rows], w, slope, t) for w, t in pairs
        ]

    def condition(self, effects: Array) -> None:
        """Fix the dense effects."""
        levels.subtract_cross(self._scores, self._curvature.cross, effects, self._net_scores)

    def factorize(self) -> float:
        """Factor at the current scales; return the log likelihood with ``x`` integrated out."""
        total = self._factorize()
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
