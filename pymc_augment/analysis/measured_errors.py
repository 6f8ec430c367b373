"""The standardised errors of a normal or t regression, with the methods of `LatentErrors`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pymc_augment.analysis.latent_errors import LatentErrors, log_cdf
from pymc_augment.compiling import Array


class MeasuredErrors(LatentErrors):
    """An error is ``z`` itself, or if its row is censored, lies on the given side of it.

    ``z`` and ``nu`` are draws x rows.
    """

    def __init__(self, link: str, side: Array, z: Array, nu: Array | None) -> None:
        # A censored row is a binary outcome. Any other is given an interval that is not used.
        super().__init__(link, (side > 0).astype(int), np.where(side, -z, 0 * z), None, nu)
        self._z, self._is_seen = z, side == 0

    def _either(self, seen: Callable[[Array], Any], censored: Array) -> Array:
        return np.where(self._is_seen, seen(self._z), censored)

    def _score(self, z: Array) -> Array:
        return -np.sign(z) * special.ndtri_exp(log_cdf(self._link, -np.abs(z), self._nu))

    def mean(self) -> Array:
        return self._either(lambda z: z, super().mean())

    def score_moments(self) -> tuple[Array, Array]:
        mean, square = super().score_moments()
        return self._either(self._score, mean), self._either(lambda z: self._score(z) ** 2, square)

    def outlier_probability(self, threshold: float) -> Array:
        beyond = super().outlier_probability(threshold)
        return self._either(lambda z: np.abs(self._score(z)) > threshold, beyond)

    def mean_weight(self) -> Array:
        return self._either(lambda z: (self._nu + 1) / (self._nu + z**2), super().mean_weight())

    def draw(self, rng: np.random.Generator) -> Array:
        return self._either(lambda z: z, super().draw(rng))
