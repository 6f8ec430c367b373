"""The conditional draw of the coefficients that share a dense design.

The design's columns are multiplied by *effects* ``e = T x + e0``. Here ``x`` are *coordinates* with
independent zero-mean priors of precision ``p``, and ``T`` and ``e0`` carry the prior's scale and
mean. A log likelihood ``b'e - e'Ge / 2`` makes ``x`` normal with precision
``Q = diag(p) + T'GT = LL'``, and ``L'x`` has mean ``y = L^-1 T'(b - G e0)`` and unit covariance.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pymc_augment.compiling import Array, internal, kernel
from pymc_augment.gaussian.design import dot
from pymc_augment.variates.normal import fill_normal

CONSTANT = -1
"""The coordinate of an entry that multiplies no coordinate."""

_LAPACK_FROM = 96


class Loadings(NamedTuple):
    """A sparse map: ``out[target] += weight * registers[gain] * state[coordinate]``."""

    target: Array
    coordinate: Array
    gain: Array
    weight: Array

    def matrix(self, registers: Array, shape: tuple[int, int]) -> Array:
        """Return the linear part as a dense matrix."""
        linear = self.coordinate != CONSTANT
        out = np.zeros(shape)
        values = self.weight * registers[self.gain]
        np.add.at(out, (self.target[linear], self.coordinate[linear]), values[linear])
        return out


@kernel
def apply_loadings(
    target: Array,
    coordinate: Array,
    gain: Array,
    weight: Array,
    registers: Array,
    states: Array,
    out: Array,
) -> None:
    """Apply `Loadings` to each row of ``states``; ``registers`` has one row, or one for each."""
    for row in range(states.shape[0]):
        gains, state, result = registers[row % registers.shape[0]], states[row], out[row]
        for i in range(result.size):
            result[i] = 0.0
        for i in range(target.size):
            value = 1.0 if coordinate[i] == CONSTANT else state[coordinate[i]]
            result[target[i]] += weight[i] * gains[gain[i]] * value


class DenseBlock:
    """The coordinates behind a dense design, and the work space to draw them.

    It reads the ``registers``, ``state`` and prior ``precision`` that it is given, and draws
    into ``state``.
    """

    def __init__(
        self, loadings: Loadings, columns: int, registers: Array, state: Array, precision: Array
    ) -> None:
        self.loadings = loadings
        linear = loadings.coordinate != CONSTANT
        self.coordinates = np.unique(loadings.coordinate[linear])
        size = self.coordinates.size
        # The constant is numbered last, so that e0 is the last column of T.
        local = np.where(linear, np.searchsorted(self.coordinates, loadings.coordinate), size)
        self._map = (*loadings._replace(coordinate=local.astype(np.int32)), registers)
        self._state, self._precision = state, precision
        self.buffer = np.empty((1, columns))
        self._fill = partial(apply_loadings, *loadings, registers[None], state[None], self.buffer)
        self._half = np.empty((size + 1, columns))
        self.root = np.zeros((size + 1, size + 1))
        self._mean, self._noise = np.empty(size + 1), np.empty(size)

    def effects(self) -> Array:
        """Return the current effects as one row, in `buffer`."""
        self._fill()
        return self.buffer

    def factorize(self, gram: Array) -> None:
        """Factor ``Q``. Row and column ``-1`` of `root` keep the terms with ``e0``."""
        size = self.coordinates.size
        _whiten(*self._map, gram, self._precision, self.coordinates, self._half, self.root)
        if size >= _LAPACK_FROM:
            root, failed = linalg.lapack.dpotrf(self.root[:size, :size], lower=True)
            if not failed:
                self.root[:size, :size] = root
                return
        _cholesky(self.root, self._precision, self.coordinates)

    def log_evidence(self, scores: Array) -> float:
        """Return the log likelihood with the coordinates integrated out, up to a constant."""
        return _log_evidence(*self._map, scores, self.root, self._mean)

    def deviates(self) -> Array:
        """Return ``L'x - y``, as of the last `log_evidence`."""
        root = np.tril(self.root[:-1, :-1])
        return self._state[self.coordinates] @ root - self._mean[:-1]

    def place(self, deviates: Array) -> None:
        """Undo `deviates`, as of the last `log_evidence`."""
        _place(self.root, self._mean[:-1] + deviates, 0.0, self.coordinates, self._state)

    def sample_given(
        self, registers: Array, gram: Array, scores: Array, deviates: Array, states: Array
    ) -> Array:
        """`place` each row of ``deviates`` in a row of ``states``, under its own ``registers``.

        Returns each ``log|L|``.
        """
        return self._given(registers, gram, scores, deviates, states, True)

    def deviates_given(
        self, registers: Array, gram: Array, scores: Array, deviates: Array, states: Array
    ) -> Array:
        """Undo `sample_given`, writing ``deviates``."""
        return self._given(registers, gram, scores, deviates, states, False)

    def _given(self, registers: Array, *arguments: Any) -> Array:
        out = np.empty(len(registers))
        work = self._precision, self.coordinates, self._half, self.root, self._mean, out
        every: tuple[Any, ...] = (*self._map[:4], registers, *arguments, *work)
        _map_each(*every)
        return out

    def draw(self, scores: Array, correlation: float, stream: Array) -> None:
        """Draw the coordinates, with this correlation between the old and the new."""
        fill_normal(stream, self._noise)
        _draw(
            *self._map,
            scores,
            self.root,
            self._mean,
            self._noise,
            correlation,
            self.coordinates,
            self._state,
        )


