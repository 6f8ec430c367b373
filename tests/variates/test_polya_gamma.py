"""Pólya-Gamma variates against their exact distribution, and the bounds that make them exact."""

import math

import mpmath as mp
import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.polynomial import polyval
from scipy import stats

from pymc_augment.calls.flow import run
from pymc_augment.variates import polya_gamma_large as large
from pymc_augment.variates import polya_gamma_small as small
from pymc_augment.variates import polya_gamma_unit as unit
from pymc_augment.variates.polya_gamma import filling_polya_gamma
from pymc_augment.variates.stream import new_stream

LEVELS = np.array([1e-4, 1e-3, 0.02, 0.15, 0.35, 0.5, 0.65, 0.85, 0.98, 1 - 1e-3, 1 - 1e-4])


def fill_unit(stream, shape, tilt, out):
    unit.fill_unit_polya_gamma(stream, tilt, out)


def fill_polya_gamma(*arrays):
    run(filling_polya_gamma(*arrays))


def draw(shape, tilt, size, fill=fill_polya_gamma):
    stream, out = (
        new_stream(np.random.default_rng([size, abs(hash((shape, tilt)))])),
        np.empty(size),
    )
    fill(stream, np.full(size, float(shape)), np.full(size, float(tilt)), out)
    return out


def series(term):
    total, n = 0, 0
    while True:
        value = term(n)
        total += (-1) ** n * value
        if n > 3 and abs(value) < 1e-25 * abs(total):
            return total
        n += 1


def exact_cdf(point, shape, tilt):
    """Sum inverse Gaussian CDFs, or invert the characteristic function where that sum cancels."""
    if shape > 20:
        mean, variance = moments(shape, tilt)
        t = (np.arange(400) + 0.5) * 0.1 / math.sqrt(variance)
        z, s = abs(tilt) / 2, np.sqrt(tilt**2 / 4 - 0.5j * t)
        log_cf = shape * (0.5j * t / (s + z) - np.log((1 + np.exp(-2 * s)) / (1 + np.exp(-2 * z))))
        return 0.5 - np.sum(np.exp(log_cf - 1j * t * point).imag / (np.arange(400) + 0.5)) / np.pi
    with mp.workdps(30):
        x, b, z = 4 * mp.mpf(point), mp.mpf(shape), mp.mpf(abs(tilt)) / 2

        def term(n):
            level = 2 * n + b
            return mp.binomial(n + b - 1, n) * sum(
                mp.exp(sign * level * z) * mp.ncdf(-(level + sign * z * x) / mp.sqrt(x))
                for sign in (-1, 1)
            )

        return float((2 * mp.cosh(z)) ** b * series(term))


def moments(shape, tilt):
    if tilt == 0:
        return shape / 4, shape / 24
    tanh = math.tanh(tilt / 2)
    return shape * tanh / (2 * tilt), shape * (2 * tanh - tilt * (1 - tanh**2)) / (4 * tilt**3)


def assert_exact(shape, tilt, size, fill=fill_polya_gamma):
    """Compare the CDF, both moments and the Laplace transform, in Monte Carlo errors."""
    points = np.quantile(draw(shape, tilt, 50_000, fill), LEVELS)
    draws = draw(shape, tilt, size, fill)
    for point in points:
        below = np.count_nonzero(draws <= point)
        law = stats.binom(size, exact_cdf(point, shape, tilt))
        assert min(law.cdf(below), law.sf(below - 1)) > 1e-7, (point, below, law.mean())
    mean, variance = moments(shape, tilt)
    rate = 0.5 / math.sqrt(variance)
    with mp.workdps(50):
        z = mp.mpf(tilt) / 2
        ratio = mp.cosh(z) / mp.cosh(mp.sqrt(z**2 + rate / 2))
        transform = float(ratio**shape * mp.exp(mp.mpf(rate) * mean))
    centred = draws - mean
    for values, truth in (centred, 0), (centred**2, variance), (np.exp(-rate * centred), transform):
        assert abs(values.mean() - truth) < 5 * values.std() / math.sqrt(size)


