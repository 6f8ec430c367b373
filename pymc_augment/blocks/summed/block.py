"""Blocks that end each turn with an exact draw of their hidden variables."""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_augment.blocks.discrete.windows import Windows
from pymc_augment.blocks.gradient.block import GradientBlock, NoUTurn, Options
from pymc_augment.blocks.summed.moves import SummedMove, Workshop
from pymc_augment.blocks.summed.summation import Summation, Summed
from pymc_augment.calls.flow import Call, Calls, cell, clearing, copying
from pymc_augment.chain.block import Block
from pymc_augment.chain.controls import Controls
from pymc_augment.chain.learnt import Learnt
from pymc_augment.chain.move import Move
from pymc_augment.chain.plan import Plan
from pymc_augment.compiling import Array
from pymc_augment.kernels import nuts
from pymc_augment.kernels.target import Target

_LEAST_STEPS = 3


class Wiring(NamedTuple):
    """Calls that fill a `Summation`'s context from the state, and that publish its variables."""

    taking_in: Calls
    publishing: Calls
    windows: Windows | None


Wirer = Callable[[Summation, Controls], Wiring]


@dataclass(eq=False)
class Tuned(Learnt):
    """All that such a block has learnt. ``doublings`` are its `Windows`'."""

    moves: list[tuple[type[Move], Any]]
    plan: Plan
    doublings: tuple[Array, ...]


class SummedNoUTurn(NoUTurn):
    """NUTS on the summed density. Tuning may thin it, where whole proposals do better."""

    counts = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1)

    def bind(self) -> Calls:
        return [*self._block.target.calls, *super().bind()]  # Other moves leave no gradient.

    def choose(self, variant: int) -> None:
        self.work = max(2 ** self.learnt.usual_depth[0], _LEAST_STEPS) * self.step_work


class SummedBlock(GradientBlock):
    """Its position is the parameters. They move with the hidden variables summed out.

    No move sees the hidden values, so it is enough to draw those afresh before anything else does.
    They are `derived`, after NUTS's report.
    """

    def __init__(
        self,
        summed: Summed,
        reads: Iterable[str],
        writes: Iterable[str],
        wire: Wirer,
        options: Options,
    ) -> None:
        derived = np.zeros(nuts.REPORT_SIZE + summed.hidden_values)
        self.values = derived[nuts.REPORT_SIZE :]

        def binding(point: nuts.Point) -> tuple[Calls, Calls, Calls]:
            self.summation = Summation(summed, point, self.values, self.controls.stream)
            self.wiring = wire(self.summation, self.controls)
            evaluating = [*self.summation.valuing, *self.summation.differentiating]
            return _entering(self.summation, self.wiring), evaluating, self.wiring.publishing

        super().__init__(summed.tape.size, reads, writes, binding, 0.0, options)
        self.derived, summation = derived, self.summation
        self.joint, self.windows = summation.joint, list(filter(None, [self.wiring.windows]))
        if self.values.size:
            self.steady_work = summation.value_work / 2 + summation.drawing_work
        if self.follows_others:
            self.steady_work += summation.value_work
        noting = self.rejected.noting(self.point.log_density)
        self.shop = Workshop(
            summation=summation,
            target=Target([*summation.valuing, noting], self.point.log_density),
            controls=self.controls,
            follows_others=self.follows_others,
            draws=lambda: self.plan.draws,
            scales=lambda: self.moves[0].learnt.metric.scales,
        )
        self.equip([])

    def equip(self, others: Sequence[tuple[type[SummedMove], Learnt]]) -> None:
        """Take NUTS, with nothing learnt, and these other moves."""
        plain = SummedNoUTurn(self, self.summation.gradient_work)
        self.adopt([plain, *(kind(self.shop, learnt) for kind, learnt in others)])

    @property
    def tuned(self) -> Tuned:
        """What it has learnt so far."""
        return _tuned(self, self.windows)

    def restore(self, tuned: Tuned) -> None:
        """Go back to a copy of earlier tuning."""
        tuned = copy.deepcopy(tuned)
        self.equip(tuned.moves[1:])  # type: ignore[arg-type]
        self.moves[0].learnt = tuned.moves[0][1]
        _restore(self, self.windows, tuned)

    @property
    def follows_others(self) -> bool:
        return bool(self.reads) or self.wiring.windows is not None or self.summation.hidden.is_held

    def catching_up(self) -> Calls:
        calls = [clearing(self.derived[: nuts.REPORT_SIZE])]
        if self.follows_others:
            calls += _entering(self.summation, self.wiring)
            calls += [] if self.summation.holding else self.summation.valuing
        return calls

    def finishing(self) -> Calls:
        if not self.values.size:
            return [copying(self.point.log_density, self.joint)]
        return [*self.summation.renewing, *_drawing(self.summation, self.wiring)]

    def weighing(self, out: Array) -> Calls:
        return [copying(self.joint, out)]

    def work_of(self, derived: Array) -> float:
        return self.work()


