"""The summaries of a cumulative regression, on draws whose answers are known."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit, ndtr

import pymc_augment as pma
from tests.ordinal.chains import regression, simulate

CHANCES = np.array([[0.2, 0.5, 0.3], [0.6, 0.4, 0.0]])
# The coefficients that an excluded, a PO and an NPO column have in every draw.
EFFECTS = np.log([[1.0, 1.0], [2.0, 2.0], [3.0, 4.0]])


def independent_draws(seed=0, draws=2000):
    rng = np.random.default_rng(seed)
    return np.stack([rng.choice(3, size=(2, draws), p=row) for row in CHANCES], axis=-1)


def result(structure, **constants):
    sample, shape = ("chain", "draw"), structure.shape[:2]
    variables = {
        "y_structure": ((*sample, "y_column"), structure),
        "y_beta": ((*sample, "y_column", "y_threshold"), EFFECTS[structure]),
        "y_cutpoints": ((*sample, "y_threshold"), np.broadcast_to([-1.0, 1.0], (*shape, 2))),
    }
    posterior = xr.Dataset(variables, {"y_column": ["a", "b"], "y_threshold": ["0|1", "1|2"]})
    constant_data = {name: xr.DataArray(value) for name, value in constants.items()}
    return SimpleNamespace(posterior=posterior, constant_data=constant_data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("repeats", [1, 5])
def test_probabilities_and_their_errors(repeats):
    table = pma.structure_table(result(np.repeat(independent_draws(), repeats, axis=1)))
    included = 1 - CHANCES[:, :1]
    truth = np.hstack([CHANCES, CHANCES[:, 1:2] / included])
    errors = np.sqrt(truth * (1 - truth) / (4000 * np.c_[np.ones((2, 3)), included]))
    assert list(table.index) == ["a", "b"]
    assert (np.abs(table.iloc[:, :4] - truth) <= 4 * errors).all(axis=None)
    np.testing.assert_allclose(table.iloc[:, 4:], errors, rtol=0.2)


def test_top_models():
    top = pma.top_models(result(independent_draws()), count=2)
    assert top[["a", "b"]].values.tolist() == [["po", "excluded"], ["po", "po"]]
    assert (np.abs(top["probability"] - [0.3, 0.2]) < 4 * top["mcse"]).all()
    assert pma.top_models(result(independent_draws()), count=99)[
        "probability"
    ].sum() == pytest.approx(1)


def test_warns_when_chains_disagree():
    draws = independent_draws()
    draws[0, ::2, 1] = 1
    with pytest.warns(UserWarning, match=r"disagree on the structure of \['b'\]"):
        pma.structure_table(result(draws))


def test_warns_when_chains_hardly_jump():
    draws = independent_draws()
    draws[:, :, 0] = np.arange(2000) // 250 % 2
    with pytest.warns(UserWarning, match=r"'y' hardly jump for \['a'\]"):
        pma.top_models(result(draws))


def test_warns_when_nothing_jumps_unless_the_structure_is_fixed():
    draws = np.ones((2, 500, 2), dtype=int)
    with pytest.warns(UserWarning, match="never jump"):
        table = pma.structure_table(result(draws * [0, 1], y_allowed=np.ones((2, 3))))
    np.testing.assert_array_equal(table["po_given_included"], [np.nan, 1])
    with warnings.catch_warnings(action="error"):
        pma.structure_table(result(draws, y_allowed=[[0, 1, 0]] * 2))


def test_odds_ratios():
    idata = result(independent_draws())
    np.testing.assert_allclose(pma.odds_ratios(idata).loc["a", "mean"], [2.1, 2.4], atol=0.07)
    np.testing.assert_allclose(pma.odds_ratios(idata).loc["b", "median"], 1)
    np.testing.assert_allclose(pma.odds_ratios(idata, given="po")["lower"], 2)
    np.testing.assert_allclose(pma.odds_ratios(idata, given="npo")["upper"], [3, 4, np.nan, np.nan])
    included = pma.odds_ratios(idata, given="included").loc[("a", "1|2")]
    np.testing.assert_allclose(included[["lower", "upper"]], [2, 4])
    with pytest.raises(ValueError, match="probit"):
        pma.odds_ratios(result(independent_draws(), y_is_logit=0))


def small_model(**arguments):
    X, y = simulate()
    return regression(pd.DataFrame(X, columns=["a", "b"]), np.minimum(y, 2), **arguments)


@pytest.mark.parametrize(("link", "cdf"), [("logit", expit), ("probit", ndtr)])
def test_level_probabilities(link, cdf):
    new = pd.DataFrame({"b": [0.5], "a": [1.0]}, index=["first"])
    idata, model = result(np.full((1, 1, 2), [2, 1])), small_model(link=link, offset=1.0)
    found = pma.level_probabilities(idata, new, model=model, offset=[0.25])
    below = cdf(np.array([-1, 1]) - np.log([3, 4]) - 0.5 * np.log(2) - 0.25)
    np.testing.assert_allclose(found.sel(row="first")[0, 0], np.diff(below, prepend=0, append=1))
    with pytest.raises(ValueError, match="has an offset"):
        pma.level_probabilities(idata, new, model=model)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[0, 0], [1, 1.5]], "'b' is 1.5 in row 1, outside its bounds"),
        ([[0, np.nan]], "'b' is missing"),
        ([[0, 0, 0]], "shape"),
        (pd.DataFrame({"a": [0]}), "no column 'b'"),
    ],
)
def test_bad_new_rows_are_refused_by_name(rows, message):
    with small_model(), pytest.raises(ValueError, match=message):
        pma.level_probabilities(result(independent_draws()), rows)


def test_the_regression_must_be_identified():
    idata = result(independent_draws())
    with pytest.raises(ValueError, match="model="):
        pma.level_probabilities(idata, [[0, 0]])
    idata.posterior["w_structure"] = idata.posterior["y_structure"][..., ::-1].drop_vars("y_column")
    idata.posterior["w_beta"] = idata.posterior["y_beta"]
    with pytest.raises(ValueError, match=r"\['y', 'w'\]"):
        pma.structure_table(idata)
    assert pma.structure_table(idata, "w").loc["a", "npo"] == 0


def test_plot_shows_the_table():
    idata = result(independent_draws())
    ax = pma.plot_structures(idata)
    widths = np.reshape([bar.get_width() for bar in ax.patches], (3, 2)).T
    np.testing.assert_allclose(widths, pma.structure_table(idata).iloc[:, :3])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
