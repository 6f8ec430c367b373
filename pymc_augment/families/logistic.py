"""Binary and ordered logit by Kolmogorov-Smirnov mixing (Holmes and Held, 2006)."""

from functools import partial

import numpy as np

from pymc_augment import costs
from pymc_augment.calls.flow import Call, Calls
from pymc_augment.compiling import Array, kernel
from pymc_augment.families.threshold import Binary, Ordered, fill_bounds
from pymc_augment.variates.elementary import exp, log1p, select, softplus_from
from pymc_augment.variates.kolmogorov import logistic_above, logistic_between, mix_residuals
from pymc_augment.variates.stream import reserve, uniform_at


class BinaryLogistic(Binary):
    """``y`` is 1 when ``eta`` plus a logistic error is above zero.

    Examples
    --------
    >>> family, out = BinaryLogistic(np.array([0, 1])), np.empty((1, 2))
    >>> family.log_likelihood(np.zeros((1, 2)), family.shape[None], out)
    >>> np.exp(out).round(3).tolist()
    [[0.5, 0.5]]
    """

    cost = costs.KS_LOGIT

    def augmenting(self, eta: Array, stream: Array, precision: Array, score: Array) -> Calls:
        return [
            partial(_binary_residuals, self.y, eta, stream, score),
            partial(mix_residuals, stream, precision, score),
        ]

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        return partial(bernoulli_log_likelihood, self.y, eta, out)


class OrderedLogistic(Ordered):
    """``y`` counts the cut-points below ``eta`` plus a logistic error.

    Examples
    --------
    >>> family, out = OrderedLogistic(np.arange(3), np.log([1 / 3, 3])), np.empty((1, 3))
    >>> family.log_likelihood(np.zeros((1, 3)), family.shape[None], out)
    >>> np.exp(out).round(3).tolist()
    [[0.25, 0.5, 0.25]]
    """

    cost = costs.ORDERED_KS_LOGIT

    def augmenting(self, eta: Array, stream: Array, precision: Array, score: Array) -> Calls:
        return [
            partial(_ordered_residuals, self.y, self.shape, eta, stream, precision, score),
            partial(mix_residuals, stream, precision, score),
        ]

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        return partial(_ordered_log_likelihood, self.y, eta, shape, out)


@kernel
def _binary_residuals(y: Array, eta: Array, stream: Array, out: Array) -> None:
    origin = reserve(stream, y.size)
    for row in range(y.size):
        sign = select(y[row] > 0, 1.0, -1.0)
        out[row] = sign * logistic_above(-sign * eta[row], uniform_at(origin, row))


@kernel
def bernoulli_log_likelihood(y: Array, eta: Array, out: Array) -> None:
    """Write the log likelihood of int8 outcomes at candidates x rows log odds."""
    for candidate in range(eta.shape[0]):
        for row in range(y.size):
            out[candidate, row] = exp(-abs(eta[candidate, row]))
        for row in range(y.size):
            log_odds = eta[candidate, row]
            loss = softplus_from(select(y[row] > 0, -log_odds, log_odds), out[candidate, row])
            out[candidate, row] = select(loss >= 0.0, -loss, -np.inf)


@kernel
def _ordered_residuals(
    y: Array, cutpoints: Array, eta: Array, stream: Array, spare: Array, out: Array
) -> None:
    fill_bounds(y, cutpoints, out, spare)
    origin = reserve(stream, y.size)
    for row in range(y.size):
        lower, upper = out[row] - eta[row], spare[row] - eta[row]
        out[row] = logistic_between(lower, upper, uniform_at(origin, row))


@kernel
def _ordered_log_likelihood(y: Array, eta: Array, cutpoints: Array, out: Array) -> None:
    """Use ``F(b) - F(a) = F(b) F(-a) (1 - exp(a - b))``, whose last factor is free of ``eta``."""
    cuts = cutpoints.shape[1]
    edges, log_width = np.empty(cuts + 2), np.empty(cuts + 1)
    edges[0], edges[-1] = -np.inf, np.inf
    lowers, uppers = np.empty(y.size), np.empty(y.size)
    for candidate in range(eta.shape[0]):
        ordered = True
        for cut in range(cuts):
            edges[cut + 1] = cutpoints[candidate, cut]
            ordered &= edges[cut + 1] >= edges[cut]
        for level in range(cuts + 1):
            width = np.log(-np.expm1(edges[level] - edges[level + 1]))
            log_width[level] = select(ordered, width, -np.inf)
        for row in range(y.size):
            code = np.uint16(y[row])
            lowers[row], uppers[row] = edges[code], edges[code + 1]
            out[candidate, row] = log_width[code]
        for row in range(y.size):
            below, above = lowers[row] - eta[candidate, row], eta[candidate, row] - uppers[row]
            first, second = exp(-abs(below)), exp(-abs(above))
            lowers[row] = first + second + first * second
            uppers[row] = select(below > 0.0, below, 0.0) + select(above > 0.0, above, 0.0)
        for row in range(y.size):
            value = out[candidate, row] - uppers[row] - log1p(lowers[row])
            out[candidate, row] = select(value <= 0.0, value, -np.inf)
