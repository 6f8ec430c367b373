"""Latents that are known to lie in an interval of each row's own, whose ends other steps move."""

from functools import partial

import numpy as np

from pymc_augment.calls.flow import Call
from pymc_augment.compiling import Array, kernel
from pymc_augment.families.base import Family
from pymc_augment.families.logistic import OrderedLogistic
from pymc_augment.families.probit import OrderedProbit
from pymc_augment.families.threshold import fill_bounds
from pymc_augment.variates.elementary import expm1, log, select, softplus


class _Intervals(Family):
    """``shape`` holds each row's two ends in turn, and ``y`` the place of its lower one."""

    def __init__(self, ends: Array) -> None:
        self.shape = np.array(ends, float)
        self.y = np.arange(0, self.shape.size, 2, dtype=np.uint32)

    def open_sides(self) -> tuple[Array, Array]:
        return np.isinf(self.shape[self.y]), np.isinf(self.shape[self.y + 1])


class IntervalProbit(_Intervals, OrderedProbit):
    """With normal errors."""


class IntervalLogistic(_Intervals, OrderedLogistic):
    """With logistic errors."""

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        return partial(_log_likelihood, self.y, eta, shape, out)


@kernel
def _log_likelihood(y: Array, eta: Array, ends: Array, out: Array) -> None:
    """Use ``F(b) - F(a) = F(b) F(-a) (1 - exp(a - b))``."""
    lower, upper = np.empty(y.size), np.empty(y.size)
    for candidate in range(eta.shape[0]):
        fill_bounds(y, ends[candidate], lower, upper)
        for row in range(y.size):
            centre, value = eta[candidate, row], log(-expm1(lower[row] - upper[row]))
            value -= softplus(lower[row] - centre) + softplus(centre - upper[row])
            out[candidate, row] = select(value <= 0.0, value, -np.inf)
