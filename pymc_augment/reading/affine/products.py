"""The rules for products, which tell a design from a scale."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.affine.tensor import ABSENT, Affine
from pymc_augment.reading.graph import NotAffine, quoted
from pymc_augment.reading.limits import MOST_REGISTERS, SMALL
from pymc_augment.tape.tape import ONE

_MOST_SPELLED_OUT = 100_000_000  # Scalar products in a matrix product that is not a design.
_MOSTLY = 0.75


def multiply(
    reader: Interpreter, factors: Sequence[Variable], divisors: Sequence[Variable]
) -> Affine:
    """Return an elementwise product."""
    _check_linear(reader, factors, divisors)
    leader, *rest = sorted(
        factors, key=lambda f: (not reader.has_coordinates(f), reader.is_numeric(f))
    )
    if reader.is_numeric(leader):
        result, rest = Affine.constant(1.0), list(factors)
    else:
        result = reader.read(leader)
    for number, factor in enumerate([*rest, *divisors]):
        divides = number >= len(rest)
        if not reader.graph.depends(factor):
            weight = np.asarray(reader.values[factor])
            with np.errstate(divide="ignore"):
                weight = np.divide(1, weight, dtype=float) if divides else weight
            if result.has_coordinates:
                weight = _finite(reader, factor, weight, leader)
            result = result.scaled(weight)
            continue
        other = reader.read(factor)
        if divides:
            gain = reader.recorder.apply("div", ONE, other.registers(reader.recorder))
            other = Affine.of_registers(gain)
        result = result.times(other, reader.recorder)
    return result


def _check_linear(
    reader: Interpreter, factors: Sequence[Variable], divisors: Sequence[Variable] = ()
) -> None:
    def rank(factor: Variable) -> tuple[bool, int]:
        value = reader.read(factor)
        filled = np.zeros(value.shape, bool)
        for term in value.terms:
            filled |= term.source is not None and term.index != ABSENT
        size = sum(reader.known[rv].size for rv in reader.gaussians_in(factor))
        return filled.sum() > _MOSTLY * filled.size, size

    # Of two multiplied Gaussians, one that only fills gaps in data belongs to the design. Failing
    # that, the smaller is the likelier scale.
    linear = list(filter(reader.has_coordinates, factors))
    linear = sorted(linear, key=rank) if len(linear) > 1 else linear
    if blamed := [*filter(reader.has_coordinates, divisors), *linear[:-1]]:
        culprits = reader.gaussians_in(blamed[0])
        raise NotAffine(culprits, "it multiplies or divides another coefficient")


def _finite(reader: Interpreter, data: Variable, values: Any, coefficients: Variable) -> Any:
    """Return a design with zeros for NaN and inf, and note those in ``reader.gaps``."""
    entries = values.data if sparse.issparse(values) else values
    with np.errstate(all="ignore"):
        if entries.dtype.kind != "f" or np.isfinite(entries.sum()) or np.isfinite(entries).all():
            return values
    first = int(np.argmin(np.isfinite(entries).ravel()))
    if sparse.issparse(values):
        where = [int(axis[first]) for axis in values.tocoo().coords]
    else:
        where = [int(i) for i in np.unravel_index(first, values.shape)]
    place = ", ".join(f"{axis} {i}" for axis, i in zip(("row", "column"), where, strict=False))
    named = f" '{data.name}'" if data.name else ""
    gap = UnsupportedModelError(
        f"Cannot sample {quoted(reader.owned_in(coefficients))}: the design{named} that multiplies "
        f"it holds {'NaN' if np.isnan(entries.flat[first]) else 'inf'} at "
        f"{place if 0 < len(where) <= 2 else f'index {tuple(where)}'}. Drop or impute that value."
    )
    reader.gaps.append(gap)
    values = values.copy()
    np.nan_to_num(values.data if sparse.issparse(values) else values, False, 0, 0, 0)
    return values


def dot(reader: Interpreter, variable: Variable, left: Variable, right: Variable) -> Affine:
    """Return a matrix product, with NumPy's ``matmul`` rules for axes."""
    _check_linear(reader, [left, right])
    flipped = reader.has_coordinates(left) or reader.is_numeric(right)
    data, other = (right, left) if flipped else (left, right)
    value = reader.read(other)
    axis = len(value.shape) - (1 if flipped or other.ndim == 1 else 2)
    matrix = reader.values[data] if reader.is_numeric(data) else None
    if sparse.issparse(matrix) and not value.has_coordinates:
        raise reader.unsupported(variable, "a sparse product")
    if value.has_coordinates and matrix is not None and not _is_fed(reader, data, matrix):
        matrix = reader.bake(data, _finite(reader, data, matrix, other))
        if _is_design(matrix, value, axis):
            return _apply_design(matrix, value, axis, flipped, varies=False)
        mixes = max(matrix.shape[-2:]) <= SMALL and math.prod(matrix.shape[:-2]) == 1
        factor = reader.read(data) if mixes else Affine.constant(matrix)
    else:
        factor = reader.read(data)
        if value.has_coordinates and (scaled := _scaled_columns(factor, flipped)) is not None:
            matrix, gains = _finite(reader, data, scaled[0], other), Affine.of_registers(scaled[1])
            value = value.moveaxis(axis, -1).times(gains, reader.recorder).moveaxis(-1, axis)
            return _apply_design(matrix, value, axis, flipped, varies=False)
        # A short vector or a small matrix mixes a few effects, and needs no columns of its own.
        is_large = value.has_coordinates and max(factor.shape[-2:]) > SMALL and data.ndim > 1
        if is_large and _is_design(np.broadcast_to(0, factor.shape), value, axis):
            return _apply_design(factor.registers(reader.recorder), value, axis, flipped, True)
    first, second = (value, factor) if flipped else (factor, value)
    if right.ndim > 1:
        first = first.view(lambda array: array[..., None])
        second = second.view(lambda array: array[..., None, :, :]) if left.ndim > 1 else second
    if math.prod(np.broadcast_shapes(first.shape, second.shape)) > _MOST_SPELLED_OUT:
        raise reader.unsupported(variable, "a very large matrix product")
    value, factor = (first, second) if flipped else (second, first)
    product = value.times(factor, reader.recorder)
    return product.sum(len(product.shape) - (2 if right.ndim > 1 else 1))


