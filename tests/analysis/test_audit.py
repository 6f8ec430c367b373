"""`audit` passes right draws, from any sampler, and fails wrong ones."""

import ast
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special

import pymc_augment as pma
from pymc_augment.analysis import balance
from pymc_augment.analysis.uphill import impossible_rise

RNG = np.random.default_rng(0)


def result_of(**draws):
    """Return two chains of some variables' draws."""
    arrays = {name: own.reshape(2, -1, *own.shape[1:]) for name, own in draws.items()}
    dims = {
        name: ("chain", "draw", *(f"{name}_{k}" for k in range(own.ndim - 2)))
        for name, own in arrays.items()
    }
    return SimpleNamespace(posterior=xr.Dataset({n: (dims[n], own) for n, own in arrays.items()}))


@pytest.fixture(scope="module")
def model():
    """A funnel, a label that is an index, and a bound that follows another variable."""
    with pm.Model() as model:
        sd, label = pm.LogNormal("sd"), pm.Categorical("label", [0.2, 0.5, 0.3])
        pm.Normal("u", pt.as_tensor([-1.0, 0.0, 1.0])[label], sd, shape=3)
        pm.Uniform("below", 0, sd)
    return model


def exact_draws(count=1200, shift=0.0, chances=(0.2, 0.5, 0.3), width=1.0):
    rng = np.random.default_rng(0)
    sd, label = rng.lognormal(shift, size=count), rng.choice(3, count, p=chances)
    u = label[:, None] - 1 + width * sd[:, None] * rng.normal(size=(count, 3))
    return {"sd": sd, "label": label, "u": u, "below": sd * rng.random(count)}


def test_exact_draws_pass_and_the_summary_says_what_could_be_missed(model):
    found = pma.audit(result_of(**exact_draws()), model)
    assert found and found.passed and set(found.table.index) == {"sd", "label", "u", "below"}
    assert f"under {found.table['could_miss'].max():.2f} posterior sd" in found.summary
    assert "cannot weigh distant modes" in found.summary and "could_miss" in repr(found)


@pytest.mark.parametrize(
    ("fault", "worst"),
    [
        ({"shift": 0.5}, {"sd"}),
        ({"chances": (0.6, 0.2, 0.2)}, {"label"}),
        ({"width": 0.7}, {"u", "sd"}),
    ],
)
def test_wrong_draws_fail_by_name(model, fault, worst):
    found = pma.audit(result_of(**exact_draws(**fault)), model)
    assert not found and found.worst in worst and "FAIL" in found.summary


def test_draws_that_the_model_calls_impossible_fail(model):
    draws = exact_draws()
    draws["label"][5] = 3
    found = pma.audit(result_of(**draws), model)
    assert not found.passed and found.worst == "label" and "no density" in repr(found)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda draws: draws.pop("u"), {}, "has no 'u'"),
        (lambda draws: draws["below"].fill(0.0), {}, "'below' are on or beyond the edge"),
        (lambda draws: None, {"max_draws": 20}, "10 draws of each of 2 chains"),
    ],
)
def test_bad_input(model, change, options, message):
    change(draws := exact_draws())
    with pytest.raises(ValueError, match=message):
        pma.audit(result_of(**draws), model, **options)


def test_a_tail_that_is_cut_off_fails():
    """As a sampler gives whose arithmetic overflows there."""
    with pm.Model():
        pm.LogNormal("k", 1, 0.5)
        draws = RNG.lognormal(1, 0.5, 4000)
        assert not pma.audit(result_of(k=draws[draws < 4][:2000]))


def test_a_scale_that_has_sunk_fails_though_its_field_is_right_given_it():
    sd = np.exp(RNG.uniform(-30, -14, 2400))
    series = np.c_[RNG.normal(size=2400), sd[:, None] * RNG.normal(size=(2400, 39))]
    for time in range(1, 40):
        series[:, time] += 0.8 * series[:, time - 1]
    with pm.Model():
        pm.AR("f", [0.8], pm.HalfNormal("sd", 0.3), init_dist=pm.Normal.dist(), shape=40)
        found = pma.audit(result_of(sd=sd, f=series))
    assert not found and found.worst == "sd"


@pytest.mark.parametrize("stuck", [1, 5])
def test_chains_that_are_stuck_in_rounding_noise_fail(stuck):
    """As 0.2.0 left them: each at a tiny scale and a huge level of its own, beside right ones."""
    rng = np.random.default_rng(0)
    sd, first = np.abs(rng.normal(0, 0.3, (6, 400))), rng.normal(size=(6, 400))
    sd[:stuck] = np.exp(rng.normal(-17, 0.5, (stuck, 1)) + rng.normal(0, 0.02, (stuck, 400)))
    first[:stuck] = rng.normal(0, 6000, (stuck, 1))
    series = np.dstack([first, sd[..., None] * rng.normal(size=(6, 400, 39))])
    for time in range(1, 40):
        series[..., time] += 0.8 * series[..., time - 1]
    with pm.Model():
        pm.AR("f", [0.8], pm.HalfNormal("sd", 0.3), init_dist=pm.Normal.dist(), shape=40)
        found = pma.audit(result_of(sd=sd.ravel(), f=series.reshape(-1, 40)))
    assert not found and "FAIL" in found.summary


