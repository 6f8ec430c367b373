"""The logistic distribution as a scale mixture of normals (Holmes and Held, 2006).

A logistic error is normal with variance ``(2 K)**2``, where ``K`` is Kolmogorov-Smirnov. Given
the error ``r``, the precision ``x`` has a density proportional to
``x**-1.5 * exp(-1 / (2 x) - r**2 x / 2) * A(x)``: an inverse Gaussian times the series
``A(x) = sum((-1)**(n + 1) n**2 exp(-(n**2 - 1) / (2 x)))``. The paper bounds ``A`` by one, which
accepts a quarter of the attempts at ``r = 0``. The bound ``1.004 (1 + 4.5 x) exp(-2.8 x)``
accepts at least 90% at every ``r``.
"""

import math

from pymc_augment.compiling import Array, inlined, kernel
from pymc_augment.variates.elementary import exp, log_positive, select
from pymc_augment.variates.inverse_gaussian import fill_tilted

_HEIGHT = 1.004
_SLOPE = 4.5
_DECAY = 2.8


@inlined
def logistic_above(lower: float, uniform: float) -> float:
    """Turn a uniform into a standard logistic variate truncated to ``(lower, inf)``."""
    small = exp(-abs(lower))
    odds = select(lower > 0.0, 1.0 + uniform * small, uniform + small) / (1.0 - uniform)
    value = select(lower > 0.0, lower, 0.0) + log_positive(odds)
    return select(value > lower, value, lower)


@inlined
def logistic_between(lower: float, upper: float, uniform: float) -> float:
    """Turn a uniform into a standard logistic variate truncated to ``(lower, upper)``."""
    # Reflected so that high >= |low|, none of the exponentials can overflow.
    reflect = lower + upper < 0.0
    low, high = select(reflect, -upper, lower), select(reflect, -lower, upper)
    near, far = exp(-abs(low)), exp(-high)
    body = 1.0 + (1.0 - uniform) * far
    below = select(low > 0.0, body + uniform * near, near * body + uniform)
    above = 1.0 - uniform + far + uniform * exp(low - high)
    value = select(low > 0.0, low, 0.0) + log_positive(below / above)
    value = select(value > low, select(value < high, value, high), low)
    return select(reflect, -value, value)


@inlined
def _acceptance(x: float) -> float:
    """Return ``A(x)`` over its bound.

    Above ``1 / pi`` it takes Jacobi's transformation of the series. On both sides the first term
    left out is below 1e-18.
    """
    variance = 1.0 / x
    left = x < 1.0 / math.pi
    nome = exp(select(left, -0.5 * variance, -4.0 * math.pi**2 * x))
    cube = nome * nome * nome
    fifth = cube * nome * nome
    inner = 9.0 - fifth * nome * nome * (16.0 - 25.0 * cube * cube * cube)
    direct = 1.0 - cube * (4.0 - fifth * inner)
    dual = math.pi**2 * (1.0 + 9.0 * nome + 25.0 * cube) - variance * (1.0 + nome + cube)
    series = select(left, direct, dual * x * x * math.sqrt(2.0 * math.pi * x))
    exponent = _DECAY * x + select(left, 0.0, 0.5 * variance - 0.5 * math.pi**2 * x)
    return series * exp(exponent) / (_HEIGHT * (1.0 + _SLOPE * x))


@kernel
def mix_residuals(stream: Array, precision: Array, score: Array) -> None:
    """Draw each row's mixing precision given its logistic residual.

    ``score`` holds the residuals on entry, and their products with the precisions on return.
    """
    fill_tilted(stream, score, 1.0, (_SLOPE, _DECAY), _acceptance, precision)
    for row in range(score.size):
        score[row] *= precision[row]
