"""The operations that a reversible tape knows: in NumPy, in compiled code, and on bounds."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pymc_augment.compiling import Array, inlined, internal
from pymc_augment.variates import borrowed
from pymc_augment.variates.elementary import exp, expm1, log, log1p, select, softplus_from
from pymc_augment.variates.log_gamma_function import log_gamma
from pymc_augment.variates.normal import scaled_tail

IN_NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "switch": np.where,
    "reciprocal": np.reciprocal,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "expm1": np.expm1,
    "softplus": lambda x: np.logaddexp(0.0, x),
    "sigmoid": special.expit,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "tanh": np.tanh,
    "gammaln": special.gammaln,
    "erfc": special.erfc,
    "erfcx": special.erfcx,
    "sin": np.sin,
    "arctan": np.arctan,
    "floor": np.floor,
    **{name: getattr(special, name) for name in borrowed.NAMES},
}
CODES = {name: code for code, name in enumerate(IN_NUMPY)}
ADD, SUB, MUL, LT, LE, EQ, SWITCH = range(7)
RECIPROCAL, EXP, LOG, LOG1P, EXPM1, SOFTPLUS, SIGMOID, SQRT = range(7, 15)
ABS, TANH, GAMMALN, ERFC, ERFCX, SIN, ARCTAN, FLOOR = range(15, 23)
FIRST_UNARY, FIRST_BORROWED = RECIPROCAL, FLOOR + 1
"""Those that are borrowed from SciPy have no slope here."""

_TWO_OVER_ROOT_PI, _ROOT_TWO = 2 / math.sqrt(math.pi), math.sqrt(2)
_LARGEST, _LEAST_POSITIVE = 1e308, 5e-324


@inlined
def _with_slope(operation: int, x: float) -> tuple[float, float]:
    """Return a function of one number and its slope. ``gammaln`` needs a positive number."""
    if operation == RECIPROCAL:
        value = 1.0 / x
        return value, -value * value
    if operation == EXP:
        value = exp(x)
        return value, value
    if operation == LOG:
        return log(x), 1.0 / x
    if operation == LOG1P:
        return log1p(x), 1.0 / (1.0 + x)
    if operation == EXPM1:
        return expm1(x), exp(x)
    if operation == SOFTPLUS:
        small = exp(-abs(x))
        return softplus_from(x, small), select(x > 0.0, 1.0, small) / (1.0 + small)
    if operation == SIGMOID:
        small = exp(-abs(x))
        larger = 1.0 / (1.0 + small)
        return select(x > 0.0, larger, small * larger), small * larger * larger
    if operation == SQRT:
        value = np.sqrt(x)
        return value, 0.5 / value
    if operation == ABS:
        return abs(x), select(x > 0.0, 1.0, select(x < 0.0, -1.0, 0.0))
    if operation == TANH:
        less = expm1(-2.0 * abs(x))
        value = select(x < 0.0, less, -less) / (2.0 + less)
        return value, 1.0 - value * value
    if operation == GAMMALN:
        return log_gamma(x)
    if operation == ERFC:
        bell = exp(-x * x)
        tail = 2.0 * scaled_tail(_ROOT_TWO * abs(x)) * bell
        return select(x < 0.0, 2.0 - tail, tail), -_TWO_OVER_ROOT_PI * bell
    if operation == ERFCX:
        tail = 2.0 * scaled_tail(_ROOT_TWO * abs(x))
        value = select(x < 0.0, 2.0 * exp(x * x) - tail, tail)
        return value, 2.0 * x * value - _TWO_OVER_ROOT_PI
    if operation == SIN:
        return math.sin(x), math.cos(x)
    if operation == ARCTAN:
        return math.atan(x), 1.0 / (1.0 + x * x)
    return np.floor(x), 0.0


@internal
def with_slope(operation: int, x: float) -> tuple[float, float]:
    """Return a function of one number and its slope."""
    if operation == GAMMALN and x <= 0.0:  # By reflection.
        value, slope = log_gamma(1.0 - x)
        sine = math.sin(math.pi * x) if x != np.floor(x) else 0.0
        return np.log(math.pi / abs(sine)) - value, slope - math.pi * math.cos(math.pi * x) / sine
    return _with_slope(operation, x)


@internal
def one_value(operation: int, a: float, b: float, c: float) -> float:
    """Return any operation's result."""
    if operation >= FIRST_UNARY:
        return with_slope(operation, a)[0]
    if operation == SWITCH:
        return b if a != 0.0 else c
    if operation <= MUL:
        return a + b if operation == ADD else a - b if operation == SUB else a * b
    return 1.0 if (a < b and operation != EQ) or (a == b and operation != LT) else 0.0


@inlined
def _each(operation: int, x: Array, values: Array, slopes: Array | None) -> None:
    for i in range(values.size):
        values[i], slope = _with_slope(operation, x[i])
        if slopes is not None:
            slopes[i] = slope


