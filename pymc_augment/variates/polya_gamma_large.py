"""Pólya-Gamma variates of large shape, by rejection, at a cost free of the shape.

Write a PG(b, 2z) variate as ``b / (4 r)``, and let ``r0 = z coth(z)``. The proposal for ``1 / r``
is the inverse Gaussian of mean ``1 / r0`` and concentration ``b r0``, made from a normal ``w``.
Tilt the target until its mean is at ``r``: then the proposal's variance would exceed the target's
by a share ``V(r)``. The saddle-point density, over the proposal's, is a constant times

    sqrt(1 + V(r)) * exp(-w**2 * integral(t * V(r + t * (r0 - r)), t from 0 to 1)).

The fourth derivative of ``V`` is positive, so the integral lies between its Gauss and Lobatto
rules. The log of the true density exceeds the saddle-point one by ``-C(r) / b``, plus between 0 and
``0.015 / b**2``. These squeezes decide all but a few attempts in a thousand. The others are decided
by the true density, found by inverting the Laplace transform.
"""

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
from pymc_augment.variates.polya_gamma_small import is_large
from pymc_augment.variates.stream import reserve, uniform_at

# These two serve only the squeezes; ``tools/fit_polya_gamma.py`` fits them.
# r * exp(2 r) * V(r). The error left in V is below _FIT_ERROR * (V + 0.001).
_EXCESS = (
    1.000118552, 1.400312802, 0.9280830527, 0.2675241241,
    0.113254974, -0.01076188661, -0.005509720296, 0.001132843279,
    -6.168563964e-05,
)  # fmt: skip
# exp(2 r) * C(r). The error left in C is below _FIT_ERROR.
_CORRECTION = (
    0.08340098922, 0.1632697156, 0.1786593308, 0.03260548902,
    0.07829473076, -0.008834020447,
)  # fmt: skip
_FIT_ERROR = 1.5e-4
_SECOND_ORDER = 0.016
# Over b: how far the log of the target over the proposal can pass log(1 + V(r0)) / 2.
_HEADROOM = 0.03
# Two nodes and their weights, for an integral of t * f(t) from 0 to 1.
_GAUSS_NODES = (0.6 - math.sqrt(6.0) / 10.0, 0.6 + math.sqrt(6.0) / 10.0)
_GAUSS_WEIGHTS = (0.25 - math.sqrt(6.0) / 36.0, 0.25 + math.sqrt(6.0) / 36.0)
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
    here, there, gap = _excess(r), _excess(centre), centre - r
    least = _GAUSS_WEIGHTS[0] * _excess(r + _GAUSS_NODES[0] * gap)
    least += _GAUSS_WEIGHTS[1] * _excess(r + _GAUSS_NODES[1] * gap)
    most = (2.0 * here + 25.0 * _excess(r + 0.6 * gap) + 9.0 * there) * (1.0 / 72.0)
    r, inverse = select(r > 40.0, 40.0, r), 1.0 / shape
    height = 0.5 * log_positive(1.0 + here) - polynomial(r, _CORRECTION) * exp(-2.0 * r) * inverse
    slack = _FIT_ERROR * (0.51 + inverse + square * (most + 0.001))
    return (
        height - square * most - slack,
        height - square * least + slack + _SECOND_ORDER * inverse * inverse,
        0.5 * log_positive(1.0 + there) + _FIT_ERROR + _HEADROOM * inverse,
    )


@inlined
def _root_shift(z: float, real: float, imaginary: float) -> tuple[float, float]:
    """Return the parts of ``sqrt(z**2 + real + 1j * imaginary) - z``, for ``imaginary > 0``."""
    across = z * z + real
    larger = math.sqrt(0.5 * (math.sqrt(across * across + imaginary * imaginary) + abs(across)))
    smaller = 0.5 * imaginary / larger
    root_real = select(across > 0.0, larger, smaller)
    root_imaginary = select(across > 0.0, smaller, larger)
    return (real + root_imaginary * root_imaginary) / (root_real + z), root_imaginary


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
        # Everything is a function of s - z, or a large shape would magnify the rounding of s.
        shift_real, shift_imaginary = _root_shift(z, saddle - t * t, 2.0 * v * t)
        size = math.exp(-2.0 * (z + shift_real))
        growth = small * math.expm1(-2.0 * shift_real) if shift_real > -1.0 else size - small
        sine, cosine = math.sin(shift_imaginary), math.cos(shift_imaginary)
        real = (growth - 2.0 * size * sine * sine) / (1.0 + small)
        imaginary = -2.0 * size * sine * cosine / (1.0 + small)
        log_modulus = shift_real + 0.5 * math.log1p(real * (2.0 + real) + imaginary * imaginary)
        angle = shift_imaginary + math.atan2(imaginary, 1.0 + real)
        modulus = math.exp(shape * (0.5 * (saddle - t * t) / r - log_modulus) + 0.5 * square)
        phase = shape * (v * t / r - angle)
        total += modulus * (v * math.cos(phase) - t * math.sin(phase))
        if not modulus * v > 1e-15 * total:
            break
    return math.log(total * spacing / r * math.sqrt(2.0 * shape / (math.pi * r)))


@kernel
def fill_large_shapes(stream: Array, shape: Array, tilt: Array, out: Array) -> None:
    """Draw PG(shape, tilt) in the rows of large shape."""
    pending = np.empty(shape.size, np.uint64)
    count = 0
    for row in range(shape.size):
        pending[count] = row
        count += is_large(shape[row])
    room = padded(count)
    shapes, centres, points = np.empty(room), np.empty(room), np.empty(room)
    squares, levels, draws = np.empty(room), np.empty(room), np.empty(room)
    while count:
        lanes = padded(count)
        origin = reserve(stream, 3 * lanes)
        for index in range(lanes):
            row = pending[index if index < count else 0]
            shapes[index], centres[index] = shape[row], 0.5 * abs(tilt[row])
        for index in range(lanes):
            centre = _centre(centres[index])
            normal = ndtri_inside(uniform_at(origin, index))
            side = uniform_at(origin, lanes + index)
            relative = relative_inverse_gaussian(shapes[index] * centre, 0.0, normal, side)
            centres[index], points[index] = centre, centre / relative
            squares[index] = normal * normal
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
