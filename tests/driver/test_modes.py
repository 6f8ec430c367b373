"""Modes that the chains miss, against grids."""

import logging
from unittest import mock

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_augment as pma
from pymc_augment.blocks.summed import modes
from pymc_augment.driver.modes import MOST_PARAMETERS
from tests import chains
from tests.marks import slow_but

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
OPTIONS = {"chains": 2, "random_seed": 0, "progressbar": False, "compute_convergence_checks": False}
GRID = np.linspace(-20, 40, 60_001)


def clusters(far, spare=0):
    """A t's location has a mode at each cluster. The chains all start beside the first."""
    y = np.r_[np.linspace(0.4, 0.6, 8), far + np.linspace(-0.1, 0.1, 8)]
    with pm.Model() as model:
        pm.StudentT("y", nu=2, mu=pm.Normal("centre", 0, 8), sigma=0.2, observed=y)
        if spare:
            pm.Normal("others", pm.Normal("spare", shape=spare), observed=np.zeros(spare))
    return model, stats.t.logpdf(y[:, None], 2, GRID, 0.2).sum(0) + stats.norm.logpdf(GRID, 0, 8)


def conflict(rows, mean=12, sd=1):
    """The mean fits the data, or it stays with its prior and the sd explains the gap."""
    y = np.random.default_rng(0).normal(mean, sd, size=rows)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("centre"), tau=pm.Gamma("tau", 1, 1), observed=y)
    squares = ((y[:, None] - GRID) ** 2).sum(axis=0)
    return model, -(1 + rows / 2) * np.log1p(squares / 2) - GRID**2 / 2


def labelled():
    """One component is free, and may sit on either of two clusters in wide noise."""
    y = np.r_[np.linspace(-0.2, 0.2, 9), 6 + np.linspace(-0.2, 0.2, 9)]
    with pm.Model() as model:
        is_own = pm.Bernoulli("is_own", 0.5, shape=y.size)
        pm.Normal("y", is_own * pm.Normal("centre", 0, 5), 8 - 7.8 * is_own, observed=y)
    parts = stats.norm.logpdf(y[:, None], GRID, 0.2), stats.norm.logpdf(y[:, None], 0, 8)
    return model, np.logaddexp(*parts).sum(axis=0) + stats.norm.logpdf(GRID, 0, 5)


def parabola():
    y = np.array([3.9, 4.1, 4.3])
    with pm.Model() as model:
        pm.Normal("y", (pm.Normal("centre", 0, 10) - 5) ** 2, 0.3, observed=y)
    return model, stats.norm.logpdf(y[:, None], (GRID - 5) ** 2, 0.3).sum(0) - GRID**2 / 200


def level_peaks():
    """A narrow mode and a wide one, of the same height."""
    weights, means, sds = np.array([[0.2, 0.8], [0, 25], [0.5, 2]])
    with pm.Model() as model:
        pm.NormalMixture("centre", weights, means, sds)
    return model, special.logsumexp(stats.norm.logpdf(GRID[:, None], means, sds), 1, weights)


CASES = {
    "parabola": parabola,
    "level_peaks": level_peaks,
    "near": lambda: clusters(4),
    "far": lambda: clusters(12),
    "most_parameters": lambda: clusters(4, spare=MOST_PARAMETERS - 1),
    "conflict": lambda: conflict(27),
    "milder_conflict": lambda: conflict(17, mean=10, sd=0.5),
    "labelled": labelled,
}


def check(name, seed=0):
    model, log_density = CASES[name]()
    options = OPTIONS | {"random_seed": seed, "var_names": ["centre"]}
    draws = pma.sample(2000, model=model, **options).posterior["centre"].values.ravel()
    weights = special.softmax(log_density)
    mean = weights @ GRID
    chains.assert_moments(draws, mean, np.sqrt(weights @ (GRID - mean) ** 2), min_ess=400)


def alarms(caplog):
    return [record.message for record in caplog.records if "modes, which differ" in record.message]


@pytest.mark.parametrize("seed", slow_but(range(4), 0))
@pytest.mark.parametrize("name", slow_but(CASES, "near", "conflict", "labelled"))
def test_the_chains_jump_between_modes_in_proportion(name, seed, caplog):
    with caplog.at_level(logging.WARNING, "pymc"):
        check(name, seed)
    [message] = alarms(caplog)
    assert "2 modes, which differ most in" in message
    assert "run again" in message


def test_wrong_weights_for_the_modes_leave_the_draws_right(monkeypatch):
    monkeypatch.setattr(modes, "shares", lambda found: np.array([0.1, 0.9]))
    check("near")


def test_a_run_with_no_search_is_caught(monkeypatch):
    monkeypatch.setattr(modes, "modes_of", lambda *arguments: [])
    with pytest.raises(AssertionError):
        check("near")


