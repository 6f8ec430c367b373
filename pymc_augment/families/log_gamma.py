"""Outcomes whose likelihood is a Poisson kernel ``exp(k t - exp(t))`` in a linear function ``t``.

A latent gamma variate, added to ``exp(t)``, raises ``k`` to a whole number. The log of that sum is
a log-gamma error, for which the auxiliary mixtures stand in.
"""

import math
from functools import cached_property, partial

import numpy as np

from pymc_augment import costs
from pymc_augment.calls.flow import Call, Calls, Into, When, cell
from pymc_augment.compiling import Array, inlined, kernel
from pymc_augment.families import arrivals
from pymc_augment.families.base import Family
from pymc_augment.families.mixtures import gamma_mixtures, last_gap_mixture
from pymc_augment.families.warped import Warped
from pymc_augment.variates.elementary import exp, expm1, log, log1p, log_positive, select
from pymc_augment.variates.gamma import fill_gamma
from pymc_augment.variates.stream import reserve, uniform_at

BEFORE, AT, AFTER = -1, 0, 1
"""When a row's event came, against its recorded time."""
_NEGLIGIBLE = -36.0  # Below this, exp(t) is lost beside one.


class LogGamma(Family):
    """Errors ``eta = log(G / order)``, with ``G ~ Gamma(order)``. The cell ``order`` may change."""

    corrected = True

    def __init__(self, rows: int, order: float) -> None:
        self.y, self.shape = np.zeros(rows), np.empty(0)
        self.order, self.base_correction = cell(order), cell()
        normals = max(tier.shape[1] for tier in (last_gap_mixture(), *gamma_mixtures(np.ones(1))))
        starts = np.arange(0, rows, arrivals.BLOCK)
        self._latents = arrivals.Latents(
            log_times=self.y,
            rows=np.arange(rows, dtype=np.uint32),
            mixtures=np.zeros(rows, np.uint32),
            blocks=np.column_stack([starts, np.diff(starts, append=rows), starts]).astype(np.int64),
            table=np.zeros((1, 1 + 3 * normals)),
            work=np.empty((normals + 4, arrivals.BLOCK)),
        )
        self.refit()

    def refit(self) -> None:
        """Take the mixture for the present order."""
        [[mixture]] = [last_gap_mixture()] if self.order == 1 else gamma_mixtures(self.order)
        self._latents.table[0, : 1 + mixture.size] = *self.order, *mixture.ravel()
        self._latents.blocks[:, 2] = len(mixture)

    def augmenting(self, eta: Array, stream: Array, precision: Array, score: Array) -> Calls:
        weighing = partial(arrivals.weigh, eta, self._latents, stream, precision, score)
        return [Into(self.base_correction, weighing)]

    def correcting(self, eta: Array, out: Array) -> Calls:
        return [Into(out, arrivals.correction(eta, self._latents))]

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        return partial(arrivals.log_likelihood, eta, self.y + self.order, self.y, out)

    def open_sides(self) -> tuple[Array, Array]:
        return self.y != 0, self.y != 0


class FirstEvent(Warped):
    """The first event of a process whose cumulative hazard is ``exp(t)``.

    For a Weibull time with scale ``exp(eta)``, ``t = alpha * (log(time) - eta)``. With no ``alpha``
    it is ``eta`` itself, and an event `BEFORE` is a success under the complementary log-log link.

    Parameters
    ----------
    when : ndarray
        `BEFORE`, `AT` or `AFTER`, for each row.
    log_times : ndarray or float
    alpha : ndarray
        One value or none. That very array becomes `shape`.

    Examples
    --------
    >>> family, out = FirstEvent(np.array([BEFORE, AFTER]), 0.0, np.empty(0)), np.empty((1, 2))
    >>> family.log_likelihood(np.zeros((1, 2)), family.shape[None], out)
    >>> np.exp(out).round(3)
    array([[0.632, 0.368]])
    """

    corrected = True
    by_row = ("y", "when")

    def __init__(self, when: Array, log_times: Array | float, alpha: Array) -> None:
        self.when, self.shape = np.array(when, np.int8), np.ascontiguousarray(alpha, float)
        self.y = np.array(np.broadcast_to(log_times, self.when.shape), float)
        self._any_before = int((self.when == BEFORE).any())
        self.cost = costs.CLOGLOG if self._any_before else costs.WEIBULL
        self.is_continuous = bool(self.shape.size)

    @cached_property
    def _inner(self) -> Family:
        return LogGamma(self.rows, 1)

    def _warping(self, eta: Array, stream: Array, gain: Array, shift: Array) -> Calls:
        return [partial(_draw_events, (self.y, self.when), self.shape, eta, stream, gain, shift)]

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        rows = self.y, self.when
        return partial(_event_log_likelihood, rows, self._any_before, eta, shape, out)

    def outcomes(self) -> Array:
        return np.column_stack([self.y, self.when])

    def open_sides(self) -> tuple[Array, Array]:
        sides = self.when == BEFORE, self.when == AFTER
        return sides if self.shape.size else sides[::-1]

    def unit(self, shape: Array) -> float:
        return 1 / shape.mean() if shape.size else 1.0

    def densities(self) -> float:
        return float(np.sum(self.when == AT))


