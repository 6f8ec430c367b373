"""The normal, t and Laplace errors of a `Continuous` outcome, perhaps censored (Chib, 1992).

Each law has a kernel for its density, and one for its tail. Those that can be censored are
symmetric, so that an error beyond ``z`` on either side is one below ``-side * z``.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from pymc_augment import costs
from pymc_augment.calls.flow import ON, Arrays, Call, Calls, copying
from pymc_augment.compiling import Array, kernel, summing_kernel
from pymc_augment.families.continuous import Continuous, spread
from pymc_augment.variates.elementary import exp, log, log1p, log_positive, select
from pymc_augment.variates.normal import log_ndtr, ndtri_inside
from pymc_augment.variates.stream import reserve, uniform_at
from pymc_augment.variates.student import fill_precision, fill_student_below
from pymc_augment.variates.student_cdf import EXPANSION_LENGTH, expand, load, log_cdf
from pymc_augment.variates.truncated_normal import level_below, next_extreme, quantile_below

_LOG_2 = math.log(2)
_FINE, _COARSE, _FISHER_SHARE = 1e-3, 0.3, 0.2


class Normal(Continuous):
    """Normal errors. The first entry of its shape is not used.

    Examples
    --------
    >>> from pymc_augment.families.continuous import Measured
    >>> family = Normal(Measured([3.0], [0], [1.0], np.zeros(1)), np.array([1.0, 2.0]))
    >>> family.augment(np.ones(1), np.zeros(1, np.uint64), *(found := np.empty((2, 1))))
    >>> found.ravel()
    array([0.25, 0.5 ])
    """

    row_costs = costs.NORMAL, costs.CENSORED_NORMAL

    @property
    def is_gaussian(self) -> bool:  # type: ignore[override]
        return not (self.is_censored or self.other.size)

    def _weighing(self) -> Callable[..., None]:
        return _normal_tail if self.is_censored else _normal_density

    def completing(self, stream: Array, z: Array) -> Calls:
        return [partial(_complete_normal, self.side, stream, z)]

    def mixing(self, stream: Array, precision: Array, z: Array) -> Calls:
        return [copying(ON, precision)]

    def squaring(self, stream: Array, work: Array, z: Array) -> Calls:
        return [copying(ON, work), partial(_square, stream, work, z)]

    def squares(self, eta: Array) -> Call:
        """Return a call that gives the sum of squared residuals, at a scale of one."""
        return partial(_sum_squares, self._rows, eta)

    def tempered(self, weights: Array) -> Self | None:
        if not self.is_gaussian:
            return None
        part = self.take(slice(None))
        part.known, part.counts = self.known * np.sqrt(weights), self.counts * weights
        return part


class Student(Continuous):
    """Student's t errors, as normals with gamma precisions. Its shape starts with ``nu``."""

    row_costs = costs.T_ERRORS, costs.CENSORED_T_ERRORS
    is_heavy_tailed = True

    @cached_property
    def _expansion(self) -> Array:
        return np.zeros(EXPANSION_LENGTH)

    def _weighing(self) -> Callable[..., None]:
        return partial(_student_tail, self._expansion) if self.is_censored else _student_density

    def completing(self, stream: Array, z: Array) -> Calls:
        return [partial(_complete_student, self.side, self.shape, stream, z)]

    def mixing(self, stream: Array, precision: Array, z: Array) -> Calls:
        return [partial(_mix_student, self.shape, stream, precision, z)]

    def squaring(self, stream: Array, work: Array, z: Array) -> Calls:
        return [*self.mixing(stream, work, z), partial(_square, stream, work, z)]


