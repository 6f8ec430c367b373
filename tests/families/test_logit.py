"""The Pólya-Gamma and Kolmogorov-Smirnov families, against SciPy and mpmath."""

import pickle
import subprocess
import sys

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pymc_augment.families.logistic import BinaryLogistic, OrderedLogistic
from pymc_augment.families.polya_gamma import BinomialLogit, NegativeBinomialLog
from pymc_augment.variates.stream import new_stream

CUTPOINTS = np.array([-1.5, 0.2, 0.3, 4.0])
TRIALS = np.array([0, 1, 2, 3, 7, 7, 10_000, 10_000])
SUCCESSES = np.array([0, 1, 0, 2, 7, 3, 0, 6_000])
COUNTS = np.array([0, 1, 3, 9, 10, 11, 250, 3])


def ordered_reference(eta):
    edges = np.r_[-np.inf, CUTPOINTS, np.inf]
    return np.log(special.expit(edges[1:] - eta) - special.expit(edges[:-1] - eta))


def bernoulli_reference(eta):
    return stats.bernoulli.logpmf([0, 1], special.expit(eta))


def negative_binomial(alpha):
    return (
        NegativeBinomialLog(COUNTS, np.array([alpha])),
        lambda eta: stats.nbinom.logpmf(COUNTS, alpha, alpha / (alpha + np.exp(eta))),
    )


CASES = {
    "bernoulli": (BinomialLogit(np.arange(2), np.ones(2, int)), bernoulli_reference),
    "binomial": (
        BinomialLogit(SUCCESSES, TRIALS),
        lambda eta: stats.binom.logpmf(SUCCESSES, TRIALS, special.expit(eta)),
    ),
    "overdispersed": negative_binomial(0.3),
    "nearly poisson": negative_binomial(500.0),
    "binary": (BinaryLogistic(np.arange(2)), bernoulli_reference),
    "ordered": (OrderedLogistic(np.arange(5), CUTPOINTS), ordered_reference),
}
every_family = pytest.mark.parametrize("family, reference", CASES.values(), ids=CASES)


def log_likelihood(family, eta, shape=None):
    """Evaluate one candidate for each of ``eta``, which all its rows share."""
    eta = np.repeat(np.array(eta, float)[:, None], family.rows, axis=1)
    shape = np.tile(family.shape, (len(eta), 1)) if shape is None else np.array(shape, float)
    out = np.empty_like(eta)
    family.log_likelihood(eta, shape, out)
    return out


def augment(family, eta, repeats):
    many = family.take(np.tile(np.arange(family.rows), repeats))
    precision, score = np.empty((2, many.rows))
    many.augment(np.full(many.rows, eta), new_stream(np.random.default_rng(0)), precision, score)
    return precision.reshape(repeats, -1), score.reshape(repeats, -1)


def assert_mean(values, truth):
    error = values.std(axis=0) / np.sqrt(len(values))
    np.testing.assert_array_less(np.abs(values.mean(axis=0) - truth), 5 * error + 1e-6)


@every_family
def test_log_likelihood(family, reference):
    eta = [-7.0, -0.4, 0.0, 1.3, 6.0]
    constants = 0.0  # The terms free of eta and the shape, which a family leaves out.
    if isinstance(family, NegativeBinomialLog):
        constants = -special.gammaln(family.y + 1)
    elif isinstance(family, BinomialLogit):
        failures = family.trials - family.y
        constants = -np.log1p(family.trials) - special.betaln(family.y + 1.0, failures + 1)
    truth = [reference(value) for value in eta]
    np.testing.assert_allclose(log_likelihood(family, eta) + constants, truth, 1e-9, 1e-10)


@every_family
@pytest.mark.parametrize("eta", [-6.0, 0.0, 0.8, 5.0])
def test_augmentation_reproduces_the_likelihood(family, reference, eta):
    precision, score = augment(family, eta, 50_000)
    assert_mean(score, (reference(eta + 1e-4) - reference(eta - 1e-4)) / 2e-4)
    # The Gaussians average to the likelihood ratio, which ties the precision to the score.
    step = 0.5 / np.maximum(score.std(axis=0), 1.0) * np.sign(score.mean(axis=0))
    log_ratios = score * step - precision * step**2 / 2
    assert_mean(np.exp(log_ratios - reference(eta + step) + reference(eta)), 1.0)


def test_the_comparison_notices_latents_drawn_at_another_predictor():
    family, reference = CASES["bernoulli"]
    with pytest.raises(AssertionError):
        assert_mean(augment(family, 0.85, 50_000)[1], (reference(0.801) - reference(0.799)) / 0.002)


@pytest.mark.parametrize("eta", [-700.0, -3.0, 0.25, 40.0])
@pytest.mark.parametrize("name, cutpoints", [("binary", [0.0]), ("ordered", CUTPOINTS)])
def test_latents_fall_in_their_intervals(name, cutpoints, eta):
    precision, score = augment(CASES[name][0], eta, 5_000)
    edges, latents = np.r_[-np.inf, cutpoints, np.inf], eta + score / precision
    assert (latents > edges[:-1]).all() and (latents <= edges[1:]).all()


