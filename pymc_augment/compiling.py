"""How the numerical kernels are compiled and cached."""

import contextlib
import gc
import hashlib
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic

Array: TypeAlias = np.ndarray[Any, Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Never "nnan" or "ninf": infinite bounds and log densities are ordinary values here.
_STRICT = frozenset({"contract"})
_REORDERED = _STRICT | {"reassoc", "nsz"}
_COMPILED = Dispatcher, _Intrinsic


def kernel(function: Function) -> Function:
    """Compile a function that Python or another kernel calls. It releases the GIL."""
    return _compile(function, _STRICT)


def summing_kernel(function: Function) -> Function:
    """Compile a kernel whose sums may be reordered, so that they vectorise.

    Keep special functions out of these: reordering would spoil their range reductions.
    """
    return _compile(function, _REORDERED)


def lean_kernel(function: Function) -> Function:
    """Compile a kernel that allocates nothing, without reference counts in it or its callees.

    Where tuples of arrays pass through many small helpers, counting would cost as much as those.
    """
    return _compile(function, _STRICT, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a scalar helper that LLVM always inlines, so the calling loop can vectorise.

    Python cannot call it, which halves its compile time.
    """
    return _jit(fastmath=set(_STRICT), forceinline=True, no_cpython_wrapper=True)(function)


def internal(function: Function) -> Function:
    """Compile a helper that only kernels call, and leave inlining to LLVM."""
    return _jit(fastmath=set(_STRICT), no_cpython_wrapper=True)(function)


def pasted(function: Function) -> Function:
    """Compile a helper with loops into its caller's text, so that LLVM optimises it only once."""
    return numba.njit(inline="always")(function)


_jit = partial(numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True)


def _compile(function: Function, flags: frozenset[str], **options: Any) -> Function:
    dispatcher: Any = _jit(fastmath=set(flags), **options)(function)
    if dispatcher is function:
        return cast(Function, _refuse_to_interpret)
    dispatcher.compile = partial(_without_collecting, dispatcher.compile)
    # With no writable folder anywhere, each process compiles for itself.
    with contextlib.suppress(RuntimeError):
        dispatcher._cache = _Cache(function)
    return dispatcher


def _refuse_to_interpret(*arguments: Any, **keywords: Any) -> None:
    # The kernels rest on LLVM intrinsics and on integers that wrap, which Python lacks.
    raise RuntimeError(
        "pymc_augment needs Numba's compiler, and NUMBA_DISABLE_JIT has turned it off. Unset that "
        "environment variable, and start Python again."
    )


def _without_collecting(compile: Callable[[Any], Any], signature: Any) -> Any:
    """Compile with the garbage collector paused; beside PyMC's objects it takes a fifth longer."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return compile(signature)
    finally:
        if was_enabled:
            gc.enable()


class _Cache(FunctionCache):
    """Numba's disk cache, also keyed by the other modules whose code a kernel inlines."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return (*super()._index_key(sig, codegen), _digest(self._py_func.__module__))


@cache
def _digest(module_name: str) -> str:
    """Hash the source of a module and of all the modules that it takes compiled code from."""
    module: Any = sys.modules[module_name]
    sources = {value.__module__ for value in vars(module).values() if isinstance(value, _COMPILED)}
    digest = hashlib.sha256(module.__loader__.get_data(module.__file__))
    for source in sorted(sources - {module_name}):
        digest.update(_digest(source).encode())
    return digest.hexdigest()
