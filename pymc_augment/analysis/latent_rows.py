"""The rows of an outcome that has latent errors, with their labels, replayed from a posterior."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_augment.analysis.latent_errors import LatentErrors
from pymc_augment.analysis.measured_errors import MeasuredErrors
from pymc_augment.analysis.results import draws_behind, stored_draws
from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.evaluate import evaluate
from pymc_augment.reading.likelihood.binomial import Thresholded
from pymc_augment.reading.likelihood.continuous import FORM, SCALE, Located
from pymc_augment.reading.likelihood.distributions import read_likelihood
from pymc_augment.reading.outcomes import CUTPOINTS, Likelihood
from pymc_augment.reading.replay import Replay, observed_values
from pymc_augment.reading.start import starting_point

LINKS = ("probit", "logit", "t")


def natural_start(model: Model) -> dict[Variable, Any]:
    """Return each free variable's starting value, on its own scale."""
    start = starting_point(model)
    givens = {value: start[value.name] for value in model.value_vars}
    values = evaluate(model.replace_rvs_by_values(model.free_RVs), givens)
    return dict(zip(model.free_RVs, values, strict=True))


def is_thresholded(likelihood: Likelihood) -> bool:
    """Say whether each row is a latent's interval, under a link that `LatentErrors` knows."""
    return isinstance(likelihood, Thresholded) and likelihood.link in LINKS


