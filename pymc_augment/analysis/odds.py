"""A cumulative regression's effects: odds ratios, and the levels' probabilities for new rows."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc import Model
from scipy.special import expit, ndtr

from pymc_augment.analysis.results import posterior_variable, recorded, regression_name
from pymc_augment.ordinal.jump.structures import EXCLUDED, NPO, PO
from pymc_augment.ordinal.model.arguments import read_numbers
from pymc_augment.ordinal.model.bounds import check_inside
from pymc_augment.ordinal.model.frames import check_order
from pymc_augment.ordinal.model.regression import Regression, find_regressions

_CONDITIONS = {None: (EXCLUDED, PO, NPO), "included": (PO, NPO), "po": (PO,), "npo": (NPO,)}
# A row on a bound stays inside it, though it or the data were kept as float32.
_SINGLE_PRECISION = 2.0**-23


def odds_ratios(
    idata: Any, name: str | None = None, *, given: str | None = None, prob: float = 0.95
) -> pd.DataFrame:
    """Return the factor by which one unit of a column multiplies the odds of passing a threshold.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws of a model with a `CumulativeRegression` and the logit link.
    name : str, optional
        The regression's name, if there are several.
    given : {"included", "po", "npo"}, optional
        Use only the draws in which the column has that structure. The default averages over all
        models, and an excluded column's ratio is one.
    prob : float
        The mass of the equal-tailed interval.

    Returns
    -------
    DataFrame
        A row for each column and threshold, with the ``mean``, ``median``, ``lower`` and ``upper``
        ratio, and the number of ``draws`` behind them. With no such draws they are NaN.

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
    >>> print(pma.odds_ratios(idata, given="po").loc[("x0", "0|1"), "lower"] > 1)
    True
    """
    name = regression_name(idata, name)
    if given not in _CONDITIONS:
        raise ValueError(f"given is {given!r}. Use one of {list(_CONDITIONS)}.")
    if not 0 < prob < 1:
        raise ValueError(f"prob is {prob}. Give a probability such as 0.95.")
    if recorded(idata, f"{name}_is_logit") == 0:
        raise ValueError(
            f"{name!r} has the probit link, whose coefficients are not log odds ratios. "
            "Use link='logit', or compare rows with level_probabilities."
        )
    beta = posterior_variable(idata, f"{name}_beta")
    chosen = np.isin(posterior_variable(idata, f"{name}_structure").values, _CONDITIONS[given])
    rows = []
    for column, threshold in np.ndindex(beta.shape[2:]):
        ratios = np.exp(beta.values[:, :, column, threshold][chosen[:, :, column]])
        summary = [np.nan] * 4
        if len(ratios):
            summary = [ratios.mean(), *np.quantile(ratios, [0.5, (1 - prob) / 2, (1 + prob) / 2])]
        rows.append([*summary, len(ratios)])
    labels = [beta[dim].values for dim in beta.dims[2:]]
    index = pd.MultiIndex.from_product(labels, names=["column", "threshold"])
    return pd.DataFrame(rows, index=index, columns=["mean", "median", "lower", "upper", "draws"])


def level_probabilities(
    idata: Any, X: Any, name: str | None = None, *, model: Any = None, offset: Any = None
) -> xr.DataArray:
    """Return every draw's probability of each level, for new rows.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws of a model with a `CumulativeRegression`.
    X : array or DataFrame
        Rows like those of the regression's ``X``, or of its ``data`` if it has a formula. An array
        has the columns in the order in which the formula first names them. A row outside the
        bounds is refused, since a probability could be negative there.
    name : str, optional
        The regression's name, if there are several.
    model : Model, optional
        By default the model in context.
    offset : float or array, optional
        Required if the regression has an offset: one value, one for each row, or an array of
        chains by draws by rows. With subject effects, 0 gives a typical subject.

    Returns
    -------
    DataArray
        With dimensions chain, draw, row and level. Its mean over the first two is averaged over
        models.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-1, 1, size=(300, 2))
    >>> y = np.digitize(2 * X[:, 0] + rng.logistic(size=300), [-1, 1])
    >>> with pm.Model() as model:
    ...     outcome = pma.CumulativeRegression("y", X, observed=y)
    ...     idata = pm.sample(step=pma.OrdinalJumpStep(), chains=2, progressbar=False)
    >>> pma.level_probabilities(idata, [[0.5, 0.0]], model=model).mean(("chain", "draw")).shape
    (1, 3)
    """
    name = regression_name(idata, name)
    regression = _regression_in(model, name)
    matrix = regression.design.encode(X)
    check_inside(regression.design, matrix, regression.bounds, _SINGLE_PRECISION)
    check_order("offset", offset, X)
    beta = posterior_variable(idata, f"{name}_beta")
    cutpoints = posterior_variable(idata, f"{name}_cutpoints").values
    if offset is None and regression.has_offset:
        raise ValueError(f"{name!r} has an offset. Pass the new rows' as offset=, or 0 for none.")
    shape = (*beta.shape[:2], len(matrix))
    offset = read_numbers("offset", 0.0 if offset is None else offset)
    if offset.shape not in ((), shape[2:], shape, (*shape[:2], 1)):
        raise ValueError(f"offset must be finite: one value, or of shape {shape[2:]} or {shape}.")

    predictor = cutpoints[:, :, None] - matrix @ beta.values - offset[..., None]
    below = (expit if regression.link == "logit" else ndtr)(predictor)
    # On the very edge of the bounds, rounding alone can make a difference negative.
    probabilities = np.maximum(np.diff(below, prepend=0.0, append=1.0), 0.0)
    named = isinstance(X, pd.DataFrame) and X.index.nlevels == 1
    coords = {
        "chain": beta["chain"].values,
        "draw": beta["draw"].values,
        "row": X.index.to_numpy() if named else np.arange(len(matrix)),
        "level": regression.levels,
    }
    return xr.DataArray(probabilities, coords, dims=list(coords), name=f"{name}_probability")


def _regression_in(model: Model | None, name: str) -> Regression:
    """Return the regression called ``name`` in a model, or in the model in context."""
    model = Model.get_context(error_if_none=False) if model is None else model
    if model is None or name not in (regressions := find_regressions(model)):
        raise ValueError(f"Pass model=, the model in which CumulativeRegression made {name!r}.")
    return regressions[name]
