"""Continuous and two-part outcomes on data that strain the arithmetic or the mixing."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_augment as pma
from tests import chains
from tests.exactness import assert_chain_matches, binding_of
from tests.small_models import DESIGN

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(200), RNG.normal(size=200)])
NOISE, GROUP = RNG.standard_t(5, 200), np.arange(200) % 50


def draws_of(model, draws=2000):
    options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
    posterior = pma.sample(draws, model=model, chains=1, **options).posterior
    return {name: posterior[name].values[0] for name in posterior.data_vars}


def assert_on_grid(draws, grids, log_density):
    """Hold some columns of draws against a density on the product of their grids."""
    points = np.stack(np.meshgrid(*grids, indexing="ij"), -1).reshape(-1, len(grids))
    weights = special.softmax(log_density(*points.T))
    mean = weights @ points
    chains.assert_moments(
        np.column_stack(draws), mean, np.sqrt(weights @ (points - mean) ** 2), 200
    )


LAWS = {
    "normal": lambda mu, sigma: pm.Normal.dist(mu, sigma),
    "t": lambda mu, sigma: pm.StudentT.dist(4, mu, sigma=sigma),
    "quantile": lambda mu, sigma: pm.AsymmetricLaplace.dist(q=0.75, mu=mu, b=1 / sigma),
    "tobit": lambda mu, sigma: pm.Normal.dist(mu, sigma),
}


def in_units(law, level, unit, groups):
    """Sample one regression with its outcome at ``level + unit * y``, in the units of y."""
    y = level + unit * (X @ [0.3, 1.0] + NOISE + groups * np.sin(GROUP))
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 100 * (unit + level), shape=2)
        mu = X @ beta
        if groups:
            mu += pm.Normal("u", 0, pm.HalfNormal("sd", unit), shape=50)[GROUP]
        log_scale = pm.Flat("log_scale")
        outcome = LAWS[law](mu, pt.exp(log_scale))
        if law == "tobit":
            pm.Censored("y", outcome, level, None, observed=np.maximum(y, level))
        else:
            model.register_rv(outcome, "y", observed=y)
    found = draws_of(model)
    columns = [(found["beta"] - [level, 0]) / unit, found["log_scale"] - np.log(unit)]
    return np.column_stack(columns + [found["sd"] / unit for _ in range(groups)])


@pytest.mark.parametrize("groups", [0, 1])
@pytest.mark.parametrize("law", LAWS)
def test_the_units_of_an_outcome_do_not_matter(law, groups):
    usual = in_units(law, 0, 1, groups)
    for level, unit in [(0, 1e9), (0, 1e-9), (1e9, 1), (1, 1e-9)]:  # The last fit nearly exactly.
        found = in_units(law, level, unit, groups)
        chains.assert_moments(found, usual.mean(axis=0), usual.std(axis=0), 150, 150)


@pytest.mark.parametrize("in_the_prior", [False, True])
def test_more_columns_than_rows(in_the_prior):
    design, y = RNG.normal(size=(15, 60)) / 8, 1.5 * NOISE[:15]
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        beta = pm.Normal("beta", 0, sigma if in_the_prior else 1, shape=60)
        pm.Normal("y", design @ beta, sigma, observed=y)
    values, vectors = np.linalg.eigh(design @ design.T)

    def log_density(log_sigma):
        variance = np.exp(2 * log_sigma)[:, None]
        spread = np.sqrt(variance + values * (variance if in_the_prior else 1))
        return stats.norm.logpdf(y @ vectors, 0, spread).sum(1) + log_sigma - variance[:, 0] / 2

    assert_on_grid([np.log(draws_of(model)["sigma"])], [np.linspace(-14, 3, 2000)], log_density)


def test_eight_schools_written_centred():
    """The data are from Rubin (1981)."""
    y, se = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18.0]])
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        pm.Normal("y", theta, se, observed=y)

    def log_density(mu, log_tau):
        spread = np.hypot(se, np.exp(log_tau)[:, None])
        prior = log_tau - np.log1p(np.exp(2 * log_tau) / 25) - mu**2 / 50
        return prior + stats.norm.logpdf(y, mu[:, None], spread).sum(axis=1)

    found, grids = draws_of(model), [np.linspace(-20, 25, 150), np.linspace(-14, 5, 300)]
    assert_on_grid([found["mu"], np.log(found["tau"])], grids, log_density)


def test_nearly_all_censored():
    y = np.minimum(NOISE, limit := np.quantile(NOISE, 0.05))
    with pm.Model() as model:
        latent = pm.Normal.dist(pm.Normal("mu", 0, 5), pm.HalfNormal("sigma", 3))
        pm.Censored("y", latent, None, limit, observed=y)

    def log_density(mu, sigma):
        seen = stats.norm.logpdf(y[y < limit, None], mu, sigma).sum(axis=0)
        return seen + 190 * stats.norm.logsf(limit, mu, sigma) - mu**2 / 50 - sigma**2 / 18

    found, grids = draws_of(model), [np.linspace(-3, 20, 300), np.linspace(0.1, 12, 300)]
    assert_on_grid([found["mu"], found["sigma"]], grids, log_density)


@pytest.mark.parametrize("q", [0.5, 0.9])
def test_rounded_outcomes_under_a_quantile(q):
    y = np.round(NOISE)
    with pm.Model() as model:
        pm.AsymmetricLaplace(
            "y", q=q, mu=pm.Normal("mu", 0, 5), b=pm.HalfNormal("b", 3), observed=y
        )

    def log_density(mu, b):
        values, counts = np.unique(y, return_counts=True)
        terms = stats.laplace_asymmetric.logpdf(values[:, None], np.sqrt(q / (1 - q)), mu, 1 / b)
        return counts @ terms - mu**2 / 50 - b**2 / 18

    found, grids = draws_of(model, 4000), [np.linspace(-0.5, 2.5, 3001), np.linspace(0.5, 2.5, 100)]
    assert_on_grid([found["mu"], found["b"]], grids, log_density)


@pytest.mark.parametrize("y", [np.zeros(12, int), 1 + np.arange(12) % 3], ids=["only", "no"])
@pytest.mark.parametrize("law", ["ZeroInflatedPoisson", "HurdlePoisson"])
def test_only_zeros_and_no_zeros(law, y):
    def program(m):
        m.observe(law, y, m.beta("psi", 2, 2), m.math.exp(DESIGN @ m.normal("beta", size=2)))

    assert_chain_matches(program, pma.auto_step, draws=4000, driven=True)


def test_a_draw_of_a_normal_regression_has_no_work_for_a_row():
    def work(rows):
        with pm.Model():
            design = np.resize(X, (rows, 2))
            mu = design @ pm.Normal("beta", shape=2)
            pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=np.resize(NOISE, rows))
            return [move.work for move in binding_of(pma.ScaleMixtureStep()).block.moves]

    assert work(200) == work(40_000)
