"""Each spelling is read so that SciPy rebuilds the model's own probabilities from the reading."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import normal_lccdf, normal_lcdf
from pytensor.graph.traversal import ancestors

from pymc_augment.reading import outcomes
from pymc_augment.reading.evaluate import evaluate
from pymc_augment.reading.likelihood.distributions import read_likelihood
from tests.reading.likelihood_checks import (
    LEVELS,
    ROWS,
    Regression,
    assert_read,
    differences,
    draw_values,
    t_cdf,
)

Phi, expit = pm.math.invprobit, pm.math.sigmoid
EPS = np.finfo(float).eps


def logcdf(family, x, *args, **kwargs):
    return pm.logcdf(family.dist(*args, **kwargs), x)


def guarded(p):
    p = pt.switch(pt.eq(p, 0), EPS, p)
    return pt.switch(pt.eq(p, 1), 1 - EPS, p)


BINARY = {
    "probit": {
        "invprobit": lambda m: Phi(m.eta),
        "erf": lambda m: 0.5 * (1 + pt.erf(m.eta / np.sqrt(2))),
        "erf_spread": lambda m: 0.5 + pt.erf(m.eta * 2**-0.5) / 2,
        "erf_unscaled": lambda m: (1 + pt.erf(m.eta)) / 2,
        "erfc": lambda m: 1 - pt.erfc(m.eta / pt.sqrt(2)) / 2,
        "complement": lambda m: 1 - Phi(m.eta),
        "logcdf": lambda m: pt.exp(logcdf(pm.Normal, m.eta, 0.3, 2)),
        "logcdf_scale": lambda m: pt.exp(logcdf(pm.Normal, m.eta, m.a, m.scale)),
        "logcdf_tau": lambda m: pt.exp(logcdf(pm.Normal, m.eta, 0, tau=4)),
        "latent_mean": lambda m: 1 - pt.exp(logcdf(pm.Normal, 0, m.eta, 1)),
        "logccdf": lambda m: pt.exp(pm.logccdf(pm.Normal.dist(m.eta, m.scale), 0.5)),
        "expm1": lambda m: -pt.expm1(logcdf(pm.Normal, m.eta)),
        "lcdf": lambda m: pt.exp(normal_lcdf(0, 1, m.eta)),
        "lccdf": lambda m: pt.exp(normal_lccdf(1, 2, m.eta)),
        "deterministic": lambda m: pm.Deterministic("p", Phi(pm.Deterministic("eta", m.eta))),
        "guarded": lambda m: guarded(Phi(m.eta)),
        "clipped": lambda m: pt.clip(Phi(m.eta), EPS, 1 - EPS),
        "squeezed": lambda m: EPS + (1 - 2 * EPS) * Phi(m.eta),
        "by_group": lambda m: (1 - Phi(m.u + m.a))[m.group],
        "by_group_inside": lambda m: 1 - Phi(m.u + m.a)[m.group],
        "log_by_group": lambda m: pt.exp(logcdf(pm.Normal, m.u)[m.group]),
        "intercept_only": lambda m: Phi(m.a),
        "sliced": lambda m: Phi(pt.concatenate([m.eta, m.u]))[:-3],
        "reversed": lambda m: Phi(m.eta)[::-1],
        "column": lambda m: Phi(m.eta[:, None] - m.u)[:, -1],
        "cells": lambda m: Phi(m.eta[:, None] - m.u)[pt.arange(m.x.shape[0]), m.group],
        "joined": lambda m: pt.concatenate([Phi(m.eta[:4]), 1 - Phi(m.eta[4:])]),
        "joined_scalar": lambda m: pt.concatenate([pt.full(4, Phi(m.a)), Phi(m.eta[4:])]),
        "inner_link": lambda m: Phi(m.eta + m.a * pt.exp(-m.scale * m.x) + expit(m.x)),
    },
    "logit": {
        "sigmoid": lambda m: expit(m.eta),
        "ratio": lambda m: 1 / (1 + pt.exp(-m.eta)),
        "odds": lambda m: pt.exp(m.eta) / (1 + pt.exp(m.eta)),
        "odds_twice": lambda m: pt.exp(m.X @ m.beta) / (pt.exp(m.X @ m.beta) + 1),
        "odds_scaled": lambda m: 1 - 2 / (2 + 3 * pt.exp(m.eta)),
        "contest": lambda m: pt.exp(m.eta) / (pt.exp(m.eta) + pt.exp(m.u[m.group])),
        "power": lambda m: (1 + pt.exp(-m.eta)) ** -1,
        "elo": lambda m: 1 / (1 + 10 ** (-m.eta / 4)),
        "tanh": lambda m: 0.5 + 0.5 * pt.tanh(m.eta / 2),
        "softplus": lambda m: pt.exp(-pt.softplus(-m.eta)),
        "softplus_odds": lambda m: pt.exp(m.eta - pt.log1p(pt.exp(m.eta))),
        "logaddexp": lambda m: pt.exp(m.eta - pt.logaddexp(0, m.eta)),
        "exp_log": lambda m: pt.exp(pt.log(expit(m.eta))),
        "logcdf": lambda m: pt.exp(logcdf(pm.Logistic, m.eta, 1, m.scale)),
        "bounded": lambda m: pt.minimum(pt.maximum(expit(m.eta), 1e-300), 1.0),
        "cast": lambda m: expit(m.eta.astype("float32")).astype("float64"),
        "item_response": lambda m: expit(m.scale * (m.eta - m.u[m.group])),
    },
    "t": {
        "constant": lambda m: t_cdf(m.eta, 8),
        "variable": lambda m: pt.exp(logcdf(pm.StudentT, m.eta, m.scale + 1, 0.5, sigma=m.scale)),
        "logccdf": lambda m: pt.exp(pm.logccdf(pm.StudentT.dist(4, m.eta, lam=2), 0)),
        "cauchy": lambda m: pt.exp(logcdf(pm.Cauchy, m.eta, 0, 2)),
        "arctan": lambda m: 0.5 + pt.arctan(m.eta) / np.pi,
    },
}
MEANS = {
    "exp": lambda m: pt.exp(m.eta),
    "offset": lambda m: pt.exp(m.eta + pt.log(m.x**2)),
    "exposure": lambda m: m.x**2 * pt.exp(m.eta) / 10,
    "some_zero_exposure": lambda m: m.group * pt.exp(m.eta),
    "zero_exposure": lambda m: 0.0 * pt.exp(m.eta),
    "negative_pair": lambda m: -(m.x**2) * pt.exp(m.eta) * -m.scale,
    "product": lambda m: pt.exp(m.u)[m.group] * pm.Deterministic("rate", pt.exp(m.eta)),
    "quotient": lambda m: m.scale / pt.exp(m.eta),
    "thinned": lambda m: expit(m.a) * pt.exp(m.X @ m.beta) * (1 + pt.exp(m.a)),
    "base_two": lambda m: 2**m.eta,
    "power": lambda m: pt.exp(m.eta) ** m.scale,
    "switched": lambda m: pt.switch(m.x > m.a, m.scale * pt.exp(m.eta), pt.exp(m.u[0])),
    "joined": lambda m: pt.concatenate([pt.exp(m.eta[:4]), 2 * pt.exp(m.eta[4:])]),
}
ALPHAS = {
    "number": lambda m: 3,
    "variable": lambda m: m.scale,
    "inverse": lambda m: 1 / m.scale,
    "exp": lambda m: pt.exp(m.u[0]),
    "sum": lambda m: 2 + pt.exp(m.u[0]),
    "data": lambda m: pm.Data("alpha", 2.5),
}


def padded(m, cdf):
    edges = pt.concatenate([[-np.inf], m.cuts, [np.inf]])
    return pt.diff(cdf((edges - m.eta[:, None]) / m.scale), axis=1)


def stacked(m, cdf):
    def below(k):
        return cdf(m.cuts[k] - m.a - m.X @ m.beta)

    inner = [below(k) - below(k - 1) for k in range(1, LEVELS - 1)]
    return pt.stack([below(0), *inner, 1 - below(-1)], axis=1)


def survival(m, cdf):
    above = cdf(m.eta[:, None] - m.cuts)
    return pt.concatenate([1 - above[:, :1], -pt.diff(above), above[:, -1:]], axis=-1)


def transposed(m, cdf):
    below, row = cdf(m.cuts[:, None] - m.eta), pt.ones((1, m.x.shape[0]))
    return (pt.concatenate([below, row]) - pt.concatenate([0 * row, below])).T


def filled(m, cdf):
    below = cdf(m.cuts.reshape((1, -1)) - m.eta.reshape((-1, 1)))
    p = pt.set_subtensor(pt.ones((m.x.shape[0], LEVELS))[:, :-1], below)
    return pt.inc_subtensor(p[:, 1:], -below)


def remainder(m, cdf):
    others = differences(cdf(m.cuts - m.eta[:, None]))[:, :-1]
    return pt.concatenate([others, 1 - others.sum(1, keepdims=True)], axis=1)


def renormalised(m, cdf):
    p = differences(cdf(m.cuts - m.eta[:, None]))
    return pt.clip(p / p.sum(-1, keepdims=True), EPS, 1)


def scalar_cuts(m, cdf):
    below = [cdf(2 * (cut - m.eta)) for cut in (0, m.scale, m.scale + 1)]
    return differences(pt.stack(below).T)


def tiled(m, cdf):
    return differences(cdf(pt.tile(m.cuts, (m.x.shape[0], 1)) - m.eta[:, None]))


def by_group(m, cdf):
    return differences(cdf(m.cuts - m.u[:, None])[m.group])


def descending(m, cdf):
    return differences(cdf(m.cuts - m.eta[:, None]))[:, ::-1]


ORDERED = [
    padded, stacked, survival, transposed, filled, remainder, renormalised, scalar_cuts, tiled,
    by_group, descending,
]  # fmt: skip
CDFS = {"probit": Phi, "logit": lambda x: 1 / (1 + pt.exp(-x)), "t": lambda x: t_cdf(x, 5)}
CUTPOINTS = {
    "variable": lambda m: m.cuts,
    "constant": lambda m: np.array([0.0, 0.5, 2.0]),
    "data": lambda m: pm.Data("fixed", np.array([-1.0, 0.5, 2.0])),
    "gaps": lambda m: pt.concatenate([[0.0], pt.cumsum(pt.exp(m.u))]),
    "shifted_gaps": lambda m: m.u[0] + pt.cumsum(pt.exp(m.cuts)),
    "two_levels": lambda m: pm.Normal("cut", shape=1),
    "many": lambda m: pt.sort(pm.Normal("many", shape=24)),
}


def normalised(weights, axis=-1):
    return weights / weights.sum(axis, keepdims=True)


def by_hand(m):
    weights = [pt.ones_like(m.x), *(pt.exp(m.logits[:, k]) for k in range(1, LEVELS))]
    return pt.stack([weight / sum(weights) for weight in weights], axis=1)


SOFTMAX = {
    "softmax": lambda m: pm.math.softmax(m.logits, axis=1),
    "transposed": lambda m: pm.math.softmax(m.logits.T, axis=0).T,
    "ratio": lambda m: normalised(pt.exp(m.logits)),
    "ratio_twice": lambda m: pt.exp(m.logits) / pt.exp(m.logits).sum(1)[:, None],
    "ratio_transposed": lambda m: (pt.exp(m.logits.T) / pt.exp(m.logits.T).sum(0)).T,
    "weighted": lambda m: normalised(np.arange(1, 5) * pt.exp(m.logits)),
    "shifted": lambda m: normalised(pt.exp(m.logits - m.logits.max(1, keepdims=True))),
    "log_softmax": lambda m: pt.exp(pm.math.log_softmax(m.logits, axis=-1)),
    "logsumexp": lambda m: pt.exp(m.logits - pm.math.logsumexp(m.logits, 1, keepdims=True)),
    "vector": lambda m: pm.math.softmax(m.B[0]),
    "by_group": lambda m: pm.math.softmax(m.B, axis=-1)[m.group],
    "reshaped": lambda m: pm.math.softmax(m.logits[None], axis=-1).reshape((-1, LEVELS)),
    "clipped": lambda m: pt.clip(pm.math.softmax(m.logits, axis=1), EPS, 1),
    "reference": lambda m: normalised(
        pt.concatenate([pt.ones((m.x.shape[0], 1)), pt.exp(m.logits[:, 1:])], axis=1)
    ),
    "by_hand": by_hand,
}


@pytest.fixture(params=[pytest.param("constants", marks=pytest.mark.slow), "containers"])
def m(request):
    with Regression(containers=request.param == "containers") as model:
        yield model


@pytest.mark.parametrize(("link", "name"), [(k, name) for k in BINARY for name in BINARY[k]])
def test_binary_spellings(m, link, name):
    pm.Bernoulli("y", p=BINARY[link][name](m), observed=m.y)
    assert_read(m, "binary", link)


@pytest.mark.parametrize("link", CDFS)
def test_binomial(m, link):
    pm.Binomial("y", n=m.group + 2, p=CDFS[link](m.eta), observed=m.y)
    assert_read(m, "binomial", link)


@pytest.mark.parametrize("name", MEANS)
def test_poisson_spellings(m, name):
    pm.Poisson("y", mu=MEANS[name](m), observed=m.y)
    assert_read(m, "poisson", "log")


@pytest.mark.parametrize(
    "outer",
    [
        pt.outer,
        lambda a, b: a[:, None] @ b[None],
        lambda a, b: pt.einsum("i,j->ij", a, b),
        lambda a, b: pt.outer(b, a).T,
    ],
)
def test_rates_as_an_outer_product(outer):
    with Regression() as m:
        pm.Poisson("y", outer(pt.exp(m.eta), m.u**2), observed=np.ones((ROWS, 3)))
    assert_read(m, "poisson", "log")


def test_a_switch_between_two_probabilities_of_one_link(m):
    pm.Bernoulli("y", pt.switch(m.x > 0, expit(m.eta), 1 - expit(m.a)), observed=m.y)
    assert_read(m, "binary", "logit")


@pytest.mark.parametrize("alpha", ALPHAS)
@pytest.mark.parametrize("name", ["exp", "exposure", "product"])
def test_negative_binomial_by_mean(m, name, alpha):
    pm.NegativeBinomial("y", mu=MEANS[name](m), alpha=ALPHAS[alpha](m), observed=m.y)
    likelihood = assert_read(m, "negative binomial", "log")
    # Otherwise the design would be read anew whenever alpha moved.
    assert m.scale not in ancestors([likelihood.etas[0]])


def test_negative_binomial_by_probability(m):
    pm.NegativeBinomial("y", n=m.scale, p=expit(m.eta), observed=m.y)
    assert_read(m, "negative binomial", "log")


@pytest.mark.parametrize("link", CDFS)
@pytest.mark.parametrize("spelling", ORDERED)
def test_ordered_by_hand(m, spelling, link):
    if (spelling, link) == (padded, "t") and pm.__version__.startswith("5"):
        pytest.skip("PyMC 5's own t CDF is NaN at infinity")
    pm.Categorical("y", p=spelling(m, CDFS[link]), observed=m.y)
    assert_read(m, "ordered", link)


@pytest.mark.parametrize("cutpoints", CUTPOINTS)
@pytest.mark.parametrize(
    "sigma", [None, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2.5)), "variable"]
)
def test_ordered_distributions(m, cutpoints, sigma):
    given = {"eta": m.eta, "cutpoints": CUTPOINTS[cutpoints](m), "observed": m.y}
    if sigma is None:
        pm.OrderedLogistic("y", **given)
    else:
        pm.OrderedProbit("y", sigma=m.scale if sigma == "variable" else sigma, **given)
    likelihood = assert_read(m, "ordered", "logit" if sigma is None else "probit")
    assert m.cuts not in ancestors([likelihood.etas[0]])
    assert m.beta not in ancestors([likelihood.shapes.get(outcomes.CUTPOINTS)])


@pytest.mark.parametrize("link", CDFS)
def test_two_columns_are_binary(m, link):
    p = CDFS[link](m.eta)
    pm.Categorical("y", p=pt.stack([1 - p, p], axis=1), observed=m.y)
    assert_read(m, "binary", link)


def test_two_levels_at_a_fixed_cutpoint_are_binary(m):
    pm.OrderedProbit("y", m.eta, [0.0], observed=m.y)
    assert assert_read(m, "binary", "probit").etas[0] is m.eta


def test_rescaled_cutpoints_come_back_whole(m):
    cutpoints = 4 * pt.cumsum(pt.exp(m.u)) - 2
    pm.OrderedLogistic("y", m.eta, cutpoints, observed=m.y)
    likelihood = assert_read(m, "ordered", "logit")
    assert (likelihood.etas[0], likelihood.shapes.get(outcomes.CUTPOINTS)) == (m.eta, cutpoints)


@pytest.mark.parametrize("name", SOFTMAX)
def test_softmax_spellings(m, name):
    pm.Categorical("y", p=SOFTMAX[name](m), observed=m.y)
    likelihood = assert_read(m, "categorical", "logit")
    operations = {type(v.owner.op).__name__ for v in ancestors([likelihood.etas[0]]) if v.owner}
    assert "Max" not in operations


@pytest.mark.parametrize("name", ["softmax", "ratio", "vector", "two_columns"])
def test_multinomial(name):
    with Regression() as m:
        p = SOFTMAX[name](m) if name in SOFTMAX else pt.stack([expit(m.eta), expit(-m.eta)]).T
        levels = LEVELS if name in SOFTMAX else 2
        pm.Multinomial("y", n=levels, p=p, observed=np.ones((ROWS, levels), int))
    assert_read(m, "multinomial", "logit")


FAMILIES = {
    ("binary", "t"): lambda m, eta, y: pm.Bernoulli("y", t_cdf(eta, m.scale), observed=y),
    ("binomial", "logit"): lambda m, eta, y: pm.Binomial("y", 3, logit_p=eta, observed=y),
    ("poisson", "log"): lambda m, eta, y: pm.Poisson("y", m.scale * pt.exp(eta), observed=y),
    ("negative binomial", "log"): lambda m, eta, y: pm.NegativeBinomial(
        "y", mu=pt.exp(eta), alpha=m.scale, observed=y
    ),
    ("ordered", "probit"): lambda m, eta, y: pm.OrderedProbit(
        "y", eta, m.cuts, sigma=m.scale, compute_p=False, observed=y
    ),
    ("ordered", "logit"): lambda m, eta, y: pm.OrderedLogistic("y", eta, m.cuts, observed=y),
    ("categorical", "logit"): lambda m, eta, y: pm.Categorical(
        "y", logit_p=eta[..., None] * m.B[0], observed=y
    ),
}
LAYOUTS = {
    "vector": lambda m: (m.eta, (ROWS,)),
    "scalar": lambda m: (m.a, (ROWS,)),
    "matrix": lambda m: (m.eta[:, None] - m.u, (ROWS, 3)),
    "repeated": lambda m: (m.eta, (2, ROWS)),
    "one_row": lambda m: (m.eta[:1], (1,)),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("missing", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("family", FAMILIES, ids="-".join)
def test_shapes_and_missing_outcomes(family, layout, missing):
    with Regression() as m:
        eta, shape = LAYOUTS[layout](m)
        y = np.ones(shape)
        if missing:
            y.flat[1::4] = np.nan
        FAMILIES[family](m, eta, y)
    assert_read(m, *family)
    if np.isnan(y).any():
        assert_read(m, *family, rv=m["y_unobserved"])


@pytest.mark.parametrize("shape", [(-1,), (3, -1)])
def test_reshaped_probabilities(m, shape):
    p = Phi(m.eta[:, None] - m.u).T.reshape(shape)
    pm.Bernoulli("y", p=p, observed=pt.tile(m.y, 3).reshape(shape).eval(mode="FAST_COMPILE"))
    assert_read(m, "binary", "probit", resize=False)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "write",
    [
        lambda m: pm.Bernoulli("y", Phi(m.eta), observed=m.y),
        lambda m: pm.Bernoulli("y", BINARY["probit"]["erf"](m), observed=m.y),
        lambda m: pm.Bernoulli("y", BINARY["probit"]["erf_spread"](m), observed=m.y),
        lambda m: pm.Bernoulli("y", BINARY["t"]["arctan"](m), observed=m.y),
        lambda m: pm.Bernoulli("y", 1 - t_cdf(-m.eta, 8), observed=m.y),
        lambda m: pm.Bernoulli("y", BINARY["logit"]["odds"](m), observed=m.y),
        lambda m: pm.NegativeBinomial("y", mu=pt.exp(m.eta), alpha=0.3, observed=m.y),
        lambda m: pm.OrderedProbit("y", m.eta, m.cuts, observed=m.y),
        lambda m: pm.OrderedLogistic("y", m.eta, m.cuts, observed=m.y),
    ],
)
def test_the_users_own_nodes_come_back(write, dtype):
    with pytensor.config.change_flags(floatX=dtype), Regression(containers=True) as m:
        likelihood = read_likelihood(write(m), draw_values(m))
    assert likelihood.etas[0] is m.eta
    assert likelihood.shapes.get(outcomes.CUTPOINTS) in (None, m.cuts)


def test_a_column_of_zeros_keeps_its_coefficient():
    with Regression() as m:
        pm.Bernoulli("y", logit_p=m.eta + m.u[0] * np.zeros(ROWS), observed=m.y)
    assert m.u in ancestors([assert_read(m, "binary", "logit").etas[0]])


def test_a_predictor_summed_in_a_long_loop():
    with Regression() as m:
        eta = sum(m.beta[k % 3] * (m.x * np.cos(k) / 30) for k in range(400))
        y = pm.OrderedLogistic("y", eta, m.cuts, observed=m.y)
    assert read_likelihood(y, draw_values(m)).etas[0] is eta


def test_the_last_row_follows_new_data():
    with Regression(containers=True) as m:
        m.resize(3)
        eta = m.beta[0] * m.x
        y = pm.Categorical("y", differences(Phi(m.cuts - m.x[-1] - eta[:, None])), observed=m.y)
    values = draw_values(m)
    likelihood = read_likelihood(y, values)
    m.resize(9)
    np.testing.assert_allclose(*evaluate([likelihood.etas[0], eta + m.x[-1]], values))
