"""Normal vectors within bounds, in the coordinates of the GHK simulator.

A vector is ``root @ deviates``. Given the earlier deviates, each is a standard normal on an
interval, and its *quantile* is its place there by probability. As a function of the quantiles, the
density is the product of the intervals' probabilities (Geweke, 1991). The vectors lie along the
last axis, so that the kernels vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_augment.compiling import Array, inlined, internal, lean_kernel
from pymc_augment.sums import add_up
from pymc_augment.variates.elementary import exp, log, select
from pymc_augment.variates.normal import ndtr, ndtri_inside
from pymc_augment.variates.stream import reserve, uniform_at
from pymc_augment.variates.truncated_normal import (
    clamp,
    level_between,
    next_extreme,
    quantile_between,
)

FAR = 35.0
"""An interval that is over so many sds away counts as impossible."""
_EDGE = 2.0**-53
_DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)


class Region(NamedTuple):
    """The rows of a lower triangular ``root``, end to end, and bounds on the first entries."""

    root: Array
    lower: Array
    upper: Array


class Place(NamedTuple):
    """Where each vector is. ``low`` and ``high`` are its deviates' bounds, with a probability of
    ``mass`` between them. ``spare`` is two rows of room, and ``has_two_sides`` a flag.
    """

    deviates: Array
    quantiles: Array
    low: Array
    high: Array
    mass: Array
    spare: Array
    has_two_sides: Array


@inlined
def packed(row: int, column: int) -> int:
    """Return the place of an entry of a lower triangle."""
    return row * (row + 1) // 2 + column


@internal
def combine(root: Array, deviates: Array, row: int, count: int, out: Array) -> None:
    """Write one entry of the vectors, as far as their first ``count`` deviates go."""
    for i in range(out.size):
        out[i] = 0.0
    for k in range(count):
        weights, own = root[packed(row, k)], deviates[k]
        for i in range(out.size):
            out[i] += weights[i] * own[i]


@internal
def _measure(region: Region, place: Place, j: int) -> float:
    """Find one entry's intervals, and return the log of their probability.

    One that lies mostly above zero is mirrored, since only small probabilities are accurate. The
    probability below it is then left in the first row of ``spare``.
    """
    low, high, mass, start, work = (
        place.low[j],
        place.high[j],
        place.mass[j],
        place.spare[0],
        place.spare[1],
    )
    lower, upper, scale = region.lower[j], region.upper[j], region.root[packed(j, j)]
    combine(region.root, place.deviates, j, j, work)
    for i in range(work.size):
        inverse = 1.0 / scale[i]
        low[i], high[i] = (lower[i] - work[i]) * inverse, (upper[i] - work[i]) * inverse
    for i in range(work.size):
        start[i] = 0.0
    for i in range(work.size * place.has_two_sides[0]):
        start[i] = ndtr(select(low[i] > -high[i], -high[i], low[i]))
    for i in range(work.size):
        inner = select(low[i] > -high[i], -low[i], high[i])
        mass[i] = select(inner > -FAR, ndtr(inner) - start[i], 0.0)
    for i in range(work.size):
        work[i] = log(mass[i])
    return add_up(work)


@lean_kernel
def from_quantiles(base: Array, region: Region, place: Place) -> float:
    """Write the deviates. Return a log density plus that of the quantiles."""
    total, start, levels = base[0], place.spare[0], place.spare[1]
    for j in range(place.mass.shape[0]):
        total += _measure(region, place, j)
        low, high, mass, own, out = (
            place.low[j],
            place.high[j],
            place.mass[j],
            place.quantiles[j],
            place.deviates[j],
        )
        for i in range(out.size):
            share = select(low[i] > -high[i], 1.0 - own[i], own[i])
            levels[i] = clamp(start[i] + share * mass[i], 1e-300, 1.0 - _EDGE)
        for i in range(out.size):
            levels[i] = ndtri_inside(levels[i])
        for i in range(out.size):
            out[i] = clamp(select(low[i] > -high[i], -levels[i], levels[i]), low[i], high[i])
    return total if total < np.inf else -np.inf


@lean_kernel
def to_quantiles(base: Array, region: Region, place: Place) -> float:
    """Do the reverse. A deviate outside its interval is moved to the edge."""
    total, start, levels = base[0], place.spare[0], place.spare[1]
    for j in range(place.mass.shape[0]):
        total += _measure(region, place, j)
        low, high, mass, own, out = (
            place.low[j],
            place.high[j],
            place.mass[j],
            place.deviates[j],
            place.quantiles[j],
        )
        for i in range(out.size):
            own[i] = clamp(own[i], low[i], high[i])
        for i in range(out.size):
            levels[i] = ndtr(select(low[i] > -high[i], -own[i], own[i]))
        for i in range(out.size):
            share = select(mass[i] > 0.0, (levels[i] - start[i]) / mass[i], 0.5)
            out[i] = clamp(select(low[i] > -high[i], 1.0 - share, share), _EDGE, 1.0 - _EDGE)
    return total if total < np.inf else -np.inf


@lean_kernel
def differentiate(region: Region, place: Place, of_deviates: Array, out: Region) -> None:
    """Write the slopes of `from_quantiles`' result, with the quantiles held."""
    by_low, by_high = place.spare[0], place.spare[1]
    for n in range(of_deviates.size):
        of_deviates.flat[n] = 0.0
    for j in range(place.mass.shape[0] - 1, -1, -1):
        low, high, mass, own = place.low[j], place.high[j], place.mass[j], place.deviates[j]
        quantile, later, scale = place.quantiles[j], of_deviates[j], region.root[packed(j, j)]
        to_lower, to_upper, to_scale = out.lower[j], out.upper[j], out.root[packed(j, j)]
        for i in range(own.size):  # The slope in the level, over the density at zero.
            later[i] *= exp(0.5 * own[i] * own[i])
        for i in range(own.size):
            pull = later[i] * (1.0 - quantile[i]) - _DENSITY_AT_ZERO / mass[i]
            by_low[i] = pull * exp(-0.5 * low[i] * low[i]) / scale[i]
        for i in range(own.size):
            pull = later[i] * quantile[i] + _DENSITY_AT_ZERO / mass[i]
            by_high[i] = pull * exp(-0.5 * high[i] * high[i]) / scale[i]
        for i in range(own.size):
            to_lower[i], to_upper[i] = by_low[i], by_high[i]
        for i in range(own.size):
            of_low = select(by_low[i] != 0.0, low[i] * by_low[i], 0.0)
            to_scale[i] = -of_low - select(by_high[i] != 0.0, high[i] * by_high[i], 0.0)
        for i in range(own.size):
            by_low[i] = -by_low[i] - by_high[i]  # Now the slope in the earlier deviates' part.
        for k in range(j):
            to_weights, earlier = out.root[packed(j, k)], place.deviates[k]
            weights, to_earlier = region.root[packed(j, k)], of_deviates[k]
            for i in range(own.size):
                to_weights[i] = by_low[i] * earlier[i]
            for i in range(own.size):
                to_earlier[i] += by_low[i] * weights[i]


