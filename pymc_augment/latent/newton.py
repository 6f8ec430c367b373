"""A safeguarded Newton's method for the mode of a latent Gaussian model.

The latent values are ``mean + K @ weights``, so the prior's gradient is ``-weights`` and K may be
singular. K and W are as in `solvers`.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_augment.compiling import Array
from pymc_augment.latent.likelihoods import Likelihood
from pymc_augment.latent.solvers import Solver

# Convergence is quadratic, so after a step this short the error is far smaller still.
_LAST_STEP = 1e-7
_LARGEST_DRIFT = 1e-3


class Mode(NamedTuple):
    """A local maximum of the posterior."""

    latent: Array
    weights: Array
    iterations: int


def find_mode(likelihood: Likelihood, solver: Solver, mean: Array, max_iterations: int) -> Mode:
    """Climb to a local maximum, or raise a RuntimeError."""
    weights = _starting_weights(likelihood, solver, mean)
    latent = mean + solver.covariance @ weights
    for iteration in range(1, max_iterations + 1):
        _, gradient, curvature = likelihood.terms(latent)
        direction, escape = _newton_direction(solver, gradient - weights, curvature)
        step = solver.covariance @ direction
        if (np.abs(step) <= _LAST_STEP * (1 + np.abs(latent))).all():
            if escape is None:
                latent, weights = latent + step, weights + direction
                _check_drift(latent, mean + solver.covariance @ weights)
                return Mode(latent, weights, iteration)
            direction, step = escape, solver.covariance @ escape
        length = _step_length(likelihood, latent, weights, step, direction)
        latent, weights = latent + length * step, weights + length * direction
    raise RuntimeError(
        f"Newton's method did not converge in {max_iterations} iterations. Raise max_iterations, "
        "or check that K and mean are on the scale of the linear predictor."
    )


def _starting_weights(likelihood: Likelihood, solver: Solver, mean: Array) -> Array:
    """Return the better of the prior mean and the mode under a Gaussian stand-in for the data."""
    rough = likelihood.rough_fit()
    if rough is not None:
        values, precision = rough
        solver.factor(precision)
        weights = solver.solve((precision * (values - mean))[:, None])[:, 0]
        shift = solver.covariance @ weights
        height = likelihood.terms(mean + shift)[0].sum() - weights @ shift / 2
        if height > likelihood.terms(mean)[0].sum():
            return weights
    return np.zeros(mean.size)


def _newton_direction(
    solver: Solver, gradient: Array, curvature: Array
) -> tuple[Array, Array | None]:
    """Return an uphill change of the weights, and one along which the posterior is convex, if any.

    The solver sees only the positive part of W. Woodbury's identity restores the negative part,
    through a small matrix that is positive definite exactly when the posterior is concave here.
    """
    solver.factor(np.maximum(curvature, 0))
    direction = solver.solve(gradient[:, None])[:, 0]
    negative = np.flatnonzero(curvature < 0)
    if negative.size == 0:
        return direction, None
    root = np.sqrt(-curvature[negative])
    columns = np.zeros((gradient.size, negative.size))
    columns[negative, np.arange(negative.size)] = root
    columns = solver.solve(columns)
    rows = root[:, None] * solver.covariance[negative]
    values, vectors = linalg.eigh(np.eye(negative.size) - rows @ columns, check_finite=False)
    # With absolute eigenvalues, the step leads away from a saddle.
    along = vectors.T @ (rows @ direction) / np.maximum(np.abs(values), 1e-8)
    escape = None if values[0] > 0 else columns @ vectors[:, 0]
    return direction + columns @ (vectors @ along), escape


def _step_length(
    likelihood: Likelihood, latent: Array, weights: Array, step: Array, direction: Array
) -> float:
    """Halve a step until it gains a share of what its slope promises (Armijo's rule)."""
    values, gradient, _ = likelihood.terms(latent)
    slope = (gradient - weights) @ step
    rounding = 1e-14 * (1 + np.abs(values).sum() + np.abs(gradient) @ (1 + np.abs(latent)))
    length = 1.0
    for _ in range(100):
        gain = (likelihood.terms(latent + length * step)[0] - values).sum()
        gain -= length * (weights + length * direction / 2) @ step
        if gain >= 1e-4 * length * slope - rounding:
            return length
        length /= 2
    raise linalg.LinAlgError("no step along Newton's direction raises the posterior")


def _check_drift(latent: Array, recomputed: Array) -> None:
    if np.abs(latent - recomputed).max() > _LARGEST_DRIFT:
        raise linalg.LinAlgError("rounding errors have moved the mode")
