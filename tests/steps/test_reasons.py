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
    "sampled weights": ("Potential 'y'.*data for w", lambda: weighted(x * normal("v"))),
    "a scale behind sampled weights": (
        "Potential 'y'",
        lambda: weighted(normal("u", GROUPS, sigma=sd("v"))[g]),
    ),
}


@pytest.mark.parametrize("name", REASONS)
def test_reason(name):
    words, write = REASONS[name]
    step, reason = pma.explain(build(write)).loc["v"]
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
def test_role(name):
    assert pma.explain(build(ROLES[name])).loc["v", "reason"] == "moved with the block"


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
def test_remedy(name):
    words, *spellings = REMEDIES[name]
    refused, mended = map(build, spellings)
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
