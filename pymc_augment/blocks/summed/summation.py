"""A tape and its hidden variables, bound to one chain's arrays."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.blocks.hidden import Buffers, Hidden
from pymc_augment.calls.flow import Arrays, Calls, Into, When, While, cell
from pymc_augment.calls.routine import Routine
from pymc_augment.compiling import Array, kernel
from pymc_augment.kernels.nuts import Point
from pymc_augment.tape.reverse.machine import ReverseTape

_FORWARD_SHARE = 0.45  # Of a tape's counted work.


class Summed(NamedTuple):
    """A log density with so many ``hidden_values`` summed out, in a tape's position and context.

    The tape's results are the hidden variables' tables. But if the density needs none of those, it
    is that tape's one result, and the tables are on ``tape_of_tables``, which runs once a draw.
    """

    tape: ReverseTape
    context_size: int
    hidden_values: int
    make_hidden: Callable[[Buffers], Hidden]
    tape_of_tables: ReverseTape | None = None


class Summation:
    """The calls that evaluate such a density at a `Point`.

    Attributes
    ----------
    valuing, differentiating, drawing : list of callable
        They write the summed log density; after that, its gradient; or else the hidden values, and
        the log density with them to the cell ``joint``.
    tabulating : list of callable
        After ``valuing``, they make the tables current. ``drawing`` starts with them.
    holding : list of callable
        They start a turn, if the hidden variables are held, and serve as ``valuing``.
    renewing : list of callable
        The same as ``valuing``, unless it was last made at the present position.
    """

    def __init__(self, summed: Summed, point: Point, values: Array, stream: Array) -> None:
        self.point, self.context, self.joint = point, np.zeros(summed.context_size), cell()
        self.passes = passes = summed.tape.in_two_passes(
            point.position, self.context, point.gradient
        )
        apart, tables = summed.tape_of_tables, passes
        if apart is not None:
            tables = apart.in_two_passes(point.position, self.context, point.gradient)
        self.hidden = hidden = summed.make_hidden(
            Buffers(
                tables.results,
                tables.weights,
                values,
                point.log_density,
                self.joint,
                stream,
                self.context,
                tables.forwards,
            )
        )
        self.valuing: Calls = [passes.forwards, *hidden.summing()]
        self.differentiating: Calls = [*hidden.weighting(), passes.backwards]
        self.tabulating: Calls = []
        self.drawing_work = hidden.drawing_work
        if apart is not None:
            passes.weights[0] = 1.0
            taking = Into(point.log_density, partial(_as_log_density, passes.results))
            self.valuing, self.differentiating = [passes.forwards, taking], [passes.backwards]
            self.tabulating = [tables.forwards]
            self.drawing_work += _FORWARD_SHARE * apart.work
        is_stale = cell()
        self.renewing: Calls = [
            Into(is_stale, partial(_differs, point.position, passes.inputs)),
            When(is_stale, self.valuing),
        ]
        self.holding: Calls = [passes.forwards, *hidden.holding()] if hidden.is_held else []
        self.drawing = [*self.tabulating, *hidden.drawing()]
        self.value_work = _FORWARD_SHARE * summed.tape.work + hidden.work
        self.gradient_work = summed.tape.work + 2 * hidden.work
        self._batches: dict[tuple[int, bool], tuple[Routine, Arrays]] = {}

    def at(self, points: Array, with_gradients: bool = True) -> tuple[Array, Array]:
        """Return the log density and the gradient at each row. The position is left at the last."""
        if (key := (len(points), with_gradients)) not in self._batches:
            self._batches[key] = self._batch(*key)
        routine, (rows, log_densities, gradients, row) = self._batches[key]
        rows[:], row[0] = points, -1
        routine()
        return log_densities.copy(), gradients.copy()

    def _batch(self, count: int, with_gradients: bool) -> tuple[Routine, Arrays]:
        rows, gradients = np.zeros((2, count, self.point.position.size))
        arrays, is_going = (rows, np.zeros(count), gradients, np.zeros(1, np.int64)), cell()
        going_on = Into(is_going, partial(_next_row, self.point, arrays))
        body: Calls = [*self.valuing, *(self.differentiating if with_gradients else []), going_on]
        routine = Routine([going_on, While(is_going, body)])
        routine.link()
        return routine, arrays


@kernel
def _as_log_density(results: Array) -> float:
    return results[0] if results[0] < np.inf else -np.inf


@kernel
def _differs(one: Array, other: Array) -> float:
    for i in range(one.size):
        if one[i] != other[i]:
            return 1.0
    return 0.0


@kernel
def _next_row(point: Point, arrays: Arrays) -> float:
    """Keep the results of one row, and go to the next; return 0 after the last."""
    rows, log_densities, gradients, row = arrays
    if row[0] >= 0:
        log_densities[row[0]] = point.log_density[0]
        for i in range(rows.shape[1]):
            gradients[row[0], i] = point.gradient[i]
    row[0] += 1
    if row[0] == rows.shape[0]:
        return 0.0
    for i in range(rows.shape[1]):
        point.position[i] = rows[row[0], i]
    return 1.0
