"""`explain` shows every name and every reason whole, in a terminal and in a notebook."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_augment as pma


@pytest.fixture(scope="module")
def table():
    X = np.random.default_rng(0).normal(size=(27, 60))
    with pm.Model():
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
