"""From an ordinal outcome, however it is given, to integer codes and the levels' names."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_augment.compiling import Array
from pymc_augment.ordinal.model.frames import plain

# More levels than this, most of them empty, are measurements or identifiers passed by mistake.
_MANY_LEVELS = 100


def read_response(
    name: str, observed: Any, levels: int | Sequence[Any] | None
) -> tuple[Array, list[Any]]:
    """Return the codes, from 0, and the levels from lowest to highest."""
    if np.ndim(observed) != 1 or hasattr(observed, "owner"):
        raise ValueError(f"observed for {name!r} must be a vector of data, with one entry a row.")
    column = getattr(observed, "name", None)
    label = f"{name!r}" if column in (None, name) else f"{name!r} (column {column!r})"
    values = plain(f"The outcome {label}", observed)
    if levels is None and values.nunique() == 1:
        raise ValueError(f"The outcome {label} has only one level. Give data with two or more.")

    if isinstance(levels, int | np.integer):
        names = list(range(levels))
    elif levels is not None:
        names = list(levels)
    elif isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered:
        names = list(values.dtype.categories)
    else:
        names = _count_levels(label, values)
    if len(set(names)) < max(len(names), 2):
        raise ValueError(f"The outcome {label} has levels {names}. Give two or more, all distinct.")
    codes = values.astype(object).map({level: code for code, level in enumerate(names)}.get)
    if codes.isna().any():
        raise ValueError(
            f"The outcome {label} has the value {values[codes.isna()].iloc[0]!r}, which is not "
            f"among its levels {names}. List them all in levels=."
        )
    return codes.to_numpy(dtype=np.int64), names


def _count_levels(label: str, values: pd.Series) -> list[int]:
    if values.empty:
        raise ValueError(f"The outcome {label} has no rows. Say how many levels it has: levels=.")
    if not pd.api.types.is_numeric_dtype(values):
        raise ValueError(
            f"The labels of the outcome {label} have no order. List them from lowest to highest in "
            "levels=, or use pd.Categorical(..., categories=[...], ordered=True)."
        )
    codes = values.to_numpy(dtype=float)
    whole = np.isfinite(codes).all() and (codes == np.round(codes)).all() and codes.min() >= 0
    if not whole or codes.max() > max(_MANY_LEVELS, 2 * values.nunique()):
        raise ValueError(
            f"The outcome {label} is not coded 0, 1, 2, ... Recode it, or list its values from "
            "lowest to highest in levels=."
        )
    if codes.min() > 0:
        warnings.warn(
            f"The codes of {label} start at {codes.min():g}, so the levels from 0 up to that are "
            "taken to be empty. If there are no such levels, list the real ones in levels=.",
            stacklevel=4,
        )
    return list(range(int(codes.max()) + 1))
