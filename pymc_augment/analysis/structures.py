"""Which structures a cumulative regression visited, and how far to trust their shares."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pymc_augment.analysis.results import posterior_variable, recorded, regression_name
from pymc_augment.analysis.switched import indicator_draws, indicator_names
from pymc_augment.analysis.visits import mcse, most_visited, unreliability
from pymc_augment.compiling import Array
from pymc_augment.ordinal.jump.structures import EXCLUDED, PO, STRUCTURE_NAMES

_MOST_LISTED = 64


def structure_table(idata: Any, name: str | None = None) -> pd.DataFrame:
    """Return each column's posterior probability of exclusion, PO and NPO.

    Warns if the chains disagree on a structure, or hardly jump.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws of a model with a `CumulativeRegression`.
    name : str, optional
        The regression's name, if there are several.

    Returns
    -------
    DataFrame
        A row for each column; those of one factor share their probability of exclusion. It has
        ``excluded``, ``po``, ``npo`` and ``po_given_included``, then each one's Monte Carlo error
        as ``mcse_excluded`` and so on. The conditional is NaN if no draw includes the column.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-1, 1, size=(300, 2))
    >>> y = np.digitize(2 * X[:, 0] + rng.logistic(size=300), [-1, 1])
    >>> with pm.Model():
    ...     outcome = pma.CumulativeRegression("y", X, observed=y)
    ...     idata = pm.sample(step=pma.OrdinalJumpStep(), chains=2, progressbar=False)
    >>> print(pma.structure_table(idata).loc["x0", "excluded"])
    0.0
    """
    columns, draws = _checked_draws(idata, name)
    rows = []
    for kinds in np.moveaxis(draws, -1, 0):
        indicators = [kinds == kind for kind in range(3)]
        included = kinds != EXCLUDED
        share = error = np.nan
        if included.any():
            share = indicators[PO].sum() / included.sum()
            # The error of a ratio of means, to first order.
            error = mcse(indicators[PO] - share * included) / included.mean()
        rows.append([*map(np.mean, indicators), share, *map(mcse, indicators), error])
    headers = [*STRUCTURE_NAMES, "po_given_included"]
    headers += [f"mcse_{header}" for header in headers]
    return pd.DataFrame(rows, index=pd.Index(columns, name="column"), columns=headers)


def top_models(idata: Any, name: str | None = None, *, count: int = 5) -> pd.DataFrame:
    """Return the most visited models, most probable first.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws of a model with a `CumulativeRegression`, or with ``pm.Bernoulli`` indicators.
    name : str, optional
        The regression's or the indicator's name, if there are several.
    count : int
        The most models to list.

    Returns
    -------
    DataFrame
        Each model's ``probability`` and its ``mcse``, then the structure of every column, or
        whether it is included. Past 64 indicators, only those in a listed model are shown.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-1, 1, size=(300, 2))
    >>> y = np.digitize(2 * X[:, 0] + rng.logistic(size=300), [-1, 1])
    >>> with pm.Model():
    ...     outcome = pma.CumulativeRegression("y", X, observed=y)
    ...     idata = pm.sample(step=pma.OrdinalJumpStep(), chains=2, progressbar=False)
    >>> list(pma.top_models(idata, count=3).columns)
    ['probability', 'mcse', 'x0', 'x1']
    """
    if count < 1:
        raise ValueError(f"count is {count}. Ask for at least one model.")
    indicators = indicator_names(idata)
    stems = [
        str(v).removesuffix("_structure")
        for v in getattr(idata, "posterior", ())
        if str(v).endswith("_structure")
    ]
    if indicators and name not in stems and (name in indicators or not stems):
        _, labels, draws = indicator_draws(idata, name)
        table, models = most_visited(draws, count)
        shown = np.flatnonzero(models.any(axis=0) | (len(labels) <= _MOST_LISTED))
        names = pd.Index([labels[k] for k in shown], tupleize_cols=False)
        return pd.concat([table, pd.DataFrame(models[:, shown], table.index, names)], axis=1)
    columns, draws = _checked_draws(idata, name)
    table, models = most_visited(draws, count)
    kinds = pd.DataFrame(np.array(STRUCTURE_NAMES, object)[models], table.index, columns)
    return pd.concat([table, kinds], axis=1)


def plot_structures(idata: Any, name: str | None = None, *, ax: Any = None) -> Any:
    """Plot each column's probabilities of exclusion, PO and NPO as one stacked bar.

    Parameters
    ----------
    idata : InferenceData or DataTree
    name : str, optional
        The regression's name, if there are several.
    ax : matplotlib Axes, optional
        By default a new figure's.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-1, 1, size=(300, 2))
    >>> y = np.digitize(2 * X[:, 0] + rng.logistic(size=300), [-1, 1])
    >>> with pm.Model():
    ...     outcome = pma.CumulativeRegression("y", X, observed=y)
    ...     idata = pm.sample(step=pma.OrdinalJumpStep(), chains=2, progressbar=False)
    >>> pma.plot_structures(idata).get_xlabel()
    'Posterior probability'
    """
    import matplotlib.pyplot as plt

    columns, draws = _checked_draws(idata, name)
    if ax is None:
        _, ax = plt.subplots(figsize=(7, 1.2 + 0.35 * len(columns)), layout="constrained")
    places, left = np.arange(len(columns)), np.zeros(len(columns))
    styles = [
        ("Excluded", "#d0d0d0", "black"),
        ("PO", "#0072b2", "white"),
        ("NPO", "#e69f00", "black"),
    ]
    for kind, (label, fill, ink) in enumerate(styles):
        shares = (draws == kind).mean(axis=(0, 1))
        bars = ax.barh(places, shares, left=left, color=fill, label=label)
        texts = [f"{share:.2f}" if share >= 0.08 else "" for share in shares]
        ax.bar_label(bars, texts, label_type="center", color=ink, fontsize="small")
        left += shares
    ax.set_yticks(places, columns)
    ax.set(xlim=(0, 1), ylim=(len(columns) - 0.5, -0.5), xlabel="Posterior probability")
    ax.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax


def _checked_draws(idata: Any, name: str | None) -> tuple[list[str], Array]:
    """Return the columns and their structures' draws, with a warning if those mix badly."""
    name = regression_name(idata, name)
    variable = posterior_variable(idata, f"{name}_structure")
    columns = [str(column) for column in variable[variable.dims[-1]].values]
    draws = variable.values.astype(int)
    allowed = recorded(idata, f"{name}_allowed")
    if message := unreliability(name, columns, draws, "structure"):
        warnings.warn(message, stacklevel=3)
    elif (draws == draws[0, 0]).all() and (allowed is None or (allowed.sum(axis=1) > 1).any()):
        warnings.warn(
            f"The chains of {name!r} never jump: the data are decisive, or the chains are stuck. "
            f"To tell which, start again with other initvals for '{name}_structure'.",
            stacklevel=3,
        )
    return columns, draws
