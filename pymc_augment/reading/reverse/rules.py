"""A rule for each operation that a reversible tape can hold."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_augment.compiling import Array
from pymc_augment.reading.affine import scalars
from pymc_augment.reading.dependence import INDEXING, WRITES, is_discrete
from pymc_augment.reading.evaluate import EVALUATION_ERRORS, evaluate, kind, perform
from pymc_augment.reading.graph import ModelGraph
from pymc_augment.reading.reverse import loops, matrices
from pymc_augment.reading.reverse.walk import Moving, Walk
from pymc_augment.tape.reverse import linear
from pymc_augment.tape.reverse.layout import lay_out
from pymc_augment.tape.reverse.ledger import CannotRecord, Ledger
from pymc_augment.tape.reverse.machine import ReverseTape
from pymc_augment.tape.reverse.operations import IN_NUMPY
from pymc_augment.tape.reverse.sums import add_by_row
from pymc_augment.tape.tape import ONE, ZERO

_UNCHANGED = {"ViewOp", "DeepCopyOp", "SpecifyShape", "ScalarFromTensor", "TensorFromScalar"}
_UNCHANGED |= {"ZeroGrad", "DisconnectedGrad", "GradClip", "GradScale"}
_PICKING = INDEXING | {"DimShuffle", "Reshape", "Split", "Repeat", "ExtractDiag", "Alloc"}
_PICKING |= {"JoinDims", "SplitDims"}
_FOLDS = {"Mul": "mul", "OR": "max", "Maximum": "max", "Minimum": "min"}
_MOST_BATCHED = 200


def record(
    graph: ModelGraph,
    terms: Sequence[Variable],
    moved: Mapping[Variable, Array],
    given: Mapping[Variable, Array],
) -> ReverseTape:
    """Return a tape for the sum of some terms, or raise `CannotRecord`.

    Its position and its context are the entries of ``moved`` and of ``given``, end to end.
    """
    ledger, position, context, found = _walked(graph, terms, moved, given)
    return lay_out(ledger, position, context, np.array([linear.log_density(ledger, found)]))


def record_values(
    graph: ModelGraph, outputs: Sequence[Variable], inputs: Mapping[Variable, Array]
) -> ReverseTape:
    """Return a tape whose results are all entries of some graphs, or raise `CannotRecord`."""
    return lay_out(*_walked(graph, outputs, inputs, {}))


def _walked(
    graph: ModelGraph,
    outputs: Sequence[Variable],
    moved: Mapping[Variable, Array],
    given: Mapping[Variable, Array],
) -> tuple[Ledger, Array, Array, Array]:
    """Return a ledger, with the registers of the position, the context and the outputs."""
    ledger, known = Ledger(), {}
    position = ledger.finite_inputs(sum(value.size for value in moved.values()))
    context = ledger.inputs((sum(value.size for value in given.values()),))
    for likes, registers in ((moved, position), (given, context)):
        ends = np.cumsum([like.size for like in likes.values()], dtype=int)
        for (variable, like), end in zip(likes.items(), ends, strict=True):
            known[variable] = Moving(registers[end - like.size : end].reshape(like.shape))
    walk = Walk(ledger, known, apply, graph.stable)
    try:
        found = [walk.registers(walk[output]).ravel() for output in outputs]
    except EVALUATION_ERRORS as error:
        raise CannotRecord(str(error)) from error
    return ledger, position, context, np.concatenate([np.empty(0, int), *found])


def apply(walk: Walk, node: Apply, inputs: list[Any]) -> Sequence[Array]:
    """Return the registers of a node's outputs."""
    op, name, ledger = node.op, kind(node), walk.ledger
    if name in ("Dot", "BatchedDot"):
        return [matrices.product(ledger, *map(walk.registers, inputs))]
    if name in matrices.RULES:
        return matrices.apply(ledger, node, list(map(walk.registers, inputs)))
    if isinstance(op, Blockwise):
        return _one_by_one(walk, node, inputs)
    if isinstance(op, Elemwise):
        return [elementwise(ledger, node, list(map(walk.registers, inputs)))]
    if name in ("Softmax", "LogSoftmax"):
        return [_softmax(ledger, inputs[0].registers, op.axis, logged=name == "LogSoftmax")]
    if isinstance(op, OpFromGraph):
        inner = walk.inside(op.inner_inputs, inputs)
        return [walk.registers(inner[output]) for output in op.inner_outputs]
    if name == "Scan":
        return loops.unrolled(walk, node, inputs)
    if (sources := picked_from(node)) is not None:
        return _picked(walk, node, inputs, sources)
    if name in WRITES:
        return [_incremented(walk, node, inputs)]
    if name == "IfElse":
        return _chosen(walk, op.n_outs, *inputs)
    first = walk.registers(inputs[0])
    if isinstance(op, CheckAndRaise):
        holds = ledger.folded("mul", np.array([walk.registers(each) for each in inputs[1:]]))
        if isinstance(op, CheckParameterValue) and ledger.requirements is not None:
            ledger.requirements.append(int(holds))
            return [first]
        otherwise = -np.inf if isinstance(op, CheckParameterValue) else np.nan
        return [ledger.apply("switch", holds, first, ledger.constants(otherwise))]
    if isinstance(op, CAReduce):
        return [_reduced(ledger, type(op.scalar_op).__name__, first, op.axis)]
    if name == "CumOp":
        first, axis = (first.ravel(), 0) if op.axis is None else (first, op.axis)
        return [np.moveaxis(ledger.running(op.mode, np.moveaxis(first, axis, -1)), -1, axis)]
    raise CannotRecord(f"it has no rule for {name}")


