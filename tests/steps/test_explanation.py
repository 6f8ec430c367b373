"""`explain` shows every name and every reason whole, in a terminal and in a notebook."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest

import pymc_augment as pma
from pymc_augment.blocks.regression.moves.move import RegressionMove
from pymc_augment.chain.chain import Chain
from pymc_augment.steps import auto


@pytest.fixture(scope="module")
def table():
    X = np.random.default_rng(0).normal(size=(27, 60))
    with pm.Model(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(auto, "STEPS", [kind for kind in auto.STEPS if kind is not pma.DiscreteStep])
        pm.Poisson("<count>", 2), pm.Normal("unused")
        slopes = [pm.Normal(f"slope_of_{n}", 0, 1) for n in range(27)]
        mean = sum(slope * x for slope, x in zip(slopes, X, strict=True))
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=X[0] + X[1] ** 2)
        return pma.explain()


@pytest.mark.parametrize("width", [50, 80, 200])
def test_thirty_variables_fit_a_terminal(table, width, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    lines, words = str(table).splitlines(), " ".join(str(table).split())
    assert max(map(len, lines)) <= min(width, 100) and len(lines) < 25
    assert words.startswith("pymc_augment takes 28 of 30 variables.")
    assert set(table.index) <= set(re.split("[,: ]", words))
    left = table[table["step"] == "PyMC"]
    assert words.endswith(" ".join(f"{name}: {why}" for name, why in left["reason"].items()))


def test_a_notebook_gets_a_row_for_each_role(table):
    html = table._repr_html_()
    assert html.count("<tr>") == 5 and "&lt;count&gt;" in html and "slope_of_26" in html


def test_it_is_still_a_table(table):
    assert isinstance(table, pd.DataFrame) and table.loc["slope_of_3", "reason"] == "Gaussian block"
    assert type(table.head()) is pd.DataFrame
    changed = type(table)(table.copy())
    changed["note"] = "mine"
    assert "mine" in repr(changed) and "mine" in changed._repr_html_()


def test_pymcs_own_steps_do_not_count_as_ours():
    with pm.Model():
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Bernoulli("y", logit_p=a + b * np.arange(3), observed=[0, 1, 0])
        table = pma.explain(step=[pma.PolyaGammaStep([a]), pm.Slice([b])])
    assert str(table).startswith("pymc_augment takes 1 of 2 variables.")


def varying_intercepts():
    with pm.Model() as model:
        sd = pm.HalfNormal("sd")
        eta = pm.Normal("mean") + pm.Normal("u", 0, sd, shape=50)[np.arange(200) % 50]
        pm.Bernoulli("y", logit_p=eta, observed=np.arange(200) % 3 == 0)
        pm.Multinomial("visits", 3, [0.2, 0.3, 0.5])
    return model


def test_the_moves_of_each_variable_are_shown():
    table = pma.explain(varying_intercepts(), moves=True)
    assert table.loc["sd"].tolist()[2:] == [
        "RegressionBlock 1",
        "COLLAPSED_SCALE",
        "Sweep, Interweave, SiteMove?",
    ]
    assert table.loc["visits", "moves"] == ""
    assert "sd: COLLAPSED_SCALE; Sweep, Interweave, SiteMove?" in repr(table)
    assert "Sweep, Interweave, SiteMove?</td>" in table._repr_html_()


def test_given_steps_show_their_own_moves():
    model = varying_intercepts()
    textbook = pma.auto_step(model, accelerate=False)
    assert pma.explain(model, step=textbook, moves=True).loc["sd", "moves"] == "Sweep"


def test_no_move_is_built_and_no_graph_compiled(monkeypatch):
    model = varying_intercepts()
    for owner, name in ((RegressionMove, "__init__"), (Chain, "__init__"), (pytensor, "function")):
        monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail("explain built a sampler."))
    assert pma.explain(model, moves=True).loc["u", "step"] == "PolyaGammaStep"
