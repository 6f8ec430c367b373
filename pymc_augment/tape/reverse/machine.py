"""Run a reversible tape: forwards for its total, and backwards for the gradient."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Call
from pymc_augment.compiling import Array, inlined, internal, lean_kernel, summing_kernel
from pymc_augment.sums import add_up, dot
from pymc_augment.tape.reverse.operations import (
    ADD,
    EQ,
    FIRST_UNARY,
    LE,
    LT,
    MUL,
    SUB,
    SWITCH,
    with_slope,
    with_slopes,
)
from pymc_augment.variates.borrowed import call_borrowed
from pymc_augment.variates.elementary import select

BORROWED, SCALARS, GATHER, STRETCHES, SCALE, SHIFT, BY_ROWS, BY_DOTS = range(-8, 0)
"""The instructions that are not elementwise on whole runs.

``SCALARS`` runs ``length`` rows of the scalar code from ``a`` on. ``GATHER`` copies the registers
that ``places`` lists from ``a`` on, and ``STRETCHES`` does so for ``b`` triples there: a
register, a step of zero or one, and a length. ``SCALE`` and ``SHIFT``
have one register ``b``. The last two multiply a matrix ``a``, of ``c`` columns, by ``b``, which
has ``width`` columns and is held by rows, or by columns. ``BORROWED`` calls SciPy's function at the
address ``width``.
"""
_NUDGE = 1e-6


class Instruction(NamedTuple):
    """Write ``length`` registers from ``out`` on. One that no gradient passes ``is_flat``."""

    operation: int
    length: int
    out: int
    a: int
    b: int = 0
    c: int = 0
    width: int = 0
    is_flat: int = 0


class Passes(NamedTuple):
    """``forwards`` writes ``results``; ``backwards`` the gradient of their sum by ``weights``.

    ``inputs`` is the position that they are of.
    """

    forwards: Call
    inputs: Array
    results: Array
    weights: Array
    backwards: Call


@dataclass(frozen=True)
class ReverseTape:
    """A function of ``size`` numbers, and of some context that follows them in ``memory``.

    Attributes
    ----------
    code : ndarray
        A row for each `Instruction`.
    scalars : ndarray
        Rows of operation, result and three operands.
    moving : int
        How many registers are not constants. They come first.
    outputs : ndarray
        The registers of the results. The gradient is that of the first.
    work : float
        The counted cost of both passes.
    """

    code: Array
    scalars: Array
    places: Array
    memory: Array
    size: int
    moving: int
    outputs: Array
    work: float

    def calling(self, position: Array, context: Array, out: Array) -> Call:
        """Return a call that writes the gradient and then the total, with a memory of its own."""
        buffers = self.memory.copy(), np.zeros(self.memory.size), np.zeros(self.moving)
        program = self.code, self.scalars, self.places
        return partial(_evaluate, program, buffers, int(self.outputs[0]), position, context, out)

    def in_two_passes(self, position: Array, context: Array, gradient: Array) -> "Passes":
        """Bind a tape whose outputs are one run, for a function of them that it cannot hold."""
        buffers = self.memory.copy(), np.zeros(self.memory.size), np.zeros(self.moving)
        program, first = (self.code, self.scalars, self.places), int(self.outputs[0])
        weights = np.zeros(self.outputs.size)
        return Passes(
            forwards=partial(_from_inputs, program, buffers, position, context),
            inputs=buffers[0][: position.size],
            results=buffers[0][first : first + weights.size],
            weights=weights,
            backwards=partial(_from_weights, program, buffers, first, weights, gradient),
        )

    def calling_forwards(self, position: Array, out: Array) -> Call:
        """Return a call that writes the results alone, of a tape that has no context."""
        program, buffers = (
            (self.code, self.scalars, self.places),
            (self.memory.copy(), np.zeros(self.moving)),
        )
        return partial(_compute, program, buffers, self.outputs, position, out)


@lean_kernel
def _evaluate(
    program: tuple[Array, Array, Array],
    buffers: tuple[Array, Array, Array],
    total: int,
    position: Array,
    context: Array,
    out: Array,
) -> None:
    _from_inputs(program, buffers, position, context)
    last = out[position.size :]
    last[0] = 1.0
    _from_weights(program, buffers, total, last, out[: position.size])
    last[0] = buffers[0][total]


@lean_kernel
def _from_inputs(
    program: tuple[Array, Array, Array],
    buffers: tuple[Array, Array, Array],
    position: Array,
    context: Array,
) -> None:
    memory, _, slopes = buffers
    for i in range(position.size):
        memory[i] = position[i]
    rest = memory[position.size :]
    for i in range(context.size):
        rest[i] = context[i]
    _all_forwards(program, memory, slopes)


@lean_kernel
def _from_weights(
    program: tuple[Array, Array, Array],
    buffers: tuple[Array, Array, Array],
    first: int,
    weights: Array,
    gradient: Array,
) -> None:
    code, scalars, places = program
    memory, adjoints, slopes = buffers
    for i in range(slopes.size):
        adjoints[i] = 0.0
    of_results = adjoints[first:]
    for i in range(weights.size):
        of_results[i] = weights[i]
    for line in range(code.shape[0] - 1, -1, -1):
        if not code[line, 7]:
            _backwards(code[line], scalars, places, memory, slopes, adjoints)
    for i in range(gradient.size):
        gradient[i] = adjoints[i]


@lean_kernel
def _compute(
    program: tuple[Array, Array, Array],
    buffers: tuple[Array, Array],
    outputs: Array,
    position: Array,
    out: Array,
) -> None:
    memory, slopes = buffers
    for i in range(position.size):
        memory[i] = position[i]
    _all_forwards(program, memory, slopes)
    for i in range(outputs.size):
        out[i] = memory[outputs[i]]


@lean_kernel
def _all_forwards(program: tuple[Array, Array, Array], memory: Array, slopes: Array) -> None:
    code, scalars, places = program
    for line in range(code.shape[0]):
        _forwards(code[line], scalars, places, memory, slopes)


@inlined
def _forwards(line: Array, scalars: Array, places: Array, memory: Array, slopes: Array) -> None:
    operation, count, at = line[0], line[1], line[2]
    if operation == SCALARS:
        _scalars_forwards(scalars[line[3] : line[3] + count], memory, slopes)
        return
    out = memory[at : at + count]
    if operation == GATHER:
        sources = places[line[3] :]
        for i in range(count):
            out[i] = memory[sources[i]]
        return
    if operation == STRETCHES:
        for k in range(line[3], line[3] + 3 * line[4], 3):
            source, part, out = memory[places[k] :], out[: places[k + 2]], out[places[k + 2] :]
            if places[k + 1]:
                for i in range(part.size):
                    part[i] = source[i]
            else:
                _fill(source[0], part)
        return
    a, b, c = memory[line[3] :], memory[line[4] :], memory[line[5] :]
    if operation >= FIRST_UNARY:
        with_slopes(operation, a, out, slopes[at:])
    elif operation == BORROWED:
        for i in range(count):
            out[i] = call_borrowed(line[6], a[i], b[i], c[i])
    elif operation == ADD:
        for i in range(count):
            out[i] = a[i] + b[i]
    elif operation == SUB:
        for i in range(count):
            out[i] = a[i] - b[i]
    elif operation == MUL:
        for i in range(count):
            out[i] = a[i] * b[i]
    elif operation == SCALE:
        number = b[0]
        for i in range(count):
            out[i] = a[i] * number
    elif operation == SHIFT:
        number = b[0]
        for i in range(count):
            out[i] = a[i] + number
    elif operation == SWITCH:
        for i in range(count):
            out[i] = select(a[i] != 0.0, b[i], c[i])
    elif operation == LT:
        for i in range(count):
            out[i] = select(a[i] < b[i], 1.0, 0.0)
    elif operation == LE:
        for i in range(count):
            out[i] = select(a[i] <= b[i], 1.0, 0.0)
    elif operation == EQ:
        for i in range(count):
            out[i] = select(a[i] == b[i], 1.0, 0.0)
    else:
        inner, width = line[5], line[6]
        _fill(0.0, out)
        for row in range(count // width):
            of_left, result = a[row * inner : (row + 1) * inner], out[row * width :][:width]
            if operation == BY_ROWS:
                _add_combination(of_left, b, result)
            else:
                _add_dots(of_left, b, result)


@inlined
def _backwards(
    line: Array, scalars: Array, places: Array, memory: Array, slopes: Array, adjoints: Array
) -> None:
    operation, count, at, moving = line[0], line[1], line[2], slopes.size
    if operation == SCALARS:
        _scalars_backwards(scalars[line[3] : line[3] + count], memory, slopes, adjoints)
        return
    own = adjoints[at : at + count]
    if operation == GATHER:
        sources = places[line[3] :]
        for i in range(count):
            adjoints[sources[i]] += own[i]
        return
    if operation == STRETCHES:
        for k in range(line[3], line[3] + 3 * line[4], 3):
            part, own = own[: places[k + 2]], own[places[k + 2] :]
            if places[k + 1]:
                _add_multiple(1.0, part, adjoints[places[k] :])
            else:
                adjoints[places[k]] += add_up(part)
        return
    a, b, to_a, to_b = (
        memory[line[3] :],
        memory[line[4] :],
        adjoints[line[3] :],
        adjoints[line[4] :],
    )
    a_moves, b_moves = line[3] < moving, line[4] < moving
    if operation >= FIRST_UNARY:
        _add_products(own, slopes[at:], to_a)
    elif operation == BORROWED:
        _add_differences(line, memory, moving, adjoints)
    elif operation in (ADD, SUB):
        if a_moves:
            _add_multiple(1.0, own, to_a)
        if b_moves:
            _add_multiple(1.0 if operation == ADD else -1.0, own, to_b)
    elif operation == MUL:
        if a_moves:
            _add_products(own, b, to_a)
        if b_moves:
            _add_products(own, a, to_b)
    elif operation == SCALE:
        if a_moves:
            _add_multiple(b[0], own, to_a)
        if b_moves:
            to_b[0] += _sum_of_products(own, a)
    elif operation == SHIFT:
        if a_moves:
            _add_multiple(1.0, own, to_a)
        if b_moves:
            to_b[0] += add_up(own)
    elif operation == SWITCH:
        if b_moves:
            for i in range(count):
                to_b[i] += select(a[i] != 0.0, own[i], 0.0)
        if line[5] < moving:
            to_c = adjoints[line[5] :]
            for i in range(count):
                to_c[i] += select(a[i] != 0.0, 0.0, own[i])
    elif operation in (BY_ROWS, BY_DOTS):
        inner, width = line[5], line[6]
        for row in range(count // width):
            of_result, span = own[row * width :][:width], slice(row * inner, (row + 1) * inner)
            if a_moves and operation == BY_ROWS:
                _add_dots(of_result, b, to_a[span])
            elif a_moves:
                _add_combination(of_result, b, to_a[span])
            if b_moves:
                weights, vector = (
                    (a[span], of_result) if operation == BY_ROWS else (of_result, a[span])
                )
                for k in range(weights.size):
                    _add_multiple(weights[k], vector, to_b[k * vector.size :])


@internal
def _add_differences(line: Array, memory: Array, moving: int, adjoints: Array) -> None:
    """Take a borrowed function's slopes from differences. NUTS is exact with any such gradient."""
    for i in range(line[1]):
        own, value = adjoints[line[2] + i], memory[line[2] + i]
        for column in range(3, 6):
            at = line[column] + i
            # An unused operand repeats the first.
            if own == 0.0 or at >= moving or (column > 3 and line[column] == line[3]):
                continue
            saved = memory[at]
            memory[at] = moved = saved * (1.0 - _NUDGE)
            a, b, c = memory[line[3] + i], memory[line[4] + i], memory[line[5] + i]
            slope = (value - call_borrowed(line[6], a, b, c)) / (saved - moved)
            memory[at] = saved
            adjoints[at] += select(abs(slope) < np.inf, own * slope, 0.0)


