"""The moves of McKinley, Morters and Wood (2015): random walks, births and deaths, and switches."""

import math

import numpy as np

from pymc_augment.compiling import Array, internal, lean_kernel
from pymc_augment.ordinal.likelihood import Rows, log_likelihood
from pymc_augment.ordinal.prior import LOG_ROOT_TWO_PI, Prior, log_prior, standard_normal, width
from pymc_augment.ordinal.proposals import WITHIN, propose_structure
from pymc_augment.ordinal.scratch import Scratch, copy_matrix, copy_structure
from pymc_augment.ordinal.structures import EXCLUDED, NPO, PO
from pymc_augment.variates.stream import next_uniform


@lean_kernel
def textbook_sweep(
    rows: Rows,
    prior: Prior,
    scratch: Scratch,
    jumps: Array,
    npo_chance: Array,
    scales: Array,
    structure: Array,
    increments: Array,
    tally: Array,
    stream: Array,
) -> None:
    """Walk each cut-point and coefficient once, then try each jump.

    ``scales`` has a row for each column: the proposal sd at each threshold, then that under PO.
    ``tally`` counts the moves tried and accepted, by kind.
    """
    columns, thresholds = increments.shape
    proposed, proposal = scratch.proposed, scratch.proposal
    height = log_prior(prior, structure, increments) + log_likelihood(rows, increments)
    walks = columns * thresholds
    for move in range(walks + len(jumps)):
        if move < walks:
            column, position = move // thresholds, move % thresholds
            if position >= width(structure[column], thresholds):
                continue
            kind, kinds, log_ratio = WITHIN, structure, 0.0
            copy_matrix(increments, proposal)
            alone = structure[column] == NPO
            step = scales[column, position if alone else thresholds] * standard_normal(stream)
            proposal[column, position] += step
            if alone and position + 1 < thresholds:
                proposal[column, position + 1] -= step
        else:
            jump = jumps[move - walks]
            kind, kinds = jump[0], proposed
            log_ratio = propose_structure(prior, jump, npo_chance, structure, proposed, stream)
            if log_ratio == -np.inf:
                continue
            copy_matrix(increments, proposal)
            for column in range(columns):
                before, after = structure[column], proposed[column]
                if before != after:
                    log_ratio += _jump(before, after, scales[column], proposal[column], stream)
        tally[kind, 0] += 1
        new_height = log_prior(prior, kinds, proposal)
        if new_height > -np.inf:
            new_height += log_likelihood(rows, proposal)
        if math.log(next_uniform(stream)) < new_height - height + log_ratio:
            tally[kind, 1] += 1
            height = new_height
            copy_matrix(proposal, increments)
            copy_structure(kinds, structure)


@internal
def _jump(before: int, after: int, scales: Array, increments: Array, stream: Array) -> float:
    """Change one column's increments in place. Return the log proposal ratio and Jacobian.

    A birth draws coefficients about zero. A switch to NPO draws all but the last about the PO
    value, and the last keeps their mean, which has the number of thresholds as its Jacobian.
    """
    thresholds = increments.size
    growing, larger = after > before, max(before, after)
    switching = min(before, after) != EXCLUDED
    mean = log_density = 0.0
    if switching:
        for position in range(thresholds):
            mean += increments[position] * (thresholds - position) / thresholds
        log_density -= math.log(thresholds)
    previous = surplus = 0.0
    for position in range(width(larger, thresholds)):
        scale = scales[thresholds if larger == PO else position]
        if switching and position == thresholds - 1:
            value = mean - surplus
        else:
            if growing:
                value = mean + scale * standard_normal(stream)
            else:
                value = previous + increments[position]
            log_density -= 0.5 * ((value - mean) / scale) ** 2 + math.log(scale) + LOG_ROOT_TWO_PI
        increments[position] = value - previous if growing else 0.0
        previous, surplus = value, surplus + value - mean
    if not growing:
        increments[0] = mean
    return -log_density if growing else log_density
