"""A rule for each operation that keeps a graph affine, or that the tape can record."""

from functools import reduce

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import grad
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import tensor
from pytensor.tensor.elemwise import CAReduce, Elemwise
from scipy import sparse

from pymc_augment.compiling import Array
from pymc_augment.reading.affine import integers, products, scalars
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.affine.running import cumulative_sum
from pymc_augment.reading.affine.tensor import ABSENT, Affine, join
from pymc_augment.reading.dependence import INDEXING, WRITES
from pymc_augment.reading.evaluate import evaluate, kind, perform
from pymc_augment.reading.limits import SMALL
from pymc_augment.tape.tape import ONE, ZERO

_UNCHANGED = {"ViewOp", "DeepCopyOp", "SpecifyShape", "ScalarFromTensor", "TensorFromScalar"}
_GATHERS = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "Split", "Repeat"}
_GATHERS |= {"ExtractDiag", "JoinDims", "SplitDims"}


def apply(reader: Interpreter, variable: Variable) -> Affine:
    """Return a variable's value, given that its parents have been read."""
    if variable in reader.graph.definitions:
        return reader.read(reader.graph.definitions[variable])
    if (better := reader.graph.stable(variable)) is not variable:
        return reader.read(better)
    node = variable.owner
    op, name, (first, *rest) = node.op, kind(node), node.inputs
    if integers.may_wrap(reader, variable):
        raise reader.unsupported(variable, f"{name.lower()} on the narrow type {variable.dtype}")
    if isinstance(op, Elemwise):
        return _elementwise(reader, variable, name)
    if isinstance(op, CAReduce):
        return _reduction(reader, variable)
    if isinstance(op, CheckAndRaise):
        return _checked(reader, first, rest)
    if isinstance(op, OpFromGraph):
        return reader.read(reader.graph.inlined(variable))
    if name in ("Dot", "StructuredDot", "TrueDot", "BatchedDot"):
        return products.dot(reader, variable, first, rest[0])
    if name in ("Solve", "SolveTriangular", "CholeskySolve"):
        return products.solve(reader, variable)
    if name in ("Join", "MakeVector"):
        return _join(reader, node)
    if name in WRITES and all(map(reader.is_numeric, rest[1:])):
        return _write(reader, variable)
    if name == "IfElse" and reader.is_numeric(first):
        return reader.read(rest[variable.index + (0 if reader.bake(first) else op.n_outs)])
    if name == "FillDiagonal":
        parts = [reader.read(first), reader.read(rest[0])]
        return join(parts, lambda arrays: _positions(reader, variable, arrays))
    if name in INDEXING and len(rest) == 1 and (chosen := _chosen_by_indicator(reader, variable)):
        return chosen
    if not all(map(reader.is_numeric, rest)):
        raise reader.unsupported(variable, name)
    return _rearranged(reader, variable, reader.read(first))


def _rearranged(reader: Interpreter, variable: Variable, value: Affine) -> Affine:
    node = variable.owner
    op, name = getattr(node.op, "core_op", node.op), kind(node)
    if name in _UNCHANGED or name == "DenseFromSparse":
        return value
    if name == "DimShuffle":
        return value.view(lambda array: perform(node, [array])[0])
    if name == "Alloc" and op is node.op:
        return value.broadcast([int(reader.values[length]) for length in node.inputs[1:]])
    if name in _GATHERS:
        return value.take(_positions(reader, variable, [value.positions()]))
    if name == "CumOp" and op is node.op and op.mode == "add":
        value = value.view(np.ravel) if op.axis is None else value
        return cumulative_sum(value, op.axis or 0, reader.recorder)
    if (
        name == "Cholesky"
        and not value.has_coordinates
        and len(value.shape) == 2
        and (value.shape[0] > SMALL)
    ):
        matrix = value.registers(reader.recorder)
        root = reader.recorder.cholesky(matrix if op.lower else matrix.T)
        return Affine.of_registers(root if op.lower else root.T)
    small = not value.has_coordinates and max(value.shape[-2:], default=0) <= SMALL
    if small and name in ("Cholesky", "PosDefMatrix", "Det"):
        matrix = value.registers(reader.recorder)
        if name == "Cholesky":
            root = scalars.record_cholesky(reader.recorder, matrix)
            return Affine.of_registers(root if op.lower else np.swapaxes(root, -1, -2))
        pivots = scalars.record_pivots(reader.recorder, matrix)
        if name == "PosDefMatrix":
            pivots = reader.recorder.apply("lt", ZERO, pivots)
        return Affine.of_registers(scalars.record_reduction(reader.recorder, "Mul", pivots, (-1,)))
    raise reader.unsupported(variable, name)


def _chosen_by_indicator(reader: Interpreter, variable: Variable) -> Affine | None:
    """Read ``pair[include]``, where the step owns the indicator, as a switch."""
    pair, index = variable.owner.inputs
    if pair.ndim != 1 or index not in reader.owned_in(index):
        return None
    if (
        variable.ndim != index.ndim
        or (values := reader.read(pair)).shape != (2,)
        or values.has_coordinates
    ):
        return None
    off, on = values.registers(reader.recorder)
    holds = reader.read(index).registers(reader.recorder)
    return Affine.of_registers(reader.recorder.apply("switch", holds, on, off))


def _positions(reader: Interpreter, variable: Variable, leading: list[Array]) -> Array:
    """Run an indexing operation on arrays of positions, in place of its first inputs."""
    node = variable.owner
    indices = [reader.bake(index) for index in node.inputs[len(leading) :]]
    return np.asarray(reader.graph.perform(node, [*leading, *indices])[variable.index], np.intp)