@lean_kernel
def sweep(region: Region, place: Place, vectors: Array, stream: Array) -> None:
    """Draw each deviate given the others, within all the bounds that it bears on.

    That mixes well however high the correlations are (Rodriguez-Yam, Davis and Scharf, 2004).
    """
    count, new = place.mass.shape[0], place.spare[0]
    for j in range(count):
        combine(region.root, place.deviates, j, j + 1, vectors[j])
    for k in range(count):
        own, low, high = place.deviates[k], place.low[k], place.high[k]
        for i in range(own.size):
            low[i], high[i] = -np.inf, np.inf
        for j in range(k, count):
            weights, entry, lower, upper = (
                region.root[packed(j, k)],
                vectors[j],
                region.lower[j],
                region.upper[j],
            )
            for i in range(own.size):
                inverse = 1.0 / weights[i]
                down, up = (lower[i] - entry[i]) * inverse, (upper[i] - entry[i]) * inverse
                least = own[i] + select(inverse > 0.0, down, up)
                most = own[i] + select(inverse > 0.0, up, down)
                low[i] = select(least > low[i], least, low[i])
                high[i] = select(most < high[i], most, high[i])
        origin = reserve(stream, own.size)
        for i in range(own.size):
            new[i] = level_between(low[i], high[i], uniform_at(origin, i))
        for i in range(own.size):
            new[i] = quantile_between(low[i], high[i], new[i])
        for i in range(own.size):
            if new[i] != new[i]:
                new[i] = next_extreme(stream, low[i], high[i]) if low[i] < high[i] else own[i]
        for j in range(k + 1, count):
            weights, entry = region.root[packed(j, k)], vectors[j]
            for i in range(own.size):
                entry[i] += weights[i] * (new[i] - own[i])
        for i in range(own.size):
            own[i] = new[i]
