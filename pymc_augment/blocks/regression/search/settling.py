"""From any start to the scale of a continuous outcome, which may be 1e9 or 1e-9."""

import math

import numpy as np

from pymc_augment.blocks.regression.conditionals.conditional import Conditional, Pace
from pymc_augment.blocks.regression.moves.setting import Setting
from pymc_augment.blocks.regression.moves.shapes import ShapeMove, along_axes
from pymc_augment.blocks.regression.moves.sweep import Sweep, SweepState, blank_directions
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.blocks.regression.posterior.roles import SHAPES
from pymc_augment.calls.flow import OFF, run
from pymc_augment.calls.routine import Routine
from pymc_augment.kernels.slicing import Slicer

_MOST_ROUNDS, _MOST_STALLS = 400, 3
_LONGER_LOOK = 300
_REACH = 4.0
_FAILING = 1e8  # Times the least scale: about where the squares of two scales no longer add.
_FAINT_PRIOR, _FAINT_ROUNDS = 1e-8, 3


class ExactFit(Exception):
    """An outcome's scale falls until only rounding holds it up."""


class Collinear(Exception):
    """The priors are too wide for double precision to part the dense coordinates."""


def settle_scales(setting: Setting) -> None:
    """Sweep, with no correction, until the likelihood stops rising.

    Newton's method would first blame a large outcome on the scale, and then see no slope in the
    coefficients of a t. A sweep is a step of reweighted least squares, which does not.
    """
    if not _has_scales(regression := setting.regression):
        return
    turn, dense = _sweeping(setting, Pace()), regression.dense_coordinates()
    _repeat(regression, turn)
    # A scale near zero may have paused on its way down, so it gets a longer look.
    for _ in range(_LONGER_LOOK if _has_collapsed(regression, _FAILING) else 1):
        before = regression.state.copy()
        turn()
        check_fit(regression)
        if not np.isfinite(regression.state).all():
            regression.restore(before)
            return
        if dense.size and np.array_equal(before[dense], regression.state[dense]):
            # Their factor has failed, which holds a falling scale up long before its rounding does.
            raise ExactFit if _has_collapsed(regression, _FAILING) else Collinear


def settle_shapes(setting: Setting) -> None:
    """Move the families' shapes alone, until the likelihood stops rising."""
    if setting.regression.roles.having(*SHAPES):
        move = ShapeMove(setting, along_axes(setting.regression, _REACH))
        _repeat(setting.regression, Routine(move.bind()))


def fit_outcomes(setting: Setting, from_least_squares: bool = False) -> None:
    """Fit a continuous outcome and its scale with the dense coordinates' priors all but off."""
    regression = setting.regression
    dense = regression.dense_coordinates()
    outcomes = sum(outcome.families[0].densities() for outcome in regression.likelihood.outcomes)
    has_two_modes = has_heavy_tails(regression) or bool(regression.roles.having(*SHAPES))
    if not (_has_scales(regression) and has_two_modes and outcomes > 2 * dense.size):
        return
    turn, start = _sweeping(setting, Pace(with_scales=OFF)), regression.state.copy()
    usual = regression.precision.copy()
    regression.precision[dense] *= _FAINT_PRIOR
    if from_least_squares:
        _least_squares(regression)
    for _ in range(_FAINT_ROUNDS):
        turn()
    regression.precision[:] = usual
    if not math.isfinite(regression.log_density()):
        regression.restore(start)


def has_heavy_tails(regression: Regression) -> bool:
    """Say whether the one predictor has outcomes whose clusters can each make a mode."""
    outcomes = regression.likelihood.outcomes
    is_heavy = any(outcome.families[0].is_heavy_tailed for outcome in outcomes)
    return is_heavy and regression.likelihood.joint is None


def _least_squares(regression: Regression) -> None:
    """Fit the continuous outcomes as if they were normal.

    Under heavy tails, a sweep would take all but the rows nearest to the start for outliers.
    """
    equation, controls = regression.equations[0], regression.controls
    precision, slope = np.zeros((2, equation.design.rows))
    for family, span in zip(equation.families, equation.spans, strict=True):
        if family.is_scaled:
            precision[span] = family.unit(family.shape) ** -2
            slope[span] = precision[span] * (family.y - equation.offset[span])
    slicer = Slicer(controls.stream, controls.tuning, {}, regression.rejected)
    conditional = Conditional(regression, equation, slicer, precision, slope)
    run(conditional.summing())
    for stage in conditional.stages:
        run([*conditional.preparing(stage), *conditional.updating(stage, Pace(with_scales=OFF))])


def _has_scales(regression: Regression) -> bool:
    """Say whether a predictor is in an outcome's own units, and sweeps can find their size."""
    is_scaled = any(outcome.families[0].is_scaled for outcome in regression.likelihood.outcomes)
    return is_scaled and regression.description.has_latents


def _sweeping(setting: Setting, pace: Pace) -> Routine:
    regression = setting.regression
    calls = [
        *Sweep(setting, SweepState(blank_directions(regression), basis=None)).uncorrected(pace)
    ]
    if regression.roles.having(*SHAPES):
        calls += ShapeMove(setting, along_axes(regression, _REACH)).bind()
    return Routine(calls)


def _repeat(regression: Regression, turn: Routine) -> None:
    best, stalls = -math.inf, 0
    for _ in range(_MOST_ROUNDS):
        safe = regression.state.copy()
        turn()
        check_fit(regression)
        if not math.isfinite(value := float(regression.likelihood.by_row().sum())):
            regression.restore(safe)
            return
        stalls = stalls + 1 if value < best + 1 else 0
        best = max(best, value)
        if stalls == _MOST_STALLS:
            return


def check_fit(regression: Regression) -> None:
    """Raise `ExactFit` if a sampled scale has collapsed."""
    if _has_collapsed(regression, 1.0):
        raise ExactFit


def _has_collapsed(regression: Regression, leniency: float) -> bool:
    """Say whether a sampled scale is within a factor of the least that rounding allows."""
    for outcome in regression.likelihood.outcomes:
        if least := leniency * outcome.families[0].resolution():
            scales = outcome.shape[1:]
            if regression.tape.hypers_behind(scales[regression.tape.registers[scales] < least]):
                return True
    return False
