"""Interweaving: update each scale in the centred form, then the non-centred (Yu and Meng, 2011).

A sweep integrates a block out to update the scales that are its own. This move serves the scales
that several blocks share, and any scale whose latents mix slowly, since it uses none.
"""

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.gaussian.dense import CONSTANT
from pymc_augment.gaussian.factor import FactorBlock
from pymc_augment.moves.move import Move, Tuned
from pymc_augment.moves.regression import Regression
from pymc_augment.moves.shapes import log_density_of_hypers


class Interweave(Move):
    """Slice-sample each scale with the effects held fixed, and then with the coordinates."""

    def __init__(self, regression: Regression, tuned: Tuned, required: bool) -> None:
        super().__init__(regression, tuned)
        self.counts = (1, 2, 4, 8) if required else (0, 1 / 4, 1, 2, 4)
        self.first_count = 1 if required else 1 / 4
        passes = sum(equation.pass_work() for equation in regression.equations)
        self.work = passes + len(regression.scale_hypers) * (2.5 * passes + 40000)
        coordinates, gains = regression.gains_by_coordinate()
        self._scaled = {}
        uses = np.bincount(coordinates[coordinates != CONSTANT], minlength=regression.size)
        for hyper in regression.scale_hypers:
            reached = [r for r, parents in regression.tape.parents.items() if hyper in parents]
            chosen = np.isin(gains, reached)
            mine = coordinates[chosen]
            # Effects can be held fixed when each is one coordinate times one register.
            if mine.size and (mine != CONSTANT).all() and (uses[mine] == 1).all():
                self._scaled[hyper] = (mine, *np.unique(gains[chosen], return_inverse=True))
        self._freedom = np.ones(regression.size)
        for equation in regression.equations:
            for group in equation.groups:
                if isinstance(group, FactorBlock) and group.factor.zero_sum:
                    self._freedom[group.coordinates] -= 1 / group.coordinates.size

    def run(self, count: int) -> None:
        regression = self.regression

        def log_target() -> float:
            return log_density_of_hypers(regression)

        regression.draw_prior_precision()
        for _ in range(count):
            for hyper, scaled in self._scaled.items():
                self._centred(hyper, *scaled)
            value = log_target()
            for hyper in regression.scale_hypers:
                value = self.slice_along(f"non-centred {hyper}", hyper, log_target, value)

    def _centred(self, hyper: int, coordinates: Array, gains: Array, which: Array) -> None:
        regression, registers = self.regression, self.regression.tape.registers
        old, values = registers[gains], regression.state[coordinates]
        if not old.all():
            return
        squares = np.bincount(which, regression.precision[coordinates] * values**2)
        freedom = np.bincount(which, self._freedom[coordinates])

        def log_target() -> float:
            log_prior = regression.sync()
            with np.errstate(all="ignore"):
                ratio = old / registers[gains]
                return log_prior + float(np.sum(freedom * np.log(ratio) - squares * ratio**2 / 2))

        self.slice_along(f"centred {hyper}", hyper, log_target, log_target())
        regression.state[coordinates] = values * (old / registers[gains])[which]