def picked_from(node: Apply) -> range | None:
    """Return the inputs whose entries an operation only picks, if that is all that it does."""
    name = kind(node)
    if isinstance(node.op, Blockwise):
        return None
    if name in ("Join", "MakeVector"):
        return range(int(name == "Join" and not hasattr(node.op, "axis")), len(node.inputs))
    if name == "FillDiagonal" or (name in WRITES and node.op.set_instead_of_inc):
        return range(2)
    return range(1) if name in _PICKING | _UNCHANGED else None


def _picked(walk: Walk, node: Apply, inputs: list[Any], sources: range) -> list[Array]:
    """Run such an operation on registers."""
    if kind(node) in _UNCHANGED:
        return [walk.registers(inputs[0])]
    inputs = list(inputs)
    stand_ins = list(node.inputs)
    for number in sources:
        inputs[number] = walk.registers(inputs[number]).astype(float)
        stand_ins[number] = node.inputs[number].type.clone(dtype="float64")()
    if any(isinstance(value, Moving) for value in inputs):
        raise CannotRecord("a variable sets an index or a length")
    if any(output.dtype != "float64" for output in node.outputs):  # It would round the numbers.
        op = type(node.op)("float64") if kind(node) == "MakeVector" else node.op
        node = op.make_node(*stand_ins)
    return [np.asarray(result).astype(int) for result in perform(node, inputs)]


def _incremented(walk: Walk, node: Apply, inputs: list[Any]) -> Array:
    if any(isinstance(value, Moving) for value in inputs[2:]):
        raise CannotRecord("a variable sets an index")
    result, added = walk.registers(inputs[0]).copy(), walk.registers(inputs[1])
    # The gradient in what is added picks the entries that it goes to.
    stand_ins = [variable.type() for variable in node.inputs]
    numbers = node.outputs[0].type()
    picking = pt.grad(None, stand_ins[1], known_grads={node.op(*stand_ins): numbers})
    givens = dict(
        zip(stand_ins, [np.zeros(result.shape), np.zeros(added.shape), *inputs[2:]], strict=True)
    )
    shape, every = result.shape, np.arange(result.size, dtype=float)
    [counts] = evaluate([picking], givens | {numbers: np.ones(shape)})
    if added.size == 1:
        [times] = perform(node, [np.zeros(shape), np.ones(added.shape), *inputs[2:]])
        multiples = walk.ledger.apply(
            "mul", walk.ledger.constants(times[times != 0]), added.flat[0]
        )
        result[times != 0] = walk.ledger.apply("add", result[times != 0], multiples)
        return result
    if (counts != 1).any() or node.outputs[0].dtype != "float64":
        raise CannotRecord("it adds one entry to several")
    targets = evaluate([picking], givens | {numbers: every.reshape(shape)})[0].astype(int).ravel()
    every_row, terms = np.r_[np.arange(result.size), targets], np.r_[result.ravel(), added.ravel()]
    return add_by_row(walk.ledger, every_row, terms, result.size).reshape(shape)


def _chosen(walk: Walk, count: int, condition: Any, *branches: Any) -> list[Array]:
    pairs = [
        [walk.registers(branches[n]), walk.registers(branches[count + n])] for n in range(count)
    ]
    if not isinstance(condition, Moving):
        return [pair[0 if condition else 1] for pair in pairs]
    if any(one.shape != other.shape for one, other in pairs):
        raise CannotRecord("a variable sets a length")
    holds = _truth(walk.ledger, condition.registers)
    return [walk.ledger.apply("switch", holds, *pair) for pair in pairs]


