"""Chains as tasks of an executor give the draws of a local run."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from distributed import Client, LocalCluster

import pymc_augment as pma
from pymc_augment.driver import lineups
from pymc_augment.driver.remote import each_chain
from tests.cheap_sampling import cheap_sampling

OPTIONS = {"chains": 3, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
X, NOISE = np.random.default_rng(0).normal(size=(2, 60))


def multilevel():
    with pm.Model(coords={"group": list("abcdef")}) as model:
        u = pm.Normal("u", 0, pm.Uniform("sd", 0, 2), dims="group")
        eta = pm.Deterministic("eta", pm.Normal("b") * pm.Data("x", X) + u[np.arange(60) % 6])
        pm.Bernoulli("y", logit_p=eta, observed=X > NOISE)
    return model


def funnel():
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, np.exp(pm.Normal("log_sd", 0, 3)), shape=6)
        pm.Normal("y", np.cos(np.outer(X[:8], np.arange(6))) @ beta, 100, observed=NOISE[:8])
    return model


def assert_as_local(model, executor, draws=150, **options):
    here = pma.sample(draws, model=model, **OPTIONS | options)
    there = pma.sample(draws, model=model, executor=executor, **OPTIONS | options)
    for group in ("posterior", "sample_stats"):
        assert set(here[group].data_vars) == set(there[group].data_vars)
    for name, values in here.posterior.data_vars.items():
        assert there.posterior[name].equals(values)
    np.testing.assert_allclose(there.sample_stats["lp"], here.sample_stats["lp"])
    return there


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(2) as pool:
        yield pool


def test_after_a_trial_every_chain_runs_the_winner(threads, monkeypatch):
    monkeypatch.setattr(lineups, "why_gradients", lambda *_: "it is told to")
    assert "n_steps" not in assert_as_local(funnel(), threads).sample_stats


def test_given_steps_with_carrying_starts_and_a_kept_warm_up(threads):
    model = multilevel()
    steps = [
        pma.PolyaGammaStep([model["u"]], model=model),
        pma.PolyaGammaStep([model["b"]], model=model),
    ]
    starts = [{model["b"]: float(number)} for number in range(3)]
    assert_as_local(model, threads, step=steps, initvals=starts, discard_tuned_samples=False)


def test_a_run_through_pymcs_loop():
    with multilevel() as model, cheap_sampling(), ThreadPoolExecutor(1) as pool:
        pm.Poisson("count", 3)
        assert assert_as_local(model, pool, draws=10, tune=10).posterior["count"].shape == (3, 10)
        with pytest.raises(ValueError, match="callback"):
            pma.sample(executor=pool, callback=print)


def test_a_process_pool_and_the_death_of_its_worker():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_as_local(multilevel(), pool)
        with pytest.raises(ZeroDivisionError) as raised:
            each_chain(pool, lambda number: 1 / number, [1, 0])
        assert "chain 0" in raised.value.__notes__[0]
        with pytest.raises(RuntimeError, match="these are missing: 1, 2"):
            each_chain(pool, lambda number: number and os._exit(1), range(3))


@pytest.mark.slow
def test_a_dask_cluster_runs_a_lost_chain_again(tmp_path):
    def dies_once(number):
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return number

    private = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    private["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, **private) as cluster, Client(cluster) as client:
        assert each_chain(client.get_executor(pure=False), dies_once, range(2)) == [0, 1]
        assert_as_local(multilevel(), client)


def test_what_is_no_executor_is_named():
    with pytest.raises(TypeError, match="executor is 4"):
        pma.sample(model=multilevel(), executor=4)
