"""The arrays that all the moves share, so that their kernels allocate nothing."""

from typing import NamedTuple

from pymc_augment.calls.flow import copy
from pymc_augment.compiling import Array, internal
from pymc_augment.ordinal.jump.likelihood import Rows
from pymc_augment.ordinal.jump.prior import Prior


class State(NamedTuple):
    """Each column's structure, and the increments that `likelihood` defines."""

    structure: Array
    increments: Array


class Chain(NamedTuple):
    """A posterior, and a chain's place in it."""

    rows: Rows
    prior: Prior
    jumps: Array  # From `list_jumps`.
    npo_chance: Array  # Each column's chance of being born NPO.
    state: State
    proposal: State
    tally: Array  # For each kind of move, how many this draw tried and accepted.
    stream: Array


@internal
def copy_state(source: State, target: State) -> None:
    """Overwrite one state with another."""
    copy(source.structure, target.structure)
    copy(source.increments, target.increments)
