"""A formula's columns, for the rows that it is fitted to and for new ones."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_augment.compiling import Array
from pymc_augment.ordinal.model.frames import find_levels, level_codes, plain, plain_frame

_LEFT_SIDE = re.compile(r"\s*(?:`([^`]*)`|([^~(`{]*?))\s*~(.*)", re.DOTALL)
# What may be a column in an expression: not a string, an attribute, a function or a keyword.
_NAMES = re.compile(
    r"""`([^`]*)`|Q\('([^']*)'\)|Q\("([^"]*)"\)|'[^']*'|"[^"]*"|(?<![\w.])(\w+)\b(?!\(|=[^=])"""
)
# A column that is only quoted, coded as a factor or rescaled is still that column.
_RECODED = re.compile(r"""(?:C|Q|center|scale|standardize)\(([`'"]?)([^`'"(),]+)\1(?:,.*)?\)""")


def split_formula(text: str) -> tuple[str, str]:
    """Return the name on a formula's left, which may be empty, and its right side."""
    match = _LEFT_SIDE.fullmatch(text)
    return (match[1] or match[2] or "", match[3]) if match else ("", text)


class Formula:
    """The right side of a formula, evaluated on ``data``. A dot there leaves out ``outcome``."""

    def __init__(self, text: str, data: pd.DataFrame, outcome: str | None) -> None:
        import formulaic

        self.text = text.strip()
        others = [name for name in data.columns if name != outcome]
        with self._explained():
            context = {"__formulaic_variables_available__": others}
            parsed = formulaic.Formula.from_spec(text, ordering="none", context=context)
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise ValueError(
                f"The formula {text!r} has parts. Its left side can only be the name of a column, "
                "and group effects go in offset=."
            )
        terms = [term for term in parsed if term.degree]
        factors = [factor for term in terms for factor in term.factors]
        names = [name for factor in factors for name in _names_in(factor, data)]
        self.frame = plain_frame(data, dict.fromkeys(names))
        for factor in factors:
            if factor.expr in self.frame.columns:
                find_levels(factor.expr, self.frame[factor.expr])

        # With the intercept, which the cut-points stand for, a factor keeps a reference level.
        options = {"formula": formulaic.Formula(["1", *terms]), "na_action": "ignore"}
        # A first pass finds the levels in use. The frame keeps the others, for ``stage > "II"``.
        _, spec, values = self._evaluate(formulaic.ModelSpec(**options, output="numpy"), self.frame)
        states = {
            name: (kind, {"categories": _used_levels(name, values[name], state["categories"])})
            for name, (kind, state) in spec.encoder_state.items()
            if "categories" in state
        }
        spec = formulaic.ModelSpec(**options, output="numpy", encoder_state=states)
        self.matrix, self.spec, _ = self._evaluate(spec, self.frame)
        self.columns = tuple(self.spec.column_names[1:])
        self._refuse_overflow(self.frame, self.matrix)

        spans = {term: span for term, span in self.spec.term_indices.items() if term.degree}
        self.widths = {str(term): len(span) for term, span in spans.items()}
        parts = [{_uncoded(factor.expr) for factor in term.factors} for term in spans]
        self.needs = np.array([[lower < term for lower in parts] for term in parts])

    def encode(self, rows: pd.DataFrame) -> Array:
        """Return the matrix of new rows, which are read below the old: ``x.min()`` needs those."""
        old = len(self.frame)
        retyped = [name for name in rows if rows[name].dtype.kind == "f"]
        both = pd.concat([self.frame.astype(dict.fromkeys(retyped, float)), rows])
        matrix = self._evaluate(self.spec, both.reset_index(drop=True))[0]
        if (changed := _differ(self.matrix, matrix[:old])).any():
            raise ValueError(
                f"Column {self.columns[changed.argmax()]!r} depends on the other rows, so new rows "
                "would change it. Use center() or scale(), which remember, or add it to the table."
            )
        self._refuse_overflow(both, matrix)
        return matrix[old:]

    def _evaluate(self, spec: Any, frame: pd.DataFrame) -> tuple[Array, Any, dict[str, Any]]:
        """Return the matrix without its intercept, what it learned, and each factor's values."""
        from formulaic.errors import DataMismatchWarning
        from formulaic.materializers import PandasMaterializer

        maker, mismatch = PandasMaterializer(frame, context={}), DataMismatchWarning
        try:
            with self._explained(), warnings.catch_warnings(action="error", category=mismatch):
                # pandas 3 says this even of a category that no row has.
                warnings.filterwarnings("ignore", "Constructing a Categorical with a dtype")
                result = maker.get_model_matrix(spec)
                matrix = np.array(result, dtype=float)[:, 1:]
        finally:
            # A new level would be read as the reference. Formulaic warns, but names no factor.
            values = {name: found.values.__wrapped__ for name, found in maker.factor_cache.items()}
            for name, (_, state) in spec.encoder_state.items():
                if "categories" in state and name in values:
                    level_codes(name, plain(f"Column {name!r}", values[name]), state["categories"])
        return matrix, result.model_spec, values

    def _refuse_overflow(self, frame: pd.DataFrame, matrix: Array) -> None:
        """Integers stay integers, for the labels of ``C(x)``, but must give what floats would."""
        for term, span in list(self.spec.term_indices.items())[1:]:
            whole = {
                name: float
                for factor in term.factors
                for name in _names_in(factor, frame)
                if frame[name].dtype.kind in ("bi" if "+" in factor.expr else "i")
            }
            if not whole or str(term) in whole:
                continue
            try:
                exact = self._evaluate(self.spec.subset(["1", term]), frame.astype(whole))[0]
            except ValueError:  # It has an operation that floats lack.
                continue
            if _differ(exact, matrix[:, np.array(span, dtype=int) - 1]).any():
                raise ValueError(
                    f"The term {str(term)!r} overflows as integers or booleans, in which "
                    f"True + True is True. Convert {sorted(whole)} to floats."
                )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # A formula holds the user's own code, which may raise anything.
            hint = " In an expression, put `backticks` around a name with a dot or a space."
            raise ValueError(
                f"Cannot evaluate the formula {self.text!r} on these rows: {error}"
                + (hint if "NameError" in str(error) else "")
            ) from error


def _differ(before: Array, after: Array) -> Array:
    """Return which columns differ by more than rounding."""
    return np.asarray(~np.isclose(before, after, rtol=1e-9, atol=1e-12, equal_nan=True).all(axis=0))


def _names_in(factor: Any, data: pd.DataFrame) -> list[str]:
    """Return the columns that a factor reads, as it writes them from left to right."""
    if factor.eval_method.value != "python":
        names = [factor.expr] if factor.eval_method.value == "lookup" else []
        if names and factor.expr not in data.columns:
            raise ValueError(f"The formula names {factor.expr!r}, which is not a column of data=.")
        return names
    found = [match for match in _NAMES.findall(factor.expr) if not match[-1].isdigit()]
    names = [name for name in map("".join, found) if name and name in data.columns]
    if not names:
        raise ValueError(
            f"The formula's term {factor.expr!r} names no column of data=. In an expression, put "
            "`backticks` around a name with a dot or a space."
        )
    return names


def _used_levels(name: str, values: Any, levels: list[Any]) -> list[Any]:
    column = plain(f"Column {name!r}", values)
    if column.dtype.kind == "O":
        find_levels(name, column)
    used = set(column)
    return [level for level in levels if level in used or not used]


def _uncoded(expression: str) -> str:
    return match[2] if (match := _RECODED.fullmatch(expression)) else expression
