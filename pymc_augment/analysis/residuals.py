"""Latent residuals and outliers (Albert and Chib, 1995)."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from pymc_augment.analysis.latent_rows import LatentRows
from pymc_augment.analysis.results import model_and_posterior

_MOST_DRAWN = 100_000_000


def latent_residuals(
    idata: Any,
    *,
    model: Any = None,
    var_name: str | None = None,
    threshold: float = 2.0,
    thin: int = 1,
) -> xr.Dataset:
    """Summarise each row's latent residual, and say how likely the row is to be an outlier.

    The residual is the latent variable less the predictor; in a normal or t regression, the outcome
    less the predictor, over the scale. Its *score* is the standard normal value with the same
    quantile, so for a probit the two are one. Each draw's contribution is exact, and memory does
    not grow with the draws.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From any sampler.
    model : Model or Bambi model, optional
        By default the model on the context stack.
    var_name : str, optional
        The outcome, if there are several. A binary or ordered one goes before a continuous one.
    threshold : float, default 2
        A row is an outlier when its score is larger than this in size.
    thin : int, default 1
        Use every so many draws.

    Returns
    -------
    Dataset
        Over the outcome's dims: ``observed``; the posterior means of ``eta``, ``residual``,
        ``score`` and, for a t, ``weight``; ``score_sd``; and ``outlier_probability``.
        The scalar ``prior_probability`` is that probability before seeing the data.
        ``residual`` is NaN if a t-link's nu is ever 1 or less, where there is no mean.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> x = np.linspace(-3, 3, 40)
    >>> with pm.Model():
    ...     slope = pm.Normal("slope", 0, 5)
    ...     y = pm.Bernoulli("y", pm.math.invprobit(slope * x), observed=(x > 0) | (x == -3))
    ...     idata = pm.sample(step=pma.auto_step(), chains=1, progressbar=False)
    ...     residuals = pma.latent_residuals(idata)
    >>> int(residuals["outlier_probability"].idxmax())
    0
    """
    if not 0 < threshold < np.inf:
        raise ValueError(f"threshold is {threshold}. Give a positive number of normal sds.")
    model, posterior = model_and_posterior(idata, model)
    posterior = _thinned(posterior, thin)
    outcome = LatentRows(model, posterior, var_name)
    link, y = outcome.thresholds.link, outcome.y
    means: dict[str, Any] = defaultdict(float)
    for eta, errors in outcome.chunks():
        score, square = errors.score_moments()
        terms = {"eta": eta, "residual": score if link == "probit" else errors.mean()}
        terms |= {"score": score, "square": square}
        terms["outlier_probability"] = errors.outlier_probability(threshold)
        if link == "t":
            terms["weight"] = errors.mean_weight()
        for name, term in terms.items():
            means[name] += term.sum(axis=0) / (posterior.sizes["chain"] * posterior.sizes["draw"])
    means["score_sd"] = np.sqrt(np.maximum(means.pop("square") - means["score"] ** 2, 0))
    variables = {name: y.copy(data=mean.reshape(y.shape)) for name, mean in means.items()}
    return xr.Dataset(
        {"observed": y, **variables, "prior_probability": 2 * special.ndtr(-threshold)},
        attrs={"outcome": y.name, "link": link, "threshold": threshold},
    )


def draw_latent_residuals(
    idata: Any,
    *,
    model: Any = None,
    var_name: str | None = None,
    coords: Mapping[str, Any] | None = None,
    thin: int = 1,
    random_seed: Any = None,
) -> xr.Dataset:
    """Draw the latent residuals, one for each row and posterior draw.

    Parameters
    ----------
    idata, model, var_name, thin
        As in `latent_residuals`.
    coords : dict, optional
        The rows to draw, as labels along the outcome's dims. By default all.
    random_seed : int or Generator, optional

    Returns
    -------
    Dataset
        ``residual`` and, for a t-link, ``weight``, over chain, draw and the outcome's dims.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> with pm.Model(coords={"patient": ["a", "b", "c"]}):
    ...     alpha = pm.Normal("alpha")
    ...     y = pm.Bernoulli("y", pma.t_link(alpha, 4), observed=[1, 0, 1], dims="patient")
    ...     idata = pm.sample(step=pma.auto_step(), chains=1, progressbar=False)
    ...     draws = pma.draw_latent_residuals(idata, coords={"patient": ["b"]}, thin=10)
    >>> draws["weight"].shape
    (1, 100, 1)
    """
    model, posterior = model_and_posterior(idata, model)
    posterior = _thinned(posterior, thin)
    outcome = LatentRows(model, posterior, var_name)
    y = outcome.y
    try:
        rows = y.copy(data=np.arange(y.size).reshape(y.shape)).sel(coords or {})
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"coords is {coords}. Give labels along the dims of {y.name!r}, {y.dims}."
        ) from error
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], *rows.shape)
    if (size := np.prod(shape)) > _MOST_DRAWN:
        raise ValueError(
            f"The residuals of {y.name!r} would take {8e-9 * size:.1f} GB. Choose rows with "
            "coords, raise thin, or take the summary from latent_residuals."
        )
    # A stream for each, so that the draws do not depend on the size of a chunk.
    streams = np.random.default_rng(random_seed).spawn(2)
    names = ["residual", "weight"] if outcome.thresholds.link == "t" else ["residual"]
    draws = {name: np.empty((shape[0] * shape[1], rows.size)) for name in names}
    done = 0
    for eta, errors in outcome.chunks(rows.values.ravel()):
        chunk, done = slice(done, done + len(eta)), done + len(eta)
        draws["residual"][chunk] = errors.draw(streams[0])
        if "weight" in draws:
            draws["weight"][chunk] = errors.draw_weights(draws["residual"][chunk], streams[1])
    dims = ("chain", "draw", *rows.dims)
    return xr.Dataset(
        {name: (dims, values.reshape(shape)) for name, values in draws.items()}, rows.coords
    ).assign_coords(chain=posterior["chain"].values, draw=posterior["draw"].values)


def _thinned(posterior: Any, thin: int) -> Any:
    if not isinstance(thin, int | np.integer) or thin < 1:
        raise ValueError(f"thin is {thin!r}. Give a whole number, 1 or more.")
    return posterior.isel(draw=slice(None, None, thin))
