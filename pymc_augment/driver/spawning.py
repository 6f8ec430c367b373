"""What ``pm.sample`` needs on a platform that spawns its workers."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def main_not_imported() -> Iterator[None]:
    """Keep spawned workers from running the user's script again, so that it needs no guard.

    They lose nothing by it, since PyMC sends them by value whatever the script defines.
    """
    names = vars(sys.modules["__main__"])
    # What another thread has hidden, that thread puts back.
    hidden: dict[str, object] = {
        name: names[name] for name in ("__spec__", "__file__") if names.get(name) is not None
    }
    names.update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        names.update(hidden)
