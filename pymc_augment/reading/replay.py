"""Evaluate a model's graphs at many draws of a finished run, without compiling."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from scipy import special

from pymc_augment.compiling import Array
from pymc_augment.reading.dependence import INDEXING, WRITES, Dependence
from pymc_augment.reading.evaluate import evaluate, kind, perform

_CHUNK_ENTRIES = 200_000
_ALONG_AXES: dict[str, Callable[..., Any]] = {
    "Sum": np.sum,
    "Max": np.max,
    "All": np.all,
    "Any": np.any,
    "Softmax": special.softmax,
    "LogSoftmax": special.log_softmax,
}


class Replay:
    """Some graphs as functions of ``inputs``, with all that is constant computed once.

    Parameters
    ----------
    outputs : list of Variable
    inputs : mapping
        One draw of each input. Other draws have the same shapes.
    fixed : mapping, optional
        Values that never change, such as the observed variables'.
    """

    def __init__(
        self,
        outputs: Sequence[Variable],
        inputs: Mapping[Variable, Any],
        fixed: Mapping[Variable, Any] | None = None,
    ) -> None:
        givens = {**(fixed or {}), **inputs}
        self._outputs, self._varying = list(outputs), set(inputs)
        self._nodes: list[tuple[Apply, Apply | None]] = []
        dependence = Dependence({variable: variable for variable in givens}, {})
        for node in toposort(outputs, blockers=list(givens)):
            if kind(node) in ("Shape", "Shape_i") and dependence.lengths(node.inputs[0]).isdisjoint(
                inputs
            ):
                continue
            if self._varying.intersection(node.inputs):
                self._nodes.append((node, self._batched(node)))
                self._varying.update(node.outputs)
        used = list({*outputs, *(v for node, _ in self._nodes for v in node.inputs)})
        try:
            values = dict(zip(used, evaluate(used, givens), strict=True))
        except (ValueError, IndexError, AssertionError) as error:
            raise ValueError(
                f"The model cannot be evaluated at the draws of {[v.name for v in inputs]} "
                f"({error}). Pass the model and the data that were sampled."
            ) from error
        self.first = [np.asarray(values[output]) for output in outputs]
        self._shapes = {v: np.shape(values[v]) for v in used if v in self._varying}
        self._constants = {v: value for v, value in values.items() if v not in self._varying}
        self._widest = max([1, *map(math.prod, self._shapes.values())])

    def _batched(self, node: Apply) -> Apply | None:
        """Return an elementwise node with a leading axis of draws on each input."""
        if not isinstance(node.op, Elemwise):
            return None
        shapes = [(None if v in self._varying else 1, *v.type.shape) for v in node.inputs]
        pairs = zip(node.inputs, shapes, strict=True)
        return node.op.make_node(*(pt.tensor(dtype=v.dtype, shape=shape) for v, shape in pairs))

    def chunks(self, draws: Mapping[Variable, Array], width: int = 1) -> Iterator[list[Array]]:
        """Yield the outputs for a few draws at a time, along a new first axis.

        ``width`` is how many entries the caller will make of each draw.
        """
        total = len(next(iter(draws.values())))
        step = max(1, _CHUNK_ENTRIES // max(self._widest, width))
        for start in range(0, total, step):
            count = min(step, total - start)
            known = self._constants | {v: each[start : start + step] for v, each in draws.items()}
            for node, batched in self._nodes:
                known.update(zip(node.outputs, self._apply(node, batched, known), strict=True))
            if any(np.shape(known[v])[1:] != shape for v, shape in self._shapes.items()):
                raise ValueError("A length in the model differs between draws. Use a fixed mask.")
            yield [
                known[v] if v in self._varying else np.broadcast_to(known[v], (count, *first.shape))
                for v, first in zip(self._outputs, self.first, strict=True)
            ]

    def _apply(self, node: Apply, batched: Apply | None, known: dict[Variable, Any]) -> list[Any]:
        inputs = [(known[v], v in self._varying) for v in node.inputs]
        if batched is not None:
            return perform(batched, [x if varies else np.asarray(x)[None] for x, varies in inputs])
        if isinstance(op := node.op, DimShuffle):
            moved = inputs[0][0].transpose(0, *(axis + 1 for axis in (*op.shuffle, *op.drop)))
            kept = moved.reshape(moved.shape[: len(op.shuffle) + 1])
            return [np.expand_dims(kept, tuple(axis + 1 for axis in op.augment))]
        count = next(len(x) for x, varies in inputs if varies)
        if (whole := _for_all_draws(node, inputs, count)) is not None:
            return [whole]
        if (sources := _sources(node)) and not any(varies for _, varies in inputs[sources:]):
            return [_gathered(node, inputs, sources, count)]
        results = [
            perform(node, [x[draw, ...] if varies else x for x, varies in inputs])
            for draw in range(count)
        ]
        return [np.array(output) for output in zip(*results, strict=True)]


def _for_all_draws(node: Apply, inputs: list[tuple[Any, bool]], count: int) -> Array | None:
    """Apply an operation to every draw at once, if it is one whose axes can simply be shifted."""
    name, first, dtype = type(node.op).__name__, inputs[0][0], getattr(node.outputs[0], "dtype", "")
    are_others_fixed = not any(varies for _, varies in inputs[1:])
    if name in _ALONG_AXES and node.inputs[0].ndim:
        ndim = node.inputs[0].ndim
        axes = np.arange(ndim) if node.op.axis is None else np.ravel(node.op.axis) % ndim
        with np.errstate(all="ignore"):
            return np.asarray(_ALONG_AXES[name](first, axis=tuple(1 + axes)), dtype)
    if name == "Reshape" and are_others_fixed and first.size:
        return first.reshape(count, *inputs[1][0])
    if name in ("ViewOp", "ScalarFromTensor", "TensorFromScalar"):
        return first
    if name in ("Join", "MakeVector"):
        axis = getattr(node.op, "axis", 0)
        if name == "Join" and not hasattr(node.op, "axis"):
            (axis, varies), *inputs = inputs
            if varies:
                return None
        parts = [x if varies else np.broadcast_to(x, (count, *np.shape(x))) for x, varies in inputs]
        if name == "MakeVector":
            return np.stack(parts, axis=1).astype(dtype)
        return np.concatenate(parts, axis=1 + int(axis) % node.outputs[0].ndim, dtype=dtype)
    return None


def _sources(node: Apply) -> int:
    """Count the leading inputs whose entries an operation only picks, given its indices."""
    name = type(node.op).__name__
    if name in WRITES and node.op.set_instead_of_inc:
        return 2
    return int(name in INDEXING)


def _gathered(node: Apply, inputs: list[tuple[Any, bool]], sources: int, count: int) -> Array:
    """Apply such an operation once, to the entries' numbers, and pick those from every draw."""
    entries, numbers, first = [], [], 0
    for x, varies in inputs[:sources]:
        draws = x if varies else np.broadcast_to(x, (count, *np.shape(x)))
        entries.append(draws.reshape(count, -1))
        numbers.append(first + np.arange(draws[0].size).reshape(draws.shape[1:]))
        first += draws[0].size
    [picked] = perform(node, [*numbers, *(x for x, _ in inputs[sources:])])
    return np.hstack(entries, dtype=node.outputs[0].dtype)[:, np.asarray(picked, int)]


def observed_values(model: Model) -> dict[Variable, Array]:
    """Return the data of each observed variable."""
    data = evaluate([model.rvs_to_values[rv] for rv in model.observed_RVs], {})
    return dict(zip(model.observed_RVs, data, strict=True))
