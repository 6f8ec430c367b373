"""Independence Metropolis-Hastings from a multivariate t (Tierney, 1994).

A candidate's *log weight* is the target's log density less the proposal's. Candidates do not depend
on the chain, so many can be weighed at once, and offered later.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_augment.compiling import Array, kernel
from pymc_augment.sums import dot
from pymc_augment.variates.gamma import fill_gamma
from pymc_augment.variates.normal import fill_normal
from pymc_augment.variates.stream import next_uniform

_ROUNDING = 5e-16


class StudentT(NamedTuple):
    """A multivariate t. ``noise @ spread`` has its scale matrix, and ``whitener`` undoes that."""

    centre: Array
    spread: Array
    whitener: Array
    freedom: Array


class Queue(NamedTuple):
    """Whole candidates with their log weights, and a cell with how many are yet to be offered.

    ``last`` is where the last walk ended, and the cell ``last_weight`` its log weight, if finite.
    """

    states: Array
    weights: Array
    waiting: Array
    last: Array
    last_weight: Array


@kernel
def fill_student(stream: Array, freedom: Array, out: Array) -> None:
    """Fill each row with a standard multivariate t."""
    mixing = np.empty(out.shape[0])
    fill_normal(stream, out.reshape(out.size))
    fill_gamma(stream, freedom[0] / 2, mixing)
    for row in range(mixing.size):
        scale = math.sqrt(freedom[0] / 2 / mixing[row])
        for c in range(out.shape[1]):
            out[row, c] *= scale


@kernel
def divide_by_t(deviates: Array, log_root: Array, freedom: Array, out: Array) -> None:
    """Take the log density of each row of deviates, and of its scaling, from ``out``."""
    power = 0.5 * (freedom[0] + deviates.shape[1])
    for row in range(out.size):
        distance = dot(deviates[row], deviates[row])
        out[row] += power * np.log1p(distance / freedom[0]) - log_root[row]


@kernel
def times_t(deviates: Array, freedom: Array, log_weight: Array) -> float:
    """Undo `divide_by_t` for one state."""
    power = 0.5 * (freedom[0] + deviates.size)
    return log_weight[0] - power * np.log1p(dot(deviates, deviates) / freedom[0])


@kernel
def place_last(drawn: Array, states: Array) -> None:
    """Copy each row to the end of a longer one."""
    first = states.shape[1] - drawn.shape[1]
    for row in range(drawn.shape[0]):
        for c in range(drawn.shape[1]):
            states[row, first + c] = drawn[row, c]


@kernel
def standardise(values: Array, centre: Array, whitener: Array, out: Array) -> None:
    """Write the deviates that a t would turn into these values."""
    apart = np.empty(centre.size)
    for c in range(centre.size):
        apart[c] = values[c] - centre[c]
    for c in range(centre.size):
        out[c] = dot(apart, whitener[c])


@kernel
def is_unknown(state: Array, last: Array, last_weight: Array) -> float:
    """Return 1 unless the queue knows the weight of this state.

    Under ``pm.sample`` a state comes back from the model's values, and so may differ in its last
    bit.
    """
    differs = not last_weight[0] > -np.inf
    for c in range(state.size):
        differs |= not abs(state[c] - last[c]) <= _ROUNDING * abs(last[c])
    return 1.0 if differs else 0.0


@kernel
def walk(queue: Queue, left: Array, stream: Array, state: Array, tally: Array) -> None:
    """Offer candidates until none is waiting, or no run is left."""
    states, weights, waiting, last, last_weight = queue
    first, count, chosen = weights.size - int(waiting[0]), int(min(waiting[0], left[0])), -1
    for candidate in range(first, first + count):
        log_ratio = weights[candidate] - last_weight[0]
        if math.log(next_uniform(stream)) < log_ratio and weights[candidate] < np.inf:
            chosen, last_weight[0] = candidate, weights[candidate]
            tally[0] += 1.0
    waiting[0], left[0], tally[1] = waiting[0] - count, left[0] - count, tally[1] + count
    for c in range(state.size):
        last[c] = state[c] = state[c] if chosen < 0 else states[chosen, c]
