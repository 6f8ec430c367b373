"""Fit the normal mixtures of the Poisson sampler, and write families/mixtures.json.

Run ``python tools/fit_mixtures.py`` from the repository's root. The parametrisation is
described in ``pymc_augment/families/mixtures.py``.

A draw is accepted by the change in log(true density / mixture density), so the fit minimises the
slope of that log ratio, under a weight much wider than the density itself.
"""

import json
from pathlib import Path

import numpy as np
from scipy.optimize import brentq, least_squares
from scipy.special import logsumexp

TARGET = Path(__file__).parents[1] / "pymc_augment" / "families" / "mixtures.json"

# First and last shape, normals, polynomial degree, and how far the log density falls to the lower
# and to the upper end of the fitted range.
LAST_GAP = (1, 1, 12, 0, 14, 16)
TIERS = [
    (1, 1, 12, 0, 20, 10),
    (2, 4, 10, 2, 26, 12),
    (5, 19, 9, 2, 26, 14),
    (20, 199, 7, 2, 28, 20),
    (200, 1e15, 4, 3, 20, 20),
]
TAIL_WEIGHT = 0.003  # of the slope at the ends of the range, against 1 at the mode
LEVEL_WEIGHT = 0.1  # of the log ratio itself, against its slope


def excess(t):
    """Return exp(t) - 1 - t."""
    return np.where(np.abs(t) < 1e-3, t**2 / 2 + t**3 / 6 + t**4 / 24, np.expm1(t) - t)


def problem(shape, lower_fall, upper_fall):
    """Return a grid of u, the log density over its normal factor, its slope, and the weights."""
    scale = shape ** (-1 / 3)
    # A large shape is nearly normal over more standard deviations, so its range widens.
    widening = max(1.0, (shape / 200) ** (1 / 3))
    lower_fall, upper_fall = lower_fall * widening, upper_fall * widening
    lower = brentq(lambda t: shape * excess(t) - lower_fall, -100, 0, xtol=1e-14)
    upper = brentq(lambda t: shape * excess(t) - upper_fall, 0, 10, xtol=1e-14)
    t = np.concatenate([np.linspace(lower, 0, 70, endpoint=False), np.linspace(0, upper, 40)])
    fall = shape * excess(t)
    depth = fall / np.where(t < 0, lower_fall, upper_fall)
    weight = np.exp(-fall / widening / 2) + TAIL_WEIGHT**depth
    weight *= np.sqrt(np.gradient(t) / scale)
    return t / scale, shape * t**2 / 2 - fall, -shape * scale * excess(t), weight


def errors(coefficients, u, level, slope, weight):
    """Return the weighted errors of one mixture, and their Jacobian in its 3 x normals numbers."""
    basis = np.stack([np.ones_like(u), u, -(u**2) / 2], axis=1)
    basis_slope = np.stack([np.zeros_like(u), np.ones_like(u), -u], axis=1)
    logs, slopes = basis @ coefficients, basis_slope @ coefficients
    fitted = logsumexp(logs, axis=1)
    share = np.exp(logs - fitted[:, None])
    fitted_slope = (share * slopes).sum(axis=1)
    by_level = basis[:, :, None] * share[:, None]
    by_slope = by_level * (slopes - fitted_slope[:, None])[:, None]
    by_slope += basis_slope[:, :, None] * share[:, None]
    weights = np.concatenate([LEVEL_WEIGHT * weight, weight])
    residuals = np.concatenate([fitted - level, fitted_slope - slope])
    jacobian = np.concatenate([by_level, by_slope]).reshape(weights.size, -1)
    return weights * residuals, weights[:, None] * jacobian


def refine(polynomial, shapes, falls, evaluations):
    """Fit the polynomial's coefficients to several shapes at once."""
    problems = [problem(shape, *falls) for shape in shapes]
    powers = np.vander(np.asarray(shapes) ** (-1 / 3), len(polynomial), increasing=True)

    def each(flat):
        mixtures = np.tensordot(powers, flat.reshape(polynomial.shape), 1)
        return [errors(mixture, *data) for mixture, data in zip(mixtures, problems, strict=True)]

    def jacobian(flat):
        pairs = zip(powers, each(flat), strict=True)
        return np.vstack([np.kron(power, block) for power, (_, block) in pairs])

    result = least_squares(
        lambda flat: np.concatenate([residuals for residuals, _ in each(flat)]),
        polynomial.ravel(),
        jacobian,
        x_scale="jac",
        max_nfev=evaluations,
    )
    return result.x.reshape(polynomial.shape)


def first_guess(shape, normals, falls):
    """Return normals that touch the density at points spread evenly in its own local scale."""
    u, level, slope, _ = problem(shape, *falls)
    scale = shape ** (-1 / 3)
    distance = np.cumsum(np.gradient(u) * np.exp(u * scale / 6))
    knots = np.interp(np.linspace(distance[0], distance[-1], normals + 2)[1:-1], distance, u)
    level, slope = np.interp(knots, u, level), np.interp(knots, u, slope)
    curvature = np.expm1(knots * scale) / scale + 2 / np.gradient(knots) ** 2
    constant = level - 0.5 - slope * knots - curvature * knots**2 / 2
    return np.stack([constant, slope + curvature * knots, curvature])


def fit_tier(first, last, normals, degree, *falls):
    """Fit the middle shape, then widen to the whole tier."""
    scales = np.linspace(first ** (-1 / 3), last ** (-1 / 3), 2 * degree + 1)
    middle = scales.mean()
    polynomial = refine(first_guess(middle**-3, normals, falls)[None], [middle**-3], falls, 2000)
    if degree:
        polynomial = np.concatenate([polynomial, np.zeros((degree, 3, normals))])
        for spread in (0.1, 0.4, 1.0):
            shapes = (middle + spread * (scales - middle)) ** -3
            polynomial = refine(polynomial, shapes, falls, 100)
    return {"first_shape": first, "polynomial": polynomial.tolist()}


if __name__ == "__main__":
    fitted = {"last_gap": fit_tier(*LAST_GAP), "tiers": [fit_tier(*tier) for tier in TIERS]}
    TARGET.write_text(json.dumps(fitted, indent=1) + "\n")
