"""Who may use the cores: never BLAS, and a large pass over the rows when some are spare."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def serial_blas() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread, so that chains do not fight and sums keep their order."""
    return _libraries().limit(limits=1)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked chain inherits the pool without its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="pymc_augment")


def for_stripes(work: Callable[[int], None], stripes: int, cores: int) -> None:
    """Call ``work`` for each stripe of rows.

    The stripes depend on the data alone, and each has its own sums and random streams, so the
    result is the same on any number of cores.
    """
    if stripes > 1 and cores > 1:
        list(_pool(cores, os.getpid()).map(work, range(stripes)))
    else:
        for stripe in range(stripes):
            work(stripe)
