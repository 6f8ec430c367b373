"""The Gaussian approximation to one structure's posterior, factored a column at a time.

With precision ``L @ L.T`` and shift ``w``, the increments p make ``L.T @ p - w`` standard normal.
The last rows of L describe the last columns with all the earlier ones integrated out.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_augment.compiling import Array, internal
from pymc_augment.ordinal.likelihood import add_multiple, dot
from pymc_augment.ordinal.prior import width
from pymc_augment.ordinal.quadratic import Quadratic


class Factor(NamedTuple):
    """The factor's rows, and the increment that each belongs to."""

    lower: Array
    shift: Array
    column: Array
    position: Array
    built: Array  # At a column's first row, what the rows from there were built for; else -1.


def new_factor(size: int) -> Factor:
    """Return room for a factor of ``size`` rows."""
    column, position, built = (np.full(size + 1, -1, dtype=np.int64) for _ in range(3))
    return Factor(np.zeros((size, size)), np.zeros(size), column, position, built)


@internal
def append_column(
    factor: Factor, size: int, fit: Quadratic, sds: Array, column: int, kind: int
) -> int:
    """Add a column's rows after the first ``size``, unless they are there. Return the new size.

    Set ``factor.built[0]`` to -1 whenever the fit or the prior ``sds`` change.
    """
    used = width(kind, sds.shape[1])
    if used == 0 or factor.built[size] == 3 * column + kind:
        return size + used
    for position in range(used):
        # An increment is part of the coefficients at its own threshold and all later ones.
        precision = 0.0
        for later in range(position, used):
            precision += 1.0 / sds[column, later] ** 2
        index, own = size + position, fit.first[column] + position
        factor.column[index], factor.position[index] = column, position
        row = factor.lower[index]
        for other in range(index + 1):
            entry = fit.curvature[own, fit.first[factor.column[other]] + factor.position[other]]
            entry += precision if other >= size else 0.0
            rest = entry - dot(row, factor.lower[other], 0, other)
            if other < index:
                row[other] = rest / factor.lower[other, other]
            else:
                # Rounding can eat the pivot of a collinear column. Any positive one is valid.
                row[other] = math.sqrt(max(rest, 1e-14 * abs(entry)))
        factor.shift[index] = (fit.linear[own] - dot(row, factor.shift, 0, index)) / row[index]
    factor.built[size], factor.built[size + used] = 3 * column + kind, -1
    return size + used


@internal
def factor_structure(factor: Factor, fit: Quadratic, sds: Array, structure: Array) -> int:
    """Factor all of a structure's columns in their own order, and return the size."""
    size: Any = np.int64(0)  # A literal 0 would compile the callee twice.
    for column in range(len(structure)):
        size = append_column(factor, size, fit, sds, column, structure[column])
    return size


@internal
def solve_lower(factor: Factor, size: int, vector: Array) -> None:
    """Multiply a vector by the inverse of L, in place."""
    for index in range(size):
        row = factor.lower[index]
        vector[index] = (vector[index] - dot(row, vector, 0, index)) / row[index]


@internal
def solve_upper(factor: Factor, size: int, vector: Array) -> None:
    """Multiply a vector by the inverse of ``L.T``, in place."""
    for index in range(size - 1, -1, -1):
        vector[index] /= factor.lower[index, index]
        add_multiple(vector, -vector[index], factor.lower[index], 0, index)
