"""The distribution of a latent's error under each link, confined to an interval.

An outcome says that the error ``z - eta`` fell between two bounds. F is the error's distribution
function and f its density. Everything is worked in logs, and on the side of zero where F is
small, so that a gross outlier keeps its digits.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from pymc_augment.compiling import Array

_TINY = 1e-300


def log_cdf(link: str, x: Any, nu: Any = None) -> Array:
    """Return log F(x)."""
    if link == "probit":
        return special.log_ndtr(x)
    if link == "logit":
        return special.log_expit(x)
    tail = special.stdtr(nu, -np.abs(x))
    with np.errstate(all="ignore"):
        log_tail = np.log(tail)
        if (lost := (tail < _TINY) & np.isfinite(x)).any():
            log_tail = np.where(
                lost, _t_tail_moment(x, nu) + np.log((nu - 1) / nu / abs(x)), log_tail
            )
    return np.where(x < 0, log_tail, np.log1p(-tail))


def _t_tail_moment(x: Any, nu: Any) -> Array:
    """Return the log of f(x) (nu + x**2) / (nu - 1), which is the integral of t f(t) beyond x."""
    constant = 0.5 * np.log(nu) - special.betaln(nu / 2, 0.5) - np.log(nu - 1)
    return constant - (nu - 1) / 2 * np.log1p(x**2 / nu)


def _log_tail_moment(link: str, x: Any, nu: Any) -> Array:
    """Return the log of the integral of t f(t) from x to infinity; it is even in x."""
    if link == "probit":
        return -0.5 * (np.square(x) + np.log(2 * np.pi))
    if link == "t":
        return _t_tail_moment(x, nu)
    size = np.minimum(np.abs(x), 1 / _TINY)
    small = np.exp(-np.minimum(size, 40))
    return np.log(size / (1 + small) + np.log1p(small) / small) - size


def _log_difference(larger: Array, smaller: Array) -> Array:
    return larger + np.log(-np.expm1(smaller - larger))


class LatentErrors:
    """The errors of some rows at some draws, given the outcomes.

    Parameters
    ----------
    link : {"probit", "logit", "t"}
    y : ndarray
        Each row's level.
    eta : ndarray
        Draws x rows.
    cutpoints : ndarray or None
        Draws x cut-points, or draws x rows x cut-points. None for a binary outcome, whose one
        cut-point is zero.
    nu : ndarray or None
        The t-link's degrees of freedom at each draw, and perhaps each row.

    Attributes
    ----------
    log_mass : ndarray
        The log probability of each outcome, draws x rows.
    """

    def __init__(
        self, link: str, y: Array, eta: Array, cutpoints: Array | None, nu: Array | None
    ) -> None:
        self._link = link
        self._nu: Any = None if nu is None else np.reshape(nu, (len(eta), -1)).astype(float)
        self._lower: Any = -np.inf
        if cutpoints is None:
            self._sign = np.where(y == 0, 1.0, -1.0)
            self._upper = -self._sign * eta
        else:
            by_row = cutpoints.astype(float).reshape(len(eta), -1, cutpoints.shape[-1])
            edges = np.pad(by_row, [(0, 0), (0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
            row = np.arange(y.size) % edges.shape[1]
            lower, upper = edges[:, row, y] - eta, edges[:, row, y + 1] - eta
            self._sign = np.where(lower > -upper, -1.0, 1.0)
            self._lower = np.where(self._sign > 0, lower, -upper)
            self._upper = np.where(self._sign > 0, upper, -lower)
        self._log_lower = log_cdf(link, self._lower, self._nu)
        self._log_upper = log_cdf(link, self._upper, self._nu)
        with np.errstate(all="ignore"):
            log_mass = _log_difference(self._log_upper, self._log_lower)
        self.log_mass = np.where(np.isnan(log_mass), -np.inf, log_mass)

    @cached_property
    def _scores(self) -> tuple[Array, Array]:
        if self._link == "probit":
            return self._lower, self._upper
        # Where F rounds to 1, any score of over 38 leaves out the same nothing.
        upper = np.minimum(special.ndtri_exp(self._log_upper), 40)
        return special.ndtri_exp(self._log_lower), upper

    def _per_mass(self, link: str, bound: Any) -> Array:
        with np.errstate(all="ignore"):
            return np.exp(_log_tail_moment(link, bound, self._nu) - self.log_mass)

    def mean(self) -> Array:
        """Return each error's mean, or NaN for a t-link with nu <= 1, which may have none."""
        lower, upper = (self._per_mass(self._link, x) for x in (self._lower, self._upper))
        with np.errstate(invalid="ignore"):
            mean = self._sign * (lower - upper)
        return mean if self._nu is None else np.where(self._nu > 1, mean, np.nan)

    def score_moments(self) -> tuple[Array, Array]:
        """Return the mean and the mean square of the normal score, ``ndtri(F(error))``."""
        lower, upper = self._scores
        at_lower, at_upper = self._per_mass("probit", lower), self._per_mass("probit", upper)
        square = 1 + np.where(np.isfinite(lower), lower, 0) * at_lower - upper * at_upper
        return self._sign * (at_lower - at_upper), square

    def outlier_probability(self, threshold: float) -> Array:
        """Return the probability that the normal score is beyond ``threshold`` in size."""
        log_tail = special.log_ndtr(-threshold)
        left = np.exp(np.minimum(self._log_upper, log_tail) - self.log_mass)
        left -= np.exp(np.minimum(self._log_lower, log_tail) - self.log_mass)
        # An interval leans to the left, so one that reaches the right tail has ample mass.
        right = np.maximum(np.exp(log_tail) + np.expm1(self._log_upper), 0)
        return np.minimum(left + right / np.maximum(np.exp(self.log_mass), _TINY), 1)

    def mean_weight(self) -> Array:
        """Return the mean of each t error's precision.

        Weighting Gamma(nu / 2, nu / 2) by its variable makes the error a t with two more degrees
        of freedom, of scale ``sqrt(nu / (nu + 2))``.
        """
        nu = self._nu
        lower, upper = (
            log_cdf("t", bound * np.sqrt(1 + 2 / nu), nu + 2)
            for bound in (self._lower, self._upper)
        )
        return np.exp(_log_difference(upper, lower) - self.log_mass)

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw each error, by the inverse of its distribution function."""
        log_share = self.log_mass - rng.standard_exponential(self.log_mass.shape)
        log_p = np.minimum(np.logaddexp(self._log_lower, log_share), -1e-16)
        if self._link == "probit":
            errors = special.ndtri_exp(log_p)
        elif self._link == "logit":
            errors = log_p - np.log(-np.expm1(log_p))
        else:
            errors = special.stdtrit(self._nu, np.maximum(np.exp(log_p), _TINY))
        return self._sign * np.clip(errors, self._lower, self._upper)

    def draw_weights(self, errors: Array, rng: np.random.Generator) -> Array:
        """Draw each t error's precision, given the error."""
        return rng.gamma((self._nu + 1) / 2, 2 / (self._nu + errors**2))
