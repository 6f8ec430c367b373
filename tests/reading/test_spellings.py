"""Each spelling is taken as far as it should be, in the right structure, with the right density."""

import pickle

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_augment as pma
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.gaussian.prior import LAPLACE
from pymc_augment.reading.guard import check_against_model
from tests.chains import as_matrix, assert_moments, grid_moments, run
from tests.reading.model_checks import assert_agrees, left_out, moved, select, structure
from tests.reading.spellings import BEYOND, SPELLINGS, X, beta, build, normal, probit, sd, x, y


@pytest.mark.parametrize("name", SPELLINGS)
def test_spelling(name):
    write, left, expected = SPELLINGS[name]
    model = build(write)
    for without in dict.fromkeys([frozenset(), frozenset(BEYOND[name])]):
        selection = select(model, without)
        assert left_out(model, selection) == left | without, selection.reasons
        assert_agrees(selection)
    assert structure(selection) == expected


@pytest.mark.parametrize(
    ("name", "given_away"),
    [
        ("centred", "sd"),
        ("centred", "m"),
        ("not centred", "sd m"),
        ("nested", "v m sd"),
        ("crossed", "beta sd_u"),
        ("a matrix of slopes", "sd"),
        ("a scale for each kind", "sd"),
        ("zero sum", "sd"),
        ("LKJ, centred", "root"),
        ("LKJ, not centred", "root"),
        ("LKJ, after indexing", "root"),
        ("a precision by hand", "rho"),
        ("cuts: with groups", "cuts"),
        ("alpha", "sd"),
        ("classes: groups", "sd"),
    ],
)
def test_variables_given_to_another_step_leave_the_groups_as_they_were(name, given_away):
    write, _, expected = SPELLINGS[name]
    model = build(write)
    selection = select(model, without=given_away.split())
    assert left_out(model, selection) == set(given_away.split())
    assert not selection.components[0].design_names  # Nothing is read again at each draw.
    assert set(structure(selection).split(" + ")[1:]) <= set(expected.split(" + ")[1:])
    assert bool(selection.components[0].description.predictors[-1].groups) == ("x" in expected)
    assert_agrees(selection)


@pytest.mark.parametrize(
    "name", ["containers and dims", "centred", "LKJ, centred", "cuts: normal", "classes: first"]
)
def test_single_precision(name):
    with pytensor.config.change_flags(floatX="float32"):
        model = build(SPELLINGS[name][0])
        selection = select(model)
        assert not left_out(model, selection)
        assert_agrees(selection)


@pytest.mark.parametrize("name", ["cuts: normal", "cuts: a first and log gaps", "cuts: one"])
def test_textbook_cutpoints_stay_out_of_the_predictor(name):
    selection = select(build(SPELLINGS[name][0]), accelerate=False)
    assert structure(selection) == "3"
    assert_agrees(selection, accelerate=False)


@pytest.mark.parametrize(
    "write",
    [
        lambda: pm.Poisson("y", 5000 * pm.math.exp(X @ beta()), observed=y),
        lambda: pm.NegativeBinomial("y", pm.math.exp(9 * X @ beta() - 20), 3.0, observed=3 * y),
        lambda: pm.Binomial("y", 10_000, logit_p=9 * X @ beta(), observed=9_999 * y),
        lambda: probit(normal("a") + 2 * x),
    ],
)
def test_the_guard_passes_rows_far_from_their_mean(write):
    (component,) = select(build(write)).components
    regression = Regression(component.description)
    states = np.random.default_rng(0).normal(size=(4, regression.state.size)) * [[0], [1], [3], [9]]
    check_against_model(component, regression, component.graph.start, list(states))


@pytest.mark.parametrize("fault", ["design", "prior"])
def test_both_comparisons_catch_a_misreading(fault):
    selection = select(build(lambda: X @ normal("b", 3, sigma=sd())))
    (component,) = selection.components
    if fault == "design":
        component.description.predictors[0].loadings.weight[0] *= 1.01
    else:
        component.description.prior.kind[0] = LAPLACE
    with pytest.raises(AssertionError):
        assert_agrees(selection)
    states = list(np.random.default_rng(0).normal(size=(3, 4)))
    with pytest.raises(UnsupportedModelError, match="differs from what was read"):
        check_against_model(
            component, Regression(component.description), component.graph.start, states
        )


def test_a_zero_sum_across_classes_has_the_right_posterior():
    with pm.Model() as model:
        a = pm.ZeroSumNormal("a", pm.LogNormal("sd", 0, 0.5), shape=2)
        pm.Categorical("y", logit_p=a, observed=[0] * 9 + [1])
        chain = run(model, pma.PolyaGammaStep(), draws=6000)

    def log_densities(points):
        log_sd, free = points.T
        prior = -2 * log_sd**2 - log_sd - 0.5 * (free / np.exp(log_sd)) ** 2
        return prior - 9 * np.logaddexp(0, -(2**0.5) * free) - np.logaddexp(0, 2**0.5 * free)

    exact = grid_moments(log_densities, np.linspace(-3, 3.5, 300), np.linspace(-4, 9, 1500))
    assert_moments(as_matrix(chain), *exact)


def test_the_unseen_mean_of_a_zero_sum_is_drawn_from_its_prior():
    (component,) = select(build(SPELLINGS["classes: zero sum"][0])).components
    states = np.zeros((1000, 3, 4))
    for seed, state in enumerate(states):
        component.coordinates.draw_unseen(seed, state.reshape(-1))
    assert not np.ptp(states, axis=-1).any()
    assert stats.kstest(states[..., 0].ravel(), stats.norm(0, 4**-0.5).cdf).pvalue > 1e-4


def test_a_step_with_a_composite_operation_pickles():
    model = build(SPELLINGS["einsum in a container"][0])
    (step,) = pma.auto_step(model)
    copy = pickle.loads(pickle.dumps(step))
    np.testing.assert_array_equal(*(run(model, s, 5, 5)["beta"] for s in (step, copy)))


@pytest.mark.slow
@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_is_sampled_while_the_other_variables_move(name):
    model = build(SPELLINGS[name][0])
    steps, rng = pma.auto_step(model), np.random.default_rng(0)
    graph = select(model).components[0].graph
    others = [rv for rv in graph.free if rv.name in SPELLINGS[name][1]]
    point = graph.start
    for _ in range(12):
        for step in steps:
            point, _ = step.step(point)
        assert all(np.isfinite(value).all() for value in point.values())
        point = moved(graph, point, others, rng, 0.4)
