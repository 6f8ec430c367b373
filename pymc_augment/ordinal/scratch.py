"""Working memory for the moves, so that their kernels allocate nothing."""

from typing import NamedTuple

import numpy as np

from pymc_augment.compiling import Array, internal


class Scratch(NamedTuple):
    """Arrays whose contents mean nothing between one kernel call and the next."""

    proposed: Array  # Two structures.
    candidate: Array
    proposal: Array  # Three matrices shaped like the increments.
    gradient: Array
    velocity: Array
    work: Array  # Two vectors with an entry for each increment.
    momentum: Array


def new_scratch(columns: int, thresholds: int) -> Scratch:
    """Return working memory for increments of this shape."""
    return Scratch(
        *(np.zeros(columns, dtype=np.int64) for _ in range(2)),
        *(np.zeros((columns, thresholds)) for _ in range(3)),
        *(np.zeros(columns * thresholds) for _ in range(2)),
    )


@internal
def copy_matrix(source: Array, target: Array) -> None:
    """Copy one matrix of increments to another."""
    for column in range(source.shape[0]):
        for position in range(source.shape[1]):
            target[column, position] = source[column, position]


@internal
def clear_matrix(target: Array) -> None:
    """Fill a matrix with zeros."""
    for column in range(target.shape[0]):
        for position in range(target.shape[1]):
            target[column, position] = 0.0


@internal
def copy_structure(source: Array, target: Array) -> None:
    """Copy one structure to another."""
    for column in range(len(source)):
        target[column] = source[column]
