"""Tables as pandas hands them over, brought to a few plain types on which arithmetic is safe."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_augment.compiling import Array

# Text with more distinct values than this is numbers or identifiers passed by mistake.
_MANY_LEVELS = 50
# How to convert a column of objects, by what pandas infers that they are.
_CONVERSIONS: dict[str, Any] = {
    "decimal": float,
    "integer": float,  # Beyond 64 bits.
    "date": "datetime64[s]",
    "string": object,
    "period": "category",
    "interval": "category",
}


def as_frame(table: Any, names: list[str] | None = None) -> pd.DataFrame:
    """Return a table whose columns' names are text. An array's columns are ``names``."""
    if isinstance(table, pd.Index | pd.api.extensions.ExtensionArray):
        table = pd.Series(table)
    if isinstance(table, pd.Series) and names and set(names) <= set(map(str, table.index)):
        table = table.to_frame().T  # One row of a frame.
    elif isinstance(table, pd.Series):
        table = table.to_frame((names or ["x0"])[0] if table.name is None else table.name)
    elif isinstance(table, Mapping):
        table = pd.DataFrame(table, index=None if any(map(np.ndim, table.values())) else [0])
    if isinstance(table, pd.DataFrame):
        return table.set_axis([str(name) for name in table.columns], axis=1)
    try:
        # Dates must not turn into numbers, and a list of new rows may hold the labels of factors.
        typed = isinstance(table, np.ndarray) and (names or table.dtype.kind in "OmMc")
        matrix: Array = np.ma.asarray(table, dtype=None if typed else object if names else float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "X must be a numeric array, a DataFrame or a formula. It cannot be pm.Data or a model "
            "variable: its bounds are part of the prior. level_probabilities takes new rows."
        ) from error
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or (names and matrix.shape[1] != len(names)):
        raise ValueError(f"X has shape {matrix.shape}. Give rows by {names or 'columns'}.")
    return pd.DataFrame(matrix, columns=names or [f"x{k}" for k in range(matrix.shape[1])])


def plain_frame(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Return the named columns, each made `plain`."""
    columns = {}
    for name in names:
        if name not in frame.columns:
            raise ValueError(f"The rows have no column {name!r}. Give {list(names)}.")
        if frame[name].ndim > 1:
            raise ValueError(f"Two columns are called {name!r}. Rename or drop one.")
        columns[name] = plain(f"Column {name!r}", frame[name])
    if not columns:
        raise ValueError("X has no columns. Give a covariate, or use pm.OrderedLogistic.")
    return pd.DataFrame(columns)


def plain(label: str, values: Any) -> pd.Series:
    """Return a column with no index and no gaps, in one of the types that NumPy itself would pick.

    Those are bool, int64, float64, dates, durations and objects, or else a categorical.
    """
    column = pd.Series(values).reset_index(drop=True)
    if hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type"):  # Arrow's categorical.
        column = pd.Series(column.array.__arrow_array__().to_pandas(), name=column.name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = pd.Index(list(column.cat.categories), tupleize_cols=False)
        column = column.cat.rename_categories(labels)
    elif column.dtype.kind in "biuf" and not column.isna().any():
        column = pd.Series(_widened(np.asarray(column)), name=column.name)
    elif not column.isna().any():
        column = column.astype(object).infer_objects()
        held = pd.api.types.infer_dtype(column)
        if column.dtype.kind in "biuf":
            return plain(label, column)
        if held in _CONVERSIONS:
            column = column.astype(_CONVERSIONS[held])
        elif not all(map(pd.api.types.is_hashable, column)):
            raise ValueError(f"{label} holds lists or the like. Give it one value in each row.")
    if column.isna().any():
        row = column.isna().argmax()
        raise ValueError(f"{label} is missing (NaN) in row {row}. Drop or impute such rows.")
    return column


def _widened(values: Array) -> Array:
    if values.dtype.kind == "b":
        return values
    if values.dtype.kind != "f":
        return values.astype(np.int64 if int(values.max(initial=0)) < 2**63 else float)
    if values.itemsize < 8:
        # A narrow 0.1 must become 0.1 and not 0.10000000149, or ``x > 0.1`` would change.
        distinct, places = np.unique(values, return_inverse=True)
        decimals = np.char.mod(f"%.{np.finfo(values.dtype).precision}g", distinct).astype(float)
        if (decimals.astype(values.dtype) == distinct).all():
            return decimals[places]
    return values.astype(float)


def conform(rows: Any, known: pd.DataFrame) -> pd.DataFrame:
    """Return new rows with the columns of a plain frame, in its types wherever that is lossless."""
    frame = plain_frame(as_frame(rows, list(known.columns)), known.columns)
    for name, dtype in known.dtypes.items():
        column = frame[name]
        if isinstance(dtype, pd.CategoricalDtype):
            codes = level_codes(name, column, list(dtype.categories))
            frame[name] = pd.Categorical.from_codes(codes, dtype=dtype)
            continue
        column = plain(f"Column {name!r}", np.asarray(column))
        if len(column) and _family(column.dtype) != _family(dtype):
            raise ValueError(f"Column {name!r} has type {column.dtype}. Give {_family(dtype)}.")
        with np.errstate(invalid="ignore"):
            cast = column.to_numpy().astype(dtype) if dtype.kind in "bif" else column
        frame[name] = cast if (cast == column).all() else column.astype(float)
    return frame


def _family(dtype: Any) -> str:
    names = {"M": "dates", "m": "durations", "O": "the labels that the model was fitted to"}
    return "numbers" if dtype.kind in "bif" else names.get(dtype.kind, "real numbers")


def find_levels(name: str, column: pd.Series) -> list[Any] | None:
    """Return the levels that a plain column uses, in their order, or None if it is numbers."""
    if column.dtype.kind in "bif":
        return None
    if column.dtype.kind in "mMc":
        raise ValueError(f"Column {name!r} has type {column.dtype}. Convert it to numbers.")
    factor = pd.Categorical(column)
    levels = list((factor.remove_unused_categories() if len(column) else factor).categories)
    mixed = len(set(map(pd.api.types.is_number, levels))) > 1
    if (mixed or len(levels) > _MANY_LEVELS) and column.dtype != "category":
        held = "mixes numbers and text" if mixed else f"is text with {len(levels)} distinct values"
        raise ValueError(
            f"Column {name!r} {held}. Convert it with pd.to_numeric, or with astype('category') "
            "if it really is a factor."
        )
    return levels


def level_codes(name: str, column: pd.Series, levels: list[Any]) -> Array:
    """Return each row's place among the levels."""
    places = {level: place for place, level in enumerate(levels)}
    try:
        return np.array([places[value] for value in column], dtype=np.int64)
    except KeyError as error:
        raise ValueError(f"Column {name!r} has the new level {error}. Use {levels}.") from None


def check_order(label: str, values: Any, table: Any) -> None:
    """Refuse a Series whose index pairs it with the table's rows otherwise than by position."""
    if not (isinstance(values, pd.Series) and isinstance(table, pd.Series | pd.DataFrame)):
        return
    if len(values) != len(table) or values.index.equals(table.index):
        return
    own, other = list(values.index), list(table.index)
    # An index that only counts says nothing of which rows a filter has kept.
    counts = list(range(len(own))) in (own, other)
    if own != other and (set(own) == set(other) if counts else set(own) & set(other)):
        raise ValueError(
            f"{label} and the covariates have different rows, or rows in different orders. "
            "Sort and filter them alike, or pass its .values to pair them by position."
        )
