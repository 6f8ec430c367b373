"""Kernels that factor and solve the Gaussian problem of a dense block.

`dense` defines the symbols. ``mapped`` is the entries of ``T`` with the registers that scale them,
and ``prior`` all the prior precisions with the block's coordinates.
"""

import math

import numpy as np

from pymc_augment.calls.flow import Arrays
from pymc_augment.compiling import Array, internal, kernel
from pymc_augment.gaussian.rounding import LEAST_PIVOT
from pymc_augment.sums import dot

ENTRY = np.dtype([("column", "i4"), ("local", "i4"), ("gain", "i4"), ("weight", "f8")], align=True)
"""An entry of ``T``: its column of the design, its coordinate in the block, and its `Loadings`."""


@kernel
def whiten(mapped: Arrays, gram: Array, prior: Arrays, halves: Arrays, out: Array) -> None:
    """Write ``Q``, bordered by the terms with ``e0``."""
    (entries, registers), (precision, coordinates), (half, turned) = mapped, prior, halves
    size = out.shape[0]
    for a in range(size):
        for c in range(half.shape[1]):
            half[a, c] = 0.0
    for e in entries:
        value, source, target = e.weight * registers[e.gain], gram[e.column], half[e.local]
        for c in range(target.size):
            target[c] += value * source[c]
    for a in range(size):
        for c in range(half.shape[1]):
            turned[c, a] = half[a, c]
        for c in range(size):
            out[a, c] = 0.0
    for e in entries:
        value, source, target = e.weight * registers[e.gain], turned[e.column], out[e.local]
        for c in range(size):
            target[c] += value * source[c]
    for a in range(coordinates.size):
        out[a, a] += precision[coordinates[a]]


@kernel
def find_least_pivots(mapped: Arrays, whole: Array, out: Array) -> None:
    """Write the least squared pivots that are sound, if ``G`` is what is left of ``whole``."""
    entries, registers = mapped
    for a in range(out.size):
        out[a] = 0.0
    for e in entries:
        out[e.local] += (
            LEAST_PIVOT * (e.weight * registers[e.gain]) ** 2 * whole[e.column, e.column]
        )


@kernel
def cholesky(matrix: Array, least: Array) -> None:
    """Overwrite the lower triangle of ``Q`` with ``L``, using the upper as work space.

    The first entry is NaN if the factor has failed.
    """
    size = matrix.shape[0] - 1
    for a in range(size):
        if not least[a] < matrix[a, a] < np.inf:
            matrix[0, 0] = np.nan
            return
        pivot = math.sqrt(matrix[a, a])
        matrix[a, a], inverse, column = pivot, 1.0 / pivot, matrix[a, a + 1 : size]
        for c in range(column.size):
            column[c] = matrix[a + 1 + c, a] = matrix[a + 1 + c, a] * inverse
        for c in range(column.size):
            row, value = matrix[a + 1 + c, a + 1 :], column[c]
            for d in range(c + 1):
                row[d] -= value * column[d]


@internal
def solve_lower(root: Array, values: Array) -> None:
    """Multiply a vector by the inverse of as much of ``L`` as its length takes, in place."""
    for a in range(values.size):
        values[a] = (values[a] - dot(values[:a], root[a])) / root[a, a]


@internal
def _whitened_mean(mapped: Arrays, scores: Array, root: Array, mean: Array) -> None:
    entries, registers = mapped
    size = mean.size - 1
    for a in range(size + 1):
        mean[a] = 0.0
    for e in entries:
        mean[e.local] += e.weight * registers[e.gain] * scores[e.column]
    for a in range(size):
        mean[a] -= root[size, a]
    solve_lower(root, mean[:size])


@kernel
def log_volume(root: Array) -> float:
    """Return ``-log|L|``."""
    total = 0.0
    for a in range(root.shape[0] - 1):  # The last row is a border.
        total -= np.log(root[a, a])
    return total


@kernel
def log_evidence(mapped: Arrays, scores: Array, root: Array, mean: Array) -> float:
    """Write ``y``, and return the log likelihood with ``x`` integrated out."""
    _whitened_mean(mapped, scores, root, mean)
    size = mean.size - 1
    total = mean[size] - 0.5 * root[size, size] + log_volume(root)
    for a in range(size):
        total += 0.5 * mean[a] * mean[a]
    return total


@internal
def place(root: Array, values: Array, keep: float, coordinates: Array, state: Array) -> None:
    """Set ``x = keep * x + L'^-1 values``, overwriting ``values``."""
    for a in range(coordinates.size - 1, -1, -1):
        row = root[a]
        solved = values[a] / row[a]
        for c in range(a):
            values[c] -= solved * row[c]
        # A trial that overflowed may have left NaN there, which a product with zero would keep.
        state.flat[coordinates[a]] = solved + (keep * state.flat[coordinates[a]] if keep else 0.0)


@kernel
def draw(mapped: Arrays, scores: Array, solved: Arrays, noise: Array, correlation: Array) -> None:
    """Move the coordinates by standard normal ``noise``, which is overwritten."""
    root, mean, coordinates, state = solved
    if math.isnan(root[0, 0]):
        return
    _whitened_mean(mapped, scores, root, mean)
    keep = correlation[0]
    spread = math.sqrt(1.0 - keep * keep)
    for a in range(noise.size):
        noise[a] = (1.0 - keep) * mean[a] + spread * noise[a]
    place(root, noise, keep, coordinates, state)


@kernel
def standardise(root: Array, mean: Array, coordinates: Array, state: Array, out: Array) -> None:
    """Write ``L'x - y``."""
    for a in range(coordinates.size):
        out[a] = -mean[a]
        for c in range(a + 1):
            out[c] += root[a, c] * state.flat[coordinates[a]]


@kernel
def map_each(
    entries: Array, quadratic: Arrays, prior: Arrays, batch: Arrays, forwards: int, work: Arrays
) -> None:
    """Turn each row of ``deviates`` into a state under its own registers, or the reverse."""
    (gram, scores), coordinates = quadratic, prior[1]
    (registers, deviates, states, log_roots), (half, turned, root, mean) = batch, work
    for row in range(log_roots.size):
        mapped, deviate, state = (entries, registers[row]), deviates[row], states[row]
        whiten(mapped, gram, prior, (half, turned), root)
        find_least_pivots(mapped, gram, mean)
        cholesky(root, mean)
        _whitened_mean(mapped, scores, root, mean)
        log_roots[row] = 0.0
        for a in range(coordinates.size):
            log_roots[row] += math.log(root[a, a])
            if forwards:
                mean[a] += deviate[a]
        if forwards:
            place(root, mean, 0.0, coordinates, state)
        else:
            standardise(root, mean, coordinates, state, deviate)