def _one_by_one(walk: Walk, node: Apply, inputs: list[Any]) -> list[Array]:
    """Record a batched operation for each member of its batch."""
    depth = node.op.batch_ndim(node)
    batch = np.broadcast_shapes(*(value.shape[:depth] for value in inputs))
    if not 0 < math.prod(batch) <= _MOST_BATCHED:
        raise CannotRecord(f"it has no rule for so large a batch of {kind(node)}")
    core = node.op.core_op.make_node(
        *(pt.tensor(dtype=v.dtype, shape=v.type.shape[depth:]) for v in node.inputs)
    )
    results = []
    for index in np.ndindex(batch):
        members = []
        for value in inputs:
            array = value.registers if isinstance(value, Moving) else np.asarray(value)
            member = np.broadcast_to(array, batch + array.shape[depth:])[(*index, ...)]
            members.append(Moving(member) if isinstance(value, Moving) else member)
        results.append(apply(walk, core, members))
    return [np.reshape(each, batch + np.shape(each[0])) for each in zip(*results, strict=True)]


def _truth(ledger: Ledger, registers: Array) -> Array:
    return ledger.apply("sub", ONE, ledger.apply("eq", registers, ZERO))


def elementwise(ledger: Ledger, node: Apply, operands: list[Array]) -> Array:
    """Record an elementwise operation on registers, which may have further axes."""
    name, output, do = kind(node), node.outputs[0], ledger.apply
    if len(node.outputs) > 1:
        raise CannotRecord(f"it has no rule for {name}")
    if name in ("Second", "Identity"):
        return np.broadcast_arrays(*operands)[-1]
    if name == "Cast" and output.dtype == "bool":
        return _truth(ledger, operands[0])
    if name == "Cast" and (is_discrete(node.inputs[0]) or not is_discrete(output)):
        return operands[0]
    if name == "Switch" and node.inputs[0].dtype != "bool":
        operands[0] = _truth(ledger, operands[0])
    is_bitwise = name in ("AND", "OR", "Invert") and output.dtype != "bool"
    # One backend counts the truth values in a sum and another takes their "or".
    is_ambiguous = name in ("Add", "Sub") and output.dtype == "bool"
    if is_bitwise or is_ambiguous:
        raise CannotRecord(f"it has no rule for {name} on {output.dtype}")
    if name in ("Add", "Mul"):
        # Numbers and scalars first, which leaves the fewest passes over rows.
        operands.sort(key=lambda each: (not ledger.are_constant(each), each.size))
        return reduce(lambda one, other: do(name.lower(), one, other), operands)
    if name.lower() in IN_NUMPY or name == "Pow":
        return do(name.lower(), *operands)
    if name == "Neg":
        return do("mul", ledger.constants(-1.0), operands[0])
    if name == "TrueDiv":
        return do("div", *operands)
    if name == "Log1mexp":
        near = do("log", do("sub", ZERO, do("expm1", operands[0])))
        far = do("log1p", do("sub", ZERO, do("exp", operands[0])))
        return do("switch", do("lt", operands[0], ledger.constants(-math.log(2))), far, near)
    if (result := scalars.record(ledger, name, operands)) is None:
        raise CannotRecord(f"it has no rule for {name}")
    return result


def _last(registers: Array, axes: Any) -> Array:
    """Return an array with some axes, or with None all, as one last axis."""
    axes = range(registers.ndim) if axes is None or not registers.ndim else np.ravel(axes).tolist()
    moved = np.moveaxis(registers, list(axes), range(-len(axes), 0))
    kept = registers.ndim - len(axes)
    return moved.reshape(*moved.shape[:kept], math.prod(moved.shape[kept:]))


def _reduced(ledger: Ledger, name: str, registers: Array, axes: Any) -> Array:
    rows = _last(registers, axes)
    if name == "Add":
        return ledger.total(rows)
    columns = np.moveaxis(rows, -1, 0)
    if name == "AND":
        is_truth = (ledger.low[rows] >= 0).all() and (ledger.high[rows] <= 1).all()
        return ledger.folded("mul", columns if is_truth else _truth(ledger, columns))
    if (name := name.removeprefix("Scalar")) not in _FOLDS:
        raise CannotRecord(f"it has no rule for a reduction by {name}")
    return ledger.folded(_FOLDS[name], _truth(ledger, columns) if name == "OR" else columns)


def _softmax(ledger: Ledger, registers: Array, axes: Any, logged: bool) -> Array:
    axes = tuple(range(registers.ndim)) if axes is None else tuple(np.ravel(axes).tolist())
    do, largest = ledger.apply, _reduced(ledger, "Maximum", registers, axes)
    lowered = do("sub", registers, np.expand_dims(largest, axes))
    total = np.expand_dims(_reduced(ledger, "Add", do("exp", lowered), axes), axes)
    logs = do("sub", lowered, do("log", total))
    if logged:
        return logs
    shares = do("exp", logs)
    ledger.note_shares(_last(shares, axes))
    return shares
