"""Any frame that pandas hands over gives the design of a clean one, or names its bad column."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.ordinal.chains import regression

ROWS = 12
AGE = np.array([25, 40, 60, 33, 71, 52, 19, 88, 47, 64, 30, 101])
DOSE = np.array([0.1, 0.7, 0.3, 0.1, 0.2, 0.6, 0.7, 0.4, 0.1, 0.5, 0.3, 0.2])
FLAG = np.arange(ROWS) % 2 == 0
ARM = np.array(list("bacabccbaabc"))
STAGE = np.array([0, 2, 1, 1, 0, 2, 2, 1, 0, 0, 1, 2])
STAGES = np.array(["low", "mid", "high"])
Y = np.arange(ROWS) % 3
CLEAN = pd.DataFrame({"age": AGE, "dose": DOSE, "flag": FLAG, "arm": ARM, "y": Y}).assign(
    stage=pd.Categorical.from_codes(STAGE, STAGES, ordered=True),
    day=pd.date_range("2020-01-25", periods=ROWS),
)
ARMS = [ARM == "b", ARM == "c"]
DESIGNS = {
    "age * dose + I(age**2)": [AGE, DOSE, AGE**2, AGE * DOSE],
    "I(dose > 0.1) + I(~flag) + np.log(age)": [DOSE > 0.1, ~FLAG, np.log(AGE)],
    "arm + stage + C(flag)": [*ARMS, STAGE == 1, STAGE == 2, FLAG],
    "I(stage >= 'mid') + C(arm) + flag:age": [STAGE >= 1, *ARMS, FLAG * AGE],
    "arm.str.upper() + I(arm != 'b') + center(age)": [*ARMS, ARM != "b", AGE - AGE.mean()],
    "{day.dt.month} + I(age - age.min()) + Q('dose')": [1 + (np.arange(ROWS) > 6), AGE - 19, DOSE],
    None: [AGE, DOSE, FLAG, *ARMS, STAGE == 1, STAGE == 2],
}


def arrow_factor(column):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(column.astype("category"))))


WHOLE = ["int8", "uint8", "uint64", "Int8", "UInt16", "int8[pyarrow]", "float16", object]
TYPES = {
    "age": [*WHOLE, "Float32", "Sparse[int8]", lambda c: c.map(Decimal)],
    "y": [*WHOLE, lambda c: arrow_factor(c.astype(pd.CategoricalDtype(ordered=True)))],
    "dose": ["float16", "float32", "Float32", "Float64", "float[pyarrow]", "Sparse[float]", object],
    "flag": [bool, "boolean", "bool[pyarrow]", "Sparse[bool]", object],
    "arm": [
        *[object, str, "string[python]", "string[pyarrow]", pd.ArrowDtype(pa.large_string())],
        *[pd.CategoricalDtype(list("zabxc")), arrow_factor],
        lambda c: c.astype("string[pyarrow]").astype("category"),
    ],
    "stage": [pd.CategoricalDtype(["none", *STAGES, "top"], ordered=True), arrow_factor],
    "day": ["datetime64[s]", "timestamp[ms][pyarrow]", "date32[pyarrow]", lambda c: c.dt.date],
}
INDEXES = [
    range(ROWS),
    range(3 * ROWS, 0, -3),
    [7] * ROWS,
    list("qwertyuiopas"),
    pd.MultiIndex.from_product([range(4), list("cab")]),
]


@st.composite
def frames(draw):
    columns = {}
    for name in draw(st.permutations(list(TYPES))):
        kind = draw(st.sampled_from(TYPES[name]))
        is_function = callable(kind) and not isinstance(kind, type)
        columns[name] = kind(CLEAN[name]) if is_function else CLEAN[name].astype(kind)
    return pd.DataFrame(columns).assign(unread=None).set_axis(draw(st.sampled_from(INDEXES)))


def read(X, y=Y, **arguments):
    return regression(X, y, **arguments)["y"].tag.regression


def fit(formula, data):
    if formula is None:
        return regression(data[["age", "dose", "flag", "arm", "stage"]], data["y"])
    return regression(f"y ~ {formula}", None, data=data)


@given(st.sampled_from(list(DESIGNS)), frames(), frames(), st.permutations(range(ROWS)))
def test_types_and_indexes_change_nothing(formula, data, new, order):
    model, expected = fit(formula, data), np.column_stack(DESIGNS[formula])
    found = model["y"].tag.regression
    np.testing.assert_allclose(found.matrix, expected, rtol=1e-12)
    np.testing.assert_array_equal(model.rvs_to_values[model["y"]].data, Y)
    assert found.design.columns == fit(formula, CLEAN)["y"].tag.regression.design.columns
    rows = order[: 1 + order[0]]
    np.testing.assert_allclose(found.design.encode(new.iloc[rows]), expected[rows], rtol=1e-12)


@given(frames(), st.sampled_from(["age", "dose", "arm", "stage"]), st.booleans())
def test_a_gap_is_named(data, name, in_formula):
    formula = "I(age > 30) + dose + C(arm) + I(stage > 'low')" if in_formula else None
    design = fit(formula, data)["y"].tag.regression.design
    data[name] = data[name].reset_index(drop=True).drop(4).reindex(range(ROWS)).array
    for attempt in (lambda: fit(formula, data), lambda: design.encode(data)):
        with pytest.raises(ValueError, match=f"'{name}' is missing.*row 4"):
            attempt()


@pytest.mark.parametrize("name", ["Sepal.Length", "dose (mg)", "C", "Intercept", "a~b", 0, 2.5])
def test_any_name_can_be_a_column(name):
    data = pd.DataFrame({name: DOSE, 1: Y, "age": AGE})
    for X, y in [(".", 1), ("`1` ~ .", None), (f"`1` ~ I(1 * `{name}`) + age", None)]:
        found = read(X, y, data=data)
        np.testing.assert_array_equal(found.matrix, np.c_[DOSE, AGE])
        np.testing.assert_array_equal(found.design.encode(data.iloc[:, ::-1]), found.matrix)
    assert read(data[[name]]).design.columns == (str(name),)


def test_a_comparison_may_name_a_level_with_no_rows():
    kept = STAGE != 1
    found = read("y ~ I(stage > 'mid') + stage:age", None, data=CLEAN[kept], levels=3)
    np.testing.assert_array_equal(found.matrix[:, 0], STAGE[kept] == 2)
    with pytest.raises(ValueError, match="'stage' has the new level 'mid'"):
        found.design.encode(CLEAN)


@pytest.mark.parametrize(
    "rows",
    [
        [["c", 0.5, 30, 1]],
        {"age": 30.0, "arm": "c", "dose": 0.5, "flag": 1.0},
        pd.Series({"age": 30, "arm": "c", "dose": 0.5, "flag": True}, name=3),
        pd.DataFrame({"age": [30], "arm": "c", "dose": 0.5, "flag": True}).astype("category"),
    ],
)
def test_spellings_of_new_rows(rows):
    design = read("arm + I(dose / age) + C(flag)", data=CLEAN).design
    np.testing.assert_allclose(design.encode(rows), [[0, 1, 0.5 / 30, 1]])


def test_new_rows_may_lie_between_whole_numbers():
    design = read("age * flag + arm", data=CLEAN).design
    np.testing.assert_array_equal(design.encode([[30.5, 0.5, "a"]]), [[30.5, 0.5, 0, 0, 15.25]])


@pytest.mark.parametrize(
    ("formula", "rows", "message"),
    [
        ("I(age - age.mean())", {"age": [30]}, r"age.mean\(\)\)' depends on the other rows"),
        ("age.rank()", {"age": [30]}, "depends on the other rows"),
        ("C(flag)", {"flag": [2]}, r"'C\(flag\)' has the new level 2"),
        ("age", {"age": ["30"]}, "'age' has type object. Give numbers"),
        ("I(day.dt.day)", {"day": [3]}, "'day' has type int64. Give dates"),
        ("I(age**3)", {"age": [10**7]}, "overflows"),
        ("age + dose", CLEAN[["age", "dose", "age"]], "Two columns are called 'age'"),
        ("age + dose", CLEAN[["age"]], "no column 'dose'"),
    ],
)
def test_bad_new_rows_are_named(formula, rows, message):
    design = read(formula, data=CLEAN).design
    with pytest.raises(ValueError, match=message):
        design.encode(rows)


@pytest.mark.parametrize(
    ("formula", "column", "message"),
    [
        ("x", CLEAN["day"], "'x' has type datetime.*numbers"),
        ("x", CLEAN["day"].dt.tz_localize("UTC"), "'x' has type datetime"),
        ("x", CLEAN["day"].dt.date, "'x' has type datetime"),
        ("age:x", [datetime.timedelta(days=int(n)) for n in AGE], "'x' has type timedelta"),
        ("I(x - x.min())", CLEAN["day"], r"formula 'I\(x - x.min"),
        ("x", [[n] for n in AGE], "'x' holds lists"),
        ("x", AGE + 1j, "'x' has type complex"),
        ("I(x**4)", AGE * 10**4, r"'I\(x \*\* 4\)' overflows"),
        ("I(~flag) + age:I(x**4)", AGE * 10**4, r"'age:I\(x \*\* 4\)' overflows"),
        ("C(flag) + I(x + flag)", AGE > 50, r"True \+ True.*\['flag', 'x'\]"),
        ("x", [*AGE[1:].tolist(), "."], "'x' mixes numbers and text"),
        ("x.map({'a': 'u', 'b': 'v'})", ARM, r"x.map.*is missing"),
        ("np.log(x.y)", AGE, r"np.log\(x.y\)"),
        ("np.log(Sepal.Length)", AGE, "Sepal.Length.*backticks"),
        ("x + np.sqrt(y)", AGE, "'y' is the outcome"),
    ],
)
def test_bad_columns_are_named(formula, column, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, CLEAN.assign(x=column))


@pytest.mark.parametrize("X", [CLEAN["age"], CLEAN["age"].rename(None), {"age": CLEAN["age"]}])
def test_an_outcome_in_another_order_is_refused(X):
    with pytest.raises(ValueError, match="different orders"):
        read(X, CLEAN["y"][::-1])


def test_rows_that_were_filtered_apart_are_refused_unless_one_index_only_counts():
    with pytest.raises(ValueError, match="different rows"):
        read(CLEAN[["age"]].drop(2), CLEAN["y"].drop(5))
    assert len(read(CLEAN[["age"]].drop(2), CLEAN["y"].drop(2).reset_index(drop=True)).matrix) == 11


@pytest.mark.parametrize(
    ("X", "expected"),
    [
        (CLEAN[["age", "arm"]].to_numpy(), [AGE, *ARMS]),
        (pd.Categorical(STAGE), [STAGE == 1, STAGE == 2]),
        (pd.Index(ARM), ARMS),
        (pd.Series([10**30 * int(age) for age in AGE]), [1e30 * AGE]),
    ],
)
def test_what_is_taken_out_of_a_frame_is_read_as_in_it(X, expected):
    np.testing.assert_allclose(read(X).matrix, np.column_stack(expected))


def test_periods_and_intervals_are_factors():
    bins = pd.cut(AGE, [0, 50, 200]).astype("interval")
    data = CLEAN.assign(month=CLEAN["day"].dt.to_period("M"), bin=bins)
    for found in (read("month + bin", data=data), read(data[["month", "bin"]])):
        np.testing.assert_array_equal(found.matrix, np.c_[np.arange(ROWS) > 6, AGE > 50])


@pytest.mark.parametrize("days", [CLEAN["day"].to_numpy(), pd.Index(CLEAN["day"])])
def test_dates_outside_a_frame_are_not_numbers(days):
    for arguments in ({"X": days}, {"X": DOSE, "offset": days}):
        with pytest.raises(ValueError, match="has type datetime"):
            read(**arguments)


def test_a_nullable_offset():
    offset = CLEAN["age"].astype("Int8")
    np.testing.assert_array_equal(
        regression(DOSE, Y, offset=offset)["y"].owner.inputs[-1].data, AGE
    )
    with pytest.raises(ValueError, match="offset of 'y' has NaN"):
        read(DOSE, offset=offset.where(FLAG))


def test_a_table_of_bounds_is_read_by_its_labels():
    bounds = pd.DataFrame({"dose": [-5, 300], "age": [0, 200]}, index=["min", "max"])
    for table in (bounds, bounds.T):
        assert read(CLEAN[["age", "dose"]], bounds=table).bounds.tolist() == [[0, 200], [-5, 300]]
