"""From the mode of the dense coordinates to the bulk of a posterior with groups or scales."""

import math

import numpy as np

from pymc_augment.calls.flow import run
from pymc_augment.calls.routine import Routine
from pymc_augment.moves.setting import Setting
from pymc_augment.moves.shapes import Directions, ShapeMove
from pymc_augment.moves.sites import SiteMove, blank_sites

_MOST_STEPS, _MOST_STALLS = 60, 3


def approach_bulk(setting: Setting) -> None:
    """Take noisy Newton steps until the likelihood stops rising."""
    regression = setting.regression
    newton = Routine(SiteMove(setting, blank_sites(setting)).approaching())
    directions = np.zeros((len(regression.roles.shape_hypers), regression.hypers.size))
    shapes = ShapeMove(setting, Directions(directions))
    best, stalls, safe = -math.inf, 0, regression.state.copy()
    for _ in range(_MOST_STEPS):
        newton()
        value = float(regression.likelihood.by_row().sum())
        if not math.isfinite(value):
            regression.restore(safe)
            return
        if directions.size:
            shapes.observe(refit=True)
            run(shapes.bind())
        safe = regression.state.copy()
        best, stalls = max(best, value), stalls + (value < best + 1)
        if stalls == _MOST_STALLS:
            return
