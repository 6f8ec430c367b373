"""Binomial and negative binomial rows by Pólya-Gamma mixing (Polson, Scott and Windle, 2013).

Both have the likelihood ``p**successes * (1 - p)**failures``. Given a latent
PG(successes + failures, log odds), that is Gaussian in the log odds, with the latent as precision.
"""

import math
from functools import partial
from typing import Self

import numpy as np

from pymc_augment import costs
from pymc_augment.calls.flow import Call, Calls, Into, When, cell
from pymc_augment.compiling import Array, inlined, kernel
from pymc_augment.families.base import Family, whole_numbers
from pymc_augment.families.logistic import bernoulli_log_likelihood
from pymc_augment.variates.elementary import log_positive, polynomial, select, softplus
from pymc_augment.variates.polya_gamma import filling_polya_gamma
from pymc_augment.variates.polya_gamma_unit import fill_unit_polya_gamma

# Stirling's series in 1 / x**2. From _STIRLING_FROM on, the first term left out is below 1e-15.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_STIRLING_FROM = 10.0


class BinomialLogit(Family):
    """Successes out of known trials, with log odds ``eta``.

    Parameters
    ----------
    successes, trials : ndarray
        Whole numbers. When every row has one trial, faster kernels are used.

    Examples
    --------
    >>> family, out = BinomialLogit(np.array([1]), np.array([3])), np.empty((1, 1))
    >>> family.log_likelihood(np.zeros((1, 1)), family.shape[None], out)
    >>> round(math.comb(3, 1) * math.exp(out.sum()), 3)
    0.375
    """

    by_row = ("y", "trials")

    def __init__(self, successes: Array, trials: Array | int) -> None:
        successes, trials = np.broadcast_arrays(successes, trials)
        self.y, self.trials = whole_numbers(successes, "successes"), whole_numbers(trials, "trials")
        if (self.y > self.trials).any():
            row = (self.y > self.trials).argmax()
            raise ValueError(
                f"successes is {self.y[row]:.0f} in row {row}, out of "
                f"{self.trials[row]:.0f} trials. Check that the two are not swapped."
            )
        self.shape = np.empty(0)
        self._bernoulli = bool((self.trials == 1).all())
        if self._bernoulli:
            self.y = self.y.astype(np.int8)
        self.cost = costs.PG_LOGIT if self._bernoulli else costs.BINOMIAL

    def augmenting(self, eta: Array, stream: Array, precision: Array, score: Array) -> Calls:
        scoring = partial(_score, self.y, self.trials, eta, precision, score)
        if self._bernoulli:
            return [partial(fill_unit_polya_gamma, stream, eta, precision), scoring]
        return [*filling_polya_gamma(stream, self.trials, eta, precision), scoring]

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        if self._bernoulli:
            return partial(bernoulli_log_likelihood, self.y, eta, out)
        return partial(_binomial_log_likelihood, self.y, self.trials, eta, out)

    def outcomes(self) -> Array:
        return np.column_stack([self.y, self.trials])

    def tempered(self, weights: Array) -> Self:
        part = self.take(slice(None))
        part.y, part.trials = weights * self.y, weights * self.trials
        part._bernoulli, part.cost = False, costs.BINOMIAL
        return part

    def open_sides(self) -> tuple[Array, Array]:
        return self.y == 0, self.y == self.trials