class GammaLog(Warped):
    """Positive outcomes with mean ``exp(eta)``, and the shape ``alpha`` that `shape` holds.

    Examples
    --------
    >>> family, out = GammaLog(np.log([2.0]), np.ones(1)), np.empty((1, 1))
    >>> family.log_likelihood(np.zeros((1, 1)), family.shape[None], out)
    >>> round(math.exp(out.sum()) / 2.0, 3)  # The density of log(y), over y.
    0.135
    """

    corrected = is_continuous = True
    cost = costs.GAMMA

    def __init__(self, log_y: Array, alpha: Array) -> None:
        self.y, self.shape = np.array(log_y, float), np.ascontiguousarray(alpha, float)

    @cached_property
    def _inner(self) -> LogGamma:
        return LogGamma(self.rows, 1)

    def _warping(self, eta: Array, stream: Array, gain: Array, shift: Array) -> Calls:
        changed, orders = cell(), (self.shape, self._inner.order)
        drawing = partial(_raise_order, self.y, orders, eta, stream, gain, shift)
        return [Into(changed, drawing), When(changed, [self._inner.refit])]

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        return partial(_gamma_log_likelihood, self.y, eta, shape, out)

    def open_sides(self) -> tuple[Array, Array]:
        return np.zeros(self.rows, bool), np.zeros(self.rows, bool)

    def unit(self, shape: Array) -> float:
        return max(shape.mean(), 1.0) ** -0.5

    def densities(self) -> float:
        return float(self.rows)


@inlined
def _power(shape: Array) -> float:
    return shape[0] if shape.size else -1.0


@kernel
def _event_log_likelihood(
    rows: tuple[Array, Array], any_before: int, eta: Array, shape: Array, out: Array
) -> None:
    log_times, when = rows
    for candidate in range(out.shape[0]):
        power, centre, result = _power(shape[candidate]), eta[candidate], out[candidate]
        log_power = np.log(power) if shape.shape[1] else 0.0
        if any_before:
            for row in range(when.size):
                t = power * (log_times[row] - centre[row])
                hazard = exp(t)
                before = select(t < _NEGLIGIBLE, t, log(-expm1(-hazard)))
                value = select(when[row] == AT, t + log_power, 0.0 * log_power) - hazard
                value = select(when[row] == BEFORE, before + 0.0 * log_power, value)
                result[row] = select(value < np.inf, value, -np.inf)
        else:
            for row in range(when.size):
                t = power * (log_times[row] - centre[row])
                value = select(when[row] == AT, t + log_power, 0.0 * log_power) - exp(t)
                result[row] = select(value < np.inf, value, -np.inf)


@kernel
def _draw_events(
    rows: tuple[Array, Array], shape: Array, eta: Array, stream: Array, gain: Array, shift: Array
) -> None:
    """Draw the cumulative hazard at each event: a unit exponential, on its side of ``exp(t)``."""
    (log_times, when), power, origin = rows, _power(shape), reserve(stream, eta.size)
    for row in range(eta.size):
        t, uniform = power * (log_times[row] - eta[row]), uniform_at(origin, row)
        hazard = exp(t)
        growth = select(when[row] == BEFORE, uniform * expm1(-hazard), uniform - 1.0)
        total = select(when[row] == BEFORE, 0.0, hazard) - log1p(growth)
        is_tiny = (when[row] == BEFORE) & (t < _NEGLIGIBLE)
        error = log(select(is_tiny, uniform, total)) + select(is_tiny, t, 0.0)
        gain[row], shift[row] = -power, select(when[row] == AT, t, error) + power * eta[row]


@kernel
def _gamma_log_likelihood(log_y: Array, eta: Array, shape: Array, out: Array) -> None:
    for candidate in range(out.shape[0]):
        alpha, centre, result = shape[candidate, 0], eta[candidate], out[candidate]
        level = alpha * np.log(alpha) - alpha - math.lgamma(alpha)
        if alpha > 1e3:  # Those terms cancel; Stirling's series gives what is left.
            level = 0.5 * math.log(alpha / (2.0 * math.pi)) - 1.0 / (12.0 * alpha)
        for row in range(log_y.size):
            value = level - alpha * arrivals.excess(log_y[row] - centre[row])
            result[row] = select(value < np.inf, value, -np.inf)


@kernel
def _raise_order(
    log_y: Array, orders: tuple[Array, Array], eta: Array, stream: Array, gain: Array, shift: Array
) -> float:
    """Add a gamma variate to ``alpha * y / mean``, up to a whole order; say if that is new."""
    alpha, before = orders[0][0], orders[1][0]
    order = orders[1][0] = max(np.ceil(alpha), 1.0)
    if order > alpha:
        fill_gamma(stream, order - alpha, shift)
    for row in range(eta.size):
        t, extra = log_y[row] - eta[row], select(order > alpha, shift[row], 0.0)
        total = alpha * exp(t) + extra
        error = select(total > 1e-300, log_positive(total / order), t + math.log(alpha / order))
        gain[row], shift[row] = -1.0, error + eta[row]
    return 1.0 if order != before else 0.0
