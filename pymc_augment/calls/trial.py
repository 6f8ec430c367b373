"""A trial of calling by address, which rests on a convention that Numba keeps private."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import as_strided

from pymc_augment.calls.flow import Call, Into, cell, copying
from pymc_augment.calls.native import WIDTHS
from pymc_augment.compiling import Array, lean_kernel

_OTHER_WORDS = 2 + 2 + 3 * 5  # Numba's own, the two integers, and three arrays without their axes.
_COMPLAINT = "The last word is negative."


def try_out(linked: Callable[[Call], Call]) -> None:
    """Raise unless the calls that ``linked`` returns do what their originals do from Python."""
    out = cell()
    for width in WIDTHS:
        a, b, c = _arrays_of((width - _OTHER_WORDS) // 2)
        call = partial(_checksum, width, ((a, b), c, 2**40 + 1))
        expected = call()
        linked(Into(out, call))()
        if out[0] != expected:
            raise ValueError(f"a call of {width} words gave {out[0]}, not {expected}")
    try:
        linked(partial(_checksum, 0, ((a, b), c, -1)))()
    except ArithmeticError as error:
        if error.args != (_COMPLAINT,):
            raise
    else:
        raise ValueError("a kernel's error was lost")
    # Only now is it safe for a kernel to follow an address that it was given.
    write = copying(cell(0.5), out)
    write()
    out[0] = 0.0
    linked(write)()
    if out[0] != 0.5:
        raise ValueError("a kernel's write was lost")


def _arrays_of(axes: int) -> list[Array]:
    """Return three arrays with so many axes in all, and no two strides alike. None may be read."""
    thirds = np.array_split(np.arange(axes), 3)
    return [as_strided(cell(), 2 + own % 3, 8 * (own + 2)) for own in thirds]


@lean_kernel
def _checksum(first: int, rest: tuple[tuple[Array, Array], Array, int]) -> float:
    """Mix the arguments' words in order. It follows no address, so a wrong one does no harm."""
    (a, b), c, last = rest  # Numba has one model for tuples of one type, and another for mixed.
    if last < 0:
        raise ArithmeticError(_COMPLAINT)
    total = np.int64(0)
    for word in (first, a.size, b.size, c.size, last):
        total = 31 * total + word
    for address in (a.ctypes.data, b.ctypes.data, c.ctypes.data):
        total = 31 * total + np.int64(address)
    for word in a.shape + a.strides + b.shape + b.strides + c.shape + c.strides:
        total = 31 * total + word
    return float(total % (2**53 - 111))
