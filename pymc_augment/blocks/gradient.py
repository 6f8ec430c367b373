"""Any continuous variables, moved together by NUTS on a target with a gradient."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Calls, Into, When, cell, copying
from pymc_augment.chain.block import Block
from pymc_augment.chain.learnt import Learnt
from pymc_augment.chain.move import Move
from pymc_augment.compiling import Array, kernel
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.kernels import nuts, step_size
from pymc_augment.kernels.metric import Metric, fit_metric, unit_metric
from pymc_augment.kernels.target import Target

# The draws after which the metric is fitted anew. The usual lengths of tuning, the hundreds and
# 400's doubles, each end well after one, which leaves the step size time to settle.
_REFITS = frozenset({4, 8, 12, 16, 24, 32, 44, 60, 80, 108, 160, 220, 320, 640, 1300, 2600})
_REMEMBERED_SHARE, _MOST_REMEMBERED, _MOST_NUMBERS = 0.65, 400, 2_000_000
_EARLY_DRAWS, _EARLY_DEPTH = 60, 7  # A poor metric is mended sooner by more and shorter paths.
_USUAL_STEPS = 10


class Options(NamedTuple):
    """What the user may set."""

    target_accept: float = 0.8
    max_treedepth: int = 10


@dataclass(eq=False)
class Adapted(Learnt):
    """What NUTS learns. ``history`` is a ring of the last ``seen`` draws and their gradients."""

    metric: Metric
    averaging: Array
    history: Array
    seen: Array


class NoUTurn(Move[Adapted]):
    """One draw of NUTS. While tuning, it then adapts its step size and remembers the draw."""

    needs_no_fit = True
    counts = (1,)

    def __init__(self, block: "GradientBlock", work: float) -> None:
        size = block.position.size
        remembered = int(np.clip(_MOST_NUMBERS // size, 20, _MOST_REMEMBERED))
        learnt = Adapted(
            metric=unit_metric(size),
            averaging=step_size.new_averaging(block.options.target_accept),
            history=np.zeros((2, remembered, size)),
            seen=np.zeros(1, np.int64),
        )
        super().__init__(learnt)
        self._point, self._target, self._report = block.point, block.target, block.derived
        self._controls, self._is_conditional = block.controls, block.follows_others
        self._most_depth = block.options.max_treedepth
        self.work = _USUAL_STEPS * work

    def bind(self) -> Calls:
        learnt, report, tuning = self.learnt, self._report, self._controls.tuning
        depth = cell(self._most_depth)
        drawing = nuts.transition(
            self._point, self._target, learnt.metric, depth, self._controls.stream, report
        )
        learning = [
            partial(step_size.note_acceptance, learnt.averaging, report[nuts.ACCEPTANCE :]),
            partial(_remember, self._point, learnt.history, learnt.seen),
        ]
        return [
            When(tuning, [partial(_scale_first_draw, self._point, learnt.metric, learnt.seen)]),
            Into(report[nuts.STEP_SIZE :], partial(step_size.step_size, learnt.averaging, tuning)),
            Into(depth, partial(_depth_allowed, self._most_depth, learnt.seen, tuning)),
            *drawing,
            When(tuning, learning),
        ]

    def observe(self, refit: bool) -> None:
        learnt, seen = self.learnt, int(self.learnt.seen[0])
        if seen not in _REFITS:
            return
        room = learnt.history.shape[1]
        count = min(max(int(_REMEMBERED_SHARE * seen), 4), room)  # The first are far from the bulk.
        draws, gradients = learnt.history[:, np.arange(seen - count, seen) % room]
        with serial_blas():
            fit_metric(learnt.metric, draws, gradients, self._is_conditional)
        step_size.restart(learnt.averaging)


class GradientBlock(Block):
    """Its position is its variables' values, end to end.

    Parameters
    ----------
    binding : callable
        From a `Point` to three lists of calls: those that take in other blocks' variables, those
        that evaluate the log density and its gradient, and those that publish the position.
    work : float
        The counted cost of one evaluation.
    """

    def __init__(
        self,
        size: int,
        reads: Iterable[str],
        writes: Iterable[str],
        binding: Callable[[nuts.Point], tuple[Calls, Calls, Calls]],
        work: float,
        options: Options,
    ) -> None:
        super().__init__(np.zeros(size), reads, writes)
        self.options, self.derived = options, np.zeros(nuts.REPORT_SIZE)
        self.point = nuts.Point(self.position, np.zeros(size), cell())
        self._taking_in, evaluating, self._publishing = binding(self.point)
        self.target = Target(evaluating, self.point.log_density)
        self.adopt([NoUTurn(self, work)])

    def refreshing(self) -> Calls:
        """Return calls that make the target current, after anything but NUTS has moved."""
        return [*self._taking_in, *self.target.calls]

    def catching_up(self) -> Calls:
        return self.refreshing() if self.follows_others else []

    def publishing(self) -> Calls:
        return self._publishing

    def weighing(self, out: Array) -> Calls:
        return [copying(self.point.log_density, out)]


@kernel
def _scale_first_draw(point: nuts.Point, metric: Metric, seen: Array) -> None:
    """With no draw to go by, take each variance to be one over the size of the gradient."""
    if seen[0] == 0:
        for i in range(metric.scales.size):
            metric.scales[i] = 1.0 / np.sqrt(max(abs(point.gradient[i]), 1.0))


@kernel
def _depth_allowed(most: int, seen: Array, tuning: Array) -> float:
    return float(min(most, _EARLY_DEPTH) if tuning[0] and seen[0] < _EARLY_DRAWS else most)


@kernel
def _remember(point: nuts.Point, history: Array, seen: Array) -> None:
    row = seen[0] % history.shape[1]
    for i in range(point.position.size):
        history[0, row, i], history[1, row, i] = point.position[i], point.gradient[i]
    seen[0] += 1