def _scaled_columns(factor: Affine, flipped: bool) -> tuple[Array, Array] | None:
    """Return ``X`` and the registers of ``s``, if a design is ``X * s`` for scales by column."""
    if len(factor.shape) != 2 or len(factor.terms) != 1 or max(factor.shape) <= SMALL:
        return None
    (term,), shape = factor.terms, factor.shape
    gains = np.broadcast_to(term.gain, shape).T if flipped else np.broadcast_to(term.gain, shape)
    if gains.strides[0] or term.index.size > 1:
        return None
    return np.broadcast_to(term.weight, shape), gains[0]


def _is_fed(reader: Interpreter, data: Variable, matrix: Any) -> bool:
    """Say whether another step's variables move a matrix, and it can go on the tape."""
    fits = not sparse.issparse(matrix) and matrix.size <= MOST_REGISTERS
    return fits and bool(reader.graph.depends(data)) and not reader.graph.lengths(data)


def _is_design(matrix: Any, value: Affine, axis: int) -> bool:
    """Say whether one matrix applies to all of a value, and does more than mix a few effects."""
    if sparse.issparse(matrix):
        return True
    if math.prod(matrix.shape[:-2]) > 1:
        return math.prod(value.shape[:-2]) == 1
    return max(matrix.shape[-2:]) > SMALL or value.size <= value.shape[axis] * SMALL


def _apply_design(matrix: Any, value: Affine, axis: int, flipped: bool, varies: bool) -> Affine:
    if matrix.ndim == 1:
        return value.along(axis, matrix[None]).moveaxis(axis, 0).view(lambda array: array[0])
    if flipped:
        matrix = matrix.T if matrix.ndim == 2 else np.swapaxes(matrix, -1, -2)
    if matrix.ndim == 2:
        return value.along(axis, matrix, varies)
    lead = matrix.shape[:-1]
    flat = matrix.reshape(math.prod(lead), matrix.shape[-1])
    if math.prod(lead[:-1]) == 1:
        return value.along(axis, flat, varies)
    product = value.moveaxis(axis, 0).left_multiplied(flat, varies)
    product = product.view(lambda array: array.reshape(*lead, -1))
    return product.moveaxis(-1, -2) if flipped else product


def solve(reader: Interpreter, variable: Variable) -> Affine:
    """Return the solution of a linear system with a numeric matrix, as in a QR decomposition."""
    node = variable.owner
    matrix, right = node.inputs
    op = getattr(node.op, "core_op", node.op)
    if not reader.is_numeric(matrix):
        raise reader.unsupported(matrix, "a solve")
    value, values = reader.read(right), np.asarray(reader.values[matrix], float)
    size = values.shape[-1]
    if values.size != size * size:
        raise reader.unsupported(variable, "a batch of solves")
    core = op.make_node(
        *(v.type.clone(shape=(None,) * n)() for v, n in [(matrix, 2), (right, op.b_ndim)])
    )
    inverse = reader.graph.perform(core, [values.reshape(size, size), np.eye(size)])[0]
    inverse = _finite(reader, matrix, inverse, right)
    inverse, axis = reader.bake(matrix, inverse), -op.b_ndim
    value = value.broadcast((1,) * variable.ndim)
    if value.has_coordinates:
        return value.along(axis, inverse)
    if size > SMALL**2:
        raise reader.unsupported(variable, "a large solve")
    spread = value.moveaxis(axis, -1).view(lambda array: array[..., None, :])
    return spread.scaled(inverse).sum(len(value.shape)).moveaxis(-1, axis)
