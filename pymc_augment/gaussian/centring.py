"""Shrunk columns' coordinates in units of their rough posterior, given their scales.

Each map is invertible whatever its quadratic is, so a poor one only slows a move that holds it.
"""

import math
from functools import partial

import numpy as np

from pymc_augment.calls.flow import Arrays, Calls, Into, copying
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, CHOLESKY, SCALAR
from pymc_augment.gaussian.dense import DenseBlock
from pymc_augment.gaussian.loadings import CONSTANT, Buffers, Loadings, concatenate
from pymc_augment.gaussian.scan import CENTRE, GAIN, PLACE
from pymc_augment.gaussian.shrunk import ShrunkColumns

_MOST_JOINT = 64


class Centring:
    """Takes each column alone. ``quadratic`` is the log likelihood's curvature in its effect."""

    def __init__(self, columns: ShrunkColumns, buffers: Buffers, quadratic: Array | None) -> None:
        self.columns, self._buffers, count = columns, buffers, columns.gain.size
        self.quadratic = np.zeros(count) if quadratic is None else quadratic
        self.work, self._held = 12 * SCALAR * count, np.empty(count)

    def fit(self, slope: Array, curvature: Array) -> None:
        """Set the quadratic from the rows' derivatives at the present state."""
        self.quadratic[:] = self.columns.bank.norms * curvature.mean()

    def holding(self) -> Calls:
        """Return calls that keep the coordinates in these units."""
        return [partial(_centre, self._arrays(), self._buffers, 0)]

    def placing(self, log_jacobian: Array) -> Calls:
        """Return calls that write the coordinates from what is kept, under the present scales."""
        return [Into(log_jacobian, partial(_centre, self._arrays(), self._buffers, 1))]

    def _arrays(self) -> Arrays:
        return self.columns.bank.table, self.quadratic, self._held


class JointCentring(Centring):
    """Takes a few columns together with their companions, since correlated ones inform each less.

    ``quadratic`` is the `DenseBlock`'s ``G``, with ``b`` as a last row.
    """

    def __init__(self, columns: ShrunkColumns, buffers: Buffers, quadratic: Array | None) -> None:
        table = np.hstack([columns.bank.table, columns.companions.table])
        count = table.shape[1]
        parts = (table[PLACE], table[GAIN]), (np.full(count, CONSTANT), table[CENTRE])
        target, weight = np.arange(count), np.ones(count)
        loadings = concatenate([Loadings(target, at, gain, weight) for at, gain in parts])
        self.columns, self._dense = columns, DenseBlock(loadings, count, buffers)
        self.quadratic = np.zeros((count + 1, count)) if quadratic is None else quadratic
        self.work = 4 * CALL + 3 * SCALAR * count**2 + CHOLESKY * count**3
        self._held, self._spent = np.empty((2, count))

    def fit(self, slope: Array, curvature: Array) -> None:
        matrix = np.vstack([self.columns.bank.matrix, self.columns.companions.matrix])
        self._dense.refresh()
        self.quadratic[:-1] = gram = (matrix * curvature) @ matrix.T
        self.quadratic[-1] = matrix @ slope + gram @ self._dense.effects[0]

    def holding(self) -> Calls:
        dense, gram, scores = self._dense, self.quadratic[:-1], self.quadratic[-1]
        return [*dense.factorizing(gram), dense.evidence(scores), dense.standardising(self._held)]

    def placing(self, log_jacobian: Array) -> Calls:
        dense, gram, scores = self._dense, self.quadratic[:-1], self.quadratic[-1]
        return [
            *dense.factorizing(gram),
            copying(self._held, self._spent),
            dense.placing(scores, self._spent),
            Into(log_jacobian, dense.log_volume()),
        ]


def centring_of(
    columns: ShrunkColumns, buffers: Buffers, quadratic: Array | None = None
) -> Centring:
    """Return the map that suits some columns, with a quadratic that it had or a blank one."""
    kind = JointCentring if 0 < columns.gain.size <= _MOST_JOINT else Centring
    return kind(columns, buffers, quadratic)


@kernel
def _centre(columns: Arrays, buffers: Buffers, undo: int) -> float:
    """Write the coordinates in units of their rough posterior sds, or undo that.

    Returns the log Jacobian of undoing it.
    """
    (table, information, held), (registers, state, _) = columns, buffers
    total, product = 0.0, 1.0
    for j in range(held.size):
        gain, at = registers[table[GAIN, j]], table[PLACE, j]
        root = math.sqrt(1.0 + gain * gain * information[j])
        pull = gain * information[j] * registers[table[CENTRE, j]] / root
        if undo:
            state[at] = (held[j] - pull) / root
        else:
            held[j] = state[at] * root + pull
        product *= root
        if not product < 1e100:
            total, product = total - np.log(product), 1.0
    return total - np.log(product)
