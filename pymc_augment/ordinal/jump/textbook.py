"""The moves of McKinley, Morters and Wood (2015), each accepted by its Metropolis ratio.

1. Walk each cut-point and coefficient at random, once.
2. Try each jump: the birth or death of a term, or a column's switch between PO and NPO.
"""

import math

import numpy as np

from pymc_augment.compiling import Array, internal, lean_kernel
from pymc_augment.ordinal.jump.chain import Chain, copy_state
from pymc_augment.ordinal.jump.likelihood import log_likelihood
from pymc_augment.ordinal.jump.prior import LOG_ROOT_TWO_PI, log_prior, width
from pymc_augment.ordinal.jump.proposals import ACCEPTED, TRIED, WITHIN, propose_structure
from pymc_augment.ordinal.jump.quadratic import Quadratic
from pymc_augment.ordinal.jump.structures import EXCLUDED, NPO, PO
from pymc_augment.variates.normal import next_normal
from pymc_augment.variates.stream import next_uniform

_WALK_SDS = 2.4  # The best step of a random walk in one dimension, in conditional sds.


def walk_scales(fit: Quadratic, widest: Array, sds: Array) -> Array:
    """Return a row for each column: its proposals' sd at each threshold, then that under PO."""
    columns, thresholds = sds.shape
    precision = np.zeros((columns, thresholds + 1))
    precision[:, -1] = fit.curvature[fit.first, fit.first]
    differences = np.eye(thresholds) - np.eye(thresholds, k=1)
    for column in np.flatnonzero(widest == NPO):
        own = slice(fit.first[column], fit.first[column] + thresholds)
        block = fit.curvature[own, own]
        precision[column, :-1] = np.einsum("ji,ik,jk->j", differences, block, differences)
    return _WALK_SDS / np.sqrt(np.abs(precision) + sds[:, :1] ** -2)


@lean_kernel
def textbook_sweep(chain: Chain, scales: Array) -> None:
    """Make all the moves, with the sds from `walk_scales`."""
    (structure, increments), (proposed, proposal) = chain.state, chain.proposal
    rows, prior, chances, stream = chain.rows, chain.prior, chain.npo_chance, chain.stream
    (columns, thresholds), walks = increments.shape, increments.size
    height = log_prior(prior, structure, increments) + log_likelihood(rows, increments)
    for move in range(walks + len(chain.jumps)):
        copy_state(chain.state, chain.proposal)
        if move < walks:
            column, position = divmod(move, thresholds)
            if position >= width(structure[column], thresholds):
                continue
            kind, log_ratio, alone = WITHIN, 0.0, structure[column] == NPO
            step = scales[column, position if alone else thresholds] * next_normal(stream)
            proposal[column, position] += step
            if alone and position + 1 < thresholds:
                proposal[column, position + 1] -= step
        else:
            jump = chain.jumps[move - walks]
            kind = jump[0]
            log_ratio = propose_structure(prior, jump, chances, structure, proposed, stream)
            if log_ratio == -np.inf:
                continue
            for column in range(columns):
                before, after = structure[column], proposed[column]
                if before != after:
                    log_ratio += _jump(before, after, scales[column], proposal[column], stream)
        chain.tally[kind, TRIED] += 1
        new_height = log_prior(prior, proposed, proposal)
        if new_height > -np.inf:
            new_height += log_likelihood(rows, proposal)
        if math.log(next_uniform(stream)) < new_height - height + log_ratio:
            chain.tally[kind, ACCEPTED] += 1
            height = new_height
            copy_state(chain.proposal, chain.state)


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
                value = mean + scale * next_normal(stream)
            else:
                value = previous + increments[position]
            log_density -= 0.5 * ((value - mean) / scale) ** 2 + math.log(scale) + LOG_ROOT_TWO_PI
        increments[position] = value - previous if growing else 0.0
        previous, surplus = value, surplus + value - mean
    if not growing:
        increments[0] = mean
    return -log_density if growing else log_density
