"""Lists of calls that take no arguments, with branches and loops.

A move is written once as such a list. Whatever changes between its runs is kept in an array, and a
single number in a *cell*: an array of one float.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from pymc_augment.compiling import Array, kernel

Call: TypeAlias = Callable[[], Any]
Calls: TypeAlias = Sequence[Call]
Arrays: TypeAlias = tuple[Array, ...]


def cell(value: float = 0.0) -> Array:
    """Return a new cell."""
    return np.full(1, value, float)


OFF, ON = cell(0), cell(1)
"""Cells that nothing writes to."""


def run(calls: Calls) -> None:
    """Make the calls in order."""
    for call in calls:
        call()


@dataclass(slots=True, eq=False)
class Into:
    """Make a call, and keep the float that it returns in a cell."""

    out: Array
    call: Call

    def __call__(self) -> None:
        self.out[0] = self.call()


@dataclass(slots=True, eq=False)
class When:
    """Make some calls if a cell is not zero, and others if it is."""

    condition: Array
    then: Calls
    otherwise: Calls = ()

    def __call__(self) -> None:
        run(self.then if self.condition[0] else self.otherwise)


@dataclass(slots=True, eq=False)
class While:
    """Repeat some calls until a cell is zero."""

    condition: Array
    body: Calls

    def __call__(self) -> None:
        while self.condition[0]:
            run(self.body)


def together(calls: Calls) -> Call:
    """Return some calls as one."""
    return calls[0] if len(calls) == 1 else When(ON, calls)


def flat(array: Array) -> Array:
    """Return a contiguous array as a vector that shares its memory."""
    if not array.flags.c_contiguous:
        raise ValueError("A call can only be bound to a contiguous array.")
    return array.reshape(-1)


def copying(source: Array, out: Array) -> Call:
    """Return a call that copies floats to an array of the same size, or one float to all of it."""
    if source.size not in (1, out.size):
        raise ValueError(f"Cannot copy {source.size} values to {out.size}.")
    return partial(copy, flat(source), flat(out))


def clearing(out: Array) -> Call:
    """Return a call that fills an array of floats with zeros."""
    return copying(OFF, out)


@kernel
def copy(source: Array, out: Array) -> None:
    """Copy a contiguous array to another of its size, or one value to all of it."""
    if source.size == out.size:
        for i in range(out.size):
            out.flat[i] = source.flat[i]
    else:
        value = source.flat[0]
        for i in range(out.size):
            out.flat[i] = value
