"""Geweke's (2004) test: drawing data and parameters in turn must give back the prior."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_augment as pma
from pymc_augment.gaussian.factor import FactorBlock
from tests import chains
from tests.exactness import WRONG

PERSON, ITEM = np.divmod(np.arange(12), 3)
X = np.linspace(-1, 1.5, 12)
# Each family's step, its likelihood, and the same likelihood as a simulator.
FAMILIES = {
    "probit": (
        pma.AlbertChibStep,
        lambda eta: pm.Bernoulli("y", pm.math.invprobit(eta)),
        lambda eta, rng: rng.binomial(1, special.ndtr(eta)),
    ),
    "KS logit": (
        pma.HolmesHeldStep,
        lambda eta: pm.Bernoulli("y", logit_p=eta),
        lambda eta, rng: rng.binomial(1, special.expit(eta)),
    ),
    "binomial": (
        pma.PolyaGammaStep,
        lambda eta: pm.Binomial("y", 2, logit_p=eta),
        lambda eta, rng: rng.binomial(2, special.expit(eta)),
    ),
    "Poisson": (
        pma.AuxiliaryMixtureStep,
        lambda eta: pm.Poisson("y", pm.math.exp(eta - 1.5)),
        lambda eta, rng: rng.poisson(np.exp(eta - 1.5)),
    ),
}


class Simulator:
    """A step that draws the data afresh, and keeps the parameters as standard normals."""

    def __init__(self, simulate, centred):
        self._simulate, self._centred = simulate, centred

    def set_rng(self, rng):
        self._rng = rng

    def stop_tuning(self):
        pass

    def step(self, point):
        log_sd, u, v = point["sd_log__"], point["u"], point["v"]
        sd = np.exp(log_sd)
        if self._centred:
            u, v = (u - point["mu"]) / sd[0], v / sd[1]
        eta = point["mu"] + point["b"] * X + sd[0] * u[PERSON] + sd[1] * v[ITEM]
        standard = np.r_[point["mu"] / 0.6, point["b"] / 0.6, (log_sd + 0.5) / 0.5, u, v]
        return {**point, "y": self._simulate(eta, self._rng), "standard": standard}, []


def assert_prior_returns(family, centred, draws, min_ess):
    step, likelihood, simulate = FAMILIES[family]
    with pm.Model() as model:
        mu, b = pm.Normal("mu", 0, 0.6), pm.Normal("b", 0, 0.6)
        sd = pm.LogNormal("sd", -0.5, 0.5, size=2)
        if centred:
            u, v = pm.Normal("u", mu, sd[0], size=4), pm.Normal("v", 0, sd[1], size=3)
        else:
            u, v = mu + sd[0] * pm.Normal("u", size=4), sd[1] * pm.Normal("v", size=3)
        likelihood(u[PERSON] + v[ITEM] + b * X)
        steps = [
            step([rv for rv in model.free_RVs if rv.name != "y"]),
            Simulator(simulate, centred),
        ]
    standard = chains.run(model, steps, draws)["standard"]
    chains.assert_moments(standard, np.zeros(11), np.ones(11), min_ess)


SPELLINGS = pytest.mark.parametrize("centred", [True, False], ids=["centred", "non-centred"])


@SPELLINGS
def test_crossed_probit(centred):
    assert_prior_returns("probit", centred, 3000, min_ess=100)


@pytest.mark.slow
@SPELLINGS
@pytest.mark.parametrize("family", ["KS logit", "binomial", "Poisson"])
def test_crossed_with_other_families(family, centred):
    assert_prior_returns(family, centred, 10_000, min_ess=200)


def test_effects_with_too_little_noise_are_caught(monkeypatch):
    def shrunk(self, deviates, right=FactorBlock.placing):
        return [lambda: np.multiply(deviates, 0.7, deviates), *right(self, deviates)]

    monkeypatch.setattr(FactorBlock, "placing", shrunk)
    with pytest.raises(AssertionError, match=WRONG):
        assert_prior_returns("probit", True, 1500, min_ess=50)
