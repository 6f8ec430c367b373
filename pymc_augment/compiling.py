"""How the numerical kernels are compiled and cached."""

import contextlib
import gc
import hashlib
import logging
import math
import time
from collections.abc import Callable
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache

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
    dispatcher: Any = _jit(fastmath=set(flags), **options)(function)
    if dispatcher is function:
        return cast(Function, _refuse_to_interpret)
    dispatcher.compile = partial(_without_collecting, dispatcher.compile)
    dispatcher._compiler.compile = partial(_NOTICE, dispatcher._compiler.compile)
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


def _digest() -> str:
    """Hash the package's source as it is on disk now."""
    digest, waiting = hashlib.sha256(), [resources.files(__name__.partition(".")[0])]
    while waiting:
        for entry in sorted(waiting.pop().iterdir(), key=lambda entry: entry.name):
            if entry.name.endswith(".py") and entry.is_file():
                digest.update(entry.name.encode() + hashlib.sha256(entry.read_bytes()).digest())
            elif entry.name != "__pycache__" and entry.is_dir():
                waiting.append(entry)
    return digest.hexdigest()[:12]


# A kernel holds code, constants and flags from any file, so the whole package is its key.
_IMPORTED = _digest()
_PREFIX = "pma-"


class _Files(CompileResultCacheImpl):
    """Names a kernel's files by the key, so that two versions never write to the same one."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return f"{_PREFIX}{_IMPORTED}-{super().get_filename_base(fullname, abiflags)}"


class _Cache(FunctionCache):
    """Numba's disk cache, for one version of the package at a time."""

    _impl_class = _Files

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with contextlib.suppress(OSError):
            return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # A full disk should cost time, and not the run.
            # After an upgrade this process may hold modules of both versions.
            if _digest() == _IMPORTED:
                for file in Path(self.cache_path).glob(f"{_PREFIX}*"):
                    if not file.name.startswith(_PREFIX + _IMPORTED):
                        file.unlink(missing_ok=True)
                super().save_overload(sig, data)
