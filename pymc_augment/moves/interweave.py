"""Interweaving: update each scale in the centred form, then the non-centred (Yu and Meng, 2011).

A sweep integrates a block out to update the scales that are its own. This move serves the scales
that several blocks share, and any scale whose latents mix slowly, since it uses none.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pymc_augment.calls.flow import Arrays, Calls, Into, When, cell
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.gaussian.factor import FactorBlock
from pymc_augment.gaussian.loadings import CONSTANT, Buffers
from pymc_augment.gaussian.prior import FIELD
from pymc_augment.moves.learnt import Learnt
from pymc_augment.moves.move import Move
from pymc_augment.moves.setting import Setting
from pymc_augment.posterior.laplace import Laplace
from pymc_augment.posterior.slicing import EVALUATIONS
from pymc_augment.posterior.target import Target


def _scales(setting: Setting) -> list[int]:
    inner = setting.regression.description.inner.hypers
    return [hyper for hyper in setting.regression.roles.scale_hypers if hyper not in inner]


class Interweave(Move[Learnt]):
    """Slice-sample the scales twice.

    1. `_centred`: each scale with the effects held fixed, so that only their prior counts. The
       coordinates then become the effects over the new scale.
    2. Non-centred: each scale with the coordinates held fixed, on the exact likelihood.
    """

    @staticmethod
    def applying(setting: Setting, laplace: Laplace) -> Iterator[Learnt]:
        scales, collapsed = _scales(setting), setting.regression.roles.collapsed
        if scales and (setting.accelerate or not collapsed.issuperset(scales)):
            yield Learnt()

    def __init__(self, setting: Setting, learnt: Learnt) -> None:
        super().__init__(setting, learnt)
        regression = self.regression
        self._scales = _scales(setting)
        # Under another step's index, a scale that is some block's own now may be none's next.
        required = setting.description.design_moves
        required = required or not regression.roles.collapsed.issuperset(self._scales)
        self.counts = (1, 2, 4, 8) if required else (0, 1 / 4, 1, 2, 4)
        self.first_count = 1 if required else 1 / 4
        passes = sum(equation.pass_work() for equation in regression.equations)
        each = EVALUATIONS * (passes + 2 * regression.tape.core_work(self._scales) + 4 * CALL)
        each += 4 * SCALAR * regression.size
        self.work = passes + len(self._scales) * each
        coordinates, gains = regression.roles.gains
        self._scaled = {}
        uses = np.bincount(coordinates[coordinates != CONSTANT], minlength=regression.size)
        for hyper in self._scales:
            chosen = regression.tape.ancestry.reached([hyper])[gains]
            mine = coordinates[chosen]
            # Effects can be held fixed when each is one coordinate times one register.
            if mine.size and (mine != CONSTANT).all() and (uses[mine] == 1).all():
                if (regression.prior.kind[mine] == FIELD).any():
                    continue
                self._scaled[hyper] = (mine, *np.unique(gains[chosen], return_inverse=True))
        self._freedom = np.ones(regression.size)
        for equation in regression.equations:
            for group in equation.groups:
                if isinstance(group, FactorBlock) and group.factor.zero_sum:
                    self._freedom[group.coordinates] -= 1 / group.coordinates.size

    def bind(self) -> Calls:
        regression = self.regression
        calls = [*regression.drawing_prior_precision()]
        for hyper, scaled in self._scaled.items():
            calls += self._centred(hyper, *scaled)
        target = regression.target(of_coordinates=False, moved=self._scales)
        return [*calls, *self.slicer.each("non-centred", self._scales, target)]

    def _centred(self, hyper: int, coordinates: Array, gains: Array, which: Array) -> Calls:
        regression, usable, terms = self.regression, cell(), np.zeros(2)
        freedom = np.bincount(which, self._freedom[coordinates])
        held = (coordinates, gains, which, freedom, *np.empty((2, gains.size))), regression.buffers
        weighing = Into(terms[1:], partial(_log_prior, *held))
        target = Target([*regression.syncing(terms, [hyper]), weighing], terms)
        moving = self.slicer.each(f"centred {hyper}", [hyper], target)
        keeping = partial(_keep_effects, *held)
        return [Into(usable, partial(_hold_effects, *held)), When(usable, [*moving, keeping])]


@kernel
def _hold_effects(held: Arrays, buffers: Buffers) -> float:
    """Note each scale, and its coordinates' sum of squares; return 0 if a scale is zero."""
    (coordinates, gains, which, _, old, squares), (registers, state, precision) = held, buffers
    usable = 1.0
    for k in range(gains.size):
        old[k], squares[k] = registers[gains[k]], 0.0
        usable *= old[k] != 0.0
    for i in range(coordinates.size):
        squares[which[i]] += precision[coordinates[i]] * state[coordinates[i]] ** 2
    return usable


@kernel
def _log_prior(held: Arrays, buffers: Buffers) -> float:
    _, gains, _, freedom, old, squares = held
    total = 0.0
    for k in range(gains.size):
        ratio = old[k] / buffers.registers[gains[k]]
        total += freedom[k] * np.log(ratio) - 0.5 * squares[k] * ratio * ratio
    return total


@kernel
def _keep_effects(held: Arrays, buffers: Buffers) -> None:
    (coordinates, gains, which, _, old, _), (registers, state, _) = held, buffers
    for i in range(coordinates.size):
        state[coordinates[i]] *= old[which[i]] / registers[gains[which[i]]]
