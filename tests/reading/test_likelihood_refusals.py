"""Models that only look like a supported likelihood are refused, with the cause named."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import check_parameters

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.likelihood.distributions import read_likelihood
from tests.reading.likelihood_checks import Regression, differences, draw_values, t_cdf

Phi, expit, softmax = pm.math.invprobit, pm.math.sigmoid, pm.math.softmax


def below(m):
    return expit(m.cuts - m.eta[:, None])


def square(m):
    return pt.exp(m.logits[:4])


PROBABILITIES = [
    ("lapse", lambda m: 0.02 + 0.96 * Phi(m.eta)),
    ("lapse", lambda m: 1e-9 + (1 - 2e-9) * Phi(m.eta)),
    ("lapse", lambda m: expit(m.a) / 2 + (1 - expit(m.a)) * Phi(m.eta)),
    ("lapse", lambda m: 0.25 + 0.75 / (1 + pt.exp(-m.eta))),
    ("lapse", lambda m: 1 / (2 + pt.exp(-m.eta))),
    ("lapse", lambda m: Phi(m.eta) * Phi(m.eta)),
    ("lapse", lambda m: (Phi(m.eta) + expit(m.eta)) / 2),
    ("clipped at 0.05 and 0.95", lambda m: pt.clip(Phi(m.eta), 0.05, 0.95)),
    ("clipped at 1e-06", lambda m: pt.clip(expit(m.eta), 1e-6, 1 - 1e-6)),
    ("clipped at 0.9", lambda m: 1 - pt.minimum(0.9, Phi(m.eta))),
    ("clipped at 0 and 1", lambda m: (pt.clip(pt.erf(m.eta), 0, 1) + 1) / 2),
    ("clipped at 0 and 1", lambda m: pt.clip(2 * Phi(m.eta), 0, 1) / 2),
    ("switch", lambda m: pt.switch(m.x > 0, Phi(m.eta), 0.5)),
    ("switch", lambda m: pt.switch(pt.eq(m.group, 0), 1e-16, Phi(m.eta))),
    ("switch", lambda m: pt.switch(m.x > 0, Phi(m.eta), expit(m.eta))),
    ("not a probit", lambda m: m.eta),
    ("not a probit", lambda m: pt.exp(m.eta)),
    ("not a probit", lambda m: 1 / (1 - pt.exp(m.eta))),
    ("not a probit", lambda m: pt.exp(m.eta) / (1 + pt.exp(-m.eta))),
    ("not a probit", lambda m: pt.exp(2 * pm.logcdf(pm.Normal.dist(), m.eta))),
    ("not a probit", lambda m: pt.exp(pm.logcdf(pm.Laplace.dist(0, 1), m.eta))),
    ("not a probit", lambda m: pt.exp(check_parameters(-pt.softplus(-m.eta / 1), m.a > 0))),
    ("not a probit", lambda m: pt.concatenate([Phi(m.eta[:3]), expit(m.eta[3:])])),
    ("nu differs by row", lambda m: t_cdf(m.eta, m.group + 1)),
]
MEANS = [
    ("identity link", lambda m: m.eta),
    ("identity link", lambda m: m.scale * m.x**2),
    ("no log link", lambda m: pt.softplus(m.eta)),
    ("sum of exponentials", lambda m: pt.exp(m.eta) + pt.exp(m.a)),
    ("sum of exponentials", lambda m: m.x**2 * (0.1 + pt.exp(m.eta))),
    ("outside the exponential", lambda m: pt.exp(m.X) @ pt.exp(m.beta)),
    ("clipped", lambda m: pt.clip(pt.exp(m.eta), 0, 1)),
]
VECTORS = [
    ("wrong axis", lambda m: softmax(m.logits, axis=0)),
    ("wrong axis", lambda m: softmax(m.logits)),
    ("wrong axis", lambda m: softmax(m.logits[:4], axis=1).T),
    ("wrong axis", lambda m: pt.exp(pm.math.log_softmax(m.logits, axis=0))),
    ("wrong axis", lambda m: square(m) / square(m).sum(1)),
    ("last axis", lambda m: square(m) / square(m).sum(0)[:, None]),
    ("wrong axis", lambda m: square(m) / square(m).sum()),
    ("wrong axis", lambda m: pt.exp(m.logits - pm.math.logsumexp(m.logits, 0, keepdims=True))),
    ("neither a softmax", lambda m: square(m) / (2 * square(m)).sum(1, keepdims=True)),
    ("neither a softmax", lambda m: 0.9 * softmax(m.logits, axis=1) + 0.025),
    ("neither a softmax", lambda m: m.logits**2 / (m.logits**2).sum(1, keepdims=True)),
    ("clipped at 1e-06", lambda m: pt.clip(softmax(m.logits, axis=1), 1e-6, 1)),
    ("clipped at 1e-06", lambda m: differences(pt.clip(below(m), 1e-6, 1))),
    ("clipped at 0 and 1", lambda m: differences((pt.clip(2 * below(m) - 1, 0, 1) + 1) / 2)),
    # This one gives unordered cut-points a likelihood.
    ("clipped at 0", lambda m: (p := pt.maximum(differences(below(m)), 0)) / p.sum(1)[:, None]),
    ("lapse", lambda m: 0.9 * differences(below(m)) + 0.025),
    ("add up to 1", lambda m: differences(below(m))[:, :-1]),
    ("add up to 1", lambda m: differences(below(m))[:, [1, 0, 2, 3]]),
    ("outer edges", lambda m: pt.diff(expit(pt.join(0, [-9], m.cuts, [9]) - m.eta[:, None]))),
    ("cloglog", lambda m: differences(1 - pt.exp(-pt.exp(m.cuts - m.eta[:, None])))),
    ("nu differs by row", lambda m: differences(t_cdf(m.cuts - m.a, m.group[:, None] + 1))),
    ("different links", lambda m: differences(t_cdf(m.cuts - m.eta[:, None], np.arange(1, 4)))),
]
OTHERS = [
    ("censored", lambda m: pm.Censored("y", pm.Poisson.dist(pt.exp(m.eta)), 0, 3, observed=m.y)),
    ("truncated", lambda m: pm.Truncated("y", pm.Poisson.dist(pt.exp(m.eta)), 0, 3, observed=m.y)),
    ("Gumbel", lambda m: pm.Gumbel("y", m.eta, 1, observed=m.y)),
    ("BetaBinomial", lambda m: pm.BetaBinomial("y", pt.exp(m.eta), 1, 3, observed=m.y)),
    ("alpha differs by row", lambda m: pm.NegativeBinomial("y", pt.exp(m.eta), m.x**2)),
    ("OrderedMultinomial", lambda m: pm.OrderedMultinomial("y", eta=m.eta, cutpoints=m.cuts, n=3)),
]


@pytest.fixture(params=["constants", pytest.param("containers", marks=pytest.mark.slow)])
def m(request):
    with Regression(containers=request.param == "containers") as model:
        yield model


def assert_refused(model, rv, cause):
    # Some of these outcomes could not be drawn, and their value is not needed.
    values = draw_values(model, skip=rv)
    with pytest.raises(UnsupportedModelError, match=f"'y': .*{cause}.*PyMC's own steps"):
        read_likelihood(rv, values)


@pytest.mark.parametrize(("cause", "p"), PROBABILITIES)
def test_probabilities(m, cause, p):
    assert_refused(m, pm.Bernoulli("y", p=p(m)), cause)


@pytest.mark.parametrize(("cause", "mean"), MEANS)
def test_poisson_means(m, cause, mean):
    assert_refused(m, pm.Poisson("y", mu=mean(m)), cause)


@pytest.mark.parametrize(("cause", "mean"), MEANS)
def test_negative_binomial_means(m, cause, mean):
    assert_refused(m, pm.NegativeBinomial("y", mu=mean(m), alpha=m.scale), cause)


@pytest.mark.parametrize(("cause", "p"), VECTORS)
def test_probability_vectors(m, cause, p):
    assert_refused(m, pm.Categorical("y", p=p(m)), cause)


@pytest.mark.parametrize(("cause", "write"), OTHERS)
def test_other_distributions(m, cause, write):
    assert_refused(m, write(m), cause)
