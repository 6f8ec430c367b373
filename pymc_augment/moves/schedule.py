"""How often each move runs in a draw, chosen from counted work and measured movement.

While tuning, the schedule records how far each move shifts some watched entries of the state. That
gives the autocorrelation that any mix of moves would leave, and so its effective draws for its
work. No clock is read, so a seed fixes the choice.
"""

import math
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from pymc_augment.calls.flow import Call, Calls
from pymc_augment.calls.routine import Routine
from pymc_augment.compiling import Array
from pymc_augment.moves.move import Move, Tuned
from pymc_augment.moves.regression import Regression
from pymc_augment.moves.sweep import Sweep, SweepKind

_WINDOW_ENDS = frozenset({8, 24, *(50 * 2**k for k in range(8))})
_BURN_IN, _FIRST_CHOICE = 24, 50
_DRAW_WORK = 120_000  # What pm.sample adds to a draw, in counted nanoseconds.
_OTHER_STEPS_WORK = 400_000
# Beyond this autocorrelation time, a mix pays a small premium, so that a run of the usual length
# is not left with too few effective draws.
_USEFUL_TIME, _PREMIUM = 3.5, 0.25


class Schedule:
    """Runs one kind of sweep, and each helping move, as often as ``tuned["plan"]`` says."""

    def __init__(
        self, sweep: Sweep, kinds: list[SweepKind], helpers: list[Move], tuned: Tuned, chooses: bool
    ) -> None:
        self._sweep, self._kinds, self._helpers, self._tuned = sweep, kinds, helpers, tuned
        self._regression = sweep.regression
        tuned.setdefault("draws", 0)
        tuned.setdefault("kind", 0)
        tuned.setdefault("plan", [1, *(move.first_count for move in helpers)])
        tuned.setdefault("watched", _watched(self._regression))
        self._chooses, self._sweep_work = chooses, sweep.work
        self._draw_idle = Routine(self._regression.drawing_idle())
        self._bound_to: object = None

    def draw(self, tuning: bool) -> int:
        """Make one draw, and return its number of sweeps."""
        tuned = self._tuned
        if tuning:
            return self._tuning_draw()
        if "jumps" in tuned:
            self._stop_tuning()
        tuned["draws"] += 1
        if self._bound_to is not self._regression.likelihoods:
            self._sweep.choose(self._kinds[tuned["kind"]])
            self._regression.tuning[0] = 0
            self._planned = Routine(self._bind())
            self._bound_to = self._regression.likelihoods
        self._planned()
        return tuned["plan"][0]

    def _bind(self) -> Calls:
        calls: list[Call] = [*self._draw_idle.calls]
        for move, count in self._interleaved():
            calls += move.calls(count) if count >= 1 else [partial(self._sometimes, move, count)]
        return calls

    def _sometimes(self, move: Move, share: float) -> None:
        if self._tuned["draws"] * share % 1 == 0:
            move.run(1)

    def _interleaved(self) -> list[tuple[Move, Any]]:
        """Spread each move's runs over the draw, since a repeat gains less than another move."""
        turns = []
        for move, count in zip([self._sweep, *self._helpers], self._tuned["plan"], strict=True):
            if 0 < count < 1 or (count and move.setup_work):
                turns.append((0.5 if count < 1 else 1.0, move, count))
            else:
                turns += [((run + 0.5) / count, move, 1) for run in range(count)]
        return [turn[1:] for turn in sorted(turns, key=lambda turn: turn[0])]

    def work(self) -> float:
        """Return the counted cost of a draw under the present plan."""
        plan = zip([self._sweep, *self._helpers], self._tuned["plan"], strict=True)
        return sum(_work(move, count) for move, count in plan)

    def _tuning_draw(self) -> int:
        tuned, moves = self._tuned, [self._sweep, *self._helpers]
        tuned["draws"] = draws = tuned["draws"] + 1
        self._bound_to = None
        if "jumps" not in tuned or draws == _BURN_IN + 1:
            rows = len(self._kinds) + len(self._helpers)
            tuned["jumps"], tuned["runs"] = np.zeros((rows, tuned["watched"].size)), np.zeros(rows)
            tuned["moments"], tuned["origin"] = np.zeros((3, tuned["watched"].size)), self._look()
        self._regression.tuning[0] = 1
        self._draw_idle()
        kind = draws % len(self._kinds)
        self._sweep.choose(self._kinds[kind])
        ran = []
        for number, (move, count) in enumerate(zip(moves, tuned["plan"], strict=True)):
            if draws % self._period(move, count) == 0:
                before = self._look()
                move.run(1)
                row = len(self._kinds) + number - 1 if number else kind
                tuned["jumps"][row] += (self._look() - before) ** 2
                tuned["runs"][row] += 1
                ran.append(move)
            if count > 1:
                move.run(count - 1)
        sweeps = tuned["plan"][0]
        tuned["moments"] += (self._look() - tuned["origin"]) ** np.arange(3)[:, None]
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
        judged = self._tuned["draws"] > _FIRST_CHOICE
        if count > 1 or move.counts[0] >= 1 or (count == 1 and judged):
            return 1
        affordable = move.work / (_DRAW_WORK + self._sweep_work)
        if judged:
            return max(4, math.ceil(12 * affordable))
        return min(max(1 if count == 1 else 4, int(2 * affordable)), 8)

    def _stop_tuning(self) -> None:
        if self._tuned["draws"] not in _WINDOW_ENDS:
            self._choose()
        del self._tuned["jumps"]
        for move in self._helpers:
            move.tuned.pop("sums", None)

    def _look(self) -> Array:
        watched: Array = self._tuned["watched"]
        return self._regression.state.take(watched, mode="clip")

    def _choose(self) -> None:
        tuned = self._tuned
        count, total, squares = tuned["moments"]
        if not self._chooses or tuned["draws"] < 2 * _BURN_IN or not tuned["runs"].all():
            return
        variance = np.maximum(squares / count - (total / count) ** 2, 1e-300)
        refreshed = np.minimum(tuned["jumps"] / tuned["runs"][:, None] / (2 * variance), 2.0)
        sweeps = []
        for kind, row in enumerate(refreshed[: len(self._kinds)]):
            self._sweep.choose(self._kinds[kind])
            row = np.minimum(row, 1 - self._kinds[kind].correlation)  # Any more is noise.
            sweeps += [((kind, n), *self._option(self._sweep, row, n)) for n in self._sweep.counts]
        options = [sweeps] + [
            [((n,), *self._option(move, np.minimum(row, 1), n)) for n in move.counts]
            for move, row in zip(self._helpers, refreshed[len(self._kinds) :], strict=True)
        ]
        context = self._regression.description.context_moves
        left, work = (
            np.ones((1, variance.size)),
            np.array([_DRAW_WORK + context * _OTHER_STEPS_WORK]),
        )
        for choices in options:
            _, persistences, works = zip(*choices, strict=True)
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
        settings = list(product(*([choice[0] for choice in choices] for choices in options)))[best]
        tuned["kind"], *tuned["plan"] = (value for setting in settings for value in setting)

    @staticmethod
    def _option(move: Move, refreshed: Array, count: float) -> tuple[Array, float]:
        return move.persistence(refreshed, count), _work(move, count)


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
