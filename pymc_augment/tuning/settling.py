"""From any start to the scale of a continuous outcome, which may be 1e9 or 1e-9."""

import math

import numpy as np

from pymc_augment.calls.routine import Routine
from pymc_augment.moves.setting import Setting
from pymc_augment.moves.shapes import ShapeMove, along_axes
from pymc_augment.moves.sweep import Sweep, SweepState
from pymc_augment.posterior.regression import Regression

_MOST_ROUNDS, _MOST_STALLS = 400, 3
_REACH = 4.0


class ExactFit(Exception):
    """An outcome's scale falls until only rounding holds it up."""


def settle_scales(setting: Setting) -> None:
    """Sweep, with no correction, until the likelihood stops rising.

    Newton's method would first blame a large outcome on the scale, and then see no slope in the
    coefficients of a t. A sweep is a step of reweighted least squares, which does not.
    """
    regression, roles = setting.regression, setting.regression.roles
    if not any(outcome.families[0].is_scaled for outcome in regression.likelihood.outcomes):
        return
    count = regression.hypers.size
    sweep = Sweep(setting, SweepState(np.zeros((len(roles.latent_cuts), count)), None))
    calls = [*sweep.uncorrected()]
    if roles.shape_hypers:
        calls += ShapeMove(setting, along_axes(regression, _REACH)).bind()
    best, stalls, turn = -math.inf, 0, Routine(calls)
    for _ in range(_MOST_ROUNDS):
        safe = regression.state.copy()
        turn()
        check_fit(regression)
        if not math.isfinite(value := float(regression.likelihood.by_row().sum())):
            regression.restore(safe)
            return
        best, stalls = max(best, value), (stalls + 1) * (value < best + 1)
        if stalls == _MOST_STALLS:
            return


def check_fit(regression: Regression) -> None:
    """Raise `ExactFit` if a sampled scale has collapsed."""
    for outcome in regression.likelihood.outcomes:
        if least := outcome.families[0].resolution():
            scales = outcome.shape[1:]
            if regression.tape.hypers_behind(scales[regression.tape.registers[scales] < least]):
                raise ExactFit
