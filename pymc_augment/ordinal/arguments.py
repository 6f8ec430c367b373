"""Checks of the outcome, offset and scales that a user hands to `CumulativeRegression`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_augment.compiling import Array
from pymc_augment.ordinal.structures import find_name


def find_outcome(name: str, X: Any, observed: Any, data: Any) -> Any:
    """Return the outcome, which ``observed`` or the formula may give as the name of a column."""
    if data is not None and not isinstance(X, str):
        raise ValueError(f"{name!r} has data= but no formula. Pass the table as X, or a formula.")
    if isinstance(X, str) and (left := X.rpartition("~")[0].strip().strip("`")):
        if observed is not None:
            raise ValueError(f"{name!r} has two outcomes. Drop observed=, or '{left} ~'.")
        observed = left
    if observed is None:
        raise ValueError(f"{name!r} has no outcome. Pass it as observed=.")
    if isinstance(observed, str):
        if observed not in getattr(data, "columns", ()):
            raise ValueError(
                f"The outcome {observed!r} is not a column of data=. Name one that is."
            )
        return data[observed]
    return observed


def check_order(label: str, values: Any, table: Any) -> None:
    """Refuse a Series whose index has the table's rows in another order."""
    if isinstance(values, pd.Series) and isinstance(table, pd.DataFrame):
        same_rows = len(table) == len(values) and values.index.isin(table.index).all()
        if same_rows and not values.index.equals(table.index):
            raise ValueError(
                f"{label} and the covariates have their rows in different orders. "
                "Sort them alike, or pass its .values to pair them by position."
            )


def read_offset(name: str, offset: Any, rows: int) -> TensorVariable:
    """Return the offset as a tensor: one value, or one for each row."""
    if not isinstance(offset, TensorVariable):
        offset = np.ma.asarray(0.0 if offset is None else offset, dtype=float).filled(np.nan)
        if not np.isfinite(offset).all():
            raise ValueError(f"The offset of {name!r} has NaN or infinity. Drop or mend such rows.")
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
        given = {find_name(columns, key, argument): entry for key, entry in value.items()}
        if missing := [column for column in columns if column not in given]:
            raise ValueError(f"{argument} says nothing of {missing}. Give every column its own.")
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
