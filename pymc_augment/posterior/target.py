"""A log density written as calls, and the Metropolis decision between two of its values."""

import math
from functools import partial
from typing import NamedTuple

from pymc_augment.calls.flow import Arrays, Calls, Into, When
from pymc_augment.compiling import Array, kernel
from pymc_augment.variates.stream import next_uniform


class Target(NamedTuple):
    """After ``calls``, the sum of ``terms`` is the log density, up to a constant."""

    calls: Calls
    terms: Array


def deciding(
    terms: Arrays, stream: Array, tally: Array, accepted: Array, outcomes: tuple[Calls, Calls]
) -> Calls:
    """Return calls that make a Metropolis decision, and then the first or the second outcome.

    ``terms`` are the proposal's and the current state's; the second becomes the first on
    acceptance. ``tally`` counts acceptances and proposals. NaN rejects.
    """
    return [Into(accepted, partial(_decide, terms, stream, tally)), When(accepted, *outcomes)]


@kernel
def _decide(terms: Arrays, stream: Array, tally: Array) -> float:
    proposed, current = terms
    log_ratio = 0.0
    for i in range(current.size):
        log_ratio += proposed[i] - current[i]
    tally[1] += 1.0
    if not math.log(next_uniform(stream)) < log_ratio:
        return 0.0
    tally[0] += 1.0
    for i in range(current.size):
        current[i] = proposed[i]
    return 1.0
