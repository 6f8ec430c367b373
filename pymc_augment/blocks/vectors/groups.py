"""Groups of variables that are jointly normal given the parameters, and independent of each other.

Entries with no bounds are integrated out. Those with bounds keep their quantiles while the
parameters move, and a Gibbs sweep then renews them. The subclasses are the ways in which a model
may hold them.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.blocks.hidden import Buffers, Hidden
from pymc_augment.blocks.vectors import regions
from pymc_augment.blocks.vectors.regions import Place, Region, combine, packed
from pymc_augment.calls.flow import Arrays, Calls, Into, flat, run
from pymc_augment.compiling import Array, kernel, lean_kernel
from pymc_augment.costs import BOUNDED_ENTRY, CALL, NORMAL_ENTRY, PRODUCT
from pymc_augment.entries import PADDING, get_entries, put_entries
from pymc_augment.sums import add_up, dot
from pymc_augment.variates.elementary import exp, log, select, softplus
from pymc_augment.variates.normal import fill_normal, log_ndtr
from pymc_augment.variates.truncated_normal import next_truncated_normal

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_SWEEPS = 4  # One costs about a value of the density, of which a draw takes dozens.


class Layout(NamedTuple):
    """``entries`` is slots x groups of places among the hidden values, or `PADDING`.

    The first ``bounded`` slots have bounds. A tape's results are the log density with every slot
    integrated over the whole line; the means; a `Region` around those; and what a subclass adds.
    """

    entries: Array
    bounded: int = 0
    has_two_sides: bool = False


class Groups(Hidden):
    """The model's variables are the entries themselves."""

    def __init__(self, layout: Layout, buffers: Buffers) -> None:
        super().__init__(buffers)
        self._layout, (slots, count), bounded = layout, layout.entries.shape, layout.bounded
        self.is_held = bounded > 0
        self._entries = np.ascontiguousarray(layout.entries, np.int64)
        self._means, self._region, self._rest = self._split(buffers.tables)
        self._vectors, self._counts = np.zeros((slots, count)), (layout.entries != PADDING) * 1.0
        low, high, mass, quantiles = np.full((4, bounded, count), 0.5)
        flag = np.array([layout.has_two_sides], np.int64)
        self._place = Place(
            np.zeros((slots, count)), quantiles, low, high, mass, np.zeros((2, count)), flag
        )
        self.work = CALL + count * bounded * (BOUNDED_ENTRY + 2 * PRODUCT * bounded)
        self.drawing_work = (1 + _SWEEPS) * self.work + count * slots * (
            NORMAL_ENTRY + 2 * PRODUCT * slots
        )

    def _split(self, tables: Array) -> tuple[Array, Region, Array]:
        (slots, count), bounded = self._layout.entries.shape, self._layout.bounded
        rows = tables[1:].reshape(-1, count) if count else np.empty((0, 0))
        ends = np.cumsum([slots, slots * (slots + 1) // 2, bounded, bounded])
        means, root, lower, upper, rest = np.split(rows, ends)
        return means, Region(root, lower, upper), rest

    def summing(self) -> Calls:
        summing = partial(regions.from_quantiles, self.buffers.tables, self._region, self._place)
        return [Into(self.buffers.summed, summing)]

    def weighting(self) -> Calls:
        self.buffers.weights[0] = 1.0
        if not self.is_held:
            return []
        out, work = self._split(self.buffers.weights)[1], np.zeros(self._place.mass.shape)
        return [partial(regions.differentiate, self._region, self._place, work, out)]

    def holding(self) -> Calls:
        return [*self._whitening(), Into(self.buffers.summed, self._finding_quantiles())]

    def drawing(self) -> Calls:
        place, stream = self._place, self.buffers.stream
        calls = [partial(fill_normal, stream, flat(place.deviates[self._layout.bounded :]))]
        if self.is_held:
            calls += _SWEEPS * [partial(regions.sweep, self._region, place, self._vectors, stream)]
        return [*calls, *self._writing(), *self._weighing()]

    def log_density(self, values: Array) -> float:
        saved, region = self.buffers.values.copy(), self._region
        self.buffers.values[:] = values
        run([*self._whitening(), *self._weighing()])
        self.buffers.values[:] = saved
        apart = (self._vectors - self._means)[: self._layout.bounded]
        is_inside = ((apart >= region.lower) & (apart <= region.upper)).all()
        return float(self.buffers.joint[0]) if is_inside else -np.inf

    def trials(self, rng: np.random.Generator) -> list[Array]:
        present = self.buffers.values
        return [present + spread * rng.normal(size=present.size) for spread in (0.0, 0.01, 0.3)]

    def _finding_quantiles(self) -> partial:
        return partial(regions.to_quantiles, self.buffers.tables, self._region, self._place)

    def _reading(self) -> Calls:
        """Return calls that write the vectors from the values."""
        return [partial(get_entries, self._entries, self.buffers.values, self._vectors)]

    def _whitening(self) -> Calls:
        arrays = self._means, self._region.root, self._place.deviates, self._vectors
        return [*self._reading(), partial(_whiten, arrays)]

    def _writing(self) -> Calls:
        """Return calls that write the values from the deviates."""
        return [
            self._colouring(),
            partial(put_entries, self._entries, self._vectors, self.buffers.values),
        ]

    def _colouring(self) -> partial:
        return partial(
            _colour, (self._means, self._region.root, self._place.deviates, self._vectors)
        )

    def _weighing(self) -> Calls:
        """Return calls that write the joint log density, from the deviates and the vectors."""
        arrays = self._region.root, self._place.deviates, self._counts, self._place.spare[0]
        return [Into(self.buffers.joint, partial(_log_density, self.buffers.tables, arrays))]


class Sizes(Groups):
    """The entries are positive, and the model holds their logs."""

    def _reading(self) -> Calls:
        return [*super()._reading(), partial(_exponentiate, flat(self._vectors))]

    def _writing(self) -> Calls:
        return [*super()._writing(), partial(_take_logs, self.buffers.values)]

    def _weighing(self) -> Calls:
        joint = self.buffers.joint
        return [*super()._weighing(), Into(joint, partial(_add_up, joint, self.buffers.values))]


class Quantiles(Groups):
    """The model holds the log odds of the quantiles, which are uniform."""

    def holding(self) -> Calls:
        return self._whitening()

    def _whitening(self) -> Calls:
        quantiles = self._place.quantiles
        gathering = partial(get_entries, self._entries, self.buffers.values, quantiles)
        return [gathering, partial(_from_log_odds, flat(quantiles)), *self.summing()]

    def _writing(self) -> Calls:
        values = self.buffers.values
        return [
            Into(self.buffers.summed, self._finding_quantiles()),
            partial(put_entries, self._entries, self._place.quantiles, values),
            partial(_to_log_odds, values),
        ]

    def _weighing(self) -> Calls:
        values, summed, joint = self.buffers.values, self.buffers.summed, self.buffers.joint
        work = np.zeros(values.size)
        return [partial(_log_slopes, values, work), Into(joint, partial(_add_up, summed, work))]

    def log_density(self, values: Array) -> float:
        saved = self.buffers.values.copy()
        self.buffers.values[:] = values
        run([*self._whitening(), *self._weighing()])
        self.buffers.values[:] = saved
        return float(self.buffers.joint[0])


class UnderProbits(Groups):
    """The model holds the unbounded slots, which are effects under a probit link.

    The bounded ones are that link's latents, which are drawn given the effects at the start of each
    turn. The tape adds their predictors' slopes in the effects, bounded slots x the others.
    """

    def __init__(self, layout: Layout, buffers: Buffers) -> None:
        super().__init__(layout, buffers)
        self._counts[: layout.bounded] = 1.0
        self._predictors = np.zeros(self._region.lower.shape)
        self._arrays = self._rest, self._means, self._vectors, self._predictors

    def _reading(self) -> Calls:
        drawing = partial(_draw_latents, self._arrays, self._region, self.buffers.stream)
        return [*super()._reading(), partial(_predict, self._arrays), drawing]

    def _weighing(self) -> Calls:
        joint, work = self.buffers.joint, np.zeros(self._predictors.shape)
        return [
            *super()._weighing(),
            partial(_predict, self._arrays),
            partial(_without_latents, self._arrays, self._region, work),
            Into(joint, partial(_add_up, joint, flat(work))),
        ]


@lean_kernel
def _whiten(arrays: Arrays) -> None:
    means, root, deviates, vectors = arrays
    for j in range(means.shape[0]):
        out, mean, own, scale = deviates[j], means[j], vectors[j], root[packed(j, j)]
        combine(root, deviates, j, j, out)
        for i in range(out.size):
            out[i] = (own[i] - mean[i] - out[i]) / scale[i]


@lean_kernel
def _colour(arrays: Arrays) -> None:
    means, root, deviates, vectors = arrays
    for j in range(means.shape[0]):
        out, mean = vectors[j], means[j]
        combine(root, deviates, j, j + 1, out)
        for i in range(out.size):
            out[i] += mean[i]


@lean_kernel
def _log_density(tables: Array, arrays: Arrays) -> float:
    (root, deviates, counts, work), total = arrays, tables[0]
    for j in range(deviates.shape[0]):
        own, scale = deviates[j], root[packed(j, j)]
        for i in range(work.size):
            work[i] = 0.5 * own[i] * own[i] + log(scale[i]) + _HALF_LOG_TWO_PI
        total -= dot(counts[j], work)
    return total if total < np.inf else -np.inf


@kernel
def _add_up(so_far: Array, terms: Array) -> float:
    return so_far[0] + add_up(terms)


@kernel
def _exponentiate(values: Array) -> None:
    for i in range(values.size):
        values[i] = exp(values[i])


@kernel
def _take_logs(values: Array) -> None:
    for i in range(values.size):  # Rounding may have put one on its bound.
        values[i] = log(select(values[i] > 1e-300, values[i], 1e-300))


@kernel
def _from_log_odds(values: Array) -> None:
    for i in range(values.size):
        values[i] = 1.0 / (1.0 + exp(-values[i]))


@kernel
def _to_log_odds(values: Array) -> None:
    for i in range(values.size):
        values[i] = log(values[i] / (1.0 - values[i]))


@kernel
def _log_slopes(log_odds: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = log_odds[i] - 2.0 * softplus(log_odds[i])


@lean_kernel
def _predict(arrays: Arrays) -> None:
    """Write each latent's mean given the effects, less its overall mean."""
    slopes, means, vectors, out = arrays
    bounded, effects = out.shape[0], means.shape[0] - out.shape[0]
    for j in range(bounded):
        own = out[j]
        for i in range(own.size):
            own[i] = 0.0
        for k in range(effects):
            slope, effect, mean = slopes[j * effects + k], vectors[bounded + k], means[bounded + k]
            for i in range(own.size):
                own[i] += slope[i] * (effect[i] - mean[i])


@lean_kernel
def _draw_latents(arrays: Arrays, region: Region, stream: Array) -> None:
    _, means, vectors, predictors = arrays
    for n in range(predictors.size):
        centre = predictors.flat[n]
        low, high = region.lower.flat[n] - centre, region.upper.flat[n] - centre
        vectors.flat[n] = means.flat[n] + centre + next_truncated_normal(stream, low, high)


@lean_kernel
def _without_latents(arrays: Arrays, region: Region, out: Array) -> None:
    """Write minus the log density of each latent given the effects and its outcome."""
    _, means, vectors, predictors = arrays
    for n in range(out.size):
        centre = predictors.flat[n]
        error = vectors.flat[n] - means.flat[n] - centre
        inner = min(centre - region.lower.flat[n], region.upper.flat[n] - centre)
        out.flat[n] = 0.5 * error * error + _HALF_LOG_TWO_PI + log_ndtr(inner)
