"""Normal variables that sum to zero."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.compiling import Array
from pymc_augment.gaussian.prior import NORMAL
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.affine.tensor import STATE, Affine
from pymc_augment.reading.graph import Unreadable
from pymc_augment.reading.limits import SMALL, check_dense
from pymc_augment.reading.priors.coefficient import (
    Coefficient,
    Sums,
    number_coordinates,
    read_scale,
)

NOT_AN_INDEX = "it is not used as a plain index"
SHARED_SUM = (
    "its zero sum ties together entries that several classes of a softmax share, and the classes "
    "are drawn one at a time; under a Normal prior it can be taken"
)


class OtherSums(Unreadable):
    """Some zero-sum variables or fields cannot be written in the way that was tried."""


def read_zero_sum(rv: Variable, first: int, reader: Interpreter, sums: Sums) -> Coefficient:
    """Read a ``ZeroSumNormal``; it gets a basis where ``sums`` does not suit it."""
    shape = reader.values[reader.graph.values[rv]].shape
    axes, scale = reader.graph.transforms[rv].zerosum_axes, rv.owner.op.dist_params(rv.owner)[0]
    scales = read_scale(rv, scale, reader)
    few_and_fixed = not reader.graph.depends(scale) and shape[-1] <= 4 * SMALL
    if len(axes) > 1 or (sums is Sums.CONSTRAINED and few_and_fixed):
        sums = Sums.BASIS
    if sums is not Sums.BASIS:
        shape, axes = (*shape[:-1], shape[-1] + 1), ()
    coordinates = number_coordinates(first, shape)
    value = stored = Affine.of_source(STATE, coordinates, scales)
    for axis in axes:
        check_dense(f"'{rv.name}'", int(np.prod([shape[a] for a in axes])))
        value = value.along(axis, embed_zero_sum(np.eye(shape[axis])).T)
    reader.known[rv] = value
    return Coefficient(rv, coordinates, NORMAL, stored, scales, sums=sums)


def check_mean_unseen(
    coefficients: Sequence[Coefficient], classes: Sequence[Sequence[Affine]], reader: Interpreter
) -> None:
    """Refuse `Sums.IGNORED` unless shifting each sum moves all classes alike, and nothing else.

    Both are polynomial identities in the registers, so one random point decides them.
    """
    for coefficient in (c for c in coefficients if c.sums is Sums.IGNORED):
        rng = np.random.default_rng(0)
        registers = reader.recorder.generic_values(rng)
        state = np.zeros(sum(c.coordinates.size for c in coefficients))
        state[coefficient.coordinates] = rng.normal(size=(*coefficient.coordinates.shape[:-1], 1))
        others = (c.stored for c in coefficients if c is not coefficient)
        seen = bool(reader.baked) or any(v.linear_part(state, registers).any() for v in others)
        for predictors in classes:
            first, *rest = (predictor.linear_part(state, registers) for predictor in predictors)
            tolerance = 1e-13 * np.abs(first).max(initial=0)
            seen |= not rest or any((np.abs(shift - first) > tolerance).any() for shift in rest)
        if seen:
            raise OtherSums([coefficient.rv], SHARED_SUM)


def embed_zero_sum(free: Array) -> Array:
    """Reflect vectors, padded with a zero, onto the plane of zero sums, as PyMC does."""
    total, length = free.sum(axis=-1, keepdims=True), free.shape[-1] + 1
    return np.concatenate([free - total / (length + length**0.5), -total / length**0.5], axis=-1)


def project_zero_sum(full: Array) -> Array:
    """Undo `embed_zero_sum`, after removing the mean."""
    full = full - full.mean(axis=-1, keepdims=True)
    return full[..., :-1] - full[..., -1:] / (1 + full.shape[-1] ** 0.5)
