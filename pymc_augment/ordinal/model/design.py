"""From an array, a DataFrame or a formula to numeric columns grouped into terms."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_augment.compiling import Array
from pymc_augment.ordinal.model.formula import Formula
from pymc_augment.ordinal.model.frames import conform, find_levels, level_codes, plain_frame


class Table:
    """A table in which each column is a term. It has the fields of a `Formula`."""

    def __init__(self, data: pd.DataFrame) -> None:
        frame = plain_frame(data, data.columns)
        self.levels = {name: find_levels(name, frame[name]) for name in frame}
        names = {
            name: [name] if levels is None else [f"{name}[T.{level}]" for level in levels[1:]]
            for name, levels in self.levels.items()
        }
        self.columns = tuple(column for term in names.values() for column in term)
        self.widths = {name: len(term) for name, term in names.items()}
        self.needs = np.zeros((len(names), len(names)), dtype=bool)
        self.matrix, self.frame = self.encode(frame), frame.iloc[:0].copy()

    def encode(self, rows: pd.DataFrame) -> Array:
        """Return the matrix of plain rows."""
        blocks = [
            rows[[name]].to_numpy(dtype=float)
            if levels is None
            else level_codes(name, rows[name], levels)[:, None] == np.arange(1, len(levels))
            for name, levels in self.levels.items()
        ]
        return np.hstack(blocks).astype(float)


@dataclass(frozen=True)
class Design:
    """The columns of a regression, and how to make them for new rows."""

    columns: tuple[str, ...]
    terms: tuple[str, ...]
    term_of: Array  # A term's columns are neighbours.
    needs: Array  # Terms by terms: whether the second is a lower-order term of the first.
    source: Table | Formula

    def encode(self, rows: Any) -> Array:
        """Return the matrix for new rows. An array has the columns in the order they were named."""
        frame = conform(rows, self.source.frame)
        if frame.empty:
            return np.empty((0, len(self.columns)))
        return _finite(self.source.encode(frame), self.columns)


def read_design(source: Table | Formula) -> tuple[Design, Array]:
    """Return the design and its matrix, unless a column is of no use."""
    repeated = [name for name, count in Counter(source.columns).items() if count > 1]
    if repeated:
        raise ValueError(f"Two columns are called {repeated[0]!r}. Rename or drop one.")
    matrix = _finite(source.matrix, source.columns)
    constant = [term for term, width in source.widths.items() if not width]
    if len(matrix):
        constant += [source.columns[k] for k in np.flatnonzero(np.ptp(matrix, axis=0) == 0)]
    if constant:
        remedy = "Drop it: the cut-points are the intercepts"
        if ":" in constant[0]:
            remedy += ". Merge levels, or drop the interaction, if no row has this combination"
        raise ValueError(f"Column {constant[0]!r} is constant. {remedy}.")
    term_of = np.repeat(np.arange(len(source.widths)), list(source.widths.values()))
    return Design(source.columns, tuple(source.widths), term_of, source.needs, source), matrix


def _finite(matrix: Array, names: tuple[str, ...]) -> Array:
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(
            f"Column {names[column]!r} is {matrix[row, column]} in row {row}. Mend or drop it."
        )
    return matrix
