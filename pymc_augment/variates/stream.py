"""A counter-based generator: SplitMix64 (Steele, Lea and Flood, 2014).

Output ``i`` is a hash of ``state + i * increment``, so a loop can compute many at once. A stream is
a one-element uint64 array, which a sampler reseeds from its chain's generator at every draw.
"""

import numpy as np

from pymc_augment.compiling import Array, inlined, kernel

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


def new_stream(rng: np.random.Generator) -> Array:
    """Return a stream seeded from a NumPy generator."""
    return np.array([rng.integers(2**64, dtype=np.uint64)])  # size=1 would take twice as long.


@inlined
def _mix(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def reserve(stream: Array, count: int) -> np.uint64:
    """Set aside ``count`` uniforms, and return the origin that `uniform_at` reads them from."""
    origin = stream[0]
    stream[0] = origin + np.uint64(count) * _INCREMENT
    return origin


@inlined
def uniform_at(origin: np.uint64, index: int) -> float:
    """Return a reserved uniform. It lies strictly inside (0, 1), and ``1 - u`` is exact."""
    bits = _mix(origin + np.uint64(index + 1) * _INCREMENT)
    return (np.float64(np.int64(bits >> np.uint64(12))) + 0.5) * 2.0**-52


@inlined
def next_uniform(stream: Array) -> float:
    """Return the next uniform of a stream."""
    return uniform_at(reserve(stream, 1), 0)


@kernel
def uniform(stream: Array) -> float:
    """Return the next uniform of a stream, to Python."""
    return next_uniform(stream)


@kernel
def toss(stream: Array) -> float:
    """Return 0 or 1, with equal chances."""
    return np.floor(2.0 * next_uniform(stream))


@kernel
def split(stream: Array, children: Array) -> None:
    """Seed each element of ``children``, so that threads can draw in any order."""
    for child in range(children.size):
        children[child] = _mix(reserve(stream, 1) + _INCREMENT)
