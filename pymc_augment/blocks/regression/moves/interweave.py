"""Interweaving: update each scale in the centred form, then the non-centred (Yu and Meng, 2011).

A sweep integrates a term out to update the scales that are its own. This move serves the scales
that several terms share, and any scale whose latents mix slowly, since it uses none.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.blocks.regression.moves.move import RegressionMove
from pymc_augment.blocks.regression.moves.setting import Setting
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.blocks.regression.posterior.roles import Role
from pymc_augment.calls.flow import Arrays, Calls, Into, When, cell
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.gaussian.factor import FactorBlock
from pymc_augment.gaussian.loadings import CONSTANT, Buffers
from pymc_augment.gaussian.prior import FIELD
from pymc_augment.kernels.slicing import EVALUATIONS
from pymc_augment.kernels.target import Target


class _Scaled(NamedTuple):
    """Effect ``i`` is ``coordinates[i]`` times the register ``gains[which[i]]``."""

    coordinates: Array
    gains: Array
    which: Array


def _scaled_effects(regression: Regression, hypers: list[int]) -> dict[int, _Scaled]:
    """Return the effects of each scale that can hold them fixed.

    It can if each effect is one coordinate times one register, and none is a field's.
    """
    coordinates, gains = regression.description.gains
    uses = np.bincount(coordinates[coordinates != CONSTANT], minlength=regression.size)
    found = {}
    for hyper in hypers:
        is_reached = regression.tape.ancestry.reached([hyper])[gains]
        scaled = coordinates[is_reached]
        if not scaled.size or (scaled == CONSTANT).any() or (uses[scaled] != 1).any():
            continue
        if not (regression.prior.kind[scaled] == FIELD).any():
            found[hyper] = _Scaled(scaled, *np.unique(gains[is_reached], return_inverse=True))
    return found


class Interweave(RegressionMove[Learnt]):
    """Slice-sample the scales twice.

    1. `_centred`: each scale with the effects held fixed, so that only their prior counts. The
       coordinates then become the effects over the new scale.
    2. Non-centred: each scale with the coordinates held fixed, on the exact likelihood.

    Each step is a slice of the scale's full conditional, in one of two ways to write the same
    posterior.
    """

    roles = Role.COLLAPSED_SCALE, Role.SHARED_SCALE

    @classmethod
    def applies(cls, setting: Setting) -> bool:
        wanted = cls.roles if setting.accelerate else (Role.SHARED_SCALE,)
        return bool(setting.roles.having(*wanted))

    @classmethod
    def coordinates_in(cls, setting: Setting) -> Array:
        every = _scaled_effects(setting.regression, cls.hypers_in(setting)).values()
        return np.concatenate([np.empty(0, int), *(scaled.coordinates for scaled in every)])

    def __init__(self, setting: Setting, learnt: Learnt) -> None:
        super().__init__(setting, learnt)
        regression = self.regression
        # Under another step's index, a scale that is one term's own now may be shared next.
        if setting.is_read_anew or setting.roles.having(Role.SHARED_SCALE):
            self.counts, self.first_count = (1, 2, 4, 8), 1
        else:
            # With no sweep, only this move frees a scale from a tail that proposals miss.
            rarest = 0 if regression.description.has_latents else 1 / 16
            self.counts, self.first_count = (rarest, 1 / 4, 1, 2, 4), 1 / 4
        passes = regression.pass_work()
        each = EVALUATIONS * (passes + 2 * regression.tape.core_work(self.hypers) + 4 * CALL)
        each += 4 * SCALAR * regression.size
        self.work = passes + len(self.hypers) * each
        self._scaled = _scaled_effects(regression, self.hypers)
        # A zero sum takes one dimension from a factor's effects, and so from their normaliser.
        self._freedom = np.ones(regression.size)
        for equation in regression.equations:
            for group in equation.groups:
                if isinstance(group, FactorBlock) and group.factor.zero_sum:
                    self._freedom[group.coordinates] -= 1 / group.coordinates.size

    def bind(self) -> Calls:
        regression = self.regression
        calls = [*regression.drawing_prior_precision()]
        for hyper, scaled in self._scaled.items():
            calls += self._centred(hyper, scaled)
        target = regression.target(moved=self.hypers, of_coordinates=False)
        return [*calls, *self.slicer.each("non-centred", map(regression.axis, self.hypers), target)]

    def _centred(self, hyper: int, scaled: _Scaled) -> Calls:
        regression, buffers = self.regression, self.regression.buffers
        freedom = np.bincount(scaled.which, self._freedom[scaled.coordinates])
        old_scales, squares = np.empty((2, scaled.gains.size))
        held = (*scaled, freedom, old_scales, squares)
        terms, is_usable = np.zeros(2), cell()
        weighing = Into(terms[1:], partial(_log_prior, held, buffers))
        target = Target([*regression.following([hyper], terms), weighing], terms)
        slicing = self.slicer.each(f"centred {hyper}", [regression.axis(hyper)], target)
        return [
            Into(is_usable, partial(_hold_effects, held, buffers)),
            When(is_usable, [*slicing, partial(_keep_effects, held, buffers)]),
        ]


@kernel
def _hold_effects(held: Arrays, buffers: Buffers) -> float:
    """Note each scale, and its coordinates' sum of squares; return 0 if a scale is zero."""
    (coordinates, gains, which, _, old, squares), (registers, state, precision) = held, buffers
    usable = 1.0
    for k in range(gains.size):
        old[k], squares[k] = registers[gains[k]], 0.0
        if old[k] == 0.0:
            usable = 0.0
    for i in range(coordinates.size):
        squares[which[i]] += precision[coordinates[i]] * state[coordinates[i]] ** 2
    return usable


@kernel
def _log_prior(held: Arrays, buffers: Buffers) -> float:
    """Held effects ``e`` under a scale ``s`` have the density ``s^-freedom exp(-sum(e^2) / 2s^2)``.

    ``squares`` is that sum over the old scale's square.
    """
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
