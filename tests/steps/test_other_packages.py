"""A variable that another package's step claims is left to it, since its logp may mean nothing."""

import numpy as np
import pymc as pm
import pytest
from pymc import step_methods
from pymc.step_methods.compound import Competence

import pymc_augment as pma
from pymc_augment.driver.share import with_nuts
from pymc_augment.driver.starts import possible_starts
from tests.cheap_sampling import cheap_sampling


class Owner(pm.Metropolis):
    @staticmethod
    def competence(var, has_grad):
        return Competence.IDEAL if var.name == "f" else Competence.INCOMPATIBLE


@pytest.mark.parametrize("module", [step_methods, pm], ids=["PyMC 6's list", "PyMC 5's"])
def test_a_claimed_variable_is_left_as_it_is(module, monkeypatch):
    with pm.Model() as model, cheap_sampling():
        f = pm.CustomDist("f", logp=lambda value: value * 0, shape=8)
        pm.Normal("y", f + pm.Normal("b") * np.arange(8), 1.0, observed=np.zeros(8))
        monkeypatch.setitem(vars(module), "STEP_METHODS", [*step_methods.STEP_METHODS, Owner])
        steps = with_nuts(model, pma.auto_step())
        assert [value.name for step in steps for value in step.vars] == ["b"]
        assert "Owner, a step of another package" in pma.explain().loc["f", "reason"]
        with pytest.raises(pma.UnsupportedModelError, match="'f': Owner"):
            pma.ScaleMixtureStep([f, model["b"]])
    [start] = possible_starts(model, None, [np.random.default_rng(0)])
    assert start["b"] != 0 and not start["f"].any()


@pytest.mark.slow
def test_a_linear_effect_beside_pymc_barts_trees():
    bart = pytest.importorskip("pymc_bart")
    rng = np.random.default_rng(0)
    X, treated = rng.uniform(-2, 2, size=(300, 2)), rng.integers(2, size=300) - 0.5
    y = np.sin(2 * X[:, 0]) + 0.5 * treated + 0.4 * rng.normal(size=300)
    with pm.Model():
        mean = bart.BART("f", X, y, m=20) + pm.Normal("effect", 1, 1) * treated
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)
        assert pma.explain()["step"].tolist() == ["PyMC", "ScaleMixtureStep", "ScaleMixtureStep"]
        options = {"tune": 500, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
        ours, theirs = (
            sample(500, **options).posterior["effect"].values for sample in (pma.sample, pm.sample)
        )
    assert abs(ours.mean() - theirs.mean()) < 0.025 and abs(ours.std() / theirs.std() - 1) < 0.25
    assert abs(ours.mean() - 0.5) < 0.15 and ours.std() < 0.07
