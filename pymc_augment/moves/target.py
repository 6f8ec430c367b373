"""A log density written as calls, and the two updates that need nothing else of it."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Calls, Into, When, While, cell
from pymc_augment.compiling import Array, kernel
from pymc_augment.variates.stream import next_uniform

MOST_SHRINKS = 200
# The interval, in mean steps. On a normal target it leaves a correlation of 0.1; one of 8 would
# leave 0.3, and save only one evaluation.
_WIDTH = 20.0

EVALUATIONS = 3.5
"""How often a slice of that width evaluates its target, on average."""


class Target(NamedTuple):
    """After ``calls``, the sum of ``terms`` is the log density, up to a constant."""

    calls: Calls
    terms: Array


class Line(NamedTuple):
    """Where a slice moves: ``values`` along ``direction``, by up to ``width * reach``.

    The width is a cell that adapts while the cell ``tuning`` is on.
    """

    values: Array
    direction: Array
    width: Array
    reach: Array
    tuning: Array


def slicing(target: Target, line: Line, stream: Array) -> Calls:
    """Return calls that slice-sample along a line. The target must be current, and stays so.

    The interval is placed at random and only shrinks (Neal, 2003), so the update is reversible.
    """
    going = cell()
    arrays = *line, target.terms, stream, np.empty(line.values.size), np.empty(5)
    start, go_on = (Into(going, partial(_slice, first, *arrays)) for first in (1, 0))
    return [start, While(going, [*target.calls, go_on])]


def deciding(
    terms: tuple[Array, Array],
    stream: Array,
    tally: Array,
    accepted: Array,
    outcomes: tuple[Calls, Calls],
) -> Calls:
    """Return calls that make a Metropolis decision, and then the first or the second outcome.

    ``terms`` are the proposal's and the current state's; the second becomes the first on
    acceptance. ``tally`` counts acceptances and proposals. NaN rejects.
    """
    return [Into(accepted, partial(_decide, *terms, stream, tally)), When(accepted, *outcomes)]


@kernel
def _slice(
    first: int,
    values: Array,
    direction: Array,
    width: Array,
    reach: Array,
    tuning: Array,
    terms: Array,
    stream: Array,
    origin: Array,
    memory: Array,
) -> float:
    """Judge the last point and move to the next; return 0 if the last one stands."""
    value = 0.0
    for i in range(terms.size):
        value += terms[i]
    level, lower, upper, step, shrinks = memory[0], memory[1], memory[2], memory[3], memory[4]
    if first:
        for i in range(values.size):
            origin[i] = values[i]
        level, shrinks = value + math.log(next_uniform(stream)), 0.0
        lower = -width[0] * reach[0] * next_uniform(stream)
        upper = lower + width[0] * reach[0]
    elif shrinks > MOST_SHRINKS:
        return 0.0
    elif level < value < np.inf:
        if tuning[0]:
            wanted = 0.85 * width[0] + 0.15 * _WIDTH * abs(step) / reach[0]
            width[0] = min(max(wanted, 1e-8), 50.0)
        return 0.0
    elif step < 0.0:
        lower = step
    else:
        upper = step
    step = lower + (upper - lower) * next_uniform(stream) if shrinks < MOST_SHRINKS else 0.0
    for i in range(values.size):
        values[i] = origin[i] + step * direction[i]
    memory[0], memory[1], memory[2], memory[3], memory[4] = level, lower, upper, step, shrinks + 1
    return 1.0


@kernel
def _decide(proposed: Array, current: Array, stream: Array, tally: Array) -> float:
    log_ratio = 0.0
    for i in range(current.size):
        log_ratio += proposed[i] - current[i]
    tally[1] += 1.0
    if not math.log(next_uniform(stream)) < log_ratio:
        return 0.0
    tally[0] += 1.0
    for i in range(current.size):
        current[i] = proposed[i]
    return 1.0
