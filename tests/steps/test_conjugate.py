"""`ConjugateStep` against closed forms and quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_augment as pma
from pymc_augment.reading import conjugacy
from pymc_augment.variates.gamma import fill_log_gamma
from tests import chains
from tests.exactness import WRONG
from tests.marks import slow_but
from tests.steps.test_discrete import QUIET, assert_lp_is_the_models

GROUP, Y, TIME = np.array([0, 1, 1, 0, 1]), np.array([2, 0, 3, 1, 1]), np.array([1, 2, 0.5, 3, 1])


def by_group(values):
    return np.bincount(GROUP, np.broadcast_to(values, 5), 3)


def betas(a, b):
    return special.psi(a) - special.psi(b), np.sqrt(special.polygamma(1, [a, b]).sum(axis=0))


def gammas(shape, rate):
    return special.psi(shape) - np.log(rate), np.sqrt(special.polygamma(1, shape))


def shares(a):
    centring = (np.eye(len(a)) - 1 / len(a))[:-1]
    return centring @ special.psi(a), np.sqrt(centring**2 @ special.polygamma(1, a))


def beta():
    return pm.Beta("x", 2, 3, shape=3)[GROUP]


def gamma():
    return pm.Gamma("x", 2, 3, shape=3)[GROUP]


def dirichlet():
    return pm.Dirichlet("x", np.full(4, 0.7))


# A model, and the mean and sd of its transformed variable. The third group has no rows.
EXACT = {
    "Bernoulli": (
        lambda: pm.Bernoulli("y", beta(), observed=Y > 1),
        betas(2 + by_group(Y > 1), 3 + by_group(Y <= 1)),
    ),
    "binomial under a uniform": (
        lambda: pm.Binomial("y", 4, pm.Uniform("x", shape=3)[GROUP], observed=Y),
        betas(1 + by_group(Y), 1 + by_group(4 - Y)),
    ),
    "geometric": (
        lambda: pm.Geometric("y", beta(), observed=Y + 1),
        betas(2 + by_group(1), 3 + by_group(Y)),
    ),
    "negative binomial": (
        lambda: pm.NegativeBinomial("y", n=2.5, p=beta(), observed=Y),
        betas(2 + by_group(2.5), 3 + by_group(Y)),
    ),
    "Poisson with exposure": (
        lambda: pm.Poisson("y", TIME * gamma() / 2, observed=Y),
        gammas(2 + by_group(Y), 3 + by_group(TIME / 2)),
    ),
    "exponential twice": (
        lambda: pm.Exponential("y", pm.Exponential("x", 2, shape=3)[GROUP] * 3, observed=TIME),
        gammas(1 + by_group(1), 2 + by_group(3 * TIME)),
    ),
    "gamma's rate": (
        lambda: pm.Gamma("y", 1.5, gamma(), observed=TIME),
        gammas(2 + by_group(1.5), 3 + by_group(TIME)),
    ),
    "weights": (
        lambda: pm.Potential("y", TIME * pm.logp(pm.Poisson.dist(gamma()), Y)),
        gammas(2 + by_group(TIME * Y), 3 + by_group(TIME)),
    ),
    "a switch": (
        lambda: pm.Poisson("y", pt.switch(Y > 1, gamma(), 2.0), observed=Y),
        gammas(2 + by_group(Y * (Y > 1)), 3 + by_group(Y > 1)),
    ),
    "categorical": (
        lambda: pm.Categorical("y", dirichlet(), observed=Y),
        shares(0.7 + np.bincount(Y)),
    ),
    "multinomial": (
        lambda: pm.Multinomial("y", 6, dirichlet(), observed=[Y[:4], Y[3::-1]]),
        shares(0.7 + Y[:4] + Y[3::-1]),
    ),
    "a shape that underflows": (
        lambda: pm.Poisson("y", pm.Gamma("x", 0.001, 0.001, shape=3)[GROUP], observed=0 * Y),
        gammas(np.full(3, 0.001), 0.001 + by_group(1)),
    ),
    "a prior that conflicts": (
        lambda: pm.Binomial("y", 1000, pm.Beta("x", 900, 1), observed=3),
        betas(903, 998),
    ),
    "no data": (lambda: pm.Beta("x", 0.01, 0.02), betas(0.01, 0.02)),
}


def assert_exact(name):
    build, moments = EXACT[name]
    with pm.Model() as model:
        build()
        [step] = pma.auto_step()
    assert type(step) is pma.ConjugateStep
    chains.assert_moments(chains.as_matrix(chains.drive(model, step)), *moments, min_ess=2000)


@pytest.mark.parametrize("name", EXACT)
def test_each_pair(name):
    assert_exact(name)


def test_a_wrong_pair_is_refused_and_would_be_caught(monkeypatch):
    wrong = conjugacy.Pair(0, lambda y, p: (1, y))
    monkeypatch.setitem(conjugacy.PAIRS, ("Beta", "GeometricRV"), wrong)
    with pytest.raises(pma.UnsupportedModelError, match="differs from what was read"):
        assert_exact("geometric")
    monkeypatch.setattr("pymc_augment.steps.summed_checks._agree", lambda *_: True)
    with pytest.raises(AssertionError, match=WRONG):
        assert_exact("geometric")


@pytest.mark.parametrize("shape", [1e-3, 0.5, 1.0, 3.0, 1e8])
def test_the_logs_of_gamma_variates(shape, stream):
    fill_log_gamma(stream, np.full(20_000, shape), out := np.empty(20_000))
    assert stats.kstest(out, stats.loggamma(shape).cdf).pvalue > 1e-4


HITS = {"signal": [0, 1, 9, 4, 8, 2], "no signal": [5] * 6, "conflict": [10, 9, 10, 10, 10, 9]}


@pytest.mark.parametrize("name", slow_but(HITS, "no signal"))
def test_the_parameters_above_a_rate_for_each_group(name):
    y = np.array(HITS[name])
    with pm.Model() as model:
        mean, size = pm.Beta("mean", 4, 8), pm.Gamma("size", 2, 0.2)
        pm.Binomial("y", 10, pm.Beta("rate", mean * size, (1 - mean) * size, shape=6), observed=y)
        result = pma.sample(4000, idata_kwargs={"include_transformed": True}, **QUIET)

    def log_density(points):
        mean, size = special.expit(points[:, :1]), np.exp(points[:, 1:])
        priors = 4 * np.log(mean) + 8 * np.log1p(-mean) + 2 * np.log(size) - 0.2 * size
        return priors[:, 0] + stats.betabinom.logpmf(y, 10, mean * size, (1 - mean) * size).sum(1)

    draws = np.c_[
        *(result.posterior[key].values.ravel() for key in ("mean_logodds__", "size_log__"))
    ]
    exact = chains.grid_moments(log_density, np.linspace(-4, 4, 150), np.linspace(-8, 6, 200))
    chains.assert_moments(draws, *exact, min_ess=1000)
    assert_lp_is_the_models(result, model)
    assert pma.audit(result, model)


def test_frailties_leave_a_negative_binomial_regression():
    with pm.Model() as model:
        b, frailty = pm.Normal("b"), pm.Gamma("frailty", 2, 2, shape=5)
        pm.Poisson("y", frailty * pt.exp(b * TIME), observed=Y)
        [step] = pma.auto_step()

    def log_density(b):
        return stats.nbinom.logpmf(Y, 2, 2 / (2 + np.exp(b * TIME))).sum(axis=1) - b[:, 0] ** 2 / 2

    exact = chains.grid_moments(log_density, np.linspace(-4, 4, 400))
    assert type(step) is pma.ConjugateStep
    chains.assert_moments(chains.drive(model, step)["b"], *exact, min_ess=1000)


ORDERED = {"transform": pm.distributions.transforms.ordered, "initval": [0.2, 0.5, 0.7]}
REFUSED = {
    "another transform": lambda: pm.Bernoulli(
        "y", pm.Beta("x", 1, 1, shape=3, **ORDERED), observed=[0, 1, 1]
    ),
    "only from 0 to 1": lambda: pm.Bernoulli("y", pm.Uniform("x", 0, 0.5), observed=1),
    "'y' is not conjugate": lambda: pm.Bernoulli("y", 0.5 * beta(), observed=Y > 1),
    "is not conjugate to it": lambda: pm.Poisson("y", gamma() ** 2, observed=Y),
    "no Beta, Gamma or Dirichlet": lambda: pm.Poisson("y", pm.HalfNormal("x"), observed=Y),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_not_conjugate_is_refused(words):
    with pm.Model():
        REFUSED[words]()
        with pytest.raises(pma.UnsupportedModelError, match=words):
            pma.ConjugateStep()
