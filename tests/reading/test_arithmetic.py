"""The model's density is what PyTensor computes. The reader follows it, and the guard checks."""

from contextlib import nullcontext

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_augment as pma
from pymc_augment.reading import outcomes, stable, tails
from pymc_augment.reading.affine import integers, rules
from pymc_augment.reading.evaluate import evaluate
from pymc_augment.reading.formula import Formula
from pymc_augment.reading.graph import ModelGraph, Values
from pymc_augment.reading.likelihood import zeros
from pymc_augment.steps.regression import RegressionBinding
from tests.chains import assert_moments, grid_moments
from tests.cheap_sampling import cheap_sampling
from tests.exactness import binding_of

QUIET = {"random_seed": 0, "progressbar": False, "compute_convergence_checks": False, "cores": 1}
MISREAD = "differs from what was read"
RNG = np.random.default_rng(3)
TIME = np.arange(-99.0, 265, 5)
HINGED = np.logaddexp(0, 4 * TIME) / 2 + RNG.normal(0, 0.5, TIME.size)
EFFORT = np.r_[RNG.uniform(0.2, 3, 50), 40.0]
CAUGHT = np.r_[RNG.poisson(4, 50) * (RNG.random(50) < 1 - np.exp(-EFFORT[:50])), 3]
FAR = np.array([-900.0, -40.0, -0.5, 0.7, 40.0, 900.0])


def softmax_of_two(z):
    weights = pt.exp(pt.stack([z, 0.5 * z], axis=1))
    return (weights / weights.sum(axis=1, keepdims=True))[:, 0]


