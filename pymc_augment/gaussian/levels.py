"""Kernels for the small Gaussian problem of every level of a factor at once.

Levels are the last axis of every array, so each inner loop vectorises whatever the number of
effects a level has. `factor` defines the symbols. The diagonal of ``root`` is stored inverted.
``solved`` is ``M``, ``L`` and ``y``.
"""

import numpy as np

from pymc_augment.calls.flow import Arrays
from pymc_augment.compiling import Array, internal, kernel
from pymc_augment.gaussian.loadings import Buffers
from pymc_augment.gaussian.rounding import LEAST_PIVOT
from pymc_augment.sums import add_up, dot
from pymc_augment.variates.elementary import log, select


@internal
def _clear(out: Array) -> None:
    for j in range(out.size):
        out[j] = 0.0


@internal
def _add_products(out: Array, sign: float, left: Array, right: Array) -> None:
    for j in range(out.size):
        out[j] += sign * left[j] * right[j]


@internal
def _scale(out: Array, factor: Array) -> None:
    for j in range(out.size):
        out[j] *= factor[j]


@internal
def _whiten(loading: Array, root: Array, source: Array, out: Array) -> None:
    """Write ``L^-1 M' source``."""
    for b in range(out.shape[0]):
        _clear(out[b])
        for a in range(source.shape[0]):
            _add_products(out[b], 1.0, loading[a, b], source[a])
        for c in range(b):
            _add_products(out[b], -1.0, root[b, c], out[c])
        _scale(out[b], root[b, b])


