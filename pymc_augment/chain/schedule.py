"""Which of a block's moves run in each draw, while tuning and after."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_augment.chain.block import Block
from pymc_augment.chain.choosing import choose
from pymc_augment.chain.move import Move

UNWATCHED = -1
_STRETCH = 4  # Tuning draws between two returns to Python. It divides all the numbers below.
_SPARE_STRETCH = 12  # The same between two looks at a move that the plan hardly uses.
_BURN_IN, _FIRST_CHOICE = 24, 48
_WINDOW_ENDS = frozenset({8, _BURN_IN, _FIRST_CHOICE, *(100 * 2**k for k in range(7))})


class Visit(NamedTuple):
    """Make some runs of a move, in the draws whose number ``period`` divides.

    Its jumps are added to ``row`` of the plan's `Movement`.
    """

    move: int
    runs: int = 1
    period: int = 1
    row: int = UNWATCHED


class Schedule:
    """Turns a block's plan into `visits`, and reviews the plan while tuning."""

    def __init__(self, block: Block) -> None:
        self._block, self._moves, self._plan = block, block.moves, block.plan
        self._first_rows = np.cumsum([0, *(move.variants for move in block.moves)]).tolist()
        self._visits: list[Visit] | None = None

    def set_tuning(self, tuning: bool) -> None:
        """Start or stop tuning, unless that has been done."""
        plan = self._plan
        if tuning == plan.tuning:
            return
        if tuning:
            plan.movement.forget(self._block.position)
        else:
            if plan.draws not in _WINDOW_ENDS:
                self._choose()
            for move in self._moves:
                move.stop_tuning()
        plan.tuning, self._visits = tuning, None

    def visits(self) -> list[Visit]:
        """Return the visits of the next draws, in order, and set each move to its variant."""
        if self._visits is None:
            plan = self._plan
            variants = plan.trying if plan.tuning else plan.variants
            for move, variant in zip(self._moves, variants, strict=True):
                move.choose(variant)
            self._visits = self._tuning_visits() if plan.tuning else self._planned_visits()
        return self._visits

    def lasting(self, wanted: int) -> int:
        """Return for how many of the wanted draws the present `visits` hold."""
        if self._plan.tuning:
            return min(wanted, _STRETCH - self._plan.draws % _STRETCH)
        return wanted

    def due(self, count: int) -> set[int]:
        """Return the moves that run in the next ``count`` draws."""
        return self._running(self._plan.draws, self._plan.draws + count)

    def note_draws(self, count: int) -> None:
        """Count some draws that were made, and review the plan if a stretch of tuning has ended."""
        self._plan.draws += count
        if self._plan.tuning and self._plan.draws % _STRETCH == 0:
            self._review()

    def _running(self, after: int, until: int) -> set[int]:
        return {v.move for v in self.visits() if until // v.period > after // v.period}

    def _planned_visits(self) -> list[Visit]:
        """Spread each move's runs over the draw, since a repeat gains less than another move."""
        timed = []  # Each with a time between 0 and 1.
        for number, (move, count) in enumerate(zip(self._moves, self._plan.counts, strict=True)):
            if count == 0:
                continue
            if count < 1:
                timed.append((0.5, Visit(number, period=round(1 / count))))
            elif move.setup_work:
                timed.append((1.0, Visit(number, runs=int(count))))
            else:
                timed += [((run + 0.5) / count, Visit(number)) for run in range(int(count))]
        return [visit for _, visit in sorted(timed)]

    def _tuning_visits(self) -> list[Visit]:
        """Watch each move's first run, and then make the others."""
        plan, visits = self._plan, []
        for number, (move, count) in enumerate(zip(self._moves, plan.counts, strict=True)):
            row = self._first_rows[number] + plan.trying[number]
            visits.append(Visit(number, period=self._tuning_period(move, count), row=row))
            repeats = int(count) - 1
            if repeats > 0 and move.setup_work:
                visits.append(Visit(number, runs=repeats))
            elif repeats > 0:
                visits += [Visit(number)] * repeats
        return visits

    def _tuning_period(self, move: Move, count: float) -> int:
        """Return how many tuning draws go by for each run of a move, which keeps it measured.

        One that the plan does without, or has yet to judge, gets a bounded share of the work.
        """
        plan = self._plan
        is_judged = plan.draws >= _FIRST_CHOICE
        if count > 1 or move.counts[0] >= 1 or (count == 1 and is_judged):
            return 1
        if is_judged:
            period = max(4, math.ceil(12 * move.work / (plan.overhead + self._block.work())))
            return min(period, round(1 / count)) if count else period
        dearness = move.work / (plan.overhead + plan.plain_work)
        return min(max(1 if count == 1 else 4, int(2 * dearness)), 8)

    def _review(self) -> None:
        plan = self._plan
        ends_window = plan.draws in _WINDOW_ENDS
        ran = self._running(plan.draws - _STRETCH, plan.draws)
        self._visits = None
        for number, move in enumerate(self._moves):
            # On a small model, observing a move costs more than running it.
            is_spare = plan.counts[number] < 1 and plan.draws > _FIRST_CHOICE
            is_skipped = is_spare and plan.draws % _SPARE_STRETCH != 0
            if ends_window or (number in ran and not is_skipped):
                move.observe(refit=ends_window)
        if plan.draws == _BURN_IN:  # The way to the bulk says little of the moves.
            plan.movement.forget(self._block.position)
        elif ends_window:
            self._choose()
        for number, (first, stop) in enumerate(pairwise(self._first_rows)):
            plan.trying[number] = int(plan.movement.runs[first:stop].argmin())

    def _choose(self) -> None:
        if self._block.chooses_counts and self._plan.draws >= _FIRST_CHOICE:
            choose(self._block)
