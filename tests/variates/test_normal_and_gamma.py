import numba
import numpy as np
import pytest
from scipy import stats

from pymc_augment.variates.gamma import fill_gamma, next_gamma
from pymc_augment.variates.normal import fill_normal
from tests.exact_errors import KOLMOGOROV_LIMIT, scaled_distance

SHAPES = [0.02, 0.5, 0.999, 1.0, 1.5, 4.5, 300.0, 1e6]


@numba.njit
def gamma(stream, shape):
    return next_gamma(stream, shape)


def test_normal(stream):
    draws = np.empty(1_000_000)
    fill_normal(stream, draws)
    assert scaled_distance(draws, stats.norm.cdf) < KOLMOGOROV_LIMIT
    assert scaled_distance(1.02 * draws, stats.norm.cdf) > KOLMOGOROV_LIMIT
    expected = draws.size * stats.norm.sf(3.5)
    for side in (draws, -draws):
        assert abs((side > 3.5).sum() - expected) < 4.5 * np.sqrt(expected)
    assert abs(np.mean(draws[1:] * draws[:-1])) < 4.5 / np.sqrt(draws.size)


@pytest.mark.parametrize("shape", SHAPES)
def test_many_gammas(stream, shape):
    draws = np.empty(200_000)
    fill_gamma(stream, shape, draws)
    assert scaled_distance(draws, stats.gamma(shape).cdf) < KOLMOGOROV_LIMIT
    expected = draws.size * 1e-3
    assert abs((draws > stats.gamma(shape).isf(1e-3)).sum() - expected) < 4.5 * np.sqrt(expected)


@pytest.mark.parametrize("shape", SHAPES)
def test_one_gamma_at_a_time(stream, shape):
    draws = np.array([gamma(stream, shape) for _ in range(30_000)])
    assert scaled_distance(draws, stats.gamma(shape).cdf) < KOLMOGOROV_LIMIT


def test_a_huge_shape_gives_a_normal(stream):
    draws = np.empty(200_000)
    fill_gamma(stream, 1e18, draws)
    assert scaled_distance(draws, stats.norm(1e18, 1e9).cdf) < KOLMOGOROV_LIMIT


@pytest.mark.parametrize("shape", [0.0, -0.5, -3.0, np.inf, np.nan])
def test_an_impossible_shape_gives_nan(stream, shape):
    draws = np.empty(50)
    fill_gamma(stream, shape, draws)
    assert np.isnan(draws).all()
    assert np.isnan(gamma(stream, shape))
