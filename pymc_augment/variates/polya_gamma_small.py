"""Pólya-Gamma variates of any small shape, as an inverse Gaussian plus a few jumps.

Four times a PG(b, 2z) variate is infinitely divisible. With ``s**2 = z**2 + pi**2 / 4``, its Lévy
density is ``b * exp(-s**2 x / 2) * T(x) / x``, where ``T(x) = sum(exp(-n (n + 1) pi**2 x / 2))``.
Split ``T(x)`` into ``(2 pi x)**-0.5`` and the rest. The first part is that of an inverse Gaussian.
The rest lies between 0 and ``0.63 sqrt(x)``, so it is a Poisson number of jumps: chi-squares over
``s**2``, thinned. There are about ``b`` of them at most, and nothing is truncated.
"""

import math

import numpy as np

from pymc_augment.compiling import Array, inlined, kernel
from pymc_augment.variates.elementary import exp, select
from pymc_augment.variates.inverse_gaussian import padded, relative_inverse_gaussian, steepen
from pymc_augment.variates.normal import ndtri_inside
from pymc_augment.variates.stream import reserve, uniform_at

# From this shape on, rejection costs less than the jumps do.
LARGE_SHAPE = 12.0

_HEIGHT = 0.63
_JUMP_RATE = _HEIGHT * math.sqrt(2.0 * math.pi)
_BATCH = 512
# A Poisson count with a mean of 12.1 passes this with probability 1e-25.
_MOST_JUMPS = 64


@inlined
def _share_kept(x: float) -> float:
    """Return the rest of ``T(x)`` over its bound, by Jacobi's transformation below ``2 / pi``."""
    left = x < 2.0 / math.pi
    nome = exp(select(left, -2.0 / x, -(math.pi**2) * x))
    cube = nome * nome * nome
    root = math.sqrt(2.0 * math.pi * x)
    dual = exp(math.pi**2 / 8.0 * x) * (1.0 - 2.0 * (nome - cube * nome + cube * cube * cube))
    return (select(left, dual, root * (1.0 + nome + cube)) - 1.0) / (_JUMP_RATE * x)


@kernel
def fill_small_shapes(stream: Array, shape: Array, tilt: Array, out: Array) -> int:
    """Draw PG(shape, tilt) in the rows of shape below `LARGE_SHAPE`, and count the other rows."""
    rows = shape.size
    scale = np.empty(rows)
    empty_chance = np.empty(rows)
    origin = reserve(stream, 3 * rows)
    for row in range(rows):
        steepness = steepen(0.5 * tilt[row], math.pi**2 / 4.0)
        scale[row] = 1.0 / steepness
        normal = ndtri_inside(uniform_at(origin, row))
        side = uniform_at(origin, rows + row)
        relative = relative_inverse_gaussian(shape[row] * steepness, 0.0, normal, side)
        out[row] = 0.25 * shape[row] * scale[row] * relative
        empty_chance[row] = exp(-_JUMP_RATE * shape[row] * scale[row])

    jumps = np.empty(padded(_BATCH + _MOST_JUMPS))
    owner = np.empty(jumps.size, np.uint64)
    large = count = 0
    for row in range(rows):
        if shape[row] >= LARGE_SHAPE:
            large += 1
        else:
            # The Poisson count, by inversion.
            expected, chance = _JUMP_RATE * shape[row] * scale[row], empty_chance[row]
            remaining = uniform_at(origin, 2 * rows + row) - chance
            drawn = 0
            while remaining > 0.0 and drawn < _MOST_JUMPS:
                drawn += 1
                chance *= expected / drawn
                remaining -= chance
                owner[np.uint64(count)] = row
                jumps[np.uint64(count)] = scale[row]
                count += 1
        if count >= _BATCH or row == rows - 1:
            lanes = padded(count)
            batch = reserve(stream, 2 * lanes)
            for index in range(lanes):
                jumps[index] = (jumps[index] * ndtri_inside(uniform_at(batch, index))) ** 2
            for index in range(lanes):
                kept = uniform_at(batch, lanes + index) < _share_kept(jumps[index])
                jumps[index] = select(kept, 0.25 * jumps[index], 0.0)
            for index in range(count):
                out[owner[index]] += jumps[index]
            count = 0
    return large
