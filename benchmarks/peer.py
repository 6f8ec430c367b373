"""nutpie's side of a race: its better adaptation, and a longer run to check against."""

import pickle
import signal
import time
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from benchmarks.catalogue import ADAPTATION, FOR_NUTS
from benchmarks.measuring import inner, once, sample, timed
from pymc_augment.analysis.agreement import flat_draws

FOLDER = Path("output/peers")
_ENTRIES = 64  # Of each variable, that are compared.
_QUICK = 2  # Seconds for 1,000 draws, under which a race has 4,000.
_REFERENCE = 40  # Seconds that the longer run may take.


class Peer(NamedTuple):
    """The draws a chain, nutpie's rates, and the longer run's draws and share of divergences."""

    draws: int
    adaptation: str
    sampling: float
    call: float
    reference: dict
    divergent: float


def entries(idata):
    """Return each variable's draws as chains x draws x entries, of evenly spaced entries."""
    flat = {name: flat_draws(idata.posterior[name]) for name in idata.posterior.data_vars}
    return {name: own[..., :: -(-own.shape[2] // _ENTRIES)].copy() for name, own in flat.items()}


def peer(build):
    """Measure nutpie on a model, or load what was measured before."""
    path = FOLDER / f"{build.__name__}.pickle"
    if not path.exists():
        found = _measure(FOR_NUTS.get(build, build), ADAPTATION.get(build.__name__))
        FOLDER.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(found))
    return pickle.loads(path.read_bytes())


def _measure(build, known):
    size = sum(value.size for value in inner(build()).initial_point().values())
    likely, other = ("low_rank", "diag") if size <= 60 else ("diag", "low_rank")
    sample(build(), 2, likely := known or likely, tune=2)
    runs, draws = {likely: once(build, 1000, likely)}, 1000
    if not known:
        with _within(2 * runs[likely].ess / runs[likely].call + 3):
            runs[other] = once(build, 1000, other)
    kind = max(runs, key=lambda kind: runs[kind].sampling)
    best = runs[kind]
    seconds = best.ess / best.sampling
    if seconds < _QUICK:
        draws, close = 4000, [own for own in runs if 2 * runs[own].sampling > best.sampling]
        runs = {own: timed(build, draws, own, is_warm=True) for own in close}
        best = runs[kind := max(runs, key=lambda kind: runs[kind].sampling)]
    reference = best.idata
    # Half of a run is tuning, and the smaller steps cost half as much again.
    if (long := min(20_000, int(1000 * _REFERENCE / (0.75 * seconds)) - 1000)) > draws:
        reference = sample(build(), long, kind, seed=0, nuts={"target_accept": 0.95})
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
