"""Checks of the data, offset and scales that a user hands to `CumulativeRegression`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_augment.compiling import Array
from pymc_augment.ordinal.model.choices import by_name
from pymc_augment.ordinal.model.design import Table
from pymc_augment.ordinal.model.formula import Formula, split_formula
from pymc_augment.ordinal.model.frames import as_frame, check_order, plain


def find_outcome(name: str, X: Any, observed: Any, data: Any) -> Any:
    """Return the outcome, which ``observed`` or the formula may give as the name of a column."""
    if data is not None and not isinstance(X, str):
        raise ValueError(f"{name!r} has data= but no formula. Pass the table as X, or a formula.")
    if isinstance(X, str) and not isinstance(data, pd.DataFrame):
        raise ValueError(f"The formula {X!r} needs a DataFrame. Pass it as data=.")
    if isinstance(X, str) and (left := split_formula(X)[0]):
        if observed is not None:
            raise ValueError(f"{name!r} has two outcomes. Drop observed=, or '{left} ~'.")
        observed = left
    if observed is None:
        raise ValueError(
            f"{name!r} has no outcome. Pass it as observed=, or put the bare name of its column on "
            "the left of a formula."
        )
    if not isinstance(observed, str | int):
        return observed
    if data is None or list(map(str, data.columns)).count(str(observed)) != 1:
        raise ValueError(
            f"The outcome {observed!r} is not a column of data=, or is several. Name one that is."
        )
    return as_frame(data)[str(observed)]


def read_covariates(name: str, X: Any, data: Any, observed: Any, offset: Any) -> Table | Formula:
    """Return the covariates, unless their rows are not the outcome's or they include it."""
    given = data if isinstance(X, str) else X
    table = as_frame(given)
    labelled = table if isinstance(given, Mapping) else given
    check_order(f"The outcome {name!r}", observed, labelled)
    check_order(f"The offset of {name!r}", offset, labelled)
    outcome = str(getattr(observed, "name", None))
    source = Formula(split_formula(X)[1], table, outcome) if isinstance(X, str) else Table(table)
    if outcome in source.frame.columns and list(table[outcome]) == list(observed):
        raise ValueError(f"Column {outcome!r} is the outcome itself. Drop it from the covariates.")
    return source


def read_numbers(label: str, values: Any) -> Array:
    """Return finite floats, from any kind of array or Series."""
    if np.ndim(values) == 1:
        values = np.nan if pd.Series(values).isna().any() else plain(label, values)
    numbers: Array = np.ma.asarray(values)
    if numbers.dtype.kind not in "biuf":
        raise ValueError(f"{label} has type {numbers.dtype}. Convert it to numbers.")
    numbers = np.ma.filled(numbers.astype(float), np.nan)
    if not np.isfinite(numbers).all():
        raise ValueError(
            f"{label} has NaN or infinity, and must be finite. Drop or mend such rows."
        )
    return numbers


def read_offset(name: str, offset: Any, rows: int) -> TensorVariable:
    """Return the offset as a tensor: one value, or one for each row."""
    if not isinstance(offset, TensorVariable):
        offset = read_numbers(f"The offset of {name!r}", 0.0 if offset is None else offset)
    offset = pt.as_tensor(offset)
    if offset.type.shape not in ((), (1,), (None,), (rows,)):
        raise ValueError(
            f"The offset of {name!r} has shape {offset.type.shape}. Give one value for each of the "
            f"{rows} rows, as in effects[subject]."
        )
    return offset


def read_scales(argument: str, value: Any, columns: Sequence[str]) -> Array:
    """Return a positive number for each column, from one for all, a sequence or a mapping."""
    if isinstance(value, Mapping | pd.Series):
        given = by_name(argument, dict(value), columns, each="column")
        value = [given[column] for column in columns]
    return read_positive(argument, value, len(columns))


def read_positive(argument: str, value: Any, count: int) -> Array:
    """Return ``count`` finite positive numbers, repeating a single one."""
    try:
        values = np.broadcast_to(np.asarray(value, dtype=float), count)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not ((values > 0) & (values < np.inf)).all():
        each = f", or one for each of the {count} columns" if count > 1 else ""
        raise ValueError(f"{argument} is {value!r}. Give a fixed positive number{each}.")
    return values
