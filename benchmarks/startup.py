"""Waiting before the first draws: ``python -m benchmarks.startup [SET | MODEL ...]``."""

import os
import subprocess
import sys
import tempfile
import time

import nutpie

import pymc_augment as pma
from benchmarks.catalogue import FOR_NUTS, chosen
from benchmarks.measuring import figure, header, in_fresh_process, inner, row, sample

_IMPORT = "import time, pymc; t = time.time(); import pymc_augment; print(time.time() - t)"


def first_draws(build, sampler):
    model, start = inner(build()), time.perf_counter()
    # From 100 draws on, pma.sample may also load what its trial and its search for modes need.
    draws, tune = (10, 10) if sampler == "diag" else (100, None)
    sample(model, draws, sampler, tune=tune)
    return time.perf_counter() - start


def cold(build, sampler):
    """Return the seconds to the first draws, with empty Numba and PyTensor caches."""
    before = os.environ.copy()
    with tempfile.TemporaryDirectory() as empty:
        os.environ.update(NUMBA_CACHE_DIR=empty, PYTENSOR_FLAGS=f"base_compiledir={empty}")
        try:
            return in_fresh_process(first_draws, build, sampler)
        finally:
            os.environ.clear()
            os.environ.update(before)


def warm(build, set_up):
    """Return the seconds to set a sampler up for a model that it has seen before."""
    set_up(inner(build()))
    model, start = inner(build()), time.perf_counter()
    set_up(model)
    return time.perf_counter() - start


if __name__ == "__main__":
    header("model", "cold, s", "nutpie", "ratio", "warm set-up, s", "nutpie", "ratio")
    for build in chosen(sys.argv[1:] or ["fourth"]):
        twin = FOR_NUTS.get(build, build)
        colds = cold(build, "augment"), cold(twin, "diag")
        warms = warm(build, pma.auto_step), warm(twin, nutpie.compile_pymc_model)
        row(build.__name__, *(figure(x) for a, b in (colds, warms) for x in (a, b, a / b)))
    added = min(float(subprocess.check_output([sys.executable, "-c", _IMPORT])) for _ in range(3))
    print(f"\nimport pymc_augment adds {added:.2f} s to import pymc.")
