"""Gaussian fits to a summed density. They only shape proposals, and move the position freely."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_augment.blocks.summed.summation import Summation
from pymc_augment.compiling import Array

_NUDGE, _LENGTHS = 1e-4, 2.0 ** np.array([2, 1, 0, -1, -2, -4, -7, -11])
_MOST_NEWTON_STEPS, _MOST_ROUNDS = 40, 8
_LONGEST_STEP, _MOST_GROWTH, _SETTLED = 4.0, 3.0, 0.5  # In sds.


class Fit(NamedTuple):
    """The normal of ``centre + root @ noise``."""

    centre: Array
    root: Array


def climbed(density: Summation, fit: Fit) -> tuple[Fit, float]:
    """Return Laplace's approximation at the nearest mode, and the log of its mass."""
    (centre, root), size = fit, fit.centre.size
    for _ in range(_MOST_NEWTON_STEPS):
        heights, gradients = density.at(centre + _NUDGE * np.vstack([np.zeros(size), root.T]))
        if not (np.isfinite(heights).all() and np.isfinite(gradients).all()):
            return fit, -np.inf
        curvature = (gradients[0] - gradients[1:]) @ root / _NUDGE
        root, growth = _rescaled(root, curvature, most_growth=30.0)
        slope = gradients[0] @ root
        if slope @ slope < 0.01 and growth < _MOST_GROWTH:
            break
        trials = centre + np.outer(_LENGTHS, root @ slope)
        found = density.at(trials, with_gradients=False)[0]
        if found.max() > heights[0]:
            centre = trials[found.argmax()]
        elif growth < _MOST_GROWTH:
            break
    return Fit(centre, root), float(heights[0] + np.linalg.slogdet(root)[1])


def averaged(density: Summation, fit: Fit, rng: np.random.Generator) -> Fit:
    """Return the normal whose draws have a mean gradient of zero, and its own mean curvature.

    That is the variational fit. Unlike the mode, it is not drawn into the neck of a funnel.
    """
    (centre, root), size = fit, fit.centre.size
    for _ in range(_MOST_ROUNDS):
        # Each set of orthogonal directions, taken both ways, gives the whole curvature.
        sets = np.linalg.qr(rng.normal(size=(max(2, 16 // size), size, size)))[0]
        noise = np.sqrt(size) * sets.reshape(-1, size)
        noise = np.vstack([noise, -noise])
        heights, gradients = density.at(centre + noise @ root.T)
        if not (np.isfinite(heights).all() and np.isfinite(gradients).all()):
            root = root / 2
            continue
        root, growth = _rescaled(root, -noise.T @ gradients @ root / len(noise), _MOST_GROWTH)
        slope = gradients.mean(axis=0) @ root
        length = np.linalg.norm(slope) / np.sqrt(size)
        centre = centre + root @ slope * min(1, _LONGEST_STEP / max(length, 1e-9))
        if length < _SETTLED / 2 and growth < 1 + _SETTLED:
            break
    return Fit(centre, root)


def importance_sample(
    density: Summation, fit: Fit, freedom: float, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return draws of a standard t, and their log weights once the fit has placed them."""
    size = fit.centre.size
    noise = rng.normal(size=(count, size)) * np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
    log_densities = density.at(fit.centre + noise @ fit.root.T, with_gradients=False)[0]
    return noise, log_densities + (freedom + size) / 2 * np.log1p((noise**2).sum(axis=1) / freedom)


def matched(
    density: Summation, fit: Fit, freedom: float, count: int, rng: np.random.Generator
) -> tuple[Fit, float]:
    """Move towards the moments of an importance sample from a t. Add its effective share."""
    (centre, root), size = fit, fit.centre.size
    noise, log_weights = importance_sample(density, fit, freedom, count, rng)
    if not np.isfinite(log_weights).any():
        return fit, 0.0
    weights = special.softmax(log_weights)
    effective, mean = 1 / (weights @ weights), weights @ noise
    # The estimates count for as much as the fit is poor, against the noise that they would add.
    misfit = np.log(count / effective)
    trust = misfit / (misfit + size * (size + 3) / 2 / effective)
    covariance = trust * ((noise - mean).T * weights) @ (noise - mean) + (1 - trust) * np.eye(size)
    centre = centre + misfit / (misfit + size / effective) * root @ mean
    return Fit(centre, root @ np.linalg.cholesky(covariance)), float(effective / count)


def _rescaled(root: Array, curvature: Array, most_growth: float) -> tuple[Array, float]:
    """Return the root for a curvature in the old root's units, and the largest change of an sd."""
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    sds = np.maximum(np.abs(values), most_growth**-2) ** -0.5
    return root @ (vectors * sds), float(max(sds.max(), 1 / sds.min()))
