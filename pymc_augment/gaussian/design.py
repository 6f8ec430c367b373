"""A dense design, stored as cache-sized tiles of rows, and the products that use it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from pymc_augment.calls.flow import Call, Calls, run
from pymc_augment.compiling import Array, kernel, summing_kernel
from pymc_augment.sums import dot

Tile: TypeAlias = tuple[tuple[Array, int], ...]
"""Some rows of a design: for each storage type, a columns x rows array and its first column."""

BLAS_COLUMNS = 32
"""From this width on, BLAS forms a Gram matrix faster than the kernel here."""

_WIDE = 2 * BLAS_COLUMNS  # From here on, BLAS also wins at predicting for many candidates.
_CONSTANT_ROWS = np.zeros(16_384), np.ones(16_384)
_TILE_ENTRIES = 100_000
_STORAGE = (np.int8, np.float32, np.float64)
_NARROW_FROM = 200_000  # A smaller design stays in the cache anyway.


@dataclass(frozen=True)
class Design:
    """Tile ``t`` holds rows ``bounds[t]`` to ``bounds[t + 1]``."""

    bounds: list[int]
    tiles: list[Tile]
    columns: int

    @property
    def rows(self) -> int:
        """The number of rows."""
        return self.bounds[-1]

    def stripes(self) -> list[range]:
        """Deal the tiles into runs that are each worth a thread and a Gram matrix of its own."""
        count = max(1, min(16, len(self.tiles) // 4, 2_000_000 // (1 + self.columns**2)))
        edges = np.linspace(0, len(self.tiles), count + 1).astype(int).tolist()
        return [range(start, stop) for start, stop in pairwise(edges)]

    def equals(self, other: "Design") -> bool:
        """Say whether two designs with the same bounds hold the same numbers."""
        return self.columns == other.columns and all(
            np.array_equal(widen(mine), widen(theirs))
            for mine, theirs in zip(self.tiles, other.tiles, strict=True)
        )


def tile_bounds(segments: Sequence[int], columns: int) -> list[int]:
    """Cut consecutive segments of rows, of these lengths, into tiles that cross none."""
    length = int(np.clip(_TILE_ENTRIES // max(columns, 1), 1024, 8192)) // 64 * 64
    bounds = [0]
    for rows in filter(None, segments):
        start, tiles = bounds[-1], max(1, round(rows / length))
        bounds += [start + tile * length for tile in range(1, tiles)] + [start + rows]
    return bounds


def pack(
    read: Callable[[int, int], Array], bounds: list[int], columns: int, moving: Sequence[int] = ()
) -> tuple[Design, Array]:
    """Store a design, each column in the narrowest type that loses nothing.

    ``read(start, stop)`` returns columns x rows. The ``moving`` columns keep double precision.
    Returns the design, and each column's place in it.
    """
    storage = np.full(columns, len(_STORAGE) - 1)
    if bounds[-1] * columns >= _NARROW_FROM:
        storage[np.setdiff1d(np.arange(columns), moving)] = 0
        for start, stop in pairwise(bounds):
            block = read(start, stop)
            for rank, dtype in enumerate(_STORAGE[:-1]):
                doubtful = np.flatnonzero(storage == rank)
                with np.errstate(all="ignore"):
                    lossy = (block[doubtful].astype(dtype) != block[doubtful]).any(axis=1)
                storage[doubtful[lossy]] += 1
            if (storage == len(_STORAGE) - 1).all():
                break
    ranks = np.unique(storage) if columns else [len(_STORAGE) - 1]
    members = [np.flatnonzero(storage == rank) for rank in ranks]
    firsts = np.cumsum([0, *map(len, members)]).tolist()
    # One allocation for each type, which the system can back with huge pages.
    stores = [
        np.empty(bounds[-1] * len(chosen), _STORAGE[rank])
        for rank, chosen in zip(ranks, members, strict=True)
    ]
    tiles = []
    for start, stop in pairwise(bounds):
        block, parts = read(start, stop), []
        for store, chosen, first in zip(stores, members, firsts, strict=False):
            part = store[start * len(chosen) : stop * len(chosen)]
            part = part.reshape(len(chosen), stop - start)
            part[:] = block[chosen] if len(members) > 1 else block
            parts.append((part, first))
        tiles.append(tuple(parts))
    return Design(bounds, tiles, columns), np.argsort(np.concatenate(members))


def shared_if_constant(values: Array) -> Array:
    """Swap a tile's zeros or ones for an array that all tiles share, and so stays in the cache."""
    for shared in _CONSTANT_ROWS:
        if values.size <= shared.size and (values == shared[0]).all():
            return shared[: values.size]
    return values


