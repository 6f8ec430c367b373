"""What the sampler needs from a move."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, TypeVar

import numpy as np

from pymc_augment.calls.flow import Calls
from pymc_augment.compiling import Array, kernel
from pymc_augment.moves.learnt import Learnt
from pymc_augment.moves.setting import Setting
from pymc_augment.posterior.laplace import Laplace
from pymc_augment.posterior.slicing import Slicer

State = TypeVar("State", bound=Learnt)
_SLOW_DIRECTIONS = 1.3


class Move(ABC, Generic[State]):
    """A Markov kernel that leaves a regression's posterior invariant.

    It is built anew whenever a chain is restored, so all that it learns belongs in ``learnt``.

    Attributes
    ----------
    counts : tuple of float
        How many times a draw the schedule may run it; 1/4 means at every fourth draw.
    first_count : float
        The count until tuning has chosen one.
    work, setup_work : float
        The counted cost of each run, and of starting on any number of them, in nanoseconds. A move
        with a set-up cost makes `Setting.runs` runs at once.
    variants : int
        In how many ways it can run. The schedule passes its pick to `choose`.
    most_refreshed : float
        One less the lowest autocorrelation that a run can leave.
    """

    counts: tuple[float, ...]
    work: float
    first_count: float = 1
    setup_work, most_refreshed = 0.0, 1.0

    @staticmethod
    @abstractmethod
    def applying(setting: Setting, laplace: Laplace) -> Iterator[State]:
        """Yield a fresh state if the move applies, given a Gaussian fit at the posterior's bulk."""

    def __init__(self, setting: Setting, learnt: State) -> None:
        self.setting, self.regression, self.learnt = setting, setting.regression, learnt
        self.slicer = Slicer(self.regression, learnt.widths)

    @abstractmethod
    def bind(self) -> Calls:
        """Return new calls that run the move. They hold until the regression gets new outcomes."""

    @property
    def variants(self) -> int:
        return 1

    def choose(self, variant: int) -> None:
        """Run in this way from now on."""

    def fit(self, laplace: Laplace) -> None:
        """Learn what every chain will start from. The regression is at the bulk."""
        self.observe(refit=True)

    def climb(self) -> None:
        """Before any fit, take the move's own variables some way towards the bulk."""

    def observe(self, refit: bool) -> None:
        """Learn from the state after a few tuning draws; ``refit`` marks the end of a window."""

    def recalling(self, out: Array) -> Calls | None:
        """Return calls that write the state's log density, if the move mostly knows it already."""
        return None

    def stop_tuning(self) -> None:
        """Drop what only tuning needs."""

    def persistence(self, refreshed: Array, counts: Array) -> Array:
        """Return counts x entries of autocorrelations, if one run leaves ``1 - refreshed``."""
        # An entry is a mix of directions, and the slow ones count for more than their share.
        refreshed = np.minimum(refreshed, refreshed**_SLOW_DIRECTIONS)
        return np.where(counts < 1, 1 - counts * refreshed, (1 - refreshed) ** counts.astype(int))


@kernel
def one_less(left: Array) -> float:
    """Count down a cell's runs."""
    return left[0] - 1.0
