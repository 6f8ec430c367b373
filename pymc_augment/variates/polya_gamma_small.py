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
from pymc_augment.variates.inverse_gaussian import LANES, padded, relative_inverse_gaussian, steepen
from pymc_augment.variates.normal import ndtri_inside
from pymc_augment.variates.stream import reserve, uniform_at

_HEIGHT = 0.63
_JUMP_RATE = _HEIGHT * math.sqrt(2.0 * math.pi)
_BATCH = 512
# A Poisson count with a mean of 4.03 passes 31 with probability 2e-18.
_RECIPROCALS = tuple(1.0 / count for count in range(1, 32))


@inlined
def is_large(shape: float) -> bool:
    """Say whether rejection would cost less than the jumps do."""
    return shape >= 4.0


@inlined
def _share_kept(x: float) -> float:
    """Return the rest of ``T(x)`` over its bound, by Jacobi's transformation below ``2 / pi``."""
    left = x < 2.0 / math.pi
    nome = exp(select(left, -2.0 / x, -(math.pi**2) * x))
    cube = nome * nome * nome
    root = math.sqrt(2.0 * math.pi * x)
    dual = exp(math.pi**2 / 8.0 * x) * (1.0 - 2.0 * (nome - cube * nome + cube * cube * cube))
    return (select(left, dual, root * (1.0 + nome + cube)) - 1.0) / (_JUMP_RATE * x)


@inlined
def _poisson(mean: float, uniform: float) -> float:
    """Return a Poisson count by inversion. A fixed number of terms lets the rows vectorise."""
    chance, count = exp(-mean), 0.0
    for reciprocal in _RECIPROCALS:
        uniform -= chance
        count += select(uniform > 0.0, 1.0, 0.0)
        chance *= mean * reciprocal
    return count


@kernel
def fill_small_shapes(stream: Array, shape: Array, tilt: Array, out: Array) -> float:
    """Draw PG(shape, tilt) in the rows of small shape, and count the other rows."""
    rows = np.empty(shape.size, np.uint64)
    draws, scales = np.empty(padded(shape.size)), np.empty(padded(shape.size))
    small = 0
    for row in range(shape.size):
        rows[small], draws[small], scales[small] = row, shape[row], tilt[row]
        small += not is_large(shape[row])
    lanes = padded(small)
    counts = np.empty(lanes)
    origin = reserve(stream, 3 * lanes)
    for index in range(lanes):
        steepness = steepen(0.5 * scales[index], math.pi**2 / 4.0)
        scales[index] = 1.0 / steepness
        mean = draws[index] * scales[index]
        normal = ndtri_inside(uniform_at(origin, index))
        side = uniform_at(origin, lanes + index)
        draws[index] = mean * relative_inverse_gaussian(draws[index] * steepness, 0.0, normal, side)
        counts[index] = _JUMP_RATE * mean
    for index in range(lanes):
        counts[index] = _poisson(counts[index], uniform_at(origin, 2 * lanes + index))

    jumps = np.empty(padded(_BATCH + len(_RECIPROCALS)))
    owners = np.empty(jumps.size, np.uint64)
    waiting = 0
    for index in range(small):
        # Writing spare places saves a mispredicted branch on nearly every row.
        count = int(counts[index])
        for place in range(LANES):
            owners[np.uint64(waiting + place)] = index
        for place in range(LANES, count):
            owners[np.uint64(waiting + place)] = index
        waiting += count
        if waiting >= _BATCH or index == small - 1:
            lanes = padded(waiting)
            origin = reserve(stream, 2 * lanes)
            for jump in range(waiting):
                jumps[jump] = scales[owners[jump]]
            for jump in range(lanes):
                root = jumps[jump] * ndtri_inside(uniform_at(origin, jump))
                jumps[jump] = root * root
            for jump in range(lanes):
                kept = uniform_at(origin, lanes + jump) < _share_kept(jumps[jump])
                jumps[jump] = select(kept, jumps[jump], 0.0)
            for jump in range(waiting):
                draws[owners[jump]] += jumps[jump]
            waiting = 0
    for index in range(small):
        out[rows[index]] = 0.25 * draws[index]
    return float(shape.size - small)
