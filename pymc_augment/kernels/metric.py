"""A Hamiltonian kernel's metric, fitted to draws and their gradients.

Its inverse is ``AA'``, with ``A = D(I + U'SU)``: a diagonal, and a few stretched directions. A
target that stands alone gets the geometric mean of the draws' covariance and the inverse of the
gradients', as in nutpie. Where other blocks move between its turns, the draws show the margin,
which may be far wider than the conditional that a path must follow. The gradients' covariance is
that conditional's mean curvature, so its inverse serves alone.
"""

from typing import NamedTuple

import numpy as np

from pymc_augment.compiling import Array, inlined, summing_kernel

_MOST_DIRECTIONS, _LEAST_DRAWS = 64, 20
_WORTH_STRETCHING = 2.0  # A ratio of variances.
_RIDGE = 1e-5
_AMPLE = 5  # Draws for each dimension.
# At a hard wall the gradients can be all but constant, and would call the target far wider than it
# is. Once there are draws enough to say, no scale exceeds this multiple of their sd.
_WIDEST, _DRAWS_TO_SAY = 2.0, 50
_HELD_OUT = 4  # One draw in so many judges the two kinds of metric.


class Metric(NamedTuple):
    """``D`` is ``scales``. The first ``rank[0]`` rows of ``directions`` are ``U``, and so on."""

    scales: Array
    directions: Array
    stretches: Array
    rank: Array


def unit_metric(size: int) -> Metric:
    """Return the identity, with room for the directions that tuning may find."""
    room = min(size, _MOST_DIRECTIONS) + 3
    return Metric(np.ones(size), np.zeros((room, size)), np.zeros(room), np.zeros(1, np.int64))


@summing_kernel
def _stretch(metric: Metric, vector: Array) -> None:
    # The directions are orthogonal, so they can take turns, here four at a time.
    for k in range(0, metric.rank[0], 4):
        rows, p, q, r, s = metric.directions[k:], 0.0, 0.0, 0.0, 0.0
        for i in range(vector.size):
            p += rows[0, i] * vector[i]
            q += rows[1, i] * vector[i]
            r += rows[2, i] * vector[i]
            s += rows[3, i] * vector[i]
        by = metric.stretches[k:]
        p, q, r, s = p * by[0], q * by[1], r * by[2], s * by[3]
        for i in range(vector.size):
            vector[i] += p * rows[0, i] + q * rows[1, i] + r * rows[2, i] + s * rows[3, i]


@inlined
def velocity(metric: Metric, momentum: Array, out: Array) -> None:
    """Write ``A`` times a whitened momentum."""
    for i in range(out.size):
        out[i] = momentum[i]
    _stretch(metric, out)
    for i in range(out.size):
        out[i] *= metric.scales[i]


@inlined
def whitened_force(metric: Metric, gradient: Array, out: Array) -> None:
    """Write ``A'`` times a gradient."""
    for i in range(out.size):
        out[i] = gradient[i] * metric.scales[i]
    _stretch(metric, out)


def fit_metric(metric: Metric, draws: Array, gradients: Array, is_conditional: bool) -> None:
    """Set a metric from rows of draws and gradients. It is of low rank only if that fits better."""
    with np.errstate(all="ignore"):
        if is_conditional:
            scales = np.mean(gradients**2, axis=0) ** -0.5
        else:
            scales = np.sqrt(draws.std(axis=0) / gradients.std(axis=0))
    if len(draws) >= _DRAWS_TO_SAY:
        scales = np.minimum(scales, _WIDEST * draws.std(axis=0))
    is_usable = (scales > 0) & (scales < np.inf)
    metric.scales[is_usable] = scales[is_usable]
    metric.rank[0] = metric.stretches[:] = 0
    if len(draws) < _LEAST_DRAWS or draws.shape[1] == 1:
        return
    x = (draws - draws.mean(axis=0)) / metric.scales
    g = (gradients if is_conditional else gradients - gradients.mean(axis=0)) * metric.scales
    if not (np.isfinite(x).all() and np.isfinite(g).all()):
        return
    # Neighbouring draws are alike, so the latest are held out together.
    fitting, judging = slice(-len(x) // _HELD_OUT), slice(-len(x) // _HELD_OUT, None)
    directions, variances = _directions(x[fitting], g[fitting], is_conditional)
    if _change_in_loss(directions, variances, x[judging], g[judging], is_conditional) < 0:
        directions, variances = _directions(x, g, is_conditional)
        rank = metric.rank[0] = len(variances)
        metric.directions[:rank], metric.stretches[:rank] = directions, np.sqrt(variances) - 1


def _directions(x: Array, g: Array, is_conditional: bool) -> tuple[Array, Array]:
    """Return the rows along which scaled draws' variance is furthest from one, and those."""
    count, size = x.shape
    if is_conditional:
        _, singular, directions = np.linalg.svd(g, full_matrices=False)
        curvatures = np.maximum(singular**2 / count, _RIDGE)
        # Chance alone spreads the eigenvalues this far (Marchenko and Pastur, 1967).
        spread = (size / count) ** 0.5
        margin = 1 if count >= _AMPLE * size else 2  # Too long a stretch does the more harm.
        is_real = (curvatures > (1 + spread) ** 2) | (curvatures < max(1 - margin * spread, 0) ** 2)
        directions, variances = directions[is_real], 1 / curvatures[is_real]
    else:
        basis = np.linalg.svd(np.vstack([x, g]), full_matrices=False)[2]
        ridge = _RIDGE * np.eye(len(basis))
        of_draws, of_gradients = ((y @ basis.T).T @ (y @ basis.T) / count + ridge for y in (x, g))
        root, inverse_root = _power(of_gradients, 0.5), _power(of_gradients, -0.5)
        mean = inverse_root @ _power(root @ of_draws @ root, 0.5) @ inverse_root
        variances, vectors = np.linalg.eigh(mean)
        directions, variances = vectors.T @ basis, np.maximum(variances, _RIDGE)
    if count >= _DRAWS_TO_SAY:
        widest = np.maximum(_WIDEST**2 * np.mean((x @ directions.T) ** 2, axis=0), 1.0)
        variances = np.minimum(variances, widest)
    distances = np.abs(np.log(variances))
    order = np.argsort(-distances)[:_MOST_DIRECTIONS]
    kept = order[distances[order] > np.log(_WORTH_STRETCHING)]
    return directions[kept], variances[kept]


def _power(matrix: Array, power: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, _RIDGE**2) ** power) @ vectors.T


def _change_in_loss(
    directions: Array, variances: Array, x: Array, g: Array, is_conditional: bool
) -> float:
    """Return how much further from a standard normal the target is than under the diagonal.

    That is by Fisher's divergence, or for a conditional, by the gradients' normal likelihood.
    """
    loss = np.mean((g @ directions.T) ** 2, axis=0) @ (variances - 1)
    if is_conditional:
        return float(loss - np.log(variances).sum())
    return float(loss + np.mean((x @ directions.T) ** 2, axis=0) @ (1 / variances - 1))