@every_family
@given(eta=st.floats(-1e100, 1e100))
def test_any_finite_predictor_gives_finite_results(family, reference, eta):
    precision, score = augment(family, eta, 3)
    assert np.isfinite([precision, score]).all() and (precision >= 0).all()
    assert np.isfinite(log_likelihood(family, [eta])).all()


@every_family
def test_log_likelihood_is_never_nan(family, reference):
    assert not np.isnan(log_likelihood(family, [np.nan, np.inf, -np.inf])).any()


@every_family
def test_open_sides_are_where_the_likelihood_levels_off(family, reference):
    np.testing.assert_array_equal(family.open_sides(), log_likelihood(family, [-1e6, 1e6]) > -1)


@every_family
def test_take_and_pickle_keep_the_rows_and_share_the_shape(family, reference):
    rows = np.array([1, 0, 1])
    whole, part = pickle.loads(pickle.dumps((family, family.take(rows))))
    assert part.shape is whole.shape
    np.testing.assert_array_equal(part.outcomes(), family.outcomes()[rows])
    np.testing.assert_allclose(log_likelihood(part, [0.3]), log_likelihood(family, [0.3])[:, rows])


def test_far_tails_keep_their_relative_accuracy():
    for name in "bernoulli", "binary":
        values = log_likelihood(CASES[name][0], [700.0, -40.0])
        np.testing.assert_allclose(values, [[-700, -np.exp(-700)], [-np.exp(-40), -40]], 1e-14)
    values = log_likelihood(CASES["ordered"][0], [-800.0])[0]
    truth = -800 - CUTPOINTS + np.log(-np.expm1(-np.diff(CUTPOINTS, append=np.inf)))
    np.testing.assert_allclose(values, np.r_[0, truth], 1e-14)


def test_each_candidate_has_its_own_cutpoints():
    shapes = [CUTPOINTS + 1, CUTPOINTS[::-1], [0, 1, 1, 2], [0, np.nan, 1, 2]]
    shifted, unordered, tied, missing = log_likelihood(CASES["ordered"][0], [0.5] * 4, shapes)
    np.testing.assert_allclose(shifted, ordered_reference(-0.5))
    assert np.isneginf([unordered, missing]).all()
    assert np.isneginf(tied).tolist() == [False, False, True, False, False]


def test_a_row_of_no_trials_carries_no_information():
    precision, score = augment(CASES["binomial"][0], 1.7, 100)
    assert not precision[:, 0].any() and not score[:, 0].any()


@pytest.mark.parametrize("counts", [COUNTS, [0], [5, 100_000], [12]])
def test_negative_binomial_is_accurate_for_every_alpha(counts):
    alphas, eta = np.geomspace(1e-3, 1e12, 31), 1.25
    family = NegativeBinomialLog(np.array(counts), np.ones(1))
    values = log_likelihood(family, [eta] * alphas.size, alphas[:, None])
    with mp.workdps(50):
        mu = mp.exp(eta)
        truth = [
            [
                float(
                    mp.log(mp.rf(alpha, y) * (mu / (mu + alpha)) ** y / (1 + mu / alpha) ** alpha)
                )
                for y in map(int, counts)
            ]
            for alpha in map(mp.mpf, alphas)
        ]
    tolerance = 2e-14 * (1 + np.array(counts)) + 1e-14 * np.abs(truth)
    np.testing.assert_array_less(np.abs(values - truth), tolerance)


def test_negative_binomial_follows_an_alpha_moved_in_place():
    alpha = np.array([2.0])
    family = NegativeBinomialLog(COUNTS, alpha)
    for value in 1e-3, 1e12:
        alpha[0] = value
        assert_mean(augment(family, 1.0, 200_000)[1], (COUNTS - np.e) / (1 + np.e / value))
    impossible = [[0.0], [-1.0], [-20.0], [np.nan], [np.inf]]
    assert np.isneginf(log_likelihood(family, [1.0] * 5, impossible)).all()
    alpha[0] = 0.0
    with pytest.raises(ValueError, match="alpha is 0.0"):
        augment(family, 1.0, 1)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: BinomialLogit([1, 5], [2, 4]), "successes is 5 in row 1, out of 4"),
        (lambda: BinomialLogit([-1], [2]), "successes is -1"),
        (lambda: BinomialLogit([1], [2.5]), "trials is 2.5"),
        (lambda: NegativeBinomialLog([np.nan], np.ones(1)), "counts is nan"),
        (lambda: NegativeBinomialLog([1, 2], np.ones(2)), "alpha has shape"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_bernoulli_rows_do_not_compile_the_general_variate():
    script = """
import numpy as np
from pymc_augment.families.polya_gamma import BinomialLogit
from pymc_augment.variates.polya_gamma import fill_large_shapes, fill_small_shapes

BinomialLogit([0, 1], [1, 1]).augment(np.zeros(2), np.ones(1, np.uint64), *np.empty((2, 2)))
assert not fill_small_shapes.signatures and not fill_large_shapes.signatures
"""
    subprocess.run([sys.executable, "-c", script], check=True)
