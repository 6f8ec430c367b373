"""How the numerical kernels are compiled."""

import contextlib
import gc
import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Never "nnan" or "ninf": infinite bounds and log densities are ordinary values here.
_STRICT = frozenset({"contract"})
_REORDERED = _STRICT | {"reassoc", "nsz"}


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
    """Compile a helper that LLVM always inlines, so that the calling loop can vectorise.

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
    decorating = partial(_jit, fastmath=set(flags), **options)
    dispatcher: Any = decorating()(function)
    if dispatcher is function:
        return cast(Function, _refuse_to_interpret)
    try:
        from pymc_augment.caching import use_cache

        use_cache(dispatcher, function)
    except Exception:  # Numba's private interfaces may fail in any way.
        # With no writable folder anywhere this fails too, and each process compiles for itself.
        with contextlib.suppress(RuntimeError):
            dispatcher = decorating(cache=True)(function)
    with contextlib.suppress(AttributeError):
        dispatcher.compile = partial(_undisturbed, dispatcher.compile)
        dispatcher._compiler.compile = partial(_NOTICE, dispatcher._compiler.compile)
    return dispatcher


def _refuse_to_interpret(*arguments: Any, **keywords: Any) -> None:
    # The kernels rest on LLVM intrinsics and on integers that wrap, which Python lacks.
    raise RuntimeError(
        "pymc_augment needs Numba's compiler, and NUMBA_DISABLE_JIT has turned it off. Unset that "
        "environment variable, and start Python again."
    )


def _undisturbed(compile: Callable[[Any], Any], signature: Any) -> Any:
    """Compile with the garbage collector paused; beside PyMC's objects it takes a fifth longer."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        with _interrupt_deferred():
            return compile(signature)
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Hold Ctrl-C until the end. Numba would not recover from one while it fills its tables."""
    usual = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return
    held: list[tuple[int, Any]] = []
    signal.signal(signal.SIGINT, lambda number, frame: held.append((number, frame)))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if held:
            usual(*held[0])


class _Notice:
    """Says once in a spell of compiling why nothing else happens."""

    PAUSE = 20  # Seconds without compiling, which end a spell.

    def __init__(self) -> None:
        self.last = -math.inf

    def __call__(self, compile: Callable[..., Any], *arguments: Any) -> Any:
        if time.monotonic() - self.last > self.PAUSE:
            logging.getLogger("pymc").info(
                "pymc_augment is compiling for this kind of model. Later runs load from a cache."
            )
        self.last = time.monotonic()
        try:
            return compile(*arguments)
        finally:
            self.last = time.monotonic()


_NOTICE = _Notice()
