"""The box of covariates within which the prior keeps every probability positive."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_augment.compiling import Array
from pymc_augment.ordinal.model.choices import by_name
from pymc_augment.ordinal.model.design import Design


def read_bounds(design: Design, matrix: Array, bounds: Any) -> Array:
    """Return each column's lower and upper bound: as given, or else its observed range."""
    box = np.column_stack([matrix.min(axis=0, initial=np.inf), matrix.max(axis=0, initial=-np.inf)])
    if isinstance(bounds, pd.DataFrame):  # Its labels may be on either axis.
        labelled = [b for b in (bounds.T, bounds) if set(map(str, b)) <= set(design.columns)]
        bounds = labelled[0].to_dict("list") if labelled else bounds
    if isinstance(bounds, Mapping | None):
        given = by_name("bounds", bounds or {}, design.columns)
    elif np.shape(bounds) in (box.shape, (2,)):
        given = dict(zip(design.columns, np.broadcast_to(bounds, box.shape), strict=True))
    else:
        raise ValueError(
            f"bounds has shape {np.shape(bounds)}. Give a (lower, upper) pair for each of "
            f"{list(design.columns)}, or a mapping from some of them to pairs."
        )
    for index, name in enumerate(design.columns):
        pair = np.asarray(given.get(name, box[index]), dtype=float)
        if pair.shape != (2,) or not (np.isfinite(pair).all() and pair[0] < pair[1]):
            raise ValueError(f"Column {name!r} needs bounds: a finite pair (lower, upper).")
        box[index] = pair
    check_inside(design, matrix, box)
    return box


def check_inside(design: Design, matrix: Array, bounds: Array, rounding: float = 1e-12) -> None:
    """Refuse rows outside the bounds, by more than rounding."""
    slack = rounding * np.abs(bounds).max(axis=1)
    outside = np.argwhere((matrix < bounds[:, 0] - slack) | (matrix > bounds[:, 1] + slack))
    if len(outside):
        row, column = outside[0]
        raise ValueError(
            f"Column {design.columns[column]!r} is {matrix[row, column]:g} in row {row}, outside "
            f"its bounds [{bounds[column, 0]:g}, {bounds[column, 1]:g}], where a probability could "
            "be negative. Fit the model with wider `bounds`."
        )
