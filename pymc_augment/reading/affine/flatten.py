"""Spell an `Affine` out as a list of entries."""

import numpy as np
from scipy import sparse

from pymc_augment.compiling import Array
from pymc_augment.gaussian.loadings import CONSTANT, Loadings, concatenate, select
from pymc_augment.reading.affine.recorder import Recorder
from pymc_augment.reading.affine.tensor import ABSENT, Affine, Product, Term
from pymc_augment.reading.limits import MOST_REGISTERS
from pymc_augment.tape.tape import ZERO

_MOST_ENTRIES = 60_000_000


class TooDense(Exception):
    """Spelling these coordinates out would build a matrix of rows by levels."""

    def __init__(self, coordinates: Array) -> None:
        self.coordinates = coordinates


def entries_of(value: Affine, recorder: Recorder) -> Loadings:
    """Return the entries, whose targets are positions in the raveled tensor."""
    return concatenate([term_entries(term, value.shape, recorder) for term in value.terms])


def term_entries(term: Term, shape: tuple[int, ...], recorder: Recorder) -> Loadings:
    """Return the entries of one term."""
    index, weight, gain = (np.broadcast_to(array, shape).ravel() for array in term.arrays)
    present = (index != ABSENT) & (gain != ZERO)
    if term.source is None:
        present, index = present & (weight != 0), np.broadcast_to(CONSTANT, index.shape)
    outer = Loadings(np.arange(index.size), index, gain, weight)
    outer = outer if present.all() else select(outer, present)
    if not isinstance(term.source, Product):
        return outer
    matrix, inner = term.source.matrix, entries_of(term.source.inner, recorder)
    if term.source.varies:
        return _spelled_out(outer, term.source, inner, recorder)
    width, (atom, coordinates, gains) = term.source.inner.shape[1], number_atoms(inner)
    filled = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    if filled / max(matrix.shape[0], 1) * outer.target.size > max(_MOST_ENTRIES, 2 * filled):
        raise TooDense(coordinates)
    # Row (r, k) of the product takes row r of the matrix against column k of the inner tensor.
    picked = sparse.csr_array(matrix, dtype=float)[outer.coordinate // width].tocoo()
    columns = picked.col.astype(np.int64) * width + (outer.coordinate % width)[picked.row]
    size = term.source.inner.size
    left = sparse.csr_array((picked.data, (picked.row, columns)), (outer.target.size, size))
    right = sparse.csr_array((inner.weight, (inner.target, atom)), (size, coordinates.size))
    product = (left @ right).tocoo()
    gain = recorder.times(outer.gain[product.row], gains[product.col])
    weight = outer.weight[product.row] * product.data
    return Loadings(outer.target[product.row], coordinates[product.col], gain, weight)


def _spelled_out(
    outer: Loadings, product: Product, inner: Loadings, recorder: Recorder
) -> Loadings:
    """Return the entries of a product with a matrix of registers, which cannot be added up."""
    width, inner = product.inner.shape[1], select(inner, np.argsort(inner.target, kind="stable"))
    if outer.target.size * inner.target.size / width > MOST_REGISTERS:
        raise TooDense(inner.coordinate)
    item, column = np.nonzero(product.matrix[outer.coordinate // width] != ZERO)
    target = column * width + outer.coordinate[item] % width
    first, last = (np.searchsorted(inner.target, target, side) for side in ("left", "right"))
    pair = np.repeat(np.arange(item.size), last - first)
    own = select(inner, np.arange(pair.size) - (np.cumsum(last - first) - last)[pair])
    outer = select(outer, item[pair])
    gain = recorder.times(outer.gain, product.matrix[outer.coordinate // width, column[pair]])
    gain = recorder.times(gain, own.gain)
    return Loadings(outer.target, own.coordinate, gain, outer.weight * own.weight)


def number_atoms(entries: Loadings) -> tuple[Array, Array, Array]:
    """Number the distinct pairs of coordinate and gain, in order.

    Returns each entry's number, and each number's coordinate and gain.
    """
    shifted = entries.coordinate.astype(np.int64) - CONSTANT
    gain_of = np.full(shifted.max(initial=0) + 1, -1)
    gain_of[shifted] = entries.gain
    if np.array_equal(gain_of[shifted], entries.gain):  # The usual case needs no sorting.
        used = np.flatnonzero(gain_of >= 0)
        return (np.cumsum(gain_of >= 0) - 1)[shifted], used + CONSTANT, gain_of[used]
    span = int(entries.gain.max()) + 1
    distinct, atom = np.unique(shifted * span + entries.gain, return_inverse=True)
    return atom, distinct // span + CONSTANT, distinct % span
