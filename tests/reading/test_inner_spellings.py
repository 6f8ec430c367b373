"""Regressions inside larger models are taken whole, and read as their own density has them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_augment as pma
from tests.reading.model_checks import assert_agrees, left_out, select

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
RNG = np.random.default_rng(0)
ROWS = 240
X, TIME = RNG.normal(size=(ROWS, 3)), RNG.uniform(0, 2, ROWS)
PERSON, ITEM = np.divmod(np.arange(ROWS), 12)
Y, LEVEL = RNG.integers(2, size=ROWS), RNG.integers(4, size=ROWS)
ORDERED = {"transform": pm.distributions.transforms.ordered}


def logit(eta):
    pm.Bernoulli(
        "y", logit_p=eta, observed=Y.reshape(-1, *eta.type.shape[1:]) if eta.ndim > 1 else Y
    )


def power_with_zeros():
    logit(pm.Normal("b") * np.maximum(TIME - 0.5, 0) ** pm.LogNormal("power"))


def matrix_of_columns():
    columns = pt.stack([np.ones(ROWS), pt.exp(-pm.Gamma("rate", 2, 2) * TIME), X[:, 0]], axis=1)
    logit(columns @ pm.Normal("beta", shape=3))


def hinge():
    knot = pm.Uniform("knot", 0, 2)
    logit(pm.Normal("a") * TIME + pm.Normal("b") * pt.maximum(TIME - knot, 0))


def switch_of_designs():
    early, late = (X @ pm.Normal(name, shape=3) for name in ("early", "late"))
    logit(pt.switch(pm.Uniform("point", 0, 2) > TIME, early, late))


def log_after_a_change():
    point = pm.Uniform("point", 0, 2)
    logit(pm.Normal("a") + pt.switch(point < TIME, pm.Normal("b") * pt.log(TIME - point), 0))


def monotonic():
    rise = pt.concatenate([[0.0], pm.Dirichlet("steps", np.ones(11)).cumsum()])
    logit(pm.Normal("a") + pm.Normal("total") * rise[ITEM])


def adstock_and_saturation():
    lagged = np.column_stack([np.r_[np.zeros(lag), TIME[: ROWS - lag]] for lag in range(6)])
    weights = pm.Beta("decay", 2, 2) ** np.arange(6)
    stock = lagged @ (weights / weights.sum())
    half, hill = pm.Gamma("half", 2, 2), pm.LogNormal("hill", 0, 0.3)
    effect = pm.HalfNormal("b") * stock**hill / (stock**hill + half**hill)
    logit(pm.Normal("a") + effect + pm.Normal("c") * pt.tanh(stock / stock.mean()))


def bounded_coefficients():
    slopes = pm.Uniform("u", -1, 1), pm.TruncatedNormal("t", 0, 1, lower=0), pm.Exponential("e", 1)
    logit(pm.Normal("a") + X @ pt.stack(slopes))


def piecewise_hazard():
    exposure = np.clip(TIME[:, None] - np.arange(10) / 5, 0, 0.2)
    died = (exposure > 0) & (exposure < 0.2) & (Y[:, None] > 0)
    rates = pt.outer(pt.exp(X @ pm.Normal("beta", shape=3)), pm.Gamma("baseline", 2, 2, shape=10))
    pm.Poisson("y", exposure * rates, observed=died)


def items_as_a_matrix():
    ability = pm.Normal("ability", pm.Normal("mu"), pm.HalfNormal("sd"), shape=(20, 1))
    logit(pm.HalfNormal("slope", shape=12) * ability - pm.Normal("intercept", shape=12))


def graded_items():
    start = np.tile([-1.0, 0, 1], (12, 1))
    cuts = pm.Normal("cuts", 0, 2, shape=(12, 3), initval=start, **ORDERED)
    slope = pm.LogNormal("slope", 0, 0.5, shape=12)[ITEM]
    ability = pm.Normal("ability", shape=20)[PERSON]
    pm.OrderedLogistic("y", slope * ability, slope[:, None] * cuts[ITEM], observed=LEVEL)


def factors():
    logit(pm.Normal("scores", shape=(20, 2)) @ pm.Normal("loadings", shape=(12, 2)).T)


def loading_of_zero_sum_effects():
    effects = pm.ZeroSumNormal("u", pm.HalfNormal("sd"), shape=20)
    logit(pm.Normal("a") + pm.LogNormal("loading", shape=12)[ITEM] * effects[PERSON])


def fading_contests():
    skill = pm.Normal("skill", shape=120)
    first, second = np.arange(ROWS) % 120, (np.arange(ROWS) * 7 + 1) % 120
    logit((skill[first] - skill[second]) * pt.exp(-pm.HalfNormal("rate") * TIME))


def imputed_covariates():
    gaps = np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X)
    x = pm.Normal("x", observed=np.ma.masked_invalid(gaps))
    logit(pm.Normal("a") + x @ pm.Normal("beta", shape=3))


def process_with_two_lengths():
    kernel = pm.HalfNormal("size") ** 2 * pm.gp.cov.Matern32(2, ls=pm.Gamma("ls", 3, 3, shape=2))
    logit(pm.gp.Latent(cov_func=kernel).prior("f", X=X[:20, :2])[PERSON])


def large_basis():
    kernel = pm.HalfNormal("size") ** 2 * pm.gp.cov.Matern52(2, ls=pm.Gamma("ls", 3, 3, shape=2))
    logit(pm.gp.HSGP(m=[25, 25], c=2, cov_func=kernel).prior("f", X=X[:, :2]))


def second_order_series():
    rho, start = pm.Normal("rho", 0, 0.3, shape=3), pm.Normal.dist(shape=2)
    series = pm.AR("z", rho, pm.HalfNormal("sd"), constant=True, init_dist=start, shape=20)
    logit(series[PERSON])


def likert_with_a_scale_by_group():
    cuts = pt.concatenate([[-1.0], [pm.Uniform("middle", -1, 1)], [1.0]])
    mean, sigma = pm.Normal("mean", shape=12), pm.HalfNormal("sigma", shape=12)
    pm.OrderedProbit("y", mean[ITEM], cuts, sigma[ITEM], observed=LEVEL)


def likert_by_differences():
    cuts = pm.Normal("cuts", 0, 2, shape=(2, 3), initval=np.tile([-1.0, 0, 1], (2, 1)), **ORDERED)
    below = pm.math.invprobit(
        (cuts[Y] - (X @ pm.Normal("b", shape=3))[:, None]) / (1 + ITEM % 2)[:, None]
    )
    pm.Categorical(
        "y", pt.diff(pt.join(1, np.zeros((ROWS, 1)), below, np.ones((ROWS, 1)))), observed=LEVEL
    )


def choice_sets():
    offered = (np.arange(4) == LEVEL[:, None]) | (np.random.default_rng(1).random((ROWS, 4)) < 0.7)
    utility = np.random.default_rng(2).normal(size=(ROWS, 4, 2)) @ pm.Normal("beta", shape=2)
    pm.Categorical("y", logit_p=pt.where(offered, utility, -np.inf), observed=LEVEL)


SPELLINGS = [
    *(power_with_zeros, matrix_of_columns, hinge, switch_of_designs, log_after_a_change, monotonic),
    *(adstock_and_saturation, bounded_coefficients, piecewise_hazard, items_as_a_matrix),
    *(graded_items, factors, loading_of_zero_sum_effects, fading_contests, imputed_covariates),
    *(process_with_two_lengths, large_basis, second_order_series, likert_with_a_scale_by_group),
    likert_by_differences,
    choice_sets,
]
each_spelling = pytest.mark.parametrize("write", SPELLINGS, ids=lambda write: write.__name__)


@each_spelling
def test_taken_whole(write):
    with pm.Model() as model:
        write()
    selection = select(model)
    assert not left_out(model, selection), selection.reasons
    assert_agrees(selection)


@each_spelling
def test_the_block_alone_is_read_once(write):
    with pm.Model() as model:
        write()
    [whole] = select(model).components
    if whole.part.gaussians:
        selection = select(model, without=[rv.name for rv in whole.part.hypers])
        assert set(selection.taken) == set(whole.part.gaussians)
        assert not any(component.design_names for component in selection.components)
        assert_agrees(selection)


def test_many_parameters_that_share_rows_are_left_to_nuts():
    with pm.Model():
        hidden = pt.tanh(X @ pm.Normal("inner", shape=(3, 12)))
        logit(hidden @ pm.Normal("outer", shape=12))
        table = pma.explain()
    assert table["step"].to_dict() == {"inner": "PyMC", "outer": "PolyaGammaStep"}
    assert "more than 32" in table.loc["inner", "reason"]


def test_a_design_that_is_nan_at_the_start_names_its_parameter():
    with pm.Model(), pytest.raises(pma.UnsupportedModelError, match="starting value of 'shift'"):
        logit(pm.Normal("b") * pt.log(TIME - pm.Normal("shift", initval=1.0)))
        pma.auto_step()


def test_a_design_that_is_nan_at_a_proposal_is_a_rejection():
    with pm.Model():
        logit(pm.Normal("b") * pt.sqrt(TIME - pm.Normal("shift", -0.2, 1)))
        options = {"progressbar": False, "compute_convergence_checks": False}
        shift = pma.sample(4000, chains=2, random_seed=0, **options).posterior["shift"].values
    # Outcomes are noise, so the posterior presses against the edge as the prior does.
    assert TIME.min() - 0.05 < shift.max() <= TIME.min()


def test_a_choice_that_was_not_on_offer_is_refused_by_row():
    with pm.Model(), pytest.raises(pma.UnsupportedModelError, match="row 1 chose class 0"):
        utility = pm.Normal("a", shape=3) + np.array([[0, 0, 0], [-np.inf, 0, 0]])
        pm.Categorical("y", logit_p=utility, observed=[1, 0])
        pma.auto_step()


@pytest.mark.filterwarnings("ignore:Data in x contains missing")
def test_a_covariate_with_gaps_takes_a_column_for_each_gap_and_not_for_each_value():
    x = np.random.default_rng(0).normal(size=60)
    with pm.Model() as model:
        filled = pm.Normal("x", observed=np.ma.masked_array(x, np.arange(60) < 3))
        pm.Bernoulli("y", logit_p=pm.Normal("b") * filled, observed=x > 0.3)
    [component] = (selection := select(model)).components
    assert component.description.predictors[0].design.columns <= 4
    assert_agrees(selection)


def test_a_few_loadings_take_one_slot_of_a_factor():
    person, item = np.divmod(np.arange(200), 5)
    with pm.Model() as model:
        eta = pm.LogNormal("loading", shape=5)[item] * pm.Normal("ability", shape=40)[person]
        pm.Bernoulli("y", logit_p=eta, observed=(person + item) % 3 == 0)
    [component] = (selection := select(model)).components
    [factor] = component.description.predictors[0].groups
    assert len(factor.weights) == 1 and component.description.inner.batches
    assert_agrees(selection)
