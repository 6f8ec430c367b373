"""Updates of the cut-points that use a sweep's latents, under any prior."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.blocks.regression.conditionals.conditional import Conditional
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.blocks.regression.posterior.roles import Role
from pymc_augment.calls.flow import Call, Calls, Into, clearing
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.families.base import Family
from pymc_augment.kernels.slicing import Slicer
from pymc_augment.kernels.target import Line, Target

Summary = tuple[Calls, Call]
"""Calls that summarise the latents, and one that gives the log density of new cut-points."""


class Latents(NamedTuple):
    """Each row's latent is ``offset + slope / precision``, and has the mean ``eta``."""

    slope: Array
    precision: Array
    offset: Array
    eta: Array


def latent_cutpoints(regression: Regression) -> list[int]:
    """Return the cut-points' hyperparameters if they can move with the latents, as is usual.

    Under weights they cannot.
    """
    if regression.description.is_rough or not regression.description.has_latents:
        return []
    return regression.roles.having(Role.CUTPOINT)


class LatentCutpoints:
    """Slice-sample the cut-points' hyperparameters at the end of a sweep.

    The textbook update holds the latents fixed, which confines each cut-point between two
    neighbours. The default holds fixed each latent's *relative* place in its interval, so the
    latents stretch with the cut-points (Nandram and Chen, 1996). That costs one light pass and
    mixes nearly as well as integrating the latents out.
    """

    def __init__(
        self, regression: Regression, slicer: Slicer, conditional: Conditional, textbook: bool
    ) -> None:
        self._regression, self._slicer, self._conditional = regression, slicer, conditional
        self._summarise = _confined if textbook else _stretched
        self._hypers = latent_cutpoints(regression)
        self.work = 4 * SCALAR * conditional.slope.size + 10 * CALL * (1 + len(self._hypers))

    def updating(self, directions: Array) -> Calls:
        """Return calls that move the cut-points. The latents are spent afterwards."""
        regression, conditional = self._regression, self._conditional
        equation, terms = conditional.equation, np.zeros(1 + len(regression.likelihood.outcomes))
        arrays = conditional.slope, conditional.precision, equation.offset, equation.eta
        calls = [*equation.locating()]
        weighing, start = [*regression.tape.running(regression.hypers, terms)], 0
        for number, outcome in enumerate(regression.likelihood.outcomes, 1):
            family = outcome.families[0]
            rows = slice(start, start := start + family.rows)
            if outcome.cutpoints is not None:
                old, new = np.empty((2, outcome.cutpoints.size))
                latents = Latents(*(array[rows] for array in arrays))
                summing, change = self._summarise(family, old, new, latents)
                calls += [regression.reading(outcome.cutpoints, old), *summing]
                weighing.append(regression.reading(outcome.cutpoints, new))
                weighing.append(Into(terms[number:], change))
        lines = [Line(regression.hypers, direction) for direction in directions]
        calls += self._slicer.each("cut", lines, Target(weighing, terms))
        return [*calls, *regression.following(self._hypers)]


def _confined(family: Family, old: Array, new: Array, rows: Latents) -> Summary:
    cutpoints, levels = family.shape, family.outcomes()[:, 0]
    down, up = np.empty((2, cutpoints.size))

    def find_room() -> None:
        latent = rows.offset + rows.slope / rows.precision
        highest, lowest = np.full((2, cutpoints.size + 1), [[-np.inf], [np.inf]])
        np.maximum.at(highest, levels, latent)
        np.minimum.at(lowest, levels, latent)
        # Rounding can leave a latent a hair outside its interval.
        np.minimum(highest[:-1] - cutpoints, 0, out=down)
        np.maximum(lowest[1:] - cutpoints, 0, out=up)

    def change() -> float:
        shift = new - old
        inside = ((down <= shift) & (shift <= up)).all() and (np.diff(cutpoints + shift) >= 0).all()
        return 0.0 if inside else -math.inf

    return [find_room], change


def _stretched(family: Family, old: Array, new: Array, rows: Latents) -> Summary:
    sums = np.empty((family.shape.size + 1, 6))
    summing = partial(_sum_levels, family.outcomes()[:, 0], rows, family.shape, sums)
    return [clearing(sums), summing], partial(_stretch_change, sums, family.shape, old, new)


@kernel
def _sum_levels(y: Array, rows: Latents, cutpoints: Array, sums: Array) -> None:
    """Sum by level what the stretch needs, with ``above`` a latent's place in its interval."""
    slope, precision, offset, eta = rows
    for i in range(y.size):
        level, weight = np.uint16(y[i]), precision[i]
        latent = offset[i] + slope[i] / weight
        above = latent - cutpoints[np.uint16(max(y[i] - 1, 0))]
        pull = weight * (latent - eta[i])
        sums[level, 0] += 1.0
        sums[level, 1] += pull
        sums[level, 2] += weight
        sums[level, 3] += pull * above
        sums[level, 4] += weight * above
        sums[level, 5] += weight * above * above


@kernel
def _stretch_change(sums: Array, cutpoints: Array, old: Array, new: Array) -> float:
    """Return the change of log density when each latent moves by ``lift + growth * above``."""
    total = 0.0
    for level in range(sums.shape[0]):
        lift = new[max(level - 1, 0)] - old[max(level - 1, 0)]
        total -= lift * (sums[level, 1] + 0.5 * lift * sums[level, 2])
        if 0 < level < cutpoints.size:
            gap, widening = cutpoints[level] - cutpoints[level - 1], new[level] - old[level] - lift
            if not gap + widening >= 0.0:
                return -np.inf
            if sums[level, 0] > 0.0:
                growth = widening / gap
                total += sums[level, 0] * np.log1p(growth)
                total -= growth * (sums[level, 3] + lift * sums[level, 4])
                total -= 0.5 * growth * growth * sums[level, 5]
    return total
