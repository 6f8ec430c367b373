"""SciPy's special functions, called by address from compiled code."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from scipy.special import cython_special

from pymc_augment.compiling import Array

NAMES = {
    "betainc": 3,
    "gammainc": 2,
    "gammaincc": 2,
    "i0": 1,
    "i0e": 1,
    "i1": 1,
    "i1e": 1,
    "iv": 2,
    "ive": 2,
    "kve": 2,
    "owens_t": 2,
    "psi": 1,
}
"""Each with its number of arguments."""


@cache
def addresses() -> Array:
    """Return where each of `NAMES` is in this process, in its version for doubles."""
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature_of = get_name(("PyCapsule_GetName", ctypes.pythonapi))
    pointer_of = get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))
    capsules, found = cython_special.__pyx_capi__, []  # type: ignore[attr-defined]
    for name, count in NAMES.items():
        wanted = f"double ({'double, ' * count}int __pyx_skip_dispatch)".encode()
        versions = [
            capsules.get(each) for each in (name, *(f"__pyx_fuse_{k}{name}" for k in (0, 1)))
        ]
        [capsule] = [each for each in versions if each is not None and signature_of(each) == wanted]
        found.append(pointer_of(capsule, wanted))
    return np.array(found, np.int64)


@intrinsic
def call_borrowed(typing_context: Any, address: Any, a: Any, b: Any, c: Any) -> Any:
    """Call one of them. On every 64-bit platform, it ignores any arguments beyond its own."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double, flag = ir.DoubleType(), ir.IntType(32)
        function = ir.FunctionType(double, [double, double, double, flag])
        callee = builder.inttoptr(arguments[0], function.as_pointer())
        return builder.call(callee, [*arguments[1:], flag(0)])

    return types.float64(types.int64, types.float64, types.float64, types.float64), generate
