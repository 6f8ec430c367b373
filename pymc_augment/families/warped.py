"""Likelihoods that some latents turn into another family, at a rescaled and shifted predictor."""

from abc import abstractmethod
from functools import cached_property, partial

import numpy as np

from pymc_augment.calls.flow import ON, Calls, copying
from pymc_augment.compiling import Array, kernel
from pymc_augment.families.base import Family


class Warped(Family):
    """Given the latents of `_warping`, a row is that of `_inner` at ``gain * eta + shift``.

    A gain of zero takes the row out of the regression.
    """

    @cached_property
    @abstractmethod
    def _inner(self) -> Family:
        """Built on first use: a family taken only for its likelihood never needs it."""

    @abstractmethod
    def _warping(self, eta: Array, stream: Array, gain: Array, shift: Array) -> Calls:
        """Return calls that draw the latents, and write each row's gain and shift."""

    @cached_property
    def _line(self) -> Array:
        """Each row's gain, shift and warped predictor."""
        return np.zeros((3, self.rows))

    @property
    def base_correction(self) -> Array:  # type: ignore[override]
        return self._inner.base_correction

    def augmenting(self, eta: Array, stream: Array, precision: Array, score: Array) -> Calls:
        gain, shift, warped = self._line
        return [
            *self._warping(eta, stream, gain, shift),
            partial(_warp, eta, gain, shift, warped),
            *([copying(ON, precision)] if self._inner.unit_precision else []),
            *self._inner.augmenting(warped, stream, precision, score),
            partial(unwarp, gain, precision, score),
        ]

    def correcting(self, eta: Array, out: Array) -> Calls:
        gain, shift, warped = self._line
        return [partial(_warp, eta, gain, shift, warped), *self._inner.correcting(warped, out)]


@kernel
def _warp(eta: Array, gain: Array, shift: Array, out: Array) -> None:
    for row in range(out.size):
        out[row] = gain[row] * eta[row] + shift[row]


@kernel
def unwarp(gain: Array, precision: Array, score: Array) -> None:
    """From a quadratic in ``gain * eta``, write the one in ``eta``."""
    for row in range(gain.size):
        precision[row] *= gain[row] * gain[row]
        score[row] *= gain[row]
