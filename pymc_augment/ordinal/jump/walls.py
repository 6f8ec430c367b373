"""Adds the ordering to the quadratic approximation, where the data press against it.

At the posterior mean, a likelihood that pushes a gap shut with some force leaves its room about
exponential, with that force as the rate. A normal term with the same mean and variance then stands
for the wall. With it, a column that turns NPO takes its room from the others and not from beyond
the wall, and Hamiltonian steps are scaled to the thin layer that the posterior lies in.
"""

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.ordinal.jump.prior import Prior
from pymc_augment.ordinal.jump.quadratic import Quadratic

# A wall binds when the room's mean is under this many of its sds. An exponential's is one.
_BINDING = 1.6
_KINKED = 0.5


def room_powers(prior: Prior, increments: Array) -> Array:
    """Return each threshold's room, and below that its square."""
    rooms = np.minimum(prior.low[:, None] * increments, prior.high[:, None] * increments).sum(
        axis=0
    )
    return np.array([rooms, rooms**2])


def wall_terms(
    fit: Quadratic, prior: Prior, reference: Array, used: Array, room_moments: Array
) -> tuple[Array, Array] | None:
    """Return the walls' curvature and gradient at a posterior mean, or None if none binds."""
    column, position = np.nonzero(used)
    gradient = fit.linear - np.einsum("ij,j->i", fit.curvature, reference[used])
    curvature, pull = np.zeros_like(fit.curvature), np.zeros_like(gradient)
    for threshold in range(1, used.shape[1]):
        force = -gradient[threshold]
        mean, square = room_moments[:, threshold]
        if not (force > 0 and mean**2 < _BINDING**2 * (square - mean**2)):
            continue
        own = np.flatnonzero(position == threshold)
        low, high = prior.low[column[own]], prior.high[column[own]]
        # The wall balances the likelihood at this point of the box. An increment whose point is
        # well inside its range gains too little for its room, and sits in the kink at zero.
        balance = np.clip(-gradient[own] / force, low, high)
        kinked = np.abs(2 * balance - low - high) < _KINKED * (high - low)
        normal = np.where(kinked, balance, np.where(2 * balance < low + high, low, high))
        force = min(force, 2 / mean)
        left, right = force * (balance - low)[kinked], force * (high - balance)[kinked]
        curvature[np.ix_(own, own)] = force**2 * np.outer(normal, normal)
        curvature[own[kinked], own[kinked]] += 1 / (left**-2 + right**-2)
        pull[own] = force * normal
    return (curvature, pull) if pull.any() else None


def add_walls(fit: Quadratic, curvature: Array, pull: Array, reference: Array) -> Quadratic:
    """Return the approximation with the terms of `wall_terms`, about the used increments."""
    linear = fit.linear + pull + np.einsum("ij,j->i", curvature, reference)
    return fit._replace(curvature=fit.curvature + curvature, linear=linear)
