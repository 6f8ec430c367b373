"""A block of NUTS, kept in step with the model's variables."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.blocks.gradient.block import Adapted, GradientBlock, NoUTurn, Options
from pymc_augment.calls.flow import Calls, copying, run
from pymc_augment.chain.chain import Chain
from pymc_augment.chain.learnt import Learnt
from pymc_augment.chain.plan import Plan
from pymc_augment.chain.state import State
from pymc_augment.chain.turn import Draws
from pymc_augment.compiling import Array
from pymc_augment.errors import StartError, UnsupportedModelError
from pymc_augment.kernels import nuts
from pymc_augment.reading.gradient import Gradient
from pymc_augment.reading.graph import ModelGraph, Point, quoted
from pymc_augment.steps.binding import Beginning, Binding, Ending, Moves, Start
from pymc_augment.steps.scatter import REACHES, apart, scattered
from pymc_augment.steps.source import Source

_NEGLIGIBLE = 20  # A fall in the log density, beyond its usual spread.
_CHECKED_DRAWS = 90, 270  # Under pm.sample, those that are compared with the model.


@dataclass(eq=False)
class _Tuned(Learnt):
    adapted: Adapted
    plan: Plan


class GradientBinding(Binding):
    """Joins a `GradientBlock` to some continuous variables. Its first use of `block` compiles.

    Only `pma.sample` may give it variables to be ``carried``, since those are other steps'.
    """

    usual_tune = 400
    reports_when_last = may_diverge = True

    def __init__(
        self,
        graph: ModelGraph,
        variables: Sequence[Variable],
        point: Point,
        options: Options,
        on_tape: bool = True,
        carried: Sequence[Variable] = (),
    ) -> None:
        self.gradient = Gradient(graph, [*variables, *carried], point, on_tape)
        super().__init__(graph, variables, self.gradient.others.union(carried))
        self._own, self._options = self.writes, options
        self.writes = [graph.values[rv].name for rv in (*variables, *carried)]
        self._likes = {name: np.asarray(point[name]) for name in self.writes}
        self._state = State({name: point[name] for name in (*self.reads, *self.writes)})
        self._chain: Chain | None = None
        self._draws = 0

    @cached_property
    def block(self) -> GradientBlock:  # type: ignore[override]
        return self.block_for(self._state, is_first_thread=True, is_dependent=False)

    def block_for(self, state: State, is_first_thread: bool, is_dependent: bool) -> GradientBlock:
        size, work = sum(self._likes[name].size for name in self._own), self.gradient.work
        binding, carried = partial(self._bind, state), self.gradient.size - size
        return GradientBlock(size, self.reads, self.writes, binding, work, self._options, carried)

    def _bind(self, state: State, whole: nuts.Point) -> tuple[Calls, Calls, Calls]:
        taking_in, evaluating = self.gradient.bind(state, whole)
        publishing = []
        for name, entries in self._spans():
            publishing.append(copying(whole.position[entries], state[name]))
            if name not in self._own:
                taking_in = [*taking_in, copying(state[name], whole.position[entries])]
        return taking_in, evaluating, publishing

    def _spans(self) -> Iterator[tuple[str, slice]]:
        start = 0
        for name, like in self._likes.items():
            yield name, slice(start, start + like.size)
            start += like.size

    def roles(self) -> dict[Variable, str]:
        return dict.fromkeys(self.variables, "moved by gradients")

    def moves(self) -> dict[Variable, Moves]:
        return {rv: Moves("", [NoUTurn.__name__]) for rv in self.variables}

    def fit(self, source: Source, point: Point) -> Learnt:
        rng = np.random.default_rng(0)
        uniforms = {name: rng.random(like.shape) for name, like in self._likes.items()}
        if not all(self._agrees(scattered(point, uniforms, reach, ())) for reach in REACHES[:3:2]):
            self.gradient.leave_tape()
            del self.block
        fresh = copy.deepcopy(self.tuned)
        self._load(point)
        Chain([self.block]).rehearse()
        self.restore(fresh)
        return fresh

    def _agrees(self, point: Point) -> bool:
        if self.gradient.tape is None:
            return True
        self._load(point)
        return self.gradient.agrees(self.block.point.log_density[0], point)

    def _check(self, point: Point, rejected: Sequence[Array]) -> None:
        if self.gradient.tape is None:
            return
        is_right = self._agrees(point)
        least = self.block.point.log_density[0] - _NEGLIGIBLE - 3 * self.gradient.size**0.5
        for position in rejected:
            there = point | {
                name: rows[0, ...] for name, rows in self._by_variable(position[None]).items()
            }
            self._load(there)
            if not np.isfinite(self.block.point.log_density[0]):
                is_right = is_right and not least < self.gradient.models_own(there) < np.inf
        if not is_right:
            raise UnsupportedModelError(
                f"Cannot sample {quoted(self.variables)}: in the run, the log density that was "
                "recorded differs from the model's own. Pass step=CompiledNUTS(accelerate=False), "
                "which lets PyTensor compute it, and please report this."
            )

    def ending(self, block: GradientBlock, point: Point) -> Ending:
        return Ending(point, block.position.copy(), block.rejected.take())

    def check_endings(self, endings: list[Ending]) -> None:
        for ending in endings:
            self._check(ending.point, ending.rejected)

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

    def _bad_start(self, point: Point) -> StartError:
        owners = self.gradient.owners
        terms = zip(owners, self.graph.log_densities(point, owners), strict=True)
        remedy = "Set an initval where it is; model.debug() evaluates each term."
        if impossible := [owner for owner, term in terms if not np.isfinite(term).all()]:
            return StartError(
                f"Cannot sample {quoted(self.variables)}: the log density of {quoted(impossible)} "
                f"is not finite at the starting point. {remedy}"
            )
        slopes = self._by_variable(self.block.point.gradient[None])
        names = self.graph.values
        steep = [rv for rv in self.variables if not np.isfinite(slopes[names[rv].name]).all()]
        return StartError(
            f"Cannot sample {quoted(steep or self.variables)}: its gradient is not finite at the "
            f"starting point. {remedy}"
        )

    def _by_variable(self, rows: Array) -> Point:
        found = {}
        for name, entries in self._spans():
            like = self._likes[name]
            found[name] = rows[:, entries].reshape(len(rows), *like.shape).astype(like.dtype)
        return found

    def values(self, draws: Draws, seeds: Array, point: Point) -> Point:
        return self._by_variable(draws.positions)

    def draw(self, start: Point, seeds: Array, tuning: bool, started: bool) -> tuple[Point, Draws]:
        self._draws = self._draws + 1 if started else 0
        if self._draws in _CHECKED_DRAWS:
            self._check(start, self.block.rejected.take())
        if not self._load(start) and not started:
            raise self._bad_start(start)
        self._chain = self._chain or Chain([self.block])
        [draws] = self._chain.draw(seeds[:, None], tuning)
        return self.values(draws, seeds, start), draws

    def first_position(self, start: Start) -> tuple[Array, Point]:
        uniforms = {name: start.uniforms[name] for name in self._own if name in start.uniforms}
        point = apart(start.centre, uniforms, self._log_density_at, self.gradient.size)
        if not self._load(point):
            raise self._bad_start(start.centre)
        return self.block.position.copy(), {name: point[name] for name in self._own}

    def _log_density_at(self, point: Point) -> float:
        return self.block.point.log_density[0] if self._load(point) else -np.inf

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
