import pickle

import mpmath
import numpy as np
import pytest
from scipy import linalg, optimize, special, stats
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from pymc_augment.latent.laplace import LatentLaplace
from pymc_augment.latent.likelihoods import make_likelihood

solvers = pytest.mark.parametrize("solver", ["sqrt_w", "sqrt_k", "lu"])
EXPOSURE = np.array([0.5, 2.0, 0.0, 1.0, 7.0, 1.0])
FAMILIES = {
    "logit": ({}, lambda y, f: stats.bernoulli.logpmf(y, special.expit(f))),
    "probit": ({}, lambda y, f: stats.bernoulli.logpmf(y, stats.norm.cdf(f))),
    "t": ({"nu": 30}, lambda y, f: stats.bernoulli.logpmf(y, stats.t.cdf(f, 30))),
    "poisson": ({"exposure": EXPOSURE}, lambda y, f: stats.poisson.logpmf(y, EXPOSURE * np.exp(f))),
    "negative_binomial": (
        {"exposure": EXPOSURE, "alpha": 2.5},
        lambda y, f: stats.nbinom.logpmf(y, 2.5, 2.5 / (2.5 + EXPOSURE * np.exp(f))),
    ),
}


def kernel(a, b, variance=2.0):
    return variance * np.exp(-0.5 * np.subtract.outer(a, b) ** 2)


def assert_matches_brute_force(fit, log_likelihood, x, mean, variance=2.0):
    """Compare with a general optimiser, finite differences and explicit inverses; return W."""
    K, new = kernel(x, x, variance), np.array([-0.4, 0.3, 2.5])
    prior = stats.multivariate_normal(mean, K)
    best = optimize.minimize(
        lambda f: -log_likelihood(f).sum() - prior.logpdf(f), mean, jac="3-point", tol=1e-9
    )
    below, at, above = (log_likelihood(best.x + shift) for shift in (-1e-3, 0, 1e-3))
    curvature = (2 * at - below - above) / 1e-6
    posterior = np.linalg.inv(np.linalg.inv(K) + np.diag(curvature))
    evidence = -best.fun + np.linalg.slogdet(2 * np.pi * posterior)[1] / 2
    regression = np.linalg.solve(K, kernel(x, new, variance))
    covariance = kernel(new, new, variance) + regression.T @ (posterior - K) @ regression
    predicted = fit.predict(kernel(x, new, variance), kernel(new, new, variance), mean_new=new)
    np.testing.assert_allclose(fit.mode, best.x, atol=1e-5)
    assert fit.log_marginal == pytest.approx(evidence, abs=1e-5)
    np.testing.assert_allclose(predicted[0], new + regression.T @ (best.x - mean), atol=1e-5)
    np.testing.assert_allclose(predicted[1], covariance, atol=1e-5)
    return curvature


@solvers
@pytest.mark.parametrize("new_points", [7, 40, 55])
def test_matches_scikit_learn(solver, new_points):
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(40, 2)), rng.normal(size=(new_points, 2))
    y = rng.random(40) < special.expit(2 * x[:, 0] * x[:, 1])
    k = ConstantKernel(3.0) * RBF(0.8) + WhiteKernel(1e-6)
    peer = GaussianProcessClassifier(k, optimizer=None).fit(x, y).base_estimator_
    whitened = linalg.solve_triangular(peer.L_, peer.W_sr_[:, None] * k(x, new), lower=True)

    fit = LatentLaplace(k(x), y, solver=solver)
    mean, covariance = fit.predict(k(x, new), k(new))
    assert fit.log_marginal == pytest.approx(peer.log_marginal_likelihood_value_, abs=1e-4)
    np.testing.assert_allclose(mean, k(new, x) @ (y - peer.pi_), atol=1e-4)
    np.testing.assert_allclose(covariance, k(new) - whitened.T @ whitened, atol=1e-4)


@solvers
def test_covariance_starts_from_the_new_points_own_kernel(solver):
    # Equal numbers of points, so that K* in place of K** would not even be a shape error.
    x = np.array([0.0, 1.0, 2.0])
    new = x + 100
    fit = LatentLaplace(kernel(x, x), [1, 0, 1], solver=solver)
    _, covariance = fit.predict(kernel(x, new), kernel(new, new))
    np.testing.assert_allclose(covariance, kernel(new, new))


