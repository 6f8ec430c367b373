"""Naming a step's variables, and leaving the choice to auto_step and explain."""

import numpy as np
import pymc as pm
import pytest

import pymc_augment as pma
from tests.steps import contract

pytestmark = pytest.mark.filterwarnings("error")


def names(step):
    return [value.name for value in step.vars]


def test_every_way_to_name_variables():
    with contract.grouped() as model:
        beta, sd, u = model.free_RVs
        assert names(pma.PolyaGammaStep(beta)) == names(pma.PolyaGammaStep(vars={beta})) == ["beta"]
        assert names(pma.PolyaGammaStep((u, beta, u))) == ["beta", "u"]
        everything = ["beta", "sd_log__", "u"]
        assert names(pma.PolyaGammaStep(vars=None)) == everything
    assert names(pma.PolyaGammaStep(model.value_vars, model=model)) == everything


def test_mistaken_variables_are_named():
    stranger = contract.dense()["beta"]
    with contract.dense() as model:
        double = pm.Deterministic("double", 2 * model["beta"])
        for variable in (model["y"], model["X"], double, stranger):
            with pytest.raises(pma.UnsupportedModelError, match=f"'{variable.name}'.*not a free"):
                pma.AlbertChibStep([variable])
        with pytest.raises(TypeError, match="'beta', which is not a variable"):
            pma.AlbertChibStep("beta")
        with pytest.raises(ValueError, match="empty"):
            pma.AlbertChibStep([])
        with pytest.raises(pma.UnsupportedModelError, match="probit link; use AlbertChibStep"):
            pma.PolyaGammaStep()


def test_a_seed_given_to_the_constructor_fixes_draws_made_by_hand():
    model, point = contract.dense(), {"beta": np.zeros(2)}
    first, same, other = (
        pma.AlbertChibStep(model=model, rng=seed).step(point)[0]["beta"] for seed in (1, 1, 2)
    )
    assert (first == same).all() and (first != other).all()


def test_a_mixed_model_is_shared_out():
    with contract.two_likelihoods() as model:
        pm.Gumbel("height", pm.Normal("mean"), 1, observed=[0.1, 0.4])
        pm.Poisson("unused", 3)
        pm.Gumbel("child", pm.Normal("parent"), 1)
        pm.OrderedLogistic("grade", pm.Normal("c"), [-1.0, 1.0], observed=[0, 2, 1])
    table = pma.explain(model)
    taken = {name: type(step).__name__ for step in pma.auto_step(model) for name in names(step)}
    augmented = {"a": "AlbertChibStep", "b": "AuxiliaryMixtureStep", "c": "HolmesHeldStep"}
    assert taken == augmented | {"mean": "RegressionStep", "unused": "DiscreteStep"}
    assert table["step"].to_dict() == taken | dict.fromkeys(["parent", "child"], "PyMC")
    assert "no likelihood" in table["reason"]["parent"]


def test_a_partial_model_says_why_the_rest_is_left():
    table = pma.explain(model := contract.with_context())
    assert [names(step) for step in pma.auto_step(model)] == [["beta"]]
    for name in ("nu", "decay"):
        assert table["step"][name] == "PyMC" and "i0, which has no rule" in table["reason"][name]


def test_a_hopeless_model_is_explained_and_refused():
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("alpha"), observed=[0, 1], total_size=1000)
    table = pma.explain(model)
    assert list(table["step"]) == ["PyMC"]
    with pytest.raises(pma.UnsupportedModelError, match="'alpha'") as raised:
        pma.auto_step(model)
    assert table["reason"]["alpha"] in str(raised.value)


def test_an_improper_model_is_explained_and_refused():
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Flat("alpha"), observed=[1, 1])
    assert "improper" in pma.explain(model)["reason"]["alpha"]
    with pytest.raises(pma.UnsupportedModelError, match="improper"):
        pma.auto_step(model)


def test_an_empty_model():
    assert pma.explain(pm.Model()).empty
    with pytest.raises(pma.UnsupportedModelError, match="no free variables"):
        pma.auto_step(pm.Model())
