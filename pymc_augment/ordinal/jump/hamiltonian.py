"""The move within a structure: Hamiltonian Monte Carlo that reflects off the ordering's walls.

1. Factor the structure's Gaussian approximation. With that as the metric, a few leapfrog steps
   cross the posterior however many parameters there are.
2. Follow a path of `moves.hamiltonian`. Its drifts reflect, so a wall costs no likelihood.
3. Accept its end, or stay.
"""

import math

from pymc_augment.calls.flow import copy
from pymc_augment.compiling import Array, internal, lean_kernel
from pymc_augment.gaussian.triangular import place, solve_lower
from pymc_augment.kernels.hamiltonian import CHANCE, LOG_DENSITY, STEP, accept, kick, launch
from pymc_augment.ordinal.jump.chain import Chain
from pymc_augment.ordinal.jump.factor import Factor, factor_structure
from pymc_augment.ordinal.jump.likelihood import add_multiple, find_gradient, log_likelihood
from pymc_augment.ordinal.jump.prior import (
    LOG_ROOT_TWO_PI,
    Prior,
    log_truncation,
    room,
    width,
    worst_corner,
)
from pymc_augment.ordinal.jump.proposals import ACCEPTED, TRIED, WITHIN
from pymc_augment.sums import dot
from pymc_augment.variates.normal import log_ndtr

_MOST_REFLECTIONS = 2000


@lean_kernel
def hamiltonian_move(chain: Chain, factor: Factor, path: Array, slopes: Array) -> float:
    """Move the increments given the factor's sds, and return the log likelihood where they end.

    ``slopes`` is shaped like them, and holds the gradient and the velocity in turn.
    """
    (structure, increments), point = chain.state, chain.proposal.increments
    factor.built[0] = -1
    size = factor_structure(factor, structure)
    momentum, force = factor.spare[:size], factor.work[:size]
    copy(increments, point)
    launch(path, momentum, chain.stream)
    first_likelihood = likelihood = log_likelihood(chain.rows, point)
    while True:
        find_gradient(chain.rows, structure, slopes)
        path[LOG_DENSITY] = likelihood + _add_prior(
            chain.prior, factor.sds, structure, point, slopes
        )
        for index in range(size):
            force[index] = slopes.flat[factor.places[index]]
        solve_lower(factor.lower, force)
        going = kick(path, momentum, force)
        if not (going and _drift(chain.prior, factor, point, slopes, momentum, path[STEP])):
            break
        likelihood = log_likelihood(chain.rows, point)

    accepted = accept(path, chain.stream)
    chain.tally[WITHIN, TRIED] += 1
    chain.tally[WITHIN, ACCEPTED] += path[CHANCE]
    if accepted:
        copy(point, increments)
    return likelihood if accepted else first_likelihood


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
                hazard = math.exp(-0.5 * floor**2 - LOG_ROOT_TWO_PI - log_ndtr(-floor)) / sd
                slope += hazard
                for other in range(columns):
                    corner = worst_corner(prior, other, point[other, position])
                    gradient[other, position] -= hazard * corner
            for earlier in range(position + 1):
                gradient[column, earlier] += slope
    return total


@internal
def _drift(
    prior: Prior, factor: Factor, point: Array, velocity: Array, momentum: Array, time: float
) -> bool:
    """Move the point for a time, reflecting at each wall. Return False if there are too many."""
    size = momentum.size
    work, places = factor.work[:size], factor.places[:size]
    velocity.fill(0.0)
    for _ in range(_MOST_REFLECTIONS):
        copy(momentum, work)
        place(factor.lower, work, 0.0, places, velocity)
        flight, wall = time, 0
        for position in range(1, point.shape[1]):
            arrival = _arrival(prior, point, velocity, position, flight)
            if arrival < flight:
                flight, wall = arrival, position
        for entry in places:
            point.flat[entry] += flight * velocity.flat[entry]
        if wall == 0:
            return True
        time -= flight
        for index in range(size):
            column, position = divmod(places[index], point.shape[1])
            work[index] = worst_corner(prior, column, point[column, wall]) * (position == wall)
        solve_lower(factor.lower, work)
        add_multiple(momentum, -2.0 * dot(work, momentum) / dot(work, work), work, 0, size)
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
