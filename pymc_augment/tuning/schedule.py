"""How often each move runs in a draw, chosen from counted work and measured movement.

While tuning, the schedule records how far each move shifts some watched entries of the state. That
gives the autocorrelation that any mix of moves would leave, and so its effective draws for its
work. No clock is read, so a seed fixes the choice.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from pymc_augment.calls.flow import Calls
from pymc_augment.calls.routine import Routine
from pymc_augment.compiling import Array
from pymc_augment.costs import OTHER_STEPS, SAMPLE_DRAW
from pymc_augment.moves.learnt import Learnt
from pymc_augment.moves.move import Move
from pymc_augment.posterior.regression import Regression

_WINDOW_ENDS = frozenset({8, 24, *(50 * 2**k for k in range(8))})
_BURN_IN, _FIRST_CHOICE = 24, 50
# Beyond this autocorrelation time, a mix pays a small premium, so that a run of the usual length
# is not left with too few effective draws.
_USEFUL_TIME, _PREMIUM = 3.5, 0.25


@dataclass(eq=False)
class Movement(Learnt):
    """Of the watched entries: each variant's squared jumps, and sums of powers about an origin."""

    jumps: Array
    runs: Array
    moments: Array
    origin: Array


@dataclass(eq=False)
class Plan(Learnt):
    """Each move's runs a draw and its variant, with what tuning has measured to choose them."""

    counts: list[Any]
    variants: list[int]
    watched: Array
    draws: int = 0
    movement: Movement | None = None


def first_plan(moves: list[Move]) -> Plan:
    """Return the plan that holds until tuning has chosen one."""
    return Plan([m.first_count for m in moves], [0] * len(moves), _watched(moves[0].regression))


