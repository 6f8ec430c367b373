"""CumulativeRegression as a PyMC model."""

import itertools

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest

import pymc_augment as pma
from pymc_augment.reading.evaluate import evaluate
from tests.ordinal import reference
from tests.ordinal.chains import LINKS, regression, run, simulate, trace
from tests.ordinal.reference import largest_error

X, Y = simulate()
BOUNDS = np.column_stack([X.min(0), X.max(0)])
QUIET = {"progressbar": False, "random_seed": 1}
TABLE = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "f": np.resize(list("uvw"), len(X))})


def structure_chances(model):
    columns = len(model.coords["y_column"])
    every = np.array(list(itertools.product(range(3), repeat=columns)))
    return every, np.exp(evaluate([pm.logp(model["y_structure"], every)], {})[0])


@LINKS
def test_logp_is_the_stated_prior_times_the_likelihood(link):
    model = regression(X, Y, link=link, offset=X[:, 1] ** 2, coef_sigma=0.7, cutpoint_sigma=2.0)
    points = run(model, pma.OrdinalJumpStep(model=model, rng=0), 100, tune=0)[::10]
    names = "y_structure", "y_beta", "y_cutpoints"
    logp = model.logp(jacobian=False)
    for point, *values in zip(points, *trace(model, points, *names), strict=True):
        structure, beta, cutpoints = values
        chances = reference.level_probabilities(X, beta, cutpoints, link, X[:, 1] ** 2)
        unused = np.arange(3) >= np.array([0, 1, 3])[structure][:, None]
        spare = point["y_coefficients"][unused.ravel()] / 0.7
        expected = (
            reference.log_prior(structure, beta, cutpoints, BOUNDS, 0.7, 2.0)
            + np.log(chances[np.arange(len(Y)), Y]).sum()
            + (-(spare**2) / 2 - np.log(0.7 * np.sqrt(2 * np.pi))).sum()
            - np.log(9)
        )
        [found] = evaluate([logp], {v: point[v.name] for v in model.value_vars})
        assert found == pytest.approx(expected)


@LINKS
@pytest.mark.parametrize("shift", [-80.0, 0.3, 80.0])
def test_gradient_in_the_offset_is_right_in_the_tails(link, shift):
    with pm.Model() as model:
        level = pm.Flat("level")
        pma.CumulativeRegression("y", X, observed=Y, link=link, structure="npo", offset=level)
    point = run(model, pma.OrdinalJumpStep(model=model, rng=0), 1, tune=0)[0]
    logp = model.logp()
    graphs = [logp, pytensor.grad(logp, model.rvs_to_values[level])]
    (below, _), (_, slope), (above, _) = (
        evaluate(graphs, {v: (point | {"level": at})[v.name] for v in model.value_vars})
        for at in shift + np.array([-1e-4, 0, 1e-4])
    )
    assert slope == pytest.approx((above - below) / 2e-4, rel=1e-5)


def test_admissible_structures_are_equally_likely_and_drawn_so():
    model = regression("a * f", Y, data=TABLE)
    every, chances = structure_chances(model)
    # Without the interaction 3 * 5 structures, and with it 2 * 4 * 4.
    np.testing.assert_allclose(chances[chances > 0], np.full(47, 1 / 47))
    prior, rng = model["y"].tag.regression.structures, np.random.default_rng(0)
    draws = np.eye(3)[[prior.draw(rng) for _ in range(1000)]].reshape(1000, -1)
    assert largest_error(draws, chances @ np.eye(3)[every].reshape(len(every), -1)) < 4


def test_a_fixed_interaction_keeps_its_lower_terms_in():
    structure = {"a": "select", "b": "po", "a:b": "npo"}
    every, chances = structure_chances(regression("a * b", Y, data=TABLE, structure=structure))
    assert every[chances > 0].tolist() == [[1, 1, 2], [2, 1, 2]]
    assert chances.sum() == pytest.approx(1)


def test_two_levels_have_one_kind_of_effect():
    with pytest.warns(UserWarning, match="PO and NPO are one model"):
        model = regression(X, Y > 1)
    every, chances = structure_chances(model)
    np.testing.assert_allclose(chances, (every < 2).all(1) / 4)
    points = run(model, pma.OrdinalJumpStep(model=model, rng=0), 300)
    assert set(trace(model, points, "y_structure")[0].ravel()) == {0, 1}


