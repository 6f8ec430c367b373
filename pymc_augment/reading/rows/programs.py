"""Sort recorded rows into kinds that share one program, and say what each predictor holds."""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.reading.rows.terms import MOST_PREDICTORS, Recorded, last_predictors
from pymc_augment.tape.reverse.ledger import CONSTANT, INPUT, PRODUCT, CannotRecord, is_uniform
from pymc_augment.tape.reverse.operations import ADD, GAMMALN, MUL, SUB
from pymc_augment.tape.rows import DATA, NUMBER, PICKED, PREDICTOR, SHAPE, RowProgram
from pymc_augment.tape.tape import ONE

COUPLED = "its density couples rows, or has too many numbers a row"
_ROUNDING = 1e-15
_MOST_KINDS, _MOST_LINES, _MOST_DEPTH = 40, 1500, 200


class Source(NamedTuple):
    """One predictor: each row's entry of the graph of this number, or -1 if it needs none."""

    graph: int
    entries: Array


class _Differ(Exception):
    """The rows do not all take the same steps. Those with one label may."""

    def __init__(self, labels: Array) -> None:
        self.labels = labels


def programs_of(recorded: Recorded) -> tuple[list[RowProgram], list[Source]]:
    """Return the programs and their predictors, or raise `CannotRecord`."""
    programs, sources = _sorted(recorded, recorded.rows)
    if recorded.requirements.size:
        programs, sources = _sorted(recorded, _with_requirements(recorded, sources))
    return programs, sources


def _with_requirements(recorded: Recorded, sources: list[Source]) -> Array:
    """Give each requirement to a row that reads its predictors, or if it has none, to every row."""
    ledger, rows = recorded.ledger, recorded.rows.copy()
    last, reader = last_predictors(ledger, recorded.predictors)[0], np.zeros(ledger.size, int)
    for graph, entries in sources:
        reader[recorded.predictors[graph].ravel()[entries[entries >= 0]]] = np.flatnonzero(
            entries >= 0
        )
    never, behind = ledger.constants(-np.inf), last[recorded.requirements]
    shared, conditions = recorded.requirements[behind < 0], recorded.requirements[behind >= 0]
    readers = reader[behind[behind >= 0]]
    for _ in range(4 * MOST_PREDICTORS):
        if not conditions.size:
            break
        places, firsts = np.unique(readers, return_index=True)
        rows[places] = ledger.apply("switch", conditions[firsts], rows[places], never)
        readers, conditions = np.delete(readers, firsts), np.delete(conditions, firsts)
    if conditions.size:
        raise CannotRecord(COUPLED)
    if shared.size >= rows.size and shared.size % rows.size == 0:  # Of a shape and each row's data.
        every = shared.reshape(-1, rows.size)
    else:
        every = shared[:, None]
    return ledger.apply("switch", ledger.folded("mul", every), rows, never)


def _sorted(recorded: Recorded, results: Array) -> tuple[list[RowProgram], list[Source]]:
    waiting, writers = [np.arange(results.size)], list[_Writer]()
    while waiting:
        rows = waiting.pop()
        try:
            writers.append(_Writer(recorded, rows, results))
        except _Differ as error:
            waiting += [rows[error.labels == label] for label in np.unique(error.labels)]
        if len(waiting) + len(writers) > _MOST_KINDS:
            raise CannotRecord(COUPLED)
    slots = sorted({slot for writer in writers for slot in writer.entries})
    if len(slots) > MOST_PREDICTORS:
        raise CannotRecord(COUPLED)
    sources = [Source(graph, np.full(results.size, -1)) for graph, *_ in slots]
    for writer in writers:
        for slot, entries in writer.entries.items():
            sources[slots.index(slot)].entries[writer.rows] = entries
    return [writer.program(slots) for writer in writers], sources


_Slot = tuple[int, bool, int]
"""A predictor's graph; whether that is not by row; and its column, or else its rank in the row."""


