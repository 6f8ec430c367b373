"""Group effects, drawn jointly with the dense effects at a cost linear in rows plus levels.

Each row belongs to one level, and adds ``weights @ u`` of that level's effects ``u = M x``. The
coordinates ``x`` have independent zero-mean priors of precision ``p``, so ``M`` holds the group
scales, and a centred and a non-centred model are the same thing here. With dense effects ``e``,
a level's log likelihood is ``(t - Ce)'u - u'Hu / 2``. Then ``x`` has precision
``diag(p) + M'HM = LL'``, and ``L'x`` has mean ``y = L^-1 M'(t - Ce)`` and unit covariance.
Integrating ``x`` out leaves a Gaussian in ``e`` through ``D = L^-1 M'C``
(Papaspiliopoulos, Roberts and Zanella, 2020).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import ON, Arrays, Call, Calls, Into, When, clearing, copying, flat
from pymc_augment.compiling import Array, kernel
from pymc_augment.gaussian import lanes, levels, zero_sum
from pymc_augment.gaussian.anchored import Mode
from pymc_augment.gaussian.design import Tile, scoring, shared_if_constant
from pymc_augment.gaussian.links import Assembly, Links
from pymc_augment.gaussian.loadings import Buffers
from pymc_augment.variates.normal import fill_normal


class Factor(NamedTuple):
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
    moves : bool
        The weights are rewritten as the chain goes.
    links, assembly : Links and Assembly, or None
        The prior of each level's first coordinate, if those form a Markov field.
    """

    level: Array
    weights: Array
    gain: Array
    coordinates: Array
    zero_sum: bool = False
    moves: bool = False
    links: Links | None = None
    assembly: Assembly | None = None

    @property
    def is_free(self) -> bool:
        """Whether the levels are independent, given all else."""
        return not self.zero_sum and self.links is None


class Curvature(NamedTuple):
    """``H`` (slots x slots x levels) and ``C`` (columns x slots x levels)."""

    within: Array
    cross: Array


