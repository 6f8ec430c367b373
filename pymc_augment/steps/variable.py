"""Steps whose blocks each move one variable, in place in the chain's state."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass

from pytensor.graph.basic import Variable

from pymc_augment.chain.block import Block
from pymc_augment.chain.chain import Chain
from pymc_augment.chain.learnt import Learnt
from pymc_augment.chain.plan import Plan
from pymc_augment.chain.state import State
from pymc_augment.chain.turn import Draws
from pymc_augment.compiling import Array
from pymc_augment.reading.claims import claimant
from pymc_augment.reading.graph import ModelGraph, Point
from pymc_augment.steps.binding import Beginning, Binding, Moves, Start
from pymc_augment.steps.scatter import scattered
from pymc_augment.steps.source import Source
from pymc_augment.steps.step import BlockStep
from pymc_augment.steps.survey import Offer, Survey

BlockMaker = Callable[[State], Block]


class VariableStep(BlockStep):
    """A step that needs only a rule, `read`."""

    @staticmethod
    @abstractmethod
    def read(graph: ModelGraph, rv: Variable, point: Point) -> BlockMaker | None:
        """Return what makes a variable's block on a state, or None if the rule does not apply.

        The block's position must be the variable's own part of the state. The rule must account
        for every term in ``graph.terms`` that depends on the variable.
        """

    def offer(self, survey: Survey, allowed: Collection[Variable], accelerate: bool) -> Offer:
        graph, bindings = survey.graph, list[Binding]()
        for rv in graph.free:
            if rv not in allowed or claimant(rv):
                continue
            if (make_block := self.read(graph, rv, survey.point)) is not None:
                bindings.append(VariableBinding(graph, rv, survey.point, make_block))
        return Offer(bindings)


@dataclass(eq=False)
class _Tuned(Learnt):
    moves: list[Learnt]
    plan: Plan


class VariableBinding(Binding):
    """Joins such a block to its variable."""

    def __init__(
        self, graph: ModelGraph, rv: Variable, point: Point, make_block: BlockMaker
    ) -> None:
        terms = [term for term in graph.terms.values() if rv in graph.depends(term)]
        super().__init__(graph, [rv], others=graph.depends(*terms) - {rv})
        [self._name], self._make_block = self.writes, make_block
        self._like = point[self._name]
        self._state = State({name: point[name] for name in (*self.reads, *self.writes)})
        self.block = make_block(self._state)
        self._chain = Chain([self.block])

    def roles(self) -> dict[Variable, str]:
        return {self.variables[0]: "a block of its own"}

    def moves(self) -> dict[Variable, Moves]:
        return {self.variables[0]: Moves("", [type(move).__name__ for move in self.block.moves])}

    def fit(self, source: Source, point: Point) -> Learnt:
        fresh = copy.deepcopy(self.tuned)
        self._chain.rehearse()
        self.restore(fresh)
        return fresh

    @property
    def tuned(self) -> _Tuned:
        return _Tuned([move.learnt for move in self.block.moves], self.block.plan)

    def restore(self, tuned: _Tuned) -> None:
        _restore(self.block, tuned)
        self._chain = Chain([self.block])

    def values(self, draws: Draws, seeds: Array, point: Point) -> Point:
        by_draw = draws.positions.reshape(len(seeds), *self._like.shape)
        return {self._name: by_draw.astype(self._like.dtype)}

    def draw(self, start: Point, seeds: Array, tuning: bool, started: bool) -> tuple[Point, Draws]:
        self._state.load({name: start[name] for name in (*self.reads, *self.writes)})
        [draws] = self._chain.draw(seeds[:, None], tuning)
        return self.values(draws, seeds, start), draws

    def first_position(self, start: Start) -> tuple[Array, Point]:
        uniforms = {name: start.uniforms[name] for name in self.writes if name in start.uniforms}
        value = scattered(start.centre, uniforms, reach=1.0, flags=())[self._name]
        return value.ravel(), {self._name: value}

    def block_for(self, state: State, is_first_thread: bool, is_dependent: bool) -> Block:
        return self._make_block(state)

    def begin_chain(
        self, block: Block, position: Array, fitted: _Tuned, beginning: Beginning
    ) -> None:
        block.position[:] = position
        _restore(block, fitted)


def _restore(block: Block, tuned: _Tuned) -> None:
    tuned = copy.deepcopy(tuned)
    block.plan = tuned.plan
    for move, learnt in zip(block.moves, tuned.moves, strict=True):
        move.learnt = learnt
