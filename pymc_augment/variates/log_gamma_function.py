"""The log of the gamma function and its derivatives at positive numbers, so that loops vectorise.

A small argument is raised by ten, through the recurrence, to where Stirling's series is exact.
"""

import math

import numpy as np

from pymc_augment.compiling import inlined
from pymc_augment.variates.elementary import log, polynomial, select

_RAISED_BY = 10.0
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6
_VALUE = tuple(b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, start=1))
_SLOPE = tuple(b / (2 * k) for k, b in enumerate(_BERNOULLI, start=1))
# x (x + 1) ... (x + 9) is a polynomial in s = x (x + 9), with these coefficients after the first.
_RISING = 40320.0, 12176.0, 1308.0, 60.0, 1.0
_RISING_SLOPE = tuple(k * c for k, c in enumerate(_RISING, start=1))


@inlined
def log_gamma(x: float) -> tuple[float, float]:
    """Return the function and its slope, the digamma function."""
    is_small = x < _RAISED_BY
    pair = x * (x + 9.0)
    rising = select(is_small, pair * polynomial(pair, _RISING), 1.0)
    rising_slope = select(is_small, (2.0 * x + 9.0) * polynomial(pair, _RISING_SLOPE), 0.0)
    z = select(is_small, x + _RAISED_BY, x)
    log_z, inverse = log(z), 1.0 / z
    square = inverse * inverse
    value = (z - 0.5) * log_z - z + _HALF_LOG_TWO_PI + inverse * polynomial(square, _VALUE)
    slope = log_z - 0.5 * inverse - square * polynomial(square, _SLOPE)
    return select(x == np.inf, x, value - log(rising)), slope - rising_slope / rising
