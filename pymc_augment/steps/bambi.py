"""Bambi's models, recognised without importing Bambi."""

from typing import Any

from pymc import Model, modelcontext


def is_bambi(model: Any) -> bool:
    """Say whether this is a Bambi model, or of a subclass."""
    return any(kind.__module__.startswith("bambi.") for kind in type(model).__mro__)


def pymc_model(model: Any) -> Model:
    """Return the given PyMC model, the one on the context stack, or the one in a Bambi model."""
    if not is_bambi(model):
        return modelcontext(model)
    if not model.built:
        model.build()
    return model.backend.model
