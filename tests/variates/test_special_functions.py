import mpmath as mp
import numpy as np
import pytest
from scipy import special

from pymc_augment.compiling import kernel
from pymc_augment.variates.elementary import exp, exp_share, expm1, log, log1p, softplus
from pymc_augment.variates.normal import log_ndtr, ndtr, ndtri

SIZES = np.geomspace(1e-300, 1e300, 601)
LINE = np.concatenate([np.linspace(-708, 709, 999), np.linspace(-3, 3, 2000), SIZES[:300]])
SCORES = np.linspace(-37, 37, 1500)
LEVELS = np.concatenate([SIZES[:300], np.linspace(0, 1, 1000)[1:-1], 0.5 + SIZES[285:299]])
EDGES = np.array([0, 1, -1, 2, -2, 0.5, 5e-324, 1e-310, 709.7, 710, -740, -746, 1e308, -1e308])

# By name: an exact function, NumPy's or SciPy's, a grid, and the relative error allowed on it.
CASES = {
    "exp": (mp.exp, np.exp, LINE, 5e-16),
    "expm1": (mp.expm1, np.expm1, LINE, 1e-15),
    "log": (mp.log, np.log, np.append(SIZES, np.linspace(0.3, 3, 2000)), 5e-16),
    "log1p": (mp.log1p, np.log1p, np.append(SIZES, np.linspace(-0.999, 3, 2000)), 5e-16),
    "softplus": (lambda x: mp.log1p(mp.exp(x)), lambda x: np.logaddexp(0, x), LINE, 1e-15),
    "ndtr": (mp.ncdf, special.ndtr, SCORES, 1e-13),
    "log_ndtr": (
        lambda x: mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x)),
        special.log_ndtr,
        np.append(SCORES, -SIZES[300:440]),
        1e-13,
    ),
    "ndtri": (special.ndtri, special.ndtri, np.append(LEVELS, 1 - SIZES[285:300]), 3e-15),
}


@kernel
def fill_all(x, out):
    for row in range(x.size):
        out[0, row] = exp(x[row])
        out[1, row] = expm1(x[row])
        out[2, row] = log(x[row])
        out[3, row] = log1p(x[row])
        out[4, row] = softplus(x[row])
        out[5, row] = ndtr(x[row])
        out[6, row] = log_ndtr(x[row])
        out[7, row] = ndtri(x[row])


def evaluate(name, x):
    out = np.empty((len(CASES), x.size))
    fill_all(x, out)
    return out[list(CASES).index(name)]


@pytest.mark.parametrize("name", CASES)
def test_accuracy(name):
    exact, _, grid, tolerance = CASES[name]
    with mp.workdps(30):
        expected = [float(exact(x)) for x in grid.tolist()]
    np.testing.assert_allclose(evaluate(name, grid), expected, rtol=tolerance)


@pytest.mark.parametrize("name", CASES)
def test_edges_follow_numpy(name):
    edges = np.append(EDGES, [-0.0, np.inf, -np.inf, np.nan, -np.nan])
    with np.errstate(all="ignore"):
        expected = CASES[name][1](edges)
    np.testing.assert_allclose(evaluate(name, edges), expected, rtol=1e-14, atol=1e-323)


def test_exp_share():
    @kernel
    def each(values):
        return np.array([exp_share(x) for x in values])

    x = -np.r_[np.linspace(-699, 0, 50), np.geomspace(1e-9, 1e4, 500), np.inf, np.nan]
    np.testing.assert_allclose(each(x), np.exp(np.maximum(x, -700)), rtol=1e-15)
