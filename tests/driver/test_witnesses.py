"""Chains are independent witnesses: each finds its own way, and a run says when they disagree."""

import logging

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_augment as pma
from pymc_augment.blocks.regression.block import RegressionBlock
from pymc_augment.chain.drift import is_drifting
from pymc_augment.driver import chains as driver
from pymc_augment.driver.starts import chain_starts, possible_starts
from pymc_augment.reading.start import starting_point
from pymc_augment.version import VERSION
from tests import chains, inner_models, prior_models
from tests import small_models as models
from tests.cheap_sampling import cheap_sampling
from tests.exactness import binding_of
from tests.programs import build
from tests.steps import contract

QUIET = {"random_seed": 0, "progressbar": False, "compute_convergence_checks": False, "cores": 1}
NOISE = np.random.default_rng(0).normal(size=500)


@pytest.fixture
def warned(caplog):
    with caplog.at_level(logging.WARNING, "pymc"), cheap_sampling():
        yield lambda: " ".join(record.message for record in caplog.records)


def by_chain(result, name):
    return result.posterior[name].mean("draw").values


def mean_in_conflict(law=pm.Normal, y=100 + NOISE, prior_sd=1):
    with pm.Model() as model:
        law("y", pm.Normal("mu", 0, prior_sd), pm.HalfCauchy("s", 5), observed=y)
    return model


def test_a_mean_in_conflict_with_its_prior_leaves_the_mode_at_the_data(warned):
    """That one has e^-1739 of the mass."""
    result = pma.sample(chains=4, model=mean_in_conflict(), **QUIET)

    def log_density(points):
        mu, s = points[:, :1], np.exp(points[:, 1:])
        prior = -(mu**2) / 2 + np.log(s) - np.log1p((s / 5) ** 2)
        return prior[:, 0] + stats.norm.logpdf(100 + NOISE, mu, s).sum(axis=1)

    exact = chains.grid_moments(log_density, np.linspace(-1, 12, 60), np.linspace(4.3, 4.8, 60))
    for mu, s in zip(result.posterior["mu"].values, result.posterior["s"].values, strict=True):
        chains.assert_moments(np.column_stack([mu, np.log(s)]), *exact)
    assert not warned()


@pytest.mark.parametrize("law", [pm.Laplace, pm.Cauchy])
def test_so_does_one_under_other_errors_and_under_pm_sample(law, warned):
    model = mean_in_conflict(law)
    for sample in (pma.sample, pm.sample):
        result = sample(100, tune=100, chains=4, step=pma.auto_step(model), model=model, **QUIET)
        assert (by_chain(result, "mu") < 15).all()


def test_so_does_the_mean_of_many_groups():
    y = np.random.default_rng(0).poisson(np.exp(8 + 0.1 * NOISE[:400]))
    with pm.Model():
        mu, sd = pm.Normal("mu", 0, 0.1), pm.HalfCauchy("sd", 1)
        pm.Poisson("y", pt.exp(pm.Normal("u", mu, sd, shape=400)), observed=y)
        assert (by_chain(pma.sample(100, chains=4, **QUIET), "mu") < 2).all()


def test_a_mode_at_the_data_is_found_though_the_start_leads_away_from_it(warned):
    """It has e^70 times the mass of the one at the prior."""
    result = pma.sample(100, chains=2, model=mean_in_conflict(y=15 + NOISE[:20] / 1000), **QUIET)
    at_the_data, other = by_chain(result, "mu")
    assert abs(at_the_data - 15) < 0.01
    assert abs(other - 15) < 0.01 or "density of chain 1 is lower than that of chain 0" in warned()


@pytest.mark.parametrize("given", ["slope", "sd"])
def test_so_it_is_where_another_variable_has_an_initval(given, warned):
    x, starts = np.random.default_rng(1).normal(size=100), {"slope": 0.0, "sd": 300.0}
    with pm.Model():
        mean = pm.Normal("mean", 0, 18) + pm.Normal("slope") * x
        pm.Normal("y", mean, pm.HalfNormal("sd", 300), observed=500 + x + NOISE[:100])
        result = pma.sample(200, chains=4, initvals={given: starts[given]}, **QUIET)
    assert by_chain(result, "mean").max() == pytest.approx(500, abs=1)
    assert "different modes" in warned()


