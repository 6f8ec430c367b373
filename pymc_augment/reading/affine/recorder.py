"""Record operations on registers, for a tape."""

from typing import Any

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.reading.limits import MOST_REGISTERS, SMALL
from pymc_augment.tape.ancestry import Ancestry
from pymc_augment.tape.tape import ONE, OPERATIONS, ZERO

LEAF = -1
"""The operation of a register that no instruction writes."""

REGISTER = np.dtype(
    [
        ("value", float),
        ("line", np.int32, 4),  # The operation and its three operands.
        ("set", np.int32),
        ("depth", np.int32),
        ("moving", bool),  # It depends on a variable of another step.
        ("factored", bool),  # It depends on a large Cholesky factor.
        ("partial", bool),  # It is NaN at some values of the hyperparameters, for all that we know.
    ]
)
_MUL, _ADD = OPERATIONS.index("mul"), OPERATIONS.index("add")
_PARTIAL = {OPERATIONS.index(name) for name in ("log", "log1p", "sqrt", "pow", "gammaln")}
_ONE_BY_ONE = 512
_MOST_ONE_BY_ONE = 200_000  # Beyond this many, recording alone would take seconds.
_MOST_FACTORS = 32


class TooLong(Exception):
    """These hyperparameters, or if there are none then all, need too long a tape."""

    def __init__(self, hypers: frozenset[int] = frozenset()) -> None:
        self.hypers = hypers


