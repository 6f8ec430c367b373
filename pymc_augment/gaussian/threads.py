"""Who may use the cores: never BLAS, and a large pass over the rows when some are spare."""

import ctypes
import os
import sys
import threading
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
    own = _hold(_accelerate())
    _SHARED.enter()
    try:
        yield
    finally:
        _SHARED.leave()
        _set(own)


def _hold(libraries: list[Any]) -> dict[Any, int]:
    """Limit some libraries to one thread; return how many those had that had more."""
    counts = {library: library.get_num_threads() for library in libraries}
    before = {library: threads for library, threads in counts.items() if threads and threads > 1}
    _set(dict.fromkeys(before, 1))
    return before


def _set(counts: dict[Any, int]) -> None:
    for library, threads in counts.items():
        # Newer threadpoolctl obeys only the first thread that asked, until that is cleared.
        let_go = getattr(library, "clear_controlling_thread", lambda force: None)
        let_go(force=True)
        library.set_num_threads(threads)
        let_go(force=True)


class _SharedLimit:
    """The limit of libraries that have one for the whole process. The last holder lifts it."""

    def __init__(self) -> None:
        self._holders, self._before = 0, dict[Any, int]()
        self.unlock()

    def unlock(self) -> None:
        """Take a new lock: a forked process lacks the thread that may hold the old one."""
        self._lock = threading.Lock()

    def enter(self) -> None:
        with self._lock:
            self._holders += 1
            self._before = _hold(_libraries()) | self._before

    def leave(self) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                _set(self._before)
                self._before = {}


_SHARED = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_SHARED.unlock)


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
    return ThreadpoolController().select(user_api="blas").lib_controllers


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