def _join(reader: Interpreter, node: Apply) -> Affine:
    if kind(node) == "MakeVector":
        return join([reader.read(part) for part in node.inputs], np.array)
    parts, axis = node.inputs, getattr(node.op, "axis", None)
    if axis is None:  # PyTensor 2 passes the axis as an input.
        parts, axis = parts[1:], int(reader.values[parts[0]])
    return join([reader.read(part) for part in parts], lambda a: np.concatenate(a, axis))


def _write(reader: Interpreter, variable: Variable) -> Affine:
    node = variable.owner
    into, value = map(reader.read, node.inputs[:2])
    if getattr(node.op, "core_op", node.op).set_instead_of_inc:
        return join([into, value], lambda arrays: _positions(reader, variable, arrays))
    nothing = np.zeros(into.shape, np.intp)
    counts = _positions(reader, variable, [nothing, np.ones(value.shape, np.intp)])
    if counts.max(initial=0) <= 1:
        sources = _positions(reader, variable, [nothing + ABSENT, value.positions() + 1])
        return into + value.take(sources)
    if counts.sum() != value.size or not value.has_coordinates:
        raise reader.unsupported(variable, "a sum over repeated indices")
    # The gradient of a write reads the same places, so it tells where each entry went.
    written, positions = node.inputs[1], tensor(dtype="float64", shape=variable.type.shape)
    places = grad(None, written, known_grads={variable: positions})
    givens = {parent: reader.values[parent] for parent in node.inputs}
    targets = evaluate([places], givens | {positions: into.positions().astype(float)})[0]
    entries = np.ones(value.size), (targets.ravel().astype(int), np.arange(value.size))
    sums = value.view(np.ravel).left_multiplied(sparse.csr_array(entries, (into.size, value.size)))
    return into + sums.view(lambda array: array.reshape(into.shape))


def _checked(reader: Interpreter, variable: Variable, conditions: list[Variable]) -> Affine:
    value = reader.read(variable)
    for condition in conditions:
        if reader.is_numeric(condition):
            continue
        if value.has_coordinates:
            gain = reader.requirement(condition, ONE)
            value = value.times(Affine.of_registers(gain), reader.recorder)
        else:  # A product with zero would not be recorded.
            value += Affine.of_registers(reader.requirement(condition, ZERO))
    return value


def _elementwise(reader: Interpreter, variable: Variable, name: str) -> Affine:
    inputs, read, graph = variable.owner.inputs, reader.read, reader.graph
    exact_cast = variable.dtype.startswith("float") or inputs[0].dtype == "bool"
    if name == "Identity" or (name == "Cast" and exact_cast):
        return read(inputs[0])
    if name == "Second":
        lender = reader.known.get(inputs[0]) or reader.values[inputs[0]]
        return read(inputs[1]).broadcast(lender.shape)
    if name == "Add":
        total = reduce(Affine.__add__, map(read, inputs))
        if variable.dtype != "bool":
            return total
        is_any = reader.recorder.apply("lt", ZERO, total.registers(reader.recorder))
        return Affine.of_registers(is_any)
    if name in ("Sub", "Neg"):
        negative = read(inputs[-1]).scaled(-1.0)
        return negative if name == "Neg" else read(inputs[0]) + negative
    if name == "Mul":
        return products.multiply(reader, inputs, [])
    if name == "TrueDiv":
        return products.multiply(reader, inputs[:1], inputs[1:])
    linear = reader.has_coordinates(variable)
    if name == "Pow" and not graph.depends(inputs[1]) and np.all(reader.values[inputs[1]] == 1):
        return read(inputs[0]).broadcast(reader.values[inputs[1]].shape)
    if name == "Switch" and (linear or not graph.depends(inputs[0])):
        return _switch(reader, *inputs)
    bitwise = name in ("AND", "OR", "Invert") and variable.dtype != "bool"
    if not bitwise and not linear:
        operands = [read(operand).registers(reader.recorder) for operand in inputs]
        if (result := scalars.record(reader.recorder, name, operands)) is not None:
            return Affine.of_registers(result)
    raise reader.unsupported(variable, name.removeprefix("Scalar").lower())


def _switch(reader: Interpreter, condition: Variable, *branches: Variable) -> Affine:
    """Given its condition, a switch is linear in its branches."""
    first, second = map(reader.read, branches)
    terms = (*first.terms, *second.terms)
    # A register can silence NaN only where that is in a register too, and not in a matrix.
    is_plain = not reader.gaps and all(
        np.isfinite(t.weight).all() and not getattr(t.source, "varies", False) for t in terms
    )
    if is_plain and reader.graph.depends(condition) and not reader.has_coordinates(condition):
        holds, recorder = reader.read(condition).registers(reader.recorder), reader.recorder
        return first.switched(holds, True, recorder) + second.switched(holds, False, recorder)
    if not reader.is_numeric(condition):
        raise reader.unsupported(condition, "the condition of a switch")
    chosen = np.asarray(reader.bake(condition), bool)
    return first.where(chosen) + second.where(~chosen)


def _reduction(reader: Interpreter, variable: Variable) -> Affine:
    op, value = variable.owner.op, reader.read(variable.owner.inputs[0])
    name = type(op.scalar_op).__name__.removeprefix("Scalar")
    axes = tuple(range(len(value.shape))) if op.axis is None else tuple(op.axis)
    if name == "Add" and not value.shape:  # pm.CAR sums a scalar over an axis.
        return value
    if name == "Add" and value.has_coordinates:
        return reduce(Affine.sum, sorted(axes, reverse=True), value)
    if value.has_coordinates or name not in ("Add", "Mul", "AND", "OR", "Maximum", "Minimum"):
        raise reader.unsupported(variable, type(op).__name__.lower())
    registers = value.registers(reader.recorder)
    return Affine.of_registers(scalars.record_reduction(reader.recorder, name, registers, axes))
