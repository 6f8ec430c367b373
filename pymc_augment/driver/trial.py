"""Choose among lineups, by what the first chain's tuning shows of each.

A lineup runs as if it had won. If the first chain then finds that another is worth trying, or that
this one has lost, every chain stops and the next lineup starts afresh. The choice rests on counted
work and on draws that are never kept, and the chains share nothing else.
"""

import math
from collections.abc import Callable, Sequence

from pymc_augment.chain.mixing import Mixing
from pymc_augment.driver.lineups import Lineup

_PROBE = 300  # Draws after tuning, by which a lineup is measured.
_LEAST_EFFECTIVE = 10  # With fewer effective draws than this, a probe overstates their number.
_BUDGET_SHARE, _BUDGET_DRAWS = 0.3, 100


class Abandoned(Exception):
    """The present lineup is not to be sampled from."""


class Trial:
    """Holds the ``lineup`` to run now, for a run of so many ``draws`` a chain."""

    def __init__(self, lineups: Sequence[Lineup], draws: int) -> None:
        self.lineup, *self._waiting = lineups
        self._draws, self._budget = draws, math.inf
        self._best: tuple[Lineup, Mixing] | None = None

    @property
    def is_open(self) -> bool:
        """Whether the present lineup may yet be abandoned."""
        return bool(self._waiting) if self._best is None else self._best[0] is not self.lineup

    def spend(self, work: float) -> None:
        """Count some of the first chain's tuning, and give up on a rival that has cost too much."""
        self._budget -= work
        if self._budget < 0:
            self._go_on()

    def judge(self, first_look: Mixing, probe: Callable[[int], Mixing]) -> None:
        """Return if this lineup is to be sampled from. ``probe`` makes and measures draws."""
        if self._best is None and not any(each.may_beat(first_look) for each in self._waiting):
            return
        mixing = probe(_PROBE)
        if _is_lost(mixing):
            mixing = mixing._replace(time=mixing.time**2 * _LEAST_EFFECTIVE / _PROBE)
        if self._best is None or _rank(mixing) < _rank(self._best[1]):
            self._best = self.lineup, mixing
        self._go_on()

    def skip(self) -> bool:
        """Do without a lineup that cannot start. Say whether there is another to run."""
        if not self.is_open:
            return False
        if self._best is not None:
            self.lineup, self._waiting, self._budget = self._best[0], [], math.inf
            return True
        self.lineup, *self._waiting = self._waiting
        return self.lineup.is_possible

    def note_drift(self, look: Mixing) -> None:
        """Leave a first lineup that is slow to arrive, if a rival may do better than it has."""
        if self._best is None:
            self.judge(look, lambda count: look)

    def _go_on(self) -> None:
        assert self._best is not None
        (best, mixing), present = self._best, self.lineup
        self._waiting = [each for each in self._waiting if each.may_beat(mixing)]
        if self._waiting:
            self.lineup = self._waiting.pop(0)
            run_work = self._draws * mixing.work
            self._budget = max(_BUDGET_SHARE * run_work, _BUDGET_DRAWS * mixing.cost)
        else:
            self.lineup, self._budget = best, math.inf
        if self.lineup is not present:
            raise Abandoned


def _is_lost(mixing: Mixing) -> bool:
    return mixing.time * _LEAST_EFFECTIVE > _PROBE


def _rank(mixing: Mixing) -> tuple[bool, float]:
    """A lineup that hardly moves comes last at any price: it may be far worse than it looks."""
    return _is_lost(mixing), mixing.cost
