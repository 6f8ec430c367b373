"""Sets of a state's entries, moved as wholes by their means and their spreads.

These are polar coordinates. What they leave out, the direction of the deviations, stays fixed.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Arrays
from pymc_augment.compiling import Array, internal, kernel


class Summaries(NamedTuple):
    """Set ``k`` is ``entries[starts[k] : starts[k + 1]]``.

    A vector of summaries holds each set's mean, and then the log of the root sum of squared
    deviations for each of the sets ``spreads``.
    """

    entries: Array
    starts: Array
    spreads: Array


def summarise(sets: Sequence[Array], spreads: int) -> Summaries:
    """Return the summaries of some sets, with the spreads of the first few."""
    return Summaries(np.concatenate(sets), np.cumsum([0, *map(len, sets)]), np.arange(spreads))


@internal
def _moments(members: Array, state: Array) -> tuple[float, float]:
    mean = squares = 0.0
    for entry in members:
        mean += state[entry] / members.size
    for entry in members:
        squares += (state[entry] - mean) ** 2
    return mean, 0.5 * np.log(squares)


@kernel
def measure(summaries: Summaries, state: Array, out: Array) -> None:
    """Write a state's summaries."""
    entries, starts, spreads = summaries
    for k in range(starts.size - 1):
        out[k], spread = _moments(entries[starts[k] : starts[k + 1]], state)
        if k < spreads.size:
            out[starts.size - 1 + k] = spread


@kernel
def impose(summaries: Summaries, ends: Arrays, state: Array) -> None:
    """Take a state from its own summaries to others."""
    (entries, starts, spreads), (old, new) = summaries, ends
    for k in range(starts.size - 1):
        at = starts.size - 1 + k
        factor = math.exp(new[at] - old[at]) if k < spreads.size else 1.0
        for entry in entries[starts[k] : starts[k + 1]]:
            state[entry] = new[k] + factor * (state[entry] - old[k])


@kernel
def log_volume(summaries: Summaries, state: Array) -> float:
    """Return what turns a state's log density into that of its summaries, up to a constant."""
    (entries, starts, spreads), total = summaries, 0.0
    for k in spreads:
        members = entries[starts[k] : starts[k + 1]]
        total += (members.size - 1) * _moments(members, state)[1]
    return total
