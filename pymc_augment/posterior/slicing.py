"""Slice sampling of a `Target` along fixed directions, with widths that adapt while tuning."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_augment.calls.flow import ON, Arrays, Calls, Into, While, cell
from pymc_augment.compiling import Array, kernel
from pymc_augment.posterior.regression import Regression
from pymc_augment.posterior.rejected import keep
from pymc_augment.posterior.target import Target
from pymc_augment.variates.stream import next_uniform

MOST_SHRINKS = 200
# The interval, in mean steps. On a normal target it leaves a correlation of 0.1; one of 8 would
# leave 0.3, and save only one evaluation.
_WIDTH = 20.0

EVALUATIONS = 3.5
"""How often a slice of that width evaluates its target, on average."""


@dataclass(frozen=True)
class Slicer:
    """Slices a regression's state. ``widths`` holds a cell for each slice, by a key of its own.

    The interval is placed at random and only shrinks (Neal, 2003), so a slice is reversible.
    """

    regression: Regression
    widths: dict[str, Array]

    def along(self, key: str, direction: int | Array, target: Target, reach: Array = ON) -> Calls:
        """Return calls that slice a current target, by up to ``reach`` widths, and leave it so.

        ``direction`` is one hyperparameter's number, or a vector over the state's last entries.
        """
        regression = self.regression
        if isinstance(direction, int):
            values, direction = regression.hypers[direction : direction + 1], ON
        else:
            values = regression.state[-direction.size :]
        return self.over(key, values, target, direction, reach)

    def over(
        self, key: str, values: Array, target: Target, direction: Array = ON, reach: Array = ON
    ) -> Calls:
        """Return the same for any values that the target reads."""
        regression, going = self.regression, cell()
        line = values, direction, self.widths.setdefault(key, cell(2)), reach, regression.tuning
        arrays = line, target.terms, regression.stream, np.empty(values.size), np.empty(5)
        rejected = regression.rejected.arrays
        start, go_on = (Into(going, partial(_slice, first, *arrays, rejected)) for first in (1, 0))
        return [start, While(going, [*target.calls, go_on])]

    def each(self, key: str, directions: Iterable[int | Array], target: Target) -> Calls:
        """Return calls that evaluate a target, and slice it along each direction in turn."""
        slices = [self.along(f"{key} {n}", along, target) for n, along in enumerate(directions)]
        return [call for calls in (target.calls, *slices) for call in calls]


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
