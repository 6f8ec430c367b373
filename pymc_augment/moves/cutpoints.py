"""Updates of the cut-points that use a sweep's latents, under any prior."""

import math
from collections.abc import Callable

import numpy as np

from pymc_augment.compiling import Array, kernel
from pymc_augment.families.base import Family
from pymc_augment.moves.conditional import Conditional
from pymc_augment.moves.move import Move
from pymc_augment.moves.shapes import whitened_directions

Change = Callable[[Array], float]


class LatentCutpoints:
    """Slice-sample the cut-points' hyperparameters at the end of a sweep.

    The textbook update holds the latents fixed, which confines each cut-point between two
    neighbours. The default holds fixed each latent's *relative* place in its interval, so the
    latents stretch with the cut-points (Nandram and Chen, 1996). That costs one light pass and
    mixes nearly as well as integrating the latents out.
    """

    def __init__(self, move: Move, conditional: Conditional, textbook: bool) -> None:
        self._move, self._conditional = move, conditional
        self._summarise = _confined if textbook else _stretched
        regression = move.regression
        self.work = 4 * conditional.slope.size + 15000 * (1 + len(regression.cut_hypers))

    def refit(self) -> None:
        """Choose the directions to slice along."""
        regression = self._move.regression
        self._move.tuned["directions"] = whitened_directions(regression, regression.cut_hypers)

    def update(self) -> None:
        """Move the cut-points. The latents are spent afterwards."""
        regression, conditional = self._move.regression, self._conditional
        equation, registers = conditional.equation, regression.tape.registers
        equation.locate()
        changes, start = [], 0
        for outcome in regression.outcomes:
            family = outcome.families[0]
            rows = slice(start, start := start + family.rows)
            if outcome.cutpoints is not None:
                arrays = conditional.slope, conditional.precision, equation.offset, equation.eta
                change = self._summarise(family, *(array[rows] for array in arrays))
                changes.append((change, outcome.cutpoints, registers[outcome.cutpoints]))

        def log_target() -> float:
            total = regression.tape.run(regression.hypers)
            for change, where, old in changes:
                total += change(registers[where] - old)
            return total

        value = regression.tape.run(regression.hypers)
        for number, direction in enumerate(self._move.tuned["directions"]):
            value = self._move.slice_along(f"cut {number}", direction, log_target, value)
        regression.sync()


def _confined(family: Family, slope: Array, precision: Array, offset: Array, eta: Array) -> Change:
    latent, cutpoints = offset + slope / precision, family.shape.copy()
    highest, lowest = np.full((2, cutpoints.size + 1), [[-np.inf], [np.inf]])
    np.maximum.at(highest, family.outcomes()[:, 0], latent)
    np.minimum.at(lowest, family.outcomes()[:, 0], latent)
    # Rounding can leave a latent a hair outside its interval.
    down, up = np.minimum(highest[:-1] - cutpoints, 0), np.maximum(lowest[1:] - cutpoints, 0)

    def change(shift: Array) -> float:
        inside = ((down <= shift) & (shift <= up)).all() and (np.diff(cutpoints + shift) >= 0).all()
        return 0.0 if inside else -math.inf

    return change


def _stretched(family: Family, slope: Array, precision: Array, offset: Array, eta: Array) -> Change:
    cutpoints = family.shape.copy()
    sums = np.zeros((cutpoints.size + 1, 6))
    _sum_levels(family.outcomes()[:, 0], slope, precision, offset, eta, cutpoints, sums)
    return lambda shift: _stretch_change(sums, cutpoints, shift)


@kernel
def _sum_levels(
    y: Array,
    slope: Array,
    precision: Array,
    offset: Array,
    eta: Array,
    cutpoints: Array,
    sums: Array,
) -> None:
    """Sum by level what the stretch needs, with ``above`` a latent's height in its interval."""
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
def _stretch_change(sums: Array, cutpoints: Array, shift: Array) -> float:
    """Return the change of log density when each latent moves by ``lift + growth * above``."""
    total = 0.0
    for level in range(sums.shape[0]):
        lift = shift[max(level - 1, 0)]
        total -= lift * (sums[level, 1] + 0.5 * lift * sums[level, 2])
        if 0 < level < cutpoints.size:
            gap, widening = cutpoints[level] - cutpoints[level - 1], shift[level] - lift
            if not gap + widening >= 0.0:
                return -np.inf
            if sums[level, 0] > 0.0:
                growth = widening / gap
                total += sums[level, 0] * np.log1p(growth)
                total -= growth * (sums[level, 3] + lift * sums[level, 4])
                total -= 0.5 * growth * growth * sums[level, 5]
    return total