@inlined
def _one_by_one(operation: int, x: Array, values: Array, slopes: Array | None) -> None:
    """As `_each`, by calls that are not inlined: slower, but right for a negative ``gammaln``."""
    for i in range(values.size):
        values[i], slope = with_slope(operation, x[i])
        if slopes is not None:
            slopes[i] = slope


@inlined
def values_of(operation: int, x: Array, values: Array) -> None:
    """Fill a vector with a function. No slope is computed."""
    with_slopes(operation, x, values, None)


@internal
def with_slopes(operation: int, x: Array, values: Array, slopes: Array | None) -> None:
    """Fill two vectors with a function and its slope. Each loop here is its own vector code."""
    if operation == RECIPROCAL:
        _each(RECIPROCAL, x, values, slopes)
    elif operation == EXP:
        _each(EXP, x, values, slopes)
    elif operation == LOG:
        _each(LOG, x, values, slopes)
    elif operation == LOG1P:
        _each(LOG1P, x, values, slopes)
    elif operation == EXPM1:
        _each(EXPM1, x, values, slopes)
    elif operation == SOFTPLUS:
        _each(SOFTPLUS, x, values, slopes)
    elif operation == SIGMOID:
        _each(SIGMOID, x, values, slopes)
    elif operation == SQRT:
        _each(SQRT, x, values, slopes)
    elif operation == ABS:
        _each(ABS, x, values, slopes)
    elif operation == TANH:
        _each(TANH, x, values, slopes)
    elif operation == ERFC:
        _each(ERFC, x, values, slopes)
    elif operation == ERFCX:
        _each(ERFCX, x, values, slopes)
    elif operation == GAMMALN:
        _each(GAMMALN, x, values, slopes)
        negative = 0  # Counted first, or LLVM would compute every entry's reflection in case.
        for i in range(values.size):
            negative += x[i] <= 0.0
        if negative:
            _one_by_one(operation, x, values, slopes)
    else:
        _one_by_one(operation, x, values, slopes)


def bounds(name: str, lows: list[Array], highs: list[Array]) -> tuple[Array, Array]:
    """Return bounds on a result in exact arithmetic, from bounds on its operands.

    A bound of NaN says that the number may be infinite, or no number at all.
    """
    low, high = lows[0], highs[0]
    if name in borrowed.NAMES:
        return np.full_like(low, np.nan), np.full_like(low, np.nan)
    if name in ("lt", "le"):
        holds, fails = IN_NUMPY[name], IN_NUMPY["le" if name == "lt" else "lt"]
        return 1.0 * holds(high, lows[1]), 1.0 - fails(highs[1], low)
    if name == "eq":
        return 1.0 * ((high == lows[1]) & (low == highs[1])), 1.0 - (high < lows[1]) - (
            highs[1] < low
        )
    if name == "switch":
        either = np.minimum(lows[1], lows[2]), np.maximum(highs[1], highs[2])
        low, high = (
            np.where(lows[0] > 0, ends[1], np.where(highs[0] == 0, ends[2], both))
            for ends, both in zip((lows, highs), either, strict=True)
        )
        return _where(np.isfinite(low) & np.isfinite(high), low, high)
    is_real = np.isfinite(low) & np.isfinite(lows[-1])
    is_positive: Array | bool = False
    if name == "add":
        low, high = low + lows[1], high + highs[1]
    elif name == "sub":
        low, high = low - highs[1], high - lows[1]
    elif name == "mul":
        corners = [one * other for one in (low, high) for other in (lows[1], highs[1])]
        is_positive = (low > 0) & (lows[1] > 0)
        low, high = np.min(corners, axis=0), np.max(corners, axis=0)
    elif name == "reciprocal":
        is_real &= (low > 0) | (high < 0)
        low, high = 1 / high, 1 / low
    elif name == "abs":
        low, high = np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)
    elif name in ("erfc", "erfcx"):
        low, high, is_positive = IN_NUMPY[name](high), IN_NUMPY[name](low), True
    elif name == "sin":
        low, high = np.full_like(low, -1), np.ones_like(low)
    elif name == "gammaln":
        is_real &= low > 0
        low, high = np.full_like(low, -1), np.full_like(low, _LARGEST)
    else:  # The others increase.
        low, high = IN_NUMPY[name](low), IN_NUMPY[name](high)
        is_real &= low > -np.inf
        is_positive = name in ("exp", "softplus", "sigmoid")
    least = np.where(is_positive, _LEAST_POSITIVE, -_LARGEST)
    return _where(is_real, *(np.minimum(np.maximum(end, least), _LARGEST) for end in (low, high)))


def _where(is_real: Array, low: Array, high: Array) -> tuple[Array, Array]:
    return np.where(is_real, low, np.nan), np.where(is_real, high, np.nan)


def real_line(size: int) -> tuple[Array, Array]:
    """Return the bounds of numbers that are only known to be finite."""
    return np.full(size, -_LARGEST), np.full(size, _LARGEST)
