"""Marginal likelihoods against quadrature of densities that are written here with SciPy."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import special, stats

import pymc_augment as pma
from pymc_augment.analysis.prior_mass import log_prior_mass
from tests import chains
from tests.analysis.results import result

_rng = np.random.default_rng(1)
X = np.column_stack([np.ones(25), _rng.normal(size=25)])
x = X[:, 1]
BINARY = (x + _rng.normal(size=25) > 0).astype(int)
LEVELS = np.digitize(x + _rng.normal(size=25), [-0.6, 0.6])
COUNTS = _rng.poisson(np.exp(0.5 + 0.5 * x))
TRIALS = COUNTS + _rng.integers(4, size=25)
TABLE = _rng.multinomial(4, special.softmax(np.outer(x, [0, 0.5, -0.5]), axis=1))
COVARIANCE = np.array([[2.0, 0.9], [0.9, 1.0]])


def quadrature(log_density, *bounds, draws=2000):
    """Return the log integral by the midpoint rule, and independent draws from the grid."""
    edges = np.array(bounds or [(-5, 5), (-5, 5)], float)
    steps, rng = (edges[:, 1] - edges[:, 0]) / 200, np.random.default_rng(0)
    points = edges[:, 0] + steps * (np.indices((200, 200)).reshape(2, -1).T + 0.5)
    with np.errstate(divide="ignore"):
        logs = log_density(points)
    weights = special.softmax(logs)
    assert weights.sum() - weights.reshape(200, 200)[1:-1, 1:-1].sum() < 1e-4
    sample = rng.choice(points, draws, p=weights) + steps * rng.uniform(-0.5, 0.5, (draws, 2))
    return special.logsumexp(logs) + np.log(steps).sum(), sample


def assert_matches(exact, model, **draws):
    found = pma.marginal_likelihood(result(**draws), model=model, random_seed=0)
    assert 0 < found["mcse"] < 0.03
    assert abs(found["log_marginal"] - exact) < 4 * found["mcse"]
    return found


def binary(cdf):
    return lambda eta: cdf.logcdf((2 * BINARY - 1) * eta)


REGRESSIONS = {
    "probit": (
        lambda eta: pm.Bernoulli("y", pm.math.invprobit(eta), observed=BINARY),
        binary(stats.norm),
    ),
    "t": (lambda eta: pm.Bernoulli("y", pma.t_link(eta, 4), observed=BINARY), binary(stats.t(4))),
    "logit": (lambda eta: pm.Bernoulli("y", logit_p=eta, observed=BINARY), binary(stats.logistic)),
    "cloglog": (
        lambda eta: pm.Bernoulli("y", 1 - pt.exp(-pt.exp(eta)), observed=BINARY),
        lambda eta: stats.bernoulli.logpmf(BINARY, -np.expm1(-np.exp(eta))),
    ),
    "poisson": (
        lambda eta: pm.Poisson("y", 1.5 * pt.exp(eta), observed=COUNTS),
        lambda eta: stats.poisson.logpmf(COUNTS, 1.5 * np.exp(eta)),
    ),
    "binomial": (
        lambda eta: pm.Binomial("y", TRIALS, pm.math.invprobit(eta), observed=COUNTS),
        lambda eta: stats.binom.logpmf(COUNTS, TRIALS, special.ndtr(eta)),
    ),
    "negative binomial": (
        lambda eta: pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=3, observed=COUNTS),
        lambda eta: stats.nbinom.logpmf(COUNTS, 3, 3 / (3 + np.exp(eta))),
    ),
}


def regression(name):
    observe, log_likelihood = REGRESSIONS[name]
    with pm.Model() as model:
        observe(X @ pm.Normal("beta", 0.2, 1.2, shape=2))
    exact, draws = quadrature(
        lambda b: stats.norm.logpdf(b, 0.2, 1.2).sum(1) + log_likelihood(b @ X.T).sum(1)
    )
    return model, exact, draws


@pytest.mark.parametrize("name", REGRESSIONS)
def test_regressions(name):
    model, exact, draws = regression(name)
    assert assert_matches(exact, model, beta=draws)["log_prior_mass"] == 0


def test_multinomial_with_a_correlated_prior():
    with pm.Model() as model:
        beta = pm.MvNormal("beta", [0.1, 0], COVARIANCE)
        p = pm.math.softmax(x[:, None] * pt.concatenate([[0.0], beta]), axis=1)
        pm.Multinomial("y", 4, p, observed=TABLE)

    def log_density(b):
        log_p = special.log_softmax(x[:, None] * np.pad(b, [(0, 0), (1, 0)])[:, None], axis=2)
        ways = 25 * np.log(24) - special.gammaln(TABLE + 1).sum()
        prior = stats.multivariate_normal([0.1, 0], COVARIANCE).logpdf(b)
        return prior + ways + (TABLE * log_p).sum((1, 2))

    exact, draws = quadrature(log_density, (-3, 3), (-3, 3))
    assert_matches(exact, model, beta=draws)


def test_unknown_degrees_of_freedom():
    with pm.Model() as model:
        slope, nu = pm.Normal("slope"), pm.LogNormal("nu", 1, 0.5)
        pm.Bernoulli("y", pma.t_link(slope * x, nu), observed=BINARY)

    def log_density(b):
        prior = stats.norm.logpdf(b, [0, 1], [1, 0.5]).sum(1)
        return prior + binary(stats.t(np.exp(b[:, 1:])))(b[:, :1] * x).sum(1)

    exact, draws = quadrature(log_density, (-2, 6), (-2, 4))
    assert_matches(exact, model, slope=draws[:, 0], nu=np.exp(draws[:, 1]))


@pytest.mark.parametrize(
    "outcome, cdf, means",
    [(pm.OrderedProbit, special.ndtr, [-0.5, 0.5]), (pm.OrderedLogistic, special.expit, 0.0)],
)
def test_an_ordered_prior_is_normalised(outcome, cdf, means):
    with pm.Model() as model:
        cutpoints = pm.Normal("cutpoints", means, 2, shape=2, transform=transforms.ordered)
        outcome("y", eta=x, cutpoints=cutpoints, observed=LEVELS, compute_p=False)

    def log_density(b):
        cuts = np.column_stack([b[:, 0], b[:, 0] + np.exp(b[:, 1])])
        edges = np.pad(cuts, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
        masses = cdf(edges[:, LEVELS + 1] - x) - cdf(edges[:, LEVELS] - x)
        return stats.norm.logpdf(cuts, means, 2).sum(1) + b[:, 1] + np.log(masses).sum(1)

    integral, b = quadrature(log_density, (-4, 2), (-3, 2.5))
    log_mass = stats.norm.logcdf(np.ptp(means) / np.sqrt(8))
    cuts = np.column_stack([b[:, 0], b[:, 0] + np.exp(b[:, 1])])
    found = assert_matches(integral - log_mass, model, cutpoints=cuts)
    assert found["log_prior_mass"] == pytest.approx(log_mass, abs=1e-4)


def test_a_phase_whose_posterior_lies_across_the_cut_at_pi():
    with pm.Model() as model:
        eta = pm.LogNormal("size", 0, 0.3) * pt.cos(x + np.pi / 2 - pm.VonMises("phase", 0, 0.2))
        pm.Bernoulli("y", logit_p=eta, observed=BINARY)

    def log_density(b):
        prior = stats.norm.logpdf(b[:, 0], 0, 0.3) + stats.vonmises.logpdf(b[:, 1], 0.2)
        eta = np.exp(b[:, :1]) * np.cos(x + np.pi / 2 - b[:, 1:])
        return prior + binary(stats.logistic)(eta).sum(1)

    exact, b = quadrature(log_density, (-2, 2), (0, 2 * np.pi))
    phase = np.angle(np.exp(1j * b[:, 1]))
    assert 0.1 < (phase < 0).mean() < 0.9
    assert_matches(exact, model, size=np.exp(b[:, 0]), phase=phase)


def custom(dist, **options):
    return pm.CustomDist("c", dist=lambda size: dist(size=size), **options)


def ordered(distribution, *parameters, shape=3, **options):
    return distribution("c", *parameters, shape=shape, transform=transforms.Ordered(**options))


@pytest.mark.parametrize(
    "prior, mass",
    [
        (lambda: ordered(pm.Normal, 0, pm.HalfNormal("s"), shape=(2, 4)), 1 / 24**2),
        (lambda: ordered(pm.Normal, np.zeros(12), shape=12), 1 / special.factorial(12)),
        (lambda: ordered(pm.Exponential, [3.0, 2.0, 1.0]), 3 / 6 * 2 / 3),
        (lambda: ordered(pm.Exponential, [3.0, 2.0, 1.0], ascending=False), 1 / 6 * 2 / 5),
        (lambda: ordered(pm.Cauchy, 0, 1, positive=True), 1 / 8 / 6),
    ],
)
def test_the_share_of_a_prior_that_is_in_order(prior, mass):
    with pm.Model() as model:
        prior()
    point = {rv: np.full(rv.type.shape, 0.5) for rv in model.free_RVs}
    assert log_prior_mass(model, point) == pytest.approx(np.log(mass), abs=2e-4)


@pytest.mark.parametrize(
    "prior, draw",
    [
        (lambda: ordered(pm.HalfNormal, 2), lambda r: np.sort(abs(r.normal(0, 2, (4000, 3))))),
        (lambda: pm.Dirichlet("c", [2.0, 3, 4]), lambda r: r.dirichlet([2, 3, 4], 4000)),
        (lambda: pm.Uniform("c", -1, 3), lambda r: r.uniform(-1, 3, 4000)),
        (lambda: pm.VonMises("c", 0, 0.3), lambda r: r.vonmises(0, 0.3, 4000)),
        (lambda: pm.VonMises("c", [3, 0], 4), lambda r: r.vonmises([3, 0], 4, (4000, 2))),
        (
            lambda: pm.Mixture("c", [0.5, 0.5], pm.VonMises.dist([-2, 2], 1)),
            lambda r: r.vonmises(r.choice([-2, 2], 4000), 1),
        ),
        (
            lambda: pm.VonMises(
                "c", 0, 1, shape=2, default_transform=None, transform=transforms.ordered
            ),
            lambda r: np.sort(r.vonmises(0, 1, (4000, 2))),
        ),
        (
            lambda: pm.CustomDist("c", dist=lambda size: pt.exp(pm.Normal.dist(size=size))),
            lambda r: r.lognormal(size=4000),
        ),
        (
            lambda: pm.ZeroSumNormal("c", shape=(2, 2), n_zerosum_axes=2),
            lambda r: r.normal(0, 0.5, (4000, 1, 1)) * [[1, -1], [-1, 1]],
        ),
        (
            lambda: pm.ZeroSumNormal("c", 2.5, shape=3),
            lambda r: r.normal(0, 2.5, (4000, 3)) @ (np.eye(3) - 1 / 3),
        ),
        (
            lambda: pm.MvStudentT("c", 6, scale=COVARIANCE),
            lambda r: stats.multivariate_t(shape=COVARIANCE, df=6).rvs(4000, r),
        ),
    ],
)
def test_with_no_data_the_marginal_likelihood_is_one(prior, draw):
    with pm.Model() as model:
        prior()
    assert_matches(0.0, model, c=draw(np.random.default_rng(0)))


def test_an_outcome_whose_probability_rounds_to_zero():
    with pm.Model() as model:
        pm.Bernoulli("y", pm.math.invprobit(pm.Normal("a", 0, 0.1) - 12), observed=1)
    grid, rng = np.linspace(-1, 1, 4001), np.random.default_rng(0)
    weights = special.softmax(stats.norm.logpdf(grid, 0, 0.1) + special.log_ndtr(grid - 12))
    assert_matches(
        special.log_ndtr(-12 / np.sqrt(1.01)), model, a=rng.choice(grid, 2000, p=weights)
    )


def test_the_error_is_honest_for_a_slowly_mixing_chain():
    model, exact, _ = regression("probit")
    step = pma.AlbertChibStep(model=model, accelerate=False)
    runs = chains.run(model, step, draws=20 * 600)["beta"].reshape(20, 600, 2)
    found = [
        pma.marginal_likelihood(result(1, beta=run), model=model, random_seed=seed)
        for seed, run in enumerate(runs)
    ]
    scores = np.array([(each["log_marginal"] - exact) / each["mcse"] for each in found])
    assert abs(scores.mean()) < 4 / np.sqrt(20) and 0.5 < scores.std() < 1.7


def test_draws_that_cannot_serve_are_refused():
    (probit, _, right), (_, _, wrong) = regression("probit"), regression("logit")
    for draws, message in [
        ({"beta": wrong}, "do not follow this model"),
        ({"beta": right[:20]}, "too few"),
        ({"beta": right * [1, 0]}, "stuck"),
        ({"beta": right * np.nan}, "'beta' are not all finite"),
        ({"beta": right[:, :1]}, "'beta' has shape"),
        ({"other": right}, "no 'beta'"),
    ]:
        with pytest.raises(ValueError, match=message):
            pma.marginal_likelihood(result(**draws), model=probit, random_seed=0)


@pytest.mark.parametrize(
    "culprit, cause",
    [
        (lambda a: pm.Flat("c"), "improper prior, Flat"),
        (lambda a: pm.HalfFlat("c"), "improper prior, HalfFlat"),
        (lambda a: pm.GaussianRandomWalk("c", init_dist=pm.Flat.dist(), steps=2), "improper"),
        (lambda a: pm.Potential("c", -(a**2)), "Potential"),
        (lambda a: pm.CustomDist("c", logp=lambda value: -(value**2)), "not known"),
        (lambda a: custom(pm.Normal.dist, logp=lambda value: -(value**2)), "not known"),
        (lambda a: custom(pm.Flat.dist), "improper"),
        (
            lambda a: pm.CAR("c", [a, a], 1 - np.eye(2, dtype=int), 0.5, 1, observed=x[:2]),
            "not known",
        ),
        (lambda a: pm.Censored("c", pm.Normal.dist(), 0, 1), "point masses"),
        (lambda a: pm.HurdleGamma("c", 0.5, 2, 2), "point masses"),
        (lambda a: custom(lambda size: pt.clip(pm.Normal.dist(size=size), 0, 1)), "point masses"),
        (lambda a: ordered(pm.VonMises, 0, 1), "circle"),
        (lambda a: pm.Bernoulli("c", 0.5), "discrete"),
        (lambda a: pm.Normal("c", transform=transforms.log), "cut off"),
        (lambda a: pm.Uniform("c", 0, 9, default_transform=transforms.Interval(0, 1)), "cut off"),
        (lambda a: ordered(pm.Normal, a * np.arange(3)), "cannot be found"),
        (lambda a: ordered(pm.Normal, [30, 0, -30]), "almost none"),
    ],
)
def test_refusals_name_the_variable(culprit, cause):
    with pm.Model() as model:
        culprit(pm.Normal("a"))
    draws = {rv.name: np.full((200, *rv.type.shape), 0.5) for rv in model.free_RVs}
    with pytest.raises(pma.UnsupportedModelError, match=f"'c' .*{cause}"):
        pma.marginal_likelihood(result(**draws), model=model)
