"""The scales of nested factors, drawn with the trade-off between their effects integrated out.

Given the effects of classes, those of their schools are all but fixed, and so is their scale.
Holding only their sums fixed frees it, and needs no pass over the rows.
"""

from functools import partial

import numpy as np

from pymc_augment.calls.flow import Calls, Into
from pymc_augment.compiling import Array, kernel
from pymc_augment.moves.move import Move, Tuned
from pymc_augment.moves.regression import Regression
from pymc_augment.moves.target import EVALUATIONS, Target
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
            (200 + 2.5 * translations.shifts[number].gain.size) * (4 + EVALUATIONS * len(hypers))
            for number, hypers in scales.items()
        )

    def bind(self) -> Calls:
        regression, registers = self.regression, self.regression.tape.registers
        calls = [*regression.drawing_prior_precision()]
        for number, hypers in self._scales.items():
            shift, terms = self._translations.shifts[number], np.zeros(2)
            effects, sums = np.empty(shift.gain.size), np.empty((2, shift.group.max() + 1))
            inputs = *shift, registers, regression.precision, effects, sums
            running = regression.tape.running(regression.hypers, terms)
            target = Target([*running, Into(terms[1:], partial(_log_evidence, *inputs))], terms)
            calls += [
                regression.reading(shift.gain, effects, shift.coordinate),
                *self.slicing_each(hypers, target, str(number)),
                partial(_keep, shift.coordinate, shift.gain, registers, effects, regression.state),
                *self._translations.drawing_along(shift),
            ]
        return calls


@kernel
def _keep(coordinate: Array, gain: Array, registers: Array, effects: Array, state: Array) -> None:
    """Set the coordinates so that they give these effects."""
    for i in range(effects.size):
        value = effects[i] / registers[gain[i]]
        if abs(value) < np.inf:  # A scale of zero has no density here, so it has not moved.
            state[coordinate[i]] = value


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
        slope[g] = 0.5 * (slope[g] * slope[g] / curvature[g] - log(curvature[g]))
    for g in range(slope.size):  # Apart, since a strict sum would keep the logs from vectorising.
        total += slope[g]
    return total
