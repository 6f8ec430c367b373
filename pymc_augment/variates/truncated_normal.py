"""The standard normal between two bounds: its mass there, and variates.

The usual draw inverts the distribution function, in two halves: a `level_between` the bounds, then
its `quantile_between` them. A loop for each half runs faster than one loop for both. The result is
NaN where inversion would lose accuracy, and `next_extreme` then draws by rejection.
"""

import math

import numpy as np

from pymc_augment.compiling import Array, inlined, internal
from pymc_augment.variates.elementary import exp, log_positive, select
from pymc_augment.variates.normal import ndtr, ndtri_inside, scaled_tail
from pymc_augment.variates.stream import next_uniform

# Past this many standard deviations, a uniform share of the tail could underflow.
_FAR = 35.0
# Inversion is good to about 1e-15, which is too coarse for an interval narrower than this.
_NARROW = 1e-5
_DENSITY_AT_ZERO = 1.0 / math.sqrt(2.0 * math.pi)


@inlined
def clamp(x: float, lower: float, upper: float) -> float:
    """Move ``x`` into an interval that rounding may have put it out of. NaN stays NaN."""
    return select(x < lower, lower, select(x > upper, upper, x))


@inlined
def level_below(upper: float, uniform: float) -> float:
    """Return the distribution function at a variate below ``upper``, or NaN in the far tail."""
    return select(upper > -_FAR, uniform * ndtr(upper), np.nan)


@inlined
def quantile_below(upper: float, level: float) -> float:
    """Turn the result of `level_below` into the variate."""
    draw = ndtri_inside(level)
    # A few units in the last place keep it strictly inside.
    limit = upper - abs(upper) * 2.0**-51 - 1e-100
    return select(level > 0.0, select(draw > limit, limit, draw), np.nan)


@inlined
def level_between(lower: float, upper: float, uniform: float) -> float:
    """Return the distribution function at a variate between bounds, or NaN if they are extreme.

    An interval that lies mostly above zero is mirrored, since only small levels are accurate.
    """
    mirrored = lower > -upper
    inner = select(mirrored, -lower, upper)
    start = ndtr(select(mirrored, -upper, lower))
    usual = (inner > -_FAR) & (upper - lower > _NARROW)
    return select(usual, start + uniform * (ndtr(inner) - start), np.nan)


@inlined
def quantile_between(lower: float, upper: float, level: float) -> float:
    """Turn the result of `level_between` into the variate."""
    draw = ndtri_inside(level)
    return select(level > 0.0, clamp(select(lower > -upper, -draw, draw), lower, upper), np.nan)


@internal
def next_extreme(stream: Array, lower: float, upper: float) -> float:
    """Draw from a very narrow interval or a far tail. Bounds that are NaN or reversed give NaN.

    The distance from the inner bound is proposed from a truncated exponential, which nearly
    always is accepted.
    """
    width = upper - lower
    if not width >= 0.0:
        return np.nan
    mirrored = lower > -upper
    rate = select(mirrored, lower, -upper)
    while True:
        uniform = next_uniform(stream)
        distance = -math.log1p(uniform * math.expm1(-rate * width)) / rate
        distance = select(abs(rate * width) < 1e-17, uniform * width, distance)
        if not next_uniform(stream) > math.exp(-0.5 * distance * distance):
            # In a tail so far that the distance would be rounded away, still leave the bound.
            least = abs(rate) * 2.0**-52
            draw = rate + select(distance < least, least, distance)
            return clamp(select(mirrored, draw, -draw), lower, upper)


@internal
def next_truncated_normal(stream: Array, lower: float, upper: float) -> float:
    """Return the next variate between any two bounds, which may be infinite."""
    draw = quantile_between(lower, upper, level_between(lower, upper, next_uniform(stream)))
    return next_extreme(stream, lower, upper) if draw != draw else draw


@inlined
def log_mass(lower: float, upper: float, width: float) -> float:
    """Return the log probability of an interval, or ``-inf`` if it is empty or NaN.

    ``width`` is ``upper - lower``, which the caller may know more exactly than the bounds.
    """
    mirrored = lower > -upper
    inner = select(mirrored, -lower, upper)
    outer = select(mirrored, -upper, lower)
    middle = 0.5 * (inner + outer)
    # Both tails are in units of exp(exponent), so that neither underflows.
    exponent = -0.5 * inner * inner
    inner_tail = scaled_tail(abs(inner))
    outer_tail = scaled_tail(-outer) * exp(select(outer > -np.inf, width * middle, outer))
    straddles = inner > 0.0
    mass = select(
        straddles, 1.0 - exp(exponent) * (inner_tail + outer_tail), inner_tail - outer_tail
    )
    exponent = select(straddles, 0.0, exponent)
    # Where that difference would cancel, expand the density about the middle instead.
    narrow = width * (1.0 - middle) < 2e-3
    expansion = _DENSITY_AT_ZERO * width * (1.0 + width * width * (middle * middle - 1.0) / 24.0)
    mass = select(narrow, expansion, mass)
    exponent = select(narrow, -0.5 * middle * middle, exponent)
    return select(mass > 0.0, log_positive(mass) + exponent, -np.inf)
