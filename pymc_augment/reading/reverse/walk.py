"""Follow a graph from its inputs to its outputs, and record each operation in a ledger."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_augment.compiling import Array
from pymc_augment.reading.dependence import postorder
from pymc_augment.reading.evaluate import kind, leaf_value, perform
from pymc_augment.reading.graph import static_shape
from pymc_augment.tape.reverse.ledger import CannotRecord, Ledger


class Moving(NamedTuple):
    """A value that is on the tape. Any other is a plain array."""

    registers: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """The value's shape."""
        return self.registers.shape


class Walk:
    """The values of graphs, given those of their inputs.

    Parameters
    ----------
    rule : callable
        Gives the registers of a node's outputs, from its inputs' values of which some are `Moving`.
    stable : callable
        Gives the spelling of an operation that PyTensor would compute.
    """

    def __init__(
        self,
        ledger: Ledger,
        known: Mapping[Variable, Any],
        rule: Callable[["Walk", Apply, list[Any]], Sequence[Array]],
        stable: Callable[[Variable], Variable],
    ) -> None:
        self.ledger, self._known, self._rule, self._stable = ledger, dict(known), rule, stable
        self._moves: dict[Variable, bool] = {v: self._is_moving(x) for v, x in known.items()}

    def inside(self, inputs: Sequence[Variable], values: Sequence[Any]) -> Self:
        """Return a walk for the inner graph of an operation."""
        inner = copy.copy(self)
        inner._known, inner._moves = {}, {}
        for variable, value in zip(inputs, values, strict=True):
            inner.define(variable, value)
        return inner

    def define(self, variable: Variable, value: Any) -> None:
        """Give a value to a variable that nothing has read yet."""
        self._known[variable], self._moves[variable] = value, self._is_moving(value)

    def _is_moving(self, value: Any) -> bool:
        return isinstance(value, Moving)

    def registers(self, value: Any) -> Array:
        """Return the registers of any value."""
        if isinstance(value, Moving):
            return value.registers
        if np.asarray(value).dtype.kind not in "biuf":
            raise CannotRecord("it holds something other than real numbers")
        return self.ledger.constants(value)

    def _spelling(self, variable: Variable) -> Variable:
        for each in postorder([variable], _inputs, self._moves):
            self._moves[each] = any(self._moves[parent] for parent in _inputs(each))
        return self._stable(variable) if self._moves[variable] else variable

    def _parents(self, variable: Variable) -> Sequence[Variable]:
        better = self._spelling(variable)
        return _inputs(variable) if better is variable else [better]

    def __getitem__(self, root: Variable) -> Any:
        known = self._known
        for variable in postorder([root], self._parents, known):
            if (better := self._spelling(variable)) is not variable:
                known[variable] = known[better]
            elif shape := static_shape(variable):
                known[variable] = np.array(shape)
            elif (node := variable.owner) is None:
                known[variable] = leaf_value(variable)
            else:
                results = self._apply(node, [known[parent] for parent in node.inputs])
                for output, result in zip(node.outputs, results, strict=True):
                    known.setdefault(output, result)
        return known[root]

    def _apply(self, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        if kind(node) in ("Shape", "Shape_i", "Second") and isinstance(inputs[0], Moving):
            inputs[0] = np.broadcast_to(0.0, inputs[0].shape)
        if not any(isinstance(value, Moving) for value in inputs):
            return perform(node, inputs)
        results = []
        for output, registers in zip(node.outputs, self._rule(self, node, inputs), strict=True):
            registers = np.asarray(registers)
            is_plain = self.ledger.are_constant(registers)
            results.append(
                self.ledger.low[registers].astype(output.dtype) if is_plain else Moving(registers)
            )
        return results


def _inputs(variable: Variable) -> Sequence[Variable]:
    # PyMC 5 leaves a mixture's components in its density, for their shape alone.
    return variable.owner.inputs if variable.owner and not static_shape(variable) else []
