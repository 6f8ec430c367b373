"""What the schedule needs from a move."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.moves.regression import Regression
from pymc_augment.variates.stream import uniform

Tuned: TypeAlias = dict[str, Any]
"""All that a chain learns, as nested dicts of arrays and numbers, so that it can be restored."""

_MOST_SHRINKS = 200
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
    tuning : bool
        Whether it may still learn.
    proposed, accepted : float
        Tallies of its Metropolis decisions, for the step's statistics.
    """

    counts: tuple[float, ...]
    work: float
    setup_work = 0.0
    first_count: float = 1
    tuning = False
    proposed = accepted = 0.0

    def __init__(self, regression: Regression, tuned: Tuned) -> None:
        self.regression, self.tuned = regression, tuned

    @abstractmethod
    def run(self, count: int) -> None:
        """Run the move ``count`` times."""

    def observe(self, refit: bool) -> None:  # noqa: B027
        """Learn from the state after a tuning draw; ``refit`` marks the end of a window."""

    def persistence(self, refreshed: Array, count: float) -> Array:
        """Return the autocorrelation left by ``count`` runs, if one leaves ``1 - refreshed``."""
        # An entry is a mix of directions, and the slow ones count for more than their share.
        refreshed = np.minimum(refreshed, refreshed**_SLOW_DIRECTIONS)
        return 1 - count * refreshed if count < 1 else (1 - refreshed) ** int(count)

    def slice_along(
        self,
        key: str,
        direction: int | Array,
        log_target: Callable[[], float],
        current: float,
        reach: float = 1.0,
    ) -> float:
        """Slice-sample along a line, and return the new ``log_target()``.

        The interval is placed at random and only shrinks (Neal, 2003), so the update is
        reversible. ``key`` names its tuned width, and ``direction`` is one hyperparameter's
        number, or a vector over the last entries of the state. The last call of ``log_target`` is
        always at the point where the chain ends.
        """
        values, stream = self.regression.hypers, self.regression.stream
        where: Any
        origin: Any
        along: Any
        if isinstance(direction, int):
            where, origin, along = direction, values.item(direction), 1.0
        else:
            values = self.regression.state[-direction.size :]
            where, origin, along = ..., values.copy(), direction
        widths = self.tuned.setdefault("widths", {})
        width = widths.get(key, 2.0) * reach
        level = current + math.log(uniform(stream))
        lower = -width * uniform(stream)
        upper = lower + width
        for _ in range(_MOST_SHRINKS):
            step = lower + (upper - lower) * uniform(stream)
            values[where] = origin + step * along
            value = log_target()
            if level < value < math.inf:
                if self.tuning:
                    wanted = 0.85 * width + 0.15 * 8 * abs(step)
                    widths[key] = min(max(wanted / reach, 1e-8), 50.0)
                return value
            lower, upper = (step, upper) if step < 0 else (lower, step)
        values[where] = origin
        return log_target()
