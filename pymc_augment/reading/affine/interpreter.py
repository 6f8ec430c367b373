"""Prove that a graph is affine in the Gaussian coordinates, with a rule for each operation.

Three kinds of variable meet here. *Coordinates* must enter linearly. *Hyperparameters* are the
step's other variables, and whatever is computed from them goes on the tape. The *context* belongs
to other steps: what depends on it alone is evaluated with NumPy, and fed to registers.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from scipy import sparse

from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.gaussian.tape import ONE
from pymc_augment.reading.affine import scalars
from pymc_augment.reading.affine.recorder import Recorder, TooLong
from pymc_augment.reading.affine.tensor import ABSENT, STATE, Affine, join
from pymc_augment.reading.evaluate import kind, perform
from pymc_augment.reading.graph import ModelGraph, NotAffine, Unreadable, Values, postorder, quoted
from pymc_augment.reading.limits import check_dense

SMALL = 8
"""A matrix up to this size mixes a level's effects, and is spelled out entry by entry."""

_UNCHANGED = {"ViewOp", "DeepCopyOp", "SpecifyShape", "ScalarFromTensor", "TensorFromScalar"}
_GATHERS = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Reshape", "Split", "Repeat"}
_GATHERS |= {"ExtractDiag", "JoinDims", "SplitDims"}
_WRITES = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}


