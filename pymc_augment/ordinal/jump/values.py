"""Between the values of a regression's model variables and the moves' increments."""

import math

import numpy as np

from pymc_augment.compiling import Array, lean_kernel
from pymc_augment.ordinal.jump.chain import State
from pymc_augment.ordinal.jump.prior import Prior, log_structure_prior, room, width
from pymc_augment.ordinal.jump.structures import EXCLUDED, NPO
from pymc_augment.variates.normal import next_normal


@lean_kernel
def read_values(prior: Prior, first: Array, state: State, slots: Array, cutpoints: Array) -> bool:
    """Write the increments, from the coefficients' slots and the transformed cut-points.

    ``first`` is where each column's increments start among those that some structure uses.
    Return False if the prior rules the structure out.
    """
    structure, increments = state
    columns, thresholds = increments.shape
    for kind in structure:
        if not EXCLUDED <= kind <= NPO:
            return False
    if log_structure_prior(prior, structure) == -np.inf:
        return False
    for column in range(columns):
        previous = 0.0
        for position in range(thresholds):
            value = previous
            if column > 0 and position < width(structure[column], thresholds):
                value = slots[first[column] - thresholds + position]
            increments[column, position], previous = value - previous, value
    increments[0, 0] = cutpoints[0]
    for position in range(1, thresholds):
        increments[0, position] = math.exp(cutpoints[position]) - room(prior, increments, position)
    return True


@lean_kernel
def write_values(
    prior: Prior, first: Array, state: State, sds: Array, slots: Array, cuts: Array, stream: Array
) -> None:
    """Undo `read_values`, drawing the slots that the structure does not use from the prior."""
    structure, increments = state
    columns, thresholds = increments.shape
    for column in range(1, columns):
        start = first[column] - thresholds
        stop = first[column + 1] - thresholds if column + 1 < columns else slots.size
        value = 0.0
        for position in range(stop - start):
            if position < width(structure[column], thresholds):
                value += increments[column, position]
            else:
                value = sds[column, position] * next_normal(stream)
            slots[start + position] = value
    cuts[0] = increments[0, 0]
    for position in range(1, thresholds):
        cuts[position] = math.log(room(prior, increments, position))
