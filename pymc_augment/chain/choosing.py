"""Choose how often each move runs, from counted work and measured movement.

While tuning, a chain records how far each move shifts some watched entries of its block. That
gives the autocorrelation that any mix of moves would leave, and so its effective draws for its
work. No clock is read, so a seed fixes the choice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_augment.chain.block import Block
from pymc_augment.chain.move import Move
from pymc_augment.chain.plan import without_fit
from pymc_augment.compiling import Array

# Beyond this autocorrelation time, a mix pays a small premium, so that a run of the usual length
# is not left with too few effective draws.
_USEFUL_TIME, _PREMIUM = 3.5, 0.25
_STUCK = 1e6  # An autocorrelation time that says that nothing was seen to move some entry.
_MOST_ROUNDS = 4
_INSURANCE = 0.05
_BEST_MOVE = 0.8  # Beside other blocks, what the best move is taken to refresh.


class _Options(NamedTuple):
    """The pairs of a variant and a count that are open to a move.

    For each pair, ``correlations`` has what it would leave of each watched entry.
    """

    pairs: list[tuple[int, float]]
    correlations: Array
    work: Array


def choose(block: Block) -> None:
    """Improve a block's plan.

    The move that needs no fit does most of the work, so it is picked jointly with each other move
    in turn, while the rest are held.
    """
    moves, plan = block.moves, block.plan
    plain = without_fit(moves)
    others = [number for number in range(len(moves)) if number != plain]
    if not others or not plan.movement.runs.all():
        return
    jumps = _relative_jumps(block)
    share = _conditional_share(moves, jumps) if block.follows_others else 1.0
    by_move = np.split(jumps / share, np.cumsum([move.variants for move in moves])[:-1])
    options = [_options(move, refreshed) for move, refreshed in zip(moves, by_move, strict=True)]
    picks = [
        offered.pairs.index((variant, count))
        for offered, variant, count in zip(options, plan.variants, plan.counts, strict=True)
    ]
    for _ in range(_MOST_ROUNDS if len(others) > 1 else 1):
        before = picks.copy()
        for other in others:
            held = [number for number in others if number != other]
            left_by_held = np.prod([options[n].correlations[picks[n]] for n in held], axis=0)
            work_of_held = sum(options[n].work[picks[n]] for n in held)
            # Below, the first axis is the plain move's options, and the second the other's.
            left = options[other].correlations * left_by_held
            times = _longest_times(1 - share + share * options[plain].correlations[:, None] * left)
            work = options[other].work + work_of_held + plan.overhead + block.steady_work
            costs = times * np.maximum(times / _USEFUL_TIME, 1) ** _PREMIUM
            costs *= options[plain].work[:, None] + work
            picks[plain], picks[other] = divmod(int(costs.argmin()), work.size)
        if picks == before:
            break
    if times[picks[plain], picks[others[-1]]] < _STUCK:
        for number, pick in enumerate(picks):
            plan.variants[number], plan.counts[number] = options[number].pairs[pick]
        insure(block)


def insure(block: Block) -> None:
    """Run each thinned move as often as a small share of the draw's work pays for, up to once.

    Tuning is too short to see a tail in which the chosen moves stick, and another may not.
    """
    plan = block.plan
    for move, variant in zip(block.moves, plan.variants, strict=True):
        move.choose(variant)
    spare = _INSURANCE * (plan.overhead + block.work())
    for number, move in enumerate(block.moves):
        budget = move.work_at(plan.counts[number]) + spare
        for count in move.counts:
            if plan.counts[number] < count <= 1 and move.work_at(count) <= budget:
                plan.counts[number] = count


def _relative_jumps(block: Block) -> Array:
    """Return variants x entries of mean squared jumps, where an independent draw would give one."""
    seen = block.plan.movement
    count, total, squares = seen.moments
    variance = np.maximum(squares / count - (total / count) ** 2, 1e-300)
    jumps = seen.jumps / seen.runs[:, None] / (2 * variance)
    is_settled = (variance <= 1e-300) & block.may_stay_put(seen.watched)
    return jumps[:, ~is_settled]


def _conditional_share(moves: Sequence[Move], jumps: Array) -> Array:
    """Return how much of each entry's variance is left, given the variables of other blocks.

    No work here can mend the rest. The estimate takes the best move to be good, so that a block
    beside others adds few runs to a draw.
    """
    most = []
    for move in moves:
        for variant in range(move.variants):
            move.choose(variant)
            most.append(move.most_refreshed)
    return np.clip(np.max(jumps / np.array(most)[:, None], axis=0) / _BEST_MOVE, 1e-12, 1)


def _options(move: Move, refreshed: Array) -> _Options:
    counts = np.array(move.counts, float)[:, None]
    pairs, correlations, work = [], [], []
    for variant in range(move.variants):
        move.choose(variant)
        believable = np.minimum(refreshed[variant], move.most_refreshed)  # Any more is noise.
        correlations.append(move.persistence(believable, counts))
        pairs += [(variant, count) for count in move.counts]
        work += [move.work_at(count) for count in move.counts]
    return _Options(pairs, np.concatenate(correlations), np.array(work))


def _longest_times(correlations: Array) -> Array:
    """Return the autocorrelation time of the slowest entries, which lie along the last axis."""
    # A negative autocorrelation helps means, but not tails.
    worst = np.maximum(correlations, correlations**2)
    times = np.sort((1 + worst) / np.maximum(1 - worst, 1e-12))
    # The mean of the few longest is steadier than the longest, and one stuck entry rules it.
    return times[..., -1 - worst.shape[-1] // 16 :].mean(axis=-1)
