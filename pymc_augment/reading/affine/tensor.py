"""Tensors that are affine in the Gaussian coordinates, and their algebra.

Indexing keeps an index and a product with a matrix keeps the matrix, so nothing here is ever
larger than the model's own tensors.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import sparse

from pymc_augment.compiling import Array
from pymc_augment.reading.affine.recorder import Recorder
from pymc_augment.reading.limits import SMALL
from pymc_augment.tape.tape import ONE, ZERO

ABSENT = -1
STATE = "state"
_MOST_TERMS = 512  # A longer sum becomes a product with ones.


@dataclass(frozen=True, eq=False)
class Product:
    """``matrix @ inner``, raveled. The matrix is dense or sparse, and ``inner`` has two axes.

    If it ``varies``, the matrix holds registers and not numbers.
    """

    matrix: Any
    inner: "Affine"
    varies: bool = False


@dataclass(frozen=True, eq=False)
class Term:
    """``weight * registers[gain] * source[index]``, with arrays that broadcast.

    The source is `STATE`, a `Product`, or None for the number one. Entries whose index is `ABSENT`
    have weight zero.
    """

    source: Product | str | None
    index: Array
    weight: Array
    gain: Array

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """The index, the weight and the gain."""
        return self.index, self.weight, self.gain

    def map(self, function: Callable[[Array], Array]) -> "Term":
        """Rearrange those of the arrays that are not the same everywhere."""
        arrays = (a.reshape(()) if a.size == 1 else function(a) for a in self.arrays)
        return Term(self.source, *arrays)


@dataclass(frozen=True)
class Affine:
    """A sum of terms."""

    shape: tuple[int, ...]
    terms: tuple[Term, ...]

    @classmethod
    def constant(cls, values: Any) -> "Affine":
        """Return plain numbers."""
        values = np.asarray(values, float)
        term = Term(None, np.array(0), values, np.array(ONE))
        return cls(values.shape, (term,) if values.any() else ())

    @classmethod
    def of_registers(cls, registers: Array) -> "Affine":
        """Return the contents of some registers."""
        return cls(registers.shape, (Term(None, np.array(0), np.array(1.0), registers),))

    @classmethod
    def of_source(cls, source: Product | str, index: Array, gain: Array | int = ONE) -> "Affine":
        """Return some entries of a source, each times a register."""
        term = Term(source, index, np.array(1.0), np.asarray(gain))
        return cls(np.broadcast_shapes(index.shape, np.shape(gain)), (term,))

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def has_coordinates(self) -> bool:
        """Whether it depends on the Gaussian coordinates at all."""
        return any(term.source is not None for term in self.terms)

    def positions(self) -> Array:
        """Number the entries."""
        return np.arange(self.size).reshape(self.shape)

    def broadcast(self, shape: Sequence[int]) -> "Affine":
        """Broadcast against a shape."""
        return Affine(np.broadcast_shapes(self.shape, tuple(shape)), self.terms)

    def view(self, function: Callable[[Array], Array]) -> "Affine":
        """Apply a rearrangement such as a transpose or a slice."""

        def arrange(array: Array) -> Array:
            return _compact(function(np.broadcast_to(array, self.shape)))

        shape = function(np.broadcast_to(0, self.shape)).shape
        return Affine(shape, tuple(term.map(arrange) for term in self.terms))

    def moveaxis(self, source: int, destination: int) -> "Affine":
        """Move one axis, as NumPy does."""
        if source % len(self.shape) == destination % len(self.shape):
            return self
        return self.view(lambda array: np.moveaxis(array, source, destination))

    def unstack(self, axis: int) -> list["Affine"]:
        """Return the slices along an axis."""
        moved = self.moveaxis(axis, 0)
        return [moved.view(itemgetter((k, ...))) for k in range(moved.shape[0])]

    def take(self, positions: Array) -> "Affine":
        """Gather entries by their `positions`; a negative position gives zero."""
        flat = Affine((self.size,), self.view(np.ravel).terms) if len(self.shape) != 1 else self
        terms = (term.map(lambda array: array.take(positions, mode="clip")) for term in flat.terms)
        return Affine(positions.shape, tuple(terms) if self.size else ()).where(positions >= 0)

    def where(self, present: Array) -> "Affine":
        """Set the entries to zero where ``present`` is false."""
        if present.all():
            return self.broadcast(present.shape)
        terms = (
            Term(
                t.source, np.where(present, t.index, ABSENT), np.where(present, t.weight, 0), t.gain
            )
            for t in self.terms
        )
        shape = np.broadcast_shapes(self.shape, present.shape)
        return Affine(shape, tuple(term for term in terms if (term.index != ABSENT).any()))

    def __add__(self, other: "Affine") -> "Affine":
        return Affine(np.broadcast_shapes(self.shape, other.shape), self.terms + other.terms)

    def scaled(self, weight: Array | float) -> "Affine":
        """Multiply by plain numbers."""
        weight = np.asarray(weight)

        def times(own: Array) -> Array:
            # A design is not copied, so it may be of any type.
            unit = own.size == 1 and own.item() == 1
            return weight if unit else np.multiply(own, weight, dtype=float)

        terms = tuple(replace(term, weight=np.asarray(times(term.weight))) for term in self.terms)
        return Affine(np.broadcast_shapes(self.shape, weight.shape), terms)

    def registers(self, recorder: Recorder) -> Array:
        """Record the value of an affine with no coordinates."""
        total = np.array(ZERO)
        for term in self.terms:
            value = recorder.times(recorder.constants(term.weight), term.gain)
            total = recorder.apply("add", total, value) if np.any(total != ZERO) else value
        return np.broadcast_to(total, self.shape)

    def times(self, other: "Affine", recorder: Recorder) -> "Affine":
        """Multiply by an affine with no coordinates."""
        weight, gain = other.monomial(recorder)
        terms = (replace(t, gain=recorder.times(t.gain, gain)) for t in self.scaled(weight).terms)
        return Affine(np.broadcast_shapes(self.shape, other.shape), tuple(terms))

    def switched(self, condition: Array, keep: bool, recorder: Recorder) -> "Affine":
        """Set the entries to zero, even from NaN, unless the truth of a register is ``keep``."""
        whole = self if self.has_coordinates else Affine.of_registers(self.registers(recorder))
        terms = (
            replace(
                t, gain=recorder.apply("switch", condition, *(t.gain, ZERO)[:: 1 if keep else -1])
            )
            for t in whole.terms
        )
        return Affine(np.broadcast_shapes(self.shape, condition.shape), tuple(terms))

    def monomial(self, recorder: Recorder) -> tuple[Array, Array]:
        """Write an affine with no coordinates as ``weight * registers[gain]``."""
        if len(self.terms) != 1:
            # A plain number is a weight. As a gain, each would get a column of its own.
            gain = _compact(self.registers(recorder))
            known = recorder.known_values(gain)
            if (plain := np.isfinite(known) & (known != 0)).any():
                return np.where(plain, known, 1.0), np.where(plain, ONE, gain)
            return np.array(1.0), gain
        index, weight, gain = self.terms[0].arrays
        return weight, gain if index.size == 1 else np.where(index == ABSENT, ZERO, gain)

    def sum(self, axis: int) -> "Affine":
        """Sum over one axis."""
        moved, total = (
            self.moveaxis(axis, 0),
            Affine(self.shape[:axis] + self.shape[axis + 1 :], ()),
        )
        length, many = self.shape[axis], self.shape[axis] * len(self.terms) > _MOST_TERMS
        for term in moved.terms:
            part = Affine(moved.shape, (term,))
            if length > SMALL and (product := part._sum_as_product()):
                total += product
            elif many and self.has_coordinates:
                # Sparse, so that the rows' own coordinates are found and not made columns.
                ones = np.ones((1, length))
                total += part.left_multiplied(
                    sparse.csr_array(ones) if total.shape else ones
                ).unstack(0)[0]
            else:
                total += Affine(total.shape, tuple(t for p in part.unstack(0) for t in p.terms))
        return total

    def _sum_as_product(self) -> "Affine | None":
        """Write one term's sum over the first axis as ``X @ beta``, if it is ``X * beta``."""
        (term,), rest = self.terms, self.shape[1:]
        index, weight, gain = (_compact(np.broadcast_to(a, self.shape)) for a in term.arrays)
        if term.source is None or index.size > len(index) or gain.size > len(gain):
            return None
        inner = Term(term.source, index.ravel(), np.array(1.0), gain.ravel())
        matrix = np.moveaxis(weight, 0, -1).reshape(-1, len(weight))
        matrix = np.broadcast_to(matrix, (len(matrix), self.shape[0]))
        vector = Affine(self.shape[:1], (inner,))
        is_total = len(matrix) == 1 and (gain == ONE).all()
        if is_total and isinstance(source := term.source, Product) and not source.varies:
            # A total over the rows of a design is a design of one row.
            rows, width = source.matrix.shape[0], source.inner.shape[1]
            places, shares = np.broadcast_arrays(np.maximum(inner.index, 0), matrix[0])
            totals = np.bincount(places, shares, rows * width).reshape(rows, width)
            matrix = (source.matrix.T @ totals).reshape(1, -1)
            vector = source.inner.view(np.ravel)
        product = vector.left_multiplied(matrix)
        return product.view(lambda array: array.reshape(weight.shape[1:])).broadcast(rest)

    def left_multiplied(self, matrix: Any, varies: bool = False) -> "Affine":
        """Contract the first axis with the columns of a matrix of numbers, or of registers."""
        if matrix.shape[1] != self.shape[0]:
            raise ValueError(f"a matrix of shape {matrix.shape} meets {self.shape[0]} coefficients")
        shape = (matrix.shape[0], *self.shape[1:])
        if not (self.size and matrix.shape[0]):
            return Affine(shape, ())
        inner = self.view(lambda array: array.reshape(self.shape[0], -1))
        product = Product(matrix, inner, varies)
        return Affine.of_source(product, np.arange(math.prod(shape)).reshape(shape))

    def along(self, axis: int, matrix: Any, varies: bool = False) -> "Affine":
        """Apply a matrix to the vectors along an axis."""
        return self.moveaxis(axis, 0).left_multiplied(matrix, varies).moveaxis(0, axis)

    def linear_part(self, state: Array, registers: Array) -> Array:
        """Return the value at some coordinates, less the value at zero."""
        total = np.zeros(self.shape)
        for term in self.terms:
            source, (index, weight, gain) = term.source, term.arrays
            if isinstance(source, Product):
                matrix = registers[source.matrix] if source.varies else source.matrix
                values = np.ravel(matrix @ source.inner.linear_part(state, registers))
                total += weight * registers[gain] * values[index]
            elif source is not None:
                total += weight * registers[gain] * state[index]
        return total

    def without_common_terms(self) -> "Affine":
        """Drop the terms that are the same all along the last axis, which a softmax ignores."""
        varying = (t for t in self.terms if any(a.ndim and a.shape[-1] > 1 for a in t.arrays))
        return Affine(self.shape, tuple(varying))


def _compact(array: Array) -> Array:
    """Shrink the axes that broadcasting stretched back to length one."""
    if 0 not in getattr(array, "strides", ()):
        return np.asarray(array)
    kept = (slice(1) if stride == 0 else slice(None) for stride in array.strides)
    return array[(*kept, ...)]


def join(parts: Sequence[Affine], arrange: Callable[[list[Array]], Array]) -> Affine:
    """Combine affines as ``arrange`` combines arrays, each result taken from one of them."""
    starts = np.cumsum([0, *(part.size for part in parts)])
    pool = arrange([part.positions() + start for part, start in zip(parts, starts, strict=False)])
    pool, total = np.asarray(pool, np.intp), Affine(np.shape(pool), ())
    for part, start in zip(parts, starts, strict=False):
        if part.terms:
            total += part.take(np.where(pool < start + part.size, pool - start, ABSENT))
    return total
