import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp, softmax

from pymc_augment.calls.flow import cell, run
from pymc_augment.families.mixtures import gamma_mixtures, last_gap_mixture, published_mixture
from pymc_augment.families.poisson import InterarrivalPoisson, PoissonLog
from pymc_augment.variates.stream import new_stream

schemes = pytest.mark.parametrize("scheme", [PoissonLog, InterarrivalPoisson])
PRIOR_SD = 20.0


def correction(family, eta):
    run(family.correcting(eta, out := cell()))
    return out.item()


def augment(family, eta, stream):
    precision, score = np.full(family.rows, np.nan), np.full(family.rows, np.nan)
    family.augment(eta, stream, precision, score)
    return precision, score


def mixture_errors(mixture, shape, sds):
    """Return the density, the log ratio and its slope per sd, at residuals given in sds."""
    t = sds / np.sqrt(shape)
    level, slope, precision = mixture.T
    logs = level + t[:, None] * (slope - precision * t[:, None] / 2)
    fitted_slope = (softmax(logs, axis=1) * (slope - precision * t[:, None])).sum(axis=1)
    true = -shape * (np.expm1(t) - t)
    slope_error = (fitted_slope + shape * np.expm1(t)) / np.sqrt(shape)
    return softmax(true), true - logsumexp(logs, axis=1), slope_error


def test_mixture_errors_are_bounded_for_every_shape():
    shapes = np.concatenate([np.arange(1.0, 220), np.geomspace(220, 1e16, 60)])
    mixtures = [mixture for table in gamma_mixtures(shapes) for mixture in table]
    sds = np.linspace(-25, 8, 800)
    for shape, mixture in [(1.0, last_gap_mixture()[0]), *zip(shapes, mixtures, strict=True)]:
        density, ratio, slope = mixture_errors(mixture, shape, sds)
        assert (mixture[:, 2] > 0).all()
        assert density @ np.abs(ratio) < 1e-3, shape
        assert np.sqrt(density @ slope**2) < (4e-3 if shape < 20 else 1e-3), shape
        assert np.abs(slope[density > 1e-2 * density.max()]).max() < 0.1, shape


@pytest.mark.parametrize("shape", [1.0, 2.0, 5.0])
def test_mixtures_reach_far_into_the_exponential_tail(shape):
    mixture = gamma_mixtures(np.array([shape]))[0][0]
    _, ratio, _ = mixture_errors(mixture, shape, np.linspace(-13 / np.sqrt(shape), 0, 200))
    assert np.abs(ratio).max() < 0.1


def test_published_mixture_approximates_the_log_exponential():
    density, ratio, _ = mixture_errors(published_mixture()[0], 1.0, np.linspace(-25, 4, 800))
    assert density @ np.abs(ratio) < 0.02


def intercept_chain(family, offset, start, draws, corrected=True):
    rng = np.random.default_rng(1)
    stream, value, chain = new_stream(rng), start, np.empty(draws)
    for draw in range(draws):
        precision, score = augment(family, offset + value, stream)
        total = precision.sum() + PRIOR_SD**-2
        step = (score.sum() - value / PRIOR_SD**2) / total + rng.normal() / np.sqrt(total)
        log_ratio = correction(family, offset + value + step) - family.base_correction[0]
        if not corrected or -rng.exponential() < log_ratio:
            value += step
        chain[draw] = value
    return chain


def errors_against_quadrature(scheme, counts, offset=0.0, corrected=True, draws=20_000):
    """Return the errors of the mean and the variance in Monte Carlo errors, and the ESS."""
    counts = np.asarray(counts)
    offset = np.zeros(counts.size) + offset
    centre = np.log((counts.sum() + 0.5) / np.exp(offset).sum())
    grid = centre + np.linspace(-100, 12, 20_001) / np.sqrt(counts.sum() + 1)
    log_density = counts.sum() * grid - np.exp(offset).sum() * np.exp(grid)
    weights = softmax(log_density + stats.norm.logpdf(grid, 0, PRIOR_SD))
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    chain = (intercept_chain(scheme(counts), offset, mean, draws, corrected) - mean) / sd
    batches = np.stack([chain, chain**2 - 1]).reshape(2, 40, -1).mean(axis=2)
    errors = batches.std(axis=1, ddof=1) / np.sqrt(40)
    return np.abs(batches.mean(axis=1) / errors), chain.var() / errors[0] ** 2


@schemes
@pytest.mark.parametrize(
    ("counts", "offset"),
    [
        ([1], 0.0),
        ([0, 0, 1, 0, 2, 0], 0.0),
        ([0, 3, 1, 7, 24, 230, 16], np.log([0.5, 2, 2, 6, 30, 220, 12])),
    ],
)
def test_chain_matches_quadrature(scheme, counts, offset):
    errors, ess = errors_against_quadrature(scheme, counts, offset)
    assert errors.max() < 4
    assert ess > 400


def test_chain_matches_quadrature_for_huge_counts():
    means = np.array([3e6, 5e6, 2e9, 1e12])
    counts = np.random.default_rng(0).poisson(means)
    errors, ess = errors_against_quadrature(PoissonLog, counts, np.log(means))
    assert errors.max() < 4
    assert ess > 5000


