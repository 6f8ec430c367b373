"""Turn what a ledger's outputs need into instructions, with each batch in a run of memory."""

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.costs import CALL, PRODUCT, REVERSED, ROW_BORROWED
from pymc_augment.tape.reverse import ledger as kinds
from pymc_augment.tape.reverse.ledger import FEW, Batch, CannotRecord, Ledger, is_uniform
from pymc_augment.tape.reverse.machine import (
    BORROWED,
    BY_DOTS,
    BY_ROWS,
    GATHER,
    SCALARS,
    SCALE,
    SHIFT,
    STRETCHES,
    Instruction,
    ReverseTape,
)
from pymc_augment.tape.reverse.operations import (
    ADD,
    EQ,
    FIRST_BORROWED,
    FIRST_UNARY,
    LE,
    LT,
    MUL,
    SWITCH,
)
from pymc_augment.variates.borrowed import addresses

_LONG_STRETCH = 16
_CONSTANTS = 2**30  # Their places count from here, until it is known how many others there are.


def lay_out(
    ledger: Ledger, position: Array, context: Array, outputs: Array, in_a_run: bool = False
) -> ReverseTape:
    """Return a tape that computes some registers from two vectors of inputs.

    With ``in_a_run``, it holds their values side by side. Only such a tape may call SciPy's
    functions, since a plain gradient is better compiled by PyTensor than taken by differences.
    """
    is_needed, has_slope = needed(ledger, outputs)
    borrowing = ledger.batch[
        np.flatnonzero(is_needed & (ledger.operation[: ledger.size] >= FIRST_BORROWED))
    ]
    if any(not in_a_run or ledger.batches[number].is_sequence for number in np.unique(borrowing)):
        raise CannotRecord("it has a special function with no slope here")
    layout = _Layout(ledger, np.r_[position, context])
    for batch in ledger.batches:
        if ledger.operation[batch.start] in (kinds.CONSTANT, kinds.INPUT):
            continue
        if (wanted := batch.start + np.flatnonzero(is_needed[batch.start : batch.stop])).size:
            layout.add(batch, wanted, is_flat=not has_slope[wanted].any())
    return layout.finished(position.size, outputs, in_a_run)


def needed(ledger: Ledger, outputs: Array) -> tuple[Array, Array]:
    """Say of each register whether an output needs it, and whether other than to compare it."""
    is_needed, has_slope = np.zeros((2, ledger.size), bool)
    is_needed[outputs] = has_slope[outputs] = True
    for batch in reversed(ledger.batches):
        own = slice(batch.start, batch.stop)
        if not is_needed[own].any() or ledger.operation[batch.start] in (
            kinds.CONSTANT,
            kinds.INPUT,
        ):
            continue
        if batch.factors is not None:
            is_needed[own] = True
            for factor in batch.factors:
                is_needed[factor] = True
                has_slope[factor] |= has_slope[own].any()
        elif batch.is_sequence:
            is_needed[own] = has_slope[own] = True
            is_needed[ledger.operands[own]] = has_slope[ledger.operands[own]] = True
        else:
            operation, operands = ledger.operation[batch.start], ledger.operands[own]
            is_needed[operands[is_needed[own]]] = True
            if operation not in (LT, LE, EQ):
                has_slope[operands[has_slope[own], int(operation == SWITCH) :]] = True
    return is_needed, has_slope


