"""A program for the log density of one row, which runs on many rows in vector loops."""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from pymc_augment.calls.flow import Call
from pymc_augment.compiling import Array, inlined, lean_kernel, pasted
from pymc_augment.costs import ROW_BORROWED, ROW_FUNCTION, ROW_STEP
from pymc_augment.tape.reverse.operations import (
    ADD,
    FIRST_BORROWED,
    FIRST_UNARY,
    LE,
    LT,
    MUL,
    SUB,
    SWITCH,
    one_value,
    values_of,
)
from pymc_augment.variates.borrowed import addresses, call_borrowed
from pymc_augment.variates.elementary import select

PREDICTOR, DATA, PICKED, SHAPE, NUMBER = range(-5, 0)
"""What a line may be in place of an operation, with the meaning of its first operand.

That is a predictor's number; a row of ``data``; a row of ``data`` that lists entries of the shape;
one entry of the shape; and an entry of ``numbers``.
"""
_TILE = 256  # Rows at a time, so that every value of a program stays in the nearest cache.


class RowProgram(NamedTuple):
    """Line ``k`` of ``code`` is an operation and three earlier lines. The last is the result.

    Attributes
    ----------
    is_shared : ndarray
        Whether each line has one value for all rows.
    data : ndarray
        Columns x its own rows.
    rows : ndarray
        Which of a likelihood's rows those are, in increasing order.
    """

    code: Array
    is_shared: Array
    numbers: Array
    data: Array
    rows: Array

    def take(self, rows: Array) -> Self:
        """Return the program for those of its rows that are among some, numbered as those are."""
        at = np.minimum(np.searchsorted(self.rows, rows), self.rows.size - 1)
        is_own = self.rows[at] == rows
        data = np.ascontiguousarray(self.data[:, at[is_own]])
        return self._replace(data=data, rows=np.flatnonzero(is_own))

    def calling(self, eta: Array, shape: Array, out: Array) -> Call:
        """Return a call that writes its rows of ``out``, which is candidates x rows.

        ``eta`` has a first axis of predictors. What is NaN or infinite becomes minus infinity.
        """
        scratch = np.zeros((len(self.code), min(self.rows.size, _TILE)))
        return partial(_run, (*self, addresses()), scratch, eta, shape, out)

    @property
    def work(self) -> float:
        """The counted cost of a row."""
        operations = self.code[~self.is_shared, 0]
        functions, borrowed = ((operations >= k).sum() for k in (FIRST_UNARY, FIRST_BORROWED))
        return float(
            ROW_STEP * operations.size + ROW_FUNCTION * functions + ROW_BORROWED * borrowed
        )


@lean_kernel
def _run(program: tuple[Array, ...], scratch: Array, eta: Array, shape: Array, out: Array) -> None:
    code, is_shared, numbers, data, rows, borrowed = program
    for candidate in range(out.shape[0]):
        for line in range(code.shape[0]):
            if is_shared[line]:
                number, values = (
                    _shared(code[line], numbers, shape[candidate], scratch, borrowed),
                    scratch[line],
                )
                for i in range(values.size):
                    values[i] = number
        for start in range(0, rows.size, _TILE):
            own = rows[start : start + _TILE]
            first, is_run = own[0], own[-1] - own[0] == own.size - 1
            for line in range(code.shape[0]):
                operation, values = code[line, 0], scratch[line][: own.size]
                if is_shared[line] or operation == DATA:
                    continue
                if operation == PREDICTOR:
                    _load(eta[code[line, 1], candidate], own, is_run, values)
                elif operation == PICKED:
                    entries = data[code[line, 1]][start:]
                    for i in range(values.size):
                        values[i] = shape[candidate, np.uint32(entries[i])]
                else:
                    a = _operand(code, code[line, 1], data, start, scratch)
                    b = _operand(code, code[line, 2], data, start, scratch)
                    c = _operand(code, code[line, 3], data, start, scratch)
                    _apply(operation, a, b, c, values, borrowed)
            result = _operand(code, code.shape[0] - 1, data, start, scratch)
            if is_run:
                target = out[candidate][first:]
                for i in range(own.size):
                    target[i] = select(result[i] < np.inf, result[i], -np.inf)
            else:
                for i in range(own.size):
                    out[candidate, np.uint32(own[i])] = select(
                        result[i] < np.inf, result[i], -np.inf
                    )


@pasted
def _operand(code: Array, line: int, data: Array, start: int, scratch: Array) -> Array:
    return data[code[line, 1]][start:] if code[line, 0] == DATA else scratch[line]


@inlined
def _load(source: Array, rows: Array, is_run: bool, out: Array) -> None:
    if is_run:
        run = source[rows[0] :]
        for i in range(out.size):
            out[i] = run[i]
    else:
        for i in range(out.size):
            out[i] = source[np.uint32(rows[i])]


@inlined
def _shared(line: Array, numbers: Array, shape: Array, scratch: Array, borrowed: Array) -> float:
    if line[0] == NUMBER:
        return numbers[line[1]]
    if line[0] == SHAPE:
        return shape[line[1]]
    a, b, c = scratch[line[1], 0], scratch[line[2], 0], scratch[line[3], 0]
    if line[0] >= FIRST_BORROWED:
        return call_borrowed(borrowed[line[0] - FIRST_BORROWED], a, b, c)
    return one_value(line[0], a, b, c)


@inlined
def _apply(operation: int, a: Array, b: Array, c: Array, out: Array, borrowed: Array) -> None:
    if operation == MUL:
        for i in range(out.size):
            out[i] = a[i] * b[i]
    elif operation == ADD:
        for i in range(out.size):
            out[i] = a[i] + b[i]
    elif operation == SUB:
        for i in range(out.size):
            out[i] = a[i] - b[i]
    elif operation >= FIRST_BORROWED:
        for i in range(out.size):
            out[i] = call_borrowed(borrowed[operation - FIRST_BORROWED], a[i], b[i], c[i])
    elif operation >= FIRST_UNARY:
        values_of(operation, a, out)
    elif operation == SWITCH:
        for i in range(out.size):
            out[i] = select(a[i] != 0.0, b[i], c[i])
    elif operation == LT:
        for i in range(out.size):
            out[i] = select(a[i] < b[i], 1.0, 0.0)
    elif operation == LE:
        for i in range(out.size):
            out[i] = select(a[i] <= b[i], 1.0, 0.0)
    else:
        for i in range(out.size):
            out[i] = select(a[i] == b[i], 1.0, 0.0)
