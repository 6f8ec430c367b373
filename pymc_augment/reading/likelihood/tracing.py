"""Trace entries through the operations that move numbers without changing them."""

from collections.abc import Mapping
from functools import cache
from typing import Any, cast

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable

from pymc_augment.reading.dependence import INDEXING, postorder
from pymc_augment.reading.likelihood.entries import (
    UNCHANGED,
    Entries,
    SampledLength,
    View,
    current_length,
    fixed_slice,
    fixed_value,
    indices_of,
    joined,
    output_axes,
    symbolic_length,
)

_FULL = slice(None)


class Tracer:
    """Finds where entries came from, and gives subgraphs that were written twice one identity.

    ``levels`` is the length of a categorical outcome's last axis, and 0 for other outcomes.
    """

    def __init__(self, values: Mapping[Variable, Any], levels: int) -> None:
        self.values = values
        self.levels = levels
        self._canonical = {variable: variable for variable in values}
        self._by_structure: dict[Any, list[Variable]] = {}
        self._indices = cache(indices_of)
        self.length = cache(lambda variable, axis: current_length(variable, axis, values))

    def canonical(self, variable: Variable) -> Variable:
        """Return the first variable seen with the same operations on the same inputs."""
        known = self._canonical
        for current in postorder([variable], lambda v: v.owner.inputs if v.owner else [], known):
            if (node := current.owner) is None:
                known[current] = self._canonical_root(current)
            else:
                structure = (node.op, current.index, *(known[v] for v in node.inputs))
                known[current] = self._by_structure.setdefault(structure, [current])[0]
        return known[variable]

    def _canonical_root(self, root: Variable) -> Variable:
        if not (isinstance(root, Constant) and isinstance(root.data, np.ndarray | np.generic)):
            return root
        alike = self._by_structure.setdefault((root.type, root.data.flat[:64].tobytes()), [])
        for other in alike:
            if other.data is root.data or np.array_equal(other.data, root.data):
                return other
        alike.append(root)
        return root

    def short_length(self, variable: Variable, axis: int) -> int | None:
        """Return the length of an axis that is fixed or runs over levels; rows may change."""
        if (static := variable.type.shape[axis]) is not None or not self.levels:
            return static
        try:
            length = self.length(variable, axis)
        except SampledLength:
            return None
        return length if length <= self.levels + 1 else None

    def source(self, entries: Entries, lookups: bool) -> Entries | None:
        """Step back through one operation; with ``lookups``, even if that takes an index array."""
        node, view, operation = entries.variable.owner, entries.view, entries.operation
        if operation == "DimShuffle":
            return entries.unshuffled()
        if operation == "Second":
            return Entries.of(node.inputs[1], view)
        if operation in UNCHANGED or operation == "Alloc":
            return Entries.of(node.inputs[0], view)
        if operation == "Cast" and entries.variable.dtype.startswith("float"):
            return Entries.of(node.inputs[0], view)
        if operation == "MakeVector" and isinstance(view[0], int):
            return Entries(node.inputs[view[0]], ()) if view[0] < len(node.inputs) else None
        if operation == "Join":
            return self._piece(node, view)
        if operation == "IncSubtensor" and node.op.set_instead_of_inc:
            return parts[-1] if (parts := self.written(entries)) else None
        if operation == "Subtensor" or (operation in INDEXING and lookups):
            return self._indexed(node, view, lookups)
        if operation == "Reshape":
            return self._reshaped(node, view, lookups)
        return None

    def written(self, entries: Entries) -> list[Entries] | None:
        """Return the old entries of an updated tensor, then the update if it reaches them."""
        node = entries.variable.owner
        old, inner = Entries.of(node.inputs[0], entries.view), []
        for axis, (index, at) in enumerate(zip(self._indices(node), entries.view, strict=True)):
            if index == _FULL:
                inner.append(at)
                continue
            fixed = fixed_slice(index) if isinstance(index, slice) else fixed_value(index)
            if fixed is None or not isinstance(at, int):
                return None
            if (length := self.short_length(old.variable, axis)) is None:
                return None
            reached = range(length)[fixed] if isinstance(fixed, slice) else [int(fixed) % length]
            if at not in reached:
                return [old]
            if isinstance(fixed, slice):
                inner.append(reached.index(at))
        return [old, Entries.of(node.inputs[1], tuple(inner))]

    def _piece(self, node: Apply, view: View) -> Entries | None:
        axis, pieces = joined(node)
        if isinstance(at := view[axis], int):
            for piece in pieces:
                if (length := self.short_length(piece, axis)) is None:
                    break
                if at < length:
                    return Entries.of(piece, (*view[:axis], at, *view[axis + 1 :]))
                at -= length
        return None

    def _indexed(self, node: Apply, view: View, lookups: bool) -> Entries | None:
        source, indices = node.inputs[0], self._indices(node)
        spans = zip(indices, output_axes(indices), strict=True)
        positions: list[Any] = []
        for axis, (index, span) in enumerate(pair for pair in spans if pair[0] is not None):
            at = view[span]
            position: Any
            if index == _FULL:
                position = at[0]
            elif source.broadcastable[axis]:
                position = 0
            else:
                position = self._fixed_position(source, axis, index, at)
            if position is None:
                if not lookups:
                    return None
                if isinstance(index, slice):
                    index = pt.arange(symbolic_length(source, axis))[index]
                position = Entries.of(self.canonical(pt.as_tensor_variable(index)), at)
            positions.append(position)
        return Entries.of(source, tuple(positions))

    def _fixed_position(self, source: Variable, axis: int, index: Any, at: View) -> int | None:
        """Return the one position that an index picks, if no data can change it."""
        if isinstance(index, slice):
            if not isinstance(at[0], int) or (bounds := fixed_slice(index)) is None:
                return None
            length = self.short_length(source, axis)
            return None if length is None else range(length)[bounds][at[0]]
        at = Entries.of(index, at).view if index.ndim else ()
        if not all(isinstance(k, int) for k in at) or (value := fixed_value(index)) is None:
            return None
        position = int(np.asarray(value)[cast(Any, at)])
        if position < 0:
            position += self.short_length(source, axis) or 0
        return position if position >= 0 else None

    def _reshaped(self, node: Apply, view: View, lookups: bool) -> Entries | None:
        (source, shape), result = node.inputs, node.outputs[0]
        long = [
            at for at, broadcast in zip(view, result.broadcastable, strict=True) if not broadcast
        ]
        if len(long) == 1 == source.broadcastable.count(False):
            return Entries.of(source, (long[0],) * source.ndim)
        if not lookups or not source.ndim or not result.ndim:
            return None
        # An unchanged last axis stays whole; the others are unravelled from a flat count.
        before, after = (self.short_length(v, v.ndim - 1) for v in (source, result))
        kept = int(min(source.ndim, result.ndim) > 1 and before == after is not None)
        lengths = [symbolic_length(source, axis) for axis in range(source.ndim - kept)]
        ndim = result.ndim - kept
        flat = pt.arange(pt.prod(lengths)).reshape(shape[:ndim], ndim=ndim)
        flat = pt.specify_shape(flat, result.type.shape[:ndim])
        positions = []
        for length in reversed(lengths):
            positions.append(Entries.of(self.canonical(flat % length), view[:ndim]))
            flat = flat // length
        return Entries.of(source, (*reversed(positions), *view[ndim:]))
