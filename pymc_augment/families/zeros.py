"""Counts with extra zeros, and counts with none."""

from functools import cached_property, partial

import numpy as np

from pymc_augment import costs
from pymc_augment.calls.flow import ON, Call, Calls, copying, together
from pymc_augment.compiling import Array, inlined, kernel
from pymc_augment.families.base import Family
from pymc_augment.families.pair import Paired, Partner
from pymc_augment.families.polya_gamma import BinomialLogit, NegativeBinomialLog
from pymc_augment.families.probit import BinaryProbit
from pymc_augment.families.warped import Warped
from pymc_augment.variates.elementary import (
    exp,
    exp_share,
    expm1,
    log,
    log1p,
    log1p_difference,
    log_positive,
    select,
    softplus,
)
from pymc_augment.variates.normal import log_ndtr
from pymc_augment.variates.stream import reserve, uniform_at

_NEGLIGIBLE = -36.0  # Below this, an exponential is lost beside one.
_CERTAIN = -1000.0  # Below this log mean, a count that is not zero is one.


class Inflated(Warped, Paired):
    """A row is one of ``counts`` with the chance ``F(other)``, and otherwise zero.

    Its latent says which. The log likelihood of ``counts`` must hold every constant at a zero.

    Examples
    --------
    >>> family, out = Inflated(BinomialLogit(np.array([0, 1]), 1), "logit"), np.empty((1, 2))
    >>> family.log_likelihood(np.zeros((1, 2)), family.shape[None], out)
    >>> np.exp(out).round(3)
    array([[0.75, 0.25]])
    """

    by_row = ("y", "other", "counts")

    def __init__(self, counts: Family, link: str) -> None:
        self.counts, self.is_probit = counts, int(link == "probit")
        self.y, self.shape, self.corrected = counts.y.astype(float), counts.shape, counts.corrected
        self.other = np.zeros(counts.rows)
        self.cost = counts.cost.plus(costs.INFLATION)

    @cached_property
    def _inner(self) -> Family:
        return self.counts

    def choosing(self, eta: Array, gate: Array, stream: Array, out: Array) -> Calls:
        """Return calls that draw whether each row is a count, as 0 or 1."""
        weighing = self.counts.evaluating(eta[None], self.shape[None], out[None])
        return [weighing, partial(_choose, self.y, self.is_probit, gate, stream, out)]

    def _warping(self, eta: Array, stream: Array, gain: Array, shift: Array) -> Calls:
        return self.choosing(eta, self.other, stream, gain)

    def pairing(self, eta: Array, second: Array, shape: Array, out: Array) -> Calls:
        inflating = partial(_inflate, self.y, self.is_probit, second, out)
        return [self.counts.evaluating(eta, shape, out), inflating]

    def partner(self) -> Partner:
        return _Gate(self)

    def outcomes(self) -> Array:
        return self.counts.outcomes()

    def open_sides(self) -> tuple[Array, Array]:
        may_fall, may_rise = self.counts.open_sides()
        return may_fall, may_rise | (self.y == 0)


class _Gate(Warped, Partner):
    """Given which rows are counts, the chance of that is a binary regression."""

    first: Inflated

    @cached_property
    def _inner(self) -> Family:
        zeros = np.zeros(self.rows)
        return BinaryProbit(zeros) if self.first.is_probit else BinomialLogit(zeros, 1)

    def _warping(self, eta: Array, stream: Array, gain: Array, shift: Array) -> Calls:
        choosing = self.first.choosing(self.other, eta, stream, gain)
        return [*choosing, partial(_narrow, gain, self._inner.y), copying(ON, gain)]

    def open_sides(self) -> tuple[Array, Array]:
        return self.y == 0, np.ones(self.rows, bool)


class Positive(Warped):
    """Poisson or negative binomial ``counts``, given that they are not zero.

    Its latent is the number of zeros that were rejected before the count. They add to a Poisson's
    exposure, and to a negative binomial's failures.

    Examples
    --------
    >>> family = Positive(NegativeBinomialLog(np.array([1]), np.ones(1)))
    >>> family.log_likelihood(np.zeros((1, 1)), family.shape[None], out := np.empty((1, 1)))
    >>> np.exp(out).round(3)
    array([[0.5]])
    """

    by_row = ("y", "counts")

    def __init__(self, counts: Family) -> None:
        self.counts, self.y, self.shape = counts, counts.y, counts.shape
        self.corrected = counts.corrected
        self.cost = counts.cost.plus(costs.TRUNCATION)

    @cached_property
    def _inner(self) -> Family:
        if isinstance(self.counts, NegativeBinomialLog):
            return BinomialLogit(self.y, self.y + 1)
        return self.counts

    def _warping(self, eta: Array, stream: Array, gain: Array, shift: Array) -> Calls:
        calls: list[Call] = [
            copying(ON, gain),
            partial(_draw_tries, self.shape, eta, stream, shift),
        ]
        if isinstance(inner := self._inner, BinomialLogit):
            calls.append(partial(_as_trials, self.y, self.shape, shift, inner.trials))
        return calls

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        held = np.empty(eta.shape)
        holding, truncating = (
            partial(_hold, self.y, eta, held),
            partial(_truncate, held, shape, out),
        )
        return together([holding, self.counts.evaluating(held, shape, out), truncating])

    def open_sides(self) -> tuple[Array, Array]:
        return self.y == 1, np.zeros(self.rows, bool)


