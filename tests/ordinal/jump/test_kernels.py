"""The compiled densities and their derivatives, against SciPy and finite differences."""

import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import pymc_augment as pma
from pymc_augment.ordinal.jump.likelihood import arrange_rows, find_gradient, log_likelihood
from pymc_augment.ordinal.jump.prior import draw_sds, log_prior
from tests.ordinal import reference
from tests.ordinal.chains import LINKS, regression, simulate

BETA = np.array([[0.4, 0.2, 0.5], [-0.3, -0.1, 0.0]])
CUTPOINTS = np.array([-1.0, 0.2, 1.5])
INCREMENTS = np.diff(np.vstack([CUTPOINTS, BETA]), prepend=0.0)
ALL_NPO = np.full(3, 2)


def sampler(X, y, **arguments):
    return pma.OrdinalJumpStep(model=regression(X, y, **arguments))._blocks[0].sampler


@LINKS
def test_likelihood_with_merged_rows_and_several_chunks(link):
    X, y = simulate(9000)
    X[:3000, 1] = X[:3000, 1].round()
    offset = np.arange(9000) % 2 * 0.3
    rows, _ = arrange_rows(X, y, 4, link == "probit", offset)
    chances = reference.level_probabilities(X, BETA, CUTPOINTS, link, offset)[np.arange(9000), y]
    assert len(rows.weights) < 6100 and len(rows.chunks) > 4
    assert log_likelihood(rows, INCREMENTS) == pytest.approx(np.log(chances).sum(), rel=1e-12)


@LINKS
@pytest.mark.parametrize("offset", [-200.0, -9.0, 0.0, 9.0, 200.0])
@pytest.mark.parametrize("level", [0, 1, 2])
def test_likelihood_far_in_the_tails(link, offset, level):
    rows, _ = arrange_rows(np.ones((1, 1)), np.array([level]), 3, link == "probit", np.r_[offset])
    cdf = mpmath.ncdf if link == "probit" else mpmath.sigmoid
    lower, upper = np.array([-np.inf, 0.0, 0.125, np.inf])[level : level + 2] - offset
    with mpmath.workdps(120):
        chance = cdf(-lower) - cdf(-upper) if lower > 0 else cdf(upper) - cdf(lower)
        expected = float(mpmath.log(chance))
    found = log_likelihood(rows, np.array([[0.0, 0.125], [0.0, 0.0]]))
    assert found == pytest.approx(expected, rel=1e-12, abs=1e-14)


@LINKS
def test_gradient_and_curvature(link):
    X, y = simulate(2000)
    expansion = sampler(X, y, link=link).expansion

    def slopes(point):
        value, gradient = log_likelihood(expansion.rows, point), np.empty((3, 3))
        find_gradient(expansion.rows, ALL_NPO, gradient)
        return np.r_[value, gradient.ravel()]

    steps = 1e-5 * np.eye(9).reshape(9, 3, 3)
    changes = np.array([slopes(INCREMENTS + h) - slopes(INCREMENTS - h) for h in steps]) / 2e-5
    np.testing.assert_allclose(slopes(INCREMENTS)[1:], changes[:, 0], rtol=1e-5)
    # The expansion has a few observations more than the data.
    np.testing.assert_allclose(expansion.about(INCREMENTS).curvature, -changes[:, 1:], atol=5)


def test_prior_is_normal_coefficients_and_truncated_cutpoints():
    X, y = simulate()
    bounds = [(-1, 1), (-1, 2)]
    prior = sampler(X, y, bounds=bounds, coef_sigma=0.7, cutpoint_sigma=1.5).chain.prior
    expected = reference.log_prior(ALL_NPO[1:], BETA, CUTPOINTS, bounds, 0.7, 1.5)
    assert log_prior(prior, ALL_NPO, INCREMENTS) == pytest.approx(expected)
    assert log_prior(prior, ALL_NPO, INCREMENTS * [[0.1], [1], [1]]) == -np.inf


@pytest.mark.parametrize("value", [1e-6, 0.3, 2.5, 3.99, 4.01, 12.0])
def test_hyperprior_marginal_and_conditional(value):
    prior = sampler(*simulate(), coef_sigma_upper=2.0).chain.prior
    increments = np.array([[0.0, 1.0, 1.0], [value, 0.0, 0.0], [0.0, 0.0, 0.0]])
    grid = np.linspace(np.log(value) - 6, np.log(2.0), 200_001)
    mass = integrate.cumulative_trapezoid(stats.norm.pdf(value / np.exp(grid)) / 2, grid, initial=0)
    inside, outside = (log_prior(prior, np.array([2, kind, 0]), increments) for kind in (1, 0))
    assert inside - outside == pytest.approx(np.log(mass[-1]), abs=1e-5)

    sds, stream, draws = np.empty((3, 3)), np.array([1], dtype=np.uint64), []
    for _ in range(4000):
        draw_sds(prior, np.array([2, 1, 0]), increments, sds, stream)
        draws.append(np.log(sds[1, 0]))
    assert stats.kstest(np.interp(draws, grid, mass / mass[-1]), "uniform").pvalue > 1e-4
