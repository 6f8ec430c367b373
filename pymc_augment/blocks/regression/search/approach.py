"""From the mode of the dense coordinates to the bulk of a posterior with groups or scales."""

import math

from pymc_augment.blocks.regression.conditionals.conditional import Pace
from pymc_augment.blocks.regression.moves.move import RegressionMove
from pymc_augment.blocks.regression.moves.setting import Findings, Setting
from pymc_augment.blocks.regression.moves.shapes import ShapeMove, along_axes
from pymc_augment.blocks.regression.moves.sites import SiteMove, blank_sites
from pymc_augment.blocks.regression.posterior.laplace import Laplace
from pymc_augment.blocks.regression.posterior.roles import SHAPES
from pymc_augment.blocks.regression.table import kinds_for
from pymc_augment.calls.flow import OFF, ON, run
from pymc_augment.calls.routine import Routine

_MOST_STEPS, _MOST_STALLS = 60, 3
# The scales have grown by then. After that, crossed factors only trade their means.
_HELD_STEPS = 6


def approach_bulk(setting: Setting, laplace: Laplace) -> None:
    """Take noisy Newton steps until the likelihood stops rising."""
    climbers = []
    for kind in kinds_for(setting):
        if kind.climb is not RegressionMove.climb:
            for learnt in kind.starting(setting, Findings(laplace)):
                climbers.append(kind(setting, learnt))
    _approach(setting, Pace(), climbers, _MOST_STEPS)


def approach_with_dense_held(setting: Setting) -> None:
    """Do the same with the groups and their scales alone, which then explain all that they can."""
    _approach(setting, Pace(correlation=ON, with_scales=OFF), [], _HELD_STEPS)


def _approach(setting: Setting, pace: Pace, climbers: list[RegressionMove], steps: int) -> None:
    regression = setting.regression
    newton = Routine(SiteMove(setting, blank_sites(setting)).approaching(pace))
    shapes = ShapeMove(setting, along_axes(regression, 1.0))
    best, stalls, safe = -math.inf, 0, regression.state.copy()
    for _ in range(steps):
        newton()
        value = float(regression.likelihood.by_row().sum())
        if not math.isfinite(value):
            regression.restore(safe)
            return
        if regression.roles.having(*SHAPES):
            shapes.observe(refit=True)
            run(shapes.bind())
        safe = regression.state.copy()
        for move in climbers:
            move.climb()
        if value < best + 1:
            stalls += 1
        best = max(best, value)
        if stalls == _MOST_STALLS:
            return
