"""The probit link: each latent is a unit normal, truncated to its outcome's interval.

The augmentation is that of Albert and Chib (1993).
"""

from functools import partial

import numpy as np

from pymc_augment import costs
from pymc_augment.calls.flow import Call, Calls
from pymc_augment.compiling import Array, kernel
from pymc_augment.families.threshold import Binary, Ordered, fill_bounds
from pymc_augment.variates.elementary import select
from pymc_augment.variates.normal import log_from_tail, scaled_tail, unscale_above_zero
from pymc_augment.variates.stream import reserve, uniform_at
from pymc_augment.variates.truncated_normal import (
    level_below,
    level_between,
    log_mass,
    next_extreme,
    quantile_below,
    quantile_between,
)


class BinaryProbit(Binary):
    """Binary outcomes with ``P(y = 1) = Phi(eta)``.

    Examples
    --------
    >>> family, out = BinaryProbit(np.array([0, 1])), np.empty((1, 2))
    >>> family.log_likelihood(np.ones((1, 2)), family.shape[None], out)
    >>> np.exp(out).round(3)
    array([[0.159, 0.841]])
    """

    unit_precision = True
    cost = costs.PROBIT

    def augmenting(self, eta: Array, stream: Array, precision: Array, score: Array) -> Calls:
        return [partial(_augment_binary, self.y, eta, stream, score)]

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        return partial(_binary_log_likelihood, self.y, eta, out)


class OrderedProbit(Ordered):
    """Ordered outcomes with ``P(y <= k) = Phi(cutpoints[k] - eta)``.

    Examples
    --------
    >>> family, out = OrderedProbit(np.arange(3), np.array([-1.0, 1.0])), np.empty((1, 3))
    >>> family.log_likelihood(np.zeros((1, 3)), family.shape[None], out)
    >>> np.exp(out).round(3)
    array([[0.159, 0.683, 0.159]])
    """

    unit_precision = True
    cost = costs.ORDERED_PROBIT

    def augmenting(self, eta: Array, stream: Array, precision: Array, score: Array) -> Calls:
        return self._in_order(partial(_augment_ordered, self.y, self.shape, eta, stream, score))

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        return partial(_ordered_log_likelihood, self.y, shape, eta, out)


@kernel
def _augment_binary(y: Array, eta: Array, stream: Array, score: Array) -> None:
    # With sign = 2 y - 1, the outcome says that -sign * error is below sign * eta.
    origin = reserve(stream, y.size)
    for row in range(y.size):
        score[row] = level_below(select(y[row] > 0, eta[row], -eta[row]), uniform_at(origin, row))
    extremes = 0
    for row in range(y.size):
        sign = select(y[row] > 0, 1.0, -1.0)
        draw = quantile_below(sign * eta[row], score[row])
        score[row] = -sign * draw
        extremes += draw != draw
    if extremes:
        for row in range(y.size):
            if score[row] != score[row]:
                sign = select(y[row] > 0, 1.0, -1.0)
                score[row] = -sign * next_extreme(stream, -np.inf, sign * eta[row])


@kernel
def _binary_log_likelihood(y: Array, eta: Array, out: Array) -> None:
    for candidate in range(eta.shape[0]):
        centre, own = eta[candidate], out[candidate]
        for row in range(y.size):
            own[row] = scaled_tail(abs(centre[row]))
        for row in range(y.size):
            own[row] = unscale_above_zero(select(y[row] > 0, 1.0, -1.0) * centre[row], own[row])
        for row in range(y.size):
            value = log_from_tail(select(y[row] > 0, 1.0, -1.0) * centre[row], own[row])
            own[row] = select(value == value, value, -np.inf)


@kernel
def _augment_ordered(y: Array, cutpoints: Array, eta: Array, stream: Array, score: Array) -> float:
    lower, upper = np.empty(y.size), np.empty(y.size)
    in_order = fill_bounds(y, cutpoints, lower, upper)
    origin = reserve(stream, y.size)
    for row in range(y.size):
        uniform = uniform_at(origin, row)
        score[row] = level_between(lower[row] - eta[row], upper[row] - eta[row], uniform)
    extremes = 0
    for row in range(y.size):
        draw = quantile_between(lower[row] - eta[row], upper[row] - eta[row], score[row])
        score[row] = draw
        extremes += draw != draw
    if extremes:
        for row in range(y.size):
            if score[row] != score[row]:
                score[row] = next_extreme(stream, lower[row] - eta[row], upper[row] - eta[row])
    return select(in_order, 1.0, 0.0)


@kernel
def _ordered_log_likelihood(y: Array, cutpoints: Array, eta: Array, out: Array) -> None:
    lower, upper = np.empty(y.size), np.empty(y.size)
    for candidate in range(eta.shape[0]):
        in_order = fill_bounds(y, cutpoints[candidate], lower, upper)
        for row in range(y.size):
            centre = eta[candidate, row]
            value = log_mass(lower[row] - centre, upper[row] - centre, upper[row] - lower[row])
            out[candidate, row] = select(in_order, value, -np.inf)