@solvers
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_matches_brute_force(family, solver):
    options, log_likelihood = FAMILIES[family]
    x = np.linspace(-3, 3, 6)
    y = np.array([0, 5, 0, 1, 140, 2] if "exposure" in options else [0, 1, 0, 1, 1, 0])
    fit = LatentLaplace(kernel(x, x), y, family, solver, mean=0.2 * x, **options)
    assert_matches_brute_force(fit, lambda f: log_likelihood(y, f), x, 0.2 * x)


def test_negative_curvature():
    x, y, mean = np.linspace(-2, 2, 5), np.array([1, 1, 0, 1, 1]), np.full(5, 4.0)
    K = kernel(x, x, 0.5)
    for solver in ("sqrt_k", "lu"):
        fit = LatentLaplace(K, y, "t", solver, nu=3, mean=mean)
        curvature = assert_matches_brute_force(
            fit, lambda f: stats.t.logcdf((2 * y - 1) * f, 3), x, mean, 0.5
        )
        assert curvature.min() < -0.1
    with pytest.raises(ValueError, match="negative at the mode.*'lu'"):
        LatentLaplace(K, y, "t", "sqrt_w", nu=3, mean=mean)


@solvers
def test_negative_curvature_on_the_way_is_no_obstacle(solver):
    fit = LatentLaplace([[100.0]], [1], "t", solver, nu=3, mean=-8)
    best = optimize.minimize_scalar(lambda f: (f + 8) ** 2 / 200 - stats.t.logcdf(f, 3))
    assert fit.mode[0] == pytest.approx(best.x, abs=1e-5)


def test_a_start_at_a_saddle_is_left():
    fit = LatentLaplace(np.full((2, 2), 100.0), [1, 0], "t", "lu", nu=3, mean=[-6, 6])
    best = optimize.minimize_scalar(
        lambda d: d**2 / 200 - stats.t.logcdf([d - 6, -d - 6], 3).sum(), bounds=(0, 20)
    )
    assert abs(fit.mode[0] + 6) == pytest.approx(best.x, abs=1e-4)
    assert best.x > 5


@pytest.mark.parametrize("solver", ["sqrt_w", "lu"])
def test_repeated_inputs_act_as_their_total(solver):
    x, counts, new = np.arange(3.0), np.array([[0, 2], [9, 4], [10**6, 3 * 10**6]]), [0.5, 2.0]
    twice = np.repeat(x, 2)
    fit = LatentLaplace(kernel(twice, twice), counts.ravel(), "poisson", solver)
    merged = LatentLaplace(kernel(x, x), counts.sum(axis=1), "poisson", "sqrt_k", exposure=2)
    np.testing.assert_allclose(fit.mode[::2], merged.mode, atol=1e-7)
    split = stats.binom.logpmf(counts[:, 0], counts.sum(axis=1), 0.5).sum()
    assert fit.log_marginal == pytest.approx(merged.log_marginal + split, abs=1e-2)
    for ours, theirs in zip(
        fit.predict(kernel(twice, new), kernel(new, new)),
        merged.predict(kernel(x, new), kernel(new, new)),
        strict=True,
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-7)


def test_sqrt_k_names_another_solver_for_a_singular_kernel():
    with pytest.raises(ValueError, match="singular.*'sqrt_w'"):
        LatentLaplace(np.ones((3, 3)), [0, 1, 1], solver="sqrt_k")


def test_nearly_singular_kernel():
    x = np.linspace(0, 3, 200)
    K, y = kernel(x, x, 50.0), np.sin(3 * x) > 0
    for solver in ("sqrt_w", "lu"):
        mode = LatentLaplace(K, y, solver=solver).mode
        np.testing.assert_allclose(mode, K @ (y - special.expit(mode)), atol=1e-8)


@solvers
def test_huge_counts_pin_their_points(solver):
    x, y = np.arange(4.0), np.array([1e9, 0, 3e10, 5e8])
    K, huge = kernel(x, x), y > 0
    fit = LatentLaplace(K, y, "poisson", solver)
    mean, covariance = fit.predict(K, K)
    np.testing.assert_allclose(mean[huge], np.log(y[huge]), atol=1e-6)
    np.testing.assert_allclose(covariance.diagonal()[huge], 1 / y[huge], rtol=1e-3)


