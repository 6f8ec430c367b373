"""A reason is true of its variable, and a remedy is the same model, which the steps then take."""

import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_augment as pma
from pymc_augment.reading.evaluate import evaluate
from tests.chains import assert_moments, grid_moments
from tests.reading.model_checks import left_out, select
from tests.reading.spellings import (
    GROUPS,
    ROWS,
    X,
    beta,
    build,
    count,
    g,
    normal,
    poisson,
    sd,
    x,
    y,
)

WEIGHTS, HALVES = 1 + np.arange(ROWS) % 4, np.arange(ROWS) % 2


def chain(length):
    return (np.eye(length, k=1) + np.eye(length, k=-1)).astype(int)


def weighted(eta):
    pm.Potential("y", sd("power") * WEIGHTS * pm.logp(pm.Bernoulli.dist(logit_p=eta), y))


REASONS = {
    "a field that is no index": (
        "some row reads several of its areas",
        lambda: normal("a") + np.tri(ROWS) @ pm.ICAR("v", W=chain(ROWS)),
    ),
    "many positive slopes": (
        "more than 32 parameters",
        lambda: normal("a") + np.tile(X, 12) @ sd("v", 36),
    ),
    "a partner of one that is left": (
        "acts together with 'w'",
        lambda: normal("a") + pt.i0(sd("w") * x) * pt.exp(-sd("v") * x),
    ),
    "beside a sampled index": (
        "another step moves an index",
        lambda: normal("b", 2)[pm.Bernoulli("z", 0.5, shape=ROWS)] * pt.exp(-sd("v") * x),
    ),
    "slopes by level": (
        "cut-points of 'y' differ from row to row",
        lambda: pm.OrderedProbit("y", 0, [-1.0, 1.0] + x[:, None] * normal("v", 2), observed=y),
    ),
    "a shape for each of many groups": (
        "70 sets of rows, and the limit is 64",
        lambda: pm.Weibull(
            "y", sd("v", 70)[np.arange(140) % 70], pt.exp(normal("a")), observed=np.ones(140)
        ),
    ),
    "a gamma by its mean and sd": (
        "follows the mean, so pass alpha",
        lambda: pm.HurdleGamma(
            "y",
            psi=0.5,
            mu=pt.exp(normal("v") * np.linspace(1, 2, 99)),
            sigma=sd("s"),
            observed=np.arange(99.0),
        ),
    ),
    "a latent presence": (
        "'z' may turn its probability to zero.*ZeroInflatedBinomial",
        lambda: pm.Binomial(
            "y", 1, pm.Bernoulli("z", 0.9, shape=ROWS) * pt.sigmoid(normal("v")), observed=y
        ),
    ),
    "a zero sum in several classes": (
        "its zero sum",
        lambda: pm.Categorical(
            "y",
            logit_p=x[:, None] * pt.concatenate([[0], pm.ZeroSumNormal("v", shape=4)[:2]]).cumsum(),
            observed=y,
        ),
    ),
    "sampled weights": ("Potential 'y'.*data for w", lambda: weighted(x * normal("v"))),
    "a scale behind sampled weights": (
        "Potential 'y'",
        lambda: weighted(normal("u", GROUPS, sigma=sd("v"))[g]),
    ),
}


BY_ROWS = {"a shape for each of many groups", "a gamma by its mean and sd"}
BY_ROWS |= {"sampled weights", "a scale behind sampled weights"}


@pytest.mark.parametrize("name", REASONS)
def test_reason(name, leave_out_rows, without_sums):
    words, write = REASONS[name]
    model = build(write)
    if name in BY_ROWS:
        leave_out_rows(model)
    step, reason = pma.explain(model).loc["v"]
    assert step == "PyMC" and re.search(words, reason)


ROLES = {
    "frailties": lambda: poisson(pm.Gamma("v", 2, 2, shape=ROWS) * pt.exp(X @ beta())),
    "a positive slope": lambda: normal("a") + sd("v") * x,
    "a transform": lambda: x * pm.Normal("v", transform=pm.distributions.transforms.log, initval=1),
    "many scales": lambda: normal("u", ROWS, sigma=sd("v", 70)[np.arange(ROWS) % 70]),
    "a scale of the latent": lambda: pm.OrderedProbit(
        "y", X @ beta(), [-1.0, 1.0], sd("v"), observed=y
    ),
}


@pytest.mark.parametrize("name", ROLES)
def test_role(name, without_sums):
    assert pma.explain(build(ROLES[name])).loc["v", "reason"] == "moved with the block"


def scale_of_noise_and_walk():
    ordered = pm.distributions.transforms.Ordered(positive=True)
    scales = pm.HalfNormal("v", shape=2, default_transform=ordered, initval=[0.1, 0.2])
    level = pm.GaussianRandomWalk("level", 0, scales[0], init_dist=pm.Normal.dist(), shape=ROWS)
    pm.Normal("y", level, scales[1], observed=x)


