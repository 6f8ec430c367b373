"""Follow a graph in which some inputs are labels, for all their states at once.

It proves which labels each entry depends on, with a rule for each kind of operation.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_augment.compiling import Array
from pymc_augment.reading.dependence import INDEXING
from pymc_augment.reading.evaluate import kind, perform
from pymc_augment.reading.graph import ModelGraph
from pymc_augment.reading.labels import labelled as tables
from pymc_augment.reading.labels.labelled import Labelled, Scope, compressed, lifted, lowered
from pymc_augment.reading.labels.scans import index_of, without_scan
from pymc_augment.reading.labels.summands import conjuncts
from pymc_augment.reading.reverse import rules
from pymc_augment.reading.reverse.walk import Moving, Walk
from pymc_augment.tape.reverse.ledger import CannotRecord, Ledger

_FEW_STATES = 4  # Up to so many pairs of states are recorded apart, so that their constants fold.
_ALONG_AN_AXIS = "Softmax", "LogSoftmax", "CumOp"


class LabelWalk(Walk):
    """Its values may be `Labelled`, with so many ``states``, and no table over ``most`` entries.

    Attributes
    ----------
    required : list
        Pairs of a walk and a graph: the checks of parameters that hold labels, which are in no
        value. Each entry of each must be true.
    """

    def __init__(
        self,
        graph: ModelGraph,
        ledger: Ledger,
        known: Mapping[Variable, Any],
        states: int,
        most: int,
    ) -> None:
        super().__init__(ledger, known, rules.apply, graph.stable)
        self._states, self._most = states, most
        self.required: list[tuple[LabelWalk, Variable]] = []
        self._checks: dict[tuple[int, Variable], bool] = {}
        self._walks = [self]  # Keeps the numbers in those keys from being used again.

    def _is_moving(self, value: Any) -> bool:
        return isinstance(value, Moving | Labelled)

    def _spelling(self, variable: Variable) -> Variable:
        node = variable.owner
        if node is None or not isinstance(node.op, CheckAndRaise):
            return super()._spelling(variable)
        if (key := (id(self), variable)) not in self._checks:
            self._walks.append(self)
            behind = map(self._known.get, ancestors(node.inputs[1:], blockers=self._known))
            self._checks[key] = any(isinstance(value, Labelled) for value in behind)
            if self._checks[key]:
                self.required += [(self, c) for whole in node.inputs[1:] for c in conjuncts(whole)]
        return node.inputs[0] if self._checks[key] else variable

    def _apply(self, node: Apply, inputs: list[Any]) -> Sequence[Any]:
        op, name = node.op, kind(node)
        if name in ("Shape", "Shape_i", "Second") and isinstance(inputs[0], Labelled):
            inputs[0] = np.broadcast_to(0.0, inputs[0].shape)
        if not any(isinstance(value, Labelled) for value in inputs):
            return super()._apply(node, inputs)
        if isinstance(op, Elemwise):
            return [self._elementwise(node, list(map(lifted, inputs)))]
        if name in ("Dot", "BatchedDot"):
            return [self._product(node, inputs)]
        if isinstance(op, Blockwise):
            return self._batched(node, list(map(lifted, inputs)))
        if isinstance(op, CAReduce) or name in _ALONG_AN_AXIS:
            return self._along_axes(node, inputs[0])
        if isinstance(op, OpFromGraph):
            inner = self.inside(op.inner_inputs, inputs)
            return [inner[output] for output in op.inner_outputs]
        if name == "Scan" and not self._is_moving(inputs[0]):
            stand_ins, outputs = without_scan(node, int(inputs[0]))
            inner = self.inside(stand_ins, inputs)
            return [inner[output] for output in outputs]
        if isinstance(op, CheckAndRaise):
            return [self._checked(node, inputs)]
        if name in INDEXING and any(isinstance(value, Labelled) for value in inputs[1:]):
            return [self._indexed(lifted(inputs[0]), index_of(node, inputs))]
        if (sources := rules.picked_from(node)) is not None:
            return self._picked(node, inputs, sources)
        raise CannotRecord(f"there is no rule for {name} of a label")

    def _check_room(self, *shapes: tuple[int, ...]) -> None:
        if math.prod(np.broadcast_shapes(*shapes)) > self._most:
            raise CannotRecord("it has too many entries and states for one table")

    def _as_registers(self, table: Array, is_moving: bool) -> Array:
        return table if is_moving else self.registers(table)

    def _result(self, registers: Array, scope: Scope, dtype: str) -> Any:
        if self.ledger.are_constant(registers):
            return lowered(self.ledger.low[registers].astype(dtype), scope, is_moving=False)
        return lowered(registers, scope, is_moving=True)

    def _elementwise(self, node: Apply, operands: list[Labelled]) -> Any:
        scope = tables.joint_scope([each.scope for each in operands])
        aligned = [tables.aligned(each, scope) for each in operands]
        self._check_room(*(table.shape for table in aligned))
        if not any(each.is_moving for each in operands):
            return lowered(perform(node, aligned)[0], scope, is_moving=False)
        pairs = list(zip(aligned, operands, strict=True))

        def record(j: slice, k: slice) -> Array:
            registers = []
            for table, each in pairs:
                part = table[
                    j if table.shape[0] > 1 else slice(1), k if table.shape[1] > 1 else slice(1)
                ]
                registers.append(self._as_registers(compressed(part), each.is_moving))
            return rules.elementwise(self.ledger, node, registers)

        shape = np.broadcast_shapes(*(table.shape for table in aligned))
        if shape[0] * shape[1] > _FEW_STATES:
            found = record(slice(None), slice(None))
        else:
            found = np.empty(shape, int)
            for j, k in np.ndindex(shape[:2]):
                found[j, k] = record(slice(j, j + 1), slice(k, k + 1))[0, 0]
        return self._result(found, scope, node.outputs[0].dtype)

    def _checked(self, node: Apply, inputs: list[Any]) -> Any:
        """Apply a check that holds no label to a value that does."""
        value, ledger = inputs[0], self.ledger
        holds = ledger.folded("mul", np.array([self.registers(each) for each in inputs[1:]]))
        if ledger.known_values(holds) > 0:
            return value
        table = self._as_registers(value.table, value.is_moving)
        return lowered(
            ledger.apply("switch", holds, table, ledger.constants(-np.inf)), value.scope, True
        )

    def _product(self, node: Apply, inputs: list[Any]) -> Any:
        left, right = stand_ins = [variable.type() for variable in node.inputs]
        if right.ndim == 1:
            spelled = (left * right).sum(axis=-1)
        elif left.ndim == 1:
            spelled = (left[:, None] * right).sum(axis=-2)
        else:
            spelled = (left[..., None] * right[..., None, :, :]).sum(axis=-2)
        return self.inside(stand_ins, inputs)[spelled]

    def _along_axes(self, node: Apply, value: Labelled) -> list[Any]:
        ndim = len(value.shape)
        axes = range(ndim) if node.op.axis is None or not ndim else np.ravel(node.op.axis) % ndim
        scope = tables.pooled_scope(value.scope, tuple(map(int, axes)))
        [found] = self._by_state(node, [value._replace(table=tables.aligned(value, scope))])
        if isinstance(node.op, CAReduce):
            scope = Scope(*(each.reshape(found.shape[2:]) for each in scope))
        else:
            scope = Scope(
                *(np.broadcast_to(e, value.shape).reshape(found.shape[2:]) for e in scope)
            )
        return [self._result(found, scope, node.outputs[0].dtype)]

    def _batched(self, node: Apply, operands: list[Labelled]) -> list[Any]:
        """Apply an operation on matrices or vectors, each of which then has one pair of labels."""
        depth, scopes = node.op.batch_ndim(node), []
        for each in operands:
            pooled = tables.pooled_scope(each.scope, tuple(range(depth, len(each.shape))))
            scopes.append(Scope(*(labels.reshape(each.shape[:depth]) for labels in pooled)))
        joint = tables.joint_scope(scopes)

        def spread(ndim: int) -> Scope:
            return Scope(*(labels[(..., *(None,) * (ndim - depth))] for labels in joint))

        operands = [e._replace(table=tables.aligned(e, spread(len(e.shape)))) for e in operands]
        results = []
        for output, found in zip(node.outputs, self._by_state(node, operands), strict=True):
            scope = Scope(*(np.broadcast_to(e, found.shape[2:]) for e in spread(output.ndim)))
            results.append(self._result(found, scope, output.dtype))
        return results

    def _by_state(self, node: Apply, operands: list[Labelled]) -> list[Array]:
        """Return the tables of registers of an operation, applied at each pair of states."""
        states = np.broadcast_shapes(*(each.table.shape[:2] for each in operands))
        for each in operands:
            self._check_room(states + each.shape)
        found = [
            [
                self.registers(output)
                for output in Walk._apply(self, node, [e.at(j, k) for e in operands])
            ]
            for j, k in np.ndindex(states)
        ]
        return [np.reshape(each, states + each[0].shape) for each in zip(*found, strict=True)]

    def _picked(self, node: Apply, inputs: list[Any], sources: range) -> list[Any]:
        """Apply an operation that only picks entries to their numbers, and to their labels."""
        if any(isinstance(inputs[n], Labelled) for n in range(len(inputs)) if n not in sources):
            raise CannotRecord("a label sets a length, or where a value is written")
        values = [lifted(inputs[number]) for number in sources]
        is_moving = any(value.is_moving for value in values)
        states = np.broadcast_shapes(*(value.table.shape[:2] for value in values))
        columns, numbers = list[Array](), list[Array]()
        for value in values:
            table = self._as_registers(value.table, value.is_moving) if is_moving else value.table
            numbers.append(sum(each.shape[2] for each in columns) + value.numbering())
            flat = table.reshape(*table.shape[:2], math.prod(table.shape[2:]))
            columns.append(np.broadcast_to(flat, states + flat.shape[2:]))

        def picking(arrays: Sequence[Array]) -> Sequence[Array]:
            given = list(inputs)
            given[sources.start : sources.stop] = map(Moving, arrays)
            return rules.apply(self, node, given)

        firsts, seconds = (picking([value.scope[n] for value in values]) for n in range(2))
        results, every = [], np.concatenate(columns, axis=2)
        for output, picks, *labels in zip(
            node.outputs, picking(numbers), firsts, seconds, strict=True
        ):
            picks = compressed(np.asarray(picks))
            self._check_room(states + picks.shape)
            table = every[:, :, picks] if is_moving else every[:, :, picks].astype(output.dtype)
            results.append(
                lowered(table, Scope(*(np.asarray(e, np.int32) for e in labels)), is_moving)
            )
        return results

    def _indexed(self, source: Labelled, index: Sequence[Any]) -> Any:
        """Pick entries by labels. The states are two more leading axes of the indexing arrays."""
        key = list(index)
        at = [n for n, part in enumerate(key) if part is not None and not isinstance(part, slice)]
        parts = [lifted(key[n]) for n in at]
        ends = (
            end
            for part in key
            if isinstance(part, slice)
            for end in (part.start, part.stop, part.step)
        )
        if any(map(self._is_moving, ends)) or any(part.table.dtype == bool for part in parts):
            raise CannotRecord("a label sets a length")
        if any(part.is_moving for part in parts):
            raise CannotRecord("it is an index, and its range is not known or is too wide")
        ndim = max(len(part.shape) for part in parts)
        parts = [part.reshaped(ndim) for part in parts]
        scope = tables.joint_scope([part.scope for part in parts])
        for n, part in zip(at, parts, strict=True):
            key[n] = tables.aligned(part, scope).astype(int)
        self._check_room(*(key[n].shape for n in at))
        place = at[0] if at[-1] - at[0] + 1 == len(at) else 0  # NumPy's rule.

        def picking(array: Array) -> Array:
            return np.moveaxis(array[tuple(key)], (place, place + 1), (0, 1))

        picks = picking(source.numbering())
        before, after = picks.shape[2 : 2 + place], picks.shape[2 + place + ndim :]
        shape, picks = before + scope.first.shape + after, compressed(picks)
        scope = Scope(*(np.broadcast_to(e[(..., *(None,) * len(after))], shape) for e in scope))
        flat = source.table.reshape(*source.table.shape[:2], -1)
        if flat.shape[:2] == (1, 1):
            return lowered(flat[0, 0][picks], scope, source.is_moving)
        own = [compressed(picking(labels)) for labels in source.scope]
        if any(labels.shape[:2] != (1, 1) for labels in own):
            raise CannotRecord(tables.TANGLED)
        of_source = Scope(*(np.broadcast_to(labels[0, 0], shape) for labels in own))
        scope = tables.joint_scope([scope, of_source])
        swaps = tables.is_swapped(of_source, scope)
        by_first = np.arange(self._states).reshape(-1, 1, *(1,) * len(shape))
        by_second = by_first.swapaxes(0, 1)
        rows = compressed(np.where(swaps, by_second, by_first) % flat.shape[0])
        columns = compressed(np.where(swaps, by_first, by_second) % flat.shape[1])
        self._check_room(rows.shape, columns.shape, picks.shape)
        return lowered(flat[rows, columns, picks], scope, source.is_moving)
