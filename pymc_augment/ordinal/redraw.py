"""The move that redraws the whole model for one likelihood evaluation.

The structure takes many jumps under the Gaussian approximation's evidence, which is remembered, so
they cost almost nothing. Then all the increments are drawn from that structure's approximation.
The jumps are reversible, so the Metropolis ratio is that of exact over approximate posterior, new
over old (Liu's surrogate transitions).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_augment.compiling import Array, internal, lean_kernel
from pymc_augment.ordinal.cholesky import Factor, factor_structure, solve_upper
from pymc_augment.ordinal.likelihood import Rows, log_likelihood
from pymc_augment.ordinal.prior import (
    LOG_ROOT_TWO_PI,
    Prior,
    log_prior,
    log_structure_prior,
    standard_normal,
)
from pymc_augment.ordinal.proposals import propose_structure
from pymc_augment.ordinal.quadratic import Quadratic
from pymc_augment.ordinal.scratch import (
    Scratch,
    clear_matrix,
    copy_matrix,
    copy_structure,
)
from pymc_augment.variates.stream import next_uniform

_MEMO_BITS = 13


class Memo(NamedTuple):
    """A hash table of structures' evidences. Zero the keys when the approximation changes."""

    keys: Array
    evidences: Array


def new_memo() -> Memo:
    """Return an empty table."""
    return Memo(np.zeros(2**_MEMO_BITS, dtype=np.uint64), np.zeros(2**_MEMO_BITS))


@lean_kernel
def redraw_moves(
    rows: Rows,
    prior: Prior,
    fit: Quadratic,
    factor: Factor,
    scratch: Scratch,
    memo: Memo,
    jumps: Array,
    npo_chance: Array,
    sds: Array,
    count: int,
    structure: Array,
    increments: Array,
    stream: Array,
) -> int:
    """Try ``count`` moves, and return how many were accepted."""
    proposed, candidate = scratch.proposed, scratch.candidate
    proposal, work = scratch.proposal, scratch.work
    factor.built[0] = -1
    accepted, excess = 0, 0.0
    # The first round only weighs the present state.
    for move in range(count + 1):
        copy_structure(structure, proposed)
        evidence = _evidence(prior, fit, factor, memo, sds, proposed)
        # Forwards or backwards through the list, with even chances, is reversible.
        backwards = next_uniform(stream) < 0.5
        for turn in range(len(jumps) if move else 0):
            jump = jumps[len(jumps) - 1 - turn if backwards else turn]
            log_ratio = propose_structure(prior, jump, npo_chance, proposed, candidate, stream)
            if log_ratio > -np.inf:
                other = _evidence(prior, fit, factor, memo, sds, candidate)
                if next_uniform(stream) < math.exp(other - evidence + log_ratio):
                    evidence = other
                    copy_structure(candidate, proposed)

        size = factor_structure(factor, fit, sds, proposed)
        log_density = 0.0
        for index in range(size):
            if move:
                deviate = standard_normal(stream)
            else:
                deviate = -factor.shift[index]
                for later in range(index, size):
                    value = increments[factor.column[later], factor.position[later]]
                    deviate += factor.lower[later, index] * value
            work[index] = factor.shift[index] + deviate
            log_density += math.log(factor.lower[index, index]) - 0.5 * deviate**2 - LOG_ROOT_TWO_PI
        values = proposal if move else increments
        if move:
            solve_upper(factor, size, work)
            clear_matrix(proposal)
            for index in range(size):
                proposal[factor.column[index], factor.position[index]] = work[index]

        new_excess = log_prior(prior, proposed, values) - evidence - log_density
        if new_excess > -np.inf:
            new_excess += log_likelihood(rows, values)
        if not move:
            excess = new_excess
        elif math.log(next_uniform(stream)) < new_excess - excess:
            accepted, excess = accepted + 1, new_excess
            copy_structure(proposed, structure)
            copy_matrix(proposal, increments)
    return accepted


@internal
def _evidence(
    prior: Prior, fit: Quadratic, factor: Factor, memo: Memo, sds: Array, structure: Array
) -> float:
    """Return a structure's approximate log posterior probability, up to a constant."""
    key = np.uint64(0)
    for column in range(len(structure)):
        key = np.uint64(3) * key + np.uint64(structure[column])
    slot = (key * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - _MEMO_BITS)
    if memo.keys[slot] != key:
        total = log_structure_prior(prior, structure)
        for index in range(factor_structure(factor, fit, sds, structure)):
            sd = sds[factor.column[index], factor.position[index]]
            total += 0.5 * factor.shift[index] ** 2 - math.log(factor.lower[index, index] * sd)
        memo.keys[slot], memo.evidences[slot] = key, total
    return memo.evidences[slot]
