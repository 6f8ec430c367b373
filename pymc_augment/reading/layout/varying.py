"""Entries whose multiplier differs from row to row, and follows sampled variables."""

from functools import reduce

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.gaussian.loadings import CONSTANT, Loadings
from pymc_augment.reading.affine.recorder import Recorder
from pymc_augment.reading.layout.grouping import rank_within
from pymc_augment.tape.tape import ONE, ZERO


class Varying:
    """Gives each pair of a row and a coordinate a *token*, from 1 on, in place of its weight.

    Tokens pass through the search for factors as weights do. What all of a coordinate's entries
    share, such as its prior scale, stays its gain.

    Attributes
    ----------
    entries : Loadings
        One for each pair, with its token.
    weight, gain : ndarray
        Token ``t`` stands for ``weight[t] * registers[gain[t]]``, and 0 for zero.
    """

    def __init__(self, entries: Loadings, recorder: Recorder) -> None:
        shared, own = _peeled(entries, recorder)
        key = entries.coordinate.astype(np.int64) * (entries.target.max(initial=0) + 1)
        _, first, pair = np.unique(key + entries.target, return_index=True, return_inverse=True)
        weight, gain = entries.weight[first], own[first]
        if first.size < pair.size:
            terms = recorder.apply("mul", recorder.constants(entries.weight), own)
            weight, gain, rank = np.ones(first.size), np.full(first.size, ZERO), rank_within(pair)
            for chosen in (rank == turn for turn in range(rank.max() + 1)):
                gain[pair[chosen]] = recorder.apply("add", gain[pair[chosen]], terms[chosen])
        tokens = 1.0 + np.arange(first.size)
        self.entries = Loadings(
            entries.target[first], entries.coordinate[first], shared[first], tokens
        )
        self.weight, self.gain = np.r_[0.0, weight], np.r_[ZERO, gain]


def _peeled(entries: Loadings, recorder: Recorder) -> tuple[Array, Array]:
    """Split each gain into the factors that its coordinate always has, and the rest."""
    factors = np.array(recorder.factors(entries.gain))
    coordinates, first, member = np.unique(entries.coordinate, True, True)
    shared = np.full(first.size, ONE)
    for row in factors:
        candidate = row[first]
        matches = factors == candidate[member]
        always = np.bincount(member, ~matches.any(axis=0), first.size) == 0
        always &= (coordinates != CONSTANT) & ~recorder.table["factored"][candidate]
        chosen = np.flatnonzero(always[member])
        factors[matches.argmax(axis=0)[chosen], chosen] = ONE
        shared = recorder.times(shared, np.where(always, candidate, ONE))
    return shared[member], reduce(recorder.times, factors)
