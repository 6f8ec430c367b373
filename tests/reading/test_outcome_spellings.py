"""Spellings of continuous, censored, two-part and weighted outcomes, against their density."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import normal_lccdf, normal_lcdf

import pymc_augment as pma
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.reading.evaluate import evaluate
from tests.reading import model_checks
from tests.reading.model_checks import assert_agrees, left_out, select

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

RNG, ROWS = np.random.default_rng(0), 60
X, GROUP = RNG.normal(size=(ROWS, 2)), np.arange(ROWS) % 12
Y, W = RNG.normal(size=ROWS), RNG.uniform(0, 2, ROWS) * (np.arange(ROWS) % 7 > 0)
TIME, COUNT, EVENT = np.exp(Y), RNG.poisson(1.2, ROWS), np.arange(ROWS) % 3 > 0
GAPS, SE = np.where(EVENT, Y, np.nan), RNG.uniform(0.5, 2, ROWS)


def sd(name="sd", **options):
    return pm.HalfNormal(name, **options)


def other(name="gamma"):
    return X @ pm.Normal(name, 0, 0.3, shape=2)


def potential(term):
    return pm.Potential("term", term)


def older(beyond):
    def add(eta):
        sigma = sd()
        pm.Normal("seen", eta[EVENT], sigma, observed=Y[EVENT])
        potential(beyond(eta[~EVENT], sigma, Y[~EVENT]))

    return add


def weibull_by_switch(eta):
    alpha, beta = sd("alpha"), pt.exp(eta)
    density = pm.logp(pm.Weibull.dist(alpha, beta), TIME)
    potential(pt.switch(EVENT, density, -((TIME / beta) ** alpha)))


def times_by_indicator(eta):
    law = pm.LogNormal.dist(eta, sd())
    survival = pt.log(1 - pt.exp(pm.logcdf(law, TIME)))
    potential((EVENT * pm.logp(law, TIME) + (1 - EVENT) * survival).sum())


def counted_limits(eta):
    mean, sigma = pm.Normal("mean"), sd()
    pm.Normal("seen", mean + eta, sigma, observed=Y)
    pm.Potential("high", 7 * normal_lccdf(mean, sigma, 1.5))
    pm.Potential("low", 3 * normal_lcdf(mean, sigma, -1.0))


def scale_in_the_prior(eta):
    sigma = sd()
    pm.Normal("y", eta + X @ pm.Normal("more", 0, 2 * sigma, shape=2), sigma, observed=Y)


def gamma_by_mean(spread):
    def add(eta):
        mu = pt.exp(eta)
        pm.Gamma("y", mu=mu, sigma=spread(mu, sd()), observed=TIME)

    return add


def weibull_hazards(eta):
    alpha = sd("alpha")
    pm.Weibull("y", alpha, pt.exp(-eta / alpha), observed=TIME)


def custom(eta):
    def logp(value, mu, sigma):
        return W * pm.logp(pm.Laplace.dist(mu, sigma), value)

    pm.CustomDist("y", eta, sd(), logp=logp, observed=Y)


def weighted(make, y):
    return lambda eta: potential(W * pm.logp(make(eta), y))


def softmax(eta):
    return pt.special.softmax(pt.stack([0 * Y, eta, other()], axis=1), axis=1)


def censored(law, y, lower=None, upper=None):
    low, high = (-np.inf if lower is None else lower), (np.inf if upper is None else upper)
    return lambda eta: pm.Censored("y", law(eta), lower, upper, observed=np.clip(y, low, high))


SPELLINGS = {
    "tau": lambda eta: pm.Normal("y", eta, tau=pm.Gamma("tau", 2, 1), observed=Y),
    "variance": lambda eta: pm.Normal("y", eta, pt.sqrt(pm.InverseGamma("v", 2, 1)), observed=Y),
    "half flat": lambda eta: pm.Normal("y", eta, pm.HalfFlat("sd"), observed=Y),
    "uniform": lambda eta: pm.Normal("y", eta, pm.Uniform("sd", 0, 5), observed=Y),
    "log of one scale": lambda eta: pm.Normal("y", eta, pt.exp(pm.Normal("s")), observed=Y),
    "meta-analysis": lambda eta: pm.Normal("y", eta, pm.Data("se", SE), observed=Y),
    "added variances": lambda eta: pm.Normal("y", eta, pt.sqrt(sd() ** 2 + SE**2), observed=Y),
    "weight times scale": lambda eta: pm.Normal("y", eta, sd() / np.sqrt(SE), observed=Y),
    "weight times tau": lambda eta: pm.Normal("y", eta, tau=sd() * SE, observed=Y),
    "many scales": lambda eta: pm.Normal(
        "y", eta, sd(sigma=sd("top"), shape=12)[GROUP], observed=Y
    ),
    "log scale": lambda eta: pm.Normal("y", eta, SE * pt.exp(other()), observed=Y),
    "log variance": lambda eta: pm.Normal("y", eta, pt.sqrt(pt.exp(other())), observed=Y),
    "log precision": lambda eta: pm.Normal("y", eta, tau=pt.exp(other()), observed=Y),
    "scale in the prior": scale_in_the_prior,
    "a matrix": lambda eta: pm.Normal("y", eta[:, None], sd(shape=2), observed=X),
    "missing": lambda eta: pm.Normal("y", eta, sd(), observed=GAPS),
    "missing and logged": lambda eta: pm.LogNormal("y", eta, sd(), observed=np.exp(GAPS)),
    "missing gamma": lambda eta: pm.Gamma("y", 2, pt.exp(-eta), observed=np.exp(GAPS)),
    "t by lam": lambda eta: pm.StudentT("y", nu=sd("nu") + 1, mu=eta, lam=sd(), observed=Y),
    "nu by group": lambda eta: pm.StudentT("y", sd("nu", shape=3)[GROUP % 3], eta, observed=Y),
    "several quantiles": lambda eta: pm.AsymmetricLaplace(
        "y", mu=eta[:, None], b=sd(shape=2), q=np.array([0.2, 0.9]), observed=X
    ),
    "sampled skew": lambda eta: pm.AsymmetricLaplace("y", kappa=sd(), mu=eta, b=2, observed=Y),
    "both sides": censored(lambda eta: pm.Cauchy.dist(eta, sd()), Y, -0.5, SE),
    "all censored": censored(lambda eta: pm.Normal.dist(eta, sd()), Y, upper=-5.0),
    "censored times": censored(lambda eta: pm.LogNormal.dist(eta, sd()), TIME, 0.5, 2.0),
    "censored rates": censored(lambda eta: pm.Exponential.dist(pt.exp(eta)), TIME, upper=SE),
    "log CDF": older(lambda mu, sigma, y: pm.logcdf(pm.Normal.dist(mu, sigma), y)),
    "lccdf": older(normal_lccdf),
    "log1mexp": older(lambda mu, sigma, y: pt.log1mexp(pm.logcdf(pm.Normal.dist(mu, sigma), y))),
    "t survival": older(
        lambda mu, sigma, y: pt.log1p(-pt.exp(pm.logcdf(pm.StudentT.dist(4, mu, sigma=sigma), y)))
    ),
    "counted limits": counted_limits,
    "Weibull by a switch": weibull_by_switch,
    "times by an indicator": times_by_indicator,
    "Weibull hazards": weibull_hazards,
    "Weibull mean": lambda eta: pm.Weibull(
        "y", (alpha := sd("alpha")), pt.exp(eta) / pt.gamma(1 + 1 / alpha), observed=TIME
    ),
    "gamma rate": lambda eta: pm.Gamma("y", sd("alpha"), pt.exp(eta), observed=TIME),
    "gamma by variation": gamma_by_mean(lambda mu, s: mu * s),
    "gamma by root": gamma_by_mean(lambda mu, s: mu / s**0.5),
    "cloglog": lambda eta: pm.Bernoulli("y", -pt.expm1(-SE * pt.exp(eta)), observed=EVENT),
    "log-log": lambda eta: pm.Bernoulli("y", pt.exp(-pt.exp(-eta)), observed=EVENT),
    "fixed psi": lambda eta: pm.ZeroInflatedPoisson("y", 0.7, SE * pt.exp(eta), observed=COUNT),
    "psi by group": lambda eta: pm.ZeroInflatedPoisson(
        "y", pm.Beta("psi", 2, 2, shape=12)[GROUP], pt.exp(eta), observed=COUNT
    ),
    "chance of a zero": lambda eta: pm.ZeroInflatedPoisson(
        "y", 1 - pt.sigmoid(other()), pt.exp(eta), observed=COUNT
    ),
    "one predictor in both parts": lambda eta: pm.HurdlePoisson(
        "y", pt.sigmoid(eta), pt.exp(eta), observed=COUNT
    ),
    "only zeros": lambda eta: pm.HurdleLogNormal("y", pt.sigmoid(other()), eta, 1, observed=0 * Y),
    "truncated": lambda eta: pm.Truncated("y", pm.Poisson.dist(pt.exp(eta)), 1, observed=COUNT + 1),
    "dot": lambda eta: potential(pt.dot(W, pm.logp(pm.Normal.dist(eta, sd()), Y)) / 3),
    "tempered": lambda eta: potential(0.5 * pm.logp(pm.Poisson.dist(pt.exp(eta)), COUNT).sum()),
    "weights as data": lambda eta: potential(
        pm.logp(pm.Bernoulli.dist(logit_p=eta), pm.Data("y", EVENT * 1)) * pm.Data("w", W)
    ),
    "custom": custom,
    "small integers": lambda eta: potential(
        np.full(ROWS, 20, np.int8) * (np.full(ROWS, 15, np.int8) * pm.logp(pm.Normal.dist(eta), Y))
    ),
    "no value where censored": lambda eta: potential(
        pt.switch(EVENT, pm.logp(law := pm.Normal.dist(eta, sd()), GAPS), pm.logcdf(law, 0.0))
    ),
    "a hurdle by hand": lambda eta: potential(
        pt.switch(EVENT, pm.logp(pm.LogNormal.dist(eta), TIME * EVENT), 0)
    ),
    "weighted probit": weighted(lambda eta: pm.Bernoulli.dist(pm.math.invprobit(eta)), EVENT),
    "weighted binomial": weighted(lambda eta: pm.Binomial.dist(9, logit_p=eta), COUNT),
    "weighted trials": weighted(lambda eta: pm.Binomial.dist(9, pm.math.invprobit(eta)), COUNT),
    "weighted counts": weighted(lambda eta: pm.NegativeBinomial.dist(pt.exp(eta), sd()), COUNT),
    "weighted classes": weighted(lambda eta: pm.Categorical.dist(softmax(eta)), GROUP % 3),
    "weighted multinomial": weighted(
        lambda eta: pm.Multinomial.dist(1, softmax(eta)), np.eye(3, dtype=int)[GROUP % 3]
    ),
    "weighted levels": weighted(lambda eta: pm.OrderedLogistic.dist(eta, [-1, 1.0]), GROUP % 3),
    "weighted gamma": weighted(lambda eta: pm.Gamma.dist(2, 2 / pt.exp(eta)), TIME),
    "weighted quantile": weighted(lambda eta: pm.AsymmetricLaplace.dist(q=0.2, mu=eta, b=sd()), Y),
    "weighted log scale": weighted(lambda eta: pm.Normal.dist(eta, pt.exp(other())), Y),
    "weighted occupancy": weighted(
        lambda eta: pm.ZeroInflatedBinomial.dist(pm.Beta("psi", 1, 1), 9, pt.sigmoid(eta)), COUNT
    ),
    "weighted hurdle": weighted(
        lambda eta: pm.HurdlePoisson.dist(pt.sigmoid(other()), pt.exp(eta)), COUNT
    ),
}


def model_of(add):
    with pm.Model() as model:
        add(X @ pm.Normal("beta", 0, 0.5, shape=2))
    return model


@pytest.mark.parametrize("name", SPELLINGS)
def test_it_is_taken_whole_and_read_rightly(name):
    selection = select(model := model_of(SPELLINGS[name]))
    assert not left_out(model, selection), selection.reasons
    assert model["beta"] in selection.components[0].part.gaussians
    assert_agrees(selection)
    _assert_as_written(model, selection)


def _assert_as_written(model, selection):
    """Compare with the model's own terms, since reading puts others in place of a Potential."""
    [component], gaps = selection.components, []
    graph, regression = component.graph, Regression(component.description)
    left = {found.rv for found in component.part.predicted}
    terms = model.logp([v for v in model.basic_RVs + model.potentials if v not in left], sum=False)
    for seed in range(3):
        point = model_checks.moved(graph, graph.start, graph.free, np.random.default_rng(seed), 0.3)
        theirs = evaluate(terms, {value: point[value.name] for value in model.value_vars})
        gaps.append(model_checks._load(component, regression, point) - sum(map(np.sum, theirs)))
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("name", ["log scale", "log variance", "log precision"])
def test_a_regression_for_the_scale_is_a_gaussian_block(name):
    model = model_of(SPELLINGS[name])
    assert model["gamma"] in select(model).components[0].part.gaussians


