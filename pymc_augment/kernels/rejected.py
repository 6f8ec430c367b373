"""The states that a run has rejected as impossible. The model may not agree."""

from functools import partial

import numpy as np

from pymc_augment.calls.flow import Arrays, Call, flat
from pymc_augment.compiling import Array, inlined, kernel

_KEPT = 8


class Rejected:
    """Keeps the last few. ``arrays`` is what a kernel needs to call `keep`."""

    def __init__(self, state: Array) -> None:
        self._states, self._count = np.empty((_KEPT, state.size)), np.zeros(1, np.int64)
        self.arrays = state, self._states, self._count

    def noting(self, log_densities: Array) -> Call:
        """Return a call that keeps the present state unless all these terms are finite."""
        return partial(_note, flat(log_densities), self.arrays)

    def take(self) -> list[Array]:
        """Return those that were kept since the last time."""
        found = self._states[: min(self._count[0], _KEPT)].copy()
        self._count[0] = 0
        return [state for state in found if np.isfinite(state).all()]


@inlined
def keep(arrays: Arrays) -> None:
    """Keep the present state, in place of the oldest."""
    state, states, count = arrays
    row = states[count[0] % _KEPT]
    for i in range(state.size):
        row[i] = state[i]
    count[0] += 1


@kernel
def _note(log_densities: Array, arrays: Arrays) -> None:
    total = 0.0
    for term in log_densities:
        total += term
    if not abs(total) < np.inf:
        keep(arrays)
