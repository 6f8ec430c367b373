"""`pma.sample` takes every argument of ``pm.sample``, and `pma.enabled` takes its place."""

import inspect
import logging
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pymc as pm
import pytest
from pymc import sample as imported_early
from pymc.backends.base import MultiTrace
from rich.theme import Theme

import pymc_augment as pma
from pymc_augment.driver import arguments, switch
from tests.cheap_sampling import cheap_sampling

BRIEF = {"draws": 20, "tune": 20, "chains": 1, "random_seed": 0, "progressbar": False}
X = np.linspace(-1, 1, 20)


@pytest.fixture(scope="module")
def logit():
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("a") + pm.Normal("b") * X, observed=np.sin(9 * X) < X)
    return model


@pytest.fixture(scope="module")
def shared():
    """A step takes the slope, and leaves a variable that no data reach."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("slope") * X, observed=X)
        pm.Gumbel("place", 0, 1)
    return model


@pytest.fixture(scope="module")
def untaken():
    with pm.Model() as model:
        pm.Gumbel("place", 0, 1)
    return model


def is_ours(result):
    return result.posterior.attrs.get("sampling_library") == "pymc_augment"


def test_no_argument_of_pm_sample_is_overlooked():
    decided = {*inspect.signature(pma.sample).parameters, *arguments.NEED_PYMCS_LOOP, "kwargs"}
    decided |= arguments.FOR_NUTS | arguments.ONLY_FOR_PYMC | arguments.FOR_THE_DISPLAY
    assert set(inspect.signature(pm.sample).parameters) <= decided


def test_defaults_and_idle_arguments_leave_the_draws_alone(logit):
    defaults = {n: p.default for n, p in inspect.signature(pm.sample).parameters.items()}
    del defaults["kwargs"]
    idle = {"target_accept": 0.99, "nuts_sampler": "numpyro", "init": "adapt_diag", "blas_cores": 1}
    idle |= {"mp_ctx": "spawn", "progressbar_theme": Theme({}), "progressbar": "combined"}
    plain, *others = (
        pma.sample(**given | {"model": logit}).posterior["b"]
        for given in (BRIEF, defaults | BRIEF, BRIEF | idle)
    )
    for other in others:
        np.testing.assert_array_equal(other, plain)


@pytest.mark.parametrize(
    "given", [{"target_acept": 0.9}, {"nuts": {"target_acept": 0.9}}, {"chain": 2}]
)
def test_a_misspelt_argument_is_an_error(logit, given):
    with pytest.raises(TypeError, match="Did you mean (target_accept|chains)"):
        pma.sample(model=logit, **given)


@pytest.mark.parametrize(
    "given",
    [
        {"max_treedepth": 1},
        {"nuts": {"maxdepth": 1}},
        {"nuts_sampler_kwargs": {"max_treedepth": 1}},
    ],
)
@pytest.mark.parametrize("has_step", [False, True])
def test_nuts_gets_its_options_in_any_spelling(shared, given, has_step):
    step = pma.CompiledNUTS(model=shared) if has_step else None
    assert pma.sample(model=shared, step=step, **BRIEF | given).sample_stats["n_steps"].max() == 1


def test_target_accept_sets_the_step_size(shared):
    low, high = (
        pma.sample(model=shared, target_accept=rate, **BRIEF | {"tune": 400}).sample_stats
        for rate in (0.5, 0.99)
    )
    assert high["step_size"].max() < low["step_size"].min() / 2


def test_a_callback_and_pymcs_own_trace_use_pymcs_loop(shared):
    seen = []
    with cheap_sampling():
        given = {"callback": lambda trace, draw: seen.append(draw.tuning), "target_accept": 0.9}
        result = pma.sample(model=shared, max_treedepth=1, **BRIEF | given)
        trace = pma.sample(model=shared, return_inferencedata=False, **BRIEF)
    assert seen == [True] * 20 + [False] * 20 and result.sample_stats["n_steps"].max() == 1
    assert isinstance(trace, MultiTrace) and trace.get_sampler_stats("sweeps").any()


def test_initvals_may_hold_deterministics_as_find_map_gives_them():
    with pm.Model():
        pm.Normal("y", pm.Deterministic("mu", pm.Normal("b") * X), observed=X)
        assert is_ours(pma.sample(initvals={"b": 1.0, "mu": X}, **BRIEF))


def _is_routed():
    return switch._chosen() is not switch._usual


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="It cannot fork.")
def test_a_forked_worker_is_outside_the_block():
    with pma.enabled():
        if not (child := os.fork()):
            os._exit(_is_routed())
        assert _is_routed() and os.waitpid(child, 0)[1] == 0


def test_quiet_is_silent(logit, caplog, capsys):
    with caplog.at_level(logging.INFO, "pymc"):
        pma.sample(20, model=logit, chains=2, quiet=True)
        assert not caplog.records and not any(capsys.readouterr())
        pma.sample(model=logit, **BRIEF)
    assert caplog.records


def test_a_model_with_no_step_gets_the_arguments_as_they_came(untaken, monkeypatch):
    monkeypatch.setattr(pm, "sample", lambda **options: options)
    given = {"target_accept": 0.95, "nuts_sampler": "nutpie", "init": "advi", "quiet": True}
    assert pma.sample(model=untaken, **given).items() >= given.items()


def test_it_does_not_recurse_where_it_has_replaced_pm_sample(untaken, monkeypatch):
    with cheap_sampling():
        monkeypatch.setattr(pm, "sample", pma.sample)
        result = pm.sample(model=untaken, nuts_sampler="pymc", **BRIEF)
        monkeypatch.undo()
    assert not is_ours(result)


def test_enabled_reaches_every_import_and_nests(logit):
    held, signature = partial(imported_early, model=logit, **BRIEF), inspect.signature(pm.sample)
    code = imported_early.__code__
    with pma.enabled():
        with pma.enabled():
            assert is_ours(held())
        assert inspect.signature(pm.sample) == signature
        with logit:
            assert is_ours(pm.sampling.mcmc.sample(20, chains=1, progressbar=False))
    assert imported_early.__code__ is code and inspect.signature(pm.sample) == signature


def test_enabled_ends_after_an_error_and_leaves_other_threads_alone(logit, untaken):
    with cheap_sampling(), ThreadPoolExecutor(1) as pool:
        with pytest.raises(ZeroDivisionError), pma.enabled():
            assert not is_ours(pool.submit(pm.sample, model=logit, **BRIEF).result())
            assert not is_ours(pm.sample(model=untaken, nuts_sampler="pymc", **BRIEF))
            raise ZeroDivisionError
        assert not is_ours(pm.sample(model=logit, **BRIEF))


def test_enabled_respects_a_step(logit):
    with cheap_sampling(), logit, pma.enabled():
        statistics = pm.sample(step=pm.Metropolis(), **BRIEF).sample_stats
    assert "accepted" in statistics and "sweeps" not in statistics
