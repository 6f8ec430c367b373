"""The Cholesky factor of a walk's or an autoregression's precision, at any scale.

Each step ``x`` has one residual ``hx + q'r`` in its prior, where ``r`` holds the earlier steps and
a constant one. Going backwards in time, the data and the later steps have given ``x`` the
precision ``a``, and tied it to ``r`` by ``g``. Eliminating ``x`` then adds

    qq' - (g + hq)(g + hq)' / (a + h^2)  =  (a qq' - h gq' - h qg' - gg') / (a + h^2)

to the precision of ``r``. Under a small scale ``h`` and ``q`` are huge, and the left side is a
difference of two nearly equal numbers. The right side is not. It is the backward information
filter (Fraser and Potter, 1969).
"""

import math

from pymc_augment.calls.flow import Arrays
from pymc_augment.compiling import Array, inlined, lean_kernel


@inlined
def _factorize_first_order(prior: Array, band: Array, border: Array) -> None:
    """Do as `factorize` with one earlier step, where all that is passed on fits in two numbers."""
    passed_on = tie = left = 0.0
    for j in range(band.shape[0]):
        a, h, q, constant = band[j, 0] + passed_on, prior[j, 0], prior[j, 1], prior[j, 2]
        variance = 1.0 / (a + h * h)
        inverse = math.sqrt(variance)
        left += (a * constant * constant - (2.0 * h * constant + tie) * tie) * variance
        band[j, 0], band[j, 1], border[j] = inverse, h * q * inverse, (tie + h * constant) * inverse
        passed_on, tie = (a * q * q) * variance, (a * constant - h * tie) * q * variance
    border[band.shape[0]] = left


@lean_kernel
def solve_lower_first_order(values: Array, vector: Array) -> None:
    """Multiply a vector by the inverse of such an ``L``, whose band is flat in ``values``."""
    carried = 0.0
    for j in range(vector.size):
        rest = vector[j] - carried
        vector[j] = rest * values[2 * j]
        carried = rest * (values[2 * j + 1] * values[2 * j])


@lean_kernel
def solve_upper_first_order(values: Array, vector: Array) -> None:
    """Multiply a vector by the inverse of its transpose."""
    later = 0.0
    for j in range(vector.size - 1, -1, -1):
        later = vector[j] * values[2 * j] - (values[2 * j + 1] * values[2 * j]) * later
        vector[j] = later


@lean_kernel
def factorize(terms: Arrays, registers: Array, prior: Array, band: Array, border: Array) -> None:
    """Turn the data's precision, on the diagonal of ``band``, into the whole precision's ``L``.

    Row ``j`` of ``band`` is column ``j`` of ``L`` from its diagonal on, which is stored inverted.
    ``border`` gets the constant's row of ``L``, and last what is left of its own square. ``terms``
    fill ``prior`` with each step's ``h`` and ``q``.
    """
    (entry, gain, weight), (steps, width) = terms, band.shape
    for i in range(prior.size):
        prior.flat[i] = 0.0
    for i in range(entry.size):
        prior.flat[entry[i]] += weight[i] * registers[gain[i]]
    for j in range(steps + 1):
        border[j] = 0.0
    if width == 2:
        _factorize_first_order(prior, band, border)
        return
    left = 0.0
    for j in range(steps):
        a, h = band[j, 0], prior[j, 0]
        variance = 1.0 / (a + h * h)
        inverse, constant, tie = math.sqrt(variance), prior[j, width], border[j]
        for k in range(1, min(width, steps - j)):
            q, g = prior[j, k], band[j, k]
            of_prior, of_data = (a * q - h * g) * variance, (g + h * q) * variance
            for other in range(k, width):
                band[j + k, other - k] += of_prior * prior[j, other] - of_data * band[j, other]
            border[j + k] += of_prior * constant - of_data * tie
            band[j, k] = (g + h * q) * inverse
        left += (a * constant * constant - (2.0 * h * constant + tie) * tie) * variance
        band[j, 0], border[j] = inverse, (tie + h * constant) * inverse
    border[steps] = left
