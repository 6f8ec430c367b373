"""The normal and t distributions in high precision. An infinite ``nu`` is the normal."""

import mpmath as mp
import numpy as np

# The scaled Kolmogorov distance of exact draws passes this about once in 100,000 tries.
KOLMOGOROV_LIMIT = 2.5


def tail(t, nu):
    """Return the probability beyond ``abs(t)``."""
    if mp.isinf(t):
        return mp.mpf(0)
    if nu > 1e40:
        return mp.ncdf(-abs(t))
    nu = mp.mpf(nu)
    if nu < 500:
        # Near zero the argument differs from one only by t squared.
        with mp.workdps(60):
            return mp.betainc(nu / 2, 0.5, 0, nu / (nu + t * t), regularized=True) / 2
    # The same beta integral, in a variable that quadrature handles for any large nu.
    depth = mp.log1p(t * t / nu)
    integral = mp.quad(
        lambda w: mp.exp(-w) / mp.sqrt(-mp.expm1(-depth - 2 * w / nu)), [0, 1, mp.inf]
    )
    return mp.exp(-nu * depth / 2) * integral / (nu * mp.beta(nu / 2, 0.5))


@mp.workdps(35)
def log_probability(lower, upper, nu, centre=0.0):
    """Return the log probability that ``centre`` plus an error lies in an interval."""
    lower, upper = mp.mpf(lower) - centre, mp.mpf(upper) - centre
    if lower < 0 < upper:
        return mp.log1p(-tail(lower, nu) - tail(upper, nu))
    return mp.log(abs(tail(lower, nu) - tail(upper, nu)))


def truncated_distance(draws, lower, upper, nu):
    """Return the scaled Kolmogorov distance, at some quantiles, from the truncated distribution."""
    levels = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
    whole = log_probability(lower, upper, nu)
    exact = [
        float(mp.exp(log_probability(lower, point, nu) - whole))
        for point in np.quantile(draws, levels)
    ]
    return np.sqrt(draws.size) * np.abs(exact - levels).max()


def scaled_distance(draws, cdf):
    """Return the Kolmogorov distance from a distribution function, times the root of the count."""
    levels = (np.arange(draws.size) + 0.5) / draws.size
    return np.sqrt(draws.size) * np.abs(cdf(np.sort(draws)) - levels).max()
