"""A step and PyMC's NUTS in one model."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_augment as pma
from pymc_augment.driver.share import NUTS
from pymc_augment.reading.start import starting_point
from tests import chains
from tests.chains import assert_moments
from tests.small_models import BINARY, DESIGN, X

SIZES = np.array([-1.9, -1.2, 0.3, 0.8, 1.1, 1.4, 2.0, 2.6])
QUIET = {"progressbar": False, "compute_convergence_checks": False}


def with_a_mixture():
    """The mean of one component is also the rate of a decay in a probit's design."""
    with pm.Model() as model:
        slope, mean = pm.Normal("slope", 0, 1.5), pm.Normal("mean", 1, 0.7)
        pm.NormalMixture("size", [0.3, 0.7], pt.stack([-1.5, mean]), 0.8, observed=SIZES)
        pm.Bernoulli("y", pm.math.invprobit(slope * pt.exp(mean * X / 2) - 1), observed=BINARY)
    return model


def mixture_density(points):
    slope, mean = points.T[:, :, None]
    mixed = 0.3 * stats.norm.pdf(SIZES, -1.5, 0.8) + 0.7 * stats.norm.pdf(SIZES, mean, 0.8)
    probit = special.log_ndtr((2 * BINARY - 1) * (slope * np.exp(mean * X / 2) - 1))
    priors = stats.norm.logpdf(slope, 0, 1.5) + stats.norm.logpdf(mean, 1, 0.7)
    return np.log(mixed).sum(axis=1) + probit.sum(axis=1) + priors[:, 0]


@pytest.mark.parametrize("by_hand", [False, True])
def test_nuts_takes_a_mixture_beside_the_step(by_hand):
    with with_a_mixture() as model:
        steps = [pma.AlbertChibStep([model["slope"]])]
        steps += [pm.NUTS([model["mean"]])] if by_hand else []
        result = pma.sample(1500, tune=300, chains=1, step=steps, random_seed=0, **QUIET)
    assert {"sweeps", "tree_depth", "diverging"} <= set(result.sample_stats.data_vars)
    exact = chains.grid_moments(mixture_density, np.linspace(-2, 4, 200), np.linspace(-2, 4, 200))
    draws = np.column_stack([result.posterior[name].values[0] for name in ("slope", "mean")])
    chains.assert_moments(draws, *exact)


def test_nuts_sees_only_its_own_terms_and_no_product_that_it_does_not_move():
    with pm.Model() as model, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        beta, curve = pm.Normal("beta", shape=2), pm.HalfNormal("curve")
        pm.Poisson("apart", pt.exp(beta[0]), observed=3)
        pm.Bernoulli("y", logit_p=DESIGN @ beta + np.sin(X) ** 2 * curve, observed=BINARY)
        step, slope = NUTS([model.value_vars[1]], model=model), model.compile_dlogp([curve])
    function = step._logp_dlogp_func._pytensor_function
    operations = " ".join(str(node.op) for node in function.maker.fgraph.apply_nodes).lower()
    assert not {"dot", "matmul", "gemv", "gammaln"} & set(operations.replace("{", " ").split())
    point = starting_point(model) | {"beta": np.array([0.4, -1.2])}
    new, _ = step.step(point)
    assert new.keys() == point.keys()
    np.testing.assert_allclose(function(new["curve_log__"].reshape(1))[1], slope(new))


@pytest.mark.parametrize(("centred", "is_slow"), [(False, True), (True, False)])
def test_explain_warns_of_a_close_tie(centred, is_slow):
    rng = np.random.default_rng(0)
    x = rng.normal(0 if centred else 20, 1, 500)
    with pm.Model(), warnings.catch_warnings(record=True, action="always") as caught:
        a, b = pm.Normal("a", 0, 10), pm.Normal("b", 0, 0.1)
        pm.Bernoulli("y", logit_p=a + b * x, observed=rng.integers(2, size=500))
        table = pma.explain(step=pma.PolyaGammaStep([a]))
    assert table["step"].to_dict() == {"a": "PolyaGammaStep", "b": "PyMC"}
    assert any("'b' will mix slowly" in str(own.message) for own in caught) == is_slow
    assert ("taking turns" in table.loc["b", "reason"]) == is_slow


def test_nuts_takes_a_variable_that_shares_no_term_with_the_others():
    with pm.Model():
        pm.Normal("y", pm.Normal("mean"), pm.HalfNormal("sd"), observed=[0.3, 1.2, -0.4])
        pm.Normal("apart", 3, 2)
        result = pma.sample(500, tune=200, chains=1, random_seed=0, progressbar=False)
    assert_moments(result.posterior["apart"].values[0], 3, 2, min_ess=100)


def test_sample_warns_of_a_close_tie():
    with pm.Model():
        a, b = pm.Normal("a", 0, 10), pm.Normal("b", 0, 10)
        pm.Bernoulli("y", logit_p=a + b, observed=np.arange(400) % 2)
        with pytest.warns(UserWarning, match="will mix slowly"):
            steps = [pma.PolyaGammaStep([a]), pma.PolyaGammaStep([b])]
            pma.sample(5, step=steps, chains=1, progressbar=False)
