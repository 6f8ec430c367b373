"""A model's starting point, found without compiling."""

from typing import Any

import numpy as np
from pymc import Model
from pymc.initial_point import make_initial_point_expression

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.adjacency import neighbours
from pymc_augment.reading.evaluate import evaluate


def starting_point(model: Model, overrides: dict[Any, Any] | None = None) -> dict[str, Any]:
    """Return what ``model.initial_point()`` would: transformed values by value-variable name.

    ``overrides`` replace the initvals of some random variables.
    """
    for rv in model.free_RVs:
        neighbours(rv)  # A faulty map would fail below, and with no name.
    graphs = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies={**model.rvs_to_initial_values, **(overrides or {})},
        return_transformed=True,
    )
    variables = [model.rvs_to_values[rv] for rv in model.free_RVs]
    known: dict[Any, Any] = {}
    for rv, graph in zip(model.free_RVs, graphs, strict=True):
        try:
            known[graph] = evaluate([graph], known)[0]
        except IndexError as error:
            raise UnsupportedModelError(
                f"Cannot sample '{rv.name}': an index in its prior is out of range ({error}). "
                "Number the groups from 0, as pandas.factorize does."
            ) from None
    return {
        variable.name: np.array(known[graph], dtype=variable.dtype)
        for variable, graph in zip(variables, graphs, strict=True)
    }
