"""Record scalar operations on a tape."""

from typing import Any

import numpy as np

from pymc_augment.calls.flow import cell, run
from pymc_augment.compiling import Array
from pymc_augment.gaussian.tape import ONE, OPERATIONS, ZERO, Tape
from pymc_augment.reading.limits import MOST_DENSE_COORDINATES

# Every slice of every hyperparameter runs all the instructions. Beside factoring a block, a few
# for each coordinate cost little, and the spectral density of an HSGP needs them.
_LONGEST_CODE, _CODE_FOR_A_COORDINATE = 4000, 32
_ONE_BY_ONE = 512


class TooLong(Exception):
    """The hyperparameters reach too many distinct values to be worth a tape."""


class Recorder:
    """Hands out registers. All methods take and return arrays of register numbers."""

    def __init__(self, hypers: Array, coordinates: int = 0) -> None:
        allowance = _CODE_FOR_A_COORDINATE * min(coordinates, MOST_DENSE_COORDINATES)
        self._longest = _LONGEST_CODE + allowance
        self._values, self._moving = np.zeros(256), np.zeros(256, bool)
        self._size = 0
        self._constants = {1.0: ONE, 0.0: ZERO}
        self._results: dict[tuple[int, ...], int] = {}
        self._code: list[tuple[int, ...]] = []
        self._context_code = [np.empty((0, 5), np.int32)]
        self._allocate(np.array([1.0, 0.0]), False)
        self.hypers = self._allocate(hypers, False)
        self.parents = {int(r): frozenset([h]) for h, r in enumerate(self.hypers)}

    def _allocate(self, values: Array, moving: Array | bool) -> Array:
        start, self._size = self._size, self._size + values.size
        if self._size > self._values.size:
            self._values = np.resize(self._values, 2 * self._size)
            self._moving = np.resize(self._moving, 2 * self._size)
        self._values[start : self._size], self._moving[start : self._size] = values.ravel(), moving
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
        if distinct.size > _ONE_BY_ONE:
            return self._allocate(distinct, False)[which]
        return np.array([self._constant(value) for value in distinct.tolist()], int)[which]

    def _constant(self, value: float) -> int:
        if value not in self._constants:
            self._constants[value] = int(self._allocate(np.array(value), False))
        return self._constants[value]

    def is_owned(self, registers: Array) -> Array:
        """Say of each register whether it depends on a hyperparameter."""
        table = np.zeros(self._size, bool)
        table[list(self.parents)] = True
        return table[registers]

    def generic_values(self, rng: np.random.Generator) -> Array:
        """Return unrelated values for the registers, to test an identity in them."""
        values = rng.uniform(1, 2, self._size)
        values[[ONE, ZERO]] = 1.0, 0.0
        return values

    def hypers_behind(self, registers: Array) -> frozenset[int]:
        """Return the hyperparameters that any of these registers depends on."""
        owned = np.unique(np.asarray(registers)[self.is_owned(registers)])
        return frozenset().union(*(self.parents[register] for register in owned.tolist()))

    def apply(self, operation: str, *operands: Array | int) -> Array:
        """Record an elementwise operation, once for each distinct set of operands."""
        arrays = np.broadcast_arrays(*operands)
        if arrays[0].size == 1:
            return np.full(arrays[0].shape, self._record(operation, *(a.item() for a in arrays)))
        key = arrays[0].ravel()
        for number, operand in enumerate(arrays[1:]):
            # Renumbering keeps three operands within 64 bits.
            key = np.unique(key, return_inverse=True)[1] if number else key
            key = key.astype(np.int64) * self._size + operand.ravel()
        _, distinct, which = np.unique(key, return_index=True, return_inverse=True)
        columns = [operand.ravel()[distinct] for operand in arrays]
        if distinct.size > _ONE_BY_ONE and not any(self.is_owned(c).any() for c in columns):
            moving = np.any([self._moving[column] for column in columns], axis=0)
            results = self._allocate(np.zeros(distinct.size), moving)
            code = np.zeros((distinct.size, 5), np.int32)
            code[:, : 2 + len(columns)] = np.column_stack(
                [np.full(distinct.size, OPERATIONS.index(operation)), results, *columns]
            )
            self._context_code.append(code)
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
        instruction = (OPERATIONS.index(operation), *operands, *(0,) * (3 - len(operands)))
        if instruction not in self._results:
            moving = any(self._moving[operand] for operand in operands)
            result = self._results[instruction] = int(self._allocate(np.zeros(()), moving))
            line = (instruction[0], result, *instruction[1:])
            if parents := frozenset().union(*(self.parents.get(o, ()) for o in operands)):
                self.parents[result] = parents
                self._code.append(line)
                if len(self._code) > self._longest:
                    raise TooLong
            else:
                self._context_code.append(np.array([line], np.int32))
        return self._results[instruction]

    def total(self, registers: Array) -> int:
        """Record the sum of some registers."""
        result = ZERO
        for register in np.ravel(registers).tolist():
            result = self._record("add", result, register)
        return result

    def finish(self, log_prior: int) -> Tape:
        """Return the tape, with its registers filled."""
        tape = Tape(
            np.array(self._code, np.int32).reshape(-1, 5),
            np.concatenate(self._context_code),
            self._values[: self._size].copy(),
            log_prior,
            self.parents,
            self._moving[: self._size],
        )
        tape.run_context()
        run(tape.running(self._values[self.hypers], cell()))
        return tape
