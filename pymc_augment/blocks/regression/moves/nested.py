"""The scales of nested factors, drawn with the trade-off between their effects integrated out.

Given the effects of classes, those of their schools are all but fixed, and so is their scale.
Holding only their sums fixed frees it, and needs no pass over the rows.
"""

from functools import partial

import numpy as np

from pymc_augment.blocks.regression.conditionals.translation import Shift
from pymc_augment.blocks.regression.moves.move import RegressionMove
from pymc_augment.blocks.regression.moves.setting import Setting
from pymc_augment.blocks.regression.posterior.roles import SCALES
from pymc_augment.calls.flow import Calls, Into
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.gaussian.loadings import Buffers
from pymc_augment.kernels.slicing import EVALUATIONS
from pymc_augment.kernels.target import Target
from pymc_augment.variates.elementary import log

# A step to the mode of more sds than this misses it by its own rounding, so another follows.
_EXACT_STEP, _MOST_REFINEMENTS = 1e8, 12


def nested_scales(setting: Setting) -> dict[int, list[int]]:
    """For each shift of many directions, list the scales that act through its effects alone."""
    found, behind = {}, setting.regression.tape.hypers_behind
    scales = setting.roles.having(*SCALES)
    for number, shift in enumerate(setting.translations.shifts):
        if shift.group.max() > 1 and scales:
            coordinates, gains = setting.regression.description.gains
            acting_elsewhere = behind(gains[~np.isin(coordinates, shift.coordinate)])
            if nested := behind(shift.gain).intersection(scales) - acting_elsewhere:
                found[number] = sorted(nested)
    return found


class NestedScales(RegressionMove[Learnt]):
    """Update the `nested_scales` of each shift.

    1. Read the effects that the shift moves.
    2. Slice each scale on `_log_evidence`, their prior integrated along the shift's directions.
    3. `_keep` the effects at the directions' mode, and draw the directions from their conditional.
    """

    counts = (0, 1, 2, 3, 4, 6, 8)

    @classmethod
    def hypers_in(cls, setting: Setting) -> list[int]:
        if not setting.accelerate:
            return []
        return sorted({hyper for hypers in nested_scales(setting).values() for hyper in hypers})

    @classmethod
    def coordinates_in(cls, setting: Setting) -> Array:
        shifts = setting.translations.shifts
        return np.concatenate([shifts[number].coordinate for number in nested_scales(setting)])

    def __init__(self, setting: Setting, learnt: Learnt) -> None:
        super().__init__(setting, learnt)
        self._translations = translations = setting.translations
        self._scales, self.work = nested_scales(setting), 0.0
        for number, hypers in self._scales.items():
            evaluation = 2 * CALL + 4 * SCALAR * translations.shifts[number].gain.size
            self.work += evaluation * (4 + EVALUATIONS * len(hypers))

    def bind(self) -> Calls:
        regression, registers = self.regression, self.regression.tape.registers
        calls = [*regression.drawing_prior_precision()]
        for number, hypers in self._scales.items():
            shift, terms = self._translations.shifts[number], np.zeros(2)
            effects, sums = np.empty(shift.gain.size), np.empty((2, shift.group.max() + 1))
            at_mode = np.empty(effects.size)
            inputs = shift, regression.buffers, effects, sums, at_mode
            running = regression.tape.running(regression.hypers, terms, hypers)
            target = Target([*running, Into(terms[1:], partial(_log_evidence, *inputs))], terms)
            calls += [
                regression.reading(shift.gain, effects, shift.coordinate),
                *self.slicer.each(str(number), map(regression.axis, hypers), target),
                partial(_keep, shift.coordinate, shift.gain, registers, at_mode, regression.state),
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
    shift: Shift, buffers: Buffers, effects: Array, sums: Array, at_mode: Array
) -> float:
    """Return the log prior of the effects, integrated along every direction.

    It is found from the effects ``at_mode``, which are written: under a tiny scale, a difference
    of squares would be rounding of either sign.
    """
    (group, coordinate, gain, amount), (registers, _, precision) = shift, buffers
    best, curvature = sums[0], sums[1]
    for i in range(group.size):
        at_mode[i] = effects[i]
    for _ in range(_MOST_REFINEMENTS):
        for g in range(best.size):
            best[g] = curvature[g] = 0.0
        last, inverse = -1, 0.0
        for i in range(group.size):
            if gain[i] != last:  # Neighbours nearly always share a scale.
                last, inverse = gain[i], 1.0 / registers[gain[i]]
            weight = precision[coordinate[i]] * inverse * inverse
            best[group[i]] += weight * amount[i] * at_mode[i]
            curvature[group[i]] += weight * amount[i] * amount[i]
        longest = 0.0  # The squared step, in sds of its direction.
        for g in range(best.size):
            best[g] /= curvature[g]
            longest = max(longest, best[g] * best[g] * curvature[g])
        for i in range(group.size):
            at_mode[i] -= best[group[i]] * amount[i]
        if longest < _EXACT_STEP**2:
            break
    for g in range(best.size):
        curvature[g] = log(curvature[g])
    total, last, inverse, log_inverse = 0.0, -1, 0.0, 0.0
    for g in range(best.size):  # Apart, since a strict sum would keep the logs from vectorising.
        total -= 0.5 * curvature[g]
    for i in range(group.size):
        if gain[i] != last:
            last, inverse = gain[i], 1.0 / registers[gain[i]]
            log_inverse = np.log(abs(inverse))
        total += log_inverse - 0.5 * precision[coordinate[i]] * (at_mode[i] * inverse) ** 2
    return total
