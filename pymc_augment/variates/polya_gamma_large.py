"""Pólya-Gamma variates of large shape, by rejection, at a cost that falls as the shape grows.

Write a PG(b, 2z) variate as ``b / (4 r)``, and let ``r0 = z coth(z)``. The proposal for ``1 / r``
is the inverse Gaussian of mean ``1 / r0`` and concentration ``b r0``, made from a normal ``w``.
Tilt the target until its mean is at ``r``: then the proposal's variance would exceed the target's
by a share ``V(r)``. The saddle-point density, over the proposal's, is a constant times

    sqrt(1 + V(r)) * exp(-w**2 * integral(t * V(r + t * (r0 - r)), t from 0 to 1)).

``V`` is convex, which brackets the integral, and the true density is within known factors of the
saddle-point one. These squeezes decide all but about ``0.2 / b`` of the attempts. The others are
decided by the true density, found by inverting the Laplace transform.
"""

import cmath
import math

import numpy as np

from pymc_augment.compiling import Array, inlined, internal, kernel
from pymc_augment.variates.elementary import exp, log_positive, polynomial, select
from pymc_augment.variates.inverse_gaussian import (
    REJECTED,
    padded,
    relative_inverse_gaussian,
    settle,
)
from pymc_augment.variates.normal import ndtri_inside
from pymc_augment.variates.polya_gamma_small import LARGE_SHAPE
from pymc_augment.variates.stream import reserve, uniform_at

# r * exp(2 r) * V(r). The error that this fit leaves in V is below _FIT_ERROR * (V + 0.001).
_EXCESS = (
    0.9996355191419338, 1.4075170297798125, 0.9159699404014365, 0.2551346132285811,
    0.1483648571500173, -0.03566137734578045, 0.0023026489086220903,
)  # fmt: skip
_FIT_ERROR = 4e-4
# Times 1 / b: how far the log of the true density can be below and above the saddle-point one,
# and how far the log of its ratio to the proposal can rise above the value at r0.
_BELOW = 1.0 / 12.0
_ABOVE = 0.04
_HEADROOM = 0.15
# The spacing of the inversion's nodes, in standard deviations of its integrand.
_SPACING = 0.5
_UNDECIDED = -2.0


@inlined
def _excess(r: float) -> float:
    """Return ``V(r)``, to within the error of its fit."""
    r = select(r > 40.0, 40.0, r)
    return polynomial(r, _EXCESS) * exp(-2.0 * r) / r


@inlined
def _centre(z: float) -> float:
    """Return ``z coth(z)``. Near zero it is Lambert's continued fraction, cleared of fractions."""
    top = polynomial(z * z, (2027025.0, 945945.0, 51975.0, 630.0, 1.0))
    bottom = polynomial(z * z, (2027025.0, 270270.0, 6930.0, 36.0))
    small = exp(-2.0 * z)
    return select(z < 0.5, top, z * (1.0 + small)) / select(z < 0.5, bottom, 1.0 - small)


@inlined
def _squeezes(shape: float, centre: float, r: float, square: float) -> tuple[float, float, float]:
    """Bracket the log of the target over the proposal, and bound it over all ``r``.

    ``square`` is ``w**2``.
    """
    here, there = _excess(r), _excess(centre)
    least = 0.5 * _excess((r + 2.0 * centre) / 3.0)
    most = here / 6.0 + there / 3.0
    slack = _FIT_ERROR * (0.51 + square * (most + 0.001))
    height = 0.5 * log_positive(1.0 + here)
    return (
        height - square * most - slack - _BELOW / shape,
        height - square * least + slack + _ABOVE / shape,
        0.5 * log_positive(1.0 + there) + _FIT_ERROR + _HEADROOM / shape,
    )


