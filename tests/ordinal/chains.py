"""Run a step without ``pm.sample``, which would compile the model, and data to run it on."""

import numpy as np
import pymc as pm
import pytest
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import tensor

import pymc_augment as pma
from pymc_augment.reading.evaluate import evaluate
from pymc_augment.reading.start import starting_point

LINKS = pytest.mark.parametrize("link", ["logit", "probit"])


def regression(X, y, **arguments):
    with pm.Model() as model:
        pma.CumulativeRegression("y", X, observed=y, **arguments)
    return model


def simulate(rows=120, seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.integers(2, size=rows), rng.uniform(-1, 1, rows)])
    return X, np.digitize(X @ [0.5, 0.3] + rng.logistic(size=rows), [-1, 0, 1])


def run(model, step, draws, tune=200, between=None):
    """Return the points after tuning. ``between`` updates what the step does not."""
    point, points = starting_point(model), []
    for index in range(tune + draws):
        if index == tune:
            step.stop_tuning()
        point, _ = step.step(point)
        point = between(point) if between else point
        points.append(point)
    return points[tune:]


def trace(model, points, *names):
    """Return the model's own values of some variables at the points."""
    graphs = model.replace_rvs_by_values([model[name] for name in names])
    stacks = {v: tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in model.value_vars}
    givens = {stack: np.array([point[v.name] for point in points]) for v, stack in stacks.items()}
    return evaluate(vectorize_graph(graphs, stacks), givens)


def parameters(model, points):
    return trace(model, points, "y_structure", "y_beta", "y_cutpoints")
