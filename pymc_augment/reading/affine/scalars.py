"""PyTensor's scalar operations, and small factorisations, in the tape's instructions."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.reading.affine.recorder import Recorder
from pymc_augment.reading.limits import SMALL
from pymc_augment.tape.tape import ONE, OPERATIONS, ZERO


class Records(Protocol):
    """What these rules need of a `Recorder`. A reversible tape's ledger has it too."""

    def apply(self, operation: str, /, *operands: Array | int) -> Array: ...
    def constants(self, values: Any) -> Array: ...
    def known_values(self, registers: Array) -> Array: ...


def record(recorder: Records, name: str, operands: list[Array]) -> Array | None:
    """Record the scalar operation of this name, or return None if the tape has no such thing."""
    do, number = recorder.apply, recorder.constants
    if name == "Pow" and max(map(np.size, operands)) > SMALL**2:
        return _power(recorder, *np.broadcast_arrays(*operands))
    if name.lower() in OPERATIONS:
        return do(name.lower(), *operands)

    def negated(x: Array) -> Array:
        return do("sub", ZERO, x)

    def larger(x: Array, y: Array) -> Array:
        return do("switch", do("lt", x, y), y, x)

    def smaller(x: Array, y: Array) -> Array:
        return do("switch", do("lt", y, x), y, x)

    def normal_quantile(p: Array) -> Array:
        # Newton's method on the log CDF of the nearer tail, which is concave.
        log_tail = do("log", smaller(p, do("sub", ONE, p)))
        x = do("sqrt", negated(log_tail))
        for _ in range(6):
            tail = do("mul", number(0.5), do("erfc", x))
            ratio = do(
                "mul", do("mul", tail, number(math.sqrt(math.pi))), do("exp", do("mul", x, x))
            )
            x = do("add", x, do("mul", do("sub", do("log", tail), log_tail), ratio))
        return do("switch", do("lt", p, number(0.5)), negated(x), x)  # The quantile over root 2.

    def scaled_erfc(x: Array) -> Array:
        # Past 25 the two factors leave the range of floats, and the asymptotic series is exact.
        step, series = do("div", number(-0.5), do("mul", x, x)), np.asarray(ONE)
        for odd in (11, 9, 7, 5, 3, 1):
            series = do("add", ONE, do("mul", do("mul", step, number(odd)), series))
        far = do("div", series, do("mul", x, number(math.sqrt(math.pi))))
        near = do("mul", do("erfc", x), do("exp", do("mul", x, x)))
        return do("switch", do("lt", x, number(25.0)), near, far)

    def gamma(x: Array) -> Array:
        sine = do("sin", do("mul", x, number(math.pi)))
        is_positive = do("switch", do("lt", ZERO, x), ONE, do("lt", ZERO, sine))
        size = do("exp", do("gammaln", x))
        return do("switch", is_positive, size, negated(size))

    derived: dict[str, Callable[..., Any]] = {
        "GT": lambda x, y: do("lt", y, x),
        "GE": lambda x, y: do("le", y, x),
        "NEQ": lambda x, y: do("sub", ONE, do("eq", x, y)),
        "AND": lambda x, y: do("mul", x, y),
        "OR": larger,
        "Invert": lambda x: do("sub", ONE, x),
        "Maximum": larger,
        "Minimum": smaller,
        "Clip": lambda x, low, high: smaller(larger(x, low), high),
        "Sqr": lambda x: do("mul", x, x),
        "Reciprocal": lambda x: do("div", ONE, x),
        "Sign": lambda x: do("sub", do("lt", ZERO, x), do("lt", x, ZERO)),
        "Sigmoid": lambda x: do("exp", negated(do("softplus", negated(x)))),
        "Log1mexp": lambda x: do("log", negated(do("expm1", x))),
        "Erf": lambda x: do("sub", ONE, do("erfc", x)),
        "Erfcx": scaled_erfc,
        "Erfcinv": lambda x: negated(normal_quantile(do("mul", x, number(0.5)))),
        "Erfinv": lambda x: normal_quantile(do("mul", do("add", x, ONE), number(0.5))),
        "Cos": lambda x: do("sin", do("add", x, number(math.pi / 2))),
        "Tan": lambda x: do("div", do("sin", x), derived["Cos"](x)),
        "Cosh": lambda x: do("mul", number(0.5), do("add", do("exp", x), do("exp", negated(x)))),
        "ArcTanh": lambda x: do(
            "mul", number(0.5), do("sub", do("log1p", x), do("log1p", negated(x)))
        ),
        "Exp2": lambda x: do("pow", number(2.0), x),
        "Log2": lambda x: do("div", do("log", x), number(math.log(2))),
        "Log10": lambda x: do("div", do("log", x), number(math.log(10))),
        "Gamma": gamma,
        "IsNan": lambda x: do("sub", ONE, do("eq", x, x)),
        "IsInf": lambda x: do("eq", do("abs", x), number(math.inf)),
    }
    function = derived.get(name.removeprefix("Scalar"))
    return None if function is None else function(*operands)


