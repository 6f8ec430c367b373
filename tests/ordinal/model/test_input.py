"""The ways to give a regression its data, and the errors for bad data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_augment as pma
from tests.ordinal.chains import regression

Y = np.array([0, 1, 2, 2, 1, 0])
TABLE = pd.DataFrame(
    {"dose": [1.0, 2, 3, 4, 5, 7], "arm": list("babcac"), "old": [True, False] * 3, "grade": Y},
    index=[9, 3, 3, 1, 0, 4],
)
X = TABLE[["dose", "arm"]]
DUMMIES = [[1, 0], [0, 0], [1, 0], [0, 1], [0, 0], [0, 1]]


def read(X, y=Y, **arguments):
    return regression(X, y, **arguments)["y"].tag.regression


@pytest.mark.parametrize(
    "arguments",
    [
        {"X": X},
        {"X": X.astype({"dose": "Int64", "arm": pd.CategoricalDtype(list("abzc"))})},
        {"X": "dose + arm", "data": TABLE},
        {"X": "0 + dose + arm", "data": TABLE, "y": "grade"},
        {"X": "grade ~ dose + arm", "data": TABLE.assign(unused=np.nan), "y": None},
        {"X": "grade ~ .", "data": TABLE.drop(columns="old"), "y": None},
        {"X": ".", "data": TABLE.drop(columns="old"), "y": TABLE["grade"]},
    ],
)
def test_spellings_of_one_design(arguments):
    found = read(**arguments)
    assert found.design.columns == ("dose", "arm[T.b]", "arm[T.c]")
    assert found.design.terms == ("dose", "arm")
    np.testing.assert_array_equal(found.matrix, np.column_stack([TABLE["dose"], DUMMIES]))
    np.testing.assert_array_equal(found.design.encode(TABLE.iloc[[3]]), [[4, 0, 1]])
    np.testing.assert_array_equal(found.bounds, [[1, 7], [0, 1], [0, 1]])


def test_a_formula_remembers_its_transforms_and_hierarchy():
    design = read("center(dose) * old + np.log(dose)", data=TABLE).design
    assert design.terms == ("center(dose)", "old", "np.log(dose)", "center(dose):old")
    assert np.argwhere(design.needs).tolist() == [[3, 0], [3, 1]]
    centred = 4 - TABLE["dose"].mean()
    new = design.encode(pd.DataFrame({"dose": [4], "old": [True]}))
    np.testing.assert_allclose(new, [[centred, 1, np.log(4), centred]])


@pytest.mark.parametrize(
    "formula",
    [
        "dose + C(arm) + dose:arm",
        "dose + arm + dose:C(arm, contr.sum)",
        "center(dose) + arm + dose:arm",
        "Q('dose') + arm + scale(dose):arm",
    ],
)
def test_the_hierarchy_sees_through_codings(formula):
    assert np.argwhere(read(formula, data=TABLE).design.needs).tolist() == [[2, 0], [2, 1]]


@pytest.mark.parametrize("labelled", [dict, pd.Series])
def test_labelled_scales_are_read_by_label(labelled):
    sigma = labelled({"arm[T.c]": 3.0, "dose": 1.0, "arm[T.b]": 2.0})
    assert read(X, coef_sigma=sigma).scales.tolist() == [1, 2, 3]
    assert read(X, coef_sigma_upper=sigma).scales.tolist() == [1, 2, 3]


def test_an_outcome_may_inherit_a_covariates_name():
    assert read("dose", TABLE["dose"] % 3, data=TABLE).design.columns == ("dose",)


def test_text_with_very_many_values_is_a_factor_only_on_request():
    text, y = pd.DataFrame({"age": np.arange(60).astype(str)}), np.arange(60) % 3
    with pytest.raises(ValueError, match="'age' is text with 60.*to_numeric"):
        read(text, y)
    assert len(read(text.astype("category"), y).design.columns) == 59


@pytest.mark.parametrize(
    ("observed", "levels"),
    [
        (Y.astype(float), None),
        (list(Y), 3),
        (pd.Categorical.from_codes(Y, ["z", "a", "m"], ordered=True), None),
        (pd.Series(pd.Categorical.from_codes(Y, [30, 20, 10], ordered=True)), None),
        (np.array(["z", "a", "m"])[Y], ["z", "a", "m"]),
        (Y + 1, [1, 2, 3]),
    ],
)
def test_spellings_of_one_outcome(observed, levels):
    model = regression(X, observed, levels=levels)
    np.testing.assert_array_equal(model.rvs_to_values[model["y"]].data, Y)
    assert len(model.coords["y_threshold"]) == 2


def test_empty_levels_are_kept():
    assert read(X, 2 * Y).levels == [0, 1, 2, 3, 4]
    with pytest.warns(UserWarning, match="start at 1"):
        assert read(X, Y + 1).levels == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": X.assign(dose=[1, np.nan, 3, 4, 5, 6])}, "'dose' is missing.*row 1.*Drop"),
        ({"X": X.assign(arm=["a", "b", None] * 2)}, "'arm' is missing.*row 2"),
        ({"X": "dose + arm", "data": X.assign(arm=["a", "b", None] * 2)}, "'arm' is missing"),
        ({"X": "scale(dose)", "data": X.assign(dose=[1, np.nan] * 3)}, "'dose' is missing"),
        ({"X": "np.log(dose - 1)", "data": X}, r"log\(dose - 1\)' is -inf"),
        ({"X": np.c_[Y, [0, 1, np.inf] * 2]}, "'x1' is inf"),
        ({"X": np.c_[np.ones(6), Y]}, "'x0' is constant. Drop"),
        ({"X": X.assign(arm="a")}, "'arm' is constant"),
        ({"X": "dose + C(site)", "data": X.assign(site=1)}, r"'C\(site\)' is constant"),
        ({"X": X.assign(day=pd.date_range("2020", periods=6))}, "'day' has type"),
        ({"X": X[["dose", "dose"]]}, "Two columns are called 'dose'"),
        ({"X": np.empty((6, 0))}, "no columns"),
        ({"X": "1", "data": X}, "no columns"),
        ({"X": np.zeros((6, 2, 2))}, "X has shape"),
        ({"X": "dose + weight", "data": X}, "weight"),
        ({"X": "dose +* arm", "data": X}, "formula"),
        ({"X": "dose | arm", "data": X}, "formula"),
        ({"X": "dose + (1 | arm)", "data": X}, "formula"),
        ({"X": "dose"}, "data="),
        ({"X": "grade ~ dose", "data": TABLE}, "two outcomes"),
        ({"X": "dose + grade", "data": TABLE, "y": "grade"}, "grade"),
        ({"y": None}, "observed="),
        ({"y": Y[:5]}, "5 outcomes but 6 rows"),
        ({"y": TABLE["grade"].sort_index()}, "different orders"),
        ({"y": [0, 1, np.nan] * 2}, "'y' is missing.*row 2"),
        ({"y": np.ma.masked_equal(Y, 2)}, "'y' is missing"),
        ({"y": list("abcabc")}, "no order.*ordered=True"),
        ({"y": pd.Categorical(Y)}, "no order"),
        ({"y": np.zeros(6, int)}, "only one level"),
        ({"y": Y - 1}, "not coded"),
        ({"y": Y / 2}, "not coded"),
        ({"y": Y * 1000}, "not coded"),
        ({"levels": 2}, "not among its levels"),
        ({"link": "cloglog"}, "'logit' or 'probit'"),
        ({"structure": "partial"}, "'dose' is 'partial'"),
        ({"structure": {"dose": "po"}}, r"nothing of \['arm'\]"),
        ({"structure": {"dose": "po", "amr": "po"}}, "'amr'"),
        ({"structure_prior": (0.5, 0.5)}, "add up to one"),
        ({"structure_prior": (1, 0, 0)}, "never includes"),
        ({"bounds": {"dose": (2, 9)}}, "'dose' is 1 in row 0, outside"),
        ({"bounds": {"dose": (0, np.inf)}}, "'dose' needs bounds"),
        ({"bounds": [(0, 9)] * 2}, "bounds has shape"),
        ({"coef_sigma": 0}, "coef_sigma is 0"),
        ({"coef_sigma_upper": [1, 2]}, "coef_sigma_upper.*3 columns"),
        ({"cutpoint_sigma": np.nan}, "cutpoint_sigma"),
        ({"X": TABLE, "y": TABLE["grade"]}, "'grade' is the outcome"),
        ({"X": "arm * old", "data": TABLE.assign(old=[0, 1, 0, 0, 0, 0])}, "Merge levels"),
        ({"coef_sigma": {"dose": 1.0}}, r"coef_sigma says nothing of \['arm"),
        ({"offset": TABLE["dose"].sort_index()}, "offset.*different orders"),
        ({"offset": np.ma.masked_equal(Y, 2)}, "offset of 'y' has NaN"),
        ({"offset": np.zeros(5)}, "offset of 'y' has shape"),
        ({"offset": np.zeros((6, 1))}, "offset of 'y' has shape"),
        ({"offset": np.full(6, np.nan)}, "offset of 'y' has NaN"),
    ],
)
@pytest.mark.filterwarnings("ignore:divide by zero")
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        read(**{"X": X} | arguments)


def test_symbolic_covariates_and_scales_are_refused():
    with pm.Model() as model:
        with pytest.raises(ValueError, match="cannot be pm.Data"):
            pma.CumulativeRegression("y", pm.Data("X", np.c_[Y]), observed=Y)
        with pytest.raises(ValueError, match="fixed positive number"):
            pma.CumulativeRegression("y", X, observed=Y, coef_sigma=pm.HalfNormal("sd"))
    assert set(model.named_vars) == {"X", "sd"}


@pytest.mark.parametrize("formula", ["dose + arm", "dose + C(arm)", "arm + C(dose)"])
def test_unknown_levels_in_new_rows_are_refused(formula):
    design = read(formula, data=X).design
    arm = "a" if "C(dose)" in formula else "z"
    with pytest.raises(ValueError, match="level"):
        design.encode(pd.DataFrame({"dose": [6.0], "arm": [arm]}))
