"""Proposals of a new structure, which the fitted and the textbook jumps share."""

import math
from typing import Any

import numpy as np

from pymc_augment.calls.flow import copy
from pymc_augment.compiling import Array, internal
from pymc_augment.ordinal.jump.prior import Prior, log_structure_prior
from pymc_augment.ordinal.jump.structures import EXCLUDED, NPO, PO, StructurePrior
from pymc_augment.variates.stream import next_uniform

ADD_DROP, SWITCH, SWAP, REDRAW, WITHIN = range(5)
TRIED, ACCEPTED = range(2)
MOVE_NAMES = ("add_drop", "switch", "swap", "redraw", "within")

# Jumps that are always tried and always accepted would make the chain periodic.
ATTEMPT = 0.85
_CORRELATED = 0.4


def list_jumps(structures: StructurePrior, moments: Array | None) -> Array:
    """Return a sweep's jumps: each has a kind and two columns, counting the cut-points as 0.

    A term is added or dropped from its first column to its last. Given the second ``moments`` of
    the design, columns also swap structures: with their closest rival, and, written as column 0,
    any NPO column with any other, since they compete for the room that the ordering leaves.
    """
    allowed = structures.allowed
    jumps: list[tuple[Any, ...]] = []
    for term in np.unique(structures.term_of):
        columns = np.flatnonzero(structures.term_of == term)
        if allowed[columns[0], EXCLUDED]:
            jumps.append((ADD_DROP, columns[0] + 1, columns[-1] + 1))
        jumps += [(SWITCH, column + 1, 0) for column in columns if allowed[column, PO:].all()]
    free = np.flatnonzero(allowed.sum(axis=1) > 1) + 1
    if moments is not None and len(free) > 1:
        covariance = (moments - np.outer(moments[0], moments[0]))[np.ix_(free, free)]
        sds = np.sqrt(np.maximum(np.diag(covariance), 1e-100))
        closeness = np.abs(covariance / np.outer(sds, sds)) - np.eye(len(free))
        rivals = {
            tuple(sorted((column, free[row.argmax()])))
            for column, row in zip(free, closeness, strict=True)
            if row.max() > _CORRELATED
        }
        jumps += [(SWAP, *pair) for pair in sorted(rivals)] + [(SWAP, 0, 0)] * (1 + len(free) // 3)
    return np.array(jumps, dtype=np.int64).reshape(-1, 3)


@internal
def propose_structure(
    prior: Prior, jump: Array, npo_chance: Array, structure: Array, proposed: Array, stream: Array
) -> float:
    """Write a new structure, and return the log of the reverse proposal's chance over this one's.

    That is minus infinity when there is nothing to try. ``npo_chance`` is each column's chance of
    being born NPO.
    """
    if next_uniform(stream) > ATTEMPT:
        return -np.inf
    copy(structure, proposed)
    kind, first, second = jump[0], jump[1], jump[2]
    log_ratio = 0.0
    if kind == ADD_DROP:
        for column in range(first, second + 1):
            chance = npo_chance[column]
            if structure[column] == EXCLUDED:
                proposed[column] = NPO if next_uniform(stream) < chance else PO
                log_ratio -= math.log(chance if proposed[column] == NPO else 1.0 - chance)
            else:
                proposed[column] = EXCLUDED
                log_ratio += math.log(chance if structure[column] == NPO else 1.0 - chance)
    elif kind == SWITCH:
        if structure[first] == EXCLUDED:
            return -np.inf
        proposed[first] = PO + NPO - structure[first]
    else:
        if first == 0:
            # The swap keeps the number of NPO columns, so its reverse is as likely.
            first, second = _pick(structure, stream)
        if min(first, second) == 0 or structure[first] == structure[second]:
            return -np.inf
        proposed[first], proposed[second] = structure[second], structure[first]
    return log_ratio if log_structure_prior(prior, proposed) > -np.inf else -np.inf


@internal
def _pick(structure: Array, stream: Array) -> tuple[int, int]:
    """Return a random NPO covariate and a random other one, or 0 where there is none."""
    npo = other = npo_count = other_count = 0
    for column in range(1, len(structure)):
        if structure[column] == NPO:
            npo_count += 1
            npo = column if next_uniform(stream) * npo_count < 1.0 else npo
        else:
            other_count += 1
            other = column if next_uniform(stream) * other_count < 1.0 else other
    return npo, other
