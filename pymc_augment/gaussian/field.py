"""A factor whose levels are linked by a Markov field: a walk, an autoregression or a map.

All is as in `factor`, but ``L`` is one sparse matrix. `series` and `elimination` find it in ways
that hold at any scale. A prior on the field's sum would fill it, so that stays in `rank_one`.
"""

import math
from functools import partial

import numpy as np

from pymc_augment.calls.flow import ON, Arrays, Call, Calls, Into, When, cell, copying, flat
from pymc_augment.compiling import Array, inlined, kernel, lean_kernel
from pymc_augment.costs import ELIMINATION, PIVOT, SCALAR
from pymc_augment.gaussian import elimination, rank_one, series
from pymc_augment.gaussian.factor import Curvature, Factor, FactorBlock
from pymc_augment.gaussian.loadings import Buffers, concatenate, select
from pymc_augment.gaussian.prior import log_field_prior
from pymc_augment.gaussian.rounding import LEAST_PIVOT
from pymc_augment.sums import dot
from pymc_augment.variates.normal import fill_normal, next_normal

# A value this many of its conditional sds from zero holds only four digits of its deviate.
_MOST_SDS = 1e12

Factored = tuple[Array, Array, Array, Array, Array, int]
"""``L``'s pattern and values, its rank-one update, ``-log|L|``, and whether it is first order."""


def block_of(factor: Factor, columns: int, buffers: Buffers) -> FactorBlock:
    """Return the block that draws a factor."""
    return (FactorBlock if factor.links is None else FieldBlock)(factor, columns, buffers)


class FieldBlock(FactorBlock):
    """The field is each level's first coordinate. Deviates are in the order of elimination."""

    def __init__(self, factor: Factor, columns: int, buffers: Buffers) -> None:
        super().__init__(factor, columns, buffers)
        assert factor.links is not None and factor.assembly is not None
        self._links, self._assembly = factor.links, factor.assembly
        starts, rows, place, *_ = factor.assembly
        size = self._mean.size
        self._order = self.coordinates.ravel()[np.argsort(place.ravel())]
        self._values, self._volume = np.empty(rows.size), cell()
        # A walk or an AR(1) by itself has solves of its own, which keep their sums in registers.
        is_first_order = factor.assembly.pattern is None and rows.size == 2 * size
        is_first_order = is_first_order and len(self.coordinates) == 1
        self._update = np.empty((3, size * factor.links.total.size))
        self._border = np.zeros(factor.links.in_time.size + 1)
        self._factored = starts, rows, self._values, self._update, self._volume, int(is_first_order)
        self._half = self._half.reshape(columns, size)
        self._loading = place, self._solved[0]
        pattern = factor.assembly.pattern
        self.solving_work = PIVOT / 3 * size + SCALAR * rows.size
        self.factorizing_work = PIVOT * size
        self.factorizing_work += ELIMINATION * (
            pattern.products if pattern else rows.size**2 / size
        )
        self.factorizing_work += self.solving_work * (2 + factor.links.total.size)

    def factorizing(self, curvature: Curvature, evidence: Array) -> Calls:
        """Return calls that factor, and write the log likelihood with ``x`` integrated out."""
        starts, _, place, within, _, _ = self._assembly
        data = self.gain, self._registers, curvature.within, self._solved[0]
        squares = np.empty(self.coordinates.shape)
        calls: list[Call] = [partial(_add_data, data, within, self._values, squares)]
        if len(self.coordinates) > 1:
            prior = self.coordinates, self._precision
            calls.append(partial(_eliminate_independent, prior, within, self._values))
        calls += self._factorizing_field(self._values[starts[-1 - place.shape[1]] :])
        calls.append(Into(self._volume, partial(_log_volume, within, self._values, squares)))
        if self._links.total.size:
            total = self._registers, self._links.total
            calls.append(partial(_add_total, place[0], total, self._factored))
        return [*calls, *self.solving(curvature, evidence)]

    def _factorizing_field(self, values: Array) -> Calls:
        """Return calls that add the field's prior to its own columns, and factor those."""
        pattern, terms, count = self._assembly.pattern, self._assembly.terms, self._work.size
        if pattern is None:
            band = values.reshape(count, -1)
            prior = np.empty((count, band.shape[1] + 1))
            return [partial(series.factorize, terms, self._registers, prior, band, self._border)]
        return [
            partial(_add_links, terms, self._registers, values),
            partial(elimination.factorize, tuple(pattern), values, *np.empty((2, count))),
        ]

    def solving(self, curvature: Curvature, evidence: Array) -> Calls:
        """Return calls that serve as `factorizing`, if only the dense effects have changed."""
        inputs = self._loading, self._net_scores, self._factored, self._border, flat(self._mean)
        return [Into(evidence, partial(_find_mean, *inputs))]

    def log_volume(self) -> Call:
        """Return a call that gives ``-log|L|``, as of the last `factorizing`.

        It serves to weigh a state that was placed, so it is NaN if that has lost its deviates.
        """
        inputs = self._factored, flat(self._mean), self._order, self._state
        return partial(_volume_if_resolved, *inputs)

    def _mode_terms(self) -> Calls:
        residuals = self._links.spelled_out(self.coordinates[0], 0)
        residuals = concatenate([select(residuals, np.argsort(residuals.target, kind="stable"))])
        prior = partial(log_field_prior, tuple(residuals), self._registers, self._state)
        return [self.log_volume(), prior]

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
        mixing = [partial(_standardise, *inputs, stream, np.empty(out.size), flat(out))]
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


