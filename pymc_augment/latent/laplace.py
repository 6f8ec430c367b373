"""The Laplace approximation to the posterior of a latent Gaussian model."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from pymc_augment.compiling import Array
from pymc_augment.latent.inputs import ROUNDING, is_covariance, numbers, per_point, symmetric_matrix
from pymc_augment.latent.likelihoods import make_likelihood
from pymc_augment.latent.newton import find_mode
from pymc_augment.latent.solvers import SOLVERS

# A predictive covariance is a difference, so it carries more rounding than a kernel does.
_PREDICTION_ROUNDING = 1e-5


class LatentLaplace:
    """Approximate the posterior of ``f ~ N(mean, K)`` by a normal at its mode.

    This is an approximation, unlike the package's steps. It follows algorithm 5.5 of Margossian's
    thesis, with its 2022 erratum. W is minus the second derivative of the log likelihood.

    Parameters
    ----------
    K : array_like, points x points
        The prior covariance, of at most 20,000 points. It may be singular.
    y : array_like
        One outcome a point: 0 or 1, or a count.
    family : {"logit", "probit", "t", "poisson", "negative_binomial"}
        A link for binary outcomes, or a distribution of counts with mean ``exposure * exp(f)``.
    solver : {"sqrt_w", "sqrt_k", "lu"}
        ``"sqrt_w"`` needs W >= 0, which only the t-link can break. ``"sqrt_k"`` needs a positive
        definite K. ``"lu"`` needs neither.
    mean : float or array_like, optional
        The prior mean; zero by default.
    exposure : float or array_like, optional
        For counts; one by default.
    alpha : float or array_like, optional
        The negative binomial's shape, as in ``pm.NegativeBinomial``. That family requires it.
    nu : float or array_like, optional
        The t-link's degrees of freedom. That family requires it.
    max_iterations : int
        The most Newton steps to take.

    Attributes
    ----------
    mode : ndarray
        The posterior mode of ``f``, prior mean included.
    log_marginal : float
        The approximate log marginal likelihood, with all its constants.
    iterations : int
        The Newton steps taken.

    Raises
    ------
    ValueError
        If an input is invalid, or the solver's condition fails.
    RuntimeError
        If Newton's method does not converge.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_augment as pma
    >>> def kernel(a, b):
    ...     return np.exp(-0.5 * np.subtract.outer(a, b) ** 2)
    >>> x, new = [-2.0, -1.0, 1.0, 2.0], [-1.5, 1.5]
    >>> fit = pma.LatentLaplace(kernel(x, x), [0, 0, 1, 1], family="probit")
    >>> mean, covariance = fit.predict(kernel(x, new), kernel(new, new))
    >>> np.sign(mean)
    array([-1.,  1.])
    >>> fit.draw(kernel(x, new), kernel(new, new), size=100, rng=0).shape
    (100, 2)
    """

    mode: Array
    log_marginal: float
    iterations: int

    def __init__(
        self,
        K: ArrayLike,
        y: ArrayLike,
        family: str = "logit",
        solver: str = "sqrt_w",
        *,
        mean: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        alpha: ArrayLike | None = None,
        nu: ArrayLike | None = None,
        max_iterations: int = 200,
    ) -> None:
        if not isinstance(solver, str) or solver not in SOLVERS:
            raise ValueError(f"solver must be one of {list(SOLVERS)}, not {solver!r}.")
        _check_count("max_iterations", max_iterations)
        covariance, y = symmetric_matrix("K", K), numbers("y", y)
        if y.shape != (len(covariance),):
            raise ValueError(f"y must have shape ({len(covariance)},) to match K, not {y.shape}.")
        self._mean = per_point("mean", 0.0 if mean is None else mean, y.size)
        # A trial step may overflow; the line search then shortens it.
        with np.errstate(all="ignore"):
            likelihood = make_likelihood(family, y, exposure=exposure, alpha=alpha, nu=nu)
            if not is_covariance(covariance, ROUNDING * covariance.diagonal()):
                raise ValueError(
                    "K is not positive semi-definite, so no solver can use it as a covariance. "
                    "Check the kernel, and compute it in float64 or add jitter to its diagonal."
                )
            self._solver = SOLVERS[solver](covariance)
            try:
                found = find_mode(likelihood, self._solver, self._mean, max_iterations)
                values, _, self._curvature = likelihood.terms(found.latent)
                log_determinant = self._solver.factor(self._curvature)
            except linalg.LinAlgError as error:
                raise RuntimeError(
                    "Newton's method did not converge: K times the likelihood's curvature is too "
                    "ill-conditioned for float64. Check that K and mean are on the scale of the "
                    "linear predictor, or add jitter to K's diagonal."
                ) from error
        self.mode, self._weights, self.iterations = found
        penalty = self._weights @ (self.mode - self._mean)
        self.log_marginal = float(values.sum() - (penalty + log_determinant) / 2)

    def predict(
        self, K_cross: ArrayLike, K_new: ArrayLike, mean_new: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """Return the approximate posterior mean and covariance of ``f`` at new points.

        Parameters
        ----------
        K_cross : array_like, training x new
            The prior covariance between the training and the new points.
        K_new : array_like, new x new
            The prior covariance of the new points.
        mean_new : float or array_like, optional
            Their prior mean. It may be left out when the training points share one prior mean.

        Examples
        --------
        >>> mean, covariance = LatentLaplace([[1.0]], [1]).predict([[0.5]], [[1.0]])
        >>> mean.round(2), covariance.round(2)
        (array([0.2]), array([[0.95]]))
        """
        prior, cross = symmetric_matrix("K_new", K_new), numbers("K_cross", K_cross)
        expected = (self.mode.size, len(prior))
        if cross.shape != expected:
            raise ValueError(f"K_cross must be training x new, {expected}, not {cross.shape}.")
        if mean_new is None:
            if np.ptp(self._mean) > 0:
                raise ValueError("The prior mean varies by point, so give mean_new as well.")
            mean_new = self._mean[0]
        # At the mode the weights equal the likelihood's gradient, without its rounding times W.
        mean = per_point("mean_new", mean_new, len(prior)) + cross.T @ self._weights
        explained = cross.T @ self._solver.solve(self._curvature[:, None] * cross)
        covariance = prior - (explained + explained.T) / 2
        if not is_covariance(covariance, _PREDICTION_ROUNDING * prior.diagonal()):
            raise ValueError(
                "The predictive covariance is not positive semi-definite. K, K_cross (training x "
                "new) and K_new must come from one kernel."
            )
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
        return mean, covariance

    def draw(
        self,
        K_cross: ArrayLike,
        K_new: ArrayLike,
        size: int = 1000,
        rng: np.random.Generator | int | None = None,
        mean_new: ArrayLike | None = None,
    ) -> Array:
        """Return size x new draws of ``f`` from the normal that `predict` gives.

        Parameters
        ----------
        K_cross, K_new, mean_new
            As for `predict`.
        size : int
            The number of draws.
        rng : numpy.random.Generator or int, optional
            A generator or a seed.

        Examples
        --------
        >>> LatentLaplace([[1.0]], [1]).draw([[0.5]], [[1.0]], size=3, rng=0).shape
        (3, 1)
        """
        _check_count("size", size)
        mean, covariance = self.predict(K_cross, K_new, mean_new)
        # Not Cholesky: repeated or close new points make the covariance singular.
        variances, axes = linalg.eigh(covariance, overwrite_a=True, driver="evd")
        noise = np.random.default_rng(rng).standard_normal((size, mean.size))
        return mean + (noise * np.sqrt(np.maximum(variances, 0))) @ axes.T


def _check_count(name: str, value: object) -> None:
    if not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")
