"""A field's scale under data that say little or nothing, where wide slices go far towards zero."""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, special, stats

import pymc_augment as pma
from tests.chains import assert_moments, grid_moments

QUIET = {"random_seed": 0, "progressbar": False, "compute_convergence_checks": False, "cores": 1}


def start():
    return pm.Normal.dist(0, 1)


def ring(size):
    return np.roll(np.eye(size, dtype=int), 1, 0) + np.roll(np.eye(size, dtype=int), -1, 0)


def second_order(sd, size):
    rho = [0.1, 0.9, -0.3]
    return pm.AR("f", rho, sd, constant=True, init_dist=start(), shape=size)


FIELDS = {
    "walk": lambda sd, n: pm.GaussianRandomWalk("f", 0, sd, init_dist=start(), shape=n),
    "drift": lambda sd, n: pm.GaussianRandomWalk("f", 0.01, sd, init_dist=start(), shape=n),
    "AR(1)": lambda sd, n: pm.AR("f", [0.8], sd, init_dist=start(), shape=n),
    "sampled rho": lambda sd, n: pm.AR(
        "f", [pm.Uniform("rho", -1, 1)], sd, init_dist=start(), shape=n
    ),
    "AR(2)": second_order,
    "summed": lambda sd, n: pm.Normal("f", 0, sd, shape=n).cumsum(),
    "summed twice": lambda sd, n: sd * pm.Normal("f", shape=n).cumsum().cumsum(),
    "ICAR": lambda sd, n: sd * pm.ICAR("f", ring(n)),
    "BYM": lambda sd, n: sd * pm.ICAR("f", ring(n)) + pm.Normal("u", shape=n),
    "CAR": lambda sd, n: pm.CAR("f", np.zeros(n), ring(n), 0.9, sd**-2),
}
SILENT = {
    "no trials": lambda f, n: pm.Binomial("y", np.zeros(n, int), logit_p=f, observed=[0] * n),
    "huge errors": lambda f, n: pm.Normal("y", f, 1e12, observed=np.ones(n)),
}


def cases():
    for number, field in enumerate(FIELDS):
        for turn, size in enumerate((10, 40, 1000)):
            for other, data in enumerate(SILENT):
                is_quick = size < 1000 and (number + turn) % 2 == other
                yield pytest.param(field, size, data, marks=[] if is_quick else pytest.mark.slow)


def assert_uniform(shares, min_ess=200):
    """Hold draws of a CDF to the uniform law, through their normal scores so that tails count."""
    for chain in special.ndtri(shares):
        assert_moments(chain, 0, 1, min_ess)


@pytest.mark.parametrize(("field", "size", "data"), list(cases()))
def test_the_prior_of_a_fields_scale_comes_back(field, size, data):
    with pm.Model():
        SILENT[data](FIELDS[field](pm.HalfNormal("sd", 0.3), size), size)
        assert (pma.explain()["step"] != "PyMC").all()
        sd = pma.sample(2000, chains=2, var_names=["sd"], **QUIET).posterior["sd"].values
    assert_uniform(stats.halfnorm(scale=0.3).cdf(sd))


@pytest.mark.parametrize("data", SILENT)
@pytest.mark.parametrize("field", ["drift", "AR(2)", "ICAR"])
def test_a_prior_that_reaches_down_to_1e_minus_30_comes_back(field, data):
    with pm.Model():
        SILENT[data](FIELDS[field](pm.LogNormal("sd", -30, 10), 40), 40)
        sd = pma.sample(2000, chains=2, var_names=["sd"], **QUIET).posterior["sd"].values
    assert_uniform(stats.norm(-30, 10).cdf(np.log(sd)))


def test_an_autoregression_under_forty_weak_outcomes():
    rng = np.random.default_rng(0)
    y = rng.logistic(1, 1, 40) > 0
    with pm.Model():
        pm.Bernoulli("y", logit_p=FIELDS["AR(1)"](pm.HalfNormal("sd", 0.3), 40), observed=y)
        sd = pma.sample(1500, chains=4, **QUIET).posterior["sd"].values
    scales, level = np.abs(rng.normal(0, 0.3, 400_000)), rng.normal(size=400_000)
    log_weights = 0
    for outcome in y:
        log_weights += special.log_expit(level if outcome else -level)
        level = 0.8 * level + scales * rng.normal(size=level.size)
    weights = special.softmax(log_weights)
    mean = weights @ np.log(scales)
    spread = np.sqrt(weights @ (np.log(scales) - mean) ** 2)
    for chain in np.log(sd):
        assert_moments(chain, mean, spread, min_ess=100, reference_ess=1 / (weights @ weights))


@pytest.mark.parametrize("level", [0.0, 1e8])
def test_a_walk_with_a_drift_at_any_level(level):
    """At 1e8 the usual evidence holds a constant of 1e17, whose rounding would swamp the scale."""
    rng, time = np.random.default_rng(1), np.arange(40)
    y = 0.1 * time + 0.2 * rng.normal(size=40).cumsum() + rng.normal(size=40)
    with pm.Model():
        sd, first = pm.HalfNormal("sd", 1), pm.Normal.dist(level, 5)
        walk = pm.GaussianRandomWalk("f", 0.1, sd, init_dist=first, shape=40)
        pm.Normal("y", walk, 1, observed=level + y)
        draws = pma.sample(3000, chains=2, **QUIET).posterior["sd"].values
    variances, axes = linalg.eigh(np.minimum.outer(time, time), 25 + np.eye(40))
    squares = ((y - 0.1 * time) @ axes) ** 2

    def log_density(logs):
        total = 1 + np.exp(2 * logs) * variances
        prior = logs[:, 0] - np.exp(2 * logs[:, 0]) / 2
        return prior - (np.log(total) + squares / total).sum(axis=1) / 2

    for chain in np.log(draws):
        assert_moments(chain, *grid_moments(log_density, np.linspace(-16, 2, 2000)))


@pytest.mark.parametrize("law", ["normal", "t"])
def test_scales_do_not_depend_on_the_level_of_the_outcomes(law):
    rng, group = np.random.default_rng(0), np.arange(200) % 50
    X = rng.normal(size=(200, 4))
    y = X @ rng.normal(0, 0.2, 4) + rng.normal(0, 0.5, 50)[group] + rng.normal(size=200)

    def scales(level):
        with pm.Model():
            mean = pm.Normal("a", level, 5) + X @ pm.Normal("b", 0, pm.HalfNormal("ridge"), shape=4)
            mean += pm.Normal("u", 0, pm.HalfNormal("sd"), shape=50)[group]
            if law == "t":
                pm.StudentT("y", nu=5, mu=mean, observed=level + y)
            else:
                pm.Normal("y", mean, observed=level + y)
            posterior = pma.sample(4000, chains=1, **QUIET).posterior
        return np.log(np.column_stack([posterior[name].values[0] for name in ("ridge", "sd")]))

    near = scales(0.0)
    assert_moments(scales(1e8), near.mean(axis=0), near.std(axis=0), reference_ess=400)
