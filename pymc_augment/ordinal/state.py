"""Between the values of a regression's model variables and the moves' increments."""

import math

from pymc_augment.compiling import Array, lean_kernel
from pymc_augment.ordinal.prior import Prior, room, standard_normal, width


@lean_kernel
def read_increments(
    prior: Prior, first: Array, structure: Array, slots: Array, cutpoints: Array, increments: Array
) -> None:
    """Write the increments, from the coefficients' slots and the transformed cut-points.

    ``first`` is where each column's increments start among those that some structure uses.
    """
    columns, thresholds = increments.shape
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


@lean_kernel
def write_values(
    prior: Prior,
    first: Array,
    structure: Array,
    increments: Array,
    sds: Array,
    slots: Array,
    cutpoints: Array,
    stream: Array,
) -> None:
    """Undo `read_increments`, drawing the slots that the structure does not use from the prior."""
    columns, thresholds = increments.shape
    for column in range(1, columns):
        start = first[column] - thresholds
        stop = first[column + 1] - thresholds if column + 1 < columns else slots.size
        value = 0.0
        for position in range(stop - start):
            if position < width(structure[column], thresholds):
                value += increments[column, position]
            else:
                value = sds[column, position] * standard_normal(stream)
            slots[start + position] = value
    cutpoints[0] = increments[0, 0]
    for position in range(1, thresholds):
        cutpoints[position] = math.log(room(prior, increments, position))
