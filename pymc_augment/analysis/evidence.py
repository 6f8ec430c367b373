"""The marginal likelihood, for Bayes factors between links or sets of covariates."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pymc import Model
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.basic import Variable
from scipy import special

from pymc_augment.analysis.bridge import bridge
from pymc_augment.analysis.latent_errors import log_cdf
from pymc_augment.analysis.latent_rows import LINKS, Thresholds, is_thresholded
from pymc_augment.analysis.prior_mass import log_prior_mass
from pymc_augment.analysis.results import model_and_posterior, stored_draws
from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.likelihood.binomial import Binomial
from pymc_augment.reading.likelihood.distributions import read_likelihood
from pymc_augment.reading.replay import Replay, observed_values

_MOST_ERROR = 0.2

Term = tuple[list[Variable], Callable[[list[Array]], Array]]
"""Some graphs, and the function from their draws to draws of a log density's entries."""


def marginal_likelihood(idata: Any, *, model: Any = None, random_seed: Any = None) -> pd.Series:
    """Estimate the log marginal likelihood by bridge sampling, with every constant in it.

    It is meant for fixed-effects models, and warns if its error is large.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From any sampler, with all the free variables.
    model : Model or Bambi model, optional
        By default the model on the context stack.
    random_seed : int or Generator, optional

    Returns
    -------
    Series
        ``log_marginal`` and its Monte Carlo error, ``mcse``. An ``ordered`` transform leaves only
        part of a prior, and ``log_marginal`` is for that part scaled to integrate to one. Add
        ``log_prior_mass`` to it for the integral of the model's density as it is written.

    Raises
    ------
    UnsupportedModelError
        For an improper prior, a Potential that is no likelihood, a discrete free variable, or a
        density whose constant is not known.
    ValueError
        If the draws are too few, or are found not to come from this model's posterior.

    Examples
    --------
    One success under a symmetric prior has probability one half.

    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> with pm.Model():
    ...     alpha = pm.Normal("alpha")
    ...     y = pm.Bernoulli("y", pm.math.invprobit(alpha), observed=[1])
    ...     idata = pm.sample(step=pma.auto_step(), chains=1, progressbar=False)
    ...     evidence = pma.marginal_likelihood(idata)
    >>> print(np.exp(evidence["log_marginal"]).round(1))
    0.5
    """
    model, posterior = model_and_posterior(idata, model)
    if not model.free_RVs:
        raise ValueError("The model has no free variables. Pass the model that was sampled.")
    draws, data = stored_draws(posterior, model.free_RVs), observed_values(model)
    point = {rv: values[0, ...] for rv, values in draws.items()} | data
    log_mass = log_prior_mass(model, point)
    density = _JointDensity(model, draws, data)
    points = density.points.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    estimate, error = bridge(density, points, np.random.default_rng(random_seed))
    if error > _MOST_ERROR:
        warnings.warn(
            f"The log marginal likelihood has a Monte Carlo error of {error:.2f} or more. The "
            "posterior is far from normal, or the chains have not mixed. Take more draws.",
            stacklevel=2,
        )
    figures = {"log_marginal": estimate - log_mass, "mcse": error, "log_prior_mass": log_mass}
    return pd.Series(figures, name=model.name or None)


class _JointDensity:
    """The model's log density, over its transformed variables laid end to end in a vector.

    Attributes
    ----------
    points : ndarray
        The draws as such vectors.

    Notes
    -----
    PyMC's density of an angle repeats with every turn. Here it is zero outside the one turn that is
    centred on the draws, which also joins a posterior that lies across the cut at pi.
    """

    def __init__(
        self, model: Model, draws: dict[Variable, Array], data: dict[Variable, Array]
    ) -> None:
        point = {rv: values[0, ...] for rv, values in draws.items()}
        images = []
        for rv in draws:
            transform = model.rvs_to_transforms[rv]
            images.append(transform.forward(rv, *rv.owner.inputs) if transform else rv)
        chunks = Replay(images, point, data).chunks(draws)
        values = [np.concatenate(parts) for parts in zip(*chunks, strict=True)]
        for rv, each in zip(draws, values, strict=True):
            if not np.isfinite(each).all():
                raise ValueError(
                    f"Some draws of {rv.name!r} are outside its support. "
                    "Pass the model that was sampled."
                )
        self.points = np.column_stack([each.reshape(len(each), -1) for each in values])
        circular = [isinstance(model.rvs_to_transforms[rv], CircularTransform) for rv in draws]
        self._angles = np.repeat(circular, [each[0].size for each in values])
        turned = np.exp(1j * self.points[:, self._angles])
        self._centres = np.angle(turned.mean(axis=0))
        self.points[:, self._angles] = self._centres + np.angle(turned / np.exp(1j * self._centres))
        self._first = {
            model.rvs_to_values[rv]: v[0, ...] for rv, v in zip(draws, values, strict=True)
        }
        self._terms = [_model_term(model, rv) for rv in draws]
        self._terms += [_likelihood_term(model, rv, point | data) for rv in data]
        self._terms += [_model_term(model, potential) for potential in model.potentials]
        self._replay = Replay([graph for graphs, _ in self._terms for graph in graphs], self._first)
        self._rows = max([1, *map(np.size, data.values())])

    def __call__(self, points: Array) -> Array:
        edges = np.cumsum([first.size for first in self._first.values()])
        parts = zip(self._first.items(), np.split(points, edges[:-1], axis=1), strict=True)
        draws = {v: part.reshape(-1, *first.shape).astype(v.dtype) for (v, first), part in parts}
        totals = []
        for chunk in self._replay.chunks(draws, self._rows):
            values = iter(chunk)
            terms = [entries([next(values) for _ in graphs]) for graphs, entries in self._terms]
            totals.append(sum(term.reshape(len(term), -1).sum(1, dtype=float) for term in terms))
        within = (abs(points[:, self._angles] - self._centres) <= np.pi + 1e-6).all(axis=1)
        return np.where(within, np.concatenate(totals), -np.inf)


def _model_term(model: Model, rv: Variable) -> Term:
    return model.logp([rv], sum=False), lambda values: values[0]


def _likelihood_term(model: Model, rv: Variable, point: dict[Variable, Any]) -> Term:
    """Prefer the link's own log CDF, because PyMC's probabilities round to 0 or 1 in the tails."""
    try:
        likelihood = read_likelihood(rv, point)
    except UnsupportedModelError:
        return _model_term(model, rv)
    if isinstance(likelihood, Binomial) and likelihood.link in LINKS and not likelihood.joint:
        return _binomial_term(model, likelihood, point[rv])
    if not is_thresholded(likelihood):
        return _model_term(model, rv)
    thresholds = Thresholds(likelihood, point[rv])
    graphs = model.replace_rvs_by_values(thresholds.graphs)
    return graphs, lambda values: thresholds.errors(values).log_mass


def _binomial_term(model: Model, likelihood: Binomial, y: Array) -> Term:
    spread, successes = Thresholds(likelihood, y).spread, np.ravel(y).astype(float)

    def entries(values: list[Array]) -> Array:
        eta, trials = spread(values[0]), spread(values[1])
        nu = values[2].reshape(-1, 1).astype(float) if likelihood.link == "t" else None
        failures = trials - successes
        ways = -np.log1p(trials) - special.betaln(successes + 1, failures + 1)
        up, down = (log_cdf(likelihood.link, side * eta, nu) for side in (1, -1))
        return np.where(failures < 0, -np.inf, ways + successes * up + failures * down)

    return model.replace_rvs_by_values([*likelihood.etas, *likelihood.givens.values()]), entries