class Laplace(Continuous):
    """Errors that fall at the rate ``kappa`` above zero, and ``1 / kappa`` below it.

    Its shape starts with ``kappa``, which is 1 if it is censored. An error is normal with mean
    ``(1 / kappa - kappa) v`` and variance ``2 v``, for an exponential ``v`` (Kozumi and Kobayashi,
    2011).
    """

    row_costs = costs.LAPLACE, costs.CENSORED_LAPLACE
    is_kinked, power, order = True, 1.0, 2.0

    def _weighing(self) -> Callable[..., None]:
        return _laplace_tail if self.is_censored else _laplace_density

    def completing(self, stream: Array, z: Array) -> Calls:
        return [partial(_complete_laplace, self.side, stream, z)]

    def mixing(self, stream: Array, precision: Array, z: Array) -> Calls:
        return [partial(_mix_laplace, self.shape, stream, precision, z)]

    def squaring(self, stream: Array, work: Array, z: Array) -> Calls:
        return [partial(_add_wait, self.shape, stream, z)]

    def steps(self, eta: Array, shape: Array, second: Array | None = None) -> tuple[Any, Any]:
        """Spread the kink over the gaps between the candidates, or widely if there is but one."""
        scales = self.distinct_scales(shape, second)
        if len(eta) > 1:
            return _FINE * scales, _FINE * scales + eta.std(axis=0)
        return _FINE * scales, _COARSE * scales

    def derivatives(self, eta: Array, shape: Array) -> tuple[Array, Array]:
        """Few rows may lie near the kink, so mix in the information that a row has on average."""
        slope, curvature = super().derivatives(eta, shape)
        expected = np.mean(np.atleast_2d(self.distinct_scales(shape)) ** -2, axis=0)
        return slope, curvature + _FISHER_SHARE / len(eta) ** 0.5 * self.counts * (
            expected - curvature
        )


@kernel
def _normal_density(rows: Arrays, eta: Array, second: Array, shape: Array, out: Array) -> None:
    y, inverse = rows[0], np.empty(out.shape[1])
    for candidate in range(out.shape[0]):
        centre, values = eta[candidate], out[candidate]
        spread(rows, second[candidate], shape[candidate], inverse, values)
        for row in range(y.size):
            z = (y[row] - centre[row]) * inverse[row]
            value = values[row] - 0.5 * z * z
            values[row] = select(value < np.inf, value, -np.inf)


@summing_kernel
def _sum_squares(rows: Arrays, eta: Array) -> float:
    y, known, total = rows[0], rows[1], 0.0
    for row in range(y.size):
        total += ((y[row] - eta[row]) * known[row]) ** 2
    return total


@kernel
def _normal_tail(rows: Arrays, eta: Array, second: Array, shape: Array, out: Array) -> None:
    y, side, inverse = rows[0], rows[4], np.empty(out.shape[1])
    for candidate in range(out.shape[0]):
        centre, values = eta[candidate], out[candidate]
        spread(rows, second[candidate], shape[candidate], inverse, values)
        for row in range(y.size):
            value = values[row] + log_ndtr(side[row] * (centre[row] - y[row]) * inverse[row])
            values[row] = select(value < np.inf, value, -np.inf)


@kernel
def _complete_normal(side: Array, stream: Array, z: Array) -> None:
    level, origin = np.empty(z.size), reserve(stream, z.size)
    for row in range(z.size):
        level[row] = level_below(-side[row] * z[row], uniform_at(origin, row))
    for row in range(z.size):
        level[row] = quantile_below(-side[row] * z[row], level[row])
    for row in range(z.size):
        if level[row] != level[row]:
            level[row] = next_extreme(stream, -np.inf, -side[row] * z[row])
        z[row] = -side[row] * level[row]


@kernel
def _square(stream: Array, precision: Array, score: Array) -> None:
    """Write half the square of a standardised error, plus that of a fresh one."""
    origin = reserve(stream, score.size)
    for row in range(score.size):
        fresh = ndtri_inside(uniform_at(origin, row))
        score[row] = 0.5 * (score[row] * score[row] / precision[row] + fresh * fresh)


@kernel
def _student_density(rows: Arrays, eta: Array, second: Array, shape: Array, out: Array) -> None:
    y, inverse = rows[0], np.empty(out.shape[1])
    for candidate in range(out.shape[0]):
        centre, values, nu = eta[candidate], out[candidate], shape[candidate, 0]
        spread(rows, second[candidate], shape[candidate], inverse, values)
        level = math.lgamma(0.5 * nu + 0.5) - math.lgamma(0.5 * nu) - 0.5 * np.log(nu)
        if nu > 1e4:  # Those terms cancel; this is their series.
            level = -0.5 * _LOG_2 - 0.25 / nu
        power, share = 0.5 * (nu + 1.0), 1.0 / nu
        for row in range(y.size):
            z = (y[row] - centre[row]) * inverse[row]
            value = values[row] + level - power * log1p(share * z * z)
            values[row] = select(value < np.inf, value, -np.inf)


