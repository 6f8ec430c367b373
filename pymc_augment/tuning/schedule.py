"""Which moves take their turns in each draw, while tuning and after."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.moves.move import Move
from pymc_augment.tuning.loop import Draws, Loop, Turn
from pymc_augment.tuning.plan import Plan, choose, work_of

_STRETCH = 4  # Tuning draws between two returns to Python. It divides all the numbers below.
_SPARE_STRETCH = 12  # The same between two looks at a move that the plan hardly uses.
_BURN_IN, _FIRST_CHOICE = 24, 48
_WINDOW_ENDS = frozenset({8, _BURN_IN, _FIRST_CHOICE, *(100 * 2**k for k in range(7))})


class Schedule:
    """Runs each move as often as a plan says. The first move is the sweep."""

    def __init__(self, moves: list[Move], plan: Plan) -> None:
        self._moves, self._plan, self._regression = moves, plan, moves[0].regression
        self._first_rows = np.cumsum([0, *(move.variants for move in moves)]).tolist()
        self._sweep_work = moves[0].work
        self._turns: list[Turn] | None = None
        self._loop: Loop | None = None

    def rehearse(self) -> None:
        """Run every move in every way, so that all kernels are compiled before the chains fork."""
        loop = Loop(self._moves, range(len(self._moves)), self._plan.movement)
        self._regression.tuning[0] = 1
        for variant in range(max(move.variants for move in self._moves)):
            numbers = [n for n, move in enumerate(self._moves) if variant < move.variants]
            for number in numbers:
                self._moves[number].choose(variant)
            loop.run([Turn(number) for number in numbers], np.full(1, variant, np.uint64), 0)
        self._regression.tuning[0] = 0
        loop.routine.link()

    def work(self) -> float:
        """Return the counted cost of a draw's moves under the present plan."""
        return sum(map(work_of, self._moves, self._plan.counts))

    def draw(self, seeds: Array, tuning: bool) -> Iterator[Draws]:
        """Make a draw for each seed, and yield them in runs. Each run overwrites the last."""
        plan = self._plan
        if tuning != plan.tuning:
            self._start_tuning() if tuning else self._stop_tuning()
        while seeds.size:
            if self._turns is None:
                for move, variant in zip(
                    self._moves, plan.trying if tuning else plan.variants, strict=True
                ):
                    move.choose(variant)
                self._turns = self._tuning_turns() if tuning else self._planned_turns()
            wanted = min(seeds.size, _STRETCH - plan.draws % _STRETCH) if tuning else seeds.size
            loop = self._loop_for(self._turns, wanted)
            count = min(wanted, loop.room)
            self._regression.tuning[0] = tuning
            draws = loop.run(self._turns, seeds[:count], plan.draws)
            self._regression.tuning[0] = 0
            plan.draws, seeds = plan.draws + count, seeds[count:]
            if tuning and plan.draws % _STRETCH == 0:
                self._end_stretch(self._turns)
            yield draws

    def _loop_for(self, turns: list[Turn], count: int) -> Loop:
        loop, description = self._loop, self._regression.description
        needed = set(range(len(self._moves)))
        if description.design_moves or description.outcomes_move:  # Calls may serve just one draw.
            needed = _due(turns, self._plan.draws, count)
        if loop is not None and loop.likelihood is self._regression.likelihood:
            if needed.issubset(loop.bound):
                return loop
            needed.update(loop.bound)
        self._loop = loop = Loop(self._moves, needed, self._plan.movement)
        if count > 1:
            loop.routine.link()
        return loop

    def _planned_turns(self) -> list[Turn]:
        """Spread each move's runs over the draw, since a repeat gains less than another move."""
        turns = []
        for number, (move, count) in enumerate(zip(self._moves, self._plan.counts, strict=True)):
            if 0 < count < 1:
                turns.append((0.5, Turn(number, period=round(1 / count))))
            elif count and move.setup_work:
                turns.append((1.0, Turn(number, int(count))))
            else:
                turns += [((run + 0.5) / count, Turn(number)) for run in range(int(count))]
        return [turn for _, turn in sorted(turns)]

    def _tuning_turns(self) -> list[Turn]:
        plan, turns = self._plan, []
        for number, (move, count) in enumerate(zip(self._moves, plan.counts, strict=True)):
            row = self._first_rows[number] + plan.trying[number]
            turns.append(Turn(number, period=self._period(move, count), row=row))
            if (rest := int(count) - 1) > 0:
                turns += [Turn(number, rest)] if move.setup_work else [Turn(number)] * rest
        return turns

    def _period(self, move: Move, count: float) -> int:
        """Return how many tuning draws go by for each run of a move, which keeps it measured.

        One that the plan does without, or has yet to judge, gets a bounded share of the work.
        """
        plan, judged = self._plan, self._plan.draws >= _FIRST_CHOICE
        if count > 1 or move.counts[0] >= 1 or (count == 1 and judged):
            return 1
        if judged:
            period = max(4, math.ceil(12 * move.work / (plan.overhead + self.work())))
            return min(period, round(1 / count)) if count else period
        dearness = move.work / (plan.overhead + self._sweep_work)
        return min(max(1 if count == 1 else 4, int(2 * dearness)), 8)

    def _end_stretch(self, turns: list[Turn]) -> None:
        plan, refit, self._turns = self._plan, self._plan.draws in _WINDOW_ENDS, None
        ran = _due(turns, plan.draws - _STRETCH, _STRETCH)
        for number, move in enumerate(self._moves):
            # On a small model, observing a move costs more than running it.
            is_spare = plan.counts[number] < 1 and plan.draws > _FIRST_CHOICE
            if refit or (number in ran and not (is_spare and plan.draws % _SPARE_STRETCH)):
                move.observe(refit)
        if plan.draws == _BURN_IN:
            self._start_tuning()
        elif refit:
            self._choose()
        for number, (first, stop) in enumerate(pairwise(self._first_rows)):
            plan.trying[number] = int(plan.movement.runs[first:stop].argmin())

    def forget_movement(self) -> None:
        """Measure the moves afresh, since a chain's way to the bulk says little of them."""
        watched, *sums, origin = self._plan.movement
        for total in sums:
            total.fill(0.0)
        origin[:] = self._regression.state.take(watched, mode="clip")

    def _start_tuning(self) -> None:
        self.forget_movement()
        self._plan.tuning, self._turns = True, None

    def _stop_tuning(self) -> None:
        if self._plan.draws not in _WINDOW_ENDS:
            self._choose()
        for move in self._moves:
            move.stop_tuning()
        self._plan.tuning, self._turns = False, None

    def _choose(self) -> None:
        if self._moves[0].setting.accelerate and self._plan.draws >= _FIRST_CHOICE:
            choose(self._moves, self._plan)


def _due(turns: list[Turn], done: int, count: int) -> set[int]:
    """Return the moves that run in the ``count`` draws that follow ``done`` others."""
    return {turn.move for turn in turns if (done + count) // turn.period > done // turn.period}