@pytest.mark.parametrize("given", ["initvals", "step"])
def test_a_start_or_a_step_of_the_users_is_kept_with_a_warning(given, caplog):
    with clusters(4)[0], caplog.at_level(logging.WARNING, "pymc"):
        value = {"centre": 0.5} if given == "initvals" else pma.auto_step()
        draws = pma.sample(300, **OPTIONS, **{given: value}).posterior["centre"].values
    assert (np.ptp(draws, axis=1) < 1).all()
    [message] = alarms(caplog)
    assert "seldom or never cross" in message


def test_chains_in_a_mode_of_no_mass_are_run_again():
    x = np.linspace(-2, 12, 150)
    y = 0.6 * np.exp(-(x**2)) + np.exp(-((x - 6) ** 2))
    y += np.random.default_rng(0).normal(0, 0.1, x.size)
    with pm.Model():
        pm.Normal("y", pm.math.exp(-((x - pm.Normal("centre", 0, 5)) ** 2)), 0.1, observed=y)
        assert np.abs(pma.sample(200, **OPTIONS).posterior["centre"] - 6).max() < 0.3


def latents_under_labels(y):
    label = pm.Bernoulli("label", 0.5, shape=len(y))
    pm.Normal("y", pm.Normal("x", 10 * label - 5, 0.3), 5, observed=y)


def test_labels_that_their_own_latents_hold_still_start_apart_and_are_named(caplog):
    with pm.Model(), caplog.at_level(logging.WARNING, "pymc"):
        latents_under_labels(np.zeros(40))
        first, second = pma.sample(200, **OPTIONS).posterior["label"].values[:, -1]
    assert 0.2 < (first != second).mean() < 0.8
    assert "'label' never moved" in caplog.text


def test_two_such_labels_with_tied_outcomes():
    with pm.Model():
        latents_under_labels(np.ones(2))
        draws = np.concatenate(pma.sample(2000, **OPTIONS).posterior["label"].values)
    share = np.full(2, special.expit(10 / (25 + 0.3**2)))
    chains.assert_moments(draws, share, np.sqrt(share * (1 - share)), min_ess=400)


def test_too_many_modes_are_not_said_to_be_mended(caplog):
    with pm.Model(), caplog.at_level(logging.WARNING, "pymc"):
        latents_under_labels(np.linspace(-2, 2.4, 6))
        pma.sample(200, **OPTIONS)
    [message] = alarms(caplog)
    assert "at least" in message
    assert "Do not rely" in message


def test_a_start_on_a_wall_goes_to_its_possible_side():
    with pm.Model():
        pm.Potential("wall", pm.math.switch(pm.Normal("x") > 0, 0, -np.inf))
        assert pma.sample(50, **OPTIONS | {"chains": 4}).posterior["x"].min() > 0


@pytest.mark.parametrize(("prior_sd", "is_searched"), [(1, True), (20, False)])
def test_a_normal_mean_is_searched_only_if_its_prior_conflicts(prior_sd, is_searched):
    y = np.random.default_rng(0).normal(30, 1, size=20)
    with pm.Model(), mock.patch.object(modes, "modes_of", return_value=[]) as search:
        pm.Normal("y", pm.Normal("mean", 0, prior_sd), pm.HalfCauchy("sd", 5), observed=y)
        pma.sample(300, **OPTIONS | {"chains": 1})
    assert search.called == is_searched


def test_an_interrupted_search_keeps_the_run():
    with clusters(4)[0], mock.patch.object(modes, "modes_of", side_effect=KeyboardInterrupt):
        assert pma.sample(200, **OPTIONS).posterior["centre"].shape == (2, 200)


def no_signal():
    pm.StudentT("y", nu=4, mu=pm.Normal("a"), sigma=pm.HalfNormal("s"), observed=np.arange(9) / 9)


def images():
    y = np.random.default_rng(0).normal(4, 0.3, size=30)
    pm.Normal("y", pm.Normal("a", 0, 3) ** 2, pm.HalfNormal("s"), observed=y)


def too_many():
    y = np.r_[np.linspace(0.4, 0.6, 8), np.linspace(3.9, 4.1, 8)]
    pm.StudentT("y", nu=2, mu=pm.Normal("a", shape=MOST_PARAMETERS + 1)[0], sigma=0.2, observed=y)


@pytest.mark.parametrize("build", [no_signal, images, too_many])
def test_one_mode_its_images_and_a_large_model_raise_no_alarm(build, caplog):
    with pm.Model(), caplog.at_level(logging.WARNING, "pymc"):
        build()
        pma.sample(200, **OPTIONS)
    assert not alarms(caplog)