@kernel
def _whiten(
    column: Array,
    local: Array,
    gain: Array,
    weight: Array,
    registers: Array,
    gram: Array,
    precision: Array,
    coordinates: Array,
    half: Array,
    out: Array,
) -> None:
    size = out.shape[0]
    for a in range(size):
        for c in range(half.shape[1]):
            half[a, c] = 0.0
    for i in range(column.size):
        value, source, target = weight[i] * registers[gain[i]], gram[column[i]], half[local[i]]
        for c in range(target.size):
            target[c] += value * source[c]
    for a in range(size):
        source, target = half[a], out[a]
        for c in range(size):
            target[c] = 0.0
        for i in range(column.size):
            target[local[i]] += weight[i] * registers[gain[i]] * source[column[i]]
        if a < coordinates.size:
            target[a] += precision[coordinates[a]]


@kernel
def _cholesky(matrix: Array, precision: Array, coordinates: Array) -> None:
    for a in range(coordinates.size):
        row = matrix[a]
        for c in range(a):
            row[c] = (row[c] - dot(row[:c], matrix[c])) / matrix[c, c]
        # A pivot is at least the prior's precision; only rounding could take it lower.
        floor = precision[coordinates[a]] + 1e-300
        pivot = row[a] - dot(row[:a], row)
        row[a] = math.sqrt(pivot if pivot > floor else floor)


@internal
def _whitened_mean(
    column: Array,
    local: Array,
    gain: Array,
    weight: Array,
    registers: Array,
    scores: Array,
    root: Array,
    mean: Array,
) -> None:
    size = mean.size - 1
    for a in range(size + 1):
        mean[a] = 0.0
    for i in range(column.size):
        mean[local[i]] += weight[i] * registers[gain[i]] * scores[column[i]]
    for a in range(size):
        mean[a] = (mean[a] - root[size, a] - dot(mean[:a], root[a])) / root[a, a]


@kernel
def _log_evidence(
    column: Array,
    local: Array,
    gain: Array,
    weight: Array,
    registers: Array,
    scores: Array,
    root: Array,
    mean: Array,
) -> float:
    _whitened_mean(column, local, gain, weight, registers, scores, root, mean)
    size = mean.size - 1
    total = mean[size] - 0.5 * root[size, size]
    for a in range(size):
        total += 0.5 * mean[a] * mean[a] - math.log(root[a, a])
    return total


@kernel
def _place(root: Array, values: Array, keep: float, coordinates: Array, state: Array) -> None:
    """Set ``x = keep * x + L'^-1 values``, overwriting ``values``."""
    for a in range(coordinates.size - 1, -1, -1):
        row = root[a]
        solved = values[a] / row[a]
        for c in range(a):
            values[c] -= solved * row[c]
        state[coordinates[a]] = keep * state[coordinates[a]] + solved


@kernel
def _draw(
    column: Array,
    local: Array,
    gain: Array,
    weight: Array,
    registers: Array,
    scores: Array,
    root: Array,
    mean: Array,
    noise: Array,
    correlation: float,
    coordinates: Array,
    state: Array,
) -> None:
    _whitened_mean(column, local, gain, weight, registers, scores, root, mean)
    spread = math.sqrt(1.0 - correlation * correlation)
    for a in range(noise.size):
        noise[a] = (1.0 - correlation) * mean[a] + spread * noise[a]
    _place(root, noise, correlation, coordinates, state)


@kernel
def _map_each(
    column: Array,
    local: Array,
    gain: Array,
    weight: Array,
    registers: Array,
    gram: Array,
    scores: Array,
    deviates: Array,
    states: Array,
    forwards: bool,
    precision: Array,
    coordinates: Array,
    half: Array,
    root: Array,
    mean: Array,
    log_roots: Array,
) -> None:
    for row in range(log_roots.size):
        gains, deviate, state = registers[row], deviates[row], states[row]
        _whiten(column, local, gain, weight, gains, gram, precision, coordinates, half, root)
        _cholesky(root, precision, coordinates)
        _whitened_mean(column, local, gain, weight, gains, scores, root, mean)
        log_roots[row] = 0.0
        for a in range(coordinates.size):
            log_roots[row] += math.log(root[a, a])
            if forwards:
                mean[a] += deviate[a]
                state[coordinates[a]] = 0.0
            else:
                deviate[a] = -mean[a]
                for c in range(a + 1):
                    deviate[c] += root[a, c] * state[coordinates[a]]
        if forwards:
            _place(root, mean, 0.0, coordinates, state)