class NegativeBinomialLog(Family):
    """Counts with mean ``mu = exp(eta)`` and variance ``mu + mu**2 / alpha``.

    Parameters
    ----------
    counts : ndarray
        Whole numbers.
    alpha : ndarray
        One float64. That very array becomes `shape`, so the caller can move it in place.

    Examples
    --------
    >>> family, out = NegativeBinomialLog(np.array([2]), np.array([1.0])), np.empty((1, 1))
    >>> family.log_likelihood(np.zeros((1, 1)), family.shape[None], out)
    >>> round(math.exp(out.sum()) / math.factorial(2), 3)
    0.125
    """

    cost = costs.NEGATIVE_BINOMIAL

    def __init__(self, counts: Array, alpha: Array) -> None:
        self.shape = np.ascontiguousarray(alpha, dtype=np.float64)
        if self.shape.shape != (1,):
            raise ValueError(f"alpha has shape {self.shape.shape}. Pass one value for all rows.")
        self._bind(whole_numbers(counts, "counts"))

    def _bind(self, counts: Array) -> None:
        self._distinct, which = np.unique(counts, return_inverse=True)
        self.y, self._which = counts, which.astype(np.uint32)

    def augmenting(self, eta: Array, stream: Array, precision: Array, score: Array) -> Calls:
        def refuse() -> None:
            raise ValueError(f"alpha is {self.shape[0]}. Give it a positive, finite value.")

        valid, (trials, log_odds) = cell(), np.empty((2, self.rows))
        return [
            Into(valid, partial(_as_binomial, self.y, self.shape, eta, trials, log_odds)),
            When(valid, [], [refuse]),
            *filling_polya_gamma(stream, trials, log_odds, precision),
            partial(_score, self.y, trials, log_odds, precision, score),
        ]

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        counts = self.y, self._distinct, self._which
        return partial(_negative_binomial_log_likelihood, *counts, eta, shape, out)

    def take(self, rows: Array | slice) -> Self:
        part = super().take(rows)
        part._bind(part.y)
        return part

    def open_sides(self) -> tuple[Array, Array]:
        return self.y == 0, np.zeros(self.rows, dtype=bool)


@kernel
def _score(successes: Array, trials: Array, log_odds: Array, precision: Array, out: Array) -> None:
    for row in range(out.size):
        out[row] = successes[row] - 0.5 * trials[row] - precision[row] * log_odds[row]


@kernel
def _as_binomial(counts: Array, alpha: Array, eta: Array, trials: Array, log_odds: Array) -> float:
    """Write a negative binomial's trials and log odds; return 0 if ``alpha`` is not valid."""
    failures, shift = alpha[0], np.log(alpha[0])
    for row in range(counts.size):
        trials[row], log_odds[row] = counts[row] + failures, eta[row] - shift
    return select(abs(shift) < np.inf, 1.0, 0.0)


@inlined
def _log_odds_terms(successes: float, failures: float, log_odds: float) -> float:
    """Return ``successes * log(p) + failures * log(1 - p)``, as two terms of one sign."""
    against = select(log_odds > 0.0, failures, successes)
    loss = select(against > 0.0, against * abs(log_odds), 0.0)
    return -loss - (successes + failures) * softplus(-abs(log_odds))


@kernel
def _binomial_log_likelihood(successes: Array, trials: Array, eta: Array, out: Array) -> None:
    for candidate in range(eta.shape[0]):
        for row in range(trials.size):
            failures = trials[row] - successes[row]
            value = _log_odds_terms(successes[row], failures, eta[candidate, row])
            out[candidate, row] = select(value <= 0.0, value, -np.inf)


@inlined
def _stirling_rest(x: float) -> float:
    inverse = 1.0 / x
    return inverse * polynomial(inverse * inverse, _STIRLING)


@inlined
def _log_rising_factorial(alpha: float, count: float) -> float:
    """Return ``lgamma(alpha + count) - lgamma(alpha)`` for a large alpha, without cancellation."""
    total = alpha + count
    ratio = 1.0 + count / alpha
    log_ratio = log_positive(ratio) + (count / alpha - (ratio - 1.0)) / ratio
    rest = _stirling_rest(total) - _stirling_rest(alpha)
    return (total - 0.5) * log_ratio + count * (log_positive(alpha) - 1.0) + rest


@kernel
def _negative_binomial_log_likelihood(
    counts: Array, distinct: Array, which: Array, eta: Array, shape: Array, out: Array
) -> None:
    rising = np.empty(distinct.size)
    for candidate in range(eta.shape[0]):
        alpha = shape[candidate, 0]
        # The first factors are taken one by one, and Stirling's series takes over from there.
        head = _STIRLING_FROM
        for index in range(distinct.size):
            rising[index] = _log_rising_factorial(alpha + head, distinct[index] - head)
        log_product, index = 0.0, 0
        for factor in range(int(head)):
            if index < distinct.size and distinct[index] == factor:
                rising[index] = log_product
                index += 1
            log_product += math.log(alpha + factor)
        for rest in range(index, distinct.size):
            rising[rest] += log_product
        for row in range(counts.size):
            out[candidate, row] = rising[which[row]]
        log_alpha = select(alpha > 0.0, math.log(alpha), np.nan)
        for row in range(counts.size):
            value = _log_odds_terms(counts[row], alpha, eta[candidate, row] - log_alpha)
            value += out[candidate, row]
            out[candidate, row] = select(value < np.inf, value, -np.inf)