class Recorder:
    """Hands out registers. All methods take and return arrays of register numbers.

    Attributes
    ----------
    matrices : list of ndarray
        Blocks of registers that are turned into their Cholesky factor once they are written.
    """

    def __init__(self, hypers: Array) -> None:
        self._table, self._size = np.zeros(256, REGISTER), 0
        self._constants = {1.0: ONE, 0.0: ZERO}
        self._results: dict[tuple[int, ...], int] = {}
        self._sets = [frozenset[int](), *(frozenset([h]) for h in range(hypers.size))]
        self._set_ids = {own: number for number, own in enumerate(self._sets)}
        self.matrices: list[Array] = []
        self._allocate(np.array([1.0, 0.0]))
        self.hypers = self._allocate(hypers)
        self._table["set"][self.hypers] = 1 + np.arange(hypers.size)

    @property
    def table(self) -> Array:
        """A `REGISTER` for each register so far."""
        return self._table[: self._size]

    @property
    def ancestry(self) -> Ancestry:
        """The hyperparameters behind each register so far."""
        return Ancestry(self.table["set"], self._sets)

    def _allocate(self, values: Array, moving: bool = False) -> Array:
        start, self._size = self._size, self._size + values.size
        if self._size > self._table.size:
            self._table = np.concatenate([self._table[:start], np.zeros(self._size, REGISTER)])
        new = self._table[start : self._size]
        new["value"], new["moving"], new["line"][:, 0] = values.ravel(), moving, LEAF
        return np.arange(start, self._size).reshape(values.shape)

    def inputs(self, values: Any) -> Array:
        """Return consecutive registers that are rewritten whenever the context changes."""
        return self._allocate(np.asarray(values, float), True)

    def constants(self, values: Any) -> Array:
        """Return registers that hold these numbers."""
        values = np.asarray(values, float)
        if values.size == 1:
            return np.full(values.shape, self._constant(values.item()))
        distinct, which = np.unique(values, return_inverse=True)
        if distinct.size <= _ONE_BY_ONE:
            return np.array([self._constant(value) for value in distinct.tolist()], int)[which]
        registers = self._allocate(distinct)
        registers[distinct == 0], registers[distinct == 1] = ZERO, ONE
        return registers[which]

    def _constant(self, value: float) -> int:
        if value not in self._constants:
            self._constants[value] = int(self._allocate(np.array(value)))
        return self._constants[value]

    def known_values(self, registers: Array) -> Array:
        """Return what each register holds if it is a plain number, and otherwise NaN."""
        own = self._table[registers]
        is_plain = (own["line"][..., 0] == LEAF) & ~self.varies(registers)
        return np.where(is_plain, own["value"], np.nan)

    def is_owned(self, registers: Array) -> Array:
        """Say of each register whether it depends on a hyperparameter."""
        return self._table["set"][registers] != 0

    def varies(self, registers: Array) -> Array:
        """Say of each register whether it depends on any sampled variable."""
        return self.is_owned(registers) | self._table["moving"][registers]

    def generic_values(self, rng: np.random.Generator) -> Array:
        """Return unrelated values for the registers, to test an identity in them."""
        values = rng.uniform(1, 2, self._size)
        values[[ONE, ZERO]] = 1.0, 0.0
        return values

    def hypers_behind(self, registers: Array) -> frozenset[int]:
        """Return the hyperparameters that any of these registers depends on."""
        return self.ancestry.of(registers)

    def apply(self, operation: str, *operands: Array | int) -> Array:
        """Record an elementwise operation, once for each distinct set of operands."""
        arrays = np.broadcast_arrays(*operands)
        if arrays[0].size == 1:
            return np.full(arrays[0].shape, self._record(operation, *(a.item() for a in arrays)))
        if arrays[0].size > MOST_REGISTERS and any(self.is_owned(a).any() for a in arrays):
            raise TooLong
        key = arrays[0].ravel()
        for number, operand in enumerate(arrays[1:]):
            # Renumbering keeps three operands within 64 bits.
            key = np.unique(key, return_inverse=True)[1] if number else key
            key = key.astype(np.int64) * self._size + operand.ravel()
        _, distinct, which = np.unique(key, return_index=True, return_inverse=True)
        columns = [operand.ravel()[distinct] for operand in arrays]
        if distinct.size > _ONE_BY_ONE:
            results = self._record_many(operation, columns)
        else:
            rows = zip(*(column.tolist() for column in columns), strict=True)
            results = np.array([self._record(operation, *row) for row in rows], int)
        return results[which].reshape(arrays[0].shape)

    def times(self, left: Array, right: Array) -> Array:
        """Record a product, without a pass over one side if the other is all ones."""
        for one, other in ((left, right), (right, left)):
            if np.all(one == ONE):
                return other
        return self.apply("mul", left, right)

    def _record(self, operation: str, *operands: int) -> int:
        if operation in ("mul", "add"):
            operands = tuple(sorted(operands))
            neutral = ONE if operation == "mul" else ZERO
            if neutral in operands:
                return sum(operands) - neutral
            if operation == "mul" and ZERO in operands:
                return ZERO
        elif operation == "sub" and operands[1] == ZERO:
            return operands[0]
        elif operation == "pow" and operands[1] == self._constants.get(2.0):
            return self._record("mul", operands[0], operands[0])  # Far quicker, and as exact.
        line = (OPERATIONS.index(operation), *operands, *(0,) * (3 - len(operands)))
        if line not in self._results:
            _, _, sets, depths, *flags = zip(*map(self._table.item, operands), strict=True)
            moving, factored, partial = map(any, flags)
            own = self._union(sets)
            partial = partial or (own != 0 and line[0] in _PARTIAL)
            if own and len(self._results) > _MOST_ONE_BY_ONE:
                raise TooLong
            if self._size == self._table.size:
                self._table = np.concatenate([self._table, np.zeros(self._size, REGISTER)])
            self._table[self._size] = 0.0, line, own, max(depths) + 1, moving, factored, partial
            self._results[line], self._size = self._size, self._size + 1
        return self._results[line]

    def _record_many(self, operation: str, columns: list[Array]) -> Array:
        results = np.full(columns[0].size, LEAF)
        if operation in ("mul", "add"):
            for one, other in (columns, columns[::-1]):
                results = np.where(one == (ONE if operation == "mul" else ZERO), other, results)
            if operation == "mul":
                results[(columns[0] == ZERO) | (columns[1] == ZERO)] = ZERO
        new = results == LEAF
        results[new] = self._define(OPERATIONS.index(operation), [own[new] for own in columns])
        return results

    def _define(self, operation: int, columns: list[Array]) -> Array:
        """Return a new register for each set of operands."""
        table, sets = self._table, self._table["set"][columns[0]]
        for column in columns[1:]:
            span = len(self._sets)
            pairs, which = np.unique(sets.astype(int) * span + table["set"][column], False, True)
            sets = np.array([self._union(divmod(pair, span)) for pair in pairs.tolist()], int)[
                which
            ]
        if sets.any() and self._size + sets.size > MOST_REGISTERS:
            raise TooLong
        results = self._allocate(np.zeros(sets.size))
        new = self.table[self._size - sets.size :]
        new["line"][:, 0], new["set"] = operation, sets
        new["line"][:, 1 : 1 + len(columns)] = np.column_stack(columns)
        new["depth"] = 1 + max(table["depth"][column].max(initial=0) for column in columns)
        for flag in ("moving", "factored", "partial"):
            new[flag] = np.any([table[flag][column] for column in columns], axis=0)
        new["partial"] |= (sets != 0) & (operation in _PARTIAL)
        return results

    def _union(self, ids: Any) -> int:
        if len(distinct := set(ids) - {0}) <= 1:
            return int(max(ids))
        whole = frozenset[int]().union(*(self._sets[number] for number in distinct))
        if whole not in self._set_ids:
            self._set_ids[whole] = len(self._sets)
            self._sets.append(whole)
        return self._set_ids[whole]

    def cholesky(self, matrix: Array) -> Array:
        """Record the lower Cholesky factor of one large matrix."""
        lower = np.tri(len(matrix), dtype=bool)
        copies = [np.where(lower, matrix, ZERO).ravel(), np.full(matrix.size, ZERO)]
        self.matrices.append(block := self._define(_ADD, copies))
        new = self.table[block[0] :]
        new["set"] = self._union(np.unique(new["set"]).tolist())
        new["moving"], new["factored"] = new["moving"].any(), True
        return np.where(lower, block.reshape(matrix.shape), ZERO)

    def factors(self, registers: Array) -> list[Array]:
        """Undo products: return arrays of registers that multiply to these."""
        done, waiting = list[Array](), [registers]
        while waiting:
            line = self._table["line"][own := waiting.pop()]
            is_product = line[:, 0] == _MUL
            if is_product.any() and len(done) + len(waiting) < _MOST_FACTORS:
                waiting.append(np.where(is_product, line[:, 1], own))
                waiting.append(np.where(is_product, line[:, 2], ONE))
            else:
                done.append(own)
        return done

    def total(self, registers: Array) -> int:
        """Record the sum of some registers."""
        rest, result = np.ravel(registers), ZERO
        while rest.size > SMALL**2:  # By halves, so that few partial sums depend on many variables.
            half = rest.size // 2
            rest = np.r_[self.apply("add", rest[:half], rest[half : 2 * half]), rest[2 * half :]]
        for register in rest.tolist():
            result = self._record("add", result, register)
        return result
