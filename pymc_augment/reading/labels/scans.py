"""Spell a ``scan`` that carries nothing from step to step as operations on whole sequences.

The density of a chain that was written with a ``scan`` is such a one.
"""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.subtensor import indices_from_subtensor

from pymc_augment.reading.dependence import INDEXING
from pymc_augment.reading.evaluate import kind
from pymc_augment.tape.reverse.ledger import CannotRecord


def index_of(node: Apply, inputs: Sequence[Any]) -> tuple[Any, ...]:
    """Return the index of an indexing operation as NumPy would take it, from its inputs."""
    if getattr(node.op, "idx_list", None):
        return tuple(indices_from_subtensor(inputs[1:], node.op.idx_list))
    return tuple(inputs[1:])


def without_scan(node: Apply, steps: int) -> tuple[list[Variable], list[Variable]]:
    """Return stand-ins for a scan's inputs, and its outputs as graphs of those."""
    op, info = node.op, node.op.info
    if info.as_while or len(op.inner_outputs) != info.n_nit_sot:
        raise CannotRecord("it has a scan that carries a label from step to step")
    stand_ins = [variable.type() for variable in node.inputs]
    sequences = [each[:steps] for each in stand_ins[1 : 1 + info.n_seqs]]
    batched = dict(zip(op.inner_inputs, sequences, strict=False))
    count = info.n_non_seqs
    fixed = dict(zip(op.inner_inputs[::-1][:count], stand_ins[::-1], strict=False))
    for inner in toposort(op.inner_outputs):
        inputs = [batched.get(each, fixed.get(each, each)) for each in inner.inputs]
        by_step = [each in batched for each in inner.inputs]
        if not any(by_step):
            fixed |= zip(inner.outputs, inner.op.make_node(*inputs).outputs, strict=True)
        elif kind(inner) == "Shape":
            fixed[inner.outputs[0]] = inputs[0].shape[1:]
        else:
            batched |= zip(inner.outputs, _batched(inner, inputs, by_step, steps), strict=True)
    if not batched.keys() >= set(op.inner_outputs):
        raise CannotRecord("it has a scan whose steps are all alike")
    return stand_ins, [batched[output] for output in op.inner_outputs]


def _batched(node: Apply, inputs: list[Variable], by_step: list[bool], steps: int) -> list[Any]:
    """Apply an operation to inputs of which some have a leading axis of steps."""
    name = kind(node)
    if name in ("ScalarFromTensor", "TensorFromScalar", "ViewOp", "SpecifyShape"):
        return inputs[:1]
    if isinstance(node.op, CheckAndRaise):
        return [node.op(inputs[0], *map(pt.all, inputs[1:]))]
    if name == "MakeVector":
        return [pt.stack([pt.broadcast_to(each, (steps,)) for each in inputs], axis=1)]
    if name in INDEXING:
        index = list(index_of(node, inputs))
        if not any(by_step[1:]):
            return [inputs[0][:, *index]]
        while isinstance(index[-1], slice) and index[-1] == slice(None):
            index.pop()
        if not all(getattr(each, "dtype", "").startswith(("int", "uint")) for each in index):
            raise CannotRecord("it has a scan that slices by a label")
        stepping = {
            each for each, is_batched in zip(inputs[1:], by_step[1:], strict=True) if is_batched
        }
        parts = [each if each in stepping else pt.as_tensor(each)[None] for each in index]
        parts = [pt.arange(steps)] * by_step[0] + parts
        ndim = max(part.ndim for part in parts)
        return [inputs[0][*(pt.expand_dims(p, tuple(range(1, 1 + ndim - p.ndim))) for p in parts)]]
    alone = [each.type() for each in node.inputs]
    outputs = node.op.make_node(*alone).outputs
    return list(vectorize_graph(outputs, dict(zip(alone, inputs, strict=True))))