@kernel
def add_by_level(level: Array, weights: Array, values: Array, sums: Array) -> None:
    """Add ``weights * values`` to the sum of each row's level."""
    # Four distant rows at a time, so that rows sorted by level do not wait on each other.
    quarter = np.uint64(level.size // 4)
    for first in range(level.size // 4):
        i = np.uint64(first)
        for _ in range(4):
            sums[level[i]] += weights[i] * values[i]
            i += quarter
    for last in range(level.size // 4 * 4, level.size):
        sums[level[last]] += weights[last] * values[last]


@kernel
def find_effects(mapped: Arrays, buffers: Buffers, out: Array) -> None:
    """Write ``u = M x``."""
    (gain, coordinates), (registers, state, _) = mapped, buffers
    for a in range(gain.shape[0]):
        effect = out[a]
        _clear(effect)
        for b in range(gain.shape[1]):
            gains, chosen = gain[a, b], coordinates[b]
            for j in range(effect.size):
                effect[j] += registers[gains[j]] * state[chosen[j]]


@kernel
def add_effect(level: Array, weights: Array, effect: Array, source: Array, out: Array) -> None:
    """Write ``source`` plus each row's share of one effect of its level."""
    for i in range(level.size):
        out[i] = source[i] + weights[i] * effect[level[i]]


@kernel
def subtract_effect(
    level: Array, weights: Array, effect: Array, precision: Array, slope: Array, out: Array
) -> None:
    """Write each row's ``slope`` once it has its share of one effect of its level."""
    for i in range(level.size):
        out[i] = slope[i] - precision[i] * weights[i] * effect[level[i]]


@kernel
def log_volume(root: Array) -> float:
    """Return the sum of ``-log|L|`` over levels."""
    total, logs = 0.0, np.empty(root.shape[2])
    for b in range(root.shape[0]):
        inverse = root[b, b]
        for j in range(logs.size):
            logs[j] = log(inverse[j])
        for j in range(logs.size):
            total += logs[j]
    return total


@kernel
def subtract_cross(scores: Array, cross: Array, effects: Array, out: Array) -> None:
    """Write ``t - C e``."""
    for a in range(out.shape[0]):
        result, score = out[a], scores[a]
        for j in range(result.size):
            result[j] = score[j]
        for c in range(cross.shape[0]):
            effect, column = effects[0, c], cross[c, a]
            for j in range(result.size):
                result[j] -= effect * column[j]


@kernel
def factorize(prior: Arrays, curvature: Array, scores: Array, solved: Arrays, work: Array) -> float:
    """Write ``M``, ``L`` and ``y``, and return the sum of ``|y|^2 / 2 - log|L|`` over levels."""
    (gain, coordinates, registers, precision), (loading, root, mean) = prior, solved
    slots, size, levels = gain.shape
    for a in range(slots):
        for b in range(size):
            gains, out = gain[a, b], loading[a, b]
            for j in range(levels):
                out[j] = registers[gains[j]]
    for b in range(size):
        for c in range(b + 1):
            _clear(root[b, c])
        for a in range(slots):
            _clear(work)
            for other in range(slots):
                _add_products(work, 1.0, curvature[a, other], loading[other, b])
            for c in range(b + 1):
                _add_products(root[b, c], 1.0, loading[a, c], work)
        for j in range(levels):
            work[j] = LEAST_PIVOT * root[b, b, j]
        for c in range(b + 1):
            for earlier in range(c):
                _add_products(root[b, c], -1.0, root[b, earlier], root[c, earlier])
            if c < b:
                _scale(root[b, c], root[c, c])
        pivots, chosen = root[b, b], coordinates[b]
        for j in range(levels):
            pivot = pivots[j] + precision[chosen[j]]
            pivots[j] = 1.0 / np.sqrt(pivot) if pivot > work[j] else np.nan
    _whiten(loading, root, scores, mean)
    total = 0.0
    for b in range(size):
        pivots, centre = root[b, b], mean[b]
        for j in range(levels):
            work[j] = log(pivots[j]) + 0.5 * centre[j] * centre[j]
        for j in range(levels):
            total += work[j]
    return total


@kernel
def factorize_single(
    prior: Arrays, curvature: Array, scores: Array, solved: Arrays, work: Array
) -> float:
    """`factorize` for levels of one effect, the usual case, with every array a vector."""
    (gain, coordinates, registers, precision), (loading, root, mean) = prior, solved
    # The look-ups have a loop of their own, so that the arithmetic vectorises.
    for j in range(gain.size):
        loading[j], work[j] = registers[gain[j]], precision[coordinates[j]]
    for j in range(gain.size):
        root[j] = 1.0 / np.sqrt(curvature[j] * loading[j] * loading[j] + work[j])
    for j in range(gain.size):
        mean[j] = loading[j] * scores[j] * root[j]
    for j in range(gain.size):
        work[j] = log(root[j]) + 0.5 * mean[j] * mean[j]
    return add_up(work)


@kernel
def integrate_out(solved: Arrays, cross: Array, effects: Array, half: Array, out: Arrays) -> None:
    """Take the Schur complement: from ``G`` subtract ``D'D``, and from ``b``, ``D'(y + De)``."""
    (loading, root, mean), (gram, scores) = solved, out
    for c in range(cross.shape[0]):
        _whiten(loading, root, cross[c], half[c])
        for b in range(mean.shape[0]):
            scores[c] -= dot(half[c, b], mean[b])
            for d in range(c + 1):
                product = dot(half[c, b], half[d, b])
                gram[c, d] -= product
                scores[c] -= product * effects[0, d]
                if d < c:
                    gram[d, c] -= product
                    scores[d] -= product * effects[0, c]


@kernel
def standardise(
    root: Array, mean: Array, coordinates: Array, state: Array, correlation: Array, out: Array
) -> None:
    """Mix ``L'x - y`` into the noise in ``out``, which a correlation of one leaves unread."""
    keep = correlation[0]
    spread = np.sqrt(1.0 - keep * keep)
    for b in range(out.shape[0]):
        result, chosen, pivots, centre = out[b], coordinates[b], root[b, b], mean[b]
        for j in range(result.size):
            noise = select(spread > 0.0, spread * result[j], 0.0)
            result[j] = noise + keep * (state[chosen[j]] / pivots[j] - centre[j])
        for c in range(b + 1, out.shape[0]):
            below, chosen = root[c, b], coordinates[c]
            for j in range(result.size):
                result[j] += keep * below[j] * state[chosen[j]]


@kernel
def place(root: Array, mean: Array, coordinates: Array, deviates: Array, state: Array) -> None:
    """Set ``x = L'^-1 (y + deviates)``, overwriting ``deviates``. A level that failed stays."""
    last_pivots = root[-1, -1]
    for b in range(mean.shape[0] - 1, -1, -1):
        result, chosen, centre = deviates[b], coordinates[b], mean[b]
        for j in range(result.size):
            result[j] += centre[j]
        for c in range(b + 1, mean.shape[0]):
            _add_products(result, -1.0, root[c, b], deviates[c])
        _scale(result, root[b, b])
        for j in range(result.size):
            if last_pivots[j] > 0.0:
                state[chosen[j]] = result[j]