class FactorBlock:
    """A factor and the work space to draw it into ``state``.

    Make the calls of `summing`, `conditioning` and `factorizing` in that order; the others use
    their results. The counts of work are what linked levels add to free ones.
    """

    factorizing_work = solving_work = 0.0

    def __init__(self, factor: Factor, columns: int, buffers: Buffers) -> None:
        self.factor = factor
        self.gain, self.coordinates = self._map = factor.gain, factor.coordinates
        self._registers, self._state, self._precision = buffers
        slots, size, count = factor.gain.shape
        self.scores, self._net_scores = np.empty((slots, count)), np.empty((slots, count))
        self._root, self._mean = np.empty((size, size, count)), np.empty((size, count))
        self._solved = np.empty(factor.gain.shape), self._root, self._mean
        self._work = np.empty(count)
        self._lanes: dict[tuple[int, int], Array] = {}
        self._normal = np.empty(count * factor.zero_sum)
        self._half, self._effects = np.empty((columns, size, count)), np.empty((slots, count))
        self.refresh = partial(levels.find_effects, self._map, buffers, self._effects)

    def _weights(self, rows: slice) -> list[Array]:
        every = list(self.factor.weights[:, rows])
        return every if self.factor.moves else list(map(shared_if_constant, every))

    def adding(self, rows: slice, source: Array, out: Array) -> Calls:
        """Return calls that write ``source`` plus the effects that `refresh` last found."""
        level = self.factor.level[rows]
        return [
            partial(
                levels.add_effect, level, weights, self._effects[slot], out if slot else source, out
            )
            for slot, weights in enumerate(self._weights(rows))
        ]

    def subtracting(self, rows: slice, precision: Array, slope: Array, out: Array) -> Calls:
        """Return calls that write what is left of the rows' ``slope``, given those effects."""
        level, pairs = self.factor.level[rows], zip(self._weights(rows), self._effects, strict=True)
        return [
            partial(levels.subtract_effect, level, *pair, precision, out if slot else slope, out)
            for slot, pair in enumerate(pairs)
        ]

    def new_curvature(self) -> Curvature:
        """Return ``H`` and ``C`` of no rows."""
        slots, _, count = self.gain.shape
        return Curvature(np.zeros((slots, slots, count)), np.zeros((len(self._half), slots, count)))

    def curving(
        self, rows: slice, tile: Tile, precision: Array, work: Array, out: Curvature
    ) -> Calls:
        """Return calls that add some rows' share of ``H`` and ``C``.

        The first rows start the sums afresh, and the last complete them.
        """
        level, every = self.factor.level[rows], self._weights(rows)
        calls = [] if rows.start else [*map(clearing, out)]
        for slot, weights in enumerate(every):
            scaled = precision
            if self.factor.moves or (weights != 1).any():
                calls.append(partial(_multiply, weights, precision, scaled := work))
            for other, sums in zip(every, out.within[slot], strict=True):
                calls.append(partial(levels.add_by_level, level, other, scaled, sums))
            for part, first in tile:
                for start in range(0, len(part), lanes.LANES):
                    columns = part[start : start + lanes.LANES]
                    calls += self._adding_cross(
                        rows, columns, first + start, scaled, slot, out.cross
                    )
        return calls

    def _adding_cross(
        self, rows: slice, columns: Array, first: int, scaled: Array, slot: int, cross: Array
    ) -> Calls:
        level, out = self.factor.level[rows], cross[first : first + len(columns)]
        if len(columns) <= 2:
            pairs = zip(columns, out[:, slot], strict=True)
            return [partial(levels.add_by_level, level, x, scaled, own) for x, own in pairs]
        if (slot, first) not in self._lanes:
            self._lanes[slot, first] = lanes.new_sums(self._work.size)
        sums, is_last = self._lanes[slot, first], rows.stop >= self.factor.level.size
        return [
            *[clearing(sums)] * (not rows.start),
            partial(lanes.add_columns, columns, level, scaled, sums),
            *[partial(lanes.unpack, sums, slot, out)] * is_last,
        ]

    def summing(self, rows: slice, slope: Array, out: Array | None = None) -> Calls:
        """Return calls that add some rows' share of ``t``, from their slope with no effects.

        The first rows start the sums afresh.
        """
        pairs = zip(self._weights(rows), out := self.scores if out is None else out, strict=True)
        return [clearing(out)] * (not rows.start) + [
            partial(levels.add_by_level, self.factor.level[rows], w, slope, t) for w, t in pairs
        ]

    def crossing(self, curvature: Curvature, out: Array) -> Calls:
        """Return calls that add ``C'u`` to ``out``, for the effects that `refresh` last found."""
        cross = curvature.cross.reshape(out.size, self._effects.size)
        return scoring(((cross, 0),), flat(self._effects), out, fresh=False)

    def conditioning(self, curvature: Curvature, effects: Array) -> Call:
        """Return a call that fixes the dense effects."""
        cross = curvature.cross
        return partial(levels.subtract_cross, self.scores, cross, effects, self._net_scores)

    def factorizing(self, curvature: Curvature, evidence: Array) -> Calls:
        """Return calls that factor, and write the log likelihood with ``x`` integrated out."""
        prior = *self._map, self._registers, self._precision
        data, solved = (curvature.within, self._net_scores), self._solved
        factorize = partial(levels.factorize, prior, *data, solved, self._work)
        if self.gain.shape[:2] == (1, 1):
            vectors = _vectors(prior), flat(data[0]), flat(data[1]), _vectors(solved)
            factorize = partial(levels.factorize_single, *vectors, self._work)
        calls: list[Call] = [Into(evidence, factorize)]
        if self.factor.zero_sum:
            level = self._root[0, 0], self._mean[0]
            calls.append(partial(zero_sum.constrain, *level, self._normal, evidence))
        return calls

    def solving(self, curvature: Curvature, evidence: Array) -> Calls:
        """Return calls that serve as `factorizing`, if only the dense effects have changed."""
        return self.factorizing(curvature, evidence)

    def log_volume(self) -> Call:
        """Return a call that gives ``-log|L|``, as of the last `factorizing`."""
        return partial(levels.log_volume, self._root)

    def mode(self, curvature: Curvature) -> Mode:
        """Return the way to the conditional mode, as of the last `factorizing`."""
        zeros = self.new_deviates()
        return Mode(
            self.coordinates,
            placing=[clearing(zeros), *self.placing(zeros), self.refresh],
            terms=self._mode_terms(),
            scores=self._net_scores,
            curvature=curvature.within,
            effects=self._effects,
        )

    def _mode_terms(self) -> Calls:
        if self.factor.zero_sum:
            return [self.log_volume(), partial(zero_sum.log_volume, self._root[0, 0])]
        return [self.log_volume()]

    def integrating_out(
        self, curvature: Curvature, effects: Array, quadratic: Arrays, out: Arrays
    ) -> Calls:
        """Return calls that write the dense effects' ``G`` and ``b`` with ``x`` integrated out."""
        inputs = self._solved, curvature.cross, effects, self._half
        calls = [*map(copying, quadratic, out)]
        calls.append(partial(levels.integrate_out, *inputs, out))
        if self.factor.zero_sum:
            inputs_left = self._half, self._mean[0], self._normal, effects[0]
            calls.append(partial(zero_sum.give_back, *inputs_left, *out))
        return calls

    def new_deviates(self) -> Array:
        """Return room for ``L'x - y``: under the conditional, independent standard normals."""
        return np.empty(self._mean.shape)

    def standardising(self, correlation: Array, stream: Array, out: Array) -> Calls:
        """Return calls that write deviates with a cell's correlation to the state's own."""
        inputs = self._root, self._mean, self.coordinates, self._state, correlation
        mixing: list[Call] = [partial(levels.standardise, *inputs, out)]
        if self.factor.zero_sum:
            # The constraint fixes one direction, so that one is drawn afresh.
            fresh = np.empty(1)
            mixing.append(partial(fill_normal, stream, fresh))
            mixing.append(partial(zero_sum.set_along, self._normal, out[0], fresh))
        if correlation is ON:
            return mixing
        return [partial(fill_normal, stream, flat(out)), When(correlation, mixing)]

    def placing(self, deviates: Array) -> Calls:
        """Return calls that undo `standardising`, and overwrite the deviates."""
        place = partial(
            levels.place, self._root, self._mean, self.coordinates, deviates, self._state
        )
        if self.factor.zero_sum:
            return [partial(zero_sum.project, self._normal, self._mean[0], deviates[0]), place]
        return [place]


@kernel
def _multiply(left: Array, right: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = left[i] * right[i]


def _vectors(arrays: Arrays) -> Arrays:
    return tuple(array.reshape(-1) for array in arrays)
