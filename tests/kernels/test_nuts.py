"""The NUTS kernel and its block, on targets that are plain functions."""

from functools import partial

import numba
import numpy as np
import pytest
from scipy import special, stats

from pymc_augment.blocks.gradient.block import GradientBlock, Options
from pymc_augment.calls.flow import cell, run
from pymc_augment.calls.routine import Routine
from pymc_augment.chain.chain import Chain
from pymc_augment.kernels import nuts
from pymc_augment.kernels.metric import fit_metric, unit_metric, velocity
from pymc_augment.kernels.target import Target
from tests.chains import assert_moments
from tests.exactness import WRONG

SDS = np.array([1e-3, 1.0, 1e3])
COVARIANCE = np.array([[1, 0.999, 0], [0.999, 1, 0], [0, 0, 1]]) * np.outer(SDS, SDS)
PRECISION = np.linalg.inv(COVARIANCE)


@numba.njit
def correlated(x, gradient, out):
    gradient[:] = -(PRECISION * x).sum(axis=1)
    out[0] = 0.5 * (gradient * x).sum()


@numba.njit
def log_exponentials(x, gradient, out):
    gradient[:] = 1 - np.exp(x)
    out[0] = (x - np.exp(x)).sum()


@numba.njit
def half_normal_with_nan_below(x, gradient, out):
    gradient[:] = -x
    out[0] = -0.5 * x[0] ** 2 if x[0] > 0 else np.nan


@numba.njit
def funnel(x, gradient, out):
    squares = (x[1:] ** 2).sum() * np.exp(-x[0])
    gradient[0], gradient[1:] = -x[0] / 9 + 0.5 * (squares - x.size + 1), -x[1:] * np.exp(-x[0])
    out[0] = -(x[0] ** 2) / 18 - 0.5 * (squares + (x.size - 1) * x[0])


def sampled(function, size, draws=4000, **options):
    def binding(point):
        return [], [partial(function, *point)], []

    block = GradientBlock(size, [], ["x"], binding, 100.0, Options(**options))
    block.position[:] = 0.5
    run(block.refreshing())
    chain, seeds = Chain([block]), np.random.default_rng(0).integers(2**63, size=(400 + draws, 1))
    chain.draw(seeds[:400].astype(np.uint64), tuning=True)
    [found] = chain.draw(seeds[400:].astype(np.uint64), tuning=False)
    return found.positions, found.derived


def test_a_low_rank_metric_makes_a_badly_scaled_ridge_easy():
    draws, reports = sampled(correlated, 3)
    whitened = np.linalg.solve(np.linalg.cholesky(COVARIANCE), draws.T).T
    assert_moments(whitened, np.zeros(3), np.ones(3), min_ess=1000)
    assert reports[:, nuts.N_STEPS].mean() < 8 and not reports[:, nuts.DIVERGING].any()
    assert np.ptp(reports[:, nuts.STEP_SIZE]) == 0


def normal_scores(logs):
    return special.ndtri(stats.expon.cdf(np.exp(logs)))


@pytest.mark.parametrize("size", [1, 5, 100])
def test_a_skewed_target(size):
    draws, _ = sampled(log_exponentials, size)
    assert_moments(normal_scores(draws[:, :5]), np.zeros(min(size, 5)), 1, min_ess=400)


def without_tuning(step, depth, stream, least=0):
    point, report = nuts.Point(np.zeros(2), np.zeros(2), cell()), np.zeros(nuts.REPORT_SIZE)
    target, report[nuts.STEP_SIZE] = Target([partial(log_exponentials, *point)], point[2]), step
    run(target.calls)
    depths = np.array([depth, least], float)
    draw = Routine(nuts.transition(point, target, unit_metric(2), depths, stream, report))
    return normal_scores(np.array([draw() or point.position.copy() for _ in range(60_000)]))


@pytest.mark.parametrize(("step", "depth", "least"), [(0.9, 10, 3), (0.3, 10, 4), (0.7, 3, 5)])
def test_it_is_exact_with_paths_that_go_on_past_a_turn(step, depth, least, stream):
    assert_moments(without_tuning(step, depth, stream, least), np.zeros(2), 1, min_ess=2000)


