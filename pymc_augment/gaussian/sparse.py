"""Sparse columns that form no factor, such as multiple memberships, drawn one at a time."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Arrays, Calls
from pymc_augment.compiling import Array, kernel
from pymc_augment.gaussian.design import ones
from pymc_augment.gaussian.loadings import Buffers
from pymc_augment.variates.normal import fill_normal


class SparseColumns(NamedTuple):
    """Compressed columns; column ``j`` is multiplied by ``registers[gain[j]]`` and a coordinate."""

    starts: Array
    rows: Array
    weights: Array
    gain: Array
    coordinates: Array


class RowEffects:
    """A block whose ``refresh`` writes what it adds to each row."""

    def __init__(self, rows: int) -> None:
        self._effects = np.empty(rows)

    def adding(self, rows: slice, source: Array, out: Array) -> Calls:
        """Return calls that write ``source`` plus what `refresh` last found."""
        return [partial(_add, source, 1, ones(out.size), self._effects[rows], out)]

    def subtracting(self, rows: slice, precision: Array, slope: Array, out: Array) -> Calls:
        """Return calls that write what is left of the rows' ``slope``, given those effects."""
        return [partial(_add, slope, -1, precision, self._effects[rows], out)]


class SparseBlock(RowEffects):
    """Sparse columns and the means to draw their coordinates into ``state``."""

    def __init__(self, columns: SparseColumns, rows: int, buffers: Buffers) -> None:
        super().__init__(rows)
        self.gain, self.coordinates = columns.gain, columns.coordinates
        self._inputs = columns, buffers
        self.refresh = partial(_find_effects, columns, buffers, self._effects)

    def drawing(
        self, precision: Array, score: Array, correlation: Array, backwards: Array, stream: Array
    ) -> Calls:
        """Return calls that draw each coordinate in turn, and keep the rows' ``score`` current."""
        noise = np.empty(self.coordinates.size)
        scan = partial(_scan, *self._inputs, (precision, score), noise, (correlation, backwards))
        return [partial(fill_normal, stream, noise), scan]


@kernel
def _add(source: Array, sign: int, left: Array, right: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = source[i] + sign * left[i] * right[i]


@kernel
def _find_effects(columns: SparseColumns, buffers: Buffers, out: Array) -> None:
    starts, rows, weights, gain, coordinates = columns
    registers, state, _ = buffers
    for i in range(out.size):
        out[i] = 0.0
    for j in range(gain.size):
        effect = registers[gain[j]] * state[coordinates[j]]
        for entry in range(starts[j], starts[j + 1]):
            out[rows[entry]] += weights[entry] * effect


@kernel
def _scan(
    columns: SparseColumns, buffers: Buffers, by_row: Arrays, noise: Array, pace: Arrays
) -> None:
    starts, rows, weights, gain, coordinates = columns
    registers, state, prior_precision = buffers
    (precision, score), (correlation, backwards) = by_row, pace
    keep = correlation[0]
    for turn in range(gain.size):
        j = gain.size - 1 - turn if backwards[0] else turn
        scale, at = registers[gain[j]], coordinates[j]
        curvature, slope = prior_precision[at], -prior_precision[at] * state[at]
        for entry in range(starts[j], starts[j + 1]):
            loading = scale * weights[entry]
            curvature += precision[rows[entry]] * loading * loading
            slope += score[rows[entry]] * loading
        spread = math.sqrt((1.0 - keep * keep) / curvature)
        step = (1.0 - keep) * slope / curvature + spread * noise[j]
        state[at] += step
        for entry in range(starts[j], starts[j + 1]):
            score[rows[entry]] -= precision[rows[entry]] * scale * weights[entry] * step
