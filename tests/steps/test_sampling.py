"""The steps under pm.sample: processes, starting values, progress bars, Ctrl-C and what follows."""

import os
import signal
import sys
import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import special

import pymc_augment as pma
from tests.steps import contract
from tests.steps.contract import assert_same_posterior, sample

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:.*multi-threaded, use of fork", "ignore:.*could not link to a BLAS"
)
slow = pytest.mark.slow


@pytest.fixture(scope="module", autouse=True)
def _no_graph_compilation():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


@pytest.fixture(scope="module")
def dense():
    return (model := contract.dense()), pma.auto_step(model)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, "fork") for name in ("dense", "ordered", "grouped")),
        pytest.param("with_context", "fork", marks=slow),
        *(pytest.param(name, "spawn", marks=slow) for name in ("ordered", "grouped", "counts")),
        ("dense", "spawn"),
        pytest.param("with_context", "spawn", marks=slow),
    ],
)
def test_processes_do_not_change_the_draws(name, method):
    model = getattr(contract, name)()
    steps = pma.auto_step(model)
    starts = [{"beta": np.full(2, start)} for start in (-0.5, 0.5)]
    serial = sample(model, steps, initvals=starts)
    assert_same_posterior(serial, sample(model, steps, initvals=starts, cores=2, mp_ctx=method))


@pytest.mark.parametrize("name", ["dense", "grouped"])
def test_spare_cores_do_not_change_the_draws(name):
    model = getattr(contract, name)(rows=150_000)
    [step] = pma.auto_step(model)
    runs = []
    for cores in (1, 2):
        runs.append(sample(model, step, draws=5, tune=10, chains=1, cores=cores))
        [equation] = step._parts.bindings[0].block.regression.equations
        assert equation.spare_cores == cores - 1 and len(equation.stripes) > 1
    assert_same_posterior(*runs)


def test_a_second_run_sees_new_data_in_every_process():
    steps = pma.auto_step(model := contract.dense())
    sample(model, steps)
    other = contract.dense(rows=85, seed=1)
    pm.set_data({name: other[name].get_value() for name in ("X", "outcome")}, model=model)
    starts = [{"beta": np.full(2, start)} for start in (-0.5, 0.5)]
    forked = sample(model, steps, initvals=starts, cores=2, mp_ctx="fork")
    assert_same_posterior(forked, sample(model, steps, initvals=starts))
    assert_same_posterior(forked, sample(other, pma.auto_step(other), initvals=starts))
    pm.set_data({"X": np.full((85, 2), np.inf)}, model=model)
    with pytest.raises(pma.UnsupportedModelError, match="inf"):
        sample(model, steps, cores=2, mp_ctx="fork")


@pytest.mark.parametrize("transform", [pm.distributions.transforms.ordered, None])
def test_cutpoints_may_get_their_start_from_pm_sample(transform):
    steps = pma.auto_step(model := contract.ordered(None, transform))
    result = sample(model, steps, initvals={"cutpoints": np.array([-2.0, 0.0, 1.0])})
    cutpoints = result.posterior["cutpoints"].values
    assert (np.diff(cutpoints) > 0).all()
    np.testing.assert_allclose(cutpoints.mean((0, 1)), [-1, 0, 1], atol=0.6)
    for initvals in ({"cutpoints": np.array([1.0, 0.0, 2.0])}, None):
        with pytest.raises((pma.UnsupportedModelError, pm.exceptions.SamplingError)) as raised:
            sample(model, steps, initvals=initvals)
        assert "cut" in str(raised.value)


@pytest.mark.parametrize("transform", [pm.distributions.transforms.ordered, None])
def test_an_unordered_initval_is_refused_at_once(transform):
    with pytest.raises(pma.UnsupportedModelError, match="cut-points .* not ordered"):
        pma.auto_step(contract.ordered((1.0, 0.0, 2.0), transform))


def test_a_far_start_with_no_tuning_reaches_the_posterior(dense):
    result = sample(*dense, tune=0, initvals={"beta": np.array([-25.0, 25.0])})
    assert np.abs(result.posterior["beta"].values[:, 3:]).max() < 3


