"""NUTS as a block of the chain, and what it learns while tuning."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.blocks.gradient.carrying import Carrier
from pymc_augment.calls.flow import Calls, Into, When, cell, copying
from pymc_augment.chain.block import Block
from pymc_augment.chain.learnt import Learnt
from pymc_augment.chain.mixing import slowest_time
from pymc_augment.chain.move import Move
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import LEAPFROG, LEAPFROG_ENTRY, PRODUCT
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.kernels import nuts, step_size
from pymc_augment.kernels.metric import Metric, fit_metric, unit_metric
from pymc_augment.kernels.rejected import Rejected
from pymc_augment.kernels.target import Target

# The draws after which the metric is fitted anew. The usual lengths of tuning, the hundreds and
# 400's doubles, each end well after one, which leaves the step size time to settle.
_REFITS = frozenset({4, 8, 12, 16, 24, 32, 44, 60, 80, 108, 160, 220, 320, 640, 1300, 2600})
_SLOPE_REFITS = frozenset({24, 60, 160, 320, 640, 1300, 2600})
_REMEMBERED_SHARE, _MOST_REMEMBERED, _MOST_NUMBERS = 0.65, 400, 2_000_000
_EARLY_DRAWS, _EARLY_DEPTH = 60, 7  # A poor metric is mended sooner by more and shorter paths.
_USUAL_STEPS = 30
_DEPTH_MEMORY, _LENGTHENED_AFTER, _LEAST_TO_JUDGE = 30, 320, 100  # Draws.
_SLOW, _AIM = 5.0, 3.5  # Draws for an effective one.
_MOST_DOUBLINGS, _DEEPEST_LEAST = 2.5, 8


class Options(NamedTuple):
    """What the user may set."""

    target_accept: float = 0.8
    max_treedepth: int = 10


@dataclass(eq=False)
class Adapted(Learnt):
    """What NUTS learns.

    ``history`` is a ring of the last ``seen`` draws and their gradients, with what is carried.
    ``slopes`` are the `Carrier`'s.
    """

    metric: Metric
    averaging: Array
    history: Array
    seen: Array
    slopes: Array
    usual_depth: Array
    least_depth: Array
    observed: int = 0


class NoUTurn(Move[Adapted]):
    """One draw of NUTS. While tuning, it then adapts its step size and remembers the draw."""

    needs_no_fit = True
    counts: tuple[float, ...] = (1,)

    def __init__(self, block: "GradientBlock", work: float) -> None:
        size, whole = block.point.position.size, block.position.size
        remembered = int(np.clip(_MOST_NUMBERS // whole, 20, _MOST_REMEMBERED))
        learnt = Adapted(
            metric=unit_metric(size),
            averaging=step_size.new_averaging(block.options.target_accept),
            history=np.zeros((2, remembered, whole)),
            seen=np.zeros(1, np.int64),
            slopes=np.zeros((size, whole - size)),
            usual_depth=cell(),
            least_depth=cell(),
        )
        super().__init__(learnt)
        self._block = block
        self.step_work = work + LEAPFROG + size * (LEAPFROG_ENTRY + 2 * PRODUCT * (whole - size))
        self.work = _USUAL_STEPS * self.step_work

    def bind(self) -> Calls:
        block, learnt = self._block, self.learnt
        report, tuning = block.derived, block.controls.tuning
        most_depth = block.options.max_treedepth
        depths = np.array([most_depth, 0.0])
        drawing = nuts.transition(
            block.point, block.target, learnt.metric, depths, block.controls.stream, report
        )
        learning: Calls = [
            partial(step_size.note_acceptance, learnt.averaging, report[nuts.ACCEPTANCE :]),
            partial(_remember, block.whole, learnt.history, learnt.seen),
            partial(_note_length, report, learnt.usual_depth),
        ]
        if block.carrier is not None:  # A path keeps only its own part of the point that it draws.
            drawing = [*drawing, block.carrier.placing(learnt.slopes)]
            learning = [*block.target.calls, *learning]
        return [
            When(tuning, [partial(_scale_first_draw, block.point, learnt.metric, learnt.seen)]),
            Into(report[nuts.STEP_SIZE :], partial(step_size.step_size, learnt.averaging, tuning)),
            partial(_set_depths, most_depth, learnt.least_depth, learnt.seen, tuning, depths),
            *drawing,
            When(tuning, learning),
        ]

    def observe(self, refit: bool) -> None:
        block, learnt, seen = self._block, self.learnt, int(self.learnt.seen[0])
        if seen == _LENGTHENED_AFTER and not block.follows_others:
            self._lengthen_paths()
        # It may not have run in every draw, and so may have passed a refit.
        passed, learnt.observed = range(learnt.observed + 1, seen + 1), seen
        if _REFITS.isdisjoint(passed):
            return
        (draws, gradients), size = self._recent(), len(learnt.slopes)
        with serial_blas():
            if block.carrier is not None and seen in _SLOPE_REFITS:
                block.carrier.fit(learnt.slopes, draws, gradients)
            pulled = gradients[:, :size] + gradients[:, size:] @ learnt.slopes.T
            fit_metric(learnt.metric, draws[:, :size], pulled, block.follows_others)
        step_size.restart(learnt.averaging)

    def _lengthen_paths(self) -> None:
        """Let paths go on past a turn, if a few directions are slow.

        The many quick directions decide when a path turns. A slow one then makes a random walk, and
        paths of twice the length about halve its autocorrelation time. So the draws get better by
        as much as they get dearer, and a run of the usual length converges. That fails in a funnel,
        which is why there are limits.
        """
        draws = self._recent()[0]
        if len(draws) >= _LEAST_TO_JUDGE and (time := slowest_time(draws)) > _SLOW:
            depth = self.learnt.usual_depth[0] + min(np.log2(time / _AIM), _MOST_DOUBLINGS)
            self.learnt.least_depth[0] = min(np.round(depth), _DEEPEST_LEAST)

    def _recent(self) -> Array:
        """Return the latest draws and their gradients. The first are far from the bulk."""
        history, seen = self.learnt.history, int(self.learnt.seen[0])
        count = min(max(int(_REMEMBERED_SHARE * seen), 4), history.shape[1])
        return history[:, np.arange(seen - count, seen) % history.shape[1]]


class GradientBlock(Block):
    """Its position is its variables' values, end to end, and then any that it carries.

    Parameters
    ----------
    size, carried : int
        How many numbers it samples, and how many of other blocks' it moves along with those.
    binding : callable
        From a `Point` of them all to three lists of calls: those that take in other blocks'
        variables, those that evaluate the log density and its gradient, and those that publish
        the position.
    work : float
        The counted cost of one evaluation.
    """

    moves: list[NoUTurn]

    def __init__(
        self,
        size: int,
        reads: Iterable[str],
        writes: Iterable[str],
        binding: Callable[[nuts.Point], tuple[Calls, Calls, Calls]],
        work: float,
        options: Options,
        carried: int = 0,
    ) -> None:
        super().__init__(np.zeros(size + carried), reads, writes)
        self.options, self.derived = options, np.zeros(nuts.REPORT_SIZE)
        self.whole = nuts.Point(self.position, np.zeros(size + carried), cell())
        self._taking_in, evaluating, self._publishing = binding(self.whole)
        self.rejected = Rejected(self.position)
        noting = self.rejected.noting(self.whole.log_density)
        self._target = Target([*evaluating, noting], self.whole.log_density)
        self.carrier = Carrier(self.whole, self._target, size) if carried else None
        self.point = self.whole if self.carrier is None else self.carrier.point
        self.adopt([NoUTurn(self, work)])

    @property
    def target(self) -> Target:
        """The log density of `point`, which is the part of `whole` that it samples."""
        if self.carrier is None:
            return self._target
        return self.carrier.target(self.moves[0].learnt.slopes)

    def refreshing(self) -> Calls:
        """Return calls that make the target current, after anything but NUTS has moved."""
        if self.carrier is None:
            return [*self._taking_in, *self.target.calls]
        anchoring = self.carrier.anchoring(self.moves[0].learnt.slopes)
        return [*self._taking_in, anchoring, *self.target.calls]

    def work_of(self, derived: Array) -> float:
        return self.moves[0].step_work * float(derived[:, nuts.N_STEPS].mean())

    def divergent_share(self, derived: Array) -> float:
        return float(derived[:, nuts.DIVERGING].mean())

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
def _set_depths(most: int, least: Array, seen: Array, tuning: Array, depths: Array) -> None:
    depths[nuts.MOST] = min(most, _EARLY_DEPTH) if tuning[0] and seen[0] < _EARLY_DRAWS else most
    depths[nuts.LEAST] = min(least[0], most)


@kernel
def _note_length(report: Array, usual_depth: Array) -> None:
    usual_depth[0] += (np.log2(report[nuts.N_STEPS] + 1.0) - usual_depth[0]) / _DEPTH_MEMORY


@kernel
def _remember(point: nuts.Point, history: Array, seen: Array) -> None:
    row = seen[0] % history.shape[1]
    for i in range(point.position.size):
        history[0, row, i], history[1, row, i] = point.position[i], point.gradient[i]
    seen[0] += 1
