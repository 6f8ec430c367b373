"""The truncated normal and t, drawn through the families whose kernels hold their loops."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_augment.families.probit import BinaryProbit, OrderedProbit
from pymc_augment.families.student import BinaryStudent, OrderedStudent
from pymc_augment.variates.stream import new_stream
from tests.exact_errors import KOLMOGOROV_LIMIT, scaled_distance, truncated_distance

NORMAL = np.inf
DEGREES = [NORMAL, 0.1, 0.5, 1.0, 2.7, 8.0, 100.0, 1e45]
BOUNDS = [-1000.0, -36.0, -34.0, -30.0, -5.0, -1.0, 0.0, 0.4, 3.0, 40.0]
INTERVALS = [
    (-np.inf, np.inf),
    (-np.inf, -2.0),
    (9.0, np.inf),
    (1000.0, np.inf),
    (-1.0, 2.0),
    (-3.0, 0.2),
    (0.0, 0.5),
    (4.0, 6.0),
    (30.0, 30.05),
    (-36.02, -36.0),
    (-1000.001, -1000.0),
    (-2000.0, -1000.0),
    (-1e-12, 1e-12),
    (-1e-9, 3e-9),
    (2.0, 2.0 + 2e-5),
    (2.0, 2.0 + 1e-10),
]


def draw(family, eta):
    """Return the errors and their precisions."""
    precision, score = np.ones((2, family.rows))
    stream = new_stream(np.random.default_rng(0))
    family.augment(np.full(family.rows, eta), stream, precision, score)
    return score / precision, precision


def draw_binary(outcome, eta, nu, size=100_000):
    y = np.full(size, outcome)
    return draw(BinaryProbit(y) if nu == NORMAL else BinaryStudent(y, nu), eta)


def draw_between(lower, upper, nu, size=100_000):
    data = np.ones(size), np.array([lower, upper])
    return draw(OrderedProbit(*data) if nu == NORMAL else OrderedStudent(*data, nu), 0.0)


@pytest.mark.parametrize("nu", DEGREES)
@pytest.mark.parametrize("bound", BOUNDS)
def test_one_bound(bound, nu):
    below, _ = draw_binary(0, -bound, nu)
    above, _ = draw_binary(1, bound, nu)
    assert below.max() < bound
    assert above.min() > -bound
    assert truncated_distance(below, -np.inf, bound, nu) < KOLMOGOROV_LIMIT
    assert truncated_distance(above, -bound, np.inf, nu) < KOLMOGOROV_LIMIT


@pytest.mark.parametrize("nu", DEGREES)
@pytest.mark.parametrize(("lower", "upper"), INTERVALS)
def test_two_bounds(lower, upper, nu):
    errors, _ = draw_between(lower, upper, nu)
    assert truncated_distance(errors, lower, upper, nu) < KOLMOGOROV_LIMIT


@pytest.mark.parametrize(("lower", "upper"), [(-1.0, np.inf), (-1000.0, -30.0)])
def test_large_degrees_of_freedom(lower, upper):
    errors, _ = draw_between(lower, upper, 2000.0)
    assert truncated_distance(errors, lower, upper, 2000.0) < KOLMOGOROV_LIMIT


def test_the_distance_notices_other_degrees_of_freedom():
    errors, _ = draw_between(1.0, np.inf, 8.0)
    assert truncated_distance(errors, 1.0, np.inf, 10.0) > KOLMOGOROV_LIMIT


@pytest.mark.parametrize("nu", [0.3, 1.0, 8.0, 1e4])
def test_precision_given_the_error(nu):
    for errors, precision in (draw_binary(1, -1.0, nu), draw_between(-0.5, 4.0, nu)):
        standard = precision * (nu + errors**2) / 2
        large = np.abs(errors) > np.median(np.abs(errors))
        for half in (standard[large], standard[~large]):
            assert scaled_distance(half, stats.gamma((nu + 1) / 2).cdf) < KOLMOGOROV_LIMIT


@given(
    st.floats(-1e12, 1e12),
    st.floats(0, 1e-8) | st.floats(0, 1e6),
    st.just(NORMAL) | st.floats(1e-6, 10) | st.floats(10, 1e300),
)
def test_draws_stay_inside(lower, width, nu):
    errors, precision = draw_between(lower, lower + width, nu, size=100)
    # Dividing a score by its precision rounds once more.
    slack = 0 if nu == NORMAL else 4e-16 * np.abs(errors) + 1e-200
    assert np.all((errors >= lower - slack) & (errors <= lower + width + slack))
    assert np.all((precision > 0) & np.isfinite(precision))


@pytest.mark.parametrize("eta", [-1e6, -1e12, -1e100])
def test_a_probit_latent_keeps_its_sign_in_any_tail(eta):
    errors, _ = draw_binary(1, eta, NORMAL, size=100)
    assert np.all(eta + errors > 0)


@pytest.mark.parametrize("nu", [1e-300, 1e-3, 0.02])
def test_tiny_degrees_of_freedom_do_not_overflow(nu):
    errors, precision = draw_binary(1, -2.0, nu, size=1000)
    assert np.all(np.isfinite(errors) & (errors > 2) & (precision > 0))


@pytest.mark.parametrize("nu", [NORMAL, 0.3, 8.0])
@pytest.mark.parametrize("eta", [np.nan, -np.inf])
def test_an_impossible_predictor_ends_in_nan(eta, nu):
    data = np.ones(40), np.array([0.0, 1.0])
    ordered = OrderedProbit(*data) if nu == NORMAL else OrderedStudent(*data, nu)
    assert np.isnan(draw(ordered, eta)[0]).all()
    assert np.isnan(draw_binary(1, eta, nu, size=40)[0]).all()
