"""Which columns a model with indicators keeps."""

from typing import Any

import numpy as np
import pandas as pd
from pymc import Model

from pymc_augment.analysis.switched import guessed, indicator_draws, read_switched
from pymc_augment.analysis.visits import mcse


def inclusion_table(
    idata: Any, name: str | None = None, *, model: Model | None = None
) -> pd.DataFrame:
    """Return each column's posterior probability of inclusion, and its model-averaged coefficient.

    Warns if the chains disagree on a column, or hardly flip it.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws of a model with ``pm.Bernoulli`` indicators.
    name : str, optional
        The indicator variable, if there are several.
    model : Model, optional
        By default the model on the context stack. It says what multiplies each column. With none,
        that is taken to be the indicator times the one variable of its shape, with a warning.

    Returns
    -------
    DataFrame
        A row for each column, labelled as its indicator is, or if it shares one, as its
        coefficient is. It has ``probability`` and its Monte Carlo error ``mcse``, then the ``mean``
        and the ``sd`` of the coefficient over all draws, and ``mean_if_included``.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 3))
    >>> y = X[:, 0] > rng.logistic(size=300)
    >>> with pm.Model():
    ...     include, beta = pm.Bernoulli("include", 0.5, shape=3), pm.Normal("beta", shape=3)
    ...     outcome = pm.Bernoulli("y", logit_p=X @ (include * beta), observed=y)
    ...     table = pma.inclusion_table(pma.sample(chains=2, progressbar=False))
    >>> print(table.loc[0, "probability"].round(2))
    1.0
    """
    found, model = indicator_draws(idata, name), model or Model.get_context(error_if_none=False)
    switched = None if model is None else read_switched(idata, model, *found)
    labels, included, effects = switched or guessed(idata, *found)
    with np.errstate(invalid="ignore"):
        given = (effects * included).sum(axis=(0, 1)) / included.sum(axis=(0, 1))
    columns = {
        "probability": included.mean(axis=(0, 1)),
        "mcse": list(map(mcse, np.moveaxis(included, -1, 0))),
        "mean": effects.mean(axis=(0, 1)),
        "sd": effects.std(axis=(0, 1)),
        "mean_if_included": given,
    }
    return pd.DataFrame(columns, pd.Index(labels, name="column", tupleize_cols=False))


def plot_inclusion(idata: Any, name: str | None = None, *, count: int = 30, ax: Any = None) -> Any:
    """Plot the probabilities of inclusion, largest first, each with two Monte Carlo errors.

    Parameters
    ----------
    idata : InferenceData or DataTree
    name : str, optional
        The indicator variable, if there are several.
    count : int
        The most indicators to show.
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
    >>> X = rng.normal(size=(300, 3))
    >>> y = X[:, 0] > rng.logistic(size=300)
    >>> with pm.Model():
    ...     include, beta = pm.Bernoulli("include", 0.5, shape=3), pm.Normal("beta", shape=3)
    ...     outcome = pm.Bernoulli("y", logit_p=X @ (include * beta), observed=y)
    ...     idata = pma.sample(chains=2, progressbar=False)
    >>> pma.plot_inclusion(idata).get_xlabel()
    'Posterior probability of inclusion'
    """
    import matplotlib.pyplot as plt

    if count < 1:
        raise ValueError(f"count is {count}. Ask for at least one column.")
    _, labels, draws = indicator_draws(idata, name)
    shares = draws.mean(axis=(0, 1))
    shown = np.argsort(-shares, kind="stable")[:count]
    if ax is None:
        _, ax = plt.subplots(figsize=(7, 1 + 0.3 * shown.size), layout="constrained")
    errors = [2 * mcse(draws[..., k]) for k in shown]
    ax.barh(range(shown.size), shares[shown], xerr=errors, color="#0072b2")
    ax.set_yticks(range(shown.size), [str(labels[k]) for k in shown])
    ax.set(xlim=(0, 1), ylim=(shown.size - 0.5, -0.5), xlabel="Posterior probability of inclusion")
    return ax
