"""Independence Metropolis-Hastings from a mixture of multivariate t's (Tierney, 1994)."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Arrays, Calls, Into, While, cell
from pymc_augment.compiling import Array, internal, lean_kernel
from pymc_augment.kernels.target import Target
from pymc_augment.sums import dot
from pymc_augment.variates.elementary import exp, log, log1p
from pymc_augment.variates.gamma import next_gamma
from pymc_augment.variates.normal import fill_normal
from pymc_augment.variates.stream import next_uniform

_LEFT, _LOG_DENSITY, _LOG_WEIGHT, _OF_PROPOSAL = range(4)


class MixedT(NamedTuple):
    """Component ``c`` is ``centres[c] + roots[c] @ noise``, which ``whiteners[c]`` undoes.

    ``log_heights`` are the logs of the ``shares`` over the roots' determinants.
    """

    centres: Array
    roots: Array
    whiteners: Array
    shares: Array
    log_heights: Array
    freedom: Array

    def set(self, centres: Array, roots: Array, shares: Array, freedom: float) -> None:
        """Give it other components, in place."""
        self.centres[:], self.roots[:], self.whiteners[:] = centres, roots, np.linalg.inv(roots)
        self.shares[:], self.freedom[0] = shares, freedom
        self.log_heights[:] = np.log(shares) - np.linalg.slogdet(roots)[1]


def standard_t(components: int, size: int) -> MixedT:
    """Return a mixture that is yet to be `set`."""
    roots, shares = np.tile(np.eye(size), (components, 1, 1)), np.full(components, 1 / components)
    return MixedT(
        np.zeros((components, size)), roots, roots.copy(), shares, np.log(shares), cell(4)
    )


def proposing(
    mixture: MixedT, position: Array, target: Target, runs: Array, stream: Array, tally: Array
) -> Calls:
    """Return calls for so many trials. They leave the target's one term current, and no more."""
    buffers = position, target.terms, *np.zeros((2, position.size)), np.zeros(4)
    is_trying = cell()
    begin = Into(is_trying, partial(_begin, mixture, buffers, runs, stream))
    go_on = Into(is_trying, partial(_go_on, mixture, buffers, stream, tally))
    return [begin, While(is_trying, [*target.calls, go_on])]


@internal
def _log_density(mixture: MixedT, point: Array, work: Array) -> float:
    freedom, top, total = mixture.freedom[0], -np.inf, 0.0
    for c in range(mixture.shares.size):
        square = 0.0
        for i in range(point.size):
            work[i] = point[i] - mixture.centres[c, i]
        for i in range(point.size):
            square += dot(work, mixture.whiteners[c, i]) ** 2
        own = mixture.log_heights[c] - 0.5 * (freedom + point.size) * log1p(square / freedom)
        if own > top:
            top, total = own, 1.0 + total * exp(top - own)
        else:
            total += exp(own - top)
    return top + log(total)


@internal
def _propose(mixture: MixedT, out: Array, work: Array, stream: Array) -> float:
    """Write a proposal, and return its log density."""
    c, left, freedom = 0, next_uniform(stream) - mixture.shares[0], mixture.freedom[0]
    while left > 0.0 and c < mixture.shares.size - 1:
        c += 1
        left -= mixture.shares[c]
    fill_normal(stream, work)
    scale = math.sqrt(freedom / 2 / next_gamma(stream, freedom / 2))
    for i in range(out.size):
        out[i] = mixture.centres[c, i] + scale * dot(work, mixture.roots[c, i])
    return _log_density(mixture, out, work)


@lean_kernel
def _begin(mixture: MixedT, buffers: Arrays, runs: Array, stream: Array) -> float:
    position, log_density, kept, work, numbers = buffers
    for i in range(position.size):
        kept[i] = position[i]
    numbers[_LEFT], numbers[_LOG_DENSITY] = runs[0], log_density[0]
    numbers[_LOG_WEIGHT] = log_density[0] - _log_density(mixture, position, work)
    numbers[_OF_PROPOSAL] = _propose(mixture, position, work, stream)
    return 1.0


@lean_kernel
def _go_on(mixture: MixedT, buffers: Arrays, stream: Array, tally: Array) -> float:
    """Judge the proposal that has been evaluated. Make the next, or go back and return 0."""
    position, log_density, kept, work, numbers = buffers
    log_weight = log_density[0] - numbers[_OF_PROPOSAL]
    tally[1] += 1.0
    if log(next_uniform(stream)) < log_weight - numbers[_LOG_WEIGHT] and log_weight < np.inf:
        tally[0] += 1.0
        numbers[_LOG_DENSITY], numbers[_LOG_WEIGHT] = log_density[0], log_weight
        for i in range(position.size):
            kept[i] = position[i]
    numbers[_LEFT] -= 1.0
    if numbers[_LEFT] > 0.0:
        numbers[_OF_PROPOSAL] = _propose(mixture, position, work, stream)
        return 1.0
    for i in range(position.size):
        position[i] = kept[i]
    log_density[0] = numbers[_LOG_DENSITY]
    return 0.0
