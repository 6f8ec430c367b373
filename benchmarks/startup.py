"""Waiting before the first draws, cold and warm: ``python -m benchmarks.startup [MODEL ...]``."""

import os
import sys
import tempfile
import time

import nutpie

import pymc_augment as pma
from benchmarks import models
from benchmarks.measuring import figure, header, in_fresh_process, row, sample
from benchmarks.race import RACES

NAMES = ["cancer_probit", "pima_logit", "lung_ordinal", "epilepsy_poisson"]


def first_draws(name, sampler):
    model, start = getattr(models, name)(), time.perf_counter()
    sample(model, 1000, sampler)
    return time.perf_counter() - start


def cold(name, sampler):
    """Return the seconds to 1,000 draws a chain, with empty Numba and PyTensor caches."""
    before = os.environ.copy()
    with tempfile.TemporaryDirectory() as empty:
        os.environ.update(NUMBA_CACHE_DIR=empty, PYTENSOR_FLAGS=f"base_compiledir={empty}")
        try:
            return in_fresh_process(first_draws, name, sampler)
        finally:
            os.environ.clear()
            os.environ.update(before)


def warm(name, set_up):
    """Return the seconds to set a sampler up for a model that it has seen before."""
    set_up(getattr(models, name)())
    model, start = getattr(models, name)(), time.perf_counter()
    set_up(model)
    return time.perf_counter() - start


if __name__ == "__main__":
    header("model", "cold, s", "nutpie", "ratio", "warm set-up, s", "nutpie", "ratio")
    for name in sys.argv[1:] or NAMES:
        colds = cold(name, "augment"), cold(name, RACES[name][1])
        warms = warm(name, pma.auto_step), warm(name, nutpie.compile_pymc_model)
        row(name, *(figure(x) for a, b in (colds, warms) for x in (a, b, a / b)))
