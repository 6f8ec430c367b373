"""Compute some graphs from a chain's state, in compiled code wherever a tape can hold them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_augment.calls.flow import Call, Calls, cell, copying, run
from pymc_augment.chain.state import State
from pymc_augment.compiling import Array, kernel
from pymc_augment.reading import backend
from pymc_augment.reading.affine import rules
from pymc_augment.reading.affine.assembly import Wanted, assemble
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.affine.recorder import Recorder, TooLong
from pymc_augment.reading.affine.tensor import Affine
from pymc_augment.reading.formula import Formula
from pymc_augment.reading.graph import ModelGraph, Point, Unreadable, Values
from pymc_augment.reading.hypers import Hypers
from pymc_augment.reading.reverse.rules import record_values
from pymc_augment.tape.reverse.ledger import CannotRecord
from pymc_augment.tape.tape import Tape


class Program:
    """Some graphs of fixed shape, as functions of the model's variables.

    If it ``may_compile``, what a tape has no rule for goes to a reversible one, which knows a
    ``scan``, and failing that to PyTensor. Otherwise it is evaluated with NumPy, at the price of a
    return to Python.

    Attributes
    ----------
    names : list of str
        The entries of the state that it reads.
    sizes : list of int
        How many numbers each graph gives.
    """

    def __init__(
        self,
        graph: ModelGraph,
        outputs: Sequence[Variable],
        point: Point,
        may_compile: bool = False,
    ) -> None:
        self._formula = Formula(graph, outputs, Values(graph, point))
        self.names = self._formula.names
        self._first = [np.array(value, float).ravel() for value in self._formula(point)]
        self.sizes = [first.size for first in self._first]
        self._recorded: tuple[Tape, list[Array]] | None = None
        if self.names:
            self._recorded = _record(graph, outputs, point)
        self._compiled: Callable[[Array, Array], Call] | None = None
        if self.names and self._recorded is None and may_compile:
            self._compiled = _compile(graph, outputs, point, np.concatenate(self._first))

    def bind(self, state: State) -> tuple[Calls, list[Array]]:
        """Return calls that compute the graphs from a state, and the flat arrays that they fill."""
        results = [first.copy() for first in self._first]
        if not self.names:
            return [], results
        if self._recorded is None and self._compiled is None:
            return [partial(self._evaluate, state, results)], results
        inputs = np.empty(sum(state[name].size for name in self.names))
        calls, start = [], 0
        for name in self.names:
            calls.append(copying(state[name], inputs[start : start + state[name].size]))
            start += state[name].size
        if self._compiled is not None:
            together = np.concatenate(results)
            calls.append(self._compiled(inputs, together))
            return calls, np.split(together, np.cumsum(self.sizes)[:-1])
        assert self._recorded is not None
        tape, registers = self._recorded[0].copy(), self._recorded[1]
        calls += *tape.running(inputs, log_prior=cell()), *tape.running_wide()
        for places, out in zip(registers, results, strict=True):
            calls.append(partial(_gather, tape.memory, places, out))
        return calls, results

    def _evaluate(self, state: State, results: list[Array]) -> None:
        values = self._formula({name: state.value(name) for name in self.names})
        for out, value in zip(results, values, strict=True):
            out[:] = np.ravel(value)


def _record(
    graph: ModelGraph, outputs: Sequence[Variable], point: Point
) -> tuple[Tape, list[Array]] | None:
    """Return a tape of the graphs, with each one's registers; None if it cannot hold them."""
    behind = graph.depends(*outputs)
    variables = [rv for rv in graph.free if rv in behind]
    hypers = Hypers(graph, variables, shares=(), point=point)
    recorder = Recorder(hypers.start)
    reader = Interpreter(graph, Values(graph, point), recorder, (), variables, rules.apply)
    for rv in variables:
        registers = np.asarray(recorder.hypers[hypers.numbered(rv)])
        reader.known[graph.values[rv]] = Affine.of_registers(registers)
    none = np.empty(0, int)
    try:
        found = [np.ravel(reader.registers(output, "a parameter")) for output in outputs]
        wanted = Wanted(prior_terms=none, core=[], by_row=found, kept=none)
        tape, number = assemble(recorder, wanted, coordinates=0)
    except (Unreadable, TooLong):
        return None
    run([*tape.running(hypers.start, log_prior=cell()), *tape.running_wide()])
    return tape, [number[registers].astype(np.int64) for registers in found]


def _compile(
    graph: ModelGraph, outputs: Sequence[Variable], point: Point, expected: Array
) -> Callable[[Array, Array], Call]:
    """Return what binds a call to the inputs and to the results, each end to end."""
    behind = graph.depends(*outputs)
    likes = {v: np.asarray(point[v.name]) for rv, v in graph.values.items() if rv in behind}
    first = np.concatenate([like.ravel() for like in likes.values()], dtype=float)
    found = np.empty(expected.size)
    with suppress(CannotRecord):
        tape = record_values(graph, [graph.of_values(output) for output in outputs], likes)
        tape.calling_forwards(first, found)()
        if np.allclose(found, expected, rtol=1e-5, equal_nan=True):
            return tape.calling_forwards
    inputs = pt.tensor(dtype="float64", shape=first.shape), pt.vector(dtype="float64")
    together = pt.concatenate([output.ravel().astype("float64") for output in outputs])
    parts = backend.unflattening(inputs[0], likes)
    [output] = backend.with_data_fixed([graph.of_values(together)], parts)
    function = backend.compiled(inputs, output, [first, np.empty(0), found])
    return lambda values, out: partial(function, values, np.empty(0), out)


@kernel
def _gather(memory: Array, places: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = memory[places[i]]
