"""The entries of a design that follow registers of the tape."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Call, flat
from pymc_augment.compiling import Array, kernel


class Moving(NamedTuple):
    """``out.flat[place] = weight * memory[gain]``, for entries that belong to these ``rows``.

    ``out`` is part of a tile, or the weights of a group.
    """

    out: Array
    place: Array
    gain: Array
    weight: Array
    rows: Array

    def filling(self, memory: Array) -> Call:
        """Return a call that brings the entries up to date. An infinite one becomes NaN."""
        return partial(_fill, memory, self.place, self.gain, self.weight, flat(self.out))


def follow(out: Array, place: Array, gain: Array, weight: Array, rows: Array) -> Moving:
    """Return `Moving` entries, in the types that the kernel is compiled for."""
    return Moving(out, place.astype(np.uint32), gain.astype(np.uint32), weight.astype(float), rows)


@kernel
def _fill(memory: Array, place: Array, gain: Array, weight: Array, out: Array) -> None:
    for i in range(place.size):
        value = weight[i] * memory[gain[i]]
        out[place[i]] = value + 0.0 * value
