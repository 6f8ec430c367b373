"""The latents of continuous outcomes, times and zeros, against their exact distributions."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_augment.calls.flow import run
from pymc_augment.families import laws, zeros
from pymc_augment.families.continuous import Measured
from pymc_augment.families.log_gamma import AFTER, BEFORE, FirstEvent, GammaLog
from pymc_augment.families.poisson import PoissonLog

COUNT = 20_000
ONES = np.ones(COUNT)


def assert_uniform(levels):
    assert stats.kstest(levels, "uniform").pvalue > 1e-5


def measured(law, z, form, side=0):
    return law(Measured(z * ONES, side * ONES, ONES, 0 * ONES), np.array([form, 1.0]))


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("limit", [-300, -3, 0, 0.5, 300])
@pytest.mark.parametrize(
    ("law", "form", "exact"),
    [
        (laws.Normal, 1, stats.norm),
        (laws.Student, 2.5, stats.t(2.5)),
        (laws.Laplace, 1, stats.laplace),
    ],
)
def test_censored_errors(law, form, exact, limit, side, stream):
    family, z = measured(law, limit, form, side), np.empty(COUNT)
    run(family.standardising(0 * ONES, family.other, stream, z))
    assert_uniform(np.exp(exact.logcdf(-side * z) - exact.logcdf(-side * limit)))


@pytest.mark.parametrize("kappa", [0.1, 1, 3])
@pytest.mark.parametrize("z", [-1e4, -1, 0, 1e-9, 0.3, 50])
def test_laplace_variances(z, kappa, stream):
    precision, score = np.empty((2, COUNT))
    measured(laws.Laplace, z, kappa).augment(0 * ONES, stream, precision, score)
    rate = (kappa + 1 / kappa) ** 2 / 2
    if abs(z) < 1e-6:
        assert_uniform(stats.gamma(0.5, scale=2 / rate).cdf(0.5 / precision))
    else:
        assert_uniform(stats.invgauss(np.sqrt(2 / rate) / abs(z), scale=rate).cdf(2 * precision))


def warped(family, eta, stream):
    gain, shift = np.zeros((2, COUNT))
    run(family._warping(eta * ONES, stream, gain, shift))
    return gain, gain * eta + shift


@pytest.mark.parametrize("t", [-200, -20, 0, 3])
def test_event_times(t, stream):
    hazard = np.exp(t)
    before, after = (
        np.exp(warped(FirstEvent(when * ONES, 0.0, np.empty(0)), t, stream)[1])
        for when in (BEFORE, AFTER)
    )
    assert_uniform(np.expm1(-before) / np.expm1(-hazard))
    assert_uniform(np.exp(hazard - after))


@pytest.mark.parametrize("alpha", [0.05, 1, 2.5, 40.2])
def test_a_gamma_is_raised_to_a_whole_order(alpha, stream):
    log_y = np.log(np.random.default_rng(1).gamma(alpha, np.exp(2) / alpha, COUNT))
    order, (_, errors) = np.ceil(alpha), warped(GammaLog(log_y, np.array([alpha])), 2, stream)
    assert_uniform(stats.gamma(order).cdf(order * np.exp(errors)))


@pytest.mark.parametrize("alpha", [[], [0.3]])
@pytest.mark.parametrize("eta", [-30, -2, 0.5])
def test_rejected_zeros(eta, alpha, stream):
    zeros._draw_tries(np.array(alpha, float), eta * ONES, stream, log_tries := np.empty(COUNT))
    depth = alpha[0] * np.log1p(np.exp(eta) / alpha[0]) if alpha else np.exp(eta)
    tries, shares = np.round(np.exp(log_tries)), np.random.default_rng(1).random(COUNT)
    assert_uniform(np.exp(-depth * tries) * (1 + shares * np.expm1(depth)))


@pytest.mark.parametrize(("link", "cdf"), [("logit", special.expit), ("probit", special.ndtr)])
def test_which_part_a_zero_came_from(link, cdf, stream):
    family = zeros.Inflated(PoissonLog(np.arange(COUNT) % 2), link)
    family.other[:] = 0.8
    is_count, _ = warped(family, 0.3, stream)
    counted = cdf(0.8) * np.exp(-np.exp(0.3))
    chance = counted / (counted + 1 - cdf(0.8))
    assert is_count[1::2].all()
    assert stats.binomtest(int(is_count[::2].sum()), COUNT // 2, chance).pvalue > 1e-5
