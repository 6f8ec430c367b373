"""Move a chain's start away from the others', so that R-hat can tell whether they have met."""

from collections.abc import Callable, Collection, Iterable

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.reading.graph import Point

REACHES = 1.0, 0.5, 0.25, 0.125, 0.03, 0.0
"""To be tried in turn, until a start is possible."""
_HOPELESS = 30  # Times the size of the log density at the centre.
_OTHER_WAYS = range(3, 23, 2)  # Multiples of uniform numbers, which are as good as new ones.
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


def apart(
    centre: Point, uniforms: dict[str, Array], log_density: Callable[[Point], float], size: int
) -> Point:
    """Scatter each continuous variable as far as it can go without making the start hopeless.

    A path from a density of e**-1e10 flings the other variables out, and they never come back.
    """
    at_centre = log_density(centre)
    least = at_centre - _HOPELESS * (abs(at_centre) + size + 10)

    def first_fair(points: Iterable[Point], otherwise: Point) -> Point:
        return next((point for point in points if log_density(point) > least), otherwise)

    tries = [scattered(centre, uniforms, REACHES[0], ())]
    if least == -np.inf:  # The centre is on a wall or behind one, and so is half of any way out.
        ways = [uniforms, {name: 1 - uniform for name, uniform in uniforms.items()}]
        ways += [{name: u * odd % 1 for name, u in uniforms.items()} for odd in _OTHER_WAYS]
        tries = [scattered(centre, way, reach, ()) for way in ways for reach in REACHES[:-1]]
    point = first_fair(tries, centre)
    for name in uniforms if point is centre else ():
        tries = [scattered(point, {name: uniforms[name]}, reach, ()) for reach in REACHES]
        point = first_fair(tries, point)
    return point
