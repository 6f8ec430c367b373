"""The Cholesky factor of a sparse precision whose pattern never changes (Rue, 2001).

A map's prior gives each row of the precision a sum of zero, or nearly. Under a small scale the last
pivot is then a difference of huge numbers. So the sums of the rows are carried through the
elimination in place of the diagonal. The links are negative, and so each pivot is found by adding
positive numbers alone (Grassmann, Taksar and Heyman, 1985).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_augment.calls.flow import Arrays
from pymc_augment.compiling import Array, kernel, lean_kernel

_ONE = np.uint64(1)  # Unsigned indices spare every look-up a check for a negative one.
# With no information in the data, only a prior on its sum holds a map's level. That comes after the
# factor, which this far smaller precision keeps regular until then.
_NEXT_TO_NOTHING = 1e-200


class Pattern(NamedTuple):
    """Where ``L`` is not zero.

    Column ``j`` has the entries from ``starts[j]`` on, which lie in ``rows``; the first is its
    diagonal, stored inverted. Row ``j`` has, left of its diagonal, the entries
    ``spans[row_starts[j] : row_starts[j + 1], 0]``, whose columns end at the second number. The
    third says that the next entry's column has the same rows from there on.
    """

    starts: Array
    rows: Array
    row_starts: Array
    spans: Array

    def find(self, one: Array, other: Array) -> Array:
        """Return the entries for some pairs of places, in either order."""
        size = self.starts.size - 1
        keys = np.repeat(np.arange(size) * size, np.diff(self.starts)) + self.rows
        low, high = np.minimum(one, other).astype(int), np.maximum(one, other).astype(int)
        return np.searchsorted(keys, low * size + high).astype(np.uint32)

    @property
    def products(self) -> int:
        """How many multiplications a factor takes."""
        return int(np.diff(self.spans[:, :2].astype(int)).sum())


def analyse(one: Array, other: Array, size: int) -> tuple[Array, Pattern]:
    """Order unknowns, of which these pairs are linked, for a sparse factor; return their places."""
    from scipy.sparse.linalg import splu

    links = sparse.coo_array((np.ones(one.size), (one, other)), (size, size))
    links = (links + links.T).tocoo()
    dominant = sparse.csc_array(sparse.diags_array(1 + links.sum(axis=0)) + links)
    dominant.indices, dominant.indptr = (
        own.astype(np.intc) for own in (dominant.indices, dominant.indptr)
    )
    place = splu(dominant, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).perm_c
    ordered = sparse.csr_array((links.data, (place[links.row], place[links.col])), links.shape)
    graph = ordered.indptr.astype(int), ordered.indices.astype(int)
    row_starts = np.zeros(size + 1, int)
    _fill_in(*graph, row_starts, np.empty(0, int))
    _fill_in(*graph, row_starts, columns := np.empty(row_starts[-1], int))
    rows = np.repeat(np.arange(size), np.diff(row_starts))
    columns = columns[np.lexsort((columns, rows))]
    keys = np.sort(np.r_[columns * size + rows, np.arange(size) * (size + 1)])
    starts = np.searchsorted(keys, np.arange(size + 1) * size)
    firsts, stops = np.searchsorted(keys, columns * size + rows), starts[columns + 1]
    # A column's rows are among its parent's, so if they are as many, they are the same.
    is_twin = (np.diff(stops - firsts) == 0) & (np.diff(rows) == 0)
    is_twin &= keys[starts[columns[:-1]] + 1] % size == columns[1:]
    spans = np.column_stack([firsts, stops, np.r_[is_twin, False][: rows.size]])
    arrays = starts, keys % size, row_starts, spans
    return place.astype(np.uint32), Pattern(*(own.astype(np.uint32) for own in arrays))


@kernel
def _fill_in(starts: Array, neighbours: Array, row_starts: Array, out: Array) -> None:
    """List each row of ``L``: the paths from its neighbours up the elimination tree."""
    size, count = starts.size - 1, 0
    parent, seen = np.full(size, -1), np.full(size, -1)
    for i in range(size):
        seen[i] = i
        for j in neighbours[starts[i] : starts[i + 1]]:
            while j < i and seen[j] != i:
                if out.size:
                    out[count] = j
                if parent[j] < 0:
                    parent[j] = i
                seen[j], count, j = i, count + 1, parent[j]
        row_starts[i + 1] = count


@lean_kernel
def factorize(pattern: Arrays, values: Array, work: Array, sums: Array) -> None:
    """Turn a lower triangle, with each row's sum in place of its diagonal, into ``L``."""
    starts, rows, row_starts, spans = pattern
    for j in range(sums.size):
        sums[j] = values[starts[j]] + _NEXT_TO_NOTHING
    for j in range(work.size):
        first, stop = np.uint64(starts[j]), np.uint64(starts[j + 1])
        for p in range(first, stop):
            work[rows[p]] = values[p]
        q = np.int64(row_starts[j])
        while q < row_starts[j + 1]:
            a, count = np.uint64(spans[q, 0]), np.uint64(spans[q, 1] - spans[q, 0])
            if spans[q, 2] and spans[q + 1, 2] and spans[q + 2, 2]:  # One scatter serves four.
                b, c, d = spans[q + 1, 0], spans[q + 2, 0], spans[q + 3, 0]
                sa, sb, sc, sd = values[a], values[b], values[c], values[d]
                for p in range(count):
                    pair = sa * values[a + p] + sb * values[b + p]
                    work[rows[a + p]] -= pair + (sc * values[c + p] + sd * values[d + p])
                q += 4
            else:
                share = values[a]
                for p in range(a, a + count):
                    work[rows[p]] -= share * values[p]
                q += 1
        pivot = sums[j]
        for p in range(first + _ONE, stop):
            pivot -= work[rows[p]]
        values[first] = inverse = 1.0 / math.sqrt(pivot)
        passed_on = sums[j] * inverse
        for p in range(first + _ONE, stop):
            values[p] = work[rows[p]] * inverse
            sums[rows[p]] -= values[p] * passed_on


@lean_kernel
def solve_lower(starts: Array, rows: Array, values: Array, vector: Array) -> None:
    """Multiply a vector by the inverse of ``L``, in place."""
    for j in range(vector.size):
        first = np.uint64(starts[j])
        vector[j] = solved = vector[j] * values[first]
        for p in range(first + _ONE, np.uint64(starts[j + 1])):
            vector[rows[p]] -= values[p] * solved


@lean_kernel
def solve_upper(starts: Array, rows: Array, values: Array, vector: Array) -> None:
    """Multiply a vector by the inverse of ``L'``, in place."""
    for j in range(vector.size - 1, -1, -1):
        first, rest = np.uint64(starts[j]), vector[j]
        for p in range(first + _ONE, np.uint64(starts[j + 1])):
            rest -= values[p] * vector[rows[p]]
        vector[j] = rest * values[first]


@lean_kernel
def times_upper(starts: Array, rows: Array, values: Array, vector: Array) -> None:
    """Multiply a vector by ``L'``, in place."""
    for j in range(vector.size):
        first = np.uint64(starts[j])
        total = vector[j] / values[first]
        for p in range(first + _ONE, np.uint64(starts[j + 1])):
            total += values[p] * vector[rows[p]]
        vector[j] = total