@pytest.mark.parametrize("scale", [lambda: 1.0, lambda: pm.LogNormal("sd", 0, 0.1)])
def test_heavy_tails_do_not_hold_every_chain_at_the_outcomes_nearest_the_start(scale, warned):
    with pm.Model():
        y = np.r_[np.zeros(6), 100 + NOISE[:24]]
        pm.StudentT("y", nu=1, mu=pm.Normal("mean", 0, 100), sigma=scale(), observed=y)
        means = by_chain(pma.sample(200, chains=4, **QUIET), "mean")
    assert means.max() == pytest.approx(100, abs=1)
    assert means.min() > 90 or "different modes" in warned()


def test_nor_do_outliers_of_high_leverage_capture_every_chain(warned):
    """Least squares leads to the outliers' slope of -2, whose mode has none of the mass."""
    rng = np.random.default_rng(3)
    x, errors = rng.normal(size=100), rng.standard_t(4, 100) / 10
    x[:10] = 30 + x[:10] / 10
    y = 5 + np.r_[np.full(10, -60), 2 * x[10:]] + errors
    with pm.Model() as model:
        line = pm.Normal("intercept", 0, 100) + pm.Normal("slope", 0, 10) * x
        pm.StudentT("y", nu=3, mu=line, sigma=pm.HalfNormal("sd", 2), observed=y)
        slopes = by_chain(pma.sample(100, chains=16, **QUIET), "slope")
    log_density = model.compile_logp()
    right = log_density({"intercept": 5.0, "slope": 2.0, "sd_log__": np.log(0.13)})
    assert right > log_density({"intercept": 5.0, "slope": -2.0, "sd_log__": np.log(3.0)}) + 20
    is_right = np.abs(slopes - 2) < 0.5
    assert is_right.any()
    assert is_right.all() or "different modes" in warned()


def two_peaks(**initval):
    x = np.linspace(-2, 6, 200)
    y = 0.5 * np.exp(-4 * x**2) + np.exp(-4 * (x - 4) ** 2) + NOISE[:200] / 10
    with pm.Model() as model:
        centre, height = pm.Normal("c", 0, 3, **initval), pm.Normal("height")
        pm.Normal("y", height * pt.exp(-4 * (x - centre) ** 2), 0.1, observed=y)
    return model


@pytest.mark.parametrize("sample", ["pma", "pm"])
def test_chains_stay_where_the_user_starts_them(sample, warned):
    sample = {"pma": pma.sample, "pm": pm.sample}[sample]
    options = QUIET | {"draws": 100, "tune": 100, "chains": 3}
    with two_peaks(initval=4.0):
        assert (abs(by_chain(sample(step=pma.auto_step(), **options), "c") - 4) < 0.1).all()
    assert not warned()
    with two_peaks():
        starts = [{"c": 4.0}, {"c": 0.0}, {"c": 4.0}]
        result = sample(step=pma.auto_step(), initvals=starts, **options)
    np.testing.assert_allclose(by_chain(result, "c"), [4, 0, 4], atol=0.1)
    if sample is pma.sample:
        gap = np.ptp(result.sample_stats["lp"].values[:, 50:].mean(axis=1))
        assert (
            400 < gap < 600 and "of chain 1 is lower" in warned() and f"by {gap:.0f}." in warned()
        )


@pytest.mark.parametrize("sample", ["pma", "pm"])
def test_chains_take_either_sign_of_a_factor(sample, warned):
    y = np.outer(NOISE[:100], [2, 1.5, -1, 1]) + 0.4 * NOISE[100:].reshape(100, 4)
    with pm.Model():
        loadings, scores = pm.Normal("l", 0, 2, shape=4), pm.Normal("f", shape=100)
        pm.Normal("y", scores[:, None] * loadings, pm.HalfNormal("s"), observed=y)
        sample = {"pma": pma.sample, "pm": pm.sample}[sample]
        result = sample(20, tune=20, chains=12, step=pma.auto_step(), **QUIET)
    assert 0 < (by_chain(result, "l")[:, 0] > 0).sum() < 12


