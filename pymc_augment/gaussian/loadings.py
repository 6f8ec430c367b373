"""Sparse linear maps from a state, with entries that the tape's registers scale."""

from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Arrays
from pymc_augment.compiling import Array, kernel

CONSTANT = -1
"""The coordinate of an entry that multiplies no coordinate."""


class Buffers(NamedTuple):
    """What every block reads of a chain: the tape's registers, the state, the prior precisions."""

    registers: Array
    state: Array
    precision: Array


class Loadings(NamedTuple):
    """A sparse map: ``out[target] += weight * registers[gain] * state[coordinate]``."""

    target: Array
    coordinate: Array
    gain: Array
    weight: Array

    def matrix(self, registers: Array, targets: int, coordinates: Array) -> Array:
        """Return the linear part in some ascending coordinates, as a dense matrix."""
        chosen, out = np.isin(self.coordinate, coordinates), np.zeros((targets, coordinates.size))
        places = self.target[chosen], np.searchsorted(coordinates, self.coordinate[chosen])
        np.add.at(out, places, (self.weight * registers[self.gain])[chosen])
        return out


def concatenate(parts: list[Loadings]) -> Loadings:
    """Join lists of entries, in the types that the kernels are compiled for."""
    types = np.int32, np.int32, np.int32, float
    return Loadings(
        *(
            np.concatenate(
                [np.empty(0, dtype), *(part[i] for part in parts)], dtype=dtype, casting="unsafe"
            )
            for i, dtype in enumerate(types)
        )
    )


def select(entries: Loadings, chosen: Array) -> Loadings:
    """Return some of the entries."""
    return Loadings(*(array[chosen] for array in entries))


@kernel
def apply_loadings(loadings: Arrays, registers: Array, states: Array, out: Array) -> None:
    """Apply `Loadings` to each row of ``states``; ``registers`` has one row, or one for each.

    Pass them as a plain tuple: from Python, a named one would triple the cost of a small call.
    """
    target, coordinate, gain, weight = loadings
    for row in range(states.shape[0]):
        gains, state, result = registers[row % registers.shape[0]], states[row], out[row]
        for i in range(result.size):
            result[i] = 0.0
        for i in range(target.size):
            value = 1.0 if coordinate[i] == CONSTANT else state[coordinate[i]]
            result[target[i]] += weight[i] * gains[gain[i]] * value


def reading(gain: Array, coordinate: Array | int = CONSTANT) -> Loadings:
    """Return the map whose entry ``i`` is register ``gain[i]`` times ``coordinate[i]``."""
    indices = np.broadcast_arrays(np.arange(gain.size), coordinate, gain)
    target, coordinate, gain = (np.array(index, np.int32) for index in indices)
    return Loadings(target, coordinate, gain, np.ones(gain.size))