class Interpreter:
    """Turns graphs into `Affine` values.

    Attributes
    ----------
    known : dict
        What has been read. The caller enters the step's own variables here.
    feeds : dict
        Graphs of the context, and the registers that they fill.
    baked : set
        The context variables whose present values went into a design.
    """

    def __init__(
        self,
        graph: ModelGraph,
        values: Values,
        recorder: Recorder,
        gaussians: Sequence[Variable],
        hypers: Sequence[Variable],
    ) -> None:
        self.graph, self.values, self.recorder = graph, values, recorder
        self._gaussians, self._hypers = frozenset(gaussians), frozenset(hypers)
        self._owned = self._gaussians | self._hypers
        self.known: dict[Variable, Affine] = {}
        self.feeds: dict[Variable, Array] = {}
        self.baked: set[Variable] = set()

    def is_numeric(self, variable: Variable) -> bool:
        """Say whether a graph is free of the step's own variables."""
        return not self.graph.depends(variable) & self._owned

    def read(self, root: Variable) -> Affine:
        """Return a graph's value."""
        if self.is_numeric(root):
            if not self.graph.depends(root):
                return Affine.constant(self.values[root])
            if root not in self.feeds:
                self.feeds[root] = self.recorder.inputs(self.values[root])
            return Affine.of_registers(self.feeds[root])

        def parents(variable: Variable) -> list[Variable]:
            return [p for p in self.graph.value_parents(variable) if not self.is_numeric(p)]

        for variable in postorder([root], parents, self.known):
            try:
                self.known[variable] = self._apply(variable)
            except TooLong:
                raise self.not_a_scale(variable, "it acts row by row") from None
        return self.known[root]

    def registers(self, variable: Variable, role: str) -> Array:
        """Record a graph that must be free of the coordinates."""
        if culprits := self.graph.depends(variable) & self._gaussians:
            raise NotAffine(culprits, f"it enters {role}")
        try:
            return self.read(variable).registers(self.recorder)
        except TooLong:
            raise self.not_a_scale(variable, "it acts row by row") from None

    def requirement(self, condition: Variable, if_met: int) -> Array:
        """Record a check of a parameter, which gives NaN when it fails."""
        holds = self.registers(condition, "a check of a parameter")
        return self.recorder.apply("switch", holds, if_met, self.recorder.constants(np.nan))

    def has_coordinates(self, variable: Variable) -> bool:
        """Say whether a graph depends on a Gaussian variable of the step."""
        return bool(self.graph.depends(variable) & self._gaussians)

    def not_a_scale(self, variable: Variable, reason: str) -> Unreadable:
        """Blame the hyperparameters behind a graph."""
        return Unreadable(self.graph.depends(variable) & self._hypers or self._hypers, reason)

    def bake(self, variable: Variable) -> Any:
        """Return a numeric graph's value, noting that the design now depends on it."""
        self.baked |= self.graph.depends(variable)
        return self.values[variable]

    def _unsupported(self, variable: Variable, what: str) -> Unreadable:
        if culprits := self.graph.depends(variable) & self._gaussians:
            return NotAffine(
                culprits, f"it reaches the predictor through {what}, which is not linear"
            )
        return self.not_a_scale(variable, f"it passes through {what}, which has no rule here")

    def _apply(self, variable: Variable) -> Affine:
        if variable in self.graph.definitions:
            return self.read(self.graph.definitions[variable])
        node = variable.owner
        op, name, (first, *rest) = node.op, kind(node), node.inputs
        if isinstance(op, Elemwise):
            return self._elementwise(variable, name)
        if isinstance(op, CAReduce):
            return self._reduction(variable)
        if isinstance(op, CheckAndRaise):
            return self._checked(first, rest)
        if isinstance(op, OpFromGraph):
            replacements = dict(zip(op.inner_inputs, node.inputs, strict=True))
            inner = clone_replace(
                op.inner_outputs[variable.index], replacements, rebuild_strict=False
            )
            return self.read(inner)
        if name in ("Dot", "StructuredDot", "TrueDot"):
            return self._dot(variable, first, rest[0])
        if name in ("Join", "MakeVector"):
            return self._join(node, name)
        if name in _WRITES and all(map(self.is_numeric, rest[1:])):
            return self._write(variable)
        if not all(map(self.is_numeric, rest)):
            raise self._unsupported(variable, name)
        value = self.read(first)
        if name in _UNCHANGED or name == "DenseFromSparse":
            return value
        if name == "DimShuffle":
            return value.view(lambda array: perform(node, [array])[0])
        if name == "Alloc":
            return value.broadcast([int(self.values[length]) for length in rest])
        if name in _GATHERS:
            return value.take(self._positions(variable, [value.positions()]))
        if name == "CumOp" and op.mode == "add":
            return self._cumulative_sum(value, op.axis)
        if name == "Cholesky" and not value.has_coordinates and value.shape[-1] <= SMALL:
            root = scalars.record_cholesky(self.recorder, value.registers(self.recorder))
            lower = getattr(op, "core_op", op).lower
            return Affine.of_registers(root if lower else np.swapaxes(root, -1, -2))
        raise self._unsupported(variable, name)

    def _positions(self, variable: Variable, leading: list[Array]) -> Array:
        """Run an indexing operation on arrays of positions, in place of its first inputs."""
        node = variable.owner
        indices = [self.bake(index) for index in node.inputs[len(leading) :]]
        try:
            return np.asarray(perform(node, [*leading, *indices])[variable.index], np.intp)
        except IndexError as error:
            raise UnsupportedModelError(
                f"Cannot sample {self._names(node.inputs[0])}: an index into it is out of range "
                f"({error}). Number the groups from 0, as pandas.factorize does, and give the "
                "variable one entry for each."
            ) from None

    def _names(self, variable: Variable) -> str:
        return quoted(self.graph.depends(variable) & self._owned)

    def _join(self, node: Apply, name: str) -> Affine:
        if name == "MakeVector":
            return join([self.read(part) for part in node.inputs], np.array)
        parts, axis = node.inputs, getattr(node.op, "axis", None)
        if axis is None:  # PyTensor 2 passes the axis as an input.
            parts, axis = parts[1:], int(self.values[parts[0]])
        return join([self.read(part) for part in parts], lambda a: np.concatenate(a, axis))

    def _write(self, variable: Variable) -> Affine:
        node = variable.owner
        into, value = map(self.read, node.inputs[:2])
        if getattr(node.op, "core_op", node.op).set_instead_of_inc:
            return join([into, value], lambda arrays: self._positions(variable, arrays))
        nothing = np.zeros(into.shape, np.intp)
        if self._positions(variable, [nothing, np.ones(value.shape, np.intp)]).max(initial=0) > 1:
            raise self._unsupported(variable, "a sum over repeated indices")
        return into + value.take(
            self._positions(variable, [nothing + ABSENT, value.positions() + 1])
        )

    def _checked(self, variable: Variable, conditions: list[Variable]) -> Affine:
        value = self.read(variable)
        for condition in conditions:
            if not self.is_numeric(condition):
                gain = self.requirement(condition, ONE)
                value = value.times(Affine.of_registers(gain), self.recorder)
        return value

    def _elementwise(self, variable: Variable, name: str) -> Affine:
        inputs = variable.owner.inputs
        if name == "Identity" or (name == "Cast" and _keeps_values(inputs[0], variable)):
            return self.read(inputs[0])
        if name == "Second":
            lender = self.known.get(inputs[0])
            return self.read(inputs[1]).broadcast((lender or self.values[inputs[0]]).shape)
        if name == "Add":
            return reduce(Affine.__add__, map(self.read, inputs))
        if name in ("Sub", "Neg"):
            negative = self.read(inputs[-1]).scaled(-1.0)
            return negative if name == "Neg" else self.read(inputs[0]) + negative
        if name in ("Mul", "TrueDiv"):
            return self._product(
                variable, [(v, name == "TrueDiv" and i == 1) for i, v in enumerate(inputs)]
            )
        if name == "Switch" and self.is_numeric(inputs[0]):
            if self.has_coordinates(variable) or not self.graph.depends(inputs[0]):
                chosen = np.asarray(self.bake(inputs[0]), bool)
                return self.read(inputs[1]).where(chosen) + self.read(inputs[2]).where(~chosen)
        bitwise = name in ("AND", "OR", "Invert") and variable.dtype != "bool"
        if not bitwise and not self.has_coordinates(variable):
            operands = [self.read(operand).registers(self.recorder) for operand in inputs]
            if (result := scalars.record(self.recorder, name, operands)) is not None:
                return Affine.of_registers(result)
        raise self._unsupported(variable, name.lower())

    def _product(self, variable: Variable, factors: list[tuple[Variable, bool]]) -> Affine:
        """Multiply factors, each flagged if it divides."""
        linear = [f for f in factors if self.has_coordinates(f[0])]
        if len(linear) > 1 or any(divides for _, divides in linear):
            # Of two multiplied Gaussians, the smaller is the likelier scale.
            blamed = [f for f in linear if f[1]] or sorted(linear, key=lambda f: self._count(f[0]))
            culprits = self.graph.depends(blamed[0][0]) & self._gaussians
            raise NotAffine(culprits, "it multiplies or divides another coefficient")
        leaders = linear or [f for f in factors if not (f[1] or self.is_numeric(f[0]))]
        rest = list(factors)
        result = self.read(rest.pop(rest.index(leaders[0]))[0]) if leaders else Affine.constant(1.0)
        for factor, divides in rest:
            if self.is_numeric(factor) and not self._feeds_gain(factor, result):
                weight = np.asarray(self.bake(factor), float)
                with np.errstate(divide="ignore"):
                    weight = 1 / weight if divides else weight
                if linear:
                    self._check_finite(factor, weight, linear[0][0])
                result = result.scaled(weight)
                continue
            other = self.read(factor)
            if divides:
                gain = self.recorder.apply("div", ONE, other.registers(self.recorder))
                other = Affine.of_registers(gain)
            result = result.times(other, self.recorder)
        return result

    def _count(self, variable: Variable) -> int:
        return sum(self.known[rv].size for rv in self.graph.depends(variable) & self._gaussians)

    def _feeds_gain(self, factor: Variable, value: Affine) -> bool:
        """Say whether a factor from the context is a scale, and not a column of a design."""
        if not self.graph.depends(factor):
            return False
        size = np.size(self.values[factor])
        if size == 1 or not value.has_coordinates:
            return True
        direct = [term.index for term in value.terms if term.source is STATE]
        return any(size <= np.count_nonzero(np.bincount(i[i != ABSENT])) for i in direct)

    def _check_finite(self, data: Variable, values: Any, coefficients: Variable) -> None:
        entries = values.data if sparse.issparse(values) else values
        with np.errstate(all="ignore"):
            if np.isfinite(entries.sum()) or np.isfinite(entries).all():
                return
        first = int(np.argmin(np.isfinite(entries).ravel()))
        if sparse.issparse(values):
            where = [int(axis[first]) for axis in values.tocoo().coords]
        else:
            where = [int(i) for i in np.unravel_index(first, values.shape)]
        place = ", ".join(f"{axis} {i}" for axis, i in zip(("row", "column"), where, strict=False))
        named = f" '{data.name}'" if data.name else ""
        raise UnsupportedModelError(
            f"Cannot sample {self._names(coefficients)}: the design{named} that multiplies it "
            f"holds {'NaN' if np.isnan(entries.flat[first]) else 'inf'} at "
            f"{place if 0 < len(where) <= 2 else f'index {tuple(where)}'}. "
            "Drop or impute that value."
        )

    def _reduction(self, variable: Variable) -> Affine:
        op, value = variable.owner.op, self.read(variable.owner.inputs[0])
        name = type(op.scalar_op).__name__.removeprefix("Scalar")
        axes = tuple(range(len(value.shape))) if op.axis is None else tuple(op.axis)
        if name == "Add" and value.has_coordinates:
            return reduce(Affine.sum, sorted(axes, reverse=True), value)
        if value.has_coordinates or name not in ("Add", "Mul", "AND", "OR", "Maximum", "Minimum"):
            raise self._unsupported(variable, type(op).__name__.lower())
        registers = value.registers(self.recorder)
        return Affine.of_registers(scalars.record_reduction(self.recorder, name, registers, axes))

    def _cumulative_sum(self, value: Affine, axis: int | None) -> Affine:
        if axis is None:
            value, axis = value.view(np.ravel), 0
        moved = value.view(lambda array: np.moveaxis(array, axis, 0))
        length = moved.shape[0]
        if moved.has_coordinates:
            check_dense("a cumulative sum", length)
            sums = moved.left_multiplied(np.tri(length))
        else:
            lower = np.tri(length, dtype=bool).reshape(
                length, length, *(1,) * (len(moved.shape) - 1)
            )
            sums = moved.view(lambda array: array[None]).where(lower).sum(1)
        return sums.view(lambda array: np.moveaxis(array, 0, axis))

    def _dot(self, variable: Variable, left: Variable, right: Variable) -> Affine:
        if self.is_numeric(left) or self.is_numeric(right):
            flipped = self.is_numeric(right)
            data, other = (right, left) if flipped else (left, right)
            value = self.read(other)
            if value.has_coordinates and (product := self._design(data, other, flipped)):
                return product
            if sparse.issparse(self.values[data]):
                raise self._unsupported(variable, "a sparse product")
        first, second = self.read(left), self.read(right)
        if first.has_coordinates and second.has_coordinates:
            culprits = self.graph.depends(min(left, right, key=self._count)) & self._gaussians
            raise NotAffine(culprits, "it multiplies another coefficient")
        if first.size * second.size > 1e6 * first.shape[-1] * SMALL**2:
            raise self.not_a_scale(variable, "it acts row by row")
        if right.ndim > 1:
            first = first.view(lambda array: array[..., None])
            second = second.view(lambda array: array[..., None, :, :]) if left.ndim > 1 else second
        if second.has_coordinates or (self.is_numeric(left) and not first.has_coordinates):
            first, second = second, first
        product = first.times(second, self.recorder)
        return product.sum(len(product.shape) - (2 if right.ndim > 1 else 1))

    def _design(self, data: Variable, other: Variable, flipped: bool) -> Affine | None:
        """Return ``data @ other``, or ``other @ data``, unless it is better spelled out."""
        value = self.read(other)
        axis = len(value.shape) - (1 if flipped or other.ndim == 1 else 2)
        if data.owner is not None and "Sparse" not in type(data.type).__name__:
            check_dense(self._names(other), value.shape[axis])  # Before a kernel is factored.
        matrix = self.values[data]
        self._check_finite(data, matrix, other)
        if not sparse.issparse(matrix):
            mixes = max(matrix.shape[-2:]) <= SMALL and value.size > value.shape[axis] * SMALL
            if mixes or (np.prod(matrix.shape[:-2]) > 1 and value.size > np.prod(value.shape[-2:])):
                return None
            if np.prod(matrix.shape[:-2]) > 1 and flipped:
                return None
        self.bake(data)
        matrix = (
            (matrix.T if data.ndim <= 2 else np.swapaxes(matrix, -1, -2)) if flipped else matrix
        )
        lead = matrix.shape[:-1]
        flat = matrix if data.ndim == 2 else matrix.reshape(-1, matrix.shape[-1])
        product = value.view(lambda array: np.moveaxis(array, axis, 0)).left_multiplied(flat)
        if len(lead) > 1 and np.prod(lead[:-1]) > 1:
            return product.view(lambda array: array.reshape(*lead, -1))
        if data.ndim == 1:
            return product.view(lambda array: array[0])
        return product.view(lambda array: np.moveaxis(array, 0, axis))


def _keeps_values(source: Variable, result: Variable) -> bool:
    return result.dtype.startswith("float") or source.dtype == "bool"
