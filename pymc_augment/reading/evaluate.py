"""Evaluate PyTensor graphs with NumPy, because compiling one costs more than a small run."""

import threading
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from functools import cache, lru_cache, partial, reduce
from importlib import import_module
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.type import RandomType

# What NumPy and PyTensor raise for shapes that do not fit, or an operation that they cannot run.
EVALUATION_ERRORS = ValueError, IndexError, AssertionError, NotImplementedError

# Scalar operations that name no NumPy function; PyTensor would loop over them in Python.
_UFUNCS: dict[str, Callable[..., Any]] = {
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Second": lambda x, y: np.broadcast_to(y, np.broadcast_shapes(np.shape(x), np.shape(y))),
    "Clip": np.clip,
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *factors: reduce(np.multiply, factors),
}


# A compiled function, such as the one inside a scan, has one set of buffers. Chains are threads.
_ONE_AT_A_TIME = threading.RLock()


def kind(node: Apply) -> str:
    """Name a node's operation, looking inside elementwise and batched wrappers."""
    op = node.op
    return type(getattr(op, "scalar_op" if isinstance(op, Elemwise) else "core_op", op)).__name__


def leaf_value(variable: Variable) -> Any:
    """Return the data of a constant or a shared variable, without copying it."""
    if isinstance(variable.type, RandomType):
        return np.random.default_rng(0)  # Starting values drawn from a prior must repeat.
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        data = variable.container.storage[0]
        # pm.set_data masks NaN, but PyTensor computes with what lies under the mask.
        return data.data if isinstance(data, np.ma.MaskedArray) else data
    raise KeyError(f"no value for {variable}")


def perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """Apply one node to values. The results may be views of the inputs."""
    op = node.op
    if isinstance(op, DimShuffle):
        moved = np.asarray(inputs[0]).transpose((*op.shuffle, *op.drop))
        shape = list(moved.shape[: len(op.shuffle)])
        for axis in op.augment:
            shape.insert(axis, 1)
        return [moved.reshape(shape)]
    if isinstance(op, Elemwise) and (function := _ufunc(node)) is not None:
        dtype = node.outputs[0].dtype
        if dtype.startswith("float"):
            # NumPy would take the root of an int8 in half precision.
            inputs = [np.asarray(value, dtype) for value in inputs]
        with np.errstate(all="ignore"):
            return [np.asarray(function(*inputs), dtype)]
    if isinstance(op, CheckAndRaise) and getattr(op, "can_be_replaced_by_ninf", False):
        # PyMC does the same when it compiles a log density.
        return [inputs[0] if all(inputs[1:]) else np.full_like(inputs[0], -np.inf)]
    if isinstance(op, OpFromGraph):
        return evaluate(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
    if isinstance(op, CAReduce) and node.inputs[0].ndim == 0:  # pm.CAR sums a scalar over an axis.
        return [np.asarray(inputs[0], node.outputs[0].dtype)]
    if kind(node) == "Convolve1d" and len(inputs) == 3:  # PyTensor 2 fails on a batch of them.
        convolve = partial(np.convolve, mode="full" if np.all(inputs[2]) else "valid")
        batched = np.vectorize(convolve, [node.outputs[0].dtype], signature="(n),(k)->(m)")
        return [batched(*inputs[:2])]
    if kind(node) == "IfElse":
        return list(inputs[1 : 1 + op.n_outs] if inputs[0] else inputs[1 + op.n_outs :])
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        try:
            with _ONE_AT_A_TIME if hasattr(op, "inner_inputs") else nullcontext():
                runner = _private_copy(op) if kind(node) == "Scan" else op
                runner.perform(node, list(inputs), storage)
        except NotImplementedError:
            with _ONE_AT_A_TIME:
                return _compiled(op, *(variable.type for variable in node.inputs))(*inputs)
    return [cell[0] for cell in storage]


@lru_cache(maxsize=64)
def _private_copy(scan: Any) -> Any:
    """Running a scan optimises its inner graph in place, which may leave it with no gradient."""
    return scan.clone()


@lru_cache(maxsize=64)
def _compiled(op: Any, *types: Any) -> Callable[..., list[Any]]:
    """Compile, once, an operation that only compiled code knows."""
    stand_ins = [make() for make in types]
    return pytensor.function(stand_ins, op.make_node(*stand_ins).outputs, on_unused_input="ignore")


def _ufunc(node: Apply) -> Callable[..., Any] | None:
    if (function := _UFUNCS.get(kind(node))) is not None:
        return function
    spec = getattr(node.op.scalar_op, "nfunc_spec", None)
    if spec is None or spec[1] != len(node.inputs) or spec[2] != 1:
        return None
    return _named(spec[0])


@cache
def _named(path: str) -> Callable[..., Any]:
    module, _, name = path.rpartition(".")
    return getattr(import_module(module or "numpy"), name)


def evaluate(outputs: Sequence[Variable], givens: Mapping[Variable, Any]) -> list[Any]:
    """Return the values of ``outputs``, freeing each intermediate as soon as it is spent."""
    nodes = list(toposort(outputs, blockers=list(givens)))
    uses = Counter(variable for node in nodes for variable in node.inputs)
    uses.update(outputs)
    values = dict(givens)
    for node in nodes:
        inputs = [values[v] if v in values else leaf_value(v) for v in node.inputs]
        for output, value in zip(node.outputs, perform(node, inputs), strict=True):
            values.setdefault(output, value)
        for variable in node.inputs:
            uses[variable] -= 1
            if not uses[variable]:
                values.pop(variable, None)
    return [values[v] if v in values else leaf_value(v) for v in outputs]


def shared_inputs(outputs: Iterable[Variable]) -> list[SharedVariable]:
    """Return the data containers, such as ``pm.Data``, that some graphs read."""
    return [
        variable
        for variable in ancestors(outputs)
        if isinstance(variable, SharedVariable) and not isinstance(variable.type, RandomType)
    ]
