"""Each family's log likelihood in the latent values, with its first two derivatives."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from pymc_augment.compiling import Array
from pymc_augment.families.poisson import PoissonLog
from pymc_augment.latent.inputs import per_point

_PARAMETERS = {
    "logit": (),
    "probit": (),
    "t": ("nu",),
    "poisson": ("exposure",),
    "negative_binomial": ("exposure", "alpha"),
}


class Likelihood(ABC):
    """Independent observations, one for each latent value."""

    @abstractmethod
    def terms(self, latent: Array) -> tuple[Array, Array, Array]:
        """Return each point's log likelihood, its gradient, and minus its second derivative."""

    def rough_fit(self) -> tuple[Array, Array] | None:
        """Return values and precisions to start Newton's method from, if the prior mean is poor."""
        return None


class _Binary(Likelihood):
    def __init__(self, y: Array) -> None:
        self.sign = 2 * y - 1


class _Logit(_Binary):
    def terms(self, latent: Array) -> tuple[Array, Array, Array]:
        margin = self.sign * latent
        miss = special.expit(-margin)
        return special.log_expit(margin), self.sign * miss, miss * special.expit(margin)


class _Probit(_Binary):
    def terms(self, latent: Array) -> tuple[Array, Array, Array]:
        margin = self.sign * latent
        hazard = np.sqrt(2 / np.pi) / special.erfcx(-margin / np.sqrt(2))
        # Far on the wrong side, hazard + margin cancels.
        curvature = np.where(margin < -500, 1 - 1 / margin**2, hazard * (hazard + margin))
        return special.log_ndtr(margin), self.sign * hazard, curvature


class _StudentLink(_Binary):
    def __init__(self, y: Array, nu: Array) -> None:
        super().__init__(y)
        self.nu = nu

    def terms(self, latent: Array) -> tuple[Array, Array, Array]:
        margin, nu = self.sign * latent, self.nu
        log_density = stats.t.logpdf(margin, nu)
        tail = special.stdtr(nu, -np.abs(margin))
        log_cdf = np.where(margin > 0, np.log1p(-tail), np.log(tail))
        hazard = np.exp(log_density - log_cdf)
        far = margin < -30
        hazard[far] = _far_hazard(-margin[far], nu[far])
        log_cdf[far] = log_density[far] - np.log(hazard[far])
        curvature = hazard * (hazard + (nu + 1) * margin / (nu + margin**2))
        return log_cdf, self.sign * hazard, curvature


def _far_hazard(distance: Array, nu: Array) -> Array:
    """Return the t's density over its tail area, which may underflow, by a series in distance."""
    term, total = np.ones_like(distance), np.ones_like(distance)
    for order in range(10):
        term *= -(2 * order + 1) * nu / ((nu + 2 * order + 2) * distance**2)
        total += term
    return nu * distance / ((nu + distance**2) * total)


class _Poisson(Likelihood):
    def __init__(self, y: Array, exposure: Array) -> None:
        self.y, self.log_exposure = y, np.log(exposure)
        self.constant = PoissonLog(y).log_constant() / y.size

    def terms(self, latent: Array) -> tuple[Array, Array, Array]:
        # Centred on log(y), so that a huge count keeps its digits.
        gap = latent + self.log_exposure - np.log(np.maximum(self.y, 1))
        mean = np.exp(latent + self.log_exposure)
        value = np.where(self.y > 0, self.y * (gap - np.expm1(gap)), -mean)
        return value + self.constant, self.y - mean, mean

    def rough_fit(self) -> tuple[Array, Array]:
        seen = np.isfinite(self.log_exposure)
        return np.where(seen, np.log(self.y + 0.5) - self.log_exposure, 0), seen * (self.y + 0.5)


class _NegativeBinomial(_Poisson):
    def __init__(self, y: Array, exposure: Array, alpha: Array) -> None:
        self.y, self.log_exposure, self.alpha = y, np.log(exposure), alpha
        self.log_choices = -np.log(y + alpha) - special.betaln(y + 1, alpha)

    def terms(self, latent: Array) -> tuple[Array, Array, Array]:
        odds = latent + self.log_exposure - np.log(self.alpha)
        success, failure = special.expit(odds), special.expit(-odds)
        value = np.where(self.y > 0, self.y * special.log_expit(odds), 0)
        value += self.alpha * special.log_expit(-odds) + self.log_choices
        gradient = self.y * failure - self.alpha * success
        return value, gradient, (self.y + self.alpha) * success * failure

    def rough_fit(self) -> tuple[Array, Array]:
        values, precision = super().rough_fit()
        return values, precision * self.alpha / (precision + self.alpha)


def make_likelihood(family: str, y: Array, **parameters: ArrayLike | None) -> Likelihood:
    """Check a family's outcomes and parameters, and bind them."""
    if not isinstance(family, str) or family not in _PARAMETERS:
        raise ValueError(f"family must be one of {list(_PARAMETERS)}, not {family!r}.")
    given = {}
    for name, value in parameters.items():
        if value is not None:
            if name not in _PARAMETERS[family]:
                raise ValueError(f"family={family!r} has no {name}. Leave it out.")
            given[name] = per_point(name, value, y.size)
    for name in {"nu", "alpha"}.intersection(_PARAMETERS[family]):
        if name not in given or (given[name] <= 0).any():
            raise ValueError(f"family={family!r} needs a positive {name}, such as {name}=4.")

    if "exposure" not in _PARAMETERS[family]:
        if not np.isin(y, (0, 1)).all():
            raise ValueError(f"y must hold only 0 and 1 for family={family!r}. Recode it.")
        return {"logit": _Logit, "probit": _Probit, "t": _StudentLink}[family](y, **given)
    if (y != np.floor(np.abs(y))).any():
        raise ValueError(f"y must hold non-negative whole numbers for family={family!r}.")
    exposure = given.setdefault("exposure", np.ones(y.size))
    if (exposure < 0).any() or (y[exposure == 0] > 0).any():
        raise ValueError("exposure must be positive, or zero at a point whose count is zero.")
    return (_Poisson if family == "poisson" else _NegativeBinomial)(y, **given)