@internal
def _log_ratio(shape: float, z: float, centre: float, r: float, square: float) -> float:
    """Return the log of the target over the proposal, by inverting the Laplace transform.

    The transform is ``(cosh(z) / cosh(s))**b`` at ``(s**2 - z**2) / 2``. On a vertical line in
    ``v = sqrt(s**2 + pi**2 / 4)`` the integrand falls like a normal density, so the midpoint rule
    is exact to rounding. Any such line would do: the one near the saddle point avoids cancellation.
    """
    middle = 0.5 * (r + centre)
    excess = _excess(r)
    simpson = r * excess + 4.0 * middle * _excess(middle) + centre * _excess(centre)
    saddle = (r - centre) * (2.0 * middle + simpson / 3.0)
    v = math.sqrt(z * z + math.pi**2 / 4.0 + saddle)
    spacing = _SPACING * r * math.sqrt(r * (1.0 + excess) / shape) / v
    small = math.exp(-2.0 * z)
    total = 0.0
    for node in range(200):
        t = (node + 0.5) * spacing
        gain = complex(saddle - t * t, 2.0 * v * t)
        # Everything is a function of s - z, or a large shape would magnify the rounding of s.
        shift = gain / (cmath.sqrt(gain + z * z) + z)
        size = math.exp(-2.0 * (z + shift.real))
        growth = small * math.expm1(-2.0 * shift.real) if shift.real > -1.0 else size - small
        sine, cosine = math.sin(shift.imag), math.cos(shift.imag)
        real = (growth - 2.0 * size * sine * sine) / (1.0 + small)
        imaginary = -2.0 * size * sine * cosine / (1.0 + small)
        log_modulus = shift.real + 0.5 * math.log1p(real * (2.0 + real) + imaginary * imaginary)
        angle = shift.imag + math.atan2(imaginary, 1.0 + real)
        modulus = math.exp(shape * (0.5 * gain.real / r - log_modulus) + 0.5 * square)
        phase = shape * (0.5 * gain.imag / r - angle)
        total += modulus * (v * math.cos(phase) - t * math.sin(phase))
        if not modulus * v > 1e-15 * total:
            break
    return math.log(total * spacing / r * math.sqrt(2.0 * shape / (math.pi * r)))


@kernel
def fill_large_shapes(stream: Array, shape: Array, tilt: Array, out: Array) -> None:
    """Draw PG(shape, tilt) in the rows whose shape is at least `LARGE_SHAPE`."""
    pending = np.empty(shape.size, np.uint64)
    count = 0
    for row in range(shape.size):
        pending[count] = row
        count += shape[row] >= LARGE_SHAPE
    room = padded(count)
    shapes, centres, points = np.empty(room), np.empty(room), np.empty(room)
    squares, levels, draws = np.empty(room), np.empty(room), np.empty(room)
    while count:
        lanes = padded(count)
        origin = reserve(stream, 3 * lanes)
        for index in range(lanes):
            row = pending[min(index, count - 1)]
            shapes[index], centres[index] = shape[row], 0.5 * abs(tilt[row])
        for index in range(lanes):
            centre = _centre(centres[index])
            normal = ndtri_inside(uniform_at(origin, index))
            side = uniform_at(origin, lanes + index)
            relative = relative_inverse_gaussian(shapes[index] * centre, 0.0, normal, side)
            centres[index], points[index], squares[index] = centre, centre / relative, normal**2
        for index in range(lanes):
            low, high, top = _squeezes(shapes[index], centres[index], points[index], squares[index])
            level = top + log_positive(uniform_at(origin, 2 * lanes + index))
            # Past 1e8 the excess is nil and the proposal is the target; NaN goes this way too.
            doubt = select(level > high, REJECTED, _UNDECIDED)
            sure = (level <= low) | (not centres[index] < 1e8)
            draws[index] = select(sure, 0.25 * shapes[index] / points[index], doubt)
            levels[index] = level
        for index in range(count):
            if draws[index] == _UNDECIDED:
                z, r = 0.5 * abs(tilt[pending[index]]), points[index]
                ratio = _log_ratio(shapes[index], z, centres[index], r, squares[index])
                draws[index] = select(levels[index] > ratio, REJECTED, 0.25 * shapes[index] / r)
        count = settle(draws, pending, count, out)
