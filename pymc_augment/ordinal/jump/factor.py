"""The Gaussian approximation to one structure's posterior, factored a column at a time.

With precision ``L @ L.T`` and shift ``w``, the increments p make ``L.T @ p - w`` standard normal.
The last rows of L describe the last columns with all the earlier ones integrated out.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_augment.compiling import Array, internal
from pymc_augment.gaussian.triangular import solve_lower
from pymc_augment.ordinal.jump.prior import width
from pymc_augment.ordinal.jump.quadratic import Quadratic
from pymc_augment.sums import dot


class Factor(NamedTuple):
    """An approximation, and the rows of L and w that have been built from it."""

    fit: Quadratic
    sds: Array  # The priors' sds, as the approximation takes them.
    lower: Array
    shift: Array
    places: Array  # Each row's increment, in their flattened matrix.
    entries: Array  # And in the quadratic.
    built: Array  # At a column's first row, what the rows from there were built for; else -1.
    work: Array  # Two spare vectors, with an entry for every increment.
    spare: Array


def new_factor(fit: Quadratic, sds: Array) -> Factor:
    """Return a factor with no rows yet."""
    size = len(fit.linear)
    indices, vectors = np.full((3, size + 1), -1, dtype=np.int64), np.zeros((2, sds.size))
    return Factor(fit, sds, np.zeros((size, size)), np.zeros(size), *indices, *vectors)


@internal
def append_column(factor: Factor, size: int, column: int, kind: int) -> int:
    """Add a column's rows after the first ``size``, unless they are there. Return the new size.

    Set ``factor.built[0]`` to -1 whenever the fit or the sds may have changed.
    """
    fit, sds = factor.fit, factor.sds
    used = width(kind, sds.shape[1])
    if used == 0 or factor.built[size] == 3 * column + kind:
        return size + used
    for position in range(used):
        # An increment is part of the coefficients at its own threshold and all later ones.
        precision = 0.0
        for later in range(position, used):
            precision += 1.0 / sds[column, later] ** 2
        index, own = size + position, fit.first[column] + position
        factor.places[index], factor.entries[index] = column * sds.shape[1] + position, own
        row = factor.lower[index]
        for other in range(index + 1):
            row[other] = fit.curvature[own, factor.entries[other]]
            row[other] += precision if other >= size else 0.0
        left, diagonal = row[:index], row[index]
        solve_lower(factor.lower, left)
        # Rounding can eat the pivot of a collinear column. Any positive one is valid.
        row[index] = math.sqrt(max(diagonal - dot(left, left), 1e-14 * abs(diagonal)))
        factor.shift[index] = (fit.linear[own] - dot(left, factor.shift)) / row[index]
    factor.built[size], factor.built[size + used] = 3 * column + kind, -1
    return size + used


@internal
def factor_structure(factor: Factor, structure: Array) -> int:
    """Factor all of a structure's columns in their own order, and return the size."""
    size: Any = np.int64(0)  # A literal 0 would compile the callee twice.
    for column in range(len(structure)):
        size = append_column(factor, size, column, structure[column])
    return size
