"""Record operations on arrays of registers, in the batches that will become vector loops.

An array of register numbers stands for an array of values, so indexing and reshaping cost nothing.
"""

from functools import partial, reduce
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.tape.reverse.operations import (
    CODES,
    EXP,
    IN_NUMPY,
    MUL,
    SIGMOID,
    SOFTPLUS,
    bounds,
    real_line,
)
from pymc_augment.tape.tape import ONE, ZERO

CONSTANT, INPUT, PRODUCT = -1, -2, -3
"""What stands for the operation of a register that no elementwise one writes."""
FEW = 6
"""Fewer operations than this are not worth a loop."""
_MOST_REGISTERS, _MOST_SQUARINGS, _MOST_LOOPS = 8_000_000, 10, 200
_LEAST_MERGED = 64
_MOST_POWERS = 4  # Distinct ones; each is a different sequence of products.
_COLUMNS: dict[str, Any] = {
    "operation": np.int8,
    "operands": (np.int32, 3),
    "low": float,
    "high": float,
    "batch": np.int32,
    "in_loop": bool,
}


class CannotRecord(Exception):
    """The tape has no rule for an operation, or would be too long to pay."""


class Batch(NamedTuple):
    """The registers from ``start`` to ``stop``, which are computed together.

    In one that ``is_sequence``, each has an operation of its own, and may read those before it. A
    product of matrices has ``factors``, and holds its result by rows.
    """

    start: int
    stop: int
    is_sequence: bool = False
    factors: tuple[Array, Array] | None = None


