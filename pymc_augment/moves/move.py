"""What the schedule needs from a move."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np

from pymc_augment.calls.flow import ON, Calls, cell
from pymc_augment.calls.routine import Routine
from pymc_augment.compiling import Array
from pymc_augment.moves.regression import Regression
from pymc_augment.moves.target import Line, Target, slicing

Tuned: TypeAlias = dict[str, Any]
"""All that a chain learns, as nested dicts of arrays and numbers, so that it can be restored."""

_SLOW_DIRECTIONS = 1.3


class Move(ABC):
    """A Markov kernel that leaves a regression's posterior invariant.

    Attributes
    ----------
    counts : tuple of float
        How many times a draw the schedule may run it; 1/4 means at every fourth draw.
    first_count : float
        The count until tuning has chosen one.
    work, setup_work : float
        The counted cost of each run, and of starting on any number of them, in nanoseconds.
    tuned : dict
        Its share of what the chain learns.
    tally : ndarray
        How many of its Metropolis proposals were accepted, and how many were made.
    """

    counts: tuple[float, ...]
    work: float
    setup_work = 0.0
    first_count: float = 1

    def __init__(self, regression: Regression, tuned: Tuned) -> None:
        self.regression, self.tuned = regression, tuned
        self.tally = np.zeros(2)
        self._bound_to: object = None

    @abstractmethod
    def bind(self) -> Calls:
        """Return new calls that run the move once."""

    def routine(self) -> Routine:
        """Return the calls of `bind`, which hold until the regression gets new likelihoods."""
        if self._bound_to is not self.regression.likelihoods:
            self._routine = Routine(self.bind())
            self._bound_to = self.regression.likelihoods  # Last, in case of an interrupt.
        return self._routine

    def calls(self, count: int) -> Calls:
        """Return calls that run the move ``count`` times."""
        return [*self.routine().calls] * count

    def run(self, count: int) -> None:
        """Run the move ``count`` times."""
        routine = self.routine()
        for _ in range(count):
            routine()

    def release(self) -> None:
        """Free the buffers for good. They are in cycles, which the collector may leave for long."""
        vars(self).clear()

    def observe(self, refit: bool) -> None:  # noqa: B027
        """Learn from the state after a tuning draw; ``refit`` marks the end of a window."""

    def persistence(self, refreshed: Array, count: float) -> Array:
        """Return the autocorrelation left by ``count`` runs, if one leaves ``1 - refreshed``."""
        # An entry is a mix of directions, and the slow ones count for more than their share.
        refreshed = np.minimum(refreshed, refreshed**_SLOW_DIRECTIONS)
        return 1 - count * refreshed if count < 1 else (1 - refreshed) ** int(count)

    def slicing(self, key: str, direction: int | Array, target: Target, reach: Array = ON) -> Calls:
        """Return calls that slice-sample a target which is current, and leave it so.

        ``key`` names the slice's tuned width. ``direction`` is one hyperparameter's number, or a
        vector over the last entries of the state.
        """
        regression = self.regression
        if isinstance(direction, int):
            values, direction = regression.hypers[direction : direction + 1], ON
        else:
            values = regression.state[-direction.size :]
        width = self.tuned.setdefault("widths", {}).setdefault(key, cell(2))
        line = Line(values, direction, width, reach, regression.tuning)
        return slicing(target, line, regression.stream)

    def slicing_each(
        self, directions: Iterable[int | Array], target: Target, key: str = "line"
    ) -> Calls:
        """Return calls that evaluate a target, and slice it along each direction in turn."""
        slices = [self.slicing(f"{key} {n}", along, target) for n, along in enumerate(directions)]
        return [call for calls in (target.calls, *slices) for call in calls]
