"""How often each move runs in a draw, chosen from counted work and measured movement.

While tuning, a chain records how far each move shifts some watched entries of the state. That
gives the autocorrelation that any mix of moves would leave, and so its effective draws for its
work. No clock is read, so a seed fixes the choice.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.costs import OTHER_STEPS, SAMPLE_DRAW
from pymc_augment.gaussian.scan import INDICATOR
from pymc_augment.moves.learnt import Learnt
from pymc_augment.moves.move import Move
from pymc_augment.posterior.regression import Regression

# Beyond this autocorrelation time, a mix pays a small premium, so that a run of the usual length
# is not left with too few effective draws.
_USEFUL_TIME, _PREMIUM = 3.5, 0.25
_STUCK = 1e6  # An autocorrelation time that says that nothing was seen to move some entry.
_MOST_ROUNDS = 4
_INSURANCE = 0.05
_BEST_MOVE = 0.8  # Beside other steps, what the best move is taken to refresh.


class Movement(NamedTuple):
    """Of the ``watched`` entries: each variant's squared jumps, and sums of powers 0 to 2."""

    watched: Array
    jumps: Array
    runs: Array
    moments: Array
    origin: Array


@dataclass(eq=False)
class Plan(Learnt):
    """Each move's runs a draw and its variant, with what tuning needs to choose them.

    ``trying`` are the variants that tuning runs now, and ``overhead`` the cost of a draw without
    its moves, which depends on who asks for it.
    """

    counts: list[float]
    variants: list[int]
    trying: list[int]
    movement: Movement
    overhead: float
    draws: int = 0
    tuning: bool = False


def first_plan(moves: list[Move]) -> Plan:
    """Return the plan that holds until tuning has chosen one."""
    regression, rows = moves[0].regression, sum(move.variants for move in moves)
    size = (watched := _watched(regression)).size
    sums = np.zeros((rows, size)), np.zeros(rows), np.zeros((3, size)), np.zeros(size)
    overhead = SAMPLE_DRAW + OTHER_STEPS * regression.description.context_moves
    counts, variants = [move.first_count for move in moves], [0] * len(moves)
    return Plan(counts, variants, variants.copy(), Movement(watched, *sums), overhead)


class _Options(NamedTuple):
    """A move's pairs of a variant and a count, with the autocorrelations and the work of each."""

    settings: list[tuple[int, float]]
    left: Array
    work: Array


def choose(moves: list[Move], plan: Plan) -> None:
    """Improve the plan: pick the sweep's setting jointly with each other move's in turn."""
    seen = plan.movement
    if not seen.runs.all():
        return
    count, summed, squares = seen.moments
    variance = np.maximum(squares / count - (summed / count) ** 2, 1e-300)
    jumps = seen.jumps / seen.runs[:, None] / (2 * variance)
    # An indicator that the data have settled is not stuck.
    jumps = jumps[:, (variance > 1e-300) | ~_are_indicators(moves[0].regression, seen.watched)]
    share = _own_share(moves, jumps)
    refreshed = iter(jumps / share)
    options = [_options(move, [next(refreshed) for _ in range(move.variants)]) for move in moves]
    present = zip(options, plan.variants, plan.counts, strict=True)
    picks = [own.settings.index((variant, count)) for own, variant, count in present]
    for _ in range(_MOST_ROUNDS if len(moves) > 2 else 1):
        before = picks.copy()
        for other in range(1, len(moves)):
            held = [(options[n], picks[n]) for n in range(1, len(moves)) if n != other]
            left = options[other].left * np.prod([own.left[pick] for own, pick in held], axis=0)
            work = options[other].work + sum(own.work[pick] for own, pick in held) + plan.overhead
            times = _longest_times(1 - share + share * options[0].left[:, None] * left)
            costs = times * np.maximum(times / _USEFUL_TIME, 1) ** _PREMIUM
            costs *= options[0].work[:, None] + work
            picks[0], picks[other] = divmod(int(costs.argmin()), work.size)
        if picks == before:
            break
    if len(moves) > 1 and times[picks[0], picks[-1]] < _STUCK:
        for number, (own, pick) in enumerate(zip(options, picks, strict=True)):
            plan.variants[number], plan.counts[number] = own.settings[pick]
        _insure(moves, plan)


