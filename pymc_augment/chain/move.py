"""What the schedule needs from a move."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, TypeVar

import numpy as np

from pymc_augment.calls.flow import Calls
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array

Learning = TypeVar("Learning", bound=Learnt)
_SLOW_DIRECTIONS = 1.3


class Move(ABC, Generic[Learning]):
    """One Markov kernel of a block. It leaves the posterior invariant, given the other blocks.

    It is built anew whenever a chain is restored, so all that it learns belongs in ``learnt``.

    Attributes
    ----------
    needs_no_fit : bool
        It works however poor the block's fits are, and so frees a chain that another move has left
        in a tail. Each block has exactly one such move, whose `counts` do not include zero.
    counts : tuple of float
        How many times a draw the schedule may run it; 1/4 means at every fourth draw.
    first_count : float
        The count until tuning has chosen one.
    work, setup_work : float
        The counted cost of each run, and of starting on any number of them, in nanoseconds. A move
        with a set-up cost makes `Controls.runs` runs at once.
    variants : int
        In how many ways it can run. The schedule passes its pick to `choose`.
    most_refreshed : float
        One less the lowest autocorrelation that a run can leave.
    """

    needs_no_fit: ClassVar[bool] = False
    counts: tuple[float, ...]
    first_count: float = 1
    work: float
    setup_work: float = 0.0
    variants: int = 1
    most_refreshed: float = 1.0

    def __init__(self, learnt: Learning) -> None:
        self.learnt = learnt

    @abstractmethod
    def bind(self) -> Calls:
        """Return new calls that run the move."""

    def choose(self, variant: int) -> None:
        """Run in this way from now on."""

    def observe(self, refit: bool) -> None:
        """Learn from the state after a few tuning draws; ``refit`` marks the end of a window."""

    def stop_tuning(self) -> None:
        """Drop what only tuning needs."""

    def persistence(self, refreshed: Array, counts: Array) -> Array:
        """Return counts x entries of autocorrelations, if one run leaves ``1 - refreshed``."""
        # An entry is a mix of directions, and the slow ones count for more than their share.
        refreshed = np.minimum(refreshed, refreshed**_SLOW_DIRECTIONS)
        return np.where(counts < 1, 1 - counts * refreshed, (1 - refreshed) ** counts.astype(int))

    def work_at(self, count: float) -> float:
        """Return the counted cost of its share of a draw, if it runs so many times."""
        return count * self.work + min(count, 1) * self.setup_work
