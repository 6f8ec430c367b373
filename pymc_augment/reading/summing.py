"""What is common to reading a model with some of its variables summed or integrated out."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.blocks.summed.summation import Summed
from pymc_augment.compiling import Array
from pymc_augment.reading.gradient import given_parts
from pymc_augment.reading.graph import ModelGraph, Point, quoted
from pymc_augment.reading.program import Program
from pymc_augment.reading.reverse.walk import Moving
from pymc_augment.tape.reverse.ledger import CannotRecord, Ledger

_MOST_REGISTERS = 40_000_000


@dataclass(eq=False)
class Reading:
    """A summed density, and where its numbers are in the model.

    Attributes
    ----------
    parameters : list of Variable
        Their values, end to end, are the tape's position.
    hidden : dict
        The entries of each hidden variable that it draws, which end to end are the hidden values.
    owners : list of Variable
        The variables and potentials whose terms hold any of those.
    given : list of Variable
        The graphs of other variables that are the tape's context. Any windows follow them.
    windowed : ndarray
        The hidden values that are summed over windows.
    groups : dict
        The labels of each discrete variable or mixture, in its shape, and the values of its states.
    """

    graph: ModelGraph
    point: Point
    summed: Summed
    parameters: list[Variable]
    hidden: dict[Variable, Array]
    owners: list[Variable]
    given: list[Variable]
    windowed: Array = field(default_factory=lambda: np.empty(0, int))
    groups: dict[Variable, tuple[Array, range]] = field(default_factory=dict)

    @cached_property
    def program(self) -> Program:
        """What computes the context."""
        return Program(self.graph, self.given, self.point)


def owners_of(graph: ModelGraph, variables: Collection[Variable]) -> list[Variable]:
    """Return the owners of the terms that hold some variables, or raise `CannotRecord`."""
    owners = [owner for owner, term in graph.terms.items() if graph.depends(term) & set(variables)]
    for owner in owners:
        if not graph.depends(graph.terms[owner]) <= set(graph.free):
            raise CannotRecord(f"'{owner.name}' is a minibatch, or has other randomness")
    return owners


def connected_sets(graph: ModelGraph, variables: Collection[Variable]) -> list[list[Variable]]:
    """Split some variables into the sets that share no term, each in the model's order."""
    sets: list[set[Variable]] = []
    for term in graph.terms.values():
        if held := set(graph.depends(term).intersection(variables)):
            met = [each for each in sets if each & held]
            sets = [*(each for each in sets if not each & held), held.union(*met)]
    return [[rv for rv in graph.free if rv in each] for each in sets]


class Inputs:
    """A new ledger, with registers for the parameters and for what other variables give.

    ``summed`` are value variables that are neither.
    """

    def __init__(
        self,
        graph: ModelGraph,
        graphs: Sequence[Variable],
        parameters: Sequence[Variable],
        summed: Iterable[Variable],
        point: Point,
    ) -> None:
        moved = {(value := graph.values[rv]): np.asarray(point[value.name]) for rv in parameters}
        self.given = given_parts(graph, graphs, {*moved, *summed}, point, of_integers_too=True)
        if setters := frozenset().union(*map(graph.lengths, self.given)):
            raise CannotRecord(f"{quoted(setters)} sets a length")
        self.ledger = ledger = Ledger(_MOST_REGISTERS)
        self.position = ledger.finite_inputs(sum(value.size for value in moved.values()))
        self.context = ledger.inputs((sum(value.size for value in self.given.values()),))
        self.known = _split(self.position, moved) | _split(self.context, self.given)


def _split(registers: Array, likes: Mapping[Variable, Array]) -> dict[Variable, Any]:
    ends = np.cumsum([like.size for like in likes.values()], dtype=int)
    return {
        variable: Moving(registers[end - like.size : end].reshape(like.shape))
        for (variable, like), end in zip(likes.items(), ends, strict=True)
    }
