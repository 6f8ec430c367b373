"""A factor whose levels are linked by a Markov field: a walk, an autoregression or a map.

All is as in `factor`, but ``L`` is one sparse matrix. A prior on the field's sum would fill it, so
that stays apart: with ``Q = LL' + vv'`` and ``u = L^-1 v``, the root of ``Q`` is ``L(I + cuu')``,
where ``c = 1 / (1 + s)`` and ``s^2 = 1 + |u|^2``.
"""

import math
from functools import partial

import numpy as np

from pymc_augment.calls.flow import ON, Arrays, Call, Calls, Into, When, cell, copying, flat
from pymc_augment.compiling import Array, kernel, lean_kernel
from pymc_augment.costs import ELIMINATION, PIVOT, SCALAR
from pymc_augment.gaussian import elimination
from pymc_augment.gaussian.design import dot
from pymc_augment.gaussian.factor import Curvature, Factor, FactorBlock
from pymc_augment.gaussian.loadings import Buffers
from pymc_augment.variates.normal import fill_normal


def block_of(factor: Factor, columns: int, buffers: Buffers) -> FactorBlock:
    """Return the block that draws a factor."""
    return (FactorBlock if factor.links is None else FieldBlock)(factor, columns, buffers)


class FieldBlock(FactorBlock):
    """The field is each level's first coordinate. Deviates are in the order of elimination."""

    def __init__(self, factor: Factor, columns: int, buffers: Buffers) -> None:
        super().__init__(factor, columns, buffers)
        assert factor.links is not None and factor.assembly is not None
        self._total, self._assembly = factor.links.total, factor.assembly
        pattern, place, size = factor.assembly.pattern, factor.assembly.place, self._mean.size
        self._order = self.coordinates.ravel()[np.argsort(place.ravel())]
        self._values, self._volume = np.empty(pattern.rows.size + size + 1), cell()
        tilt = np.empty(size * self._total.size)
        self._factored = pattern.starts, pattern.rows, self._values, tilt, cell()
        self._half = self._half.reshape(columns, size)
        self._loading = place, self._solved[0]
        self.solving_work = PIVOT / 3 * size + SCALAR * pattern.rows.size
        self.factorizing_work = PIVOT * size + ELIMINATION * pattern.products
        self.factorizing_work += self.solving_work * (2 + self._total.size)

    def factorizing(self, curvature: Curvature, evidence: Array) -> Calls:
        """Return calls that factor, and write the log likelihood with ``x`` integrated out."""
        pattern, _, within, *terms = self._assembly
        prior = *terms, self._registers, self._precision, self._order, pattern.starts
        data = self.gain, within, curvature.within, self._solved[0]
        work = np.empty(self._mean.size)
        tilting = self._loading[0][0], self._registers, self._total, self._factored, self._volume
        return [
            partial(_assemble, prior, data, self._values),
            Into(self._volume, partial(elimination.factorize, tuple(pattern), self._values, work)),
            partial(_find_tilt, *tilting),
            *self.solving(curvature, evidence),
        ]

    def solving(self, curvature: Curvature, evidence: Array) -> Calls:
        """Return calls that serve as `factorizing`, if only the dense effects have changed."""
        inputs = self._loading, self._net_scores, self._factored, self._volume, flat(self._mean)
        return [Into(evidence, partial(_find_mean, *inputs))]

    def log_volume(self) -> Call:
        """Return a call that gives ``-log|L|``, as of the last `factorizing`."""
        return partial(dot, self._volume, ON)

    def integrating_out(
        self, curvature: Curvature, effects: Array, quadratic: Arrays, out: Arrays
    ) -> Calls:
        """Return calls that write the dense effects' ``G`` and ``b`` with ``x`` integrated out."""
        inputs = (
            self._loading,
            self._factored,
            flat(self._mean),
            curvature.cross,
            effects,
            self._half,
        )
        return [*map(copying, quadratic, out), partial(_integrate_out, *inputs, out)]

    def standardising(self, correlation: Array, stream: Array, out: Array) -> Calls:
        """Return calls that write deviates with a cell's correlation to the state's own."""
        inputs = self._factored, flat(self._mean), self._order, self._state, correlation
        mixing = [partial(_standardise, *inputs, np.empty(out.size), flat(out))]
        if correlation is ON:
            return mixing
        return [partial(fill_normal, stream, flat(out)), When(correlation, mixing)]

    def placing(self, deviates: Array) -> Calls:
        """Return calls that undo `standardising`, and overwrite the deviates."""
        inputs = self._factored, flat(self._mean), self._order
        return [partial(_place, *inputs, flat(deviates), self._state)]

    def whitening(self, scores: Array, out: Array) -> Call:
        """Return a call that turns a slope in the effects into one in the deviates."""
        return partial(_whiten, self._loading, scores, self._factored, flat(out))

    def pulling(self, whitened: Array, scores: Array) -> Call:
        """Return a call that integrates the field out of a further slope in the columns' scores.

        ``whitened`` is that slope's `whitening`.
        """
        return partial(_pull, self._half, whitened, scores)

    def following(self, effects: Array, seen: Array) -> Call:
        """Return a call that takes ``y`` from the dense effects ``seen`` to new ones."""
        return partial(_follow, self._half, flat(effects), seen, flat(self._mean))