SIZES = [1_000_000, pytest.param(20_000_000, marks=pytest.mark.slow)]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("tilt", [0, -0.7, 1.5, 4, 12, 50, 1e4])
def test_shape_one(tilt, size):
    assert_exact(1, tilt, size, fill_unit)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("tilt", [0, -1.5, 6, 50, 1e4])
@pytest.mark.parametrize("shape", [0.01, 0.3, 1, 2, 3.99, 4, 13.5, 170.2, 1e4, 5e6])
def test_any_shape(shape, tilt, size):
    assert_exact(shape, tilt, size)


def test_the_shape_of_a_nearly_poisson_negative_binomial():
    assert_exact(1e12, -26, 1_000_000)


@pytest.mark.parametrize("rows", [1, 7, 203])
def test_each_row_of_a_short_mixed_vector_gets_its_own_distribution(rows):
    rng, calls = np.random.default_rng(rows), 20_000
    shape, tilt = rng.choice([0.5, 1, 3.5, 4, 40], rows), rng.normal(0, 3, rows)
    for fill, shapes in (fill_polya_gamma, shape), (fill_unit, np.ones(rows)):
        stream, draws = new_stream(rng), np.empty((calls, rows))
        for out in draws:
            fill(stream, shapes, tilt, out)
        mean, variance = np.transpose([moments(*row) for row in zip(shapes, tilt, strict=True)])
        scores = (draws - mean) / np.sqrt(variance)
        assert np.abs(scores.mean(axis=0)).max() < 5 / math.sqrt(calls)
        flat = scores.ravel()
        for lag in 1, rows:
            assert abs(np.mean(flat[lag:] * flat[:-lag])) < 5 / math.sqrt(flat.size)


@given(st.floats(0, 1e300), st.floats(allow_nan=False, allow_infinity=False))
def test_finite_input_gives_finite_draws(shape, tilt):
    for fill in fill_polya_gamma, fill_unit:
        draws = draw(shape, tilt, 3000, fill)
        assert np.isfinite(draws).all() and (draws >= 0).all()


@pytest.mark.parametrize("tilt", [0, 3, 1e300])
def test_shape_zero_gives_zero(tilt):
    assert not draw(0, tilt, 100).any()


@pytest.mark.parametrize(
    "shape, fill", [(1, fill_unit), (2, fill_polya_gamma), (9, fill_polya_gamma)]
)
def test_rejection_ends_on_input_that_is_not_finite(shape, fill):
    assert np.isnan(draw(shape, np.nan, 100, fill)).all()
    assert not draw(shape, np.inf, 100, fill).any()
    assert draw(shape, 0, 0, fill).size == 0


def theta_series(shape, x):
    """Return the density of 4 PG(shape, 0) over its first term."""
    return series(
        lambda n: (
            mp.binomial(n + shape - 1, n)
            * (2 * n + shape)
            / shape
            * mp.exp(-2 * n * (n + shape) / x)
        )
    )


def test_shape_one_accepts_by_the_true_density_and_its_envelope_holds():
    acceptance = np.vectorize(numba.njit(lambda x: unit._acceptance(x)))
    with mp.workdps(80):
        for x in [1e-9, 0.1, 0.6366, 0.6367, 1, 3, 10, 60]:
            truth = theta_series(1, mp.mpf(x)) * mp.exp(0.75 * x) / (1.001 * (1 + x))
            assert acceptance(x) == pytest.approx(float(truth), rel=1e-13, abs=0)
    assert 0.999 < acceptance(np.geomspace(1e-9, 1e3, 100_000)).max() < 1


def test_jumps_are_kept_by_the_true_levy_density_and_its_envelope_holds():
    kept = np.vectorize(numba.njit(lambda x: small._share_kept(x)))
    n = np.arange(300)
    for x in [0.01, 0.1, 0.6366, 0.6367, 1, 3, 60]:
        rest = np.exp(-n * (n + 1) * np.pi**2 * x / 2).sum() - (2 * np.pi * x) ** -0.5
        assert kept(x) == pytest.approx(rest / (0.63 * math.sqrt(x)), rel=1e-12)
    shares = kept(np.geomspace(1e-9, 500, 100_000))
    assert shares.min() > 0 and 0.999 < shares.max() < 1