def _stretches(places: Array) -> Array | None:
    """Return rows of a first place, a step of zero or one, and a length; None if they are short."""
    steps = np.diff(places, append=-2)
    is_plain = (steps == 0) | (steps == 1)
    is_last = ~is_plain | (np.r_[False, is_plain[:-1]] & (steps != np.r_[0, steps[:-1]]))
    ends = 1 + np.flatnonzero(is_last)
    if ends.size > max(1, places.size // _LONG_STRETCH):
        return None
    starts = np.r_[0, ends[:-1]]
    return np.column_stack([places[starts], steps[starts] == 1, ends - starts])


class _Layout:
    def __init__(self, ledger: Ledger, inputs: Array) -> None:
        self._ledger, self._place = ledger, np.full(ledger.size, -1)
        self._place[inputs], self._size = np.arange(inputs.size), inputs.size
        self._code: list[Instruction] = []
        self._scalars, self._scalar_count = [np.empty((0, 5), int)], 0
        self._gathered, self._gathered_count = [np.empty(0, int)], 0
        self._constants, self._constant_count = [np.empty(0)], 0
        self._runs: dict[bytes, int] = {}
        self._work = float(CALL)

    def add(self, batch: Batch, registers: Array, is_flat: bool) -> None:
        """Add the instructions that compute some registers of a batch."""
        if batch.factors is not None:
            self._add_product(registers, *batch.factors)
        elif self._ledger.operation[registers[0]] >= FIRST_BORROWED:
            self._add_borrowed(registers, is_flat)
        elif batch.is_sequence or registers.size < FEW:
            self._add_scalars(registers)
        else:
            self._add_loop(registers, is_flat)

    def _reserve(self, count: int) -> int:
        self._size += count
        return self._size - count

    def _settle(self, registers: Array) -> int:
        start = self._reserve(registers.size)
        self._place[registers] = start + np.arange(registers.size)
        return start

    def _store(self, values: Array) -> int:
        self._constants.append(values)
        self._constant_count += values.size
        return _CONSTANTS + self._constant_count - values.size

    def _places(self, registers: Array) -> Array:
        """Return where some registers are. Those that are nowhere yet must be constants."""
        if (new := registers[self._place[registers] < 0]).size:
            new = np.unique(new)
            self._place[new] = self._store(self._ledger.low[new]) + np.arange(new.size)
        return self._place[registers]

    def _run(self, registers: Array) -> int:
        """Return where a run starts that holds these registers' values in order."""
        start = int(self._place[registers[0]])
        if start >= 0 and np.array_equal(self._place[registers], start + np.arange(registers.size)):
            return start
        if (key := registers.astype(int).tobytes()) not in self._runs:
            self._runs[key] = self._copy(registers)
        return self._runs[key]

    def _copy(self, registers: Array) -> int:
        if self._ledger.are_constant(registers):
            return self._store(self._ledger.low[registers])
        places, out = self._places(registers), self._reserve(registers.size)
        at, stretches = self._gathered_count, _stretches(places)
        if stretches is None:
            self._emit(Instruction(GATHER, places.size, out, at), REVERSED.gather)
        else:
            self._emit(
                Instruction(STRETCHES, places.size, out, at, len(stretches)), REVERSED.arithmetic
            )
        self._gathered.append(places if stretches is None else stretches.ravel())
        self._gathered_count += self._gathered[-1].size
        return out

    def _emit(self, instruction: Instruction, cost: float) -> None:
        self._code.append(instruction)
        self._work += REVERSED.loop + cost * instruction.length

    def _add_scalars(self, registers: Array) -> None:
        self._settle(registers)
        operations, operands = self._ledger.operation[registers], self._ledger.operands[registers]
        self._scalars.append(
            np.column_stack([operations, self._place[registers], self._places(operands)])
        )
        if not self._code or self._code[-1].operation != SCALARS:
            self._emit(Instruction(SCALARS, 0, 0, self._scalar_count), 0.0)
        self._code[-1] = self._code[-1]._replace(length=self._code[-1].length + registers.size)
        self._scalar_count += registers.size
        self._work += REVERSED.scalar * (registers.size + 2 * (operations >= FIRST_UNARY).sum())

    def _add_loop(self, registers: Array, is_flat: bool) -> None:
        operation = int(self._ledger.operation[registers[0]])
        a, b, c = self._ledger.operands[registers].T
        cost = REVERSED.function if operation >= FIRST_UNARY else REVERSED.arithmetic
        if operation in (ADD, MUL) and (is_uniform(a) or is_uniform(b)):
            vector, number = (a, b) if is_uniform(b) else (b, a)
            operation = SHIFT if operation == ADD else SCALE
            operands = [self._run(vector), int(self._places(number[:1])[0]), 0]
        else:
            operands = [self._run(a), self._run(b), self._run(c)]
        out = self._settle(registers)
        self._emit(
            Instruction(operation, registers.size, out, *operands)._replace(is_flat=is_flat), cost
        )

    def _add_borrowed(self, registers: Array, is_flat: bool) -> None:
        number = int(self._ledger.operation[registers[0]]) - FIRST_BORROWED
        a, b, c = map(self._run, self._ledger.operands[registers].T)
        out = self._settle(registers)
        self._emit(
            Instruction(BORROWED, registers.size, out, a, b, c, number, is_flat), 3 * ROW_BORROWED
        )

    def _add_product(self, registers: Array, left: Array, right: Array) -> None:
        inner, width = right.shape
        operation, held = (BY_DOTS, right.T) if inner > width else (BY_ROWS, right)
        a, b = self._run(left.ravel()), self._run(held.ravel())
        out = self._settle(registers)
        self._emit(
            Instruction(operation, registers.size, out, a, b, inner, width), 2 * PRODUCT * inner
        )

    def finished(self, size: int, outputs: Array, in_a_run: bool) -> ReverseTape:
        """Return the tape, with the constants after all that moves."""
        if in_a_run:
            outputs = self._run(outputs) + np.arange(outputs.size)
        else:
            outputs = self._places(outputs)

        def placed(array: Array, kind: type) -> Array:
            return np.where(array >= _CONSTANTS, array - _CONSTANTS + self._size, array).astype(
                kind
            )

        code = placed(np.array(self._code, int).reshape(-1, len(Instruction._fields)), np.int64)
        if (borrows := code[:, 0] == BORROWED).any():
            width = Instruction._fields.index("width")
            code[borrows, width] = addresses()[code[borrows, width]]
        return ReverseTape(
            code=code,
            # Unsigned places spare the checks for an index that counts from the end.
            scalars=placed(np.concatenate(self._scalars), np.uint32),
            places=placed(np.concatenate(self._gathered), np.uint32),
            memory=np.concatenate([np.zeros(self._size), *self._constants]),
            size=size,
            moving=self._size,
            outputs=placed(outputs, np.int64),
            work=self._work,
        )
