"""Separated data mix under every link and prior: an ESS of a tenth of the draws, tails included."""

from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.transforms import ordered
from scipy import special, stats

import pymc_augment as pma
from tests import chains

PRIORS = {
    "Cauchy": partial(pm.Cauchy, alpha=0, beta=2.5),
    "normal": partial(pm.Normal, mu=0, sigma=10),
    "Laplace": partial(pm.Laplace, mu=0, b=5),
}
LINKS = {
    "PG": (pma.PolyaGammaStep, pm.Bernoulli, pm.math.invlogit),
    "KS": (pma.HolmesHeldStep, pm.Bernoulli, pm.math.invlogit),
    "probit": (pma.AlbertChibStep, pm.Bernoulli, pm.math.invprobit),
    "t": (pma.AlbertChibStep, pm.Bernoulli, partial(pma.t_link, nu=4)),
    "Poisson": (pma.AuxiliaryMixtureStep, pm.Poisson, pt.exp),
}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def mixed_chain(model, step, draws):
    chain = chains.run(model, step, draws, tune=step.default_tune_steps)
    for column in chains.as_matrix(chain).T:
        for kind in ({"method": "bulk"}, {"method": "tail", "prob": (0.05, 0.95)}):
            assert az.ess(column[None], **kind) >= draws / 10
    return chain


def rare_dummies(columns, share):
    rng = np.random.default_rng(0)
    X = (rng.random((1500, columns)) < share).astype(float)
    y = -4 + X @ rng.normal(size=columns) + rng.logistic(size=1500) > 0
    assert (y @ X == 0).sum() >= 5
    return X, y.astype(int)


@pytest.mark.parametrize(
    ("link", "prior"),
    [
        (link, prior) if link + prior in ("PGCauchy", "probitnormal") else slow(link, prior)
        for link in LINKS
        for prior in PRIORS
    ],
)
def test_rare_dummies(link, prior):
    (step, outcome, inverse), (X, y) = LINKS[link], rare_dummies(30, 0.03)
    with pm.Model() as model:
        outcome("y", inverse(pm.Cauchy("a", 0, 10) + X @ PRIORS[prior]("b", shape=30)), observed=y)
        mixed_chain(model, step(), 1000)


@pytest.mark.slow
@pytest.mark.parametrize("spelling", ["many", "standardised", "beside groups"])
def test_other_spellings(spelling):
    X, y = rare_dummies(200, 0.005) if spelling == "many" else rare_dummies(30, 0.03)
    with pm.Model() as model:
        X = stats.zscore(X) if spelling == "standardised" else X
        eta = pm.Cauchy("a", 0, 10) + X @ PRIORS["Cauchy"]("b", shape=X.shape[1])
        if spelling == "beside groups":
            eta += pm.Normal("u", 0, pm.HalfNormal("sd"), shape=50)[np.arange(y.size) % 50]
        pm.Bernoulli("y", logit_p=eta, observed=y)
        mixed_chain(model, pma.PolyaGammaStep(), 4000)


@pytest.mark.parametrize("spelling", ["columns", "index"])
def test_the_tails_of_categories_without_events(spelling):
    group = np.arange(600) // 10
    y = (group % 3 > 0) & (np.arange(600) % 2 > 0)
    with pm.Model() as model:
        b = PRIORS["Cauchy"]("b", shape=60)
        eta = b[group] if spelling == "index" else np.eye(60)[group] @ b
        pm.Bernoulli("y", logit_p=eta, observed=y)
        draws = mixed_chain(model, pma.PolyaGammaStep(), 1000)["b"][:, ::3]

    def log_density(points):  # Of arcsinh(b), which has moments.
        b = np.sinh(points[:, 0])
        return 10 * special.log_expit(-b) + stats.cauchy.logpdf(b, 0, 2.5) + np.log1p(b * b) / 2

    mean, sd = chains.grid_moments(log_density, np.linspace(-30, 5, 3000))
    chains.assert_moments(np.arcsinh(draws), np.repeat(mean, 20), np.repeat(sd, 20), min_ess=100)


@pytest.mark.parametrize("covariate", ["binary", "continuous"])
@pytest.mark.parametrize("prior", ["normal", slow("Cauchy")])
@pytest.mark.parametrize("outcome", [pm.OrderedProbit, slow(pm.OrderedLogistic)])
def test_a_covariate_that_separates_ordered_levels(outcome, prior, covariate):
    x, z, noise = np.random.default_rng(0).normal(size=(3, 300))
    y = np.digitize(x, [-0.7, 0, 0.7])
    if covariate == "binary":
        x, y = 1.0 * (x > 0), 2 * (x > 0) + (z + noise > 0)
    with pm.Model() as model:
        cutpoints = pm.Normal("cut", 0, 10, shape=3, transform=ordered, initval=[-1, 0, 1])
        eta = np.column_stack([x, z]) @ PRIORS[prior]("b", shape=2)
        outcome("y", eta, cutpoints, observed=y, compute_p=False)
        mixed_chain(model, type(pma.auto_step()[0])(), 2000)


@pytest.mark.parametrize("sd", [2.5, 10])
def test_an_empty_first_level_whose_cut_point_is_fixed(sd):
    with pm.Model() as model:
        cutpoints = pt.stack([0.0, pm.HalfNormal("gap", sd)])
        y = np.repeat([1, 2], 500)
        pm.OrderedProbit("y", pm.Normal("a", 0, sd), cutpoints, observed=y, compute_p=False)
        draws = mixed_chain(model, pma.AlbertChibStep(), 2000)["a"]

    def log_density(a):  # With the gap, which the data pin near the intercept, summed out.
        above = np.linspace(-0.25, 0.25, 81)
        between = np.log(special.ndtr(above) - special.ndtr(-a))
        by_gap = 500 * (between + special.log_ndtr(-above)) - (a + above) ** 2 / (2 * sd**2)
        return special.logsumexp(by_gap, axis=1) - a[:, 0] ** 2 / (2 * sd**2)

    chains.assert_moments(draws, *chains.grid_moments(log_density, np.linspace(1, 50, 3000)))
