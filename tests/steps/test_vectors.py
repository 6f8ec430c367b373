"""Several outcomes a row, against quadrature."""

import numpy as np
import pymc as pm
import pytest

import pymc_augment as pma
from pymc_augment.blocks.vectors import effects, regions
from pymc_augment.reading.evaluate import evaluate
from pymc_augment.steps.summed import SummedBinding
from tests import chains
from tests.marks import slow_but
from tests.vector_models import CASES, build, exact

pytestmark = pytest.mark.filterwarnings(
    "ignore::RuntimeWarning", "ignore::DeprecationWarning", "ignore::UserWarning"
)
QUIET = {"quiet": True, "compute_convergence_checks": False, "chains": 2, "random_seed": 0}


def pooled(result):
    return {key: np.concatenate(draws.values) for key, draws in result.posterior.data_vars.items()}


def assert_exact(name, draws, min_ess=1000):
    means, sds, reference_ess = exact(name)
    assert reference_ess > 500
    for key in means:
        chains.assert_moments(draws[key], means[key], sds[key], min_ess, reference_ess)


QUICK = (
    *("probits_rare_0.9", "choices_common_None", "ordered_and_missing", "probits_no_signal"),
    *("probits_by_sizes", "probits_by_signs", "probits_by_effects", "normal_by_tau"),
    *("normal_with_gaps", "correlated_groups", "one_factor", "mixed_logit"),
)


@pytest.mark.parametrize("name", slow_but(CASES, *QUICK))
def test_each_kind_of_model(name):
    model = build(name)[0]
    [step] = pma.auto_step(model)
    assert len(step.vars) == len(model.free_RVs)
    assert [type(binding) for binding in step.bindings] == [SummedBinding]
    result = pma.sample(
        6000, model=model, step=step, idata_kwargs={"include_transformed": True}, **QUIET
    )
    assert_exact(name, pooled(result))
    point = {value: result.posterior[value.name].values[1, 7] for value in model.value_vars}
    expected = evaluate([model.logp()], point)[0]
    assert result.sample_stats["lp"].values[1, 7] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "name", slow_but(["probits_by_sizes", "choices_common_0.9", "mixed_logit"], "mixed_logit")
)
def test_a_step_that_is_called_for_each_draw(name):
    model = build(name)[0]
    with model:
        chain = chains.run(model, pma.auto_step(), draws=2000)
    means, sds, _ = exact(name)
    chains.assert_moments(chain["mean"], means["mean"], sds["mean"], min_ess=100)


@pytest.mark.parametrize(
    "name",
    slow_but(
        ["probits_by_effects", "probits_common_0.9", "correlated_groups"], "correlated_groups"
    ),
)
def test_the_plain_sweep_and_a_block_beside_another_step(name):
    with build(name)[0] as model:
        kind = type(pma.auto_step()[0])
        rest = [rv for rv in model.free_RVs if rv.name != "mean"]
        steps = [
            kind(rest, accelerate=name == "probits_by_effects"),
            pma.CompiledNUTS([model["mean"]]),
        ]
        assert_exact(name, pooled(pma.sample(4000, step=steps, **QUIET)), min_ess=100)


def _sweep_with_no_bounds(monkeypatch):
    right = regions.sweep

    def wrong(region, place, vectors, stream):
        right(
            region._replace(lower=region.lower - 3, upper=region.upper + 3), place, vectors, stream
        )

    monkeypatch.setattr(regions, "sweep", wrong)


def _proposals_judged_as_steps(monkeypatch):
    right = effects._judge
    monkeypatch.setattr(effects, "_judge", lambda arrays, _, stream: right(arrays, 1.0, stream))


@pytest.mark.parametrize(
    ("name", "spoil"),
    [("probits_common_None", _sweep_with_no_bounds), ("mixed_logit", _proposals_judged_as_steps)],
)
def test_a_spoilt_move_is_caught(name, spoil, monkeypatch):
    spoil(monkeypatch)
    with pytest.raises(AssertionError, match="Monte Carlo errors"):
        assert_exact(name, pooled(pma.sample(1500, model=build(name)[0], **QUIET)), min_ess=0)


def test_a_centred_hierarchy_beside_effects_by_row_stays_with_the_regressions_moves():
    y = np.random.default_rng(0).random((40, 2)) < 0.5
    with pm.Model():
        groups = pm.Normal("groups", 0, pm.HalfNormal("sd"), shape=10)[np.arange(40) % 10, None]
        effects = pm.Normal("z", shape=(40, 2)) @ np.array([[1, 0.5], [0, 1]])
        pm.Bernoulli("y", pm.math.invprobit(groups + effects), observed=y)
        [step] = pma.auto_step()
    assert not any(isinstance(binding, SummedBinding) for binding in step.bindings)


def test_signs_in_another_spelling_get_one_that_works():
    with pm.Model():
        z = pm.MvNormal("z", pm.Normal("mean"), np.eye(2), shape=(5, 2))
        pm.Potential("y", pm.math.switch(z > 0, 0, -1e10))
        assert "pma.MultivariateProbit" in pma.explain().loc["z", "reason"]


def normal_rows(y, **matrix):
    with pm.Model() as model:
        size = y.shape[1]
        sds = pm.LogNormal.dist(0, 0.5)
        matrix = matrix or {"chol": pm.LKJCholeskyCov("chol", n=size, eta=2, sd_dist=sds)[0]}
        pm.MvNormal("y", pm.Normal("mean", shape=size), **matrix, observed=y)
    return model


@pytest.mark.parametrize("rows", [3, 5, 7, 200])
def test_a_mean_under_a_known_covariance_on_both_sides_of_the_shortening(rows):
    y, cov = np.random.default_rng(rows).normal(size=(rows, 2)), np.array([[1, 0.8], [0.8, 2]])
    posterior = np.linalg.inv(np.eye(2) + rows * np.linalg.inv(cov))
    draws = pooled(pma.sample(2000, model=normal_rows(y, cov=cov), **QUIET))["mean"]
    mean = posterior @ np.linalg.solve(cov, y.sum(axis=0))
    chains.assert_moments(draws, mean, np.sqrt(np.diag(posterior)))


def test_fewer_rows_than_outcomes_sample():
    result = pma.sample(300, model=normal_rows(np.arange(8.0).reshape(2, 4) / 8), **QUIET)
    assert result.posterior["mean"].std(("chain", "draw")).min() > 0.2


def test_a_covariance_that_is_not_positive_definite_is_named():
    model = normal_rows(np.zeros((4, 2)), cov=np.array([[1.0, 2.0], [2.0, 1.0]]))
    with pytest.raises(pma.UnsupportedModelError, match="covariance of 'y' is not positive"):
        pma.sample(model=model, **QUIET)


@pytest.mark.parametrize(("size", "step"), [(50, "ScaleMixtureStep"), (51, "PyMC")])
def test_past_fifty_outcomes_the_reason_points_to_a_factor_model(size, step):
    table = pma.explain(normal_rows(np.zeros((3, size)), cov=np.eye(size)))
    assert set(table["step"]) == {step}
    assert ("a factor model" in table["reason"].iloc[0]) == (size > 50)
