"""What a step asks of the machine: memory, threads, compilation and a place to cache."""

import gc
import os
import shutil
import signal
import subprocess
import sys
import textwrap
import tracemalloc
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_augment as pma
from pymc_augment.chain.chain import Chain
from pymc_augment.steps import step as stepping
from tests.steps import contract
from tests.steps.contract import advance, chain

ROOT = Path(__file__).parents[2]


def run_python(code, cwd=ROOT, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, cwd=cwd, env=os.environ | environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def regression(rows, columns, family="probit", groups=0):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(rows, columns)), rng.integers(2, size=rows)
    with pm.Model() as model:
        eta = pm.Normal("alpha") + X @ pm.Normal("beta", shape=columns)
        if groups:
            eta += pm.Normal("u", 0, pm.HalfNormal("sd"), shape=groups)[np.arange(rows) % groups]
        if family == "poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        else:
            pm.Bernoulli("y", getattr(pm.math, f"inv{family}")(eta), observed=y)
    return model


def traced():
    gc.collect()
    return tracemalloc.get_traced_memory()


@pytest.mark.parametrize(("family", "groups"), [("probit", 0), ("poisson", 0), ("logit", 50)])
def test_memory_is_one_design_and_some_vectors(family, groups):
    rows, columns = 60_000, 80
    pma.auto_step(regression(6000, columns, family, groups))  # Loads the kernels.
    model = regression(rows, columns, family, groups)
    tracemalloc.start()
    try:
        [step] = pma.auto_step(model)
        point, _ = chain(model, step, 24, tune=10)
        held, peak = traced()
        advance(step, point, 12, 24, tune=10)
        grown = traced()[0] - held
    finally:
        tracemalloc.stop()
    vector = 8 * rows
    assert held < (columns + 40) * vector
    assert peak < (columns + 70) * vector  # A second copy would add 80.
    assert grown < 0.1 * vector


@pytest.mark.parametrize("name", ["dense", "grouped"])
def test_nothing_grows_with_the_draws(name, monkeypatch):
    # With runs that divide 500, as many draws are waiting at the end as at the start.
    monkeypatch.setattr(stepping, "longest_run", lambda work, size: 20)
    [step] = pma.auto_step(model := getattr(contract, name)())
    point, _ = chain(model, step, 100)
    tracemalloc.start()
    try:
        advance(step, point, 400, 100)  # Fills the interpreter's own free lists.
        before = traced()[0]
        advance(step, point, 500, 500)
        assert traced()[0] - before < 500 * 8
    finally:
        tracemalloc.stop()


def test_blas_has_one_thread_during_a_draw_and_its_own_number_after(monkeypatch):
    def threads():
        return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}

    [step] = pma.auto_step(model := regression(400, 200))
    seen, draw = set(), Chain.draw
    monkeypatch.setattr(Chain, "draw", lambda *args: seen.update(threads()) or draw(*args))
    with threadpool_limits(2):
        outside = threads()
        chain(model, step, 2)
        assert seen == {1} and threads() == outside


@pytest.mark.parametrize("name", ["dense", "ordered", "grouped", "counts", "with_context"])
def test_an_interrupted_step_raises_cleanly_and_can_run_again(name, interruptible):
    [step] = pma.auto_step(model := getattr(contract, name)())
    point, expected = chain(model, step, 20)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for delay in np.linspace(2e-4, 3e-3, 60):
            step.set_rng(0)
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, delay)
                advance(step, point, 5000)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    np.testing.assert_array_equal(chain(model, step, 20)[1], expected)


def test_importing_changes_nothing_and_chains_compile_nothing():
    run_python("""
        import sys, warnings
        import formulaic, numpy as np, pymc as pm, pytensor

        def settings():
            return list(pm.STEP_METHODS), dict(vars(pm)), str(pytensor.config), np.geterr()

        before, filters = settings(), list(warnings.filters)
        import pymc_augment as pma
        from pymc_augment import *
        assert settings() == before
        assert all(entry[2] is not Warning for entry in warnings.filters if entry not in filters)

        from tests.steps import contract

        def kernels():
            modules = [m for name, m in sys.modules.items() if name.startswith("pymc_augment")]
            found = [value for module in modules for value in vars(module).values()]
            return {(f, types) for f in found if hasattr(f, "py_func") for types in f.signatures}

        for name in ("dense", "ordered", "with_context", "grouped", "counts"):
            [step] = pma.auto_step(model := getattr(contract, name)())
            ready = kernels()
            contract.chain(model, step, 130, tune=100)
            assert ready and kernels() == ready, (name, kernels() - ready)
    """)


@pytest.mark.slow
def test_an_install_with_nowhere_to_cache_still_runs(tmp_path):
    package = tmp_path / "pymc_augment"
    shutil.copytree(ROOT / "pymc_augment", package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in a folder's place stops even the superuser from writing there.
    for module in package.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    code = """
        import os, pymc as pm, pymc_augment as pma
        assert pma.__file__.startswith(os.getcwd())
        with pm.Model():
            pm.Bernoulli("y", pm.math.invprobit(pm.Normal("alpha")), observed=[1, 1, 0])
            assert pma.AlbertChibStep().step({"alpha": 0.0})[0]["alpha"] != 0
    """
    run_python(code, tmp_path, NUMBA_CACHE_DIR=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert not list(tmp_path.rglob("*.nbi"))
