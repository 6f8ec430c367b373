"""Slice sampling of a `Target` along fixed directions, with widths that adapt while tuning."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_augment.calls.flow import ON, Arrays, Calls, Into, While, cell
from pymc_augment.compiling import Array, kernel
from pymc_augment.kernels.rejected import Rejected, keep
from pymc_augment.kernels.target import Line, Target
from pymc_augment.variates.stream import next_uniform

MOST_SHRINKS = 200
# The interval, in mean steps. On a normal target it leaves a correlation of 0.1; one of 8 would
# leave 0.3, and save only one evaluation.
_WIDTH = 20.0

EVALUATIONS = 3.5
"""How often a slice of that width evaluates its target, on average."""


@dataclass(frozen=True)
class Slicer:
    """What the slices of one move share.

    The interval is placed at random and only shrinks (Neal, 2003), so a slice is reversible.

    Attributes
    ----------
    tuning : ndarray
        A cell that is on while the widths may adapt.
    widths : dict
        A cell for each slice, by a key of its own.
    rejected : Rejected
        Is told of each point that has no density.
    """

    stream: Array
    tuning: Array
    widths: dict[str, Array]
    rejected: Rejected

    def along(self, key: str, line: Line, target: Target, reach: Array = ON) -> Calls:
        """Return calls that slice a current target, by up to ``reach`` widths, and leave it so."""
        width, is_searching = self.widths.setdefault(key, cell(2)), cell()
        arguments = (
            (line.values, line.direction, width, reach, self.tuning),
            target.terms,
            self.stream,
            np.empty(line.values.size),
            np.empty(5),
            self.rejected.arrays,
        )
        start = Into(is_searching, partial(_slice, 1, *arguments))
        go_on = Into(is_searching, partial(_slice, 0, *arguments))
        return [start, While(is_searching, [*target.calls, go_on])]

    def each(self, key: str, lines: Iterable[Line], target: Target) -> Calls:
        """Return calls that evaluate a target, and slice it along each line in turn."""
        calls = [*target.calls]
        for number, line in enumerate(lines):
            calls += self.along(f"{key} {number}", line, target)
        return calls


@kernel
def _slice(
    first: int,
    line: Arrays,
    terms: Array,
    stream: Array,
    origin: Array,
    memory: Array,
    rejected: Arrays,
) -> float:
    """Judge the last point and move to the next; return 0 if the last one stands."""
    values, direction, width, reach, tuning = line
    value = 0.0
    for i in range(terms.size):
        value += terms[i]
    level, lower, upper, step, shrinks = memory[0], memory[1], memory[2], memory[3], memory[4]
    if not first and not abs(value) < np.inf:
        keep(rejected)
    if first:
        if math.isnan(value):  # No slice enters such a place, so none may leave it.
            return 0.0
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