def test_indicators_start_apart_so_that_a_rival_set_shows():
    x = np.random.default_rng(0).normal(size=(300, 10))
    x[:, 5] = x[:, :3].sum(1) - x[:, 3:5].sum(1) + 0.02 * NOISE[:300]
    with pm.Model():
        on, b = pm.Bernoulli("on", 0.1, shape=10), pm.Normal("b", 0, 2, shape=10)
        pm.Normal("y", x @ (on * b), 1, observed=2 * x[:, 3:6].sum(1) + NOISE[200:])
        result = pma.sample(100, chains=16, **QUIET)
    assert 0.05 < result.posterior["on"].values[..., 0].mean() < 0.95


def test_starts_cover_each_entrys_range_evenly():
    model, rngs = contract.grouped(), np.random.default_rng(0).spawn(4)
    starts = chain_starts(model, starting_point(model), None, rngs)
    quarters = np.sort([4 * start.uniforms["u"] // 1 for start in starts], axis=0)
    assert (np.arange(4) == quarters.T).all()


def test_discrete_variables_that_are_left_to_pymc_start_apart_where_they_may():
    with pm.Model() as model:
        knot, given = pm.DiscreteUniform("knot", 0, 28), pm.Poisson("given", 5, initval=2)
        label = pm.Categorical("label", [0.5, 0.5], shape=30)
        pm.Binomial("y", pm.Poisson("trials", 6), 0.5, observed=5)
        pm.Normal("z", pt.as_tensor([0, 1.0])[label] + knot + given, observed=NOISE[:30])
    starts = possible_starts(model, None, np.random.default_rng(0).spawn(8))
    for name in ("knot", "label", "trials"):
        assert len({own[name].tobytes() for own in starts}) > 2
    assert all(own["given"] == 2 and own["trials"] >= 5 for own in starts)


def fixed_scales(m):
    m.observe("Normal", prior_models.MEASURED, m.normal("u", size=5)[models.GROUP], 0.5)


@pytest.mark.parametrize(
    ("program", "has_one_mode"),
    [
        (models.case("probit", models.flat)[0], True),
        (models.case("ordered probit", models.shifted)[0], True),
        (models.case("multinomial", models.fixed)[0], True),
        (fixed_scales, True),
        (models.case("t", models.fixed)[0], False),
        (models.case("probit", models.heavy_tailed)[0], False),
        (models.case("negative binomial", models.fixed)[0], False),
        (models.case("Poisson", models.centred)[0], False),
        (inner_models.decay, False),
    ],
)
def test_chains_share_a_fit_only_where_there_is_one_mode(program, has_one_mode, monkeypatch):
    [step] = pma.auto_step(model := build(program))
    assert binding_of(step).has_one_mode == has_one_mode
    routes, fit = [], RegressionBlock.fit
    monkeypatch.setattr(
        RegressionBlock, "fit", lambda self, route: routes.append(route) or fit(self, route)
    )
    pma.sample(1, tune=1, chains=3, step=step, model=model, **QUIET)
    assert len({route.seed for route in routes}) == (0 if has_one_mode else 3)


@pytest.mark.slow
def test_tuning_goes_on_until_a_global_scale_has_arrived():
    time = np.arange(300)
    bump = 0.3 * (stats.logistic.cdf(time - 135) - stats.logistic.cdf(time - 180))
    y = np.random.default_rng(4).poisson(1e6 * np.exp(bump))
    with pm.Model():
        base, tau = pm.Normal("base", -4, 2), pm.HalfCauchy("tau", 0.02)
        local, slab = pm.HalfCauchy("local", 1, shape=300), pm.InverseGamma("slab", 2, 2)
        scale = tau * pt.sqrt(slab * local**2 / (slab + tau**2 * local**2))
        pm.Poisson("y", 1e8 * pt.exp(base + scale * pm.Normal("z", shape=300)), observed=y)
        posterior = pma.sample(chains=4, var_names=["tau"], **QUIET).posterior
    assert abs(posterior["tau"].values[:, :100].mean() - 0.00098) < 0.0003
    assert az.rhat(posterior)["tau"] < 1.05


def test_a_trend_is_a_drift_and_a_slow_chain_seldom_is():
    assert is_drifting((NOISE[:200] + np.arange(200) / 10)[:, None])
    slow = np.random.default_rng(0).normal(size=(400, 1000))
    for time in range(1, 400):
        slow[time] += 0.8 * slow[time - 1]
    assert np.mean([is_drifting(chain[200:, None]) for chain in slow.T]) < 0.01


@pytest.mark.parametrize(("until", "tuned"), [(0, 100), (300, 400), (np.inf, driver.MOST_TUNE)])
def test_tuning_doubles_while_a_chain_drifts_and_says_if_it_never_stops(
    until, tuned, warned, monkeypatch
):
    monkeypatch.setattr(driver, "is_drifting", lambda draws: len(draws) < until)
    with contract.dense():
        result = pma.sample(30, chains=2, **QUIET)
        with_warmup = pma.sample(30, chains=2, discard_tuned_samples=False, **QUIET)
        assert pma.sample(30, tune=50, **QUIET).posterior.attrs["tuning_steps"] == 50
    assert result.posterior.attrs["tuning_steps"] == tuned
    assert ("limit of 3,200 draws while chains 0, 1" in warned()) == (until == np.inf)
    assert with_warmup.warmup_posterior.sizes["draw"] == 100
    contract.assert_same_posterior(result, with_warmup)


def test_a_variable_that_never_moves_is_named_unless_it_cannot(warned, without_sums):
    with pm.Model():
        stuck, seen = (
            pm.DiscreteUniform("stuck", 0, 9, initval=4),
            pm.Bernoulli("seen", 0.5, initval=1),
        )
        pm.DiscreteUniform("certain", 3, 3)
        pm.Binomial("detected", seen, 0.5, observed=1)
        pm.Potential("lock", -1e6 * pt.neq(stuck, 4))
        pm.Bernoulli("y", logit_p=pm.Normal("a"), observed=[0, 1])
        pma.sample(30, tune=10, chains=2, **QUIET)
    assert "'stuck' never moved in any chain" in warned()
    assert "'seen'" not in warned() and "'certain'" not in warned()


def test_so_is_one_of_the_steps_own(warned):
    with pm.Model():
        on = pm.Bernoulli("on", 0.5, shape=2)
        slopes = on * pm.Normal("b", 0, 10, shape=2)
        X = NOISE[:200].reshape(100, 2)
        pm.Normal("y", X @ slopes, observed=X @ [5, 5] + NOISE[400:])
        pma.sample(30, **QUIET)
    assert warned().startswith("'on' never moved in any chain")


def with_gaps_and_a_constant():
    X, group, latent = contract.simulate()
    with pm.Model() as model:
        mean = (
            X @ pm.Normal("b", shape=2) + pm.ZeroSumNormal("u", pm.HalfNormal("sd"), shape=5)[group]
        )
        pm.Normal("y", mean, pm.HalfNormal("s"), observed=np.ma.masked_greater(latent, 2))
        pm.Potential("constant", pt.constant(-7.0))
    return model


def normal_rows_of_known_weights():
    rows = np.arange(NOISE.size)
    with pm.Model() as model:
        effects = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=20)[rows % 20]
        pm.Normal("y", effects, pm.HalfNormal("sigma") * (1 + rows % 3), observed=NOISE)
    return model


def classes_that_sum_to_zero():
    X, _, latent = contract.simulate()
    with pm.Model() as model:
        b = pm.ZeroSumNormal("b", pm.HalfNormal("sd"), shape=(2, 3))
        pm.Categorical("y", logit_p=X @ b, observed=np.digitize(latent, [-0.5, 0.5]))
    return model


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(
    "make",
    [
        contract.dense,
        contract.ordered,
        contract.counts,
        contract.two_likelihoods,
        contract.with_context,
        with_gaps_and_a_constant,
        classes_that_sum_to_zero,
        normal_rows_of_known_weights,
    ],
)
def test_lp_is_the_models_own_log_density(make, warned):
    options = {"discard_tuned_samples": False, "idata_kwargs": {"include_transformed": True}}
    result = pma.sample(6, tune=6, chains=2, model=(model := make()), **QUIET, **options)
    log_density, values = chains.log_density(model), map(model.rvs_to_values.get, model.free_RVs)
    names = [value.name for value in values]
    for prefix in ("", "warmup_"):
        draws, statistics = result[f"{prefix}posterior"], result[f"{prefix}sample_stats"]
        states = chains.as_matrix({name: draws[name].values[1] for name in names})
        np.testing.assert_allclose(statistics["lp"][1], [*map(log_density, states)], rtol=1e-8)
        assert draws.attrs["sampling_library"] == "pymc_augment"
        assert statistics.attrs["sampling_library_version"] == VERSION
