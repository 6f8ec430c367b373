"""How often each move of a block runs in a draw, with the measurements that decide it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_augment.chain.learnt import Learnt
from pymc_augment.chain.move import Move
from pymc_augment.compiling import Array
from pymc_augment.costs import OTHER_STEPS, SAMPLE_DRAW


class Movement(NamedTuple):
    """What tuning has seen of the ``watched`` entries of a block's position.

    Attributes
    ----------
    jumps, runs : ndarray
        A row for each variant of each move: its summed squared jumps, and how often it has run.
    moments : ndarray
        The sums of the powers 0, 1 and 2 of each entry's distance from its ``origin``.
    """

    watched: Array
    jumps: Array
    runs: Array
    moments: Array
    origin: Array

    def forget(self, position: Array) -> None:
        """Start measuring afresh, from this position."""
        for total in (self.jumps, self.runs, self.moments):
            total.fill(0.0)
        self.origin[:] = position.take(self.watched, mode="clip")


@dataclass(eq=False)
class Plan(Learnt):
    """A block's part of the schedule.

    Attributes
    ----------
    counts, variants : list
        Each move's runs a draw, and the way in which it runs.
    trying : list of int
        The variants that tuning runs now.
    overhead : float
        The cost of a draw without its moves, which depends on who asks for it.
    plain_work : float
        The cost of one run of the move that needs no fit, against which others count as dear.
    draws : int
        How many draws the chain has made.
    """

    counts: list[float]
    variants: list[int]
    trying: list[int]
    movement: Movement
    overhead: float
    plain_work: float
    draws: int = 0
    tuning: bool = False


def first_plan(moves: Sequence[Move], watched: Array, follows_others: bool) -> Plan:
    """Return the plan that holds until tuning has chosen one."""
    rows = sum(move.variants for move in moves)
    movement = Movement(
        watched=watched,
        jumps=np.zeros((rows, watched.size)),
        runs=np.zeros(rows),
        moments=np.zeros((3, watched.size)),
        origin=np.zeros(watched.size),
    )
    return Plan(
        counts=[move.first_count for move in moves],
        variants=[0] * len(moves),
        trying=[0] * len(moves),
        movement=movement,
        overhead=SAMPLE_DRAW + OTHER_STEPS if follows_others else SAMPLE_DRAW,
        plain_work=moves[without_fit(moves)].work,
    )


def without_fit(moves: Sequence[Move]) -> int:
    """Return the number of the move that needs no fit."""
    numbers = [number for number, move in enumerate(moves) if move.needs_no_fit]
    if len(numbers) != 1:
        names = [type(move).__name__ for move in moves]
        raise ValueError(f"Exactly one move of a block must need no fit. Mark one of {names}.")
    return numbers[0]
