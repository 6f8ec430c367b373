"""The move within a structure: Hamiltonian Monte Carlo that reflects off the ordering's walls.

The metric is the structure's Gaussian approximation, so a few leapfrog steps cross the posterior
however many parameters there are, and a wall that binds costs no likelihood evaluation.
"""

import math

import numpy as np

from pymc_augment.compiling import Array, internal, lean_kernel
from pymc_augment.ordinal.cholesky import Factor, factor_structure, solve_lower, solve_upper
from pymc_augment.ordinal.likelihood import Rows, add_multiple, dot, find_gradient, log_likelihood
from pymc_augment.ordinal.prior import (
    LOG_ROOT_TWO_PI,
    Prior,
    log_normal_cdf,
    log_truncation,
    room,
    standard_normal,
    width,
    worst_corner,
)
from pymc_augment.ordinal.quadratic import Quadratic
from pymc_augment.ordinal.scratch import Scratch, clear_matrix, copy_matrix
from pymc_augment.variates.stream import next_uniform

_MOST_STEPS = 32
_MOST_REFLECTIONS = 2000


@lean_kernel
def hamiltonian_move(
    rows: Rows,
    prior: Prior,
    fit: Quadratic,
    factor: Factor,
    scratch: Scratch,
    sds: Array,
    step_size: float,
    structure: Array,
    increments: Array,
    stream: Array,
) -> tuple[float, float]:
    """Move the increments given the coefficients' ``sds``.

    Return the acceptance probability, and the log likelihood of the state that is left.
    """
    factor.built[0] = -1
    size = factor_structure(factor, fit, sds, structure)
    point, gradient = scratch.proposal, scratch.gradient
    momentum, work = scratch.momentum, scratch.work
    copy_matrix(increments, point)
    for index in range(size):
        momentum[index] = standard_normal(stream)

    # A quarter turn on average, which makes a Gaussian's draws independent.
    duration = 0.5 * math.pi * (0.7 + 0.6 * next_uniform(stream))
    steps = min(int(duration / step_size) + 1, _MOST_STEPS)
    step_size = min(step_size, duration / steps)
    if next_uniform(stream) < 0.05:
        step_size *= next_uniform(stream) ** 3  # Lets the chain out of a stiff corner.

    first_likelihood = likelihood = energy = 0.0
    for step in range(steps + 1):
        likelihood = log_likelihood(rows, point)
        find_gradient(rows, structure, gradient)
        height = likelihood + _add_prior(prior, sds, structure, point, gradient)
        if step == 0:
            first_likelihood, energy = likelihood, 0.5 * dot(momentum, momentum, 0, size) - height
        if not height > -np.inf:
            return 0.0, first_likelihood
        for index in range(size):
            work[index] = gradient[factor.column[index], factor.position[index]]
        solve_lower(factor, size, work)
        add_multiple(momentum, step_size if 0 < step < steps else 0.5 * step_size, work, 0, size)
        if step == steps:
            energy -= 0.5 * dot(momentum, momentum, 0, size) - height
        elif not _drift(prior, factor, scratch, size, step_size):
            return 0.0, first_likelihood

    chance = math.exp(min(energy, 0.0)) if energy > -np.inf else 0.0
    if next_uniform(stream) < chance:
        copy_matrix(point, increments)
        return chance, likelihood
    return chance, first_likelihood


@internal
def _add_prior(prior: Prior, sds: Array, structure: Array, point: Array, gradient: Array) -> float:
    """Return the log prior given the sds, up to a constant, and add its gradient."""
    columns, thresholds = point.shape
    total = log_truncation(prior, point)
    for column in range(columns):
        value = 0.0
        for position in range(width(structure[column], thresholds)):
            value += point[column, position]
            sd = sds[column, position]
            total -= 0.5 * (value / sd) ** 2
            slope = -value / sd**2
            if column == 0 and position > 0:
                floor = (value - room(prior, point, position)) / sd
                hazard = math.exp(-0.5 * floor**2 - LOG_ROOT_TWO_PI - log_normal_cdf(-floor)) / sd
                slope += hazard
                for other in range(columns):
                    corner = worst_corner(prior, other, point[other, position])
                    gradient[other, position] -= hazard * corner
            for earlier in range(position + 1):
                gradient[column, earlier] += slope
    return total


@internal
def _drift(prior: Prior, factor: Factor, scratch: Scratch, size: int, time: float) -> bool:
    """Move the point for a time, reflecting at each wall. Return False if there are too many."""
    point, velocity = scratch.proposal, scratch.velocity
    momentum, work = scratch.momentum, scratch.work
    clear_matrix(velocity)
    for _ in range(_MOST_REFLECTIONS):
        for index in range(size):
            work[index] = momentum[index]
        solve_upper(factor, size, work)
        for index in range(size):
            velocity[factor.column[index], factor.position[index]] = work[index]
        flight, wall = time, 0
        for position in range(1, point.shape[1]):
            arrival = _arrival(prior, point, velocity, position, flight)
            if arrival < flight:
                flight, wall = arrival, position
        for index in range(size):
            point[factor.column[index], factor.position[index]] += flight * work[index]
        if wall == 0:
            return True
        time -= flight
        for index in range(size):
            column = factor.column[index]
            facing = factor.position[index] == wall
            work[index] = worst_corner(prior, column, point[column, wall]) if facing else 0.0
        solve_lower(factor, size, work)
        push = -2.0 * dot(work, momentum, 0, size) / dot(work, work, 0, size)
        add_multiple(momentum, push, work, 0, size)
    return False


@internal
def _arrival(prior: Prior, point: Array, velocity: Array, position: int, time: float) -> float:
    """Return when a threshold's room runs out, or ``time`` if it lasts.

    The room is concave and piecewise linear in time, so Newton's method from beyond the wall
    reaches it exactly, passing each kink at most once.
    """
    for _ in range(len(point) + 1):
        now = rate = 0.0
        for column in range(len(point)):
            start, speed = point[column, position], velocity[column, position]
            corner = worst_corner(prior, column, start + time * speed)
            now += corner * start
            rate += corner * speed
        if not (rate < 0.0 and -now / rate < time):
            break
        time = max(-now / rate, 0.0)
    return time
