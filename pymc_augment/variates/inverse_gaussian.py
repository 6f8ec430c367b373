"""Inverse Gaussian proposals, and the bookkeeping of rejection sampling on many rows at once.

If ``x`` is inverse Gaussian, then ``concentration * (x - mean)**2 / (x * mean)`` is the square
of a standard normal (Michael, Schucany and Haas, 1976). A draw solves that for ``x``, and picks
one of the two roots.
"""

import math

import numpy as np

from pymc_augment.compiling import Array, inlined
from pymc_augment.variates.elementary import select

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
