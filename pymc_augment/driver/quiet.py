"""``quiet=True``: no logging from this thread, while others go on as they were."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def silenced() -> Iterator[None]:
    """Drop what this thread logs through PyMC's handlers."""
    thread, logger = threading.get_ident(), logging.getLogger("pymc")

    def is_anothers(record: logging.LogRecord) -> bool:
        return record.thread != thread

    outlets = [logger, logging.getLogger("pymc.stats.convergence"), *logger.handlers]
    for outlet in outlets:
        outlet.addFilter(is_anothers)
    try:
        yield
    finally:
        for outlet in outlets:
            outlet.removeFilter(is_anothers)
