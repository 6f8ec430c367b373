"""Truncated Student's t variates, and the precisions that make them normal.

With ``depth = log(1 + t**2 / nu)``, the root ``v = sign(t) * sqrt(depth)`` has a density
proportional to ``exp(-nu * v**2 / 2) * sqrt(g(depth))``, where ``g(s) = s / (1 - exp(-s))``.
As ``log g`` is concave, any of its tangents gives a normal envelope, so ``v`` is drawn by rejection
from a truncated normal. Each row gets one vectorised attempt, with a tangent that suits the bulk.
The few that fail go to `next_truncated_student`, whose tangent suits their own interval.
"""

import math

import numpy as np

from pymc_augment.compiling import Array, inlined, internal, pasted
from pymc_augment.variates.elementary import exp, expm1, log1p, select
from pymc_augment.variates.gamma import fill_gamma
from pymc_augment.variates.stream import next_uniform, reserve, uniform_at
from pymc_augment.variates.truncated_normal import (
    clamp,
    level_below,
    level_between,
    next_truncated_normal,
    quantile_below,
    quantile_between,
)

# A tiny ``nu`` gives variates that overflow. Held at this size, their precision is still positive,
# and far too small to carry any information.
_LARGEST = 1e100


@inlined
def _root(t: float, nu: float) -> float:
    return math.copysign(math.sqrt(log1p(t * t * (1.0 / nu))), t)


@inlined
def _typical_depth(nu: float) -> float:
    """Return about the mean depth. It is above ``1 / nu``, which keeps the envelope proper."""
    return (1.0 + 1.0 / (1.0 + 2.0 * nu)) / nu


@inlined
def _slope(depth: float) -> float:
    """Return the derivative of ``log g``."""
    return select(depth < 1e-4, 0.5 - depth / 12.0, 1.0 / depth - 1.0 / math.expm1(depth))


@inlined
def _height(depth: float) -> float:
    """Return ``g``."""
    return select(depth > 0.0, -depth / math.expm1(-depth), 1.0)


@inlined
def _judge(
    root: float, uniform: float, nu: float, slope: float, contact: float, height: float
) -> float:
    """Return the variate at a proposed root, or NaN for a rejection.

    The envelope of ``g`` touches it at the depth ``contact``, where both are ``height``.
    """
    depth = root * root + 1e-300
    growth = expm1(depth)
    accepted = uniform * uniform * height * exp(slope * (depth - contact)) < depth + depth / growth
    size = math.sqrt(nu * growth)
    return select(accepted, math.copysign(select(size > _LARGEST, _LARGEST, size), root), np.nan)


@internal
def next_truncated_student(stream: Array, nu: float, lower: float, upper: float) -> float:
    """Return the next variate between any two bounds. Bounds that are NaN or reversed give NaN."""
    low, high = _root(lower, nu), _root(upper, nu)
    nearest, farthest = clamp(0.0, low, high), select(low > -high, high, low)
    contact = nearest * nearest + _typical_depth(nu)
    slope = _slope(contact)
    # If the interval ends short of the tangent's contact, the envelope can drop to its far end.
    contact = select(farthest * farthest < contact, farthest * farthest, contact)
    height, scale = _height(contact), math.sqrt(nu - slope)
    while True:
        root = next_truncated_normal(stream, scale * low, scale * high) / scale
        if not root * root < np.inf:
            return np.nan
        draw = _judge(root, next_uniform(stream), nu, slope, contact, height)
        if draw == draw:
            return clamp(draw, lower, upper)


@pasted
def _finish(stream: Array, nu: float, lower: Array, upper: Array, out: Array) -> None:
    """Turn the truncated normal proposals in ``out`` into variates."""
    contact = _typical_depth(nu)
    slope, height = _slope(contact), _height(contact)
    spread = 1.0 / math.sqrt(nu - slope)
    origin = reserve(stream, out.size)
    for row in range(out.size):
        draw = _judge(spread * out[row], uniform_at(origin, row), nu, slope, contact, height)
        out[row] = clamp(draw, lower[row], upper[row])
    for row in range(out.size):
        if out[row] != out[row]:
            out[row] = next_truncated_student(stream, nu, lower[row], upper[row])


@pasted
def fill_student_below(stream: Array, nu: float, upper: Array, out: Array) -> None:
    """Fill a vector with variates, each below its own bound."""
    scale = math.sqrt(nu - _slope(_typical_depth(nu)))
    bound = np.empty(out.size)
    origin = reserve(stream, out.size)
    for row in range(out.size):
        bound[row] = scale * _root(upper[row], nu)
    for row in range(out.size):
        out[row] = level_below(bound[row], uniform_at(origin, row))
    for row in range(out.size):
        out[row] = quantile_below(bound[row], out[row])
        bound[row] = -np.inf
    _finish(stream, nu, bound, upper, out)


@pasted
def fill_student_between(stream: Array, nu: float, lower: Array, upper: Array, out: Array) -> None:
    """Fill a vector with variates, each between its own bounds."""
    scale = math.sqrt(nu - _slope(_typical_depth(nu)))
    low, high = np.empty(out.size), np.empty(out.size)
    origin = reserve(stream, out.size)
    for row in range(out.size):
        low[row] = scale * _root(lower[row], nu)
        high[row] = scale * _root(upper[row], nu)
    for row in range(out.size):
        out[row] = level_between(low[row], high[row], uniform_at(origin, row))
    for row in range(out.size):
        out[row] = quantile_between(low[row], high[row], out[row])
    _finish(stream, nu, lower, upper, out)


@pasted
def fill_precision(stream: Array, nu: float, errors: Array, out: Array) -> None:
    """Draw the precision of the normal that each t-distributed error came from."""
    fill_gamma(stream, 0.5 * (nu + 1.0), out)
    for row in range(out.size):
        precision = 2.0 * out[row] / (nu + errors[row] * errors[row])
        out[row] = select(precision < 1e-300, 1e-300, precision)