def _insure(moves: list[Move], plan: Plan) -> None:
    """Run each thinned move as often as a small share of the draw's work pays for, up to once.

    Tuning is too short to see a tail in which the chosen moves stick, and another may not.
    """
    for move, variant in zip(moves, plan.variants, strict=True):
        move.choose(variant)
    spare = _INSURANCE * (plan.overhead + sum(map(work_of, moves, plan.counts)))
    for number, move in enumerate(moves):
        paid = work_of(move, count := plan.counts[number])
        cheap = (n for n in move.counts if n <= 1 and work_of(move, n) <= paid + spare)
        plan.counts[number] = max(count, *cheap, 0)


def _are_indicators(regression: Regression, entries: Array) -> Array:
    every = (own.units.hypers for own in regression.roles.shrunk)
    return np.isin(
        entries, np.concatenate([[], *(at[kinds == INDICATOR] for _, at, kinds in every)])
    )


def _own_share(moves: list[Move], jumps: Array) -> Array | float:
    """Return how much of each entry's variance is left, given the variables of other steps.

    The rest is a tie to those, which no work here can mend. The estimate takes the best move to be
    good, so that a step beside others adds few runs to a draw.
    """
    if not moves[0].regression.description.context_moves:
        return 1.0
    most = []
    for move in moves:
        for variant in range(move.variants):
            move.choose(variant)
            most.append(move.most_refreshed)
    return np.clip(np.max(jumps / np.array(most)[:, None], axis=0) / _BEST_MOVE, 1e-12, 1)


def _options(move: Move, refreshed: list[Array]) -> _Options:
    counts, left, work = np.array(move.counts, float), [], []
    for variant, own in enumerate(refreshed):
        move.choose(variant)
        # Any more than the most is noise.
        left.append(move.persistence(np.minimum(own, move.most_refreshed), counts[:, None]))
        work += [work_of(move, count) for count in move.counts]
    settings = [(variant, count) for variant in range(move.variants) for count in move.counts]
    return _Options(settings, np.concatenate(left), np.array(work))


def _longest_times(left: Array) -> Array:
    """Return the autocorrelation time of the slowest entries, which lie along the last axis."""
    left = np.maximum(left, left**2)  # A negative autocorrelation helps means, but not tails.
    times = np.sort((1 + left) / np.maximum(1 - left, 1e-12))
    # The mean of the few longest is steadier than the longest, and one stuck entry rules it.
    return times[..., -1 - left.shape[-1] // 16 :].mean(axis=-1)


def work_of(move: Move, count: float) -> float:
    """Return the counted cost of a move's share of a draw."""
    return count * move.work + min(count, 1) * move.setup_work


def _watched(regression: Regression) -> Array:
    """Pick every hyperparameter that is not local, and a spread of each other variable."""
    local = regression.description.inner.local
    hypers = np.setdiff1d(np.arange(regression.hypers.size), sorted(regression.roles.local))
    chosen = []
    for columns in regression.roles.shrunk:
        hypers = np.setdiff1d(hypers, columns.units.hypers[0])
        chosen += columns.watched(regression.buffers)
    chosen += [regression.size + own for own in (hypers, *(v[:: 1 + v.size // 32] for v in local))]
    for equation in regression.equations:
        for block, most in [(equation.dense, 48), *((group, 8) for group in equation.groups)]:
            coordinates = np.ravel(block.coordinates)
            # The leading coordinates of a Gaussian process are the ones that the data inform.
            picks = np.linspace(0, 1, min(most, coordinates.size)) ** 2 * (coordinates.size - 1)
            chosen.append(
                coordinates if coordinates.size <= most else coordinates[picks.astype(int)]
            )
    return np.unique(np.concatenate(chosen))