SPELLINGS = {
    "softplus": (lambda z: pt.log(1 + pt.exp(z)), lambda z: np.logaddexp(0, z)),
    "by log1p": (lambda z: pt.log1p(pt.exp(z)), lambda z: np.logaddexp(0, z)),
    "log of a sum": (
        lambda z: pt.log(2 + 3 * pt.exp(z)),
        lambda z: np.logaddexp(np.log(2), z + np.log(3)),
    ),
    "two terms": (lambda z: pt.log(pt.exp(z) + pt.exp(-2 * z)), lambda z: np.logaddexp(z, -2 * z)),
    "along an axis": (
        lambda z: pt.log(pt.exp(pt.stack([z, 2 * z])).sum(axis=0)),
        lambda z: np.logaddexp(z, 2 * z),
    ),
    "odds": (lambda z: 3 * pt.exp(z) / (1 + pt.exp(z)), lambda z: 3 * special.expit(z)),
    "by a power": (lambda z: pt.exp(z) * (1 + pt.exp(z)) ** -1, special.expit),
    "slope": (lambda z: pt.exp(z) / (1 + pt.exp(z)) ** 2, stats.logistic.pdf),
    "tanh": (lambda z: pt.exp(z) / (pt.exp(z) + pt.exp(-z)), lambda z: special.expit(2 * z)),
    "softmax": (softmax_of_two, lambda z: special.expit(z / 2)),
    "log sigmoid": (lambda z: pt.log(pt.sigmoid(z)), special.log_expit),
    "complement": (lambda z: pt.log(1 - pt.sigmoid(z)), lambda z: special.log_expit(-z)),
    "twice one less": (lambda z: pt.log1p(-(1 - pt.exp(z))), lambda z: z),
    "log probit": (lambda z: pt.log(pt.erfc(-z / np.sqrt(2)) / 2), special.log_ndtr),
    "log expm1": (
        lambda z: pt.log(pt.expm1(z * z)),
        lambda z: z * z + np.log(-np.expm1(-z * z)),
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_that_overflows_is_exact_on_the_tape_and_when_fed(name, monkeypatch):
    # PyTensor itself overflows on some of these, and the guard would follow it.
    monkeypatch.setattr(RegressionBinding, "_check_around", lambda self, point, states: None)
    spelling, right = SPELLINGS[name]
    with pm.Model() as model:
        column = spelling(pm.Normal("k", 1, 0.01) * FAR)
        pm.StudentT("y", 4, mu=column, sigma=1e3, observed=np.zeros(FAR.size))
        binding = binding_of(pma.auto_step()[0])
    point = {"k": np.array(1.0)}
    binding.load(point)
    [equation] = binding.block.regression.equations
    equation.locate()
    np.testing.assert_allclose(equation.eta, right(FAR), rtol=1e-9, atol=1e-15)
    graph = ModelGraph(model)
    [fed] = Formula(graph, [column], Values(graph, point))(point)
    np.testing.assert_allclose(fed, right(FAR), rtol=1e-9, atol=1e-15)


def hinge():
    with pm.Model() as model:
        k = pm.LogNormal("k", 0, 1)
        pm.Normal("y", 2 * pt.log(1 + pt.exp(k * TIME)) / k, 0.5, observed=HINGED)
    return model


def effort(law=pm.ZeroInflatedPoisson, psi=lambda x: 1 - pt.exp(-x)):
    with pm.Model() as model:
        law("y", psi(pm.Gamma("k", 2, 4) * EFFORT), pt.exp(pm.Normal("a", 1, 1)), observed=CAUGHT)
    return model


def either_comparison(spell=lambda either: either[[0, 1, 1, 0]]):
    with pm.Model() as model:
        a, c = pm.Normal("a"), pm.Normal("c")
        either = (a > np.full(2, 1.5)) + (c > np.full(2, 1.5))
        pm.Normal(
            "y",
            pm.Normal("b", 0, 0.1) + spell(either),
            1,
            observed=np.ones(spell(either).type.shape),
        )
    return model


def small_integers():
    with pm.Model() as model:
        a, c = pm.Normal("a"), pm.Normal("c")
        wrapped = (a > 1) * np.int8(100) + (c > 1) * np.int8(100)
        pm.Normal("y", pm.Normal("b") + wrapped / 100, observed=[1.0] * 4)
    return model


def row_without_weight():
    x, weights = np.r_[np.linspace(0, 1, 20), 4.0], np.r_[np.ones(20), 0]
    with pm.Model() as model:
        s, b = pm.Normal("s", 0.1, 0.2), pm.Normal("b")
        pm.Potential("y", weights * pm.logp(pm.Normal.dist(b, 1 + s * x), np.cos(np.arange(21))))
    return model


def draws_of(model, draws=3000):
    assert (pma.explain(model)["step"] != "PyMC").all()
    return pma.sample(draws, chains=1, model=model, **QUIET).posterior.isel(chain=0)


def test_a_soft_hinge_keeps_its_tail():
    def log_density(logs):
        mean = 2 * np.logaddexp(0, np.exp(logs) * TIME) / np.exp(logs)
        return -(logs[:, 0] ** 2) / 2 - 2 * ((HINGED - mean) ** 2).sum(axis=1)

    exact = grid_moments(log_density, np.linspace(-3, 6, 1000))
    assert_moments(np.log(draws_of(hinge())["k"].values), *exact)


@pytest.mark.parametrize("psi", [lambda x: 1 - pt.exp(-x), pt.tanh], ids=["exp", "tanh"])
@pytest.mark.parametrize("law", [pm.ZeroInflatedPoisson, pm.HurdlePoisson])
def test_a_psi_that_rounds_to_one_caps_nothing(law, psi):
    def log_density(points):
        k, counts = np.exp(points[:, :1]), stats.poisson(np.exp(points[:, 1:]))
        chance = evaluate([psi(pt.as_tensor(k * EFFORT))], {})[0]
        passed = chance * counts.pmf(CAUGHT)
        if law is pm.HurdlePoisson:
            passed = (CAUGHT > 0) * passed / counts.sf(0)
        rows = np.log(passed + (CAUGHT == 0) * (1 - chance)).sum(axis=1)
        return rows + 2 * points[:, 0] - 4 * k[:, 0] - (points[:, 1] - 1) ** 2 / 2

    posterior = draws_of(effort(law, psi))
    exact = grid_moments(log_density, np.linspace(-2, 2, 120), np.linspace(0.8, 2, 60))
    assert_moments(np.column_stack([np.log(posterior["k"]), posterior["a"]]), *exact)


def test_a_beta_prior_keeps_its_mass_where_the_share_rounds_to_one():
    with pm.Model():
        pm.Normal("y", pm.Normal("b") + pm.Beta("p", 1, 0.02), 1e6, observed=0.0)
        options = {"idata_kwargs": {"include_transformed": True}, "chains": 1, **QUIET}
        [odds] = pma.sample(6000, **options).posterior["p_logodds__"].values
    assert_moments(np.exp(0.02 * special.log_expit(-odds)), 0.5, 12**-0.5)


def test_truth_values_add_as_an_or():
    posterior = draws_of(either_comparison(), 10_000)
    off = stats.norm.cdf(1.5) ** 2 * np.exp(-2 / 1.04)
    both = stats.norm.sf(1.5) ** 2 / (off + 1 - stats.norm.cdf(1.5) ** 2)
    found = 1.0 * ((posterior["a"] > 1.5) & (posterior["c"] > 1.5)).values
    assert_moments(found, both, np.sqrt(both * (1 - both)))


@pytest.mark.parametrize("spell", [lambda e: e, lambda e: 1.0 * e], ids=["added", "multiplied"])
def test_they_are_left_to_pymc_where_its_logp_counts_them(spell):
    model = either_comparison(spell)
    one, both = (model.compile_logp(model["y"])({"a": 2.0, "b": 0.0, "c": c}) for c in (0.0, 2.0))
    refusal = pytest.raises(pma.UnsupportedModelError, match="differs from what was read")
    with refusal if one != both else nullcontext():
        assert len(pma.auto_step(model)[0].vars) == 3


def test_small_integers_that_may_wrap_are_left_to_pymc():
    assert "narrow type int8" in pma.explain(small_integers()).loc["a", "reason"]


def test_the_scale_of_a_row_without_weight_must_be_positive_too():
    assert -0.25 < draws_of(row_without_weight())["s"].min() < -0.24


@pytest.fixture
def careless_reader(monkeypatch):
    """Take out each rule that makes the reader's arithmetic the model's."""
    elementwise = rules._elementwise

    def adding_as_numbers(reader, variable, name):
        if name == "Add" and variable.dtype == "bool":
            return reader.read(variable.owner.inputs[0]) + reader.read(variable.owner.inputs[1])
        return elementwise(reader, variable, name)

    monkeypatch.setattr(stable.Stabiliser, "__call__", lambda self, variable: variable)
    monkeypatch.setattr(zeros, "_CERTAIN", np.inf)
    monkeypatch.setattr(rules, "_elementwise", adding_as_numbers)
    monkeypatch.setattr(integers, "may_wrap", lambda reader, variable: False)
    monkeypatch.setattr(outcomes.Observations, "checks_of_dropped_rows", lambda self, reader: [])


@pytest.mark.parametrize(
    "make", [hinge, effort, either_comparison, small_integers, row_without_weight]
)
def test_the_guard_alone_stops_a_careless_reader(make, careless_reader):
    with pytest.raises(pma.UnsupportedModelError, match=MISREAD):
        pma.auto_step(make())


@pytest.mark.parametrize("sample", ["pma", "pm"])
@pytest.mark.parametrize("make", [hinge, effort])
def test_so_do_the_states_that_a_run_rejects(make, sample, careless_reader, monkeypatch):
    monkeypatch.setattr(tails.Tails, "explore", lambda self, component: ([], []))
    steps = pma.auto_step(model := make())
    with pytest.raises(pma.UnsupportedModelError, match="model allows values"), cheap_sampling():
        sample = {"pma": pma.sample, "pm": pm.sample}[sample]
        sample(200, tune=200, step=steps, model=model, **QUIET)


def test_deterministics_are_those_of_pm_sample():
    with hinge() as model, cheap_sampling():
        b = pm.Normal("b", [3, 3, -3], 0.1)
        pm.Normal("z", b, 10, observed=[0, 0, 0])
        pm.Deterministic("positive", b[b > 0].size)
        pm.Deterministic("soft", pt.log(1 + pt.exp(1000 * model["k"])))
    with model:
        posterior = pma.sample(20, **QUIET).posterior
    assert (posterior["positive"] == 2).all()
    np.testing.assert_allclose(posterior["soft"], 1000 * posterior["k"])


def test_entries_that_are_picked_or_set_follow_the_draws():
    with hinge():
        b = pm.Normal("b", shape=(2, 3))
        pm.Normal("z", b, observed=np.zeros((2, 3)))
        pm.Deterministic("picked", b[[1, 0, 1], 1:])
        pm.Deterministic("one", b[1, 2])
        steps = pt.arange(5, dtype="float64")
        pm.Deterministic("set", pt.set_subtensor(steps[np.array([3, 0])], b[:, 0]))
        pm.Deterministic("added", pt.inc_subtensor(b[0], b[1]))
        pm.Deterministic("largest", b[0][b[0].argmax()])
        posterior = pma.sample(10, chains=1, **QUIET).posterior.isel(chain=0)
    b, filled = posterior["b"].values, np.tile(np.arange(5.0), (10, 1))
    filled[:, [3, 0]] = b[:, :, 0]
    np.testing.assert_array_equal(posterior["picked"], b[:, [1, 0, 1], 1:])
    np.testing.assert_array_equal(posterior["one"], b[:, 1, 2])
    np.testing.assert_array_equal(posterior["set"], filled)
    np.testing.assert_array_equal(posterior["added"][:, 0], b.sum(axis=1))
    np.testing.assert_array_equal(posterior["largest"], b[:, 0].max(axis=1))


def test_a_variable_that_enters_a_minibatch_is_left():
    with pm.Model():
        s = pm.HalfNormal("s")
        pm.Normal("y", pm.Normal("b"), s, observed=[0.0, 1, 2])
        pm.Normal("w", 0, s, observed=pm.Minibatch(HINGED, batch_size=5), total_size=HINGED.size)
        table = pma.explain()
    assert table.loc["s", "step"] == "PyMC" and "minibatch" in table.loc["s", "reason"]
