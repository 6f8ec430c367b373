"""Instructions of a tape that work on whole runs of registers, so that they vectorise."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Call
from pymc_augment.compiling import Array, kernel
from pymc_augment.variates.elementary import exp, expm1, log, select, softplus

RUN_OPERATIONS = (
    *("mul", "add", "sub", "div", "exp", "log", "switch", "lt", "le", "sqrt", "softplus", "tanh"),
    *("scale", "shift"),
)
_MUL, _ADD, _SUB, _DIV, _EXP, _LOG, _SWITCH, _LT, _LE, _SQRT, _SOFTPLUS, _TANH, _SCALE = range(13)


class Run(NamedTuple):
    """Write the registers ``out`` from ``operands``, which are slices of as many.

    Beside `RUN_OPERATIONS`, "gather" copies the registers that an array lists, and "cholesky"
    turns a square matrix into its lower factor in place. "scale" and "shift" multiply by, and add,
    a second operand of one register.
    """

    operation: str
    out: slice
    operands: tuple[slice | Array, ...] = ()

    def calling(self, memory: Array) -> Call:
        """Return a call that runs it on a tape's memory."""
        out = memory[self.out]
        if self.operation == "gather":
            return partial(_gather, memory, np.asarray(self.operands[0]), out)
        if self.operation == "cholesky":
            return partial(_cholesky, out.reshape(round(out.size**0.5), -1))
        a, b, c = (memory[span] for span in (*self.operands, *self.operands[:1] * 2)[:3])
        return partial(_elementwise, RUN_OPERATIONS.index(self.operation), a, b, c, out)


@kernel
def _gather(memory: Array, places: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = memory[places[i]]


def _cholesky(matrix: Array) -> None:
    try:
        matrix[:] = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        matrix[:] = np.nan


@kernel
def _elementwise(operation: int, a: Array, b: Array, c: Array, out: Array) -> None:
    every, first = range(out.size), b[0]
    if operation == _MUL:
        for i in every:
            out[i] = a[i] * b[i]
    elif operation == _ADD:
        for i in every:
            out[i] = a[i] + b[i]
    elif operation == _SUB:
        for i in every:
            out[i] = a[i] - b[i]
    elif operation == _DIV:
        for i in every:
            out[i] = a[i] / b[i]
    elif operation == _EXP:
        for i in every:
            out[i] = exp(a[i])
    elif operation == _LOG:
        for i in every:
            out[i] = log(a[i])
    elif operation == _SWITCH:
        for i in every:
            out[i] = select(a[i] != 0.0, b[i], c[i])
    elif operation == _LT:
        for i in every:
            out[i] = select(a[i] < b[i], 1.0, 0.0)
    elif operation == _LE:
        for i in every:
            out[i] = select(a[i] <= b[i], 1.0, 0.0)
    elif operation == _SQRT:
        for i in every:
            out[i] = np.sqrt(a[i])
    elif operation == _SOFTPLUS:
        for i in every:
            out[i] = softplus(a[i])
    elif operation == _TANH:
        for i in every:
            less = expm1(-2.0 * abs(a[i]))
            out[i] = select(a[i] < 0.0, less, -less) / (2.0 + less)
    elif operation == _SCALE:
        for i in every:
            out[i] = a[i] * first
    else:
        for i in every:
            out[i] = a[i] + first
