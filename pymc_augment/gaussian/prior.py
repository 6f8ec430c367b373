"""The coordinates' priors: standard normal, flat, a Markov field, or a scale mixture of normals."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Arrays, Call, together
from pymc_augment.compiling import Array, inlined, kernel
from pymc_augment.gaussian.loadings import CONSTANT, Buffers, Loadings
from pymc_augment.tape.tape import ZERO
from pymc_augment.variates.gamma import next_gamma
from pymc_augment.variates.normal import next_normal
from pymc_augment.variates.stream import next_uniform

NORMAL, FLAT, FIELD, STUDENT, LAPLACE = range(5)


class Prior(NamedTuple):
    """Independent priors, each with location zero and scale one, and those of fields.

    Attributes
    ----------
    kind : ndarray
        One of the constants above for each coordinate.
    nu : ndarray
        The register of each Student coordinate's degrees of freedom.
    residuals : Loadings or None
        Those of all the fields' `Links`, in order. They are such coordinates' whole prior.
    """

    kind: Array
    nu: Array
    residuals: Loadings | None = None

    @property
    def independent(self) -> Arrays:
        """What kernels need for `log_prior`."""
        return self.kind, self.nu

    def unit_precision(self) -> Array:
        """Return each coordinate's own precision, with one in place of a latent one."""
        return 1.0 - np.isin(self.kind, (FLAT, FIELD))

    def evaluating(self, registers: Array, states: Array, out: Array, plus: int = ZERO) -> Call:
        """Return a call that writes each state's log prior up to a constant, plus one register.

        ``registers`` has one row, or one for each state.
        """
        calls = [partial(_log_density, self.independent, registers, plus, states, out)]
        if self.residuals is not None:
            calls.append(partial(_add_fields, tuple(self.residuals), registers, states, out))
        return together(calls)

    def drawing_precision(self, buffers: Buffers, stream: Array) -> Call:
        """Return a call that draws each mixture coordinate's precision, which makes it normal."""
        return partial(_draw_precision, self.independent, buffers, stream)

    def expected_precision(self, registers: Array, second_moment: Array) -> Array:
        """Return the precision of a normal that stands in for the prior, in a proposal."""
        nu = registers[self.nu]
        laplace = 1 / np.sqrt(second_moment + 1e-12)
        return np.choose(self.kind, [1.0, 0.0, 0.0, (nu + 1) / (nu + second_moment), laplace])


@inlined
def log_prior(kind: int, nu: float, x: float) -> float:
    """Return one coordinate's log prior, up to a constant."""
    if kind == NORMAL:
        return -0.5 * x * x
    if kind == STUDENT:
        return -0.5 * (nu + 1.0) * np.log1p(x * x / nu)
    return -abs(x) if kind == LAPLACE else 0.0


@kernel
def _log_density(prior: Arrays, every: Array, plus: int, states: Array, out: Array) -> None:
    kind, nu = prior
    for row in range(out.size):
        registers = every[row % every.shape[0]]
        total = registers[plus]
        for c in range(kind.size):
            total += log_prior(kind[c], registers[nu[c]], states[row, c])
        out[row] = total


@kernel
def log_field_prior(residuals: Arrays, registers: Array, state: Array) -> float:
    """Return minus half the sum of squares of some residuals, whose entries are in order."""
    target, coordinate, gain, weight = residuals
    squares, residual = 0.0, 0.0
    for i in range(target.size):
        value = 1.0 if coordinate[i] == CONSTANT else state[coordinate[i]]
        residual += weight[i] * registers[gain[i]] * value
        if i + 1 == target.size or target[i + 1] != target[i]:
            squares, residual = squares + residual * residual, 0.0
    return -0.5 * squares


@kernel
def _add_fields(residuals: Arrays, every: Array, states: Array, out: Array) -> None:
    for row in range(out.size):
        out[row] += log_field_prior(residuals, every[row % every.shape[0]], states[row])


@kernel
def _draw_precision(prior: Arrays, buffers: Buffers, stream: Array) -> None:
    (kind, nu), (registers, state, out) = prior, buffers
    for c in range(kind.size):
        size = abs(state[c])
        if kind[c] == STUDENT:
            freedom = registers[nu[c]]
            out[c] = 2.0 * next_gamma(stream, 0.5 * (freedom + 1.0)) / (freedom + size * size)
        elif kind[c] == LAPLACE:
            # Inverse Gaussian with mean 1 / |x| and shape 1, in a form that holds at x = 0.
            half = 0.5 * next_normal(stream) ** 2
            variance = size + half + np.sqrt(half * (half + 2.0 * size))
            larger = next_uniform(stream) * (variance + size) <= variance
            out[c] = 1.0 / variance if larger else variance / (size * size)