@pytest.mark.parametrize("name", ["dense", "two_likelihoods", "with_context"])
def test_progress_bars_show_the_stats(name, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "250")
    # PyMC 5 keeps the stream that it saw when it was imported.
    monkeypatch.setattr("pymc.progress_bar.rich_progress.stderr", sys.stderr, raising=False)
    steps = pma.auto_step(model := getattr(contract, name)())
    modes = [True, "combined", "split", "combined+stats", "split+stats"]
    for mode in modes[:1] if name == "with_context" else modes:
        stats = sample(model, steps, draws=4, tune=4, progressbar=mode).sample_stats
        shown = "".join(capsys.readouterr())
        assert ("Sweeps" in shown and "Marginal" in shown) == (mode not in ("combined", "split"))
        assert stats["sweeps"].shape == (2, 4, 2)[: 1 + len(steps)]
    assert ("diverging" in stats) == (name == "with_context")
    assert ("Correction" in shown) == ("correction_accept" in stats) == (len(steps) == 2)


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_keeps_the_draws_so_far(dense, cores, interruptible):
    def interrupt(trace, draw):
        if draw.chain == 0 and draw.draw_idx == 100:
            signal.setitimer(signal.ITIMER_REAL, 0.02)

    previous = signal.signal(signal.SIGALRM, lambda *_: os.kill(os.getpid(), signal.SIGINT))
    try:
        result = sample(*dense, draws=200_000, chains=cores, cores=cores, callback=interrupt)
    finally:
        signal.signal(signal.SIGALRM, previous)
    cut = result.posterior["beta"]
    assert 30 < cut.sizes["draw"] < 100_000
    # PyMC drops a chain that has fallen far behind, and numbers the others from 0.
    whole = sample(*dense).posterior["beta"].values[:cores]
    matches = (cut.values[:, None, :30] == whole).all(axis=(2, 3))
    assert (matches.sum(axis=1) == 1).all() and (matches.sum(axis=0) <= 1).all()


def exact_p_loo():
    """Return the dense model's effective number of parameters, by quadrature."""
    X, _, latent = contract.simulate()
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 3, 121)] * 2)).reshape(2, -1)
    rows = special.log_ndtr(np.sign(latent)[:, None] * (X @ grid))
    weights = special.log_softmax(rows.sum(axis=0) - (grid**2).sum(axis=0) / 8)
    return sum(special.logsumexp(weights + sign * rows, axis=1).sum() for sign in (1, -1))


def test_what_users_do_with_the_result(dense, caplog):
    model, steps = dense
    result = pm.sample(step=steps, model=model, cores=1, random_seed=0, progressbar=False)
    assert not caplog.records
    assert az.summary(result)["ess_bulk"].astype(float).min() > 1000
    with model:
        pm.compute_log_likelihood(result, progressbar=False)
        pm.sample_posterior_predictive(
            result, extend_inferencedata=True, progressbar=False, random_seed=0
        )
    assert result.posterior_predictive["y"].shape == (2, 1000, 60)
    with warnings.catch_warnings(action="ignore"):  # ArviZ's own
        loo = az.loo(result)
        az.plot_trace(result)
        az.plot_forest(result)
    # The estimate from 2,000 draws has an sd of 0.11.
    assert (loo.p if hasattr(loo, "p") else loo.p_loo) == pytest.approx(exact_p_loo(), abs=0.5)
    assert len(plt.get_fignums()) >= 2
    plt.close("all")


def test_a_gaussian_process_predicts_at_new_points():
    x = np.linspace(-3, 3, 30)[:, None]
    with pm.Model() as model:
        process = pm.gp.Latent(cov_func=4 * pm.gp.cov.ExpQuad(1, ls=2.0))
        f = process.prior("f", X=x)
        pm.Bernoulli("y", pm.math.invprobit(f), observed=x[:, 0] > 0)
        result = sample(model, pma.AlbertChibStep([f]), chains=1)
        process.conditional("new", np.array([[-2.1], [2.1]]))
        new = pm.sample_posterior_predictive(
            result, var_names=["new"], progressbar=False, random_seed=0
        )
    left, right = new.posterior_predictive["new"].values.mean((0, 1))
    assert left < -1 and right > 1
