"""What the chain needs from a block: variables that move together."""

from collections.abc import Iterable, Sequence

import numpy as np

from pymc_augment.calls.flow import Calls
from pymc_augment.chain.controls import Controls
from pymc_augment.chain.move import Move
from pymc_augment.chain.plan import Plan, first_plan
from pymc_augment.compiling import Array

_MOST_WATCHED = 48


class Block:
    """Some variables with their moves. In each draw, the chain gives every block a turn:

    1. `catching_up` with the variables that it `reads`, which other blocks may have moved;
    2. its moves, each as often as its `plan` says;
    3. `finishing`, which draws any variables that its moves have summed out;
    4. `publishing` the variables that it `writes`, if another block reads them.

    Attributes
    ----------
    position : ndarray
        The numbers that its moves change. They are either its variables' own part of the `State`,
        or coordinates of the block's own, which `publishing` turns into values.
    derived : ndarray
        Whatever else a draw must record, to give the variables' values.
    chooses_counts : bool
        False holds every move to its first count.
    is_short_lived : bool
        Its calls may serve just one draw, so only the moves that are due are worth binding.
    steady_work : float
        The counted cost of its turn without its moves.
    """

    moves: Sequence[Move]
    plan: Plan
    chooses_counts = True
    is_short_lived = False
    steady_work = 0.0

    def __init__(
        self,
        position: Array,
        reads: Iterable[str],
        writes: Iterable[str],
        controls: Controls | None = None,
    ) -> None:
        self.position = position
        self.reads = frozenset(reads)
        self.writes = frozenset(writes)
        self.controls = Controls() if controls is None else controls
        self.derived = np.empty(0)

    def adopt(self, moves: Sequence[Move]) -> None:
        """Take these moves, with nothing known of them yet."""
        self.moves = moves
        self.plan = first_plan(moves, self.watched(), self.follows_others)

    @property
    def follows_others(self) -> bool:
        """Whether its conditional depends on a variable that is not its own."""
        return bool(self.reads)

    def catching_up(self) -> Calls:
        """Return calls that start its turn. Nothing else may look at other blocks' variables."""
        return []

    def finishing(self) -> Calls:
        """Return calls that follow its moves."""
        return []

    def publishing(self) -> Calls:
        """Return calls that write its variables to the `State`, unless `position` is part of it."""
        return []

    def weighing(self, out: Array) -> Calls:
        """Return calls that write its log density to a cell, up to a constant, if it knows one."""
        return []

    def watched(self) -> Array:
        """Return the entries of `position` by whose movement tuning judges the moves."""
        return np.arange(0, self.position.size, 1 + self.position.size // _MOST_WATCHED)

    def may_stay_put(self, entries: Array) -> Array:
        """Say of some entries whether the posterior itself may hold them to one value."""
        return np.zeros(entries.size, bool)

    def showing_drift(self) -> Array:
        """Return the entries of `position` that would show that the chain has not arrived."""
        return self.plan.movement.watched

    def work(self) -> float:
        """Return the counted cost of its moves in a draw, under the present plan."""
        return self.steady_work + sum(map(Move.work_at, self.moves, self.plan.counts))

    def work_of(self, derived: Array) -> float:
        """Return the mean counted cost of some draws, from their rows of `derived`."""
        return self.work()

    def divergent_share(self, derived: Array) -> float:
        """Return the share of some draws that diverged, from their rows of `derived`."""
        return 0.0
