"""A zero sum across a softmax's classes is sampled with a mean that the point does not hold."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_augment as pma
from pymc_augment.reading.coordinates import Coordinates
from pymc_augment.steps import step as stepping
from tests import chains

COUNTS = np.array([60, 10, 30])


def check():
    with pm.Model() as model:
        effects = pm.ZeroSumNormal("effects", sigma=pm.LogNormal("sd", 0, 1), shape=3)
        pm.Categorical("y", logit_p=effects, observed=np.repeat(np.arange(3), COUNTS))
        step = pma.PolyaGammaStep(accelerate=False)
    log_sd = chains.run(model, step, draws=3000)["sd_log__"]
    rng = np.random.default_rng(0)
    prior, noise = rng.normal(size=400_000), rng.normal(size=(400_000, 3))
    weights = special.softmax(special.log_softmax(np.exp(prior)[:, None] * noise, axis=1) @ COUNTS)
    mean = weights @ prior
    sd = np.sqrt(weights @ (prior - mean) ** 2)
    chains.assert_moments(log_sd, mean, sd, min_ess=100, reference_ess=1 / (weights @ weights))


@pytest.fixture(autouse=True)
def through_the_point(monkeypatch):
    monkeypatch.setattr(stepping, "longest_run", lambda work, size: 1)


def test_the_scale_is_right():
    check()


def test_a_mean_that_is_never_drawn_is_caught(monkeypatch):
    monkeypatch.setattr(Coordinates, "draw_unseen", lambda *_: None)
    with pytest.raises(AssertionError, match="Monte Carlo errors"):
        check()
