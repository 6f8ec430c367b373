"""Follow chosen entries of a tensor back through indexing, reshaping and joining.

A view says which entries are meant, with one position per axis of the tensor: an integer, an
`Axis` of the result that is read whole, or the `Entries` of an integer tensor to look up.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.subtensor import indices_from_subtensor
from pytensor.tensor.type_other import NoneTypeT, SliceType

from pymc_augment.reading.dependence import INDEXING, Dependence
from pymc_augment.reading.evaluate import evaluate, kind
from pymc_augment.reading.graph import Unreadable

UNCHANGED = frozenset({"ViewOp", "Identity", "SpecifyShape", "DeepCopyOp", "Unbroadcast"})


class SampledLength(Unreadable):
    """A length that some sampled variables set, so that it cannot be read once."""


@dataclass(frozen=True)
class Axis:
    """An axis of the result."""

    number: int


View = tuple["int | Axis | Entries", ...]


@dataclass(frozen=True)
class Entries:
    """Some entries of a variable, laid out along the axes of the result."""

    variable: Variable
    view: View

    @classmethod
    def of(cls, variable: Variable, view: View) -> "Entries":
        """View a variable that may be broadcast against the axes that ``view`` describes."""
        aligned = zip(view[len(view) - variable.ndim :], variable.broadcastable, strict=True)
        return cls(variable, tuple(0 if broadcast else at for at, broadcast in aligned))

    @classmethod
    def whole(cls, variable: Variable) -> "Entries":
        return cls.of(variable, tuple(map(Axis, range(variable.ndim))))

    @property
    def operation(self) -> str:
        node = self.variable.owner
        return "" if node is None else "Mul" if _is_outer_product(node) else kind(node)

    @property
    def pinned(self) -> bool:
        """Whether one position is picked along an axis that has more."""
        pairs = zip(self.view, self.variable.broadcastable, strict=True)
        return any(isinstance(at, int) and not broadcast for at, broadcast in pairs)

    @property
    def axes(self) -> set[int]:
        """The axes of the result along which the entries can differ."""
        looked_up = (at.axes for at in self.view if isinstance(at, Entries))
        return {at.number for at in self.view if isinstance(at, Axis)}.union(*looked_up)

    def operands(self) -> list["Entries"]:
        """Return the matching entries of an elementwise operation's inputs."""
        # A column and a row broadcast as the factors of their outer product.
        return [Entries.of(operand, self.view) for operand in self.variable.owner.inputs]

    def unshuffled(self) -> "Entries":
        """Look through transpositions and added axes."""
        entries = self
        while entries.operation == "DimShuffle":
            node = entries.variable.owner
            moved = dict(zip(node.op.new_order, entries.view, strict=True))
            source = node.inputs[0]
            entries = Entries.of(source, tuple(moved.get(i, 0) for i in range(source.ndim)))
        return entries

    def tensor(self, ndim: int) -> Variable:
        """Build the graph of these entries, to broadcast against a result of ``ndim`` axes."""
        tensor = self.variable
        view: list[Any] = list(self.view)
        if self.pinned:
            tensor = tensor[tuple(at if isinstance(at, int) else slice(None) for at in view)]
            view = [at for at in view if not isinstance(at, int)]
        if lookups := [i for i, at in enumerate(view) if isinstance(at, Entries)]:
            spanned = sorted(set().union(*(view[i].axes for i in lookups)))
            others = [i for i, at in enumerate(view) if isinstance(at, Axis)]
            indices = tuple(_shuffle(view[i].tensor(ndim), spanned) for i in lookups)
            tensor = _shuffle(tensor, lookups + others)[indices]
            view = [*map(Axis, spanned), *(view[i] for i in others)]
        return _shuffle(
            tensor, [view.index(Axis(j)) if Axis(j) in view else "x" for j in range(ndim)]
        )


def _is_outer_product(node: Apply) -> bool:
    if kind(node) != "Dot" or any(type(v.type) is not pt.TensorType for v in node.inputs):
        return False
    left, right = node.inputs
    return left.ndim == right.ndim > 1 and left.broadcastable[-1] and right.broadcastable[-2]


def _shuffle(tensor: Variable, order: list[Any]) -> Variable:
    in_place = len(order) == tensor.ndim and all(
        axis == i or (axis == "x" and tensor.broadcastable[i]) for i, axis in enumerate(order)
    )
    return tensor if in_place else tensor.dimshuffle(order)


def fixed_value(variable: Variable) -> Any:
    """Return the value of a graph that reads no data container and no variable, or None."""
    if isinstance(variable, Constant):
        return variable.data
    fixed = all(isinstance(root, Constant) for root in graph_inputs([variable]))
    return evaluate([variable], {})[0] if fixed else None


