"""Undo what Bambi's ``fit`` does to the draws of its PyMC model."""

from typing import Any

import numpy as np
import xarray
from pymc import Model

from pymc_augment.reading.replay import Replay

_SAMPLES = "chain", "draw"


def inner_posterior(model: Any, posterior: xarray.Dataset) -> xarray.Dataset:
    """Return the posterior as the PyMC model inside a Bambi model has it."""
    inner, found = model.backend.model, posterior.copy()
    for name in found.data_vars:
        if (dims := inner.named_vars_to_dims.get(name)) and set(dims) <= set(found[name].dims):
            found[name] = found[name].transpose(*_SAMPLES, *dims)
    for component in model.backend.distributional_components.values():
        terms = component.component
        if model.center_predictors and terms.intercept_term and terms.common_terms:
            _centre(found, terms, component.design_matrix_without_intercept.mean(axis=0))
    for rv in inner.free_RVs:
        if rv.name not in found and rv.name.removesuffix("_offset") in found:
            found[rv.name] = _offsets(inner, found, rv.name)
    return found


def _centre(posterior: xarray.Dataset, terms: Any, means: np.ndarray) -> None:
    """The model's own intercept is that at the predictors' means."""
    name, start = terms.intercept_term.alias or terms.intercept_term.name, 0
    if name not in posterior:
        raise ValueError(f"The posterior has no {name!r}. Pass the model that was fitted.")
    for term in terms.common_terms.values():
        slopes = posterior[term.alias or term.name]
        own = [dim for dim in slopes.dims if dim not in posterior[name].dims]
        shape = [slopes.sizes[dim] for dim in own]
        of_term = means[start : (start := start + int(np.prod(shape)))].reshape(shape)
        posterior[name] = posterior[name] + (slopes * xarray.DataArray(of_term, dims=own)).sum(own)


def _offsets(inner: Model, posterior: xarray.Dataset, name: str) -> xarray.DataArray:
    """Return the standardised effects that ``fit`` drops: the effects over their scales."""
    effects = posterior[name.removesuffix("_offset")]
    draws = {
        rv: posterior[rv.name].values.reshape(-1, *posterior[rv.name].shape[2:])
        for rv in inner.free_RVs
        if rv.name in posterior
    }
    first, ones = {rv: each[0, ...] for rv, each in draws.items()}, np.ones(effects.shape[2:])
    replay = Replay([inner[effects.name]], first, fixed={inner[name]: ones})
    scales = np.concatenate([scale for [scale] in replay.chunks(draws)])
    return effects / scales.reshape(effects.shape)