@pytest.mark.parametrize(("step", "depth"), [(1.2, 10), (0.7, 10), (0.4, 2), (0.9, 1)])
def test_it_is_exact_with_a_poor_step_and_a_short_limit(step, depth, stream):
    assert_moments(without_tuning(step, depth, stream), [0, 0], 1, min_ess=3000)


def test_points_that_are_drawn_without_their_weights_are_caught(monkeypatch, stream):
    grow = nuts._grow

    def unweighted(point, path, *rest):
        path.numbers[:, nuts._LOG_WEIGHT] = -5.0
        return grow(point, path, *rest)

    monkeypatch.setattr(nuts, "_grow", unweighted)
    with pytest.raises(AssertionError, match=WRONG):
        assert_moments(without_tuning(0.7, 3, stream), [0, 0], 1)


def test_a_nan_in_a_path_is_a_divergence_and_the_draws_are_still_right():
    draws, reports = sampled(half_normal_with_nan_below, 1, draws=20_000)
    assert reports[:, nuts.DIVERGING].any() and (draws > 0).all()
    assert_moments(special.ndtri(stats.halfnorm.cdf(draws)), 0, 1, min_ess=400)


def test_a_funnel_diverges_in_its_neck_and_less_at_a_higher_acceptance():
    usual, careful = (sampled(funnel, 10, 10_000, target_accept=rate) for rate in (0.6, 0.99))
    diverging = usual[1][:, nuts.DIVERGING] > 0
    assert diverging.sum() > careful[1][:, nuts.DIVERGING].sum()
    assert usual[0][diverging, 0].mean() < usual[0][:, 0].mean()


def test_the_depth_is_limited():
    _, reports = sampled(log_exponentials, 100, 200, max_treedepth=2)
    assert reports[:, nuts.N_STEPS].max() == 3 and reports[:, nuts.TREE_DEPTH].max() == 2
    assert reports[:, nuts.CUT_SHORT].any()


def test_a_path_that_turns_at_the_limit_was_not_cut_short():
    _, reports = sampled(log_exponentials, 1, 500, max_treedepth=2)
    assert 0 < reports[:, nuts.CUT_SHORT].sum() < (reports[:, nuts.N_STEPS] == 3).sum()


@numba.njit
def _apply(metric, momentum, out):
    velocity(metric, momentum, out)


def inverse_of(metric):
    roots = np.empty((metric.scales.size,) * 2)
    for momentum, out in zip(np.eye(len(roots)), roots, strict=True):
        _apply(metric, momentum, out)
    return roots.T @ roots


@pytest.mark.parametrize("count", [19, 20, 300])
def test_a_metric_is_diagonal_until_there_are_draws_enough(count, rng):
    draws, metric = rng.multivariate_normal(np.zeros(3), COVARIANCE, count), unit_metric(3)
    fit_metric(metric, draws, -draws @ PRECISION, is_conditional=False)
    ratios = np.linalg.eigvals(inverse_of(metric) @ PRECISION).real
    assert (ratios.max() / ratios.min() < 4) == (count >= 20)


def test_beside_other_blocks_the_metric_is_that_of_the_conditional(rng):
    """At a correlation of 0.999, the margin has 500 times the conditional's variance."""
    draws, metric = rng.multivariate_normal(np.zeros(3), COVARIANCE, 300), unit_metric(2)
    fit_metric(metric, draws[:, 1:], -(draws @ PRECISION)[:, 1:], is_conditional=True)
    np.testing.assert_allclose(np.diag(inverse_of(metric)), [0.002, 1e6], rtol=0.3)


def test_gradients_that_hardly_vary_beside_a_wall_do_not_widen_the_metric(rng):
    draws = np.c_[rng.exponential(0.1, 200), rng.normal(size=200)]
    gradients = np.c_[-10 - 1e-3 * draws[:, 0], -draws[:, 1]]
    fit_metric(metric := unit_metric(2), draws, gradients, is_conditional=False)
    assert (np.sqrt(np.diag(inverse_of(metric))) < 2.1 * draws.std(axis=0)).all()