@kernel
def _pull(half: Array, whitened: Array, scores: Array) -> None:
    for c in range(scores.size):
        scores[c] -= dot(half[c], whitened)


@kernel
def _follow(half: Array, effects: Array, seen: Array, mean: Array) -> None:
    for c in range(effects.size):
        change, seen[c], column = effects[c] - seen[c], effects[c], half[c]
        for j in range(mean.size):
            mean[j] -= change * column[j]


@kernel
def _assemble(prior: Arrays, data: Arrays, values: Array) -> None:
    terms, weights, registers, precision, order, starts = prior
    gain, within, curvature, loading = data
    for p in range(values.size):
        values[p] = 0.0
    for t in range(weights.size):
        values[terms[t, 0]] += weights[t] * registers[terms[t, 1]] * registers[terms[t, 2]]
    slots, size, levels = gain.shape
    if size > 1:
        for j in range(order.size):
            values[starts[j]] += precision[order[j]]
    for a in range(slots):
        for b in range(size):
            for j in range(levels):
                loading[a, b, j] = registers[gain[a, b, j]]
    for b in range(size):
        for c in range(b + 1):
            for a in range(slots):
                for other in range(slots):
                    left, middle, right = loading[a, b], curvature[a, other], loading[other, c]
                    for j in range(levels):
                        values[within[b, c, j]] += left[j] * middle[j] * right[j]


@lean_kernel
def _find_tilt(place: Array, registers: Array, total: Array, factored: Arrays, out: Array) -> None:
    """Write ``u`` and ``s``, and take the log of the latter from a cell."""
    starts, rows, values, tilt, stretch = factored
    stretch[0] = 1.0
    if total.size:
        for j in range(tilt.size):
            tilt[j] = 0.0
        for j in range(place.size):
            tilt[place[j]] = registers[total[0]]
        elimination.solve_lower(starts, rows, values, tilt)
        stretch[0] = math.sqrt(1.0 + dot(tilt, tilt))
        out[0] -= np.log(stretch[0])


@lean_kernel
def _lean(tilt: Array, amount: float, vector: Array) -> None:
    along = amount * dot(tilt, vector)
    for j in range(tilt.size):
        vector[j] += along * tilt[j]


@lean_kernel
def _gather(loading: Arrays, scores: Array, out: Array) -> None:
    place, gains = loading
    for b in range(place.shape[0]):
        for j in range(place.shape[1]):
            total = 0.0
            for a in range(scores.shape[0]):
                total += gains[a, b, j] * scores[a, j]
            out[place[b, j]] = total


@lean_kernel
def _solve(factored: Arrays, vector: Array) -> None:
    starts, rows, values, tilt, stretch = factored
    elimination.solve_lower(starts, rows, values, vector)
    _lean(tilt, -1.0 / (stretch[0] * (1.0 + stretch[0])), vector)


@lean_kernel
def _whiten(loading: Arrays, scores: Array, factored: Arrays, out: Array) -> None:
    _gather(loading, scores, out)
    _solve(factored, out)


@lean_kernel
def _find_mean(
    loading: Arrays, scores: Array, factored: Arrays, volume: Array, mean: Array
) -> float:
    border = factored[2][factored[1].size :]
    _gather(loading, scores, mean)
    for j in range(mean.size):
        mean[j] -= border[j]
    _solve(factored, mean)
    return volume[0] + 0.5 * (dot(mean, mean) - border[mean.size])


@lean_kernel
def _integrate_out(
    loading: Arrays,
    factored: Arrays,
    mean: Array,
    cross: Array,
    effects: Array,
    half: Array,
    out: Arrays,
) -> None:
    gram, scores = out
    for c in range(cross.shape[0]):
        _whiten(loading, cross[c], factored, half[c])
        scores[c] -= dot(half[c], mean)
        for d in range(c + 1):
            product = dot(half[c], half[d])
            gram[c, d] -= product
            scores[c] -= product * effects[0, d]
            if d < c:
                gram[d, c] -= product
                scores[d] -= product * effects[0, c]


@lean_kernel
def _standardise(
    factored: Arrays,
    mean: Array,
    order: Array,
    state: Array,
    correlation: Array,
    work: Array,
    out: Array,
) -> None:
    starts, rows, values, tilt, stretch = factored
    for j in range(work.size):
        work[j] = state[order[j]]
    elimination.times_upper(starts, rows, values, work)
    _lean(tilt, 1.0 / (1.0 + stretch[0]), work)
    keep = correlation[0]
    spread = math.sqrt(1.0 - keep * keep)
    for j in range(out.size):
        out[j] = (spread * out[j] if spread > 0.0 else 0.0) + keep * (work[j] - mean[j])


@lean_kernel
def _place(factored: Arrays, mean: Array, order: Array, deviates: Array, state: Array) -> None:
    starts, rows, values, tilt, stretch = factored
    for j in range(mean.size):
        deviates[j] += mean[j]
    _lean(tilt, -1.0 / (stretch[0] * (1.0 + stretch[0])), deviates)
    elimination.solve_upper(starts, rows, values, deviates)
    for j in range(mean.size):
        state[order[j]] = deviates[j]