@pytest.mark.parametrize("seed", range(3))
def test_effects_that_have_rounded_to_their_mean_pass(seed):
    rng = np.random.default_rng(seed)
    mean, sd = rng.normal(0, 3, 2000), rng.gamma(0.1, 1, 2000)
    effects = mean[:, None] + sd[:, None] * rng.normal(size=(2000, 5))
    assert (effects == mean[:, None]).all(axis=1).any()
    with pm.Model():
        pm.Normal("effects", pm.Normal("mean", 0, 3), pm.Gamma("sd", 0.1, 1), shape=5)
        assert pma.audit(result_of(mean=mean, sd=sd, effects=effects))


@pytest.mark.parametrize("spread", [1, 3])
def test_a_stuck_chain_is_judged_by_where_it_is_stuck(spread):
    draws = np.repeat(np.random.default_rng(0).normal(0, spread, (4, 1, 500)), 250, axis=1)

    def log_density(x):
        return -(x**2).sum(axis=-1) / 2

    entries = {"a": np.arange(500)}, np.zeros(500, bool)
    rise = impossible_rise(log_density, draws, log_density(draws), *entries)
    assert (rise is None) == (spread == 1)


def test_it_shares_no_code_with_the_reader():
    for name in ("audit", "balance", "uphill", "model_logp"):
        tree = ast.parse(Path(balance.__file__).with_name(f"{name}.py").read_text("utf-8"))
        imported = [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        assert not any(".reading" in module or ".steps" in module for module in imported)


def chain_of_normals(rng, size, correlation, length=1000):
    draws = rng.normal(size=(2, length, size))
    for time in range(1, length):
        draws[:, time] = (
            correlation * draws[:, time - 1] + np.sqrt(1 - correlation**2) * draws[:, time]
        )
    return draws


def funnel(rng, correlation):
    draws = chain_of_normals(rng, 6, correlation)
    draws[..., 1:] *= np.exp(draws[..., :1])

    def log_density(x):
        return (
            -(x[:, 0] ** 2) / 2
            - 5 * x[:, 0]
            - (x[:, 1:] ** 2).sum(axis=1) / np.exp(2 * x[:, 0]) / 2
        )

    return log_density, draws, {"sd": np.arange(1), "u": np.arange(1, 6)}, np.zeros(6, bool)


def wide(rng, correlation):
    """So many entries that steps fitted to the same draws would lean towards them."""
    draws = chain_of_normals(rng, 300, correlation, length=200)
    return lambda x: -(x**2).sum(axis=1) / 2, draws, {"b": np.arange(300)}, np.zeros(300, bool)


def rare_flags(rng, correlation):
    chances = np.array([0.0005, 0.002, 0.005, 0.02, 0.3])
    draws = 1.0 * (special.ndtr(chain_of_normals(rng, 5, correlation)) < chances)

    def log_density(x):
        return np.where(np.isin(x, [0, 1]).all(axis=1), x @ special.logit(chances), -np.inf)

    return log_density, draws, {"on": np.arange(5)}, np.ones(5, bool)


def is_flagged(log_density, draws, variables, is_discrete):
    here = log_density(draws.reshape(-1, draws.shape[2])).reshape(draws.shape[:2])
    tests = balance.balance_table(log_density, draws, here, variables, is_discrete)
    return (tests["score"].abs() > tests["limit"]).any(), tests


@pytest.mark.parametrize("runs", [3, pytest.param(400, marks=pytest.mark.slow)])
@pytest.mark.parametrize("target", [funnel, wide, rare_flags])
def test_right_runs_pass_999_times_in_1000(target, runs):
    rng = np.random.default_rng(0)
    alarms = [is_flagged(*target(rng, [0, 0.6, 0.9][run % 3]))[0] for run in range(runs)]
    assert sum(alarms) <= (2 if runs > 100 else 0)  # At that rate, 3 in 400 has a chance under 1%.


def test_the_bias_that_could_be_missed_is_about_the_one_that_is_seen():
    draws = chain_of_normals(np.random.default_rng(0), 1, 0.5)
    target = lambda x: -(x[:, 0] ** 2) / 2, {"a": np.arange(1)}, np.zeros(1, bool)
    seen = is_flagged(target[0], draws, *target[1:])[1]["seen"].min()
    assert [is_flagged(target[0], draws + k * seen, *target[1:])[0] for k in (0.3, 2)] == [
        False,
        True,
    ]