@lean_kernel
def _add_data(data: Arrays, within: Array, values: Array, squares: Array) -> None:
    """Write ``M`` and ``M'HM``, and keep the latter's diagonal in ``squares``."""
    gain, registers, curvature, loading = data
    for p in range(values.size):
        values[p] = 0.0
    slots, size, levels = gain.shape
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
        for j in range(levels):
            squares[b, j] = values[within[b, b, j]]


@lean_kernel
def _eliminate_independent(prior: Arrays, within: Array, values: Array) -> None:
    """Write the columns of ``L`` of each level's coordinates but the first, which comes last."""
    (coordinates, precision), size = prior, within.shape[0]
    for b in range(1, size):
        for j in range(within.shape[2]):
            first = within[b, b, j]
            values[first] = 1.0 / math.sqrt(values[first] + precision[coordinates[b, j]])
            for c in range(b + 1, size + 1):
                row = c if c < size else 0
                values[within[b, row, j]] *= values[first]
                for d in range(b + 1, c + 1):
                    column = d if d < size else 0
                    product = values[within[b, row, j]] * values[within[b, column, j]]
                    values[within[row, column, j]] -= product


@lean_kernel
def _add_links(terms: Arrays, registers: Array, values: Array) -> None:
    entry, one, other, weight = terms
    for t in range(entry.size):
        values[entry[t]] += weight[t] * registers[one[t]] * registers[other[t]]


@lean_kernel
def _log_volume(within: Array, values: Array, squares: Array) -> float:
    """Return ``-log|L|``, or NaN if the factor has failed."""
    total, product = 0.0, 1.0
    for b in range(squares.shape[0]):
        for j in range(squares.shape[1]):
            inverse = values[within[b, b, j]]
            if not (inverse > 0.0 and inverse * inverse * squares[b, j] < 1.0 / LEAST_PIVOT):
                return np.nan
            product *= inverse
            if not 1e-100 < product < 1e100:
                total, product = total + np.log(product), 1.0
    return total + np.log(product)


@lean_kernel
def _add_total(place: Array, total: Arrays, factored: Factored) -> None:
    """Take in the prior on the field's sum."""
    (registers, gain), (starts, rows, values, update, volume, _) = total, factored
    for j in range(update.shape[1]):
        update[0, j] = 0.0
    for j in range(place.size):
        update[0, place[j]] = registers[gain[0]]
    elimination.solve_lower(starts, rows, values, update[0])
    volume[0] += rank_one.factorize(update)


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
def _solve(factored: Factored, vector: Array) -> None:
    starts, rows, values, update, _, is_first_order = factored
    if is_first_order:
        series.solve_lower_first_order(values, vector)
    else:
        elimination.solve_lower(starts, rows, values, vector)
    rank_one.solve_lower(update, vector)


@lean_kernel
def _whiten(loading: Arrays, scores: Array, factored: Factored, out: Array) -> None:
    _gather(loading, scores, out)
    _solve(factored, out)


@lean_kernel
def _find_mean(
    loading: Arrays, scores: Array, factored: Factored, border: Array, mean: Array
) -> float:
    """Write ``y``, which is the data's share less the ``border`` of a series' means."""
    _whiten(loading, scores, factored, mean)
    steps = border.size - 1
    # The border's own square is left out, since the last entry has already had it taken away.
    total = factored[4][0] + 0.5 * (dot(mean, mean) - border[steps])
    of_field = mean[mean.size - steps :]
    total -= dot(of_field, border)
    for j in range(steps):
        of_field[j] -= border[j]
    return total


@lean_kernel
def _integrate_out(
    loading: Arrays,
    factored: Factored,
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


@inlined
def _is_swallowed(value: float, inverse_pivot: float, mean: float) -> bool:
    """Say whether a value's rounding hides its deviate, as under a scale of next to nothing."""
    return abs(value) > _MOST_SDS * inverse_pivot or abs(mean) > _MOST_SDS


@lean_kernel
def _volume_if_resolved(factored: Factored, mean: Array, order: Array, state: Array) -> float:
    starts, _, values, _, volume, _ = factored
    for j in range(mean.size):
        if _is_swallowed(state[order[j]], values[starts[j]], mean[j]):
            return np.nan
    return volume[0]


@lean_kernel
def _standardise(
    factored: Factored,
    mean: Array,
    order: Array,
    state: Array,
    correlation: Array,
    stream: Array,
    work: Array,
    out: Array,
) -> None:
    starts, rows, values, update, _, _ = factored
    for j in range(work.size):
        work[j] = state[order[j]]
    elimination.times_upper(starts, rows, values, work)
    rank_one.times_upper(update, work)
    keep = correlation[0]
    spread = math.sqrt(1.0 - keep * keep)
    for j in range(out.size):
        if _is_swallowed(state[order[j]], values[starts[j]], mean[j]):
            out[j] = next_normal(stream)  # No row can see it, so this is its conditional.
        else:
            out[j] = (spread * out[j] if spread > 0.0 else 0.0) + keep * (work[j] - mean[j])


@lean_kernel
def _place(factored: Factored, mean: Array, order: Array, deviates: Array, state: Array) -> None:
    starts, rows, values, update, volume, is_first_order = factored
    if math.isnan(volume[0]):
        return
    for j in range(mean.size):
        deviates[j] += mean[j]
    rank_one.solve_upper(update, deviates)
    if is_first_order:
        series.solve_upper_first_order(values, deviates)
    else:
        elimination.solve_upper(starts, rows, values, deviates)
    for j in range(mean.size):
        state[order[j]] = deviates[j]
