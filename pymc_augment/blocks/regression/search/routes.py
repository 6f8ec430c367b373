"""From a start to the bulk of a posterior, which may have one at the data and one at the prior.

A normal mean with a free sd already has both where its prior conflicts with its data: the mean
fits the data, or it stays with its prior and the sd explains the gap. Whichever moves first wins.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_augment.blocks.regression.moves.setting import Setting
from pymc_augment.blocks.regression.posterior.density import Density
from pymc_augment.blocks.regression.posterior.laplace import Laplace
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.blocks.regression.search.approach import approach_bulk, approach_with_dense_held
from pymc_augment.blocks.regression.search.settling import (
    check_fit,
    fit_outcomes,
    has_heavy_tails,
    settle_scales,
    settle_shapes,
)
from pymc_augment.calls.flow import run
from pymc_augment.compiling import Array


class Route(NamedTuple):
    """How one chain searches.

    Attributes
    ----------
    scales_first : bool
        The scales adapt to the start before the coefficients do. Chains should differ in this.
    given : ndarray
        The entries of the state whose start the user chose. The search goes on from there.
    """

    seed: int
    scales_first: bool
    given: Array


def find_bulk(setting: Setting) -> Laplace:
    """Take the state uphill to the nearest bulk, and return a Gaussian fit on the way there."""
    regression = setting.regression
    settle_scales(setting)
    laplace = Laplace(setting.density() if setting.is_dense else Density(regression, merge=False))
    regression.restore(laplace.centre)
    if not regression.roles.is_static:
        approach_bulk(setting, laplace)
    check_fit(regression)
    return laplace


def search(setting: Setting, route: Route) -> Laplace:
    """Do the same by a chain's own route.

    One that begins with the coefficients, and ends far out in its priors, tries the other way too.
    It goes there only if the first place has next to no mass beside it.
    """
    regression, start = setting.regression, setting.regression.state.copy()
    if route.scales_first:
        return _from_the_prior(setting, route)
    prior_at_start = regression.sync()
    if np.setdiff1d(regression.dense_coordinates(), route.given).size:
        _from_the_data(setting, route)
    first = find_bulk(setting)
    if not _strains_the_priors(regression, prior_at_start):
        return first
    bulk, log_density = regression.state.copy(), regression.log_density()
    regression.restore(start)
    second = _from_the_prior(setting, route)
    if regression.log_density() > log_density + _beyond_chance(start.size):
        return second
    regression.restore(bulk)
    return first


def _from_the_data(setting: Setting, route: Route) -> None:
    """Under heavy tails, least squares is tried too, and kept if it leads somewhere far higher.

    It reaches outcomes that are far from the start, but outliers of high leverage capture it.
    """
    regression, start = setting.regression, setting.regression.state.copy()

    def fit(from_least_squares: bool) -> None:
        fit_outcomes(setting, from_least_squares)
        if route.given.size:  # They go back to where the user put them, and the shapes follow.
            regression.state[route.given] = start[route.given]
            _restore_if_impossible(regression, start)
            settle_shapes(setting)

    fit(from_least_squares=False)
    if has_heavy_tails(regression):
        settle_scales(setting)
        nearest, log_density = regression.state.copy(), regression.log_density()
        regression.restore(start)
        fit(from_least_squares=True)
        if not regression.log_density() > log_density + _beyond_chance(start.size):
            regression.restore(nearest)


def _from_the_prior(setting: Setting, route: Route) -> Laplace:
    regression, start = setting.regression, setting.regression.state.copy()
    regression.state[np.setdiff1d(regression.dense_coordinates(), route.given)] = 0.0
    _restore_if_impossible(regression, start)
    settle_shapes(setting)
    if any(equation.groups for equation in regression.equations):
        approach_with_dense_held(setting)
    return find_bulk(setting)


def _restore_if_impossible(regression: Regression, start: Array) -> None:
    regression.restore(regression.state.copy())
    if not math.isfinite(regression.log_density()):
        regression.restore(start)


def _strains_the_priors(regression: Regression, prior_at_start: float) -> bool:
    """Say whether the coordinates or the hyperparameters lie where their priors have no mass."""
    of_coordinates = np.empty(1)
    run([regression.weighing_coordinates(of_coordinates)])
    if of_coordinates[0] < -regression.size / 2 - _beyond_chance(regression.size):
        return True
    return regression.sync() < prior_at_start - _beyond_chance(regression.hypers.size)


def _beyond_chance(size: int) -> float:
    """Return a gap in log density that two draws of so many numbers from one mode never show."""
    return 5 + 5 * math.sqrt(size)