def ones(size: int) -> Array:
    """Return a vector of ones that nothing may write to."""
    shared = _CONSTANT_ROWS[1]
    return shared[:size] if size <= shared.size else np.ones(size)


def widen(tile: Tile) -> Array:
    """Return a tile as one float64 array, columns x rows."""
    if len(tile) == 1:
        return np.asarray(tile[0][0], dtype=float)
    return np.concatenate([part for part, _ in tile], dtype=float)


def predict(tile: Tile, effects: Array, base: Array, eta: Array) -> None:
    """Write ``base + effects @ tile``; ``effects`` and ``eta`` have a row for each candidate."""
    run(prediction(tile, effects, base, eta))


def prediction(tile: Tile, effects: Array, base: Array, eta: Array) -> Calls:
    """Return `predict` as calls that are bound to these buffers."""
    matrix = tile[0][0]
    if len(eta) >= 8 and len(tile) == 1 and matrix.dtype == float and len(matrix) >= _WIDE:
        return [partial(np.matmul, effects, matrix, eta), partial(np.add, eta, base, eta)]
    return [partial(_add_product, part, first, effects, base, eta) for part, first in tile]


def scoring(tile: Tile, weights: Array, scores: Array, fresh: bool) -> Calls:
    """Return calls that add ``tile @ weights`` to ``scores``, or with ``fresh``, write it."""
    return [partial(_add_scores, part, first, weights, int(fresh), scores) for part, first in tile]


def adding_gram(tile: Tile, precision: Array, gram: Array) -> Call:
    """Return a call that adds ``tile @ diag(precision) @ tile.T`` to ``gram``."""
    if len(tile) == 1 and tile[0][0].dtype == float and len(gram) < BLAS_COLUMNS:
        return partial(_add_gram, tile[0][0], precision, gram)
    return partial(_widen_and_add_gram, tile, precision, gram)


def _widen_and_add_gram(tile: Tile, precision: Array, gram: Array) -> None:
    block = widen(tile)
    if len(block) < BLAS_COLUMNS:
        _add_gram(block, precision, gram)
    else:
        scaled = block * np.sqrt(precision)
        gram += scaled @ scaled.T


@kernel
def _add_product(part: Array, first: int, effects: Array, base: Array, eta: Array) -> None:
    """Add one part's share of `predict`. The part with the first column also adds ``base``."""
    columns, rows = part.shape
    for candidate in range(eta.shape[0]):
        out, effect = eta[candidate], effects[candidate]
        if first == 0:
            for i in range(rows):
                out[i] = base[i]
        # Four columns at a time, so that loading and storing `out` does not set the pace.
        for c in range(0, columns - 3, 4):
            x0, x1, x2, x3 = part[c], part[c + 1], part[c + 2], part[c + 3]
            at = first + c
            e0, e1, e2, e3 = effect[at], effect[at + 1], effect[at + 2], effect[at + 3]
            for i in range(rows):
                out[i] = out[i] + e0 * x0[i] + e1 * x1[i] + e2 * x2[i] + e3 * x3[i]
        for c in range(columns - columns % 4, columns):
            x0, e0 = part[c], effect[first + c]
            for i in range(rows):
                out[i] += e0 * x0[i]


@kernel
def _add_scores(part: Array, first: int, weights: Array, fresh: int, scores: Array) -> None:
    for c in range(part.shape[0]):
        scores[first + c] = dot(part[c], weights) + (0.0 if fresh else scores[first + c])


@summing_kernel
def _add_gram(block: Array, precision: Array, gram: Array) -> None:
    # Two rows of the result by three, so that each load serves several products.
    last = block.shape[0] - 1
    for c in range(0, last + 1, 2):
        a0, a1 = block[c], block[min(c + 1, last)]
        for d in range(0, min(c + 1, last) + 1, 3):
            b0, b1, b2 = block[d], block[min(d + 1, last)], block[min(d + 2, last)]
            t00 = t01 = t02 = t10 = t11 = t12 = 0.0
            for i in range(precision.size):
                w0, w1 = precision[i] * a0[i], precision[i] * a1[i]
                t00, t01, t02 = t00 + w0 * b0[i], t01 + w0 * b1[i], t02 + w0 * b2[i]
                t10, t11, t12 = t10 + w1 * b0[i], t11 + w1 * b1[i], t12 + w1 * b2[i]
            for k, total in enumerate((t00, t01, t02, t10, t11, t12)):
                row, column = c + k // 3, d + k % 3
                if column <= row <= last:
                    gram[row, column] += total
                    gram[column, row] = gram[row, column]
