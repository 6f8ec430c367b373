"""Sums by level, eight at a time.

A loop that adds each row to its own level's sum cannot vectorise over the rows. It can over the
things that are summed, if a level's sums lie side by side.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_augment.compiling import Array, kernel

LANES = 8


def new_sums(levels: int) -> Array:
    """Return levels x `LANES` zeros, each level's in one line of the cache."""
    room = np.zeros((levels + 1) * LANES)
    start = -room.ctypes.data // 8 % LANES
    return room[start : start + levels * LANES].reshape(levels, LANES)


@intrinsic
def add_lanes(typing_context: Any, sums: Any, level: Any, factor: Any, values: Any) -> Any:
    """Add ``factor`` times a tuple of up to `LANES` numbers to one level of `new_sums`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, index = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
        lanes = kind([0.0] * LANES)
        factors = kind([0.0] * LANES)
        for lane, own in enumerate(values):
            value = builder.extract_value(arguments[3], lane)
            value = context.cast(builder, value, own, types.float64)
            lanes = builder.insert_element(lanes, value, index(lane))
            factors = builder.insert_element(factors, arguments[2], index(lane))
        data = context.make_array(sums)(context, builder, arguments[0]).data
        place = builder.gep(builder.bitcast(data, kind.as_pointer()), [arguments[1]])
        total = builder.fadd(builder.load(place, align=8), builder.fmul(factors, lanes))
        builder.store(total, place, align=8)
        return context.get_dummy_value()

    return types.none(sums, types.int64, types.float64, values), generate


@kernel
def add_columns(part: Array, level: Array, scaled: Array, sums: Array) -> None:
    """Add ``scaled`` times up to `LANES` columns to each row's level; spare lanes repeat."""
    last = part.shape[0] - 1
    x0, x1, x2, x3 = part[0], part[min(1, last)], part[min(2, last)], part[min(3, last)]
    x4, x5, x6, x7 = part[min(4, last)], part[min(5, last)], part[min(6, last)], part[last]
    # Rows are taken from four distant places, so that those sorted by level do not wait in turn.
    quarter = np.uint64((level.size + 3) // 4)
    for first in range(quarter):
        i = np.uint64(first)
        while i < np.uint64(level.size):
            values = x0[i], x1[i], x2[i], x3[i], x4[i], x5[i], x6[i], x7[i]
            add_lanes(sums, level[i], scaled[i], values)
            i += quarter


@kernel
def unpack(sums: Array, slot: int, out: Array) -> None:
    """Copy the first lanes to one slot of ``out``, which is columns x slots x levels."""
    for lane in range(out.shape[0]):
        for j in range(out.shape[2]):
            out[lane, slot, j] = sums[j, lane]
