"""Who may use the cores: never BLAS, and a large pass over the rows when some are spare."""

import ctypes
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from operator import call
from typing import Any

from threadpoolctl import ThreadpoolController

from pymc_augment.calls.flow import Calls

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_MULTI_THREADED, _SINGLE_THREADED = 0, 1  # Accelerate's BLAS_THREADING


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, so that chains do not fight and sums keep their order."""
    before = [(library, library.get_num_threads()) for library in _libraries()]
    before = [(library, threads) for library, threads in before if threads and threads > 1]
    for library, _ in before:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, threads in before:
            library.set_num_threads(threads)


class _Accelerate:
    """Apple's BLAS, which threadpoolctl does not know, behind the methods of its controllers.

    The choice is between one thread and as many as it likes, and holds for the calling thread.
    """

    def __init__(self) -> None:
        library = ctypes.CDLL(_ACCELERATE)
        self._get, self._set = library.BLASGetThreading, library.BLASSetThreading

    def get_num_threads(self) -> int:
        return 1 if self._get() == _SINGLE_THREADED else 2

    def set_num_threads(self, threads: int) -> None:
        self._set(_SINGLE_THREADED if threads == 1 else _MULTI_THREADED)


@cache
def _accelerate() -> list[_Accelerate]:
    try:
        return [_Accelerate()] if sys.platform == "darwin" else []
    except (OSError, AttributeError):  # The switch came with macOS 15.
        return []


@cache
def _libraries() -> list[Any]:
    return [*ThreadpoolController().select(user_api="blas").lib_controllers, *_accelerate()]


def _start_worker() -> None:
    for library in _accelerate():
        library.set_num_threads(1)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked chain inherits the pool without its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="pymc_augment", initializer=_start_worker)


def run_stripes(stripes: Calls, cores: int) -> None:
    """Make one call for each stripe of rows.

    The stripes depend on the data alone, and each has its own sums and random streams, so the
    result is the same on any number of cores.
    """
    list(_pool(cores, os.getpid()).map(call, stripes))
