"""nutpie's side of a race: its better adaptation, and the draws to check against."""

import signal
import time
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from benchmarks.catalogue import ADAPTATION, EXACT, FOR_NUTS, REFERENCE
from benchmarks.measuring import compared_names, inner, once, sample
from pymc_augment.analysis.agreement import flat_draws

_ENTRIES = 64  # Of each variable, that are compared.
_QUICK = 1  # Seconds for 1,000 draws, under which a race has 4,000.
_REFERENCE = 12  # Seconds that the longer run may take.
_LONGEST, _EXACT_DRAWS = 20_000, 10_000  # Draws a chain.


class Peer(NamedTuple):
    """The draws a chain, nutpie's rates, and the reference's draws and share of divergences."""

    draws: int
    adaptation: str
    sampling: float
    call: float
    reference: dict
    divergent: float


def _spaced(flat):
    return flat[..., :: -(-flat.shape[2] // _ENTRIES)].copy()


def entries(idata):
    """Return each variable's draws as chains x draws x entries, of evenly spaced entries."""
    return {name: _spaced(flat_draws(own)) for name, own in idata.posterior.data_vars.items()}


def peer(build):
    """Measure nutpie on a model, with any discrete variables summed out by hand."""
    names = compared_names(build())
    twin, known = FOR_NUTS.get(build, build), ADAPTATION.get(build.__name__)
    size = sum(value.size for value in inner(twin()).initial_point().values())
    likely, other = ("low_rank", "diag") if size <= 60 else ("diag", "low_rank")
    sample(twin(), 2, likely := known or likely, tune=2, names=names)
    runs, draws = {likely: once(twin, 1000, likely, names=names)}, 1000
    if not known:  # Given this much longer, it would hardly be the better.
        with _within(runs[likely].ess / runs[likely].call + 2):
            runs[other] = once(twin, 1000, other, names=names)
    best = runs[kind := max(runs, key=lambda kind: runs[kind].sampling)]
    seconds = best.ess / best.sampling
    if seconds < _QUICK:
        best = once(twin, draws := 4000, kind, names=names)
    if build in EXACT:
        found = EXACT[build](2 * _EXACT_DRAWS, np.random.default_rng(0))
        exact = {name: _spaced(own.reshape(2, _EXACT_DRAWS, -1)) for name, own in found.items()}
        return Peer(draws, kind, best.sampling, best.call, exact, 0.0)
    reference = best.idata
    # Half of a run is tuning, and the smaller steps cost half as much again.
    long = min(_LONGEST, int(1000 * _REFERENCE / (0.75 * seconds)) - 1000)
    if long > draws or build in REFERENCE:
        options = {"seed": 0, "names": names, "nuts": {"target_accept": 0.95}}
        reference = sample(REFERENCE.get(build, twin)(), max(long, draws), kind, **options)
    divergent = float(reference.sample_stats["diverging"].mean())
    return Peer(draws, kind, best.sampling, best.call, entries(reference), divergent)


@contextmanager
def _within(seconds):
    """Give up on a run that has clearly lost. nutpie would swallow a ``KeyboardInterrupt``."""

    def stop(*_):
        raise TimeoutError

    previous, end = signal.signal(signal.SIGALRM, stop), time.perf_counter() + seconds
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    except TimeoutError:
        if time.perf_counter() < end:
            raise
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
