"""Exponentials and logarithms without branches or library calls, so that loops vectorise.

Each is within a few units in the last place, and follows NumPy at zero, infinity and NaN.
``tools/fit_special_functions.py`` fits the coefficients.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from pymc_augment.compiling import inlined

# Relative error 2e-16.
_EXP = (
    0.5000000000000001, 0.1666666666666664, 0.04166666666662436,
    0.0083333333333601, 0.00138888889171171, 0.0001984126977295141,
    2.480152142559067e-05, 2.755736853212439e-06, 2.762003409894307e-07,
    2.5063343273272566e-08,
)  # fmt: skip
# Relative error 5e-16.
_ATANH = (
    0.666666666666667, 0.39999999999899616, 0.28571428625934703,
    0.2222221114024645, 0.18182888798456492, 0.1533173054791074,
    0.14616358835939017,
)  # fmt: skip
# Relative error 1e-16.
_WIDE_ATANH = (
    0.6666666666666666, 0.40000000000014485, 0.28571428567131857,
    0.22222222715282702, 0.18181789535850842, 0.15385567462815755,
    0.13314184076230373, 0.12000716986129578, 0.08802450517802113,
    0.16160614324024156,
)  # fmt: skip

_LOG2_E = 1.4426950408889634
# log 2 in two parts. The first is short, so that its product with an exponent is exact.
_LOG_2_HIGH = 0.6931471803691238
_LOG_2_LOW = 1.9082149292705877e-10
# Adding this rounds a float to a whole number, which the low bits of the sum then hold.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = 0x4338000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_SMALLEST_NORMAL = 2.0**-1022


@intrinsic
def _bits(typing_context: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.int64))

    return types.int64(types.float64), generate


@intrinsic
def _from_bits(typing_context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(types.float64))

    return types.float64(types.int64), generate


@intrinsic
def select(typing_context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """Choose between two floats. It compiles faster than ``if``, and never to a jump."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(*arguments)

    return types.float64(types.boolean, types.float64, types.float64), generate


@intrinsic
def polynomial(typing_context: Any, x: Any, coefficients: Any) -> Any:
    """Evaluate a tuple of coefficients, lowest power first.

    Estrin's scheme joins the terms in pairs, so the processor can work on many at once.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        power, flags = arguments[0], ("contract",)
        terms = [builder.extract_value(arguments[1], index) for index in range(len(coefficients))]
        while len(terms) > 1:
            pairs = [
                builder.fadd(low, builder.fmul(high, power, flags=flags), flags=flags)
                for low, high in zip(terms[::2], terms[1::2], strict=False)
            ]
            terms = pairs + terms[2 * len(pairs) :]
            power = builder.fmul(power, power)
        return terms[0]

    return types.float64(types.float64, coefficients), generate


@inlined
def exp(x: float) -> float:
    """Return ``e**x``."""
    vanishes = x < -746.0
    x = select(vanishes, -746.0, x)
    x = select(x > 710.0, 710.0, x)
    shifted = x * _LOG2_E + _ROUNDER
    whole = shifted - _ROUNDER
    rest = x - whole * _LOG_2_HIGH - whole * _LOG_2_LOW
    # An outright zero, since some processors take a slow path to underflow.
    value = select(vanishes, 0.0, 1.0 + (rest + rest * rest * polynomial(rest, _EXP)))
    # Two factors, because one power of two cannot reach the subnormal numbers or infinity.
    exponent = _bits(shifted) - _ROUNDER_BITS
    half = exponent >> 1
    return value * _from_bits((half + 1023) << 52) * _from_bits((exponent - half + 1023) << 52)


@inlined
def exp_share(x: float) -> float:
    """Return ``e**x`` for ``x < 700``, as a share of a sum: never less than ``e**-700``."""
    x = select(x < -700.0, -700.0, x)
    shifted = x * _LOG2_E + _ROUNDER
    rest = x - (shifted - _ROUNDER) * _LOG_2_HIGH - (shifted - _ROUNDER) * _LOG_2_LOW
    power = _from_bits((_bits(shifted) - _ROUNDER_BITS + 1023) << 52)
    return power * (1.0 + (rest + rest * rest * polynomial(rest, _EXP)))


@inlined
def expm1(x: float) -> float:
    """Return ``e**x - 1``, accurately for small ``x``."""
    return select(abs(x) < 0.3466, x + x * x * polynomial(x, _EXP), exp(x) - 1.0)


@inlined
def log_positive(x: float) -> float:
    """Return the logarithm of a number known to be finite and at least ``2**-1022``."""
    exponent = (_bits(x) - _SQRT_HALF_BITS) >> 52
    excess = _from_bits(_bits(x) - (exponent << 52)) - 1.0
    whole = _from_bits(exponent + _ROUNDER_BITS) - _ROUNDER
    # log(1 + excess) = 2 atanh(ratio), and 2 ratio = excess - ratio * excess.
    ratio = excess / (2.0 + excess)
    square = ratio * ratio
    small = ratio * (square * polynomial(square, _ATANH) - excess) + whole * _LOG_2_LOW
    return whole * _LOG_2_HIGH + (excess + small)


@inlined
def log(x: float) -> float:
    """Return the natural logarithm."""
    tiny = x < _SMALLEST_NORMAL
    value = log_positive(select(tiny, x * 2.0**54, x)) - select(tiny, 54.0 / _LOG2_E, 0.0)
    value = select(x < np.inf, value, x)
    return select(x > 0.0, value, select(x == 0.0, -np.inf, np.nan))


@inlined
def log1p(x: float) -> float:
    """Return ``log(1 + x)``, accurately for small ``x``."""
    total = 1.0 + x
    value = log_positive(total) + (x - (total - 1.0)) / total
    value = select(x < np.inf, value, x)
    return select(x > -1.0, value, select(x == -1.0, -np.inf, np.nan))


@inlined
def log1p_difference(a: float, b: float) -> float:
    """Return ``log(1 + a) - log(1 + b)`` for numbers from 0 to 1, at the price of one logarithm."""
    ratio = (a - b) / (2.0 + a + b)
    square = ratio * ratio
    return ratio * (2.0 + square * polynomial(square, _WIDE_ATANH))


@inlined
def softplus_from(x: float, small: float) -> float:
    """Return `softplus`, given ``e**-|x|``. A loop for each half runs faster than one for both."""
    ratio = small / (2.0 + small)
    square = ratio * ratio
    value = small + ratio * (square * polynomial(square, _WIDE_ATANH) - small)
    return select(x > 0.0, x, 0.0) + value


@inlined
def softplus(x: float) -> float:
    """Return ``log(1 + e**x)``."""
    return softplus_from(x, exp(-abs(x)))