@kernel
def _inflate(y: Array, is_probit: int, gate: Array, out: Array) -> None:
    for candidate in range(out.shape[0]):
        odds, values = gate[candidate], out[candidate]
        if is_probit:
            for row in range(y.size):
                counted, against = values[row] + log_ndtr(odds[row]), log_ndtr(-odds[row])
                either = max(counted, against) + softplus(-abs(counted - against))
                value = select(y[row] > 0.0, counted, either)
                values[row] = select(value < np.inf, value, -np.inf)
        else:
            for row in range(y.size):
                counted, is_count = values[row] + odds[row], y[row] > 0.0
                share = select(is_count, 0.0, exp_share(-abs(counted)))
                # Not from `counted`, in which huge odds leave nothing of the count.
                as_count = values[row] + min(odds[row], 0.0)
                value = select(is_count | (counted > 0.0), as_count, -max(odds[row], 0.0))
                value += log1p_difference(share, exp_share(-abs(odds[row])))
                values[row] = select(value < np.inf, value, -np.inf)


@kernel
def _choose(y: Array, is_probit: int, gate: Array, stream: Array, out: Array) -> None:
    """Turn each row's log likelihood as a count into a draw of whether it is one."""
    if is_probit:
        for row in range(y.size):
            out[row] += log_ndtr(gate[row]) - log_ndtr(-gate[row]) - gate[row]
    origin = reserve(stream, y.size)
    for row in range(y.size):
        is_count = uniform_at(origin, row) * (1.0 + exp(-out[row] - gate[row])) < 1.0
        out[row] = select(is_count | (y[row] > 0.0), 1.0, 0.0)


@kernel
def _narrow(values: Array, out: Array) -> None:
    for row in range(out.size):
        out[row] = values[row] > 0.0


@inlined
def _log_alpha(shape: Array) -> float:
    return np.log(shape[0]) if shape.size else np.inf


@inlined
def _against_zero(eta: float, log_alpha: float, alpha: float) -> float:
    """Return minus the log chance of a zero. With a huge ``alpha`` it is a Poisson's."""
    odds = eta - log_alpha
    return select(odds < _NEGLIGIBLE, exp(eta), alpha * softplus(odds))


@kernel
def _hold(y: Array, eta: Array, out: Array) -> None:
    """Hold the rows of a one where that is certain, since further down only rounding changes."""
    for candidate in range(out.shape[0]):
        centre, held = eta[candidate], out[candidate]
        for row in range(y.size):
            held[row] = select((y[row] == 1.0) & (centre[row] < _CERTAIN), _CERTAIN, centre[row])


@kernel
def _truncate(eta: Array, shape: Array, out: Array) -> None:
    for candidate in range(out.shape[0]):
        log_alpha, centre, values = _log_alpha(shape[candidate]), eta[candidate], out[candidate]
        alpha = np.exp(log_alpha)
        for row in range(values.size):
            depth = _against_zero(centre[row], log_alpha, alpha)
            value = values[row] - select(depth < 1e-300, centre[row], log(-expm1(-depth)))
            values[row] = select(value < np.inf, value, -np.inf)


@kernel
def _draw_tries(shape: Array, eta: Array, stream: Array, out: Array) -> None:
    """Write the log of the geometric number of tries that each positive count took."""
    log_alpha, origin = _log_alpha(shape), reserve(stream, eta.size)
    alpha = np.exp(log_alpha)
    for row in range(eta.size):
        depth = _against_zero(eta[row], log_alpha, alpha)
        wait = -log_positive(uniform_at(origin, row))
        is_endless = depth < 1e-300
        tries = log1p(select(is_endless, wait - 1.0, np.floor(wait / depth)))
        out[row] = tries - select(is_endless, eta[row], 0.0)


@kernel
def _as_trials(y: Array, alpha: Array, log_tries: Array, trials: Array) -> None:
    """Write a negative binomial's trials, and in place of the tries, the shift to its log odds."""
    log_alpha = np.log(alpha[0])
    for row in range(y.size):
        trials[row], log_tries[row] = y[row] + exp(log_alpha + log_tries[row]), -log_alpha