class Redraw(Move[Learnt]):
    """Draw the hidden variables from their conditional, one set after another."""

    needs_no_fit = True
    counts = (1,)

    def __init__(self, calls: Calls, work: float) -> None:
        super().__init__(Learnt())
        self._calls, self.work = calls, work

    def bind(self) -> Calls:
        return self._calls


class DrawnBlock(Block):
    """Hidden variables with no parameters of their own. Its position is their values."""

    def __init__(
        self, parts: Sequence[tuple[Summed, Wirer]], reads: Iterable[str], writes: Iterable[str]
    ) -> None:
        sizes = [summed.hidden_values for summed, _ in parts]
        super().__init__(np.zeros(sum(sizes)), reads, writes)
        self.values, calls = self.position, list[Call]()
        self.summations, self.wirings = list[Summation](), list[Wiring]()
        for (summed, wire), values in zip(
            parts, np.split(self.values, np.cumsum(sizes)[:-1]), strict=True
        ):
            nowhere = nuts.Point(np.empty(0), np.empty(0), cell())
            self.summations.append(own := Summation(summed, nowhere, values, self.controls.stream))
            self.wirings.append(wiring := wire(own, self.controls))
            calls += (
                *_entering(own, wiring),
                *own.valuing,
                *_drawing(own, wiring),
                *wiring.publishing,
            )
        self.joint = own.joint
        self.windows = [wiring.windows for wiring in self.wirings if wiring.windows is not None]
        work = sum(each.value_work + each.drawing_work for each in self.summations)
        self.adopt([Redraw(calls, work)])

    @property
    def tuned(self) -> Tuned:
        """What it has learnt so far."""
        return _tuned(self, self.windows)

    def restore(self, tuned: Tuned) -> None:
        """Go back to a copy of earlier tuning."""
        _restore(self, self.windows, copy.deepcopy(tuned))

    def weighing(self, out: Array) -> Calls:
        return [copying(self.joint, out)]

    def showing_drift(self) -> Array:
        return np.empty(0, int)


def _entering(summation: Summation, wiring: Wiring) -> Calls:
    placing = [wiring.windows.placing()] if wiring.windows else []
    return [*wiring.taking_in, *placing, *summation.holding]


def _drawing(summation: Summation, wiring: Wiring) -> Calls:
    learning = [wiring.windows.learning()] if wiring.windows else []
    return [*summation.drawing, *learning]


def _tuned(block: Block, windows: Sequence[Windows]) -> Tuned:
    moves = [(type(move), move.learnt) for move in block.moves]
    return Tuned(moves, block.plan, tuple(each.doublings for each in windows))


def _restore(block: Block, windows: Sequence[Windows], tuned: Tuned) -> None:
    block.plan = tuned.plan
    for each, doublings in zip(windows, tuned.doublings, strict=True):
        each.doublings[:] = doublings
