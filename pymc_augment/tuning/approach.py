"""From the mode of the dense coordinates to the bulk of a posterior with groups or scales."""

import math

from pymc_augment.calls.flow import run
from pymc_augment.calls.routine import Routine
from pymc_augment.moves.move import Move
from pymc_augment.moves.setting import Setting
from pymc_augment.moves.shapes import ShapeMove, along_axes
from pymc_augment.moves.sites import SiteMove, blank_sites
from pymc_augment.posterior.laplace import Laplace
from pymc_augment.tuning.catalogue import MOVES

_MOST_STEPS, _MOST_STALLS = 60, 3


def approach_bulk(setting: Setting, laplace: Laplace) -> None:
    """Take noisy Newton steps until the likelihood stops rising."""
    regression = setting.regression
    newton = Routine(SiteMove(setting, blank_sites(setting)).approaching())
    shapes = ShapeMove(setting, along_axes(regression, 1.0))
    kinds = (kind for kind in MOVES if kind.climb is not Move.climb)
    inner = [kind(setting, own) for kind in kinds for own in kind.applying(setting, laplace)]
    best, stalls, safe = -math.inf, 0, regression.state.copy()
    for _ in range(_MOST_STEPS):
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
