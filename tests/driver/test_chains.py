"""The driver's chains: their posterior, seeds, starts, interrupts and errors."""

import _thread
import subprocess
import sys
import threading

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_array_equal

import pymc_augment as pma
from pymc_augment.chain.chain import Chain
from pymc_augment.driver import chains as driver
from pymc_augment.steps.regression import RegressionBinding
from tests import small_models as models
from tests.exactness import assert_chain_matches, treat_as_large
from tests.steps import contract

QUIET = {"random_seed": 0, "progressbar": False, "compute_convergence_checks": False}


def chain_threads():
    return [thread for thread in threading.enumerate() if "_chain" in thread.name]


@pytest.mark.parametrize(
    ("family", "predictor"),
    [
        ("ordered probit", models.shifted),
        ("Poisson", models.crossed),
        ("negative binomial", models.zero_sum),
        ("multinomial", models.fixed),
    ],
)
def test_posterior(family, predictor, monkeypatch):
    treat_as_large(monkeypatch)
    assert_chain_matches(*models.case(family, predictor), draws=4000, driven=True)


@pytest.mark.parametrize("name", ["dense", "ordered", "grouped", "counts", "two_likelihoods"])
def test_a_seed_gives_the_same_draws_on_any_cores(name):
    with getattr(contract, name)():
        options = QUIET | {"draws": 300, "chains": 3, "step": pma.auto_step()}
        first, *rest = (pma.sample(cores=cores, **options) for cores in (1, 2, 7))
        other = pma.sample(**options | {"random_seed": 1})
    for result in rest:
        contract.assert_same_posterior(first, result)
        assert_array_equal(first.sample_stats["sweeps"], result.sample_stats["sweeps"])
    for name, draws in first.posterior.data_vars.items():
        assert (draws[0] != draws[1]).any() and (draws != other.posterior[name]).any()


def test_a_step_is_the_same_after_the_driver_and_follows_new_data():
    [step] = pma.auto_step(model := contract.dense())
    before = contract.chain(model, step)[1]
    assert pma.sample(step=step, model=model, **QUIET).posterior["beta"][..., 0].mean() > 0.5
    assert_array_equal(contract.chain(model, step)[1], before)
    pm.set_data({"outcome": 1 - model["outcome"].get_value()}, model=model)
    assert pma.sample(step=step, model=model, **QUIET).posterior["beta"][..., 0].mean() < -0.5


def test_chains_start_apart_unless_told_where(monkeypatch):
    starts, first_position = [], RegressionBinding.first_position

    def noting(self, start):
        position, values = first_position(self, start)
        starts.append(position)
        return position, values

    monkeypatch.setattr(RegressionBinding, "first_position", noting)
    with contract.dense(rows=5000):
        draws = pma.sample(100, chains=8, **QUIET).posterior["beta"].values / 2
        assert (np.std(starts, axis=0) > draws.std(axis=(0, 1))).all()
        starts.clear()
        pma.sample(1, chains=2, initvals=[{"beta": [0.8, -0.5]}, None], **QUIET)
    assert starts[0].tolist() == [0.4, -0.25] != starts[1].tolist()


def test_an_interrupt_returns_the_draws_so_far(interruptible, monkeypatch):
    advance, sent = driver.Chains._advance, []

    def interrupting(self, running, until, path=None):
        advance(self, running, min(until, 150), path)
        if until > 150 and min(self.done[:2]) >= 150 and not sent:
            sent.append(running.number)
            _thread.interrupt_main()
        advance(self, running, until, path)

    with contract.dense(rows=20_000):
        options = QUIET | {"chains": 3, "cores": 2, "step": pma.auto_step()}
        whole = pma.sample(50, **options)
        monkeypatch.setattr(driver.Chains, "_advance", interrupting)
        result = pma.sample(10**6, **options)
    assert 50 <= result.posterior.sizes["draw"] < 10**5 and result.posterior.sizes["chain"] <= 2
    # A chain that has fallen far behind is dropped, and the others are renumbered.
    first = result.posterior["beta"].values[0, :50]
    assert any(np.array_equal(first, chain) for chain in whole.posterior["beta"].values[:2])
    assert np.isfinite(result.posterior["beta"]).all() and not chain_threads()


def test_an_error_in_one_chain_stops_all(monkeypatch):
    draw, failed = Chain.draw, []

    def failing(self, seeds, tuning):
        if not tuning and not failed:
            failed.append(self)
            raise ArithmeticError("the cause")
        return draw(self, seeds, tuning)

    monkeypatch.setattr(Chain, "draw", failing)
    with pytest.raises(ArithmeticError, match="the cause"):
        pma.sample(10**7, chains=4, cores=2, model=contract.dense(rows=20_000), **QUIET)
    assert not chain_threads()


def test_the_progress_bar(capsys):
    pma.sample(30, tune=10, chains=2, model=contract.dense(), **QUIET | {"progressbar": True})
    assert capsys.readouterr().out.count("40/40") == 2


SCRIPT = """
import multiprocessing
import pymc as pm
import pymc_augment as pma

print("started")
multiprocessing.set_start_method("spawn")
sample = pm.sample
pm.sample = lambda **options: sample(mp_ctx="spawn", **options)
with pm.Model():
    pm.Bernoulli("y", logit_p=pm.Normal("a"), observed=[0, 1])
    pma.sample(5, tune=5, cores=2, progressbar=False)
    pm.Poisson("unobserved", 3)
    print(pma.sample(5, tune=5, cores=2, progressbar=False).posterior["a"].shape)
"""


@pytest.mark.slow
def test_a_script_without_a_guard_where_workers_spawn(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=600)
    assert run.stdout.split("\n") == ["started", "(2, 5)", ""], run.stderr
