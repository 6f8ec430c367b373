"""Pólya-Gamma variates of shape one, which every Bernoulli row needs.

Four times a PG(1, 2z) variate has a density proportional to
``x**-1.5 * exp(-1 / (2 x) - z**2 x / 2) * R(x)``: an inverse Gaussian times the theta series
``R(x) = sum((-1)**n (2n + 1) exp(-2n (n + 1) / x))``. Since ``R(x) <= 1.001 (1 + x) exp(-0.75 x)``,
one proposal serves every tilt, and at least 93% of attempts are accepted.
"""

import math

from pymc_augment.compiling import Array, inlined, kernel
from pymc_augment.variates.elementary import exp, select
from pymc_augment.variates.inverse_gaussian import fill_tilted

_HEIGHT = 1.001
_DECAY = 0.75


@inlined
def _acceptance(x: float) -> float:
    """Return ``R(x)`` over its bound.

    Above ``2 / pi`` Jacobi's transformation gives the same series in another variable. On both
    sides the fourth term is then below 3e-16.
    """
    inverse = 1.0 / x
    left = x < 2.0 / math.pi
    nome = exp(select(left, -4.0 * inverse, -(math.pi**2) * x))
    series = 1.0 + nome * (5.0 * nome * nome - 3.0)
    power = select(left, 1.0, (0.5 * math.pi) ** 1.5 * x * math.sqrt(x))
    exponent = _DECAY * x + select(left, 0.0, 0.5 * inverse - math.pi**2 / 8.0 * x)
    return series * power * exp(exponent) / (_HEIGHT * (1.0 + x))


@kernel
def fill_unit_polya_gamma(stream: Array, tilt: Array, out: Array) -> None:
    """Fill ``out`` with one PG(1, tilt) variate a row."""
    fill_tilted(stream, tilt, 0.5, (1.0, _DECAY), _acceptance, out)
