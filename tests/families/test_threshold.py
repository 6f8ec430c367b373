"""The probit and t-link families. An infinite ``nu`` stands for the probit."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_augment.families.probit import BinaryProbit, OrderedProbit
from pymc_augment.families.student import BinaryStudent, OrderedStudent
from pymc_augment.variates.stream import new_stream
from tests.exact_errors import log_probability

PROBIT = np.inf
CUTPOINTS = np.array([-1.0, 0.2, 0.3, 2.5])
both_links = pytest.mark.parametrize("nu", [PROBIT, 3.0])
both_outcomes = pytest.mark.parametrize("cutpoints", [None, CUTPOINTS], ids=["binary", "ordered"])


def build(y, cutpoints, nu):
    if cutpoints is None:
        return BinaryProbit(y) if nu == PROBIT else BinaryStudent(y, nu)
    return OrderedProbit(y, cutpoints) if nu == PROBIT else OrderedStudent(y, cutpoints, nu)


def edges_of(cutpoints):
    return np.concatenate([[-np.inf], [0.0] if cutpoints is None else cutpoints, [np.inf]])


def log_likelihood(family, eta, shape=None):
    eta = np.atleast_2d(eta)
    out = np.empty_like(eta)
    family.log_likelihood(
        eta, np.tile(family.shape, (len(eta), 1)) if shape is None else shape, out
    )
    return out


def augment(family, eta, stream=None):
    precision, score = np.ones((2, family.rows))
    stream = new_stream(np.random.default_rng(0)) if stream is None else stream
    family.augment(eta, stream, precision, score)
    return precision, score


def check_against_exact(cutpoints, nu, predictors, tolerance):
    edges = edges_of(cutpoints)
    y, eta = (grid.ravel() for grid in np.meshgrid(np.arange(edges.size - 1), predictors))
    expected = [
        float(log_probability(edges[level], edges[level + 1], nu, centre))
        for level, centre in zip(y, eta.tolist(), strict=True)
    ]
    actual = log_likelihood(build(y, cutpoints, nu), eta)[0]
    np.testing.assert_allclose(actual, expected, **tolerance)


@pytest.mark.parametrize("nu", [PROBIT, 1e-3, 0.3, 1.0, 2.0, 4.7, 8.0, 60.0, 1e4, 1e9, 1e300])
def test_binary_likelihood_is_exact_in_both_tails(nu):
    predictors = [-1e6, -1000, -30, -8, -2.2, -0.7, 1e-3, 0.3, 1.4, 4.5, 15]
    check_against_exact(None, nu, predictors, {"rtol": 1e-12})


@pytest.mark.parametrize("nu", [PROBIT, 0.3, 1.0, 8.0, 200.0, 1e300])
def test_ordered_likelihood_is_exact_for_any_width(nu):
    cutpoints = np.cumsum([-1.0, 1e-13, 1e-7, 5e-4, 1.5e-3, 3e-3, 0.1, 1.0, 20.0])
    predictors = [-1000, -30, -3, -1, -0.999, 0, 0.7, 9, 45, 1e5]
    check_against_exact(cutpoints, nu, predictors, {"rtol": 1e-12, "atol": 1e-11})


@both_outcomes
@given(nu=st.just(PROBIT) | st.floats(0.1, 1e4), scale=st.floats(0, 1.5))
def test_likelihood_matches_scipy(cutpoints, nu, scale):
    rng, edges = np.random.default_rng(0), edges_of(cutpoints)
    y, eta = rng.integers(edges.size - 1, size=101), scale * rng.normal(size=(3, 101))
    cdf = (stats.norm if nu == PROBIT else stats.t(nu)).cdf
    actual = np.exp(log_likelihood(build(y, cutpoints, nu), eta))
    np.testing.assert_allclose(actual, cdf(edges[y + 1] - eta) - cdf(edges[y] - eta), atol=1e-13)


@both_outcomes
@pytest.mark.parametrize("nu", [PROBIT, 0.6, 1.0, 8.0, 1e6])
def test_augmentation_reproduces_the_derivatives_of_the_likelihood(cutpoints, nu):
    """The mean score is the slope, and its variance less the mean precision is the curvature."""
    levels, repeats, step = edges_of(cutpoints).size - 1, 40_000, 1e-3
    y, eta = (grid.ravel() for grid in np.meshgrid(np.arange(levels), [-6.0, -0.8, 0.25, 3.0]))
    left, centre, right = log_likelihood(
        build(y, cutpoints, nu), eta + step * np.array([[-1], [0], [1]])
    )
    slope, curvature = (right - left) / (2 * step), (right - 2 * centre + left) / step**2
    draws = augment(build(y.repeat(repeats), cutpoints, nu), eta.repeat(repeats))
    precision, score = (values.reshape(-1, repeats) for values in draws)

    def errors_off(values, expected):
        error = values.std(axis=1) / np.sqrt(repeats) + 1e-6
        return np.abs((values.mean(axis=1) - expected) / error).max()

    assert errors_off(score, slope) < 4.5
    assert errors_off((score - slope[:, None]) ** 2 - precision, curvature) < 4.5
    assert errors_off(1.05 * score, slope) > 4.5


@both_links
@both_outcomes
def test_latents_fall_in_their_intervals_and_follow_the_stream(cutpoints, nu):
    rng, edges = np.random.default_rng(0), edges_of(cutpoints)
    y, eta = rng.integers(edges.size - 1, size=1003), 30 * rng.normal(size=1003)
    family, stream = build(y, cutpoints, nu), new_stream(rng)
    replayed = augment(pickle.loads(pickle.dumps(family)), eta, stream.copy())[1]
    precision, score = augment(family, eta, stream)
    np.testing.assert_array_equal(np.searchsorted(edges, eta + score / precision) - 1, y)
    np.testing.assert_array_equal(score, replayed)
    assert np.all(augment(family, eta, stream)[1] != score)


@both_links
def test_each_candidate_has_its_own_cutpoints(nu):
    y, eta = np.array([0, 1, 2, 3, 4]), np.zeros((4, 5))
    shapes = np.array([CUTPOINTS[[0, 2, 1, 3]], 2 * CUTPOINTS, [0, np.nan, 1, 2], [0, 1, 1, 2]])
    unordered, doubled, missing, tied = log_likelihood(build(y, CUTPOINTS, nu), eta, shapes)
    np.testing.assert_array_equal(doubled, log_likelihood(build(y, 2 * CUTPOINTS, nu), eta[0])[0])
    assert np.all(unordered == -np.inf)
    assert np.all(missing == -np.inf)
    assert list(tied == -np.inf) == [False, False, True, False, False]


@both_links
@both_outcomes
def test_likelihood_is_never_nan(cutpoints, nu):
    y = np.arange(edges_of(cutpoints).size - 1)
    eta = np.array([np.nan, -np.inf, np.inf, -1e300, 1e300, -1e150, 1e150]).repeat(y.size)
    values = log_likelihood(build(y, cutpoints, nu), eta.reshape(-1, y.size))
    assert np.all(values <= 0)
    assert np.all(values[0] == -np.inf)
    assert values[3, 0] == values[4, -1] == 0
    assert np.all(values[3, 1:] < -100)


@both_links
def test_a_part_sees_the_cutpoints_move(nu):
    family = build(np.array([0, 4, 2, 1, 3]), CUTPOINTS, nu)
    part = family.take(slice(None, None, 2))
    family.shape += 10
    precision, score = augment(part, np.zeros(3))
    assert list(np.searchsorted(CUTPOINTS + 10, score / precision)) == [0, 2, 3]
    assert (family.rows, part.rows) == (5, 3)
    assert family.take(np.array([1, 1])).outcomes().tolist() == [[4], [4]]


@both_outcomes
def test_only_the_end_levels_have_open_sides(cutpoints):
    y = np.arange(edges_of(cutpoints).size - 1)
    family = build(y, cutpoints, PROBIT)
    far = log_likelihood(family, np.outer([-50.0, 50.0], np.ones(y.size)))
    np.testing.assert_array_equal(family.open_sides(), far > -1)


@pytest.mark.parametrize("label", [-1, 5, 0.5, 65536, np.nan])
@both_outcomes
def test_a_label_outside_the_levels_is_refused(cutpoints, label):
    with pytest.raises(ValueError, match="in row 1"):
        build(np.array([0, label]), cutpoints, PROBIT)


@pytest.mark.parametrize("nu", [0.0, -1.0, np.nan])
def test_impossible_degrees_of_freedom_are_refused(nu):
    with pytest.raises(ValueError, match="positive degrees of freedom"):
        BinaryStudent(np.array([0, 1]), nu)


@both_links
def test_latents_between_unordered_cutpoints_are_refused(nu):
    with pytest.raises(ValueError, match="not in order"):
        augment(build(np.arange(5), CUTPOINTS[::-1], nu), np.zeros(5))
