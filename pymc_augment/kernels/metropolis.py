"""The Metropolis decision between two values of a target (Metropolis et al., 1953)."""

import math
from functools import partial

from pymc_augment.calls.flow import Call, Calls, Into, When, cell
from pymc_augment.compiling import Array, kernel
from pymc_augment.variates.stream import next_uniform


def deciding(
    proposed: Array,
    current: Array,
    stream: Array,
    tally: Array,
    *,
    if_accepted: Calls = (),
    if_rejected: Calls = (),
    accepted: Array | None = None,
) -> Calls:
    """Return calls that accept or reject a proposal, and then make the calls of that outcome.

    ``proposed`` and ``current`` are the terms of the two log densities. On acceptance the first are
    copied to the second. NaN rejects. ``tally`` counts acceptances and proposals, and the cell
    ``accepted`` keeps the outcome.
    """
    if accepted is None:
        accepted = cell()
    decide: Call = partial(_decide, proposed, current, stream, tally)
    return [Into(accepted, decide), When(accepted, if_accepted, if_rejected)]


@kernel
def _decide(proposed: Array, current: Array, stream: Array, tally: Array) -> float:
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
