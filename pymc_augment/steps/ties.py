"""How closely a variable of another step is tied to a block."""

import warnings
from collections.abc import Callable, Iterable

import numpy as np
from pymc import Model
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pymc_augment.blocks.regression.posterior.natural import group_columns
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.compiling import Array
from pymc_augment.gaussian.design import widen
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.reading.graph import Point
from pymc_augment.steps.binding import Binding
from pymc_augment.steps.regression import RegressionBinding

_DIFFERENCE, _MOST_ENTRIES, _MOST_ITERATIONS = 1e-4, 4, 200
_CLOSE_TIE = 10  # Draws for one effective draw, from which taking turns counts as slow.


def warn_of_ties(
    model: Model, bindings: Iterable[Binding], start: Callable[[], Point]
) -> dict[str, str]:
    """Warn of each variable that will mix slowly beside some fitted blocks; return the words."""
    closeness: dict[str, float] = {}
    for binding in bindings:
        if isinstance(binding, RegressionBinding) and binding.context:
            with serial_blas():
                closeness |= ties(binding, start())
    found = {}
    for rv in model.free_RVs:
        if (tie := closeness.get(model.rvs_to_values[rv].name, 1)) > _CLOSE_TIE:
            found[rv.name] = (
                f"taking turns with the block needs about {tie:,.0f} draws for an effective one"
            )
            remedy = "Let the step take it too, or compare with NUTS alone"
            warnings.warn(f"'{rv.name}' will mix slowly: {found[rv.name]}. {remedy}.", stacklevel=3)
    return found


def ties(binding: RegressionBinding, point: Point) -> dict[str, float]:
    """Return how many times narrower, in variance, each entry of the point is given the block.

    Taking turns needs about as many draws for one effective draw. It is measured on the Gaussian
    fit at the block's bulk, with a prior of unit variance for the entry.
    """
    regression, found = binding.block.regression, dict[str, float]()
    if regression.likelihood.joint is not None or regression.description.is_read_anew:
        return {}
    binding.load(point)
    regression.restore(binding.tuned.bulk)
    point = point | binding.component.coordinates.point(regression.tape.memory, regression.state)
    equation = regression.equations[0]
    root = np.sqrt(equation.derivatives()[1])
    eta, columns = equation.eta.copy(), sparse.diags_array(root) @ _columns(regression)
    for name in binding.component.feeds.names:
        value = np.asarray(point[name])
        for step in _directions(value) if value.dtype.kind == "f" else ():
            binding.load(point | {name: value + _DIFFERENCE * step})
            equation.locate()
            slope = np.nan_to_num(root * (equation.eta - eta) / _DIFFERENCE, posinf=0, neginf=0)
            left = lsqr(columns, slope, damp=1.0, iter_lim=_MOST_ITERATIONS)[4] ** 2
            found[name] = max(found.get(name, 1.0), (1 + slope @ slope) / (1 + left))
    binding.load(point)
    return found


def _columns(regression: Regression) -> sparse.csr_array:
    """Return rows x coordinates of the predictor's derivatives."""
    predictor, registers = regression.description.predictors[0], regression.tape.registers
    loadings = predictor.loadings
    coordinates = regression.equations[0].dense.coordinates
    effects = loadings.matrix(registers, predictor.design.columns, coordinates)
    dense = np.vstack([widen(tile).T @ effects for tile in predictor.design.tiles])
    groups = group_columns(predictor, registers, regression.size).T
    return sparse.hstack([sparse.csr_array(dense), groups], format="csr")


def _directions(value: Array) -> list[Array]:
    """Return each of a few entries, and all of them together."""
    single = np.eye(min(value.size, _MOST_ENTRIES), value.size)
    together = np.ones((int(value.size > 1), value.size)) / np.sqrt(value.size)
    return list(np.vstack([single, together]).reshape(-1, *value.shape))
