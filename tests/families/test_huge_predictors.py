"""A wide slice can take a predictor to 1e300. Rounding must not make a likelihood of that."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_augment as pma
from pymc_augment.calls.flow import run
from tests.exactness import binding_of

COUNTS, X = np.array([0, 3, 7, 7, 1, 0]), np.linspace(-1, 1, 6)
WEIGHTS = np.array([0.3, 1.7, 0.7, 1.1, 2.3, 0.9])
SIZES = 1.2345678901 * 10.0 ** np.array([3, 8, 12, 16, 17, 20, 50, 100, 154, 155, 200, 300])
CUTS = [-1.0, 0.5]

LAWS = {
    "logit": lambda e, _: (pm.Bernoulli.dist(logit_p=e), COUNTS > 2),
    "probit": lambda e, _: (pm.Bernoulli.dist(pm.math.invprobit(e)), COUNTS > 2),
    "binomial": lambda e, _: (pm.Binomial.dist(7, logit_p=e), COUNTS),
    "binomial probit": lambda e, _: (pm.Binomial.dist(7, pm.math.invprobit(e)), COUNTS),
    "cloglog": lambda e, _: (pm.Binomial.dist(7, 1 - pt.exp(-pt.exp(e))), COUNTS),
    "Poisson": lambda e, _: (pm.Poisson.dist(pt.exp(e)), COUNTS),
    "negative binomial": lambda e, _: (pm.NegativeBinomial.dist(pt.exp(e), 1.3), COUNTS),
    "ordered logit": lambda e, _: (pm.OrderedLogistic.dist(e, CUTS), COUNTS % 3),
    "ordered probit": lambda e, _: (pm.OrderedProbit.dist(e, CUTS), COUNTS % 3),
    "gamma": lambda e, _: (pm.Gamma.dist(1.3, 1.3 / pt.exp(e)), COUNTS + 0.5),
    "Weibull": lambda e, _: (pm.Weibull.dist(1.3, pt.exp(e)), COUNTS + 0.5),
    "softmax": lambda e, f: (
        pm.Categorical.dist(logit_p=pt.stack([np.zeros(6), e, f], axis=1)),
        COUNTS % 4 % 3 + (X > 0.9) * 2,
    ),
    "inflated": lambda e, f: (pm.ZeroInflatedPoisson.dist(pt.sigmoid(f), pt.exp(e)), COUNTS),
    "inflated by probit": lambda e, f: (
        pm.ZeroInflatedPoisson.dist(pm.math.invprobit(f), pt.exp(e)),
        COUNTS,
    ),
    "inflated binomial": lambda e, f: (
        pm.ZeroInflatedBinomial.dist(pt.sigmoid(f), 7, pt.sigmoid(e)),
        COUNTS,
    ),
    "hurdle": lambda e, f: (pm.HurdlePoisson.dist(pt.sigmoid(f), pt.exp(e)), COUNTS),
    "hurdle negative binomial": lambda e, f: (
        pm.HurdleNegativeBinomial.dist(pt.sigmoid(f), pt.exp(e), 1.3),
        COUNTS,
    ),
}


@pytest.mark.parametrize("is_weighted", [False, True], ids=["plain", "weighted"])
@pytest.mark.parametrize("name", LAWS)
def test_no_huge_predictor_beats_the_best_ordinary_one(name, is_weighted):
    with pm.Model():
        law, y = LAWS[name](*(pm.Normal(own) * X for own in "bc"))
        pm.Potential("y", (WEIGHTS if is_weighted else 1) * pm.logp(law, y * 1))
        likelihood = binding_of(pma.auto_step()[0]).block.regression.likelihood
    rows, predictors = np.arange(likelihood.row_values.size), len(likelihood.equations)

    def best(values):
        highest, out, etas = (
            np.full(rows.size, -np.inf),
            np.empty(rows.size),
            np.zeros((predictors, rows.size)),
        )
        calls = likelihood.evaluating_rows(rows, etas, out)
        for last in itertools.product(values, repeat=min(predictors, 2)):
            etas[-len(last) :] = np.array(last)[:, None]
            run(calls)
            highest = np.fmax(highest, out)
        return highest

    ordinary = best([-40, *np.arange(-4, 4, 0.25), 40])
    assert np.isfinite(ordinary).all()
    assert (best([*-SIZES, 0.0, *SIZES]) < ordinary + 1e-3).all()


SHAPED = {
    "negative binomial": lambda e, s: pm.NegativeBinomial("y", pt.exp(e), s, observed=COUNTS),
    "hurdle": lambda e, s: pm.HurdleNegativeBinomial("y", 0.6, pt.exp(e), s, observed=COUNTS),
    "inflated": lambda e, s: pm.ZeroInflatedNegativeBinomial(
        "y", 0.6, pt.exp(e), s, observed=COUNTS
    ),
    "gamma": lambda e, s: pm.Gamma("y", s, s / pt.exp(e), observed=COUNTS + 0.5),
    "Weibull": lambda e, s: pm.Weibull("y", s, pt.exp(e), observed=COUNTS + 0.5),
    "t": lambda e, s: pm.StudentT("y", s, mu=e, sigma=1, observed=X**2),
    "normal": lambda e, s: pm.Normal("y", e, s, observed=COUNTS),
    "quantile": lambda e, s: pm.AsymmetricLaplace("y", q=0.3, mu=e, b=s, observed=COUNTS),
}


@pytest.mark.parametrize("name", SHAPED)
def test_nor_does_a_huge_or_tiny_shape(name):
    with pm.Model():
        SHAPED[name](pm.Normal("b") * X, pm.LogNormal("shape"))
        binding = binding_of(pma.auto_step()[0])

    def best(logs):
        found = []
        for own in logs:
            binding.load({"b": np.array(0.3), "shape_log__": np.array(own)})
            found.append(binding.block.regression.likelihood.by_row().sum())
        return np.nanmax(found)

    far = np.geomspace(15, 700, 60)
    assert best([*-far, *far]) < best(np.arange(-14, 14, 0.1)) + 1e-3
