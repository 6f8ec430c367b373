"""Slice sampling of a `Target` along fixed directions, with widths that adapt while tuning."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_augment.calls.flow import OFF, ON, Arrays, Calls, Into, While, cell, flat
from pymc_augment.compiling import Array, kernel
from pymc_augment.kernels.rejected import Rejected, keep
from pymc_augment.kernels.target import Line, Target
from pymc_augment.variates.stream import next_uniform

_MOST_SHRINKS = 200
# What a slice remembers between evaluations. Once it is done, its count of shrinks is negative.
_LEVEL, _LOWER, _UPPER, _STEP, _SHRINKS = range(5)
_DONE = -1.0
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
        width = self.widths.setdefault(key, cell(2))
        line_arrays = line.values, line.direction, width, reach, self.tuning
        return _slicing(line_arrays, 1, target, self.stream, self.rejected)

    def each(self, key: str, lines: Iterable[Line], target: Target) -> Calls:
        """Return calls that evaluate a target, and slice it along each line in turn."""
        calls = [*target.calls]
        for number, line in enumerate(lines):
            calls += self.along(f"{key} {number}", line, target)
        return calls


def slicing_each_at_once(values: Array, width: float, target: Target, stream: Array) -> Calls:
    """Return calls that slice each of some independent values at once, with a fixed width.

    The target must be current. It has an equal run of terms for each value, which hold no other.
    """
    unwatched = Rejected(np.empty(0))
    return _slicing((values, ON, cell(width), ON, OFF), values.size, target, stream, unwatched)


def _slicing(line: Arrays, count: int, target: Target, stream: Array, rejected: Rejected) -> Calls:
    origin, memory, searching = np.empty(line[0].size), np.empty((count, 5)), cell()
    arguments = line, flat(target.terms), stream, origin, memory, rejected.arrays
    start = Into(searching, partial(_slice, 1, *arguments))
    go_on = Into(searching, partial(_slice, 0, *arguments))
    return [start, While(searching, [*target.calls, go_on])]


@kernel
def _slice(
    is_first: int,
    line: Arrays,
    terms: Array,
    stream: Array,
    origin: Array,
    memory: Array,
    rejected: Arrays,
) -> float:
    """Judge each slice's last point and move it to its next; return how many have moved."""
    values, direction, width, reach, tuning = line
    count, searching = memory.shape[0], 0.0
    terms_each, values_each = terms.size // count, direction.size
    for j in range(count):
        log_density = 0.0
        for i in range(j * terms_each, (j + 1) * terms_each):
            log_density += terms[i]
        if is_first:
            if math.isnan(log_density):  # No slice enters such a place, so none may leave it.
                memory[j, _SHRINKS] = _DONE
                continue
            for i in range(j * values_each, (j + 1) * values_each):
                origin[i] = values[i]
            memory[j, _LEVEL] = log_density + math.log(next_uniform(stream))
            memory[j, _LOWER] = -width[0] * reach[0] * next_uniform(stream)
            memory[j, _UPPER] = memory[j, _LOWER] + width[0] * reach[0]
            memory[j, _SHRINKS] = 0.0
        elif memory[j, _SHRINKS] == _DONE or memory[j, _SHRINKS] > _MOST_SHRINKS:
            continue
        elif memory[j, _LEVEL] < log_density < np.inf:
            if tuning[0]:
                wanted = 0.85 * width[0] + 0.15 * _WIDTH * abs(memory[j, _STEP]) / reach[0]
                width[0] = min(max(wanted, 1e-8), 50.0)
            memory[j, _SHRINKS] = _DONE
            continue
        else:
            if not abs(log_density) < np.inf:
                keep(rejected)
            memory[j, _LOWER if memory[j, _STEP] < 0.0 else _UPPER] = memory[j, _STEP]
        step = 0.0  # After too many shrinks it goes back, and the target is evaluated there.
        if memory[j, _SHRINKS] < _MOST_SHRINKS:
            step = memory[j, _LOWER] + (memory[j, _UPPER] - memory[j, _LOWER]) * next_uniform(
                stream
            )
        for i in range(values_each):
            values[j * values_each + i] = origin[j * values_each + i] + step * direction[i]
        memory[j, _STEP] = step
        memory[j, _SHRINKS] += 1.0
        searching += 1.0
    return searching