class _Writer:
    """Follows some rows back from their results, all in step, and writes a line for each step."""

    def __init__(self, recorded: Recorded, rows: Array, results: Array) -> None:
        self._recorded, self._ledger, self.rows = recorded, recorded.ledger, rows
        self._count = results.size
        self._code: list[tuple[int, ...]] = []
        self._is_shared: list[bool] = []
        self._numbers: list[float] = []
        self._data: list[Array] = []
        self._slots: dict[int, _Slot] = {}
        self._lines: dict[bytes, int] = {}
        self.entries: dict[_Slot, Array] = {}
        self._lower_by_rounding(self._line(self._without_constants(results[rows]), depth=0))

    def _lower_by_rounding(self, result: int) -> None:
        """Subtract what the differences of log gamma functions may have lost.

        At a precision of 1e30 their rounding alone is 1e15, which would be a peak that no chain
        leaves. This changes the density by no more than its own rounding does.
        """
        logs = [line for line, (operation, *_) in enumerate(self._code) if operation == GAMMALN]
        if len(logs) > 1:
            logs.sort(key=lambda line: not self._is_shared[line])
            total = reduce(partial(self._operate, ADD), logs)
            self._operate(SUB, result, self._operate(MUL, total, self._number(_ROUNDING)))

    def _number(self, value: float) -> int:
        self._numbers.append(value)
        return self._write(NUMBER, len(self._numbers) - 1, is_shared=True)

    def _without_constants(self, registers: Array) -> Array:
        ledger = self._ledger
        while is_uniform(operations := ledger.operation[registers]) and operations[0] in (ADD, SUB):
            first, second = ledger.operands[registers, :2].T
            if np.isfinite(ledger.known_values(second)).all():
                registers = first
            elif operations[0] == ADD and np.isfinite(ledger.known_values(first)).all():
                registers = second
            else:
                break
        return registers

    def _write(self, operation: int, *operands: int, is_shared: bool) -> int:
        if len(self._code) > _MOST_LINES:
            raise CannotRecord(COUPLED)
        self._code.append((operation, *operands, *operands[:1] * (3 - len(operands))))
        self._is_shared.append(is_shared)
        return len(self._code) - 1

    def _operate(self, operation: int, *lines: int) -> int:
        return self._write(
            operation, *lines, is_shared=all(self._is_shared[line] for line in lines)
        )

    def _line(self, registers: Array, depth: int) -> int:
        if depth > _MOST_DEPTH:
            raise CannotRecord(COUPLED)
        if (key := registers.astype(np.int32).tobytes()) not in self._lines:
            self._lines[key] = self._new_line(registers, depth + 1)
        return self._lines[key]

    def _new_line(self, registers: Array, depth: int) -> int:
        ledger = self._ledger
        if not is_uniform(operations := ledger.operation[registers]):
            raise _Differ(operations)
        if (operation := int(operations[0])) == CONSTANT:
            if is_uniform(values := ledger.low[registers]):
                return self._number(values[0])
            self._data.append(values)
            return self._write(DATA, len(self._data) - 1, is_shared=False)
        if operation == INPUT:
            return self._input(registers)
        if operation == PRODUCT:
            return self._product(registers, depth)
        return self._operate(
            operation, *(self._line(each, depth) for each in ledger.operands[registers].T)
        )

    def _product(self, registers: Array, depth: int) -> int:
        if not is_uniform(batches := self._ledger.batch[registers]):
            raise _Differ(batches)
        batch = self._ledger.batches[batches[0]]
        assert batch.factors is not None
        left, right = batch.factors
        rows, columns = np.divmod(registers - batch.start, right.shape[1])
        total = None
        for k in range(len(right)):
            factors = [each for each in (left[rows, k], right[k, columns]) if (each != ONE).any()]
            lines = [self._line(each, depth) for each in factors or [left[rows, k]]]
            term = lines[0] if len(lines) == 1 else self._operate(MUL, *lines)
            total = term if total is None else self._operate(ADD, total, term)
        assert total is not None
        return total

    def _input(self, registers: Array) -> int:
        predictors, shapes = self._recorded.predictors, self._recorded.shapes
        starts = [each.min(initial=registers.max() + 1) for each in (*predictors, shapes)]
        sizes = [each.size for each in (*predictors, shapes)]
        graphs = np.full(registers.size, -1)
        for number, (start, size) in enumerate(zip(starts, sizes, strict=True)):
            graphs[(start <= registers) & (registers < start + size)] = number
        if not is_uniform(graphs):
            raise _Differ(graphs)
        if (graph := int(graphs[0])) < 0:
            raise CannotRecord("a variable enters it in a way that was not foreseen")
        entries = registers - starts[graph]
        if graph < len(predictors):
            slot = self._slot(graph, entries)
            self.entries[slot], self._slots[len(self._code)] = entries, slot
            if len(self.entries) > MOST_PREDICTORS:
                raise CannotRecord(COUPLED)
            return self._write(PREDICTOR, 0, is_shared=False)
        if is_uniform(entries):
            return self._write(SHAPE, int(entries[0]), is_shared=True)
        self._data.append(entries.astype(float))
        return self._write(PICKED, len(self._data) - 1, is_shared=False)

    def _slot(self, graph: int, entries: Array) -> _Slot:
        width, rest = divmod(self._recorded.predictors[graph].size, self._count)
        if width and not rest:
            for rows, columns in (np.divmod(entries, width), np.divmod(entries, self._count)[::-1]):
                if np.array_equal(rows, self.rows):
                    if not is_uniform(columns):
                        raise _Differ(columns)
                    return graph, False, int(columns[0])
        return graph, True, sum(slot[:2] == (graph, True) for slot in self.entries)

    def program(self, slots: list[_Slot]) -> RowProgram:
        """Return what it has written, given the likelihood's predictors."""
        code = np.array(self._code, np.int64)
        for line, slot in self._slots.items():
            code[line, 1:] = slots.index(slot)
        data = np.reshape(self._data, (len(self._data), self.rows.size))
        return RowProgram(
            code, np.array(self._is_shared), np.array(self._numbers, float), data, self.rows
        )
