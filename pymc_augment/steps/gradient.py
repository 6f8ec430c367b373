"""A block of NUTS, kept in step with the model's variables."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.blocks.gradient import Adapted, GradientBlock, NoUTurn, Options
from pymc_augment.calls.flow import run
from pymc_augment.chain.chain import Chain
from pymc_augment.chain.learnt import Learnt
from pymc_augment.chain.plan import Plan
from pymc_augment.chain.state import State
from pymc_augment.chain.turn import Draws
from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.gradient import Gradient
from pymc_augment.reading.graph import ModelGraph, Point, quoted
from pymc_augment.steps.binding import Beginning, Binding, Moves, Start
from pymc_augment.steps.scatter import REACHES, scattered
from pymc_augment.steps.source import Source


@dataclass(eq=False)
class _Tuned(Learnt):
    adapted: Adapted
    plan: Plan


class GradientBinding(Binding):
    """Joins a `GradientBlock` to some continuous variables. Its first use of `block` compiles."""

    usual_tune = 400
    reports_when_last = True

    def __init__(
        self, graph: ModelGraph, variables: Sequence[Variable], point: Point, options: Options
    ) -> None:
        self.gradient, self._options = Gradient(graph, variables, point), options
        super().__init__(graph, variables, self.gradient.others)
        self._likes = {name: np.asarray(point[name]) for name in self.writes}
        self._state = State({name: point[name] for name in (*self.reads, *self.writes)})
        self._chain: Chain | None = None

    @cached_property
    def block(self) -> GradientBlock:  # type: ignore[override]
        return self.block_for(self._state, is_first_thread=True, is_dependent=False)

    def block_for(self, state: State, is_first_thread: bool, is_dependent: bool) -> GradientBlock:
        size, work = self.gradient.size, self.gradient.work
        binding = partial(self.gradient.bind, state)
        return GradientBlock(size, self.reads, self.writes, binding, work, self._options)

    def roles(self) -> dict[Variable, str]:
        return dict.fromkeys(self.variables, "moved by gradients")

    def moves(self) -> dict[Variable, Moves]:
        return {rv: Moves("", [NoUTurn.__name__]) for rv in self.variables}

    def fit(self, source: Source, point: Point) -> Learnt:
        fresh = copy.deepcopy(self.tuned)
        self._load(point)
        Chain([self.block]).rehearse()
        self.restore(fresh)
        return fresh

    @property
    def tuned(self) -> _Tuned:
        return _Tuned(self.block.moves[0].learnt, self.block.plan)

    def restore(self, tuned: _Tuned) -> None:
        _restore(self.block, tuned)
        self._chain = None

    def _load(self, point: Point) -> bool:
        """Go to a point; say whether the log density and its gradient are finite there."""
        block = self.block
        self._state.load({name: point[name] for name in self.reads})
        block.position[:] = np.concatenate([np.ravel(point[name]) for name in self.writes])
        run(block.refreshing())
        has_density = np.isfinite(block.point.log_density[0])
        return bool(has_density and np.isfinite(block.point.gradient).all())

    def _bad_start(self, point: Point) -> UnsupportedModelError:
        owners = self.gradient.owners
        terms = zip(owners, self.graph.log_densities(point, owners), strict=True)
        remedy = "Set an initval where it is; model.debug() evaluates each term."
        if impossible := [owner for owner, term in terms if not np.isfinite(term).all()]:
            return UnsupportedModelError(
                f"Cannot sample {quoted(self.variables)}: the log density of {quoted(impossible)} "
                f"is not finite at the starting point. {remedy}"
            )
        slopes = self._by_variable(self.block.point.gradient[None])
        names = self.graph.values
        steep = [rv for rv in self.variables if not np.isfinite(slopes[names[rv].name]).all()]
        return UnsupportedModelError(
            f"Cannot sample {quoted(steep or self.variables)}: its gradient is not finite at the "
            f"starting point. {remedy}"
        )

    def _by_variable(self, rows: Array) -> Point:
        found, start = {}, 0
        for name, like in self._likes.items():
            entries = rows[:, start : start + like.size]
            found[name] = entries.reshape(len(rows), *like.shape).astype(like.dtype)
            start += like.size
        return found

    def values(self, draws: Draws, seeds: Array, point: Point) -> Point:
        return self._by_variable(draws.positions)

    def draw(self, start: Point, seeds: Array, tuning: bool, started: bool) -> tuple[Point, Draws]:
        if not self._load(start) and not started:
            raise self._bad_start(start)
        self._chain = self._chain or Chain([self.block])
        [draws] = self._chain.draw(seeds[:, None], tuning)
        return self.values(draws, seeds, start), draws

    def first_position(self, start: Start) -> tuple[Array, Point]:
        uniforms = {name: start.uniforms[name] for name in self.writes if name in start.uniforms}
        for reach in REACHES:
            point = scattered(start.centre, uniforms, reach, flags=())
            if self._load(point):
                return self.block.position.copy(), {name: point[name] for name in self.writes}
        raise self._bad_start(start.centre)

    def begin_chain(
        self, block: GradientBlock, position: Array, fitted: _Tuned, beginning: Beginning
    ) -> None:
        _restore(block, fitted)
        block.position[:] = position
        run(block.refreshing())

    def log_density(self, point: Point) -> Callable[[Draws, Point], Array]:
        return lambda draws, values: draws.log_densities


def _restore(block: GradientBlock, tuned: _Tuned) -> None:
    tuned = copy.deepcopy(tuned)
    block.moves[0].learnt, block.plan = tuned.adapted, tuned.plan
