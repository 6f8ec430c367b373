"""Inverse Gaussian proposals, and rejection sampling on many rows at once.

If ``x`` is inverse Gaussian, then ``concentration * (x - mean)**2 / (x * mean)`` is the square
of a standard normal (Michael, Schucany and Haas, 1976). A draw solves that for ``x``, and picks
one of the two roots.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_augment.compiling import Array, inlined, pasted
from pymc_augment.variates.elementary import log_positive, select
from pymc_augment.variates.normal import half_normal
from pymc_augment.variates.stream import reserve, uniform_at

# What an attempt writes in place of a draw. NaN input gives a NaN draw, which ends the retries.
REJECTED = -1.0
# Rows are attempted in whole vectors: a few spare lanes cost less than one row on its own.
LANES = 8


@inlined
def relative_inverse_gaussian(
    concentration: float, slope: float, normal: float, uniform: float
) -> float:
    """Draw with density proportional to ``1 + slope * x`` times an inverse Gaussian of mean one."""
    half = 0.5 * normal * normal / concentration
    larger = 1.0 + half + math.sqrt(half * (half + 2.0))
    take_larger = uniform * (1.0 + slope) * (1.0 + larger) < 1.0 + slope * larger
    return select(take_larger, larger, 1.0 / larger)


@inlined
def steepen(tilt: float, extra: float) -> float:
    """Return ``sqrt(tilt**2 + extra)``, without overflow."""
    return select(abs(tilt) > 1e100, abs(tilt), math.sqrt(tilt * tilt + extra))


@inlined
def padded(count: int) -> int:
    """Round a number of rows up to whole vectors."""
    return (count + LANES - 1) & -LANES


@inlined
def settle(draws: Array, pending: Array, count: int, out: Array) -> int:
    """Store ``count`` attempts in their rows, keep the rejected rows pending, and count those."""
    left = np.uint64(0)
    for index in range(count):
        row, draw = pending[index], draws[index]
        out[row] = draw
        pending[left] = row
        left += np.uint64(draw == REJECTED)
    return np.int64(left)  # type: ignore[return-value]


@pasted
def fill_tilted(
    stream: Array, tilt: Array, unit: float, bound: tuple[float, float], share: Callable, out: Array
) -> None:
    """Draw ``x`` from ``x**-1.5 * exp(-1 / (2 x) - z**2 x / 2)`` times a series, in each row.

    Here ``z = unit * tilt``, and ``out`` gets ``unit**2 * x``. With ``bound = (slope, decay)``, the
    series is proportional to ``share(x) * (1 + slope * x) * exp(-decay * x)``; no share passes one.
    """
    count, (slope, decay) = tilt.size, bound
    pending = np.empty(count, np.uint64)
    work, normals = np.empty(padded(count)), np.empty(padded(count))
    for row in range(count):
        pending[row] = row
    while count:
        lanes = padded(count)
        origin = reserve(stream, 3 * lanes)
        for index in range(count):
            work[index] = tilt[pending[index]]
        for index in range(count, lanes):
            work[index] = 0.0
        # Short loops overlap their rows better than one long one.
        for index in range(lanes):
            normals[index] = -log_positive(uniform_at(origin, index))
        for index in range(lanes):
            normals[index] = half_normal(normals[index])
        for index in range(lanes):
            steepness = steepen(unit * work[index], 2.0 * decay)
            mean = 1.0 / steepness
            normal, side = normals[index], uniform_at(origin, lanes + index)
            work[index] = mean * relative_inverse_gaussian(steepness, slope * mean, normal, side)
        for index in range(lanes):
            normals[index] = share(work[index])
        for index in range(lanes):
            rejected = uniform_at(origin, 2 * lanes + index) > normals[index]
            work[index] = select(rejected, REJECTED, unit * unit * work[index])
        count = settle(work, pending, count, out)