def fixed_slice(index: slice) -> slice | None:
    """Return a slice of integers, or None if a bound can change."""
    bounds = (index.start, index.stop, index.step)
    values = [None if bound is None else fixed_value(bound) for bound in bounds]
    if any(v is None and bound is not None for v, bound in zip(values, bounds, strict=True)):
        return None
    return slice(*(None if value is None else int(value) for value in values))


def indices_of(node: Apply) -> list[Any]:
    """Return an indexing node's slices, Nones and index variables, padded with full slices."""
    inputs = node.inputs[2 if kind(node) == "IncSubtensor" else 1 :]
    if getattr(node.op, "idx_list", None) and kind(node) != "AdvancedSubtensor1":
        inputs = indices_from_subtensor(inputs, node.op.idx_list)
    indices: list[Any] = []
    for index in map(_unwrap, inputs):
        is_mask = isinstance(index, Variable) and index.dtype == "bool"
        indices.extend(pt.nonzero(index) if is_mask else [index])
    missing = node.inputs[0].ndim - sum(index is not None for index in indices)
    return indices + [slice(None)] * missing


def _unwrap(index: Any) -> Any:
    """PyTensor 2 wraps the slices and Nones of an advanced index in variables."""
    if isinstance(index, slice):
        return slice(*map(_unwrap, (index.start, index.stop, index.step)))
    if not isinstance(index, Variable):
        return None if index is None else pt.constant(index)
    if isinstance(index.type, SliceType):
        return _unwrap(slice(*index.owner.inputs) if index.owner else index.data)
    return None if isinstance(index.type, NoneTypeT) else index


def output_axes(indices: list[Any]) -> list[slice]:
    """Return, for each index, the axes of the output that it spans by NumPy's rules."""
    arrays = [i for i, index in enumerate(indices) if isinstance(index, Variable)]
    depth = max((indices[i].ndim for i in arrays), default=0)
    first = arrays[0] if arrays and arrays[-1] - arrays[0] == len(arrays) - 1 else 0
    spans, axis = [], 0
    for i in range(len(indices)):
        if i in arrays:
            spans.append(slice(first, first + depth))
        else:
            start = axis + (depth if axis >= first else 0)
            spans.append(slice(start, start + 1))
            axis += 1
    return spans


def joined(node: Apply) -> tuple[int, list[Variable]]:
    """Return the axis and the pieces of a concatenation."""
    if hasattr(node.op, "axis"):
        return node.op.axis, node.inputs
    return int(fixed_value(node.inputs[0])) % node.outputs[0].ndim, node.inputs[1:]


def _origin(variable: Variable, axis: int) -> tuple[Variable, int]:
    """Trace an axis back through the operations that keep its length."""
    while variable.type.shape[axis] is None and (node := variable.owner):
        if kind(node) == "DimShuffle":
            variable, axis = node.inputs[0], node.op.new_order[axis]
        elif kind(node) in UNCHANGED or kind(node) in ("Softmax", "LogSoftmax"):
            variable = node.inputs[0]
        elif kind(node) == "Dot" and axis == variable.ndim - 1 == node.inputs[1].ndim - 1 > 0:
            variable = node.inputs[1]
        elif isinstance(node.op, Elemwise):
            variable = next(v for v in node.inputs if not v.broadcastable[axis])
        else:
            break
    return variable, axis


def symbolic_length(variable: Variable, axis: int) -> Any:
    """Return the length of an axis in a way that follows the data."""
    variable, axis = _origin(variable, axis)
    return variable.type.shape[axis] or variable.shape[axis]


def current_length(variable: Variable, axis: int, values: Mapping[Variable, Any]) -> int:
    """Return the length of an axis under the present data, or raise `SampledLength`."""
    variable, axis = _origin(variable, axis)
    if variable.type.shape[axis] is not None:
        return variable.type.shape[axis]
    node = variable.owner
    if node and kind(node) == "Join":
        along, pieces = joined(node)
        return sum(current_length(v, axis, values) for v in pieces[: None if along == axis else 1])
    if node and kind(node) == "Alloc":
        return _unsampled(node.inputs[1 + axis], values)
    if node and kind(node) in INDEXING:
        indices = indices_of(node)
        spans = zip(indices, output_axes(indices), strict=True)
        for source_axis, (index, span) in enumerate(pair for pair in spans if pair[0] is not None):
            if isinstance(index, slice) and span.start == axis and (bounds := fixed_slice(index)):
                return len(range(current_length(node.inputs[0], source_axis, values))[bounds])
    return _unsampled(variable.shape[axis], values)


def _unsampled(length: Variable, values: Mapping[Variable, Any]) -> int:
    if setters := Dependence({rv: rv for rv in values}, {}).depends(length) & set(values):
        raise SampledLength(setters, "it sets a length")
    return int(evaluate([length], values)[0])
