"""Student's t distribution function for any degrees of freedom, without branches.

With ``z = t / sqrt(1 + t**2 / nu)``, the upper tail at ``t >= 0`` is
``(1 + t**2 / nu)**(-nu / 2) * H(z)``. The factor ``H`` is smooth on ``[0, sqrt(nu)]`` and solves

    (1 - z**2 / nu) H' - z H + f(0) = 0,    H(0) = 1 / 2,

where ``f`` is the density. As a polynomial in ``1 / (z + offset)``, ``H`` needs about as many terms
for every ``nu``, so `expand` finds them by one small linear solve. Arguments beyond
``1e154 * sqrt(nu)`` count as infinite.
"""

import math

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from pymc_augment.compiling import Array, inlined, internal, kernel
from pymc_augment.variates.elementary import exp, log1p, log_positive, polynomial, select

_TERMS = 22
EXPANSION_LENGTH = _TERMS + 5

Expansion = tuple[float, ...]


@kernel
def expand(nu: float, out: Array) -> float:
    """Write the constants that the other functions here need, unless ``out`` holds them already.

    They are the polynomial's coefficients, then ``f(0)``, ``nu``, the offset, and the slope and
    intercept that take ``1 / (z + offset)`` to ``[-1, 1]``. Returns that ``nu``, NaN if not valid.
    """
    # Beyond these limits nothing changes in double precision, but the arithmetic overflows.
    nu = min(max(nu, 1e-50), 1e50) if nu > 0.0 else np.nan
    if nu == out[-4]:
        return nu
    offset = 1.0 / np.sqrt(1.0 / 16.0 + 1.0 / nu)
    least, most = 1.0 / (np.sqrt(nu) + offset), 1.0 / offset
    slope, intercept = 2.0 / (most - least), -(most + least) / (most - least)
    # The equation at each node, and last the value at zero. The last column is the right side.
    system = np.empty((_TERMS + 1, _TERMS + 2))
    for row in range(_TERMS):
        node = math.cos(math.pi * row / (_TERMS - 1))
        inverse = least + (node + 1.0) / slope
        z = 1.0 / inverse - offset
        weight, power, lower = (1.0 - z * z / nu) * inverse * inverse, 1.0, 0.0
        for k in range(_TERMS):
            system[row, k] = -(weight + z * inverse) * power - weight * inverse * slope * k * lower
            power, lower = power * node, power
        system[row, _TERMS], system[row, _TERMS + 1], system[_TERMS, row] = 1.0, 0.0, 1.0
    system[_TERMS, _TERMS], system[_TERMS, _TERMS + 1] = 0.0, 0.5 * offset
    _solve(system, out)
    out[-4], out[-3], out[-2], out[-1] = nu, offset, slope, intercept
    return nu


@internal
def _solve(system: Array, out: Array) -> None:
    """Eliminate with partial pivoting. Numba's own solver would take far longer to compile."""
    size = system.shape[0]
    for k in range(size):
        pivot = k
        for row in range(k, size):
            pivot = row if abs(system[row, k]) > abs(system[pivot, k]) else pivot
        for column in range(k, size + 1):
            system[k, column], system[pivot, column] = system[pivot, column], system[k, column]
        for row in range(k + 1, size):
            factor = system[row, k] / system[k, k]
            for column in range(k, size + 1):
                system[row, column] -= factor * system[k, column]
    for k in range(size - 1, -1, -1):
        rest = system[k, size]
        for column in range(k + 1, size):
            rest -= system[k, column] * out[column]
        out[k] = rest / system[k, k]


@inlined
def load(constants: Array) -> Expansion:
    """Turn the result of `expand` into a tuple, which a loop can keep in registers."""
    return to_fixed_tuple(constants, EXPANSION_LENGTH)


@inlined
def _tail(t: float, expansion: Expansion) -> tuple[float, float]:
    """Return the tail beyond ``abs(t)``, as a factor and an exponent of ``e``."""
    nu, offset, slope, intercept = expansion[-4], expansion[-3], expansion[-2], expansion[-1]
    square = t * t * (1.0 / nu)
    root = math.sqrt(1.0 + square)
    inverse = select(square < np.inf, root / (abs(t) + offset * root), (-1.0 - intercept) / slope)
    factor = inverse * polynomial(slope * inverse + intercept, expansion[:_TERMS])
    return factor, -0.5 * nu * log1p(square)


@inlined
def log_cdf(t: float, expansion: Expansion) -> float:
    """Return the log of the distribution function, or ``-inf`` for NaN."""
    factor, exponent = _tail(t, expansion)
    tail = factor * exp(exponent)
    body = 1.0 - tail
    lost_to_rounding = (1.0 - body) - tail
    upper = t > 0.0
    value = log_positive(select(upper, body, factor)) + select(upper, lost_to_rounding, exponent)
    return select(t == t, value, -np.inf)


@inlined
def log_mass(lower: float, upper: float, width: float, expansion: Expansion) -> float:
    """Return the log probability of an interval, or ``-inf`` if it is empty or NaN.

    ``width`` is ``upper - lower``, which the caller may know more exactly than the bounds.
    """
    density_at_zero, nu = expansion[-5], expansion[-4]
    mirrored = lower > -upper
    inner = select(mirrored, -lower, upper)
    outer = select(mirrored, -upper, lower)

    # Where the difference of two tails would cancel, expand the density about the middle instead.
    middle = 0.5 * (inner + outer)
    inverse = 1.0 / (nu + middle * middle)
    share = nu * inverse
    bend = width * width * (nu + 1.0) * inverse
    steepness = (nu + 2.0) * inverse * middle * middle
    narrow = bend * (steepness + share) < 4e-6
    local = density_at_zero * math.sqrt(share) * width * (1.0 + bend * (steepness - share) / 24.0)

    inner_factor, exponent = _tail(select(narrow, middle, inner), expansion)
    outer_factor, outer_exponent = _tail(outer, expansion)
    outer_factor *= exp(select(outer_exponent > -np.inf, outer_exponent - exponent, -np.inf))
    straddles = (inner > 0.0) & ~narrow
    mass = select(
        straddles, 1.0 - exp(exponent) * (inner_factor + outer_factor), inner_factor - outer_factor
    )
    mass = select(narrow, local, mass)
    value = log_positive(mass) + select(straddles, 0.0, exponent)
    return select((mass > 0.0) & (value == value), value, -np.inf)
