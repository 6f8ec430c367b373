"""The move that redraws the whole model for one likelihood evaluation.

1. Let the structure take many jumps under the Gaussian approximation's evidence, which is
   remembered, so they cost almost nothing.
2. Draw all the increments from that structure's approximation.
3. Accept by the ratio of exact over approximate posterior, new over old. That is valid because the
   jumps are reversible (Liu's surrogate transitions).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import copy
from pymc_augment.compiling import Array, internal, lean_kernel
from pymc_augment.gaussian.triangular import place, standardise
from pymc_augment.ordinal.jump.chain import Chain, copy_state
from pymc_augment.ordinal.jump.factor import Factor, factor_structure
from pymc_augment.ordinal.jump.likelihood import log_likelihood
from pymc_augment.ordinal.jump.prior import LOG_ROOT_TWO_PI, Prior, log_prior, log_structure_prior
from pymc_augment.ordinal.jump.proposals import ACCEPTED, REDRAW, TRIED, propose_structure
from pymc_augment.variates.normal import fill_normal
from pymc_augment.variates.stream import next_uniform

_MEMO_BITS = 13
_FEW_JUMPS = 25  # The structures that so few meet fit in the memo, so the list is taken twice.


class Memo(NamedTuple):
    """A hash table of structures' evidences. Zero the keys when the approximation changes."""

    keys: Array
    evidences: Array
    candidate: Array  # Room for the structure that is looked up.


def new_memo(structure: Array) -> Memo:
    """Return an empty table, for structures like this one."""
    return Memo(np.zeros(2**_MEMO_BITS, np.uint64), np.zeros(2**_MEMO_BITS), structure.copy())


@lean_kernel
def redraw_moves(chain: Chain, factor: Factor, memo: Memo, count: int) -> None:
    """Try ``count`` moves."""
    prior, jumps, chances, stream = chain.prior, chain.jumps, chain.npo_chance, chain.stream
    (proposed, proposal), candidate = chain.proposal, memo.candidate
    factor.built[0] = -1
    chain.tally[REDRAW, TRIED] += count
    laps, excess = 2 if len(jumps) < _FEW_JUMPS else 1, 0.0
    # The first round only weighs the present state.
    for move in range(count + 1):
        copy_state(chain.state, chain.proposal)
        evidence = _evidence(prior, factor, memo, proposed)
        # Forwards or backwards through the list, with even chances, is reversible.
        backwards = next_uniform(stream) < 0.5
        for _ in range(laps if move else 0):
            for turn in range(len(jumps)):
                jump = jumps[-1 - turn if backwards else turn]
                log_ratio = propose_structure(prior, jump, chances, proposed, candidate, stream)
                if log_ratio > -np.inf:
                    other = _evidence(prior, factor, memo, candidate)
                    if next_uniform(stream) < math.exp(other - evidence + log_ratio):
                        evidence = other
                        copy(candidate, proposed)

        size = factor_structure(factor, proposed)
        deviates, places = factor.work[:size], factor.places[:size]
        if move:
            fill_normal(stream, deviates)
        else:
            standardise(factor.lower, factor.shift, places, proposal, deviates)
        log_density = 0.0
        for index, deviate in enumerate(deviates):
            log_density += math.log(factor.lower[index, index]) - 0.5 * deviate**2 - LOG_ROOT_TWO_PI
            deviates[index] += factor.shift[index]
        if move:
            proposal.fill(0.0)
            place(factor.lower, deviates, 0.0, places, proposal)

        new_excess = log_prior(prior, proposed, proposal) - evidence - log_density
        if new_excess > -np.inf:
            new_excess += log_likelihood(chain.rows, proposal)
        if not move:
            excess = new_excess
        elif math.log(next_uniform(stream)) < new_excess - excess:
            chain.tally[REDRAW, ACCEPTED] += 1
            excess = new_excess
            copy_state(chain.proposal, chain.state)


@internal
def _evidence(prior: Prior, factor: Factor, memo: Memo, structure: Array) -> float:
    """Return a structure's approximate log posterior probability, up to a constant."""
    key = np.uint64(0)
    for column in range(len(structure)):
        key = np.uint64(3) * key + np.uint64(structure[column])
    slot = (key * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - _MEMO_BITS)
    if memo.keys[slot] != key:
        total = log_structure_prior(prior, structure)
        for index in range(factor_structure(factor, structure)):
            sd = factor.sds.flat[factor.places[index]]
            total += 0.5 * factor.shift[index] ** 2 - math.log(factor.lower[index, index] * sd)
        memo.keys[slot], memo.evidences[slot] = key, total
    return memo.evidences[slot]
