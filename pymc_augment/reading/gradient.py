"""The terms of a model that hold some continuous variables, with their gradient in those."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.type import TensorType

from pymc_augment.calls.flow import Call, Calls, copying
from pymc_augment.chain.state import State
from pymc_augment.compiling import Array
from pymc_augment.costs import CALL, CHOLESKY, PRODUCT, SCALAR
from pymc_augment.kernels.nuts import Point as NutsPoint
from pymc_augment.reading import backend
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.evaluate import EVALUATION_ERRORS, kind
from pymc_augment.reading.graph import ModelGraph, Point, Unreadable, Values
from pymc_augment.reading.program import Program
from pymc_augment.reading.reverse.rules import record
from pymc_augment.tape.reverse.ledger import CannotRecord
from pymc_augment.tape.reverse.machine import ReverseTape

_DOUBLE, _SINGLE = 1e-6, 1e-4  # Relative tolerances, by the model's precision.
_MAY_ROUND_AWAY = frozenset({"Exp", "Expm1", "Sigmoid", "Erf", "Erfc", "Softmax"})
_REARRANGING = frozenset(
    {"Join", "MakeVector", "Subtensor", "AdvancedSubtensor1", "AdvancedSubtensor"}
)


class Gradient:
    """A log density of some variables, end to end, given all others. `differentiate` it before use.

    It runs on a reversible tape, which compiles nothing. If that cannot hold it, or without
    ``on_tape``, PyTensor compiles it.

    Attributes
    ----------
    owners : list of Variable
        The variables and potentials whose terms it sums.
    others : frozenset of Variable
        The other free variables in those terms.
    size : int
        How many numbers its own variables have.
    tape : ReverseTape or None
    """

    def __init__(
        self, graph: ModelGraph, variables: Sequence[Variable], point: Point, on_tape: bool = True
    ) -> None:
        self._graph, self._point, self._on_tape = graph, point, on_tape
        self._moved = {
            graph.values[rv]: np.asarray(point[graph.values[rv].name]) for rv in variables
        }
        ours = frozenset(variables)
        self.owners = [owner for owner, term in graph.terms.items() if graph.depends(term) & ours]
        self._terms = [graph.terms[owner] for owner in self.owners]
        self.others = graph.depends(*self._terms) - ours
        self.size = sum(value.size for value in self._moved.values())

        self._given = given_parts(graph, self._terms, self._moved, point)
        self.tape: ReverseTape | None = None

    def differentiate(self) -> None:
        """Record the tape or build the gradient's graph, or else raise `Unreadable`."""
        if self._on_tape:
            with suppress(CannotRecord):
                self.tape = record(self._graph, self._terms, self._moved, self._given)
        if self.tape is None:
            self._build_graph()

    def leave_tape(self) -> None:
        """Let PyTensor compute it after all."""
        self.tape = None
        self._build_graph()

    def _build_graph(self) -> None:
        """Build the graph of the gradient, followed by the log density."""
        position = pt.tensor("position", dtype="float64", shape=(self.size,))
        context = pt.tensor("context", dtype="float64", shape=_joined(self._given).shape)
        parts = backend.unflattening(position, self._moved)
        parts |= backend.unflattening(context, self._given)
        total = pt.sum([pt.sum(term, dtype="float64") for term in self._terms] or [0.0])
        total = rewrite_pregrad(backend.with_data_fixed([total], parts)[0])
        try:
            gradient = pt.grad(total, position, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError) as error:
            reason = f"PyTensor has no gradient for an operation in its terms ({error})"
            raise Unreadable(self._graph.depends(*self._moved), reason) from None
        self._inputs, self._output = (position, context), pt.concatenate([gradient, total[None]])

    @cached_property
    def _function(self) -> backend.Function:
        first = _joined(self._moved), _joined(self._given), np.empty(self.size + 1)
        return backend.compiled(self._inputs, self._output, first)

    @cached_property
    def _compiled_work(self) -> float:
        at_point, work = Values(self._graph, self._point), 20.0 * CALL
        for node in toposort(self._terms):
            if self._graph.depends(*node.outputs) - self.others:
                size = sum(np.size(at_point[output]) for output in node.outputs)
                work += SCALAR * size
                if kind(node) in ("Cholesky", "Solve", "MatrixInverse", "Det"):
                    work += 10 * CHOLESKY * size * np.shape(at_point[node.inputs[0]])[-1]
                elif kind(node) == "Dot":
                    work += 3 * PRODUCT * size * np.shape(at_point[node.inputs[0]])[-1]
        return work

    @property
    def work(self) -> float:
        """The counted cost of an evaluation."""
        return self._compiled_work if self.tape is None else self.tape.work

    @cached_property
    def _program(self) -> Program:
        return Program(self._graph, list(self._given), self._point, may_compile=True)

    def bind(self, state: State, point: NutsPoint) -> tuple[Calls, Calls]:
        """Return calls that read the other variables from a state, and calls that evaluate."""
        computing, parts = self._program.bind(state)
        context, both = _joined(self._given), np.empty(self.size + 1)
        taking_in, start = [*computing], 0
        for part in parts:
            taking_in.append(copying(part, context[start : start + part.size]))
            start += part.size
        if self.tape is None:
            evaluating: Call = partial(self._function, point.position, context, both)
        else:
            evaluating = self.tape.calling(point.position, context, both)
        results = copying(both[:-1], point.gradient), copying(both[-1:], point.log_density)
        return taking_in, [evaluating, *results]

    def models_own(self, point: Point) -> float:
        """Return the sum of the model's own terms at a point, or NaN if they fail there."""
        with np.errstate(all="ignore"), suppress(*EVALUATION_ERRORS, np.linalg.LinAlgError):
            return float(sum(map(np.sum, self._graph.log_densities(point, self.owners))))
        return np.nan

    def agrees(self, log_density: float, point: Point) -> bool:
        """Say whether the model's own terms add up to this at a point."""
        computed = (v for v in ancestors(self._terms) if v.owner and self._graph.depends(v))
        is_single = any(getattr(v.type, "dtype", "") == "float32" for v in computed)
        for as_compiled in (False, True):  # As written, a graph may overflow.
            with np.errstate(all="ignore"):
                terms = self._graph.log_densities(point, self.owners, as_compiled)
                total = sum(np.sum(term, dtype=float) for term in terms)
                room = 1 + sum(np.sum(np.abs(term), dtype=float) for term in terms)
            if as_compiled and not np.isfinite(total) and not np.isfinite(log_density):
                return True
            gap = abs(
                float(total) - float(log_density)
            )  # Python's floats do not warn of inf - inf.
            if gap <= (_SINGLE if is_single else _DOUBLE) * room < np.inf:
                return True
        return False