@pytest.mark.parametrize(
    ("scheme", "counts"), [(PoissonLog, [0, 0, 0, 75]), (InterarrivalPoisson, [0, 0, 0, 30])]
)
def test_overdispersed_counts_need_the_correction(scheme, counts):
    errors, ess = errors_against_quadrature(scheme, counts, draws=60_000)
    assert errors.max() < 4
    assert ess > 200
    errors, _ = errors_against_quadrature(scheme, counts, corrected=False)
    assert errors[0] > 10


@schemes
def test_score_and_correction_add_up_to_the_true_gradient(scheme):
    # Fisher's identity, row by row, across blocks and tiers.
    counts = np.array([0, 1, 2, 4, 5, 19, 20, 250])
    eta = np.log(counts + 1.0) + 0.5 / np.sqrt(counts + 1)
    copies, step = 3000, 1e-6
    family = scheme(np.tile(counts, copies))
    tiled = np.tile(eta, copies)
    _, score = augment(family, tiled, new_stream(np.random.default_rng(2)))
    score = score.reshape(copies, -1)
    for row, count in enumerate(counts):
        shift = step * np.tile(np.arange(counts.size) == row, copies)
        slope = (correction(family, tiled + shift) - family.base_correction[0]) / step / copies
        error = score[:, row].mean() + slope - (count - np.exp(eta[row]))
        assert abs(error) < 4 * score[:, row].std() / np.sqrt(copies)


@pytest.mark.parametrize("log_mean", [-6.0, 0.0, 2.0, 6.0])
def test_a_move_of_every_row_is_usually_accepted(log_mean):
    rng = np.random.default_rng(3)
    eta = rng.normal(log_mean, 0.5, 20_000)
    family, stream, ratios = PoissonLog(rng.poisson(np.exp(eta))), new_stream(rng), []
    for _ in range(20):
        precision, score = augment(family, eta, stream)
        total = precision + 4
        step = (score - 4 * (eta - log_mean)) / total + rng.normal(size=eta.size) / np.sqrt(total)
        ratios.append(correction(family, eta + step) - family.base_correction[0])
    assert np.exp(np.minimum(ratios, 0)).mean() > 0.8


@schemes
@given(st.lists(st.tuples(st.integers(0, 3000), st.floats(-800, 700)), max_size=6))
def test_any_state_gives_numbers(scheme, pairs):
    counts, eta = np.array(pairs).reshape(-1, 2).T.copy()
    family = scheme(counts)
    precision, score = augment(family, eta, new_stream(np.random.default_rng(4)))
    assert (precision > 0).all()
    assert np.isfinite(score).all()
    assert correction(family, eta) == family.base_correction[0] < np.inf
    assert correction(family, eta + 1e200) == (-np.inf if pairs else 0)


@pytest.mark.parametrize("count", [0, 1, 7, 99, 100, 3_000_000, 10**12])
def test_log_likelihood_keeps_its_digits(count):
    family = PoissonLog([count])
    near = np.log(count + 0.5) + np.array([-3, -0.1, 0, 1, 30]) / np.sqrt(count + 1)
    eta = np.concatenate([near, [-700, 50]])[:, None]
    out = np.empty_like(eta)
    family.log_likelihood(eta, np.empty((eta.size, 0)), out)
    with mpmath.workdps(50):
        exact = [
            float(count * mpmath.mpf(value) - mpmath.exp(value) - mpmath.loggamma(count + 1))
            for value in eta[:, 0]
        ]
    tolerance = 1e-11 + 1e-13 * np.sqrt(count)  # the rounding of eta itself
    np.testing.assert_allclose(out[:, 0] + family.log_constant(), exact, rtol=1e-11, atol=tolerance)


def test_impossible_candidates_give_minus_infinity():
    eta = np.repeat([[-np.inf], [800], [np.inf], [np.nan]], 2, axis=1)
    out = np.empty_like(eta)
    PoissonLog([0, 2]).log_likelihood(eta, np.empty((4, 0)), out)
    assert out.ravel().tolist() == [0.0] + 7 * [-np.inf]


@schemes
def test_parts_and_copies_keep_their_own_latents(scheme):
    family, eta = scheme([0, 4, 30]), np.array([0.0, 1.0, 3.0])
    stream = new_stream(np.random.default_rng(5))
    augment(family, eta, stream)
    for other in (family.take(slice(None)), pickle.loads(pickle.dumps(family))):
        augment(other, eta, stream)
        assert correction(other, eta) != correction(family, eta) == family.base_correction[0]
    part = family.take(np.array([2, 0]))
    assert part.outcomes().tolist() == [[30], [0]]
    assert [side.tolist() for side in part.open_sides()] == [[False, True], [False, False]]


@pytest.mark.parametrize("counts", [[-1], [0.5], [np.nan], [np.inf], [[1]]])
def test_bad_counts_are_refused(counts):
    with pytest.raises(ValueError, match="non-negative whole numbers"):
        PoissonLog(counts)