@internal
def _scalars_forwards(code: Array, memory: Array, slopes: Array) -> None:
    for i in range(code.shape[0]):
        operation, at, a, b = code[i, 0], code[i, 1], memory[code[i, 2]], memory[code[i, 3]]
        if operation == MUL:
            memory[at] = a * b
        elif operation == ADD:
            memory[at] = a + b
        elif operation == SUB:
            memory[at] = a - b
        elif operation >= FIRST_UNARY:
            memory[at], slopes[at] = with_slope(np.int64(operation), a)  # type: ignore[arg-type]
        elif operation == SWITCH:
            memory[at] = b if a != 0.0 else memory[code[i, 4]]
        elif operation == LT:
            memory[at] = a < b
        elif operation == LE:
            memory[at] = a <= b
        else:
            memory[at] = a == b


@internal
def _scalars_backwards(code: Array, memory: Array, slopes: Array, adjoints: Array) -> None:
    for i in range(code.shape[0] - 1, -1, -1):
        operation, at, a, b = code[i, 0], code[i, 1], code[i, 2], code[i, 3]
        own = adjoints[at]
        if own == 0.0:
            continue
        if operation == MUL:
            adjoints[a] += select(memory[b] != 0.0, own * memory[b], 0.0)
            adjoints[b] += select(memory[a] != 0.0, own * memory[a], 0.0)
        elif operation == ADD:
            adjoints[a] += own
            adjoints[b] += own
        elif operation == SUB:
            adjoints[a] += own
            adjoints[b] -= own
        elif operation >= FIRST_UNARY:
            adjoints[a] += own * slopes[at]
        elif operation == SWITCH:
            adjoints[b if memory[a] != 0.0 else code[i, 4]] += own


