"""The terms of a model that hold some continuous variables, with their gradient in those."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.type import TensorType

from pymc_augment.calls.flow import Calls, copying
from pymc_augment.chain.state import State
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.kernels.nuts import Point as NutsPoint
from pymc_augment.reading import backend
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.evaluate import kind
from pymc_augment.reading.graph import ModelGraph, Point, Unreadable, Values
from pymc_augment.reading.program import Program

_MAY_ROUND_AWAY = frozenset({"Exp", "Expm1", "Sigmoid", "Erf", "Erfc", "Softmax"})
_REARRANGING = frozenset(
    {"Join", "MakeVector", "Subtensor", "AdvancedSubtensor1", "AdvancedSubtensor"}
)


class Gradient:
    """A log density of some variables, end to end, given all others. `differentiate` it before use.

    Attributes
    ----------
    owners : list of Variable
        The variables and potentials whose terms it sums.
    others : frozenset of Variable
        The other free variables in those terms.
    size : int
        How many numbers its own variables have.
    """

    def __init__(self, graph: ModelGraph, variables: Sequence[Variable], point: Point) -> None:
        self._graph, self._point = graph, point
        self._values = [graph.values[rv] for rv in variables]
        self.owners = [
            owner for owner, term in graph.terms.items() if graph.depends(term) & set(variables)
        ]
        terms = [graph.terms[owner] for owner in self.owners]
        self.others = graph.depends(*terms) - set(variables)
        self.size = sum(np.size(point[value.name]) for value in self._values)
        total = pt.sum([pt.sum(term, dtype="float64") for term in terms] or [0.0])

        ours, theirs = set(self._values), {graph.values[rv] for rv in self.others}
        steady = steady_parts(total, ours, theirs)
        still_read = set(ancestors([total], blockers=steady)) & theirs
        self._given = [*steady, *(value for value in graph.values.values() if value in still_read)]
        at_point = Values(graph, point)
        position = pt.tensor("position", dtype="float64", shape=(self.size,))
        given = {part: np.asarray(at_point[part]) for part in self._given}
        self._given_size = sum(value.size for value in given.values())
        context = pt.tensor("context", dtype="float64", shape=(self._given_size,))
        moved = {value: np.asarray(point[value.name]) for value in self._values}
        parts = backend.unflattening(position, moved) | backend.unflattening(context, given)
        [self._total] = backend.with_data_fixed([total], parts)
        self._inputs = position, context
        numbers = sum(np.size(at_point[term]) for term in terms)
        self.work = 20 * CALL + 20 * SCALAR * numbers

    def differentiate(self) -> None:
        """Build the graph of the gradient, followed by the log density; or raise `Unreadable`."""
        total, position = rewrite_pregrad(self._total), self._inputs[0]
        try:
            gradient = pt.grad(total, position, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError) as error:
            reason = f"PyTensor has no gradient for an operation in its terms ({error})"
            raise Unreadable(self._graph.depends(*self._values), reason) from None
        self._output = pt.concatenate([gradient, total[None]])

    @cached_property
    def _function(self) -> backend.Function:
        first = np.zeros(self.size), np.zeros(self._given_size), np.empty(self.size + 1)
        first[0][:] = np.concatenate([np.ravel(self._point[value.name]) for value in self._values])
        at_point = Values(self._graph, self._point)
        first[1][:] = np.concatenate([[], *(np.ravel(at_point[part]) for part in self._given)])
        return backend.compiled(self._inputs, self._output, first)

    @cached_property
    def _program(self) -> Program:
        return Program(self._graph, self._given, self._point, may_compile=True)

    def bind(self, state: State, point: NutsPoint) -> tuple[Calls, Calls, Calls]:
        """Return calls that read other variables from a state, evaluate, and write to the state."""
        computing, parts = self._program.bind(state)
        context, both = np.empty(self._given_size), np.empty(self.size + 1)
        taking_in, start = [*computing], 0
        for part in parts:
            taking_in.append(copying(part, context[start : start + part.size]))
            start += part.size
        evaluating: Calls = [
            partial(self._function, point.position, context, both),
            copying(both[:-1], point.gradient),
            copying(both[-1:], point.log_density),
        ]
        publishing, start = [], 0
        for out in (state[value.name] for value in self._values):
            publishing.append(copying(point.position[start : start + out.size], out))
            start += out.size
        return taking_in, evaluating, publishing


def steady_parts(cost: Variable, ours: set[Variable], others: set[Variable]) -> list[Variable]:
    """Return the largest parts of a graph that only the others' continuous variables move.

    None is an exponential or the like, since PyTensor must see that to rewrite a log of it.
    """
    moving, following, fragile = set(ours), set(others), set[Variable]()
    jumping = {value for value in others if is_discrete(value)}  # They may change a length.
    parts: dict[Variable, None] = {}
    for node in (nodes := list(toposort([cost]))):
        for found in (moving, following, jumping):
            if found.intersection(node.inputs):
                found.update(node.outputs)
        if kind(node) in _MAY_ROUND_AWAY or (fragile.intersection(node.inputs) and _is_plain(node)):
            fragile.update(node.outputs)
    computed = moving | jumping  # In every gradient.
    for node in reversed(nodes):
        if computed.intersection(node.outputs):
            computed.update(fragile.intersection(node.inputs))
            parts |= dict.fromkeys(v for v in node.inputs if v in following)
    return [
        part
        for part in parts
        if part not in computed and part.owner is not None
        if isinstance(part.type, TensorType) and part.dtype.startswith("float")
        if kind(part.owner) != "DimShuffle" or part.owner.inputs[0].owner is not None
    ]


def _is_plain(node: Apply) -> bool:
    """Say whether PyTensor's rewrites may look through a node, as they never do a factorisation."""
    return isinstance(node.op, Elemwise | DimShuffle | CAReduce) or kind(node) in _REARRANGING
