"""A changing set of columns, whose coordinates are integrated out of Gaussian rows.

With the rows' curvature ``W`` and slope ``r``, and the members' columns ``Z`` times their gains,
the members have precision ``diag(p) + Z'WZ = LL'``, and ``L'x`` has mean ``y = L^-1 Z'r``. A column
joins or leaves at a cost of rows x members.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Arrays
from pymc_augment.compiling import Array, lean_kernel, summing_kernel
from pymc_augment.sums import dot
from pymc_augment.variates.normal import next_normal

COORDINATE, SLOT, COUNT = range(3)


class Active(NamedTuple):
    """The members.

    Attributes
    ----------
    weighted : ndarray
        Each member's ``Wz``, in the row that is its slot.
    root : ndarray
        ``L``, with ``y`` as the last row.
    table : ndarray
        Each member's coordinate and slot, and first in the last row, their count.
    """

    weighted: Array
    root: Array
    table: Array


def new_active(room: int, rows: int) -> Active:
    """Return an empty set."""
    table = np.zeros((3, room), np.int64)
    table[SLOT] = np.arange(room)
    return Active(np.empty((room, rows)), np.zeros((room + 1, room)), table)


@summing_kernel
def weighted_dot(left: Array, weights: Array, right: Array) -> float:
    """Return ``left' W right``."""
    total = 0.0
    for i in range(left.size):
        total += left[i] * weights[i] * right[i]
    return total


@summing_kernel
def _dots(weighted: Array, slots: Array, column: Array, out: Array) -> None:
    last = slots.size - 1
    for k in range(0, last + 1, 4):  # Four at a time, so that one load of the column serves all.
        z0, z1 = weighted[slots[k]], weighted[slots[min(k + 1, last)]]
        z2, z3 = weighted[slots[min(k + 2, last)]], weighted[slots[min(k + 3, last)]]
        t0 = t1 = t2 = t3 = 0.0
        for i in range(column.size):
            x = column[i]
            t0, t1, t2, t3 = t0 + x * z0[i], t1 + x * z1[i], t2 + x * z2[i], t3 + x * z3[i]
        out[min(k + 3, last)], out[min(k + 2, last)], out[min(k + 1, last)], out[k] = t3, t2, t1, t0


@lean_kernel
def project(active: Arrays, column: Array, out: Array) -> None:
    """Write ``L^-1 Z'W column``."""
    weighted, root, table = active
    _dots(weighted, table[SLOT, : table[COUNT, 0]], column, out)
    for k in range(table[COUNT, 0]):
        out[k] = (out[k] - dot(out[:k], root[k])) / root[k, k]


@lean_kernel
def join(
    active: Arrays, rows: Arrays, column: Array, gain: float, prior: float, coordinate: int
) -> None:
    """Add a member, whose effect the rows' slope leaves out."""
    (weighted, root, table), (curvature, slope) = active, rows
    k, mean = table[COUNT, 0], root[-1]
    new, own = root[k][:k], weighted[table[SLOT, k]]
    project(active, column, new)
    for j in range(k):
        new[j] *= gain
    for i in range(column.size):
        own[i] = gain * curvature[i] * column[i]
    # Only rounding could make the data's share of a pivot negative.
    root[k, k] = math.sqrt(prior + max(gain * dot(column, own) - dot(new, new), 0.0))
    mean[k] = (gain * dot(column, slope) - dot(new, mean)) / root[k, k]
    table[COORDINATE, k], table[COUNT, 0] = coordinate, k + 1


@lean_kernel
def leave(active: Arrays, coordinate: int) -> bool:
    """Remove a member by plane rotations, and say whether it was one."""
    _, root, table = active
    last, at, mean = table[COUNT, 0] - 1, 0, root[-1]
    while at <= last and table[COORDINATE, at] != coordinate:
        at += 1
    if at > last:
        return False
    freed = table[SLOT, at]
    for k in range(at, last):
        table[COORDINATE, k], table[SLOT, k] = table[COORDINATE, k + 1], table[SLOT, k + 1]
        for j in range(k + 2):
            root[k, j] = root[k + 1, j]
    for k in range(at, last):
        length = math.sqrt(root[k, k] ** 2 + root[k, k + 1] ** 2)
        c, s = root[k, k] / length, root[k, k + 1] / length
        for j in range(k, last):
            left, right = root[j, k], root[j, k + 1]
            root[j, k], root[j, k + 1] = c * left + s * right, c * right - s * left
        mean[k], mean[k + 1] = c * mean[k] + s * mean[k + 1], c * mean[k + 1] - s * mean[k]
    table[SLOT, last], table[COUNT, 0] = freed, last
    return True


@lean_kernel
def draw(active: Arrays, stream: Array, state: Array) -> None:
    """Draw the members' coordinates, which uses ``y`` up."""
    _, root, table = active
    mean = root[-1]
    for k in range(table[COUNT, 0] - 1, -1, -1):
        value = (mean[k] + next_normal(stream)) / root[k, k]
        state[table[COORDINATE, k]] = value
        for j in range(k):
            mean[j] -= root[k, j] * value
