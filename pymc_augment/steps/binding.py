"""What a step and `pma.sample` need, to run some kind of block on a PyMC model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.chain.block import Block
from pymc_augment.chain.learnt import Learnt
from pymc_augment.chain.state import State
from pymc_augment.chain.turn import Draws
from pymc_augment.compiling import Array
from pymc_augment.kernels import nuts
from pymc_augment.reading.graph import ModelGraph, Point
from pymc_augment.steps.source import Source


class Start(NamedTuple):
    """One chain's start.

    Attributes
    ----------
    centre : dict
        The model's start with any ``initvals``, before anything has moved.
    given : set of str
        The value variables that ``initvals`` or the model's own ``initval`` sets.
    uniforms : dict
        For each entry of the others, a number that says where in its range the chain starts.
    """

    centre: Point
    given: Collection[str]
    uniforms: dict[str, Array]


class Beginning(NamedTuple):
    """How one block begins the chain of this number, with these variables ``given`` by the user."""

    chain: int
    seed: int
    given: Collection[str]
    cores: int


class Ending(NamedTuple):
    """Where a block of a chain has ended, and what it last rejected as impossible."""

    point: Point
    position: Array
    rejected: list[Array]


class Moves(NamedTuple):
    """What a variable is to its block, and the classes of its moves.

    A name ends in a question mark if the first fit may show that the move has nothing to do.
    """

    role: str
    names: list[str]


class Binding(ABC):
    """Joins one block to the model's variables. Making it compiles nothing; `fit` does.

    Attributes
    ----------
    block : Block
        The one that ``pm.sample`` runs.
    variables : list of Variable
        The free variables that it samples.
    reads, writes : list of str
        The names of the other value variables that it depends on, and of its own.
    has_exchange : bool
        Its block can read and write a `State`, so it can share a chain with blocks that depend on
        it.
    usual_tune : int
        How many tuning draws it needs, unless it drifts.
    reports_when_last : bool
        Its `log_density` holds beside other blocks too, if none moves after it in a draw.
    may_diverge : bool
        NUTS is among its moves.
    """

    block: Block
    has_exchange = True
    usual_tune = 100
    reports_when_last = False
    may_diverge = False

    def __init__(
        self, graph: ModelGraph, variables: Collection[Variable], others: Collection[Variable]
    ) -> None:
        self.graph, self.variables = graph, list(variables)
        self.reads, self.writes = graph.names(others), graph.names(variables)

    @abstractmethod
    def roles(self) -> dict[Variable, str]:
        """Say in a few words what the block makes of each variable."""

    @abstractmethod
    def moves(self) -> dict[Variable, Moves]:
        """Say which moves may update each variable."""

    def check_structure(self, point: Point) -> None:
        """Refuse what can be seen without compiling."""

    @abstractmethod
    def fit(self, source: Source, point: Point) -> Learnt:
        """Check the model and compile every kernel. Return what a chain starts from."""

    @property
    @abstractmethod
    def tuned(self) -> Learnt:
        """All that `block` has learnt so far."""

    @abstractmethod
    def restore(self, tuned: Any) -> None:
        """Give `block` a copy of what it had learnt."""

    def use_cores(self, cores: int) -> None:
        """Let `block` use this many cores."""

    @abstractmethod
    def values(self, draws: Draws, seeds: Array, point: Point) -> Point:
        """Return each variable's values in the draws of some seeds, by rows."""

    def divergences(self, draws: Draws) -> Array:
        """Say of each draw whether it diverged."""
        if not self.may_diverge:
            return np.zeros(len(draws.sweeps), bool)
        return np.asarray(draws.derived[:, nuts.DIVERGING] > 0)

    # Under pm.sample, `block` is a chain by itself, and the other variables come in a point.

    @abstractmethod
    def draw(self, start: Point, seeds: Array, tuning: bool, started: bool) -> tuple[Point, Draws]:
        """Make a draw for each seed, going on from ``start``; also return their `values`.

        ``started`` is false at a chain's first draw.
        """

    # Under pma.sample, each thread has a block of every binding, and they share a `State`.

    def prepare_exchange(self) -> None:
        """Build, before any thread starts, what a dependent block needs to follow the others."""

    @abstractmethod
    def first_position(self, start: Start) -> tuple[Array, Point]:
        """Move the variables from a start's centre. Return the block's position, and the values."""

    @abstractmethod
    def block_for(self, state: State, is_first_thread: bool, is_dependent: bool) -> Block:
        """Return a thread's block. ``is_dependent`` says that it reads others, or they read it."""

    @abstractmethod
    def begin_chain(self, block: Any, position: Array, fitted: Any, beginning: Beginning) -> None:
        """Start a chain with a thread's block, and leave the state current."""

    def log_density(self, point: Point) -> Callable[[Draws, Point], Array] | None:
        """Return what gives the sum of its terms of the model, from some draws and their values.

        With None, the model's graph is evaluated.
        """
        return None

    def ending(self, block: Any, point: Point) -> Ending:
        """Return where a thread's block has ended its chain, at this point."""
        return Ending(point, block.position.copy(), [])

    def check_endings(self, endings: list[Ending]) -> None:
        """Refuse if the model disagrees with what the chains computed."""


def dependent_ones(bindings: Sequence[Binding]) -> list[bool]:
    """Say of each block whether it reads another's variables, or another reads its own."""
    read = {name for binding in bindings for name in binding.reads}
    return [bool(b.reads) or not read.isdisjoint(b.writes) for b in bindings]


def fit_one_chain(bindings: Sequence[Binding]) -> bool:
    """Say whether every block that depends on another can follow it in compiled code."""
    pairs = zip(bindings, dependent_ones(bindings), strict=True)
    return all(binding.has_exchange for binding, is_dependent in pairs if is_dependent)
