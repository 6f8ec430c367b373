import gc
import logging
import signal

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from pymc_augment.steps import auto
from pymc_augment.variates.stream import new_stream

matplotlib.use("Agg")
logging.getLogger("pymc").setLevel(logging.ERROR)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def stream():
    return new_stream(np.random.default_rng(0))


@pytest.fixture
def interruptible():
    """Let an interrupt through: background jobs ignore it, and a collector's callback drops it."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.disable()
    yield
    gc.enable()
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def without_sums(monkeypatch):
    """Withdraw the steps that sum variables out, to see what the regressions' steps say and do."""
    kinds = [kind for kind in auto.STEPS if not issubclass(kind, auto.SummingStep)]
    monkeypatch.setattr(auto, "STEPS", kinds)


@pytest.fixture
def leave_out_rows(monkeypatch):
    """Return a function that checks that `RegressionStep` takes a model, then withdraws that step.

    What the augmentation steps say of such a model is seen by those who name one of them.
    """

    def leave_out(model):
        assert auto.RegressionStep in map(type, auto.auto_step(model))
        monkeypatch.setattr(
            auto, "STEPS", [kind for kind in auto.STEPS if kind is not auto.RegressionStep]
        )

    return leave_out
