import gc
import logging
import signal

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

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
