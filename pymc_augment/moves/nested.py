"""The scales of nested factors, drawn with the trade-off between their effects integrated out.

Given the effects of classes, those of their schools are all but fixed, and so is their scale.
Holding only their sums fixed frees it, and needs no pass over the rows.
"""

import math

import numpy as np

from pymc_augment.compiling import Array, kernel
from pymc_augment.moves.move import Move, Tuned
from pymc_augment.moves.regression import Regression
from pymc_augment.moves.translation import Translations
from pymc_augment.variates.elementary import log


def nested_scales(regression: Regression, translations: Translations) -> dict[int, list[int]]:
    """For each shift of many directions, list the scales that act through its effects alone."""
    found, behind = {}, regression.tape.hypers_behind
    for number, shift in enumerate(translations.shifts):
        if shift.group.max() > 1 and regression.scale_hypers:
            coordinates, gains = regression.gains_by_coordinate()
            outside = behind(gains[~np.isin(coordinates, shift.coordinate)])
            if scales := behind(shift.gain).intersection(regression.scale_hypers) - outside:
                found[number] = sorted(scales)
    return found


class NestedScales(Move):
    """Slice-sample the `nested_scales`, then draw the directions that were integrated out."""

    counts = (0, 1, 2, 3, 4, 6, 8)

    def __init__(
        self,
        regression: Regression,
        tuned: Tuned,
        translations: Translations,
        scales: dict[int, list[int]],
    ) -> None:
        super().__init__(regression, tuned)
        self._translations, self._scales = translations, scales
        self.work = sum(
            (2500 + 3 * translations.shifts[number].gain.size) * (4 + 3 * len(hypers))
            for number, hypers in scales.items()
        )

    def run(self, count: int) -> None:
        self.regression.draw_prior_precision()
        for _ in range(count):
            for number in self._scales:
                self._draw_scales(number)
                self._translations.run_one(number)

    def _draw_scales(self, number: int) -> None:
        regression, shift = self.regression, self._translations.shifts[number]
        tape, registers = regression.tape, regression.tape.registers
        effects = regression.state[shift.coordinate] * registers[shift.gain]
        sums = np.empty((2, shift.group.max() + 1))
        inputs = *shift, registers, regression.precision, effects, sums

        def log_target() -> float:
            return tape.run(regression.hypers) + _log_evidence(*inputs)

        if math.isfinite(value := log_target()):
            for hyper in self._scales[number]:
                value = self.slice_along(f"{number} {hyper}", hyper, log_target, value)
            regression.state[shift.coordinate] = effects / registers[shift.gain]


@kernel
def _log_evidence(
    group: Array,
    coordinate: Array,
    gain: Array,
    amount: Array,
    registers: Array,
    precision: Array,
    effects: Array,
    sums: Array,
) -> float:
    """Return the log prior of the effects, integrated along every direction."""
    slope, curvature = sums[0], sums[1]
    for g in range(slope.size):
        slope[g] = curvature[g] = 0.0
    total, last, inverse, log_inverse = 0.0, -1, 0.0, 0.0
    for i in range(group.size):
        if gain[i] != last:  # Neighbours nearly always share a scale.
            last, inverse = gain[i], 1.0 / registers[gain[i]]
            log_inverse = np.log(abs(inverse))
        weight = precision[coordinate[i]] * inverse * inverse
        total += log_inverse - 0.5 * weight * effects[i] * effects[i]
        slope[group[i]] += weight * amount[i] * effects[i]
        curvature[group[i]] += weight * amount[i] * amount[i]
    for g in range(slope.size):
        total += 0.5 * (slope[g] * slope[g] / curvature[g] - log(curvature[g]))
    return total