def _joined(values: dict[Variable, Array]) -> Array:
    return np.concatenate([[], *(value.ravel() for value in values.values())])


def given_parts(
    graph: ModelGraph,
    terms: Sequence[Variable],
    ours: Collection[Variable],
    point: Point,
    of_integers_too: bool = False,
) -> dict[Variable, Array]:
    """Return what some graphs read of all value variables but ours, with its value at a point."""
    theirs = {graph.values[rv] for rv in graph.depends(*terms)}.difference(ours)
    steady = steady_parts(terms, set(ours), theirs, of_integers_too) if theirs else []
    still_read = set(ancestors(terms, blockers=steady)) & theirs
    parts = [*steady, *(value for value in graph.values.values() if value in still_read)]
    at_point = Values(graph, point)
    return {part: np.asarray(at_point[part]) for part in parts}


def steady_parts(
    terms: Sequence[Variable],
    ours: set[Variable],
    others: set[Variable],
    of_integers_too: bool = False,
) -> list[Variable]:
    """Return the largest parts of some graphs that only the others' continuous variables move.

    None is an exponential or the like, since PyTensor must see that to rewrite a log of it.
    ``of_integers_too`` is for others that are known to change no length.
    """
    moving, following, fragile = set(ours), set(others), set[Variable]()
    jumping = {value for value in others if is_discrete(value) and not of_integers_too}
    parts: dict[Variable, None] = {}
    for node in (nodes := list(toposort(terms))):
        for found in (moving, following, jumping):
            if found.intersection(node.inputs):
                found.update(node.outputs)
        if kind(node) in _MAY_ROUND_AWAY or (fragile.intersection(node.inputs) and _is_plain(node)):
            fragile.update(node.outputs)
    computed = moving | jumping  # In every gradient.
    if of_integers_too:
        parts |= dict.fromkeys(term for term in terms if term in following)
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
