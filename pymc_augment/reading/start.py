"""A model's starting point, found without compiling."""

from typing import Any

import numpy as np
from pymc import Model
from pymc.initial_point import make_initial_point_expression

from pymc_augment.reading.evaluate import evaluate


def starting_point(model: Model) -> dict[str, Any]:
    """Return what ``model.initial_point()`` would: transformed values by value-variable name."""
    graphs = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    variables = [model.rvs_to_values[rv] for rv in model.free_RVs]
    return {
        variable.name: np.array(value, dtype=variable.dtype)
        for variable, value in zip(variables, evaluate(graphs, {}), strict=True)
    }
