"""The truncated logistic and its mixing precision, against their exact distributions."""

import math

import mpmath as mp
import numba
import numpy as np
import pytest
from scipy import integrate, stats

from pymc_augment.variates import kolmogorov
from pymc_augment.variates.stream import new_stream

LEVELS = np.array([1e-4, 1e-3, 0.02, 0.15, 0.35, 0.5, 0.65, 0.85, 0.98, 1 - 1e-3, 1 - 1e-4])
UNIFORMS = [2.0**-53, 2.0**-30, 0.25, 0.5, 0.9, 1 - 2.0**-30, 1 - 2.0**-53]


def draw_variances(residual, size, mix=kolmogorov.mix_residuals):
    precision, score = np.empty(size), np.full(size, float(residual))
    mix(new_stream(np.random.default_rng([size, abs(hash(residual))])), precision, score)
    np.testing.assert_array_equal(score, precision * residual)
    return 1 / precision


def conditional_density(variance, residual):
    """Apply Bayes' rule to SciPy's Kolmogorov distribution, whose tail underflows past 1,400."""
    root = math.sqrt(variance)
    log_prior = stats.kstwobign.logpdf(root / 2) - math.log(4 * root)
    log_prior = log_prior if variance < 100 else -variance / 2
    return math.exp(
        log_prior + stats.norm.logpdf(residual, scale=root) - stats.logistic.logpdf(residual)
    )


def assert_exact(residual, size, mix=kolmogorov.mix_residuals):
    points = np.quantile(draw_variances(residual, 50_000, mix), LEVELS)
    draws, start, cdf = draw_variances(residual, size, mix), points[0] / 4, 0.0
    for point in points:
        cdf += integrate.quad(conditional_density, start, point, (residual,))[0]
        start, below, law = point, np.count_nonzero(draws <= point), stats.binom(size, cdf)
        assert min(law.cdf(below), law.sf(below - 1)) > 1e-7, (point, below, law.mean())
    # The mean precision is minus the slope of the log density, over the residual.
    truth = math.tanh(residual / 2) / residual if residual else 0.5
    assert abs(np.mean(1 / draws) - truth) < 5 * np.std(1 / draws) / math.sqrt(size)


@pytest.mark.parametrize("size", [1_000_000, pytest.param(20_000_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("residual", [0, 1e-12, -0.5, 2, 5, -30, 700])
def test_mixing_variance(residual, size):
    assert_exact(residual, size)


def test_the_comparison_notices_a_sampler_that_accepts_every_proposal(monkeypatch):
    monkeypatch.setattr(kolmogorov, "_acceptance", numba.njit(lambda x: 1.0))
    with pytest.raises(AssertionError):
        assert_exact(2, 1_000_000, numba.njit(kolmogorov.mix_residuals.py_func))


def test_acceptance_is_the_true_series_and_its_envelope_holds():
    acceptance = np.vectorize(numba.njit(lambda x: kolmogorov._acceptance(x)))
    with mp.workdps(80):
        for x in map(mp.mpf, [1e-6, 0.1, 0.3183, 0.3184, 1, 3, 15]):
            series = sum(-((-1) ** n) * n**2 * mp.exp((1 - n**2) / (2 * x)) for n in range(1, 200))
            truth = series * mp.exp(2.8 * x) / (1.004 * (1 + 4.5 * x))
            assert acceptance(float(x)) == pytest.approx(float(truth), rel=1e-13, abs=0)
    assert 0.999 < acceptance(np.geomspace(1e-9, 1e3, 100_000)).max() < 1


def test_rejection_ends_on_extreme_residuals():
    precision, score = np.empty(4), np.array([np.nan, np.inf, 1e300, -1e300])
    kolmogorov.mix_residuals(new_stream(np.random.default_rng(0)), precision, score)
    np.testing.assert_allclose(precision, [np.nan, 0, 1e-300, 1e-300])
    np.testing.assert_allclose(score[2:], [1, -1])


def exact_quantile(lower, upper, level):
    with mp.workdps(700):
        low, high = (1 / (1 + mp.exp(-mp.mpf(bound))) for bound in (lower, upper))
        p = low + mp.mpf(level) * (high - low)
        return float(mp.log(p / (1 - p)))


def test_truncated_logistic_is_the_exact_quantile():
    above = numba.njit(lambda lower, u: kolmogorov.logistic_above(lower, u))
    between = numba.njit(lambda lower, upper, u: kolmogorov.logistic_between(lower, upper, u))
    bounds = [-np.inf, -800.0, -799.0, -40.0, -1.0, 0.0, 1e-9, 2.0, 40.0, 800.0, 800.1, np.inf]
    for position, lower in enumerate(bounds[:-1]):
        for u in UNIFORMS:
            assert above(lower, u) == pytest.approx(exact_quantile(lower, np.inf, u), 1e-14, 1e-14)
            for upper in bounds[position + 1 :]:
                # An interval that leans left is reflected, and so is its uniform.
                truth = exact_quantile(lower, upper, 1 - mp.mpf(u) if lower < -upper else u)
                assert between(lower, upper, u) == pytest.approx(truth, 1e-14, 1e-14)
                assert lower <= between(lower, upper, u) <= upper
