"""A thinned sweep is reported truly, and is safe where proposals fit badly: tails included."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_augment as pma
from pymc_augment.blocks.regression.moves.sweep import Sweep
from pymc_augment.chain import choosing, schedule
from tests.steps import contract

DRAWS = 4000
QUIET = {"chains": 2, "random_seed": 0, "progressbar": False, "compute_convergence_checks": False}


def test_sweeps_are_counted_as_they_run_and_never_stop(monkeypatch):
    ran, bind = [], Sweep.bind
    [step] = pma.auto_step(model := contract.dense(rows=5000))
    monkeypatch.setattr(Sweep, "bind", lambda self: [lambda: ran.append(1), *bind(self)])
    result = pma.sample(320, step=step, model=model, discard_tuned_samples=False, **QUIET)
    tuning, sweeps = result.warmup_sample_stats["sweeps"], result.sample_stats["sweeps"]
    assert len(ran) == tuning.sum() + sweeps.sum() and sweeps.mean() == 1 / 16
    every = np.lib.stride_tricks.sliding_window_view(np.hstack([tuning, sweeps]), 16, axis=1)
    assert every.any(axis=-1).all()


def test_the_textbook_sampler_always_sweeps():
    with contract.dense(rows=5000):
        result = pma.sample(50, step=pma.auto_step(accelerate=False), **QUIET)
    assert (result.sample_stats["sweeps"] == 1).all()


def separated():
    pm.Bernoulli("y", pm.math.invprobit(pm.Normal("x", 0, 10)), observed=np.zeros(200))
    return lambda x: 200 * special.log_ndtr(-x) - x**2 / 200, np.linspace(-60, 0, 6000)


def heavy_tailed():
    pm.Bernoulli("y", pma.t_link(pm.Cauchy("x", 0, 1), 1), observed=[1, 1, 1, 1, 0])

    def log_density(x):
        return 4 * stats.cauchy.logcdf(x) + stats.cauchy.logsf(x) + stats.cauchy.logpdf(x)

    return log_density, np.linspace(-100, 2000, 200_000)


def one_count():
    pm.Poisson("y", pm.math.exp(pm.Normal("x", 0, 10)), observed=np.arange(500) == 0)
    return lambda x: x - 500 * np.exp(x) - x**2 / 200, np.linspace(-30, 0, 6000)


def skewed_scale():
    successes = np.array([9, 12, 6, 10, 14])
    u = pm.Normal("u", 0, pm.HalfCauchy("x", 1), shape=5)
    pm.Binomial("y", 20, logit_p=u, observed=successes)
    nodes, weights = special.roots_hermitenorm(150)

    def log_density(x):
        rows = stats.binom.pmf(successes[:, None, None], 20, special.expit(x[:, None] * nodes))
        return np.log(rows @ weights).sum(axis=0) - np.log1p(x**2)

    return log_density, np.linspace(0, 5, 2500) + 0.001


@pytest.mark.parametrize("thinnest", [False, True], ids=["as tuned", "as thin as allowed"])
@pytest.mark.parametrize("build", [separated, heavy_tailed, one_count, skewed_scale])
def test_tails(build, thinnest, monkeypatch):
    def thinning(block, choose=schedule.choose):
        choose(block)
        block.plan.counts[0] = block.moves[0].counts[0]

    if thinnest:
        monkeypatch.setattr(schedule, "choose", thinning)
    with pm.Model():
        log_density, grid = build()
        result = pma.sample(DRAWS, **QUIET)
    assert not thinnest or result.sample_stats["sweeps"].mean() <= 1 / 4
    cdf = special.softmax(log_density(grid)).cumsum()
    for level in (0.01, 0.05, 0.5, 0.95, 0.99):
        below = 1.0 * (
            result.posterior["x"].values < np.interp(level, cdf, grid + np.diff(grid)[0] / 2)
        )
        ess = float(az.ess(below, method="mean"))
        assert ess > DRAWS / 5
        assert abs(below.mean() - level) < 4.5 * np.sqrt(level * (1 - level) / ess)


def test_a_move_that_costs_next_to_nothing_is_never_thinned():
    [step] = pma.auto_step(contract.grouped())
    block = step._parts.bindings[0].block
    moves, chosen = block.moves, block.tuned.plan
    fewest = [move.counts[0] for move in moves]
    for overhead, expected in ((0, fewest), (1e12, [max(count, 1) for count in fewest])):
        chosen.counts, chosen.overhead = fewest.copy(), overhead
        choosing.insure(block)
        assert chosen.counts == expected
    assert fewest != expected
