"""What takes the sweep's place as the move that needs no fit, where a family has no latents."""

from functools import partial

import numpy as np

from pymc_augment.blocks.regression.moves.move import RegressionMove
from pymc_augment.blocks.regression.moves.setting import Setting
from pymc_augment.calls.flow import Calls, When
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL
from pymc_augment.kernels.slicing import EVALUATIONS
from pymc_augment.kernels.target import Line
from pymc_augment.variates.stream import next_uniform


class DenseSlices(RegressionMove[Learnt]):
    """Slice-sample one dense coordinate, at random, on the exact density; in the textbook, each.

    That is slow, and it reaches no group's effects: `SiteMove` does the work. But a slice finds its
    own step, so it frees the coefficients from a tail in which every fitted proposal is rejected.
    """

    needs_no_fit = True
    counts = (1 / 16, 1 / 4, 1, 2, 4, 8)
    first_count = 1 / 4

    @classmethod
    def applies(cls, setting: Setting) -> bool:
        return not setting.regression.description.has_latents

    @classmethod
    def coordinates_in(cls, setting: Setting) -> Array:
        return setting.regression.dense_coordinates()

    def __init__(self, setting: Setting, learnt: Learnt) -> None:
        super().__init__(setting, learnt)
        self._coordinates = self.coordinates_in(setting)
        evaluations = 1 + EVALUATIONS * (1 if setting.accelerate else self._coordinates.size)
        self.work = evaluations * (2 * CALL + self.regression.pass_work())

    def bind(self) -> Calls:
        lines = [Line(self.regression.state[c : c + 1]) for c in self._coordinates]
        target = self.regression.target(moved=[])
        if not (self.setting.accelerate and lines):
            return self.slicer.each("dense", lines, target)
        is_picked = np.zeros(len(lines))
        slices = (self.slicer.each(f"dense {n}", [line], target) for n, line in enumerate(lines))
        return [
            partial(_pick, self.regression.stream, is_picked),
            *(When(is_picked[n:], calls) for n, calls in enumerate(slices)),
        ]


@kernel
def _pick(stream: Array, is_picked: Array) -> None:
    picked = int(next_uniform(stream) * is_picked.size)
    for n in range(is_picked.size):
        is_picked[n] = n == picked
