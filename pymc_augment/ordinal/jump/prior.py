"""The prior of the structures, coefficients and cut-points, in terms of increments.

The *room* at a threshold is the least gap between its predictor and the one before, over the box
of covariates. The ordering holds when every room is positive.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_augment.compiling import Array, internal, lean_kernel
from pymc_augment.ordinal.jump.structures import EXCLUDED, NPO
from pymc_augment.variates.normal import log_ndtr
from pymc_augment.variates.stream import next_uniform

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Prior(NamedTuple):
    """The prior by column, with the cut-points first as a column that is always NPO."""

    low: Array  # The range of each column of the design.
    high: Array
    scale: Array  # The sd, or with a hyperprior the upper limit of a coefficient's sd.
    hyperprior: bool
    log_weights: Array
    requires: Array


@internal
def width(kind: int, thresholds: int) -> int:
    """Return how many increments a column with this structure uses."""
    return thresholds if kind == NPO else kind


@internal
def worst_corner(prior: Prior, column: int, increment: float) -> float:
    """Return the end of a column's range at which an increment leaves the least room."""
    return prior.low[column] if increment > 0.0 else prior.high[column]


@internal
def room(prior: Prior, increments: Array, position: int) -> float:
    """Return the room between a threshold and the one before."""
    total = 0.0
    for column in range(len(increments)):
        increment = increments[column, position]
        total += increment * worst_corner(prior, column, increment)
    return total


@internal
def log_structure_prior(prior: Prior, structure: Array) -> float:
    """Return a structure's log weight."""
    for pair in range(len(prior.requires)):
        child, parent = prior.requires[pair, 0], prior.requires[pair, 1]
        if structure[child] != EXCLUDED and structure[parent] == EXCLUDED:
            return -np.inf
    total = 0.0
    for column in range(len(structure)):
        total += prior.log_weights[column, structure[column]]
    return total


@internal
def log_truncation(prior: Prior, increments: Array) -> float:
    """Return what truncation adds to the cut-points' normal log densities."""
    total, cutpoint = 0.0, increments[0, 0]
    for position in range(1, increments.shape[1]):
        cutpoint += increments[0, position]
        spare = room(prior, increments, position)
        if not spare > 0.0:
            return -np.inf
        total -= log_ndtr((spare - cutpoint) / prior.scale[0])
    return total


@lean_kernel
def log_prior(prior: Prior, structure: Array, increments: Array) -> float:
    """Return the log prior, with the unused coefficients and all the sds integrated out."""
    total = log_structure_prior(prior, structure) + log_truncation(prior, increments)
    for column in range(len(structure)):
        value, scale = 0.0, prior.scale[column]
        constant = -math.log(scale) - LOG_ROOT_TWO_PI
        for position in range(width(structure[column], increments.shape[1])):
            value += increments[column, position]
            energy = 0.5 * (value / scale) ** 2
            mixed = prior.hyperprior and column > 0
            total += constant + (_log_scale_mixture(energy) if mixed else -energy)
    return total


@internal
def _log_scale_mixture(energy: float) -> float:
    """Return the log of ``E1(energy) / 2``: the mean of ``exp(-energy / s**2) / s`` on (0, 1)."""
    if energy == 0.0:
        return 0.0  # A starting value. The pole there has no mass, and must not hold the chain.
    if energy < 2.0:
        total, term = -np.euler_gamma - math.log(energy), -1.0
        for order in range(1, 25):
            term *= -energy / order
            total += term / order
        return math.log(0.5 * total)
    fraction = 0.0
    for order in range(50, 0, -1):
        fraction = order * order / (energy + 2 * order + 1 - fraction)
    return -energy - math.log(2.0 * (energy + 1.0 - fraction))


@lean_kernel
def draw_sds(prior: Prior, structure: Array, increments: Array, sds: Array, stream: Array) -> None:
    """Draw each coefficient's sd given the coefficient, or from its prior if that is unused."""
    columns, thresholds = increments.shape
    for column in range(columns):
        value, used = 0.0, width(structure[column], thresholds)
        for position in range(thresholds):
            value += increments[column, position]
            sd = prior.scale[column]
            if prior.hyperprior and column > 0:
                least = 0.5 * (value / sd) ** 2
                if position < used and 0.0 < least < np.inf:
                    sd *= math.sqrt(least / _draw_energy(least, stream))
                else:
                    sd *= next_uniform(stream)
            sds[column, position] = sd


@internal
def _draw_energy(least: float, stream: Array) -> float:
    """Draw from ``exp(-w) / w`` above ``least``, under ``1 / w`` up to 1 and ``exp(-w)`` beyond."""
    knee = max(least, 1.0)
    head, tail = math.log(knee / least), math.exp(-1.0)
    while True:
        if next_uniform(stream) * (head + tail) < head:
            energy = least * math.exp(head * next_uniform(stream))
            chance = math.exp(-energy)
        else:
            energy = knee - math.log(next_uniform(stream))
            chance = knee / energy
        if next_uniform(stream) < chance:
            return energy
