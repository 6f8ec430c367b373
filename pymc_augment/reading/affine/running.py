"""Running totals. Those of a field's differences cancel, which leaves the field."""

import numpy as np
from scipy import sparse

from pymc_augment.compiling import Array
from pymc_augment.gaussian.loadings import CONSTANT
from pymc_augment.reading import limits
from pymc_augment.reading.affine.flatten import entries_of, number_atoms
from pymc_augment.reading.affine.recorder import Recorder
from pymc_augment.reading.affine.tensor import STATE, Affine, Product


def cumulative_sum(value: Affine, axis: int, recorder: Recorder) -> Affine:
    """Return the running totals along an axis."""
    length = value.shape[axis]
    is_light = all(
        sparse.issparse(t.source.matrix) for t in value.terms if isinstance(t.source, Product)
    )
    may_cancel = value.has_coordinates and is_light and length > limits.SHORT_SERIES
    if may_cancel and (totals := _telescoped(value.moveaxis(axis, -1), recorder)):
        return totals.moveaxis(-1, axis)
    limits.check_dense("a cumulative sum", length)
    if value.has_coordinates:
        return value.along(axis, np.tri(length))
    moved = value.moveaxis(axis, 0)
    lower = np.tri(length, dtype=bool).reshape(length, length, *(1,) * (len(moved.shape) - 1))
    return moved.view(lambda array: array[None]).where(lower).sum(1).moveaxis(0, axis)


def _telescoped(value: Affine, recorder: Recorder) -> Affine | None:
    """Return the totals along the last axis, if each has only a few terms."""
    entries, length = entries_of(value, recorder), value.shape[-1]
    atom, coordinates, gains = number_atoms(entries)
    # A strand is one atom in one series. Its total holds from each of its entries to the next.
    keys, which = np.unique(atom.astype(int) * value.size + entries.target, return_inverse=True)
    weights, totals = np.bincount(which, entries.weight), np.empty(keys.size)
    _, firsts, counts = np.unique(keys // length, return_index=True, return_counts=True)
    for count in np.unique(counts):
        strands: Array = firsts[counts == count, None] + np.arange(count)
        totals[strands] = np.cumsum(weights[strands], axis=1)
    ends = np.minimum(np.r_[keys[1:], keys[-1:] + length], (keys // length + 1) * length)
    spans = np.where(totals == 0, 0, ends - keys)
    if spans.sum() > limits.SMALL * value.size:
        return None
    every = np.repeat(keys - np.cumsum(spans) + spans, spans) + np.arange(spans.sum())
    places = every % value.size, every // value.size
    matrix = sparse.csr_array((np.repeat(totals, spans), places), (value.size, gains.size))
    is_linear = coordinates != CONSTANT
    atoms = Affine.of_source(STATE, np.maximum(coordinates, 0), gains).where(is_linear)
    atoms += Affine.of_registers(gains).where(~is_linear)
    return atoms.left_multiplied(matrix).view(lambda array: array.reshape(value.shape))
