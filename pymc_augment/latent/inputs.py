"""Checks of the arrays that a user hands to the Laplace approximation."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from pymc_augment.compiling import Array

MAX_POINTS = 20_000
_MATRICES_HELD = 5
# Asymmetry and negative eigenvalues up to this share of the variances are taken for rounding.
ROUNDING = 1e-8


def numbers(name: str, value: ArrayLike) -> Array:
    """Return a float64 array of finite numbers."""
    try:
        unreal = np.ma.is_masked(value) or np.iscomplexobj(value)
        array = np.asarray(0 if unreal else value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a dense array of numbers, with rows of one length. "
            "Convert a sparse matrix with .toarray(), or a tensor with .eval()."
        ) from error
    if unreal:
        raise ValueError(f"{name} has masked or complex entries. Give real numbers only.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has NaN or infinite entries. Drop those points or fill them in.")
    return array


def per_point(name: str, value: ArrayLike, points: int) -> Array:
    """Return one number for each point, from a scalar or a vector."""
    array = numbers(name, value)
    if array.shape not in ((), (points,)):
        raise ValueError(f"{name} must be a scalar or have shape ({points},), not {array.shape}.")
    return np.broadcast_to(array, points).copy()


def symmetric_matrix(name: str, value: ArrayLike) -> Array:
    """Return an exactly symmetric copy of a kernel matrix."""
    # The size comes first, before anything is copied.
    shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
    points = min(shape, default=0) if isinstance(shape, tuple) else 0
    if points > MAX_POINTS:
        raise ValueError(
            f"{name} has {points:,} points, which would need about "
            f"{_MATRICES_HELD * 8 * points**2 / 1e9:,.0f} GB; the limit is {MAX_POINTS:,}. "
            "Fit fewer points or use pm.gp.HSGP, and predict in batches."
        )
    matrix = numbers(name, value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(
            f"{name} must be a square matrix of one point or more, not of shape {matrix.shape}."
        )
    asymmetry = (matrix - matrix.T).max()
    if asymmetry > ROUNDING * np.abs(matrix).max():
        raise ValueError(
            f"{name} is not symmetric: it differs from its transpose by up to {asymmetry:.3g}. "
            "Evaluate the kernel between one set of points and itself, in float64."
        )
    return (matrix + matrix.T) / 2


def is_covariance(matrix: Array, slack: Array) -> bool:
    """Say whether a symmetric matrix is positive definite once ``slack`` joins its diagonal."""
    padded = matrix.copy()
    padded[np.diag_indices_from(padded)] += slack + np.finfo(float).tiny
    try:
        linalg.cholesky(padded.T, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        return False
    return True
