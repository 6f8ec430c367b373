"""Fit the squeezes' coefficients in ``variates/polya_gamma_large.py``, and print them.

Run it as ``python tools/fit_polya_gamma.py``. It needs mpmath.
"""

import mpmath as mp
import numpy as np
from numpy.polynomial import polynomial

mp.mp.dps = 60


def saddle_point(square):
    """Return ``r``, ``V(r)`` and ``C(r)`` where half the tilt has this square, of either sign."""

    def cumulant_function(t):
        return -mp.log(mp.cosh(mp.sqrt(mp.mpc(square - 2 * t))).real)

    _, mean, variance, third, fourth = mp.diffs(cumulant_function, 0, 4)
    correction = 5 * third**2 / variance**3 / 24 - fourth / variance**2 / 8
    return float(1 / mean), float(mean**3 / variance - 1), float(correction)


def show(name, r, values, tolerance, degree):
    """Minimise the largest error over ``tolerance``, by Lawson's reweighted least squares."""
    weights = np.ones_like(r)
    for _ in range(100):
        coefficients = polynomial.polyfit(r, values, degree, w=np.sqrt(weights) / tolerance)
        errors = np.abs(polynomial.polyval(r, coefficients) - values) / tolerance
        weights = weights * (errors + 1e-12)
        weights /= weights.mean()
    print(f"# Largest error {errors.max():.1e}.\n{name} = (")
    for start in range(0, degree + 1, 4):
        print("   ", *(f"{value:.10g}," for value in coefficients[start : start + 4]))
    print(")  # fmt: skip")


if __name__ == "__main__":
    squares = [mp.mpf(v) ** 2 - mp.pi**2 / 4 for v in np.linspace(0.01, 20, 1000)]
    r, excess, correction = np.array([saddle_point(square) for square in squares]).T
    growth = np.exp(2 * r)
    show("_EXCESS", r, r * growth * excess, r * growth * (excess + 0.001), 8)
    show("_CORRECTION", r, growth * correction, growth, 5)