class Schedule:
    """Runs each move as often as a plan says."""

    def __init__(self, moves: list[Move], plan: Plan) -> None:
        self._moves, self._plan, self._regression = moves, plan, moves[0].regression
        self._first_rows = np.cumsum([0, *(move.variants for move in moves)]).tolist()
        self._sweep_work = moves[0].work
        self._draw_idle = Routine(self._regression.drawing_idle())
        self._likelihood: object = None

    def _follow_outcomes(self) -> None:
        if self._likelihood is not self._regression.likelihood:
            self._routines: dict[Move, Routine] = {}
            self._planned: Routine | None = None
            self._likelihood = self._regression.likelihood

    def _routine(self, move: Move) -> Routine:
        if move not in self._routines:
            self._routines[move] = Routine(move.bind())
        return self._routines[move]

    def _run(self, move: Move, count: int) -> None:
        move.runs[0] = count
        for _ in range(1 if move.setup_work else count):
            self._routine(move)()

    def rehearse(self) -> None:
        """Run every move in every way, so that all kernels are compiled before the chains fork."""
        self._follow_outcomes()
        self._draw_idle()
        for move in self._moves:
            for variant in range(move.variants):
                move.choose(variant)
                self._run(move, 1)
            self._routine(move).link()

    def draw(self, tuning: bool) -> int:
        """Make one draw, and return its number of sweeps."""
        self._follow_outcomes()
        if tuning:
            return self._tuning_draw()
        if self._plan.movement is not None:
            self._stop_tuning()
        self._plan.draws += 1
        if self._planned is None:
            self._regression.tuning[0] = 0
            self._planned = Routine(self._bind())
        self._planned()
        return self._plan.counts[0]

    def _bind(self) -> Calls:
        """Spread each move's runs over the draw, since a repeat gains less than another move."""
        plan, turns = self._plan, list[tuple[float, Calls]]()
        for move, count, variant in zip(self._moves, plan.counts, plan.variants, strict=True):
            move.choose(variant)
            move.runs[0] = max(count, 1)
            if 0 < count < 1:
                turns.append((0.5, [partial(_sometimes, self._routine(move), plan, count)]))
            elif count and move.setup_work:
                turns.append((1.0, self._routine(move).calls))
            else:
                turns += [((run + 0.5) / count, self._routine(move).calls) for run in range(count)]
        turns.sort(key=lambda turn: turn[0])
        return [*self._draw_idle.calls, *(call for _, calls in turns for call in calls)]

    def work(self) -> float:
        """Return the counted cost of a draw under the present plan."""
        return sum(map(_work, self._moves, self._plan.counts))

    def _tuning_draw(self) -> int:
        plan, moves, self._planned = self._plan, self._moves, None
        plan.draws = draws = plan.draws + 1
        if plan.movement is None or draws == _BURN_IN + 1:
            rows, size = self._first_rows[-1], plan.watched.size
            sums = np.zeros((rows, size)), np.zeros(rows), np.zeros((3, size))
            plan.movement = Movement(*sums, self._look())
        seen, sweeps, ran = plan.movement, plan.counts[0], []
        self._regression.tuning[0] = 1
        self._draw_idle()
        for move, count, first_row in zip(moves, plan.counts, self._first_rows, strict=False):
            move.choose(variant := draws % move.variants)
            if draws % self._period(move, count) == 0:
                before = self._look()
                self._run(move, 1)
                seen.jumps[first_row + variant] += (self._look() - before) ** 2
                seen.runs[first_row + variant] += 1
                ran.append(move)
            if count > 1:
                self._run(move, count - 1)
        seen.moments += (self._look() - seen.origin) ** np.arange(3)[:, None]
        for move in moves if draws in _WINDOW_ENDS else ran:
            move.observe(draws in _WINDOW_ENDS)
        self._regression.tuning[0] = 0
        if draws in _WINDOW_ENDS:
            self._choose()
        return sweeps

    def _period(self, move: Move, count: float) -> int:
        """Return how many tuning draws go by for each run of a move, which keeps it measured.

        One that the plan does without, or has yet to judge, gets a bounded share of the work.
        """
        judged = self._plan.draws > _FIRST_CHOICE
        if count > 1 or move.counts[0] >= 1 or (count == 1 and judged):
            return 1
        affordable = move.work / (SAMPLE_DRAW + self._sweep_work)
        if judged:
            return max(4, math.ceil(12 * affordable))
        return min(max(1 if count == 1 else 4, int(2 * affordable)), 8)

    def _stop_tuning(self) -> None:
        if self._plan.draws not in _WINDOW_ENDS:
            self._choose()
        self._plan.movement = None
        for move in self._moves:
            move.stop_tuning()

    def _look(self) -> Array:
        return self._regression.state.take(self._plan.watched, mode="clip")

    def _choose(self) -> None:
        plan, seen, chooses = self._plan, self._plan.movement, self._moves[0].setting.accelerate
        if not chooses or seen is None or plan.draws < 2 * _BURN_IN or not seen.runs.all():
            return
        count, total, squares = seen.moments
        variance = np.maximum(squares / count - (total / count) ** 2, 1e-300)
        refreshed = iter(seen.jumps / seen.runs[:, None] / (2 * variance))
        context = self._regression.description.context_moves
        left, work = np.ones((1, variance.size)), np.array([SAMPLE_DRAW + context * OTHER_STEPS])
        for move in self._moves:
            persistences, works = [], []
            for variant in range(move.variants):
                move.choose(variant)
                own = np.minimum(next(refreshed), move.most_refreshed)  # Any more is noise.
                persistences += [move.persistence(own, count) for count in move.counts]
                works += [_work(move, count) for count in move.counts]
            left = (left[:, None] * np.array(persistences)).reshape(-1, variance.size)
            work = np.add.outer(work, works).ravel()
        # A negative autocorrelation helps means, but tails feel its square.
        left = np.maximum(left, left**2)
        times = np.sort((1 + left) / np.maximum(1 - left, 1e-12), axis=1)
        # The mean of the few longest is steadier than the longest, and one stuck entry rules it.
        longest = times[:, -1 - variance.size // 16 :].mean(axis=1)
        best = int(np.argmin(longest * np.maximum(longest / _USEFUL_TIME, 1) ** _PREMIUM * work))
        if longest[best] > 1e6:  # Nothing was seen to move some entry, so nothing can be dropped.
            return
        options = [list(product(range(move.variants), move.counts)) for move in self._moves]
        picks = np.unravel_index(best, list(map(len, options)))
        for number, (own, pick) in enumerate(zip(options, picks, strict=True)):
            plan.variants[number], plan.counts[number] = own[pick]


def _sometimes(routine: Routine, plan: Plan, share: float) -> None:
    if plan.draws * share % 1 == 0:
        routine()


def _work(move: Move, count: float) -> float:
    return count * move.work + min(count, 1) * move.setup_work


def _watched(regression: Regression) -> Array:
    """Pick every hyperparameter, and a spread of each block's coordinates."""
    chosen = [regression.size + np.arange(regression.hypers.size)]
    for equation in regression.equations:
        for block, most in [(equation.dense, 48), *((group, 8) for group in equation.groups)]:
            coordinates = np.ravel(block.coordinates)
            # The leading coordinates of a Gaussian process are the ones that the data inform.
            picks = np.linspace(0, 1, min(most, coordinates.size)) ** 2 * (coordinates.size - 1)
            chosen.append(
                coordinates if coordinates.size <= most else coordinates[picks.astype(int)]
            )
    return np.unique(np.concatenate(chosen))
