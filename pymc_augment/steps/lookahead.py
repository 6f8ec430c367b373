"""Draws made ahead of PyMC's asking, when nothing else in the model can affect them.

PyMC's workers report to the main process after every draw. A worker that alternates between
messages and a short draw loses its caches and its core each time; one that draws in runs does not.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from pymc_augment.reading.graph import Point

Draw: TypeAlias = tuple[Point, dict[str, Any]]

_RUN_WORK = 15e6  # Nanoseconds: too short to delay an interrupt, or to matter when left unused.
_RUN_VALUES = 250_000


def longest_run(work: float, size: int) -> int:
    """Return how many draws of this work and size to make at once."""
    return max(1, int(min(_RUN_WORK / work, _RUN_VALUES / size)))


def new_lookahead() -> dict[str, Any]:
    """Return the state of a chain that has drawn nothing ahead."""
    return {"pending": [], "last": [], "streak": 0}


def next_draw(
    ahead: dict[str, Any],
    names: list[str],
    point: Point,
    make: Callable[[Point, int], list[Draw]],
    longest: Callable[[], int],
) -> Draw:
    """Return the draw that follows a point, from those in ``ahead`` if they follow it too.

    A draw holds the step's own variables. ``make`` returns a number of them that follow a point.
    """
    pending = ahead["pending"]
    if ahead["last"] == [np.asarray(point[name]).tobytes() for name in names]:
        ahead["streak"] += 1
    else:
        pending.clear()
        ahead["streak"] = 0
    if not pending:
        # A run is never longer than the stretch that went undisturbed, so little is wasted.
        pending += make(point, min(ahead["streak"], longest()) if ahead["streak"] else 1)[::-1]
    values, stats = pending.pop()
    ahead["last"] = [values[name].tobytes() for name in names]
    return values, stats