@pytest.mark.parametrize(("nu", "latent"), [(None, -40), (None, -1e6), (3, -31), (1000, -80)])
def test_far_tails_of_the_links(nu, latent):
    likelihood = make_likelihood("t" if nu else "probit", np.ones(1), nu=nu)
    with np.errstate(all="ignore"):
        terms = np.concatenate(likelihood.terms(np.array([latent], dtype=float)))

    def log_cdf(f):
        if nu is None:
            return mpmath.log(mpmath.ncdf(f))
        return mpmath.log(mpmath.betainc(nu / 2, 0.5, 0, nu / (nu + f**2), regularized=True) / 2)

    with mpmath.workdps(40):
        value, first, second = map(float, mpmath.diffs(log_cdf, mpmath.mpf(latent), 2))
    np.testing.assert_allclose(terms, [value, first, -second], rtol=1e-8)


def test_draws_have_the_predicted_moments():
    x, new, size = np.arange(4.0), np.array([0.5, 0.5, 1.0, 6.0]), 40_000
    fit = pickle.loads(pickle.dumps(LatentLaplace(kernel(x, x), [0, 1, 1, 0], mean=1.5)))
    matrices = kernel(x, new), kernel(new, new)
    mean, covariance = fit.predict(*matrices)
    assert mean[-1] == pytest.approx(1.5, abs=0.05)
    draws = fit.draw(*matrices, size=size, rng=np.random.default_rng(0))
    variance = covariance.diagonal()
    assert (np.abs(draws.mean(axis=0) - mean) < 4 * np.sqrt(variance / size)).all()
    error = np.sqrt((np.outer(variance, variance) + covariance**2) / size)
    assert (np.abs(np.cov(draws.T) - covariance) < 4 * error).all()
    np.testing.assert_array_equal(draws, fit.draw(*matrices, size, 0))


def test_no_convergence_is_an_error():
    with pytest.raises(RuntimeError, match="did not converge in 2"):
        LatentLaplace(100 * np.eye(2), [0, 1], max_iterations=2)
    with pytest.raises(RuntimeError, match="did not converge"):
        LatentLaplace(np.zeros((1, 1)), [1], "poisson", mean=1000)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"K": [[1, 0.5], [0.2, 1]]}, "K is not symmetric"),
        ({"K": [[1, 2], [2, 1]]}, "not positive semi-definite"),
        ({"K": np.ones((2, 3))}, "K must be a square"),
        ({"K": [[1, 0], [0]]}, "K must be a dense array"),
        ({"K": [[1, 0], [0, np.nan]]}, "K has NaN"),
        ({"K": np.broadcast_to(1.0, (10**5, 10**5))}, "400 GB"),
        ({"y": [0, 1, 1]}, r"y must have shape \(2,\)"),
        ({"y": [-1, 1]}, "only 0 and 1"),
        ({"y": np.ma.masked_equal([0, 1], 1)}, "y has masked"),
        ({"y": [0.5, 1], "family": "poisson"}, "whole numbers"),
        ({"family": "poisson", "exposure": [1, 0]}, "exposure must be positive"),
        ({"family": "negative_binomial"}, "positive alpha"),
        ({"family": "t", "nu": 0}, "positive nu"),
        ({"nu": 4}, "has no nu"),
        ({"family": "cloglog"}, "family must be one of"),
        ({"solver": "qr"}, "solver must be one of"),
        ({"mean": [0, 0, 0]}, "mean must be a scalar"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        LatentLaplace(**({"K": np.eye(2), "y": [0, 1]} | changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"K_cross": np.zeros((3, 2))}, "training x new"),
        ({"K_new": np.ones(3)}, "K_new must be a square"),
        ({"K_cross": np.full((2, 3), 9.0)}, "one kernel"),
        ({"mean_new": None}, "give mean_new"),
        ({"size": 2.5}, "size must be"),
    ],
)
def test_bad_prediction_input_is_refused(changes, message):
    fit = LatentLaplace(np.eye(2), [0, 1], mean=[0, 1])
    with pytest.raises(ValueError, match=message):
        fit.draw(**({"K_cross": np.zeros((2, 3)), "K_new": np.eye(3), "mean_new": 0} | changes))
