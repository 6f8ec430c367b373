"""Who may use the cores: never BLAS, and a large pass over the rows when some are spare."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from operator import call
from typing import Any

from threadpoolctl import ThreadpoolController

from pymc_augment.calls.flow import Calls, run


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


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked chain inherits the pool without its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="pymc_augment")


def run_stripes(stripes: Calls, cores: int) -> None:
    """Make one call for each stripe of rows.

    The stripes depend on the data alone, and each has its own sums and random streams, so the
    result is the same on any number of cores.
    """
    if cores > 1:
        list(_pool(cores, os.getpid()).map(call, stripes))
    else:
        run(stripes)
