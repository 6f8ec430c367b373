"""Move a chain's start away from the others', so that R-hat can tell whether they have met."""

from collections.abc import Collection

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.reading.graph import Point

REACHES = 1.0, 0.5, 0.25, 0.125, 0.03, 0.0
"""To be tried in turn, until a start is possible."""
_MOST_FLIPS = 16  # On average. Half of thousands of indicators would take long to switch off.


def scattered(
    point: Point, uniforms: dict[str, Array], reach: float, flags: Collection[str]
) -> Point:
    """Return a point with some variables moved, by a uniform number for each entry.

    Continuous ones move by up to ``reach`` on the unconstrained scale. At a reach of one, each
    entry of the 0-or-1 variables in ``flags`` is flipped with even odds, unless they are many.
    """
    moved = dict(point)
    for name, uniform in uniforms.items():
        value = np.asarray(point[name])
        if name in flags:
            flips = uniform < reach * min(0.5, _MOST_FLIPS / max(value.size, 1))
            moved[name] = np.asarray(np.where(flips, 1 - value, value), value.dtype)
        elif value.dtype.kind == "f":
            moved[name] = np.asarray(value + reach * (2 * uniform - 1), value.dtype)
    return moved
