"""Residuals and marginal likelihoods of continuous, censored and weighted outcomes."""

import numpy as np
import pymc as pm
import pytest
from pymc.distributions.dist_math import normal_lccdf
from scipy import integrate, stats

import pymc_augment as pma

Y = np.array([-0.4, 0.3, 0.9, 1.2, 0.6, 9.0, 0.1, 1.5])
WEIGHTS = np.arange(8) / 3


def sample(model):
    options = {"progressbar": False, "compute_convergence_checks": False}
    return pma.sample(model=model, chains=2, cores=1, random_seed=0, **options)


def test_the_weights_of_a_t_regression_show_its_outlier():
    with pm.Model() as model:
        pm.StudentT("y", 4, pm.Normal("mu", 0, 5), sigma=pm.HalfNormal("sigma"), observed=Y)
    idata = sample(model)
    found = pma.latent_residuals(idata, model=model)
    mu, sigma = (idata.posterior[name].values.reshape(-1, 1) for name in ("mu", "sigma"))
    z = (Y - mu) / sigma
    np.testing.assert_allclose(found["weight"], np.mean(5 / (4 + z**2), axis=0))
    np.testing.assert_allclose(found["score"], stats.norm.isf(stats.t.sf(z, 4)).mean(axis=0))
    assert found["weight"][5] < 0.1 < 0.5 < found["weight"].drop_isel(y_dim_0=5).min()
    beyond = stats.t.sf(abs(z), 4) < stats.norm.sf(2)
    np.testing.assert_allclose(found["outlier_probability"], beyond.mean(axis=0))
    drawn = pma.draw_latent_residuals(idata, model=model, random_seed=0)
    np.testing.assert_allclose(drawn["weight"].mean(["chain", "draw"]), found["weight"], rtol=0.1)


def test_a_censored_row_has_the_residual_of_its_tail():
    y = np.clip(Y, 0, 1)
    with pm.Model() as model:
        pm.Censored("y", pm.Normal.dist(pm.Normal("mu"), 2), 0, 1, observed=y)
    idata = sample(model)
    z = (y - idata.posterior["mu"].values.reshape(-1, 1)) / 2
    tails = stats.norm.pdf(z) / np.where(y == 1, stats.norm.sf(z), -stats.norm.cdf(z))
    expected = np.where(np.isin(y, [0, 1]), tails, z).mean(axis=0)
    np.testing.assert_allclose(pma.latent_residuals(idata, model=model)["residual"], expected)


CASES = {
    "weights": (
        lambda mu: pm.Potential("y", WEIGHTS * pm.logp(pm.Normal.dist(mu, 3), Y)),
        lambda mu: WEIGHTS @ stats.norm.logpdf(Y, mu, 3),
    ),
    "survival": (
        lambda mu: pm.Potential("y", normal_lccdf(mu, 3, Y)),
        lambda mu: stats.norm.logsf(Y, mu, 3).sum(),
    ),
    "cloglog": (
        lambda mu: pm.Binomial("y", 3, 1 - pm.math.exp(-pm.math.exp(mu)), observed=[1, 2]),
        lambda mu: stats.binom.logpmf([1, 2], 3, -np.expm1(-np.exp(mu))).sum(),
    ),
    "occupancy": (
        lambda mu: pm.ZeroInflatedBinomial("y", 0.5, 1, pm.math.sigmoid(mu), observed=[1, 1]),
        lambda mu: 2 * stats.logistic.logcdf(mu) - np.log(4),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_marginal_likelihood(name):
    observe, log_likelihood = CASES[name]
    with pm.Model() as model:
        observe(pm.Normal("mu"))
    exact, _ = integrate.quad(
        lambda mu: np.exp(log_likelihood(mu)) * stats.norm.pdf(mu), -8, 8, epsabs=0
    )
    found = pma.marginal_likelihood(sample(model), model=model, random_seed=0)
    assert abs(found["log_marginal"] - np.log(exact)) < 5 * found["mcse"] < 0.1