@inlined
def _fill(number: float, out: Array) -> None:
    for i in range(out.size):
        out[i] = number


# The branch that a switch did not take has an adjoint of zero, and may hold infinities or NaN. The
# root of a parameter times a zero has an infinite slope. So here, zero times anything is zero.


@internal
def _add_multiple(number: float, own: Array, out: Array) -> None:
    for i in range(own.size):
        out[i] += select(own[i] != 0.0, number * own[i], 0.0)


@internal
def _add_products(own: Array, factors: Array, out: Array) -> None:
    for i in range(own.size):
        out[i] += select((own[i] != 0.0) & (factors[i] != 0.0), own[i] * factors[i], 0.0)


@summing_kernel
def _sum_of_products(own: Array, factors: Array) -> float:
    total = 0.0
    for i in range(own.size):
        total += select((own[i] != 0.0) & (factors[i] != 0.0), own[i] * factors[i], 0.0)
    return total


@internal
def _add_combination(weights: Array, rows: Array, out: Array) -> None:
    """Add a weighted sum of the rows of a flat matrix, four at a time."""
    width, whole = out.size, weights.size // 4 * 4
    for k in range(0, whole, 4):
        p, q, r, s = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        first, second = rows[k * width :], rows[(k + 1) * width :]
        third, fourth = rows[(k + 2) * width :], rows[(k + 3) * width :]
        for i in range(width):
            out[i] += p * first[i] + q * second[i] + r * third[i] + s * fourth[i]
    for k in range(whole, weights.size):
        weight, row = weights[k], rows[k * width :]
        for i in range(width):
            out[i] += weight * row[i]


@internal
def _add_dots(vector: Array, rows: Array, out: Array) -> None:
    """Add the product of each row of a flat matrix with a vector."""
    for k in range(out.size):
        out[k] += dot(vector, rows[k * vector.size :])