def _power(recorder: Records, base: Array, exponent: Array) -> Array:
    """Record many powers, as far as possible by operations that vectorise."""
    do, fixed = recorder.apply, np.unique(recorder.known_values(exponent)).tolist()
    if fixed in ([2], [3]):
        return do("mul", do("mul", base, base), base if fixed == [3] else ONE)
    if fixed == [0.5]:
        return do("sqrt", base)
    values, result = recorder.known_values(base), np.empty(base.shape, int)
    plain = (values > 0) & (values < np.inf)
    logs = recorder.constants(np.log(values[plain]))
    result[plain] = do("exp", do("mul", logs, exponent[plain]))
    result[~plain] = do("pow", base[~plain], exponent[~plain])
    return result


def record_reduction(recorder: Recorder, name: str, values: Array, axes: tuple[int, ...]) -> Array:
    """Record a reduction by the scalar operation of this name."""
    moved = np.moveaxis(values, axes, range(len(axes)))
    slices = moved.reshape(math.prod(moved.shape[: len(axes)]), *moved.shape[len(axes) :])
    if name in ("AND", "OR"):
        slices = recorder.apply("switch", slices, ONE, ZERO)
    while len(slices) > SMALL**2:  # By halves, which makes a few long runs.
        half = len(slices) // 2
        pairs = record(recorder, name, [slices[:half], slices[half : 2 * half]])
        assert pairs is not None
        slices = np.concatenate([pairs, slices[2 * half :]])
    neutral = np.full(slices.shape[1:], ONE if name in ("Mul", "AND") else ZERO)
    total = np.asarray(slices[0]) if len(slices) else neutral
    for operand in slices[1:]:
        combined = record(recorder, name, [total, operand])
        assert combined is not None
        total = combined
    return total


def record_cholesky(recorder: Recorder, matrix: Array) -> Array:
    """Record the lower Cholesky factor of the last two axes."""
    root = np.full(matrix.shape, ZERO)
    for row, column in zip(*np.tril_indices(matrix.shape[-1]), strict=True):
        rest = matrix[..., row, column]
        for earlier in range(column):
            product = recorder.apply("mul", root[..., row, earlier], root[..., column, earlier])
            rest = recorder.apply("sub", rest, product)
        root[..., row, column] = (
            recorder.apply("sqrt", rest)
            if row == column
            else recorder.apply("div", rest, root[..., column, column])
        )
    return root


def record_inverse(recorder: Records, matrix: Array) -> Array:
    """Record the inverse of positive definite matrices, which needs no pivoting."""
    do, size = recorder.apply, matrix.shape[-1]
    identity = np.broadcast_to(np.where(np.eye(size), ONE, ZERO), matrix.shape)
    table = np.concatenate([matrix, identity], axis=-1)
    for k in range(size):
        pivot = do("mul", table[..., [k], :], do("div", ONE, table[..., [k], :][..., [k]]))
        table = do("sub", table, do("mul", table[..., [k]], pivot))
        table[..., [k], :] = pivot
    return table[..., size:]


def record_pivots(recorder: Records, matrix: Array) -> Array:
    """Record the pivots of Gaussian elimination, whose product is the determinant."""
    do, pivots = recorder.apply, []
    while matrix.shape[-1] > 1:
        pivots.append(matrix[..., 0, 0])
        shares = do("div", matrix[..., 1:, :1], matrix[..., :1, :1])
        matrix = do("sub", matrix[..., 1:, 1:], do("mul", shares, matrix[..., :1, 1:]))
    return np.stack([*pivots, matrix[..., 0, 0]], axis=-1)