@kernel
def _student_tail(
    last: Array, rows: Arrays, eta: Array, second: Array, shape: Array, out: Array
) -> None:
    y, side, inverse = rows[0], rows[4], np.empty(out.shape[1])
    for candidate in range(out.shape[0]):
        centre, values = eta[candidate], out[candidate]
        spread(rows, second[candidate], shape[candidate], inverse, values)
        expand(shape[candidate, 0], last)
        expansion = load(last)
        for row in range(y.size):
            limit = side[row] * (centre[row] - y[row]) * inverse[row]
            value = values[row] + log_cdf(limit, expansion)
            values[row] = select(value < np.inf, value, -np.inf)


@kernel
def _complete_student(side: Array, shape: Array, stream: Array, z: Array) -> None:
    upper = np.empty(z.size)
    for row in range(z.size):
        upper[row] = -side[row] * z[row]
    fill_student_below(stream, shape[0], upper, z)
    for row in range(z.size):
        z[row] *= -side[row]


@kernel
def _mix_student(shape: Array, stream: Array, precision: Array, z: Array) -> None:
    fill_precision(stream, shape[0], z, precision)
    for row in range(z.size):
        z[row] *= precision[row]


@kernel
def _laplace_density(rows: Arrays, eta: Array, second: Array, shape: Array, out: Array) -> None:
    y, inverse = rows[0], np.empty(out.shape[1])
    for candidate in range(out.shape[0]):
        centre, values, kappa = eta[candidate], out[candidate], shape[candidate, 0]
        spread(rows, second[candidate], shape[candidate], inverse, values)
        below, level = -1.0 / kappa, -np.log(kappa + 1.0 / kappa)
        for row in range(y.size):
            z = (y[row] - centre[row]) * inverse[row]
            value = values[row] + level - z * select(z > 0.0, kappa, below)
            values[row] = select(value < np.inf, value, -np.inf)


@kernel
def _laplace_tail(rows: Arrays, eta: Array, second: Array, shape: Array, out: Array) -> None:
    y, side, inverse = rows[0], rows[4], np.empty(out.shape[1])
    for candidate in range(out.shape[0]):
        centre, values = eta[candidate], out[candidate]
        spread(rows, second[candidate], shape[candidate], inverse, values)
        for row in range(y.size):
            upper = side[row] * (centre[row] - y[row]) * inverse[row]
            value = values[row] + select(upper > 0.0, log1p(-0.5 * exp(-upper)), upper - _LOG_2)
            values[row] = select(value < np.inf, value, -np.inf)


@kernel
def _complete_laplace(side: Array, stream: Array, z: Array) -> None:
    origin = reserve(stream, z.size)
    for row in range(z.size):
        upper, uniform = -side[row] * z[row], uniform_at(origin, row)
        twice = uniform * select(upper > 0.0, 2.0 - exp(-upper), 1.0)  # Of the level, or its share.
        depth = log(select(twice > 1.0, 2.0 - twice, twice))
        z[row] = -side[row] * select(twice > 1.0, -depth, depth + select(upper > 0.0, 0.0, upper))


@kernel
def _mix_laplace(shape: Array, stream: Array, precision: Array, z: Array) -> None:
    """Draw ``1 / v`` from its inverse Gaussian, in a form that also holds where ``z`` is zero."""
    drift, width = 1.0 / shape[0] - shape[0], 1.0 / (shape[0] + 1.0 / shape[0])
    origin = reserve(stream, 2 * z.size)
    for row in range(z.size):
        precision[row] = (width * ndtri_inside(uniform_at(origin, row))) ** 2
    for row in range(z.size):
        centre, half = width * abs(z[row]), precision[row]
        larger = centre + half + math.sqrt(half * (half + 2.0 * centre))
        is_larger = uniform_at(origin, z.size + row) * (centre + larger) <= larger
        precision[row] = 0.5 * select(is_larger, 1.0, larger) / select(is_larger, larger, centre**2)
        z[row] = precision[row] * z[row] - 0.5 * drift


@kernel
def _add_wait(shape: Array, stream: Array, z: Array) -> None:
    """Write each error's loss, which is a unit exponential, plus a fresh one."""
    origin = reserve(stream, z.size)
    for row in range(z.size):
        loss = z[row] * select(z[row] > 0.0, shape[0], -1.0 / shape[0])
        z[row] = loss - log_positive(uniform_at(origin, row))
