"""Sparse columns that form no factor, such as multiple memberships, drawn one at a time."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_augment.calls.flow import Calls
from pymc_augment.compiling import Array, kernel
from pymc_augment.variates.normal import fill_normal


@dataclass(frozen=True)
class SparseColumns:
    """Compressed columns; column ``j`` is multiplied by ``registers[gain[j]]`` and a coordinate."""

    starts: Array
    rows: Array
    weights: Array
    gain: Array
    coordinates: Array


class SparseBlock:
    """Sparse columns and the means to draw their coordinates into ``state``."""

    def __init__(
        self, columns: SparseColumns, rows: int, registers: Array, state: Array, precision: Array
    ) -> None:
        self.gain, self.coordinates = columns.gain, columns.coordinates
        self._precision, self._effects = precision, np.empty(rows)
        self._inputs = (
            *(columns.starts, columns.rows, columns.weights, columns.gain, columns.coordinates),
            *(registers, state),
        )
        self.refresh = partial(_find_effects, *self._inputs, self._effects)

    def adding(self, rows: slice, source: Array, out: Array) -> Calls:
        """Return calls that write ``source`` plus what `refresh` last found."""
        return [partial(np.add, source, self._effects[rows], out)]

    def subtracting(self, rows: slice, precision: Array, slope: Array, out: Array) -> Calls:
        """Return calls that write what is left of the rows' ``slope``, given those effects."""
        return [lambda: np.subtract(slope, precision * self._effects[rows], out)]

    def drawing(
        self, precision: Array, score: Array, correlation: Array, backwards: Array, stream: Array
    ) -> Calls:
        """Return calls that draw each coordinate in turn, and keep the rows' ``score`` current."""
        noise = np.empty(self.coordinates.size)
        rest = self._precision, precision, score, noise, correlation, backwards
        return [partial(fill_normal, stream, noise), partial(_scan, *self._inputs, *rest)]


@kernel
def _find_effects(
    starts: Array,
    rows: Array,
    weights: Array,
    gain: Array,
    coordinates: Array,
    registers: Array,
    state: Array,
    out: Array,
) -> None:
    for i in range(out.size):
        out[i] = 0.0
    for j in range(gain.size):
        effect = registers[gain[j]] * state[coordinates[j]]
        for entry in range(starts[j], starts[j + 1]):
            out[rows[entry]] += weights[entry] * effect


@kernel
def _scan(
    starts: Array,
    rows: Array,
    weights: Array,
    gain: Array,
    coordinates: Array,
    registers: Array,
    state: Array,
    prior_precision: Array,
    precision: Array,
    score: Array,
    noise: Array,
    correlation: Array,
    backwards: Array,
) -> None:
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
