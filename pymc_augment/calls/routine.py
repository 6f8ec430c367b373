"""Run a list of calls from compiled code.

Calling a kernel from Python costs a microsecond or two, which on a small model is more than its
arithmetic. Compiling each model's moves as a whole would cost seconds. A routine does neither: it
writes its calls down as instructions, which one small kernel follows.
"""

import warnings
from functools import cache
from typing import Any

import numpy as np

from pymc_augment.calls.flow import Call, Calls, Into, When, While, run
from pymc_augment.calls.native import WIDTHS, address_of, call_at, float_at, lay_out
from pymc_augment.calls.trial import try_out
from pymc_augment.compiling import Array, lean_kernel

# An instruction is its operation, the distance to the next, and then its operands.
_KERNEL, _PYTHON, _JUMP, _JUMP_IF_ZERO, _STOP = range(5)
_NARROW, _MEDIUM, _WIDE = WIDTHS
_RUNS_BEFORE_LINKING = 8  # Linking costs about as much as it saves in this many runs.


class Routine:
    """Calls that are made again and again. Linked or not, they give the same result."""

    def __init__(self, calls: Calls) -> None:
        self.calls = calls
        self._runs = 0
        self._code = np.empty(0, np.int64)

    def __call__(self) -> None:
        self._runs += 1
        if self._runs == 8 * _RUNS_BEFORE_LINKING and self._code.size and self._python:
            self._link()  # A rare branch's kernels may have been compiled since.
        if not self._code.size:
            if self._runs <= _RUNS_BEFORE_LINKING or not _can_link():
                run(self.calls)
                return
            self._link()
        at = _follow(self._code, 0)
        while at:
            self._python[at]()
            at = _follow(self._code, at)

    def link(self) -> None:
        """Write the instructions now, if kernels can be called by address."""
        if _can_link():
            self._link()

    def _link(self) -> None:
        linker = _Linker()
        linker.add(self.calls)
        # A call may read past its own words, so the last one needs some after it.
        code = np.array(linker.code + [_STOP] * _WIDE, np.int64)
        self._python, self._unread, self._code = linker.python, linker.unread, code

    def __reduce__(self) -> tuple[Any, ...]:
        # Addresses would be wrong in a copy.
        return Routine, (self.calls,)


@cache
def _can_link() -> bool:
    """Try calling by address, once in a process. That also compiles `_follow`."""

    def linked(call: Call) -> Routine:
        routine = Routine([call])
        routine._link()
        if routine._python:
            raise TypeError("a kernel's arguments are not laid out as expected")
        return routine

    try:
        try_out(linked)
    except Exception as error:  # Numba's private interfaces may fail in any way.
        warnings.warn(
            "pymc_augment cannot call its kernels by address with this Numba on this platform "
            f"({type(error).__name__}: {error}). It calls them from Python, which gives the same "
            "draws, more slowly on small models. Please report this.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


class _Linker:
    def __init__(self) -> None:
        self.code: list[int] = []
        self.python: dict[int, Call] = {}
        self.unread = np.zeros(1)  # Receives results that nothing wants.
        self._unread_at = address_of(self.unread)
        self._instructions: dict[int, list[int] | None] = {}

    def add(self, calls: Calls) -> None:
        for call in calls:
            if isinstance(call, When):
                skip = self._jump(_JUMP_IF_ZERO, call.condition)
                self.add(call.then)
                if call.otherwise:
                    leave = self._jump(_JUMP, self.unread)
                    self._land(skip)
                    self.add(call.otherwise)
                    skip = leave
                self._land(skip)
            elif isinstance(call, While):
                test = self._jump(_JUMP_IF_ZERO, call.condition)
                self.add(call.body)
                self.code += _JUMP, test - len(self.code)
                self._land(test)
            elif (instruction := self._instruction(call)) is not None:
                self.code += instruction
            else:
                self.code += _PYTHON, 2
                self.python[len(self.code)] = call

    def _jump(self, operation: int, condition: Array) -> int:
        self.code += operation, 0, _address_of_cell(condition)
        return len(self.code) - 3

    def _land(self, jump: int) -> None:
        self.code[jump + 1] = len(self.code) - jump

    def _instruction(self, call: Call) -> list[int] | None:
        if id(call) not in self._instructions:
            if isinstance(call, Into):
                found, result = lay_out(call.call, True), _address_of_cell(call.out)
            else:
                found, result = lay_out(call, False), self._unread_at
            self._instructions[id(call)] = found and [
                *(_KERNEL, 4 + len(found[1])),
                *(found[0], result),
                *found[1],
            ]
        return self._instructions[id(call)]


def _address_of_cell(cell: Array) -> int:
    if cell.dtype != float or not cell.size:
        raise TypeError("A cell must hold a float64.")
    return address_of(cell)


@lean_kernel
def _follow(code: Array, at: int) -> int:
    """Return 0 at the end, or where to resume after a call from Python."""
    while code[at] != _STOP:
        operation, distance = code[at], code[at + 1]
        if operation == _KERNEL:
            if distance - 2 <= _NARROW:
                call_at(code, at + 2, _NARROW)
            elif distance - 2 <= _MEDIUM:
                call_at(code, at + 2, _MEDIUM)
            else:
                call_at(code, at + 2, _WIDE)
        elif operation == _PYTHON:
            return at + distance
        elif operation == _JUMP_IF_ZERO and float_at(code[at + 2]) != 0.0:
            distance = 3
        at += distance
    return 0