def test_an_unobserved_inflated_count_is_followed_and_not_drawn():
    def add(eta):
        pm.ZeroInflatedPoisson("y", 0.7, pt.exp(eta), observed=COUNT)
        pm.ZeroInflatedPoisson("new", 0.7, pt.exp(eta[0]))

    selection = select(model := model_of(add))
    assert left_out(model, selection) == {"new"}
    assert_agrees(selection)


def _with(values, row, value):
    return np.where(np.arange(ROWS) == row, value, values)


BAD = {
    "row 5 has the weight -1": lambda eta: potential(
        _with(W, 5, -1) * pm.logp(pm.Poisson.dist(pt.exp(eta)), COUNT)
    ),
    "row 6 has the weight nan": lambda eta: potential(
        _with(W, 6, np.nan) * pm.logp(pm.Normal.dist(eta), Y)
    ),
    "row 7 is 3.0, which is not within": lambda eta: pm.Censored(
        "y", pm.Normal.dist(eta), -5, 2.9, observed=_with(np.tanh(Y), 7, 3)
    ),
    "row 8 is 0.0, and it must be positive": lambda eta: pm.Weibull(
        "y", 2, pt.exp(eta), observed=_with(TIME, 8, 0)
    ),
    "row 9 is -1.0, and it must be positive": lambda eta: pm.HurdleGamma(
        "y", 0.5, 2, pt.exp(eta), observed=_with(TIME, 9, -1)
    ),
    "row 3 is inf": lambda eta: pm.Normal("y", eta, observed=_with(Y, 3, np.inf)),
    "scale is not positive and finite at row 2": lambda eta: pm.Normal(
        "y", eta, _with(SE, 2, 0), observed=Y
    ),
    "fits 'y' exactly": lambda eta: pm.Normal("y", eta, sd(), observed=X @ [1, 2]),
    "fits 'y' exactly, so": lambda eta: pm.StudentT("y", 3, eta, sigma=sd(), observed=0 * Y),
    "'sd': under a flat prior the posterior is improper": lambda eta: pm.Normal(
        "y", pm.Flat("mean") + eta[:2], pm.HalfFlat("sd"), observed=Y[:2]
    ),
    "'nu': under a flat prior the posterior is improper": lambda eta: pm.StudentT(
        "y", pm.HalfFlat("nu"), eta, observed=Y
    ),
    "'mean': under a flat prior the posterior is improper": censored(
        lambda eta: pm.Normal.dist(pm.Flat("mean") + eta), Y, upper=-5.0
    ),
    "'gate': under a flat prior the posterior is improper": lambda eta: pm.ZeroInflatedPoisson(
        "y", pt.sigmoid(pm.Flat("gate")), pt.exp(eta), observed=COUNT
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises(pma.UnsupportedModelError, match=message):
        pma.auto_step(model_of(BAD[message]))


LEFT = {
    "a truncated density": lambda eta: potential(
        pm.logp(pm.Normal.dist(eta), Y) - pm.logcdf(pm.Normal.dist(eta), 3.0)
    ),
    "its constant alone": lambda eta: potential(-1 * pm.logcdf(pm.Normal.dist(eta), 3.0)),
    "a sampled weight": lambda eta: potential(sd() * pm.logp(pm.Normal.dist(eta), Y)),
    "a sum under a vector": lambda eta: potential(W * pm.logp(pm.Normal.dist(eta), Y).sum()),
    "a branch that the other repeats": lambda eta: potential(
        pt.switch(
            EVENT[:, None], pm.logp(law := pm.Normal.dist(eta[:, None]), X), pm.logcdf(law, 0.0)
        )
    ),
    "a square that is no survival": lambda eta: potential(-((Y / pt.exp(eta)) ** 2)),
    "a normal cut off at zero": lambda eta: [
        pm.Normal("y", eta, observed=Y),
        pm.Normal("z", eta[0], default_transform=pm.distributions.transforms.log, initval=1.0),
    ],
    "a censored gamma": censored(lambda eta: pm.Gamma.dist(2, pt.exp(eta)), TIME, upper=2.0),
    "a mixture of normals": lambda eta: pm.Mixture(
        "y", [0.5, 0.5], [pm.Normal.dist(eta), pm.Normal.dist(-eta)], observed=Y
    ),
}


@pytest.mark.parametrize("name", LEFT)
def test_what_is_no_such_likelihood_is_left(name):
    model = model_of(LEFT[name])
    assert "beta" in left_out(model, select(model))
