"""From the mode of the dense coordinates to the bulk of a posterior with groups or scales."""

import math

from pymc_augment.calls.flow import OFF, ON, run
from pymc_augment.calls.routine import Routine
from pymc_augment.moves.move import Move
from pymc_augment.moves.setting import Setting
from pymc_augment.moves.shapes import ShapeMove, along_axes
from pymc_augment.moves.sites import SiteMove, blank_sites
from pymc_augment.posterior.conditional import Pace
from pymc_augment.posterior.laplace import Laplace
from pymc_augment.tuning.catalogue import MOVES

_MOST_STEPS, _MOST_STALLS = 60, 3
_HELD_STEPS = (
    6  # The scales have grown by then. After that, crossed factors only trade their means.
)


def approach_bulk(setting: Setting, laplace: Laplace) -> None:
    """Take noisy Newton steps until the likelihood stops rising."""
    kinds = (kind for kind in MOVES if kind.climb is not Move.climb)
    inner = [kind(setting, own) for kind in kinds for own in kind.applying(setting, laplace)]
    _approach(setting, Pace(), inner, _MOST_STEPS)


def approach_with_dense_held(setting: Setting) -> None:
    """Do the same with the groups and their scales alone, which then explain all that they can."""
    _approach(setting, Pace(correlation=ON, with_scales=OFF), [], _HELD_STEPS)


def _approach(setting: Setting, pace: Pace, inner: list[Move], steps: int) -> None:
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
        if regression.roles.shape_hypers:
            shapes.observe(refit=True)
            run(shapes.bind())
        safe = regression.state.copy()
        for move in inner:
            move.climb()
        best, stalls = max(best, value), stalls + (value < best + 1)
        if stalls == _MOST_STALLS:
            return