def known_prior(rng, structure, draws=9000):
    beta, cutpoints = reference.draw_prior(rng, structure, BOUNDS, 4, draws, 1.0, 1.0, False)
    return reference.summaries(np.tile(structure, (draws, 1)), beta, cutpoints)


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
@LINKS
def test_prior_predictive(link):
    with regression(X, Y, link=link, cutpoint_sigma=1.0, offset=X[:, 1]):
        idata = pm.sample_prior_predictive(
            1500, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    names = "y_structure", "y_beta", "y_cutpoints"
    structure, beta, cutpoints = (idata.prior[name].values[0] for name in names)
    rng = np.random.default_rng(0)
    expected = np.vstack([known_prior(rng, s) for s in itertools.product(range(3), repeat=2)])
    assert largest_error(reference.summaries(structure, beta, cutpoints), expected.mean(0)) < 4.5
    chances = reference.level_probabilities(X, beta, cutpoints, link, X[:, 1])
    surprise = (np.eye(4)[idata.prior_predictive["y"].values[0]] - chances) * (chances - 0.2)
    assert largest_error(surprise.mean(1), 0.0) < 4


def test_trace_posterior_predictive_and_loo():
    grades = pd.Categorical.from_codes(Y, ["none", "mild", "bad", "worst"], ordered=True)
    with regression(TABLE, grades):
        step = pma.OrdinalJumpStep()
        idata = pm.sample(300, tune=100, step=step, chains=2, cores=1, **QUIET)
        predicted = pm.sample_posterior_predictive(idata, **QUIET).posterior_predictive["y"]
        pm.compute_log_likelihood(idata, progressbar=False)
        chances = pma.level_probabilities(idata, TABLE).values
    beta = idata.posterior["y_beta"]
    assert beta.dims == ("chain", "draw", "y_column", "y_threshold")
    assert list(beta["y_column"].values) == ["a", "b", "f[T.v]", "f[T.w]"]
    assert list(beta["y_threshold"].values) == ["none|mild", "mild|bad", "bad|worst"]
    structure = idata.posterior["y_structure"].values
    assert ((beta.values == 0).all(-1) == (structure == 0)).all()
    assert ((np.ptp(beta.values, axis=-1) > 0) == (structure == 2)).all()

    pointwise = np.log(chances[:, :, np.arange(len(Y)), Y])
    np.testing.assert_allclose(idata.log_likelihood["y"], pointwise)
    assert largest_error((np.eye(4)[predicted.values] - chances).mean(2).reshape(-1, 4), 0.0) < 4
    loo = az.loo(idata)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(-np.log(np.exp(-pointwise).mean((0, 1))).sum(), abs=0.5)


@pytest.mark.slow
@LINKS
@pytest.mark.parametrize("structure", ["po", "npo", {"x0": "npo", "x1": "po"}])
def test_nuts_alone_agrees_on_a_fixed_structure(link, structure):
    with regression(X, Y, link=link, structure=structure):
        nuts = pm.sample(2000, chains=1, target_accept=0.9, **QUIET)
        own = pm.sample(20_000, chains=1, step=pma.OrdinalJumpStep(), **QUIET)
    names = "y_structure", "y_beta", "y_cutpoints"
    found, expected = (
        reference.summaries(*(idata.posterior[name].values[0] for name in names))[:, 6:]
        for idata in (nuts, own)
    )
    assert nuts.sample_stats["diverging"].mean() < 0.005
    assert largest_error(found, expected.mean(0), expected.std(0) / 100) < 4.5


def test_free_structures_without_the_step_are_refused():
    with regression(X, Y), pytest.raises(pma.UnsupportedModelError, match="OrdinalJumpStep"):
        pm.sample(10, tune=10, **QUIET)


def test_the_guard_leaves_other_models_alone():
    regression(X, Y)
    with pm.Model() as model:
        pm.Poisson("count", 3.0)
    assert list(pm.sampling.mcmc.assign_step_methods(model)[1]) == [pm.Metropolis]