@numba.njit
def judge(shape, z, normal):
    """Return a proposal, its squeezes around its log density ratio, and the envelope."""
    centre = large._centre(z)
    half = 0.5 * normal**2 / (shape * centre)
    r = centre * (1 + half + math.sqrt(half * (half + 2))) ** -np.sign(normal)
    low, high, top = large._squeezes(shape, centre, r, normal**2)
    return r, low, large._log_ratio(shape, z, centre, r, normal**2), high, top


@pytest.mark.parametrize("shape", [4.0, 5.5, 12.0, 100.0])
def test_the_inversion_is_exact_to_rounding(shape):
    for z in [0.0, 0.49, 0.51, 1.0, 3.0, 10.0, 50.0]:
        for normal in [-8.3, -2.0, 0.0, 1.0, 4.0, 8.3]:
            r, _, log_ratio, _, _ = judge(shape, z, normal)
            with mp.workdps(150):
                b, tilt = mp.mpf(shape), mp.mpf(z)
                x, centre = b / r, tilt * mp.coth(tilt) if z else 1
                truth = mp.log(theta_series(b, x) * (2 * mp.cosh(tilt)) ** b)
                truth += (centre**2 - tilt**2) * x / 2 - b * centre
            assert log_ratio == pytest.approx(float(truth), abs=1e-12)


@pytest.mark.parametrize("fineness", [1, pytest.param(6, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shape", [4.0, 4.5, 6.0, 10.0, 25.0, 100.0, 1e3, 1e4, 1e6, 1e12])
def test_the_squeezes_and_the_envelope_hold(shape, fineness):
    # No normal made from a 52-bit uniform is beyond 8.3.
    normals = np.linspace(-8.3, 8.3, 82 * fineness + 1)
    tilts = [*np.linspace(0, 8, 50 * fineness), *np.geomspace(8, 1e8, 20 * fineness)]
    table = np.array([judge(shape, z, normal) for z in tilts for normal in normals])
    assert (np.diff(table[:, 1:4]) > 0).all()
    assert (table[:, 2] < table[:, 4]).all()


def test_the_fits_in_the_squeezes_are_as_close_as_they_claim():
    for root in np.linspace(0.02, 25, 150):
        with mp.workdps(60):
            square = mp.mpf(root) ** 2 - mp.pi**2 / 4

            def cumulant_function(t, square=square):
                return -mp.log(mp.cosh(mp.sqrt(mp.mpc(square - 2 * t))).real)

            _, mean, variance, third, fourth = mp.diffs(cumulant_function, 0, 4)
            r, excess = float(1 / mean), float(mean**3 / variance - 1)
            correction = float(5 * third**2 / variance**3 / 24 - fourth / variance**2 / 8)
        decay = math.exp(-2 * r)
        error = polyval(r, large._EXCESS) * decay / r - excess
        assert abs(error) < large._FIT_ERROR * (excess + 0.001)
        assert abs(polyval(r, large._CORRECTION) * decay - correction) < large._FIT_ERROR


def test_draws_are_right_when_the_inversion_decides_them_all(monkeypatch):
    monkeypatch.setattr(large, "_squeezes", numba.njit(lambda b, c, r, w: (-np.inf, np.inf, 0.25)))
    assert_exact(4.5, 1.5, 200_000, numba.njit(large.fill_large_shapes.py_func))


def test_the_comparison_notices_a_sampler_that_accepts_every_proposal(monkeypatch):
    monkeypatch.setattr(unit, "_acceptance", numba.njit(lambda x: 1.0))
    broken = numba.njit(unit.fill_unit_polya_gamma.py_func)
    with pytest.raises(AssertionError):
        assert_exact(1, 1.5, 1_000_000, lambda stream, _, tilt, out: broken(stream, tilt, out))


def test_the_comparison_notices_a_shape_that_is_off_by_one_in_a_hundred():
    def broken(stream, shape, tilt, out):
        fill_polya_gamma(stream, 1.01 * shape, tilt, out)

    with pytest.raises(AssertionError):
        assert_exact(2, 1.5, 1_000_000, broken)
