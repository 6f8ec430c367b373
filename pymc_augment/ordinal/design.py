"""From an array, a DataFrame or a formula to numeric columns grouped into terms."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_augment.compiling import Array

# Text with more distinct values than this is numbers or identifiers passed by mistake.
_MANY_LEVELS = 50
# A column that is only quoted, coded as a factor or rescaled is still that column.
_RECODED = re.compile(r"""(?:C|Q|center|scale|standardize)\(([`'"]?)([^`'"(),]+)\1(?:,.*)?\)""")


@dataclass(frozen=True)
class Design:
    """The columns of a regression, and how to make them for new rows."""

    columns: tuple[str, ...]
    terms: tuple[str, ...]
    term_of: Array  # A term's columns are neighbours.
    needs: Array  # Terms by terms: whether the second is a lower-order term of the first.
    sources: dict[Any, Any]  # The table's columns that are read, each with its levels or None.
    formula: Any = None

    def encode(self, table: Any) -> Array:
        """Return the matrix for a table with the original's columns."""
        frame = _as_frame(table, list(self.sources))
        missing = [source for source in self.sources if source not in frame.columns]
        if missing:
            raise ValueError(f"The rows have no column {missing[0]!r}. Give {list(self.sources)}.")
        frame = _checked(frame, self.sources)
        if self.formula is not None:
            return _finite(_evaluate_formula(self.formula, frame)[0], self.columns)
        blocks = [
            frame[[source]].to_numpy(dtype=float)
            if levels is None
            else frame[source].cat.codes.to_numpy()[:, None] == np.arange(1, len(levels))
            for source, levels in self.sources.items()
        ]
        return _finite(np.hstack(blocks).astype(float), self.columns)


def read_design(covariates: Any, data: Any) -> tuple[Design, Array]:
    """Return the design and its matrix. ``covariates`` is a table, or a formula in ``data``."""
    if isinstance(covariates, str):
        design, matrix = _from_formula(covariates, data)
    else:
        design, matrix = _from_table(_as_frame(covariates))
    repeated = [name for name, count in Counter(design.columns).items() if count > 1]
    if repeated:
        raise ValueError(f"Two columns are called {repeated[0]!r}. Rename or drop one.")
    for name, column in zip(design.columns, matrix.T, strict=True):
        if len(column) and column.min() == column.max():
            raise _constant(name)
    return design, matrix


def _from_table(frame: pd.DataFrame) -> tuple[Design, Array]:
    sources = _find_levels(frame, list(frame.columns))
    names = [
        [str(source)] if levels is None else [f"{source}[T.{level}]" for level in levels[1:]]
        for source, levels in sources.items()
    ]
    design = Design(
        columns=tuple(name for term in names for name in term),
        terms=tuple(map(str, sources)),
        term_of=np.repeat(np.arange(len(names)), [len(term) for term in names]),
        needs=np.zeros((len(names), len(names)), dtype=bool),
        sources=sources,
    )
    return design, design.encode(frame)


def _from_formula(text: str, data: Any) -> tuple[Design, Array]:
    from formulaic import Formula, ModelSpec, SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.utils.variables import Variable

    if not isinstance(data, pd.DataFrame):
        raise ValueError(f"The formula {text!r} needs a DataFrame. Pass it as data=.")
    try:
        available = {"__formulaic_variables_available__": list(data.columns)}
        formula = Formula.from_spec(text, context=available)
        right = getattr(formula, "rhs", formula)
        if not isinstance(right, SimpleFormula):
            raise ValueError(f"The formula {text!r} has parts. Put group effects in offset=.")
        terms = [term for term in right if term.degree]
        # With the intercept, which the cut-points stand for, a factor keeps a reference level.
        spec = ModelSpec(formula=Formula(["1", *terms]), na_action="ignore", output="numpy")
        # A first pass only learns which columns are read, so that their faults can be named.
        with warnings.catch_warnings(action="ignore"):
            found = spec.get_model_matrix(data, context={}).model_spec.variables
        read = {v.root for v in found if Variable.Role.VALUE in v.roles}
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"Cannot evaluate the formula {text!r} on data: {error}") from error
    sources = _find_levels(data, [source for source in data.columns if source in read])
    matrix, spec = _evaluate_formula(spec, _checked(data, sources))

    spans = {term: span for term, span in spec.term_indices.items() if term.degree}
    for term, span in spans.items():
        if not span:
            raise _constant(str(term))
    factors = [{_uncoded(factor.expr) for factor in term.factors} for term in spans]
    design = Design(
        columns=tuple(spec.column_names[1:]),
        terms=tuple(map(str, spans)),
        term_of=np.repeat(np.arange(len(spans)), [len(span) for span in spans.values()]),
        needs=np.array([[lower < term for lower in factors] for term in factors]),
        sources=sources,
        formula=spec,
    )
    return design, _finite(matrix, design.columns)


def _uncoded(expression: str) -> str:
    return match[2] if (match := _RECODED.fullmatch(expression)) else expression


def _evaluate_formula(spec: Any, frame: pd.DataFrame) -> tuple[Array, Any]:
    """Return a formula's matrix without its intercept, and what it learned from the data."""
    from formulaic.errors import DataMismatchWarning

    try:
        with warnings.catch_warnings(action="error", category=DataMismatchWarning):
            matrix = spec.get_model_matrix(frame, context={})
    except DataMismatchWarning as error:
        # Otherwise an unknown level of C(x) would be read as the reference level.
        raise ValueError(
            f"A factor in {spec.formula} has a level that the model does not know. Use only the "
            f"levels that it was fitted to. {error}"
        ) from None
    return np.array(matrix, dtype=float)[:, 1:], matrix.model_spec


def _as_frame(table: Any, names: list[Any] | None = None) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, Mapping):
        return pd.DataFrame(table)
    if isinstance(table, pd.Series) and table.name is not None:
        return table.to_frame()
    try:
        matrix: Array = np.ma.filled(np.ma.asarray(table, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "X must be a numeric array, a DataFrame or a formula. It cannot be pm.Data or a model "
            "variable: its bounds are part of the prior. level_probabilities takes new rows."
        ) from error
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or (names is not None and matrix.shape[1] != len(names)):
        raise ValueError(f"X has shape {matrix.shape}. Give rows by {names or 'columns'}.")
    return pd.DataFrame(matrix, columns=names or [f"x{k}" for k in range(matrix.shape[1])])


def _find_levels(frame: pd.DataFrame, sources: list[Any]) -> dict[Any, Any]:
    if not sources:
        raise ValueError("X has no columns. Give a covariate, or use pm.OrderedLogistic.")
    found: dict[Any, Any] = {}
    for source in sources:
        column = frame[source]
        if column.ndim > 1:
            raise ValueError(f"Two columns are called {source!r}. Rename or drop one.")
        _refuse_missing(source, column)
        if column.dtype.kind in "mMc":
            raise ValueError(f"Column {source!r} has type {column.dtype}. Convert it to numbers.")
        if pd.api.types.is_numeric_dtype(column.infer_objects() if len(column) else column):
            found[source] = None
            continue
        factor = pd.Categorical(column)
        found[source] = list(
            (factor.remove_unused_categories() if len(column) else factor).dtype.categories
        )
        if len(found[source]) < 2:
            raise _constant(source)
        if len(found[source]) > _MANY_LEVELS and column.dtype != "category":
            raise ValueError(
                f"Column {source!r} is text with {len(found[source])} distinct values. Convert it "
                "with pd.to_numeric, or with astype('category') if it really is a factor."
            )
    return found


def _checked(frame: pd.DataFrame, sources: dict[Any, Any]) -> pd.DataFrame:
    """Return the source columns, as numbers or as factors with the known levels."""
    columns = {}
    for source, levels in sources.items():
        column = frame[source].reset_index(drop=True)
        _refuse_missing(source, column)
        if levels is None:
            column = column.infer_objects()
            if len(column) and not pd.api.types.is_numeric_dtype(column):
                raise ValueError(f"Column {source!r} has type {column.dtype}. Give numbers.")
            columns[source] = column
        elif (unknown := ~column.isin(levels)).any():
            raise ValueError(
                f"Column {source!r} has the new level {column[unknown].iloc[0]!r}. Use {levels}."
            )
        else:
            columns[source] = pd.Categorical(column.astype(object), categories=levels)
    return pd.DataFrame(columns)


def _refuse_missing(name: Any, column: pd.Series) -> None:
    if column.isna().any():
        row = column.isna().argmax()
        raise ValueError(
            f"Column {name!r} is missing (NaN) in row {row}. Drop or impute such rows."
        )


def _finite(matrix: Array, names: tuple[str, ...]) -> Array:
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(
            f"Column {names[column]!r} is {matrix[row, column]} in row {row}. Mend or drop it."
        )
    return matrix


def _constant(name: Any) -> ValueError:
    remedy = "Drop it: the cut-points are the intercepts"
    if ":" in str(name):
        remedy += ". Merge levels, or drop the interaction, if no row has this combination"
    return ValueError(f"Column {name!r} is constant. {remedy}.")