VALID = {
    "a scale with a minus sign": lambda: pm.Normal(
        "y", normal("b"), -pt.log(pm.Beta("v", 2, 2)), observed=x
    ),
    "a negative variable": lambda: pm.Normal(
        "y", normal("b"), -2 * pm.Uniform("v", -3, 0), observed=x
    ),
    "ordered scales": scale_of_noise_and_walk,
    "trials as floats": lambda: pm.Binomial(
        "y", pm.Data("n", [10.0, 12.0]), pm.math.invprobit(normal("v")), observed=[3, 7]
    ),
    "a psi of one": lambda: pm.ZeroInflatedPoisson(
        "y", pt.sigmoid(normal("v") * x) ** (count == 0), pt.exp(normal("a")), observed=count
    ),
}


@pytest.mark.parametrize("name", VALID)
def test_a_valid_model_is_taken_and_its_data_are_not_blamed(name):
    assert (pma.explain(build(VALID[name]))["step"] != "PyMC").all()


EXACT = {
    "groups": lambda mean, y: pm.Normal(
        "y", mean + normal("u", GROUPS, sigma=sd("spread"))[g], sd("v"), observed=y
    ),
    "a walk": lambda mean, y: pm.Normal(
        "y",
        mean + pm.GaussianRandomWalk("u", 0, sd("spread"), init_dist=pm.Normal.dist(), shape=ROWS),
        sd("v"),
        observed=y,
    ),
    "a quantile": lambda mean, y: pm.AsymmetricLaplace(
        "y", q=0.9, mu=mean, b=pm.HalfFlat("v"), observed=y
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_an_exact_fit_is_an_error_and_not_frozen_chains(name):
    with pm.Model(), pytest.raises(pma.UnsupportedModelError, match="fits 'y' exactly"):
        EXACT[name](normal("a") + X @ beta(), np.full(ROWS, 0.5))
        pma.sample(progressbar=False, random_seed=0)


def by_halves(observe):
    for half, name in enumerate("yz"):
        observe(name, half, slice(half, None, 2))


def negative_binomials(split):
    mean, alpha = pt.exp(X @ beta()), sd("alpha", 2)
    if not split:
        return pm.NegativeBinomial("y", mu=mean, alpha=alpha[HALVES], observed=count)
    by_halves(
        lambda name, half, rows: pm.NegativeBinomial(
            name, mu=mean[rows], alpha=alpha[half], observed=count[rows]
        )
    )


REMEDIES = {
    "alpha by group": (
        "observed variable of its own",
        lambda: negative_binomials(split=False),
        lambda: negative_binomials(split=True),
    ),
}


@pytest.mark.parametrize("name", REMEDIES)
def test_remedy(name, leave_out_rows):
    words, *spellings = REMEDIES[name]
    refused, mended = map(build, spellings)
    leave_out_rows(refused)
    with pytest.raises(pma.UnsupportedModelError, match=words):
        pma.auto_step(refused)
    assert not left_out(mended, select(mended))
    rng, values = np.random.default_rng(0), refused.value_vars
    for _ in range(2):
        point = {v.name: rng.normal(size=v.type.shape) for v in values}
        first, second = (
            evaluate([m.logp()], {v: point[v.name] for v in m.value_vars})[0]
            for m in (refused, mended)
        )
        assert first == pytest.approx(second)


def test_a_change_point_between_two_rates_follows_its_place():
    def write():
        early = pm.DiscreteUniform("k", 1, ROWS - 1) > np.arange(ROWS)
        poisson(pt.switch(early, pt.exp(normal("a")), pt.exp(normal("b"))))

    model = build(write)
    step = pma.AuxiliaryMixtureStep(model=model, rng=0)
    assert [value.name for value in step.vars] == ["a", "b"]
    point, grid = {"a": np.zeros(()), "b": np.zeros(()), "k": np.array(5)}, np.linspace(-5, 5, 999)
    draws = np.array([(point := step.step(point)[0])["a"] for _ in range(1200)])[200:]
    exact = grid_moments(lambda a: (count[:5].sum() * a - 5 * np.exp(a) - a**2 / 2)[:, 0], grid)
    assert_moments(draws, *exact)


def test_a_variable_may_set_the_precision_of_a_map_that_its_step_does_not_take():
    with pm.Model():
        a, line = pm.Logistic("a", 0, 0.4), np.eye(4, k=1) + np.eye(4, k=-1)
        pm.Bernoulli("first", logit_p=a, observed=[1, 1, 0])
        pm.CAR("b", mu=np.zeros(4), W=line, alpha=0.5, tau=pm.math.exp(a))
        assert len(pma.PolyaGammaStep([a]).vars) == 1
