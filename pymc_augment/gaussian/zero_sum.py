"""Kernels that condition a factor's levels on a sum of zero. `factor` defines the symbols.

The sum of ``x`` is the inner product of ``L'x`` with the inverse pivots, whose direction is called
``normal`` here. So it is a normal variable, and conditioning on it is a projection.
"""

import numpy as np

from pymc_augment.compiling import Array, kernel
from pymc_augment.sums import dot


@kernel
def constrain(spread: Array, mean: Array, normal: Array, evidence: Array) -> None:
    """Write ``normal``, and add the log density of a zero sum to the ``evidence`` cell."""
    length = np.sqrt(dot(spread, spread))
    for j in range(normal.size):
        normal[j] = spread[j] / length
    total = evidence[0] - np.log(length) - 0.5 * dot(normal, mean) ** 2
    evidence[0] = total if length > 0.0 else -np.inf


@kernel
def log_volume(spread: Array) -> float:
    """Return what the constraint adds to ``-log|L|``."""
    return -0.5 * np.log(dot(spread, spread))


@kernel
def give_back(
    half: Array, mean: Array, normal: Array, effects: Array, gram: Array, scores: Array
) -> None:
    """Return to ``G`` and ``b`` what the fixed direction was not free to take from them."""
    pull = np.empty(scores.size)
    for c in range(pull.size):
        pull[c] = dot(half[c, 0], normal)
    shift = dot(normal, mean) + dot(pull, effects)
    for c in range(pull.size):
        scores[c] += pull[c] * shift
        for d in range(pull.size):
            gram[c, d] += pull[c] * pull[d]


@kernel
def set_along(normal: Array, deviates: Array, value: Array) -> None:
    """Set the deviates' component along ``normal`` to a cell's value."""
    step = value[0] - dot(normal, deviates)
    for j in range(normal.size):
        deviates[j] += step * normal[j]


@kernel
def project(normal: Array, mean: Array, deviates: Array) -> None:
    """Set the deviates' component along ``normal`` so that the levels will sum to zero."""
    step = dot(normal, deviates) + dot(normal, mean)
    for j in range(normal.size):
        deviates[j] -= step * normal[j]