class Ledger:
    """Hands out registers. All methods take and return arrays of register numbers.

    Attributes
    ----------
    operation, operands, batch : ndarray
        How each register is computed. Unused operands repeat the first.
    low, high : ndarray
        Its `bounds`, which for a constant are its value.
    in_loop : ndarray
        It belongs to the body of a loop, and changes from step to step.
    requirements : list or None
        If it is a list, it gets the checks of parameters, which are then in no register's value.
    largest_matrix : int
        The most rows of a matrix that may be factored. By default, where LAPACK gets quicker.
    """

    operation: Array
    operands: Array
    low: Array
    high: Array
    batch: Array
    in_loop: Array
    requirements: list[int] | None = None
    largest_matrix = 32

    def __init__(self, most: int = _MOST_REGISTERS) -> None:
        self._most = most
        self.size, self.batches = 0, list[Batch]()
        for name, kind in _COLUMNS.items():
            setattr(self, name, np.zeros(1024, kind))
        self._numbers: dict[float, int] = {}
        self._results: dict[tuple[Any, ...], Array] = {}
        self._shares: set[tuple[int, bytes]] = set()
        assert (self.constants(1.0), self.constants(0.0)) == (ONE, ZERO)

    def allocate(self, count: int, operation: Array | int, **kind: Any) -> Array:
        """Return the registers of a new batch, of which nothing is known."""
        start, stop = self.size, self.size + count
        if stop > self._most:
            raise CannotRecord("it has too many values")
        if stop > self.low.size:
            for name, dtype in _COLUMNS.items():
                longer = np.zeros(2 * stop, dtype)
                longer[:start] = getattr(self, name)[:start]
                setattr(self, name, longer)
        self.operation[start:stop], self.batch[start:stop] = operation, len(self.batches)
        self.low[start:stop] = self.high[start:stop] = np.nan
        self.batches.append(Batch(start, stop, **kind))
        self.size = stop
        return np.arange(start, stop)

    def inputs(self, shape: tuple[int, ...], in_loop: bool = False) -> Array:
        """Return registers that the caller fills."""
        registers = self.allocate(int(np.prod(shape)), INPUT)
        self.in_loop[registers] = in_loop
        return registers.reshape(shape)

    def finite_inputs(self, count: int) -> Array:
        """Return registers that the caller fills with finite numbers."""
        registers = self.inputs((count,))
        self.note_finite(registers)
        return registers

    def note_finite(self, registers: Array) -> None:
        """Know that a vector of registers holds finite numbers."""
        self.low[registers], self.high[registers] = real_line(registers.size)

    def constants(self, values: Any) -> Array:
        """Return registers that hold these numbers."""
        values = np.asarray(values, float)
        if not values.size or not is_uniform(values):
            registers = self.allocate(values.size, CONSTANT)
            self.low[registers] = self.high[registers] = values.ravel()
            return registers.reshape(values.shape)
        if (number := float(values.flat[0])) not in self._numbers:
            [register] = self.allocate(1, CONSTANT)
            self.low[register] = self.high[register] = number
            self._numbers[number] = register
        return np.full(values.shape, self._numbers[number])

    def are_constant(self, registers: Array) -> bool:
        """Say whether all of some registers hold plain numbers."""
        return bool((self.operation[registers] == CONSTANT).all())

    def known_values(self, registers: Array) -> Array:
        """Return what each register holds if it is a plain number, and otherwise NaN."""
        return np.where(self.operation[registers] == CONSTANT, self.low[registers], np.nan)

    def apply(self, name: str, *operands: Array | int) -> Array:
        """Record an elementwise operation: one of `IN_NUMPY`, "div", "pow", "max" or "min"."""
        if name in ("max", "min"):
            first, second = operands if name == "max" else operands[::-1]
            return self.apply("switch", self.apply("lt", first, second), operands[1], operands[0])
        if name == "div":
            return self.apply("mul", operands[0], self.apply("reciprocal", operands[1]))
        arrays = np.broadcast_arrays(*operands)
        axes = _longest_last(arrays[0].shape)
        columns = [array.transpose(axes).ravel() for array in arrays]
        with np.errstate(all="ignore"):
            found = self._power(*columns) if name == "pow" else self._simplified(name, columns)
            found = self._once_each(name, columns) if found is None else found
        return found.reshape(arrays[0].transpose(axes).shape).transpose(np.argsort(axes))

    def _simplified(self, name: str, columns: list[Array]) -> Array | None:
        """Return a shorter or a stabler form. A rule for only some entries would split a loop."""
        first, last = columns[0], columns[-1]
        if name == "switch" and self.are_constant(first):
            return np.where(self.low[first] != 0, columns[1], last)
        if all(map(self.are_constant, columns)):
            return self.constants(IN_NUMPY[name](*(self.low[column] for column in columns)))
        if name in ("add", "sub", "mul") and (ruling := self._infinity(name, columns)) is not None:
            return ruling
        if name in ("add", "mul"):
            for one, other in ((first, last), (last, first)):
                if (one == (ONE if name == "mul" else ZERO)).all():
                    return other
                if name == "mul" and (one == ZERO).all():
                    return one
        elif name == "sub" and (last == ZERO).all():
            return first
        elif name == "sub" and last.size >= FEW and is_uniform(last) and not is_uniform(first):
            return self.apply("add", first, self.apply("sub", ZERO, last[0]))
        elif name == "log" and (self.operation[first] == EXP).all():
            return self.operands[first, 0].astype(int)
        elif name == "log" and (self.operation[first] == SIGMOID).all():
            return self._negated(self.apply("softplus", self._negated(self.operands[first, 0])))
        elif name == "exp" and (softplus := self._under_minus(first)) is not None:
            if (self.operation[softplus] == SOFTPLUS).all():
                return self.apply("sigmoid", self._negated(self.operands[softplus, 0]))
        elif name == "gammaincc" and (self.known_values(first) == 1).all():  # A hurdle's, at zero.
            return self.apply("exp", self._negated(last))
        elif name == "betainc" and (self.known_values(columns[1]) == 1).all():
            return self.apply("pow", last, first)
        elif name == "log1p" and (self.operation[first] == EXP).all():
            return self.apply("softplus", self.operands[first, 0])
        elif name == "sub" and (first == ONE).all() and (self.operation[last] == SIGMOID).all():
            return self.apply("sigmoid", self._negated(self.operands[last, 0]))
        elif name == "eq" and np.isfinite(self.low[first]).all() and np.isinf(self.low[last]).all():
            return np.full(first.size, ZERO)
        return None

    def _infinity(self, name: str, columns: list[Array]) -> Array | None:
        """Return the result if an infinite operand settles it, as an open limit of a range does."""
        for fixed, other in (columns, columns[::-1]):
            if not (np.isinf(self.low[fixed[0]]) and np.isinf(self.known_values(fixed)).all()):
                continue
            if (self.low[other] > (0 if name == "mul" else -np.inf)).all():
                sign = -1 if name == "sub" and fixed is columns[1] else 1
                return self.constants(sign * self.low[fixed])
        return None

    def _under_minus(self, registers: Array) -> Array | None:
        """Return what some registers are the negatives of, if they were recorded so."""
        sides = self.operands[registers]
        is_product = (self.operation[registers] == MUL).all()
        if is_product and (self.known_values(sides[:, 0]) == -1).all():
            return sides[:, 1].astype(int)
        return None

    def _negated(self, registers: Array) -> Array:
        if (positive := self._under_minus(registers)) is not None:
            return positive
        return self.apply("mul", self.constants(-1.0), registers)

    def _power(self, base: Array, exponent: Array) -> Array:
        """Multiply out the powers that are known to be whole."""
        known = self.known_values(exponent)
        is_whole = (known == np.round(known)) & (np.abs(known) < 2**_MOST_SQUARINGS)
        is_whole &= np.unique(known[is_whole]).size <= _MOST_POWERS
        result, rest = np.full(base.size, ONE), ~is_whole
        if base.size and (known == 0.5).all():
            return self.apply("sqrt", base)
        if rest.any():
            result[rest] = self._real_power(base[rest], exponent[rest])
        left, square = np.where(is_whole, np.abs(known), 0).astype(int), base.copy()
        while left.any():
            is_odd, left = left % 2 == 1, left // 2
            result[is_odd] = self.apply("mul", result[is_odd], square[is_odd])
            square[left > 0] = self.apply("mul", square[left > 0], square[left > 0])
        inverted = is_whole & (known < 0)
        result[inverted] = self.apply("reciprocal", result[inverted])
        return result

    def _real_power(self, base: Array, exponent: Array) -> Array:
        do, number = self.apply, self.constants
        if (self.low[base] > 0).all():
            return do("exp", do("mul", exponent, do("log", base)))
        # A zero exponent gives one, whatever the log of the base.
        log_size = do("mul", exponent, do("log", do("abs", base)))
        size = do("exp", do("switch", do("eq", exponent, ZERO), ZERO, log_size))
        if (self.low[base] >= 0).all():
            return size
        half = do("mul", exponent, number(0.5))
        parity = do("sub", half, do("floor", half))
        if_not_even = do("switch", do("eq", parity, number(0.5)), number(-1.0), number(np.nan))
        if_negative = do("switch", do("eq", parity, ZERO), ONE, if_not_even)
        return do("mul", size, do("switch", do("lt", base, ZERO), if_negative, ONE))

    def _once_each(self, name: str, columns: list[Array]) -> Array:
        key = (name, *(column.astype(np.int32).tobytes() for column in columns))
        if key not in self._results:
            distinct, which = self._distinct(columns)
            self._results[key] = self._define(name, [each[distinct] for each in columns])[which]
        return self._results[key]

    def _distinct(self, columns: list[Array]) -> tuple[Any, Any]:
        """Return the entries to compute, and which of those each entry equals.

        Rows keep their order unless that at least halves the work, since another costs a gather.
        """
        size, every = columns[0].size, slice(None)
        varying = [column for column in columns if not is_uniform(column)]
        if not varying:
            return slice(1), np.zeros(size, int)
        moving = [column for column in varying if not self.are_constant(column)]
        if any((column[1:] > column[:-1]).all() for column in moving):
            return every, every
        key = np.zeros(size, np.int64)
        for column in varying:
            labels = self.low[column] if self.are_constant(column) else column
            key = key * size + np.unique(labels, return_inverse=True)[1]
            _, distinct, key = np.unique(key, return_index=True, return_inverse=True)
            if 2 * distinct.size > size:
                whole = next((each for each in moving if np.unique(each).size == size), None)
                if whole is None:
                    return every, every
                return (order := np.argsort(whole)), np.argsort(order)  # As in a transpose.
        return distinct, key

    def _define(self, name: str, columns: list[Array]) -> Array:
        registers = self.allocate(columns[0].size, CODES[name])
        new = slice(registers[0], registers[-1] + 1)
        for number in range(3):
            self.operands[new, number] = columns[number if number < len(columns) else 0]
        lows, highs = ([ends[column] for column in columns] for ends in (self.low, self.high))
        self.low[new], self.high[new] = bounds(name, lows, highs)
        if name == "mul" and np.array_equal(columns[0], columns[1]):
            self.low[new] = np.maximum(self.low[new], 0)
        if name in ("lt", "le", "eq") and (self.low[new] == self.high[new]).all():
            return np.where(self.low[new] > 0, ONE, ZERO)
        self.in_loop[new] = reduce(np.logical_or, (self.in_loop[column] for column in columns))
        return registers

    def product(self, left: Array, right: Array) -> Array:
        """Record a product of two matrices."""
        (rows, inner), columns = left.shape, right.shape[1]
        in_loop = self.in_loop[left].any() or self.in_loop[right].any()
        if in_loop or inner < 2 or rows * inner * columns < 2 * FEW:
            return self.folded("add", self.apply("mul", left.T[:, :, None], right[:, None, :]))
        if self.are_constant(left) and self.are_constant(right):
            return self.constants(self.low[left] @ self.low[right])
        if rows > columns:  # The inner loops run along a row of the result.
            return self.product(right.T, left.T).T
        if columns >= _LEAST_MERGED and self.are_constant(right):
            distinct, which = _distinct_columns(self.low[right])
            if 2 * distinct.size <= columns:  # As in a design of a few factors.
                return self.product(left, right[:, distinct])[:, which]
        registers = self.allocate(rows * columns, PRODUCT, factors=(left, right))
        if np.isfinite(self.low[left]).all() and np.isfinite(self.low[right]).all():
            self.low[registers], self.high[registers] = real_line(registers.size)
            if (least := min(self.low[left].min(), self.low[right].min())) >= 0:
                self.low[registers] = min(least, np.nextafter(0, 1))
        return registers.reshape(rows, columns)

    def total(self, registers: Array) -> Array:
        """Record the sums along the last axis."""
        *shape, count = registers.shape
        rows = registers.reshape(int(np.prod(shape)), count)
        if (count, rows.tobytes()) in self._shares:
            return np.full(shape, ONE)
        if count < FEW <= len(rows) and (is_zero := self._are_zero(rows)).mean() > 0.25:
            # As in a design of indicators. What is left of each row comes first.
            rows = np.take_along_axis(
                np.where(is_zero, ZERO, rows), np.argsort(is_zero, axis=1, kind="stable"), axis=1
            )
            return self.folded("add", rows.T).reshape(shape)
        return self.product(rows, np.full((count, 1), ONE)).reshape(shape)

    def _are_zero(self, registers: Array) -> Array:
        sides = self.operands[registers][..., :2]
        vanishes = (self.known_values(sides) == 0).any(-1) & np.isfinite(self.low[sides]).all(-1)
        return (self.known_values(registers) == 0) | ((self.operation[registers] == MUL) & vanishes)

    def note_shares(self, registers: Array) -> None:
        """Know that these add up to one along the last axis, which spares a check of that."""
        self._shares.add((registers.shape[-1], registers.tobytes()))
        self.high[registers] = np.minimum(self.high[registers], 1.0)

    def folded(self, name: str, registers: Array) -> Array:
        """Record the sums, products or extremes along the first axis, by halves."""
        if len(registers) < FEW <= registers[:1].size:  # Each is then likely to be a run.
            return reduce(partial(self.apply, name), registers)
        while (half := len(registers) // 2) > 0:
            pairs = self.apply(name, registers[:half], registers[half : 2 * half])
            registers = np.concatenate([pairs, registers[2 * half :]])
        if len(registers):
            return registers[0, ...]
        return np.full(registers.shape[1:], ONE if name == "mul" else ZERO)

    def running(self, name: str, registers: Array) -> Array:
        """Record the cumulative sums or products along the last axis."""
        *shape, count = registers.shape
        if count < 2 or not registers.size:
            return registers
        if registers.size >= FEW * count and count <= _MOST_LOOPS:
            columns = accumulate(np.moveaxis(registers, -1, 0), partial(self.apply, name))
            return np.stack(list(columns), axis=-1)
        rest = registers[..., 1:]
        new = self.allocate(rest.size, CODES[name], is_sequence=True).reshape(*shape, count - 1)
        results = np.concatenate([registers[..., :1], new], axis=-1)
        self.operands[new] = np.stack([rest, results[..., :-1], rest], axis=-1)
        self.in_loop[new] = self.in_loop[registers].any()
        if np.isfinite(self.low[registers]).all():
            self.low[new.ravel()], self.high[new.ravel()] = real_line(new.size)
        return results


def _distinct_columns(matrix: Array) -> tuple[Array, Array]:
    """Return one of each set of equal columns, and which of those each column equals."""
    keys = np.random.default_rng(0).uniform(1, 2, len(matrix)) @ matrix
    _, distinct, which = np.unique(keys, return_index=True, return_inverse=True)
    if 2 * distinct.size > keys.size or not np.array_equal(matrix[:, distinct[which]], matrix):
        return np.arange(keys.size), np.arange(keys.size)
    return distinct, which


def _longest_last(shape: tuple[int, ...]) -> list[int]:
    """Return an order of the axes in which what is broadcast repeats in the longest stretches."""
    return sorted(range(len(shape)), key=shape.__getitem__)


def is_uniform(array: Array) -> bool:
    """Say whether all entries are equal."""
    return array.size == 1 or bool((array == array.flat[0]).all())