class Thresholds:
    """How a binary or ordered likelihood's graphs, once evaluated, bound its latent errors."""

    def __init__(self, likelihood: Likelihood, y: Array) -> None:
        self.link, self._name, self._y = likelihood.link, likelihood.rv.name, np.asarray(y)
        graphs = {"eta": likelihood.etas[0], **likelihood.shapes, **likelihood.givens}
        self._keys, self.graphs = list(graphs), list(graphs.values())

    def errors(self, values: list[Array], rows: Any = slice(None)) -> LatentErrors:
        """Return the errors of some rows, from a chunk of draws of `graphs`."""
        found = dict(zip(self._keys, values, strict=True))
        cutpoints, y = found.get(CUTPOINTS), self._y.ravel()[rows]
        levels = 2 if cutpoints is None else cutpoints.shape[-1] + 1
        if (wrong := ~((y >= 0) & (y < levels) & (y == y // 1))).any():
            raise ValueError(
                f"{self._name!r} has the label {y[wrong][0]}. Code its levels 0 to {levels - 1}."
            )
        eta = self.spread(found["eta"])[:, rows]
        if cutpoints is not None and cutpoints.ndim > 2:
            by_level = [self.spread(own)[:, rows] for own in np.moveaxis(cutpoints, -1, 0)]
            cutpoints = np.stack(by_level, axis=-1)
        return LatentErrors(self.link, y.astype(int), eta, cutpoints, found.get("nu"))

    def spread(self, eta: Array) -> Array:
        """Broadcast draws of a predictor against the outcome, as draws x rows."""
        shape = self._y.shape
        try:
            aligned = np.expand_dims(eta, tuple(range(1, 2 + len(shape) - eta.ndim)))
            return np.broadcast_to(aligned, (len(eta), *shape)).reshape(len(eta), -1).astype(float)
        except ValueError:
            raise ValueError(
                f"{self._name!r} has shape {shape}, but its predictor has {eta.shape[1:]}. "
                "After pm.set_data, set the outcome as well as the design."
            ) from None


class Locations(Thresholds):
    """The same for a normal or t regression."""

    def __init__(self, likelihood: Located, y: Array) -> None:
        super().__init__(likelihood, y)
        self.link, self._is_logged = likelihood.link, likelihood.is_logged
        if len(likelihood.etas) > 1:
            self._keys, self.graphs = (
                [*self._keys, SCALE],
                [*self.graphs, pt.exp(likelihood.etas[1])],
            )

    def errors(self, values: list[Array], rows: Any = slice(None)) -> LatentErrors:
        pairs = zip(self._keys, values, strict=True)
        found, y = {key: self.spread(own)[:, rows] for key, own in pairs}, self._y.ravel()[rows]
        side = (y == found.get("upper", np.inf)).astype(int) - (y == found.get("lower", -np.inf))
        z = ((np.log(y) if self._is_logged else y) - found["eta"]) / found[SCALE]
        if self.link == "t":
            return MeasuredErrors("t", side, z, found[FORM])
        return MeasuredErrors("probit", side, z, None)


class LatentRows:
    """One outcome of a sampled model.

    Attributes
    ----------
    y : DataArray
        The outcome, labelled by the model's dims and coords.
    thresholds : Thresholds
    """

    def __init__(self, model: Model, posterior: Any, var_name: str | None) -> None:
        data = observed_values(model)
        likelihood = _choose(model, var_name)
        self.y = _labelled(model, likelihood.rv, data)
        y = data[likelihood.rv]
        self.thresholds = (
            Locations(likelihood, y)
            if isinstance(likelihood, Located)
            else Thresholds(likelihood, y)
        )
        self._draws = draws_behind(model, posterior, self.thresholds.graphs)
        # A predictor with nothing free in it still has a value at every draw.
        self._draws = self._draws or stored_draws(posterior, model.free_RVs[:1])
        first = {variable: draws[0, ...] for variable, draws in self._draws.items()}
        self._replay = Replay(self.thresholds.graphs, first, data)

    def chunks(self, rows: Any = slice(None)) -> Iterator[tuple[Array, LatentErrors]]:
        """Yield some rows' predictors and errors, a few draws at a time."""
        for values in self._replay.chunks(self._draws, self.y.size):
            errors = self.thresholds.errors(values, rows)
            if not np.isfinite(errors.log_mass).all():
                raise ValueError(
                    f"Some draws make {self.y.name!r} impossible: its predictor is NaN, or its "
                    "cut-points are out of order. Pass the model and the data that were sampled."
                )
            yield self.thresholds.spread(values[0])[:, rows], errors


def _choose(model: Model, var_name: str | None) -> Likelihood:
    names = [rv.name for rv in model.observed_RVs]
    # PyMC renames an outcome that has missing entries.
    wanted = [name for name in names if var_name in (None, name, name.removesuffix("_observed"))]
    if not wanted:
        raise ValueError(f"var_name is {var_name!r}. Choose an observed variable among {names}.")
    start, reasons = natural_start(model), []
    found, measured = dict[str, Likelihood](), dict[str, Likelihood]()
    for name in wanted:
        try:
            likelihood = read_likelihood(model[name], start)
        except UnsupportedModelError as error:
            reasons.append(str(error))
            continue
        if is_thresholded(likelihood):
            found[name] = likelihood
        elif isinstance(likelihood, Located) and likelihood.link in ("normal", "t"):
            measured[name] = likelihood
        else:
            reasons.append(f"{name!r} is {likelihood.outcome}, with a {likelihood.link} link.")
    found = found or measured
    if not found:
        raise UnsupportedModelError(
            f"{' '.join(reasons)} Latent residuals need a binary or ordered outcome, with one "
            "response a row, under a probit, t or logit link; or a normal or t regression."
        )
    if len(found) > 1:
        raise ValueError(f"The model has several outcomes. Give var_name, one of {list(found)}.")
    return found.popitem()[1]


def _labelled(model: Model, rv: Variable, data: dict[Variable, Array]) -> xr.DataArray:
    stem = rv.name.removesuffix("_observed")
    missing = model.named_vars.get(f"{stem}_unobserved")
    if missing is None or stem == rv.name:
        return _with_dims(model, rv.name, data[rv])
    start = natural_start(model)
    marks = {rv: np.ones_like(data[rv]), missing: np.zeros_like(start[missing])}
    seen = _with_dims(model, stem, evaluate([model[stem]], start | data | marks)[0] == 1)
    seen = seen if seen.ndim == 1 else seen.stack(row=seen.dims)
    return seen[seen.values].copy(data=data[rv])


def _with_dims(model: Model, name: str, values: Array) -> xr.DataArray:
    values = np.atleast_1d(values)
    given = model.named_vars_to_dims.get(name) or [None] * values.ndim
    dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given)]
    coords = {}
    for dim, length in zip(dims, values.shape, strict=True):
        labels = model.coords.get(dim)
        usable = labels is not None and len(labels) == length
        coords[dim] = pd.Index(labels, tupleize_cols=False) if usable else np.arange(length)
    return xr.DataArray(values, coords, dims, name)
