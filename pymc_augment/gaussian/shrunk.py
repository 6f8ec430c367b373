"""Dense columns that are each shrunk by a scale of their own, or that outnumber the rows."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Arrays, Calls
from pymc_augment.compiling import Array, kernel, lean_kernel
from pymc_augment.costs import CALL, DESIGN_ENTRY, INSTRUCTION, PIVOT, PRODUCT, VISIT
from pymc_augment.gaussian import active, scan
from pymc_augment.gaussian.loadings import Buffers
from pymc_augment.gaussian.scan import CENTRE, COLUMNS, GAIN, HYPERS, INDICATOR, PLACE
from pymc_augment.gaussian.sparse import RowEffects
from pymc_augment.variates.stream import next_uniform

_ROOM, _WATCHED = 256, 16
# Among many columns, one is active from this ratio of its prior's variance to its likelihood's.
_WIDER, _FEW = 12.0, 32
_IDLE_CALLS = 200  # In a scan.
_USUAL_ACTIVE, _IDLE_WORK = 16, 30  # For counting work.
_SLICE_TO_FLIP = 3  # The ratio of their costs.


class Bank(NamedTuple):
    """Columns x rows, the table that `scan` describes, and each column's sum of squares."""

    matrix: Array
    table: Array
    norms: Array


def bank_of(matrix: Array, table: Array) -> Bank:
    """Return the bank of these columns."""
    norms = np.einsum("ji,ji->j", matrix, matrix)
    return Bank(np.ascontiguousarray(matrix), np.ascontiguousarray(table, np.int64), norms)


class Units(NamedTuple):
    """Sets of hyperparameters and of the columns that they scale, which share neither.

    Attributes
    ----------
    starts : ndarray
        Where each unit's columns, hyperparameters, code and terms begin.
    hypers : ndarray
        Three rows: each one's number, its place in the state, and its kind.
    code, terms : ndarray
        The tape's instructions and the terms of its log prior that depend on one unit.
    """

    starts: Array
    hypers: Array
    code: Array
    terms: Array


class ShrunkColumns(NamedTuple):
    """The columns, in the order of their units.

    Attributes
    ----------
    companions : Bank
        Copies of dense columns, such as an intercept, that are drawn together with these.
    swaps : ndarray
        Pairs of units whose indicators may trade places.
    simplices : list of ndarray
        Units whose shares add up to one.
    """

    bank: Bank
    units: Units
    companions: Bank
    swaps: Array
    simplices: list[Array]

    @property
    def gain(self) -> Array:
        """The register that multiplies each column's coordinate."""
        return self.bank.table[GAIN]

    @property
    def coordinates(self) -> Array:
        """Each column's place in the state."""
        return self.bank.table[PLACE]

    def mend(self, state: Array) -> None:
        """Round a state's indicators, and make its shares add up to one."""
        _, places, kinds = self.units.hypers
        state[places[kinds == INDICATOR]] = state[places[kinds == INDICATOR]] > 0.5
        for own in (places[self.units.starts[units, HYPERS]] for units in self.simplices):
            state[own] -= np.logaddexp.reduce(state[own])

    def watched(self, buffers: Buffers) -> list[Array]:
        """Return a few entries of the state that stand for the rest, large effects among them."""
        sizes = (buffers.registers[self.gain] * buffers.state[self.coordinates]) ** 2
        largest = np.argsort(-sizes * self.bank.norms, kind="stable")[:_WATCHED]
        starts, places = self.units.starts, self.units.hypers[1]
        units = np.searchsorted(starts[:, COLUMNS], largest, side="right") - 1
        theirs = [places[starts[unit, HYPERS] : starts[unit + 1, HYPERS]] for unit in units]
        return [self.coordinates[largest], *theirs, places[:: 1 + places.size // _WATCHED]]


class ShrunkBlock(RowEffects):
    """Shrunk columns and the means to draw them, with their local hyperparameters."""

    def __init__(self, columns: ShrunkColumns, buffers: Buffers) -> None:
        super().__init__(columns.bank.matrix.shape[1])
        self.columns, self._buffers = columns, buffers
        self.gain, self.coordinates = columns.gain, columns.coordinates
        indicators = int(np.sum(columns.units.hypers[2] == INDICATOR))
        self._calling = _IDLE_CALLS / max(indicators, _IDLE_CALLS)
        # Indicators are taken to switch most of many columns off.
        self.usual_columns = self.gain.size * self._calling
        self.refresh = partial(_find_effects, tuple(columns.bank), buffers, self._effects)

    def drawing(self, precision: Array, score: Array, reach: Array, stream: Array) -> Calls:
        """Return calls for a scan, which visits the square of a cell's share of the units."""
        bank, units, companions, swaps, simplices = self.columns
        room = min(self.gain.size, _ROOM)
        members = tuple(active.new_active(room + companions.norms.size, precision.size))
        size = max(1, 2 * int(np.diff(units.starts[:, COLUMNS]).max()))
        work = np.zeros((3 * size + 5, max(size, members[1].shape[1])))
        mode, rows, buffers = np.zeros(scan.MODE_SIZE), (precision, score), tuple(self._buffers)
        mode[scan.ROOM], mode[scan.WIDER] = room, _WIDER if self.gain.size > _FEW else 1.0
        mode[scan.CALLS] = self._calling
        visit = tuple(bank), tuple(units), buffers, mode, work, np.zeros(size, np.int64)
        only_shares = [own[np.diff(units.starts[:, HYPERS])[own] == 1] for own in simplices]
        alone = np.setdiff1d(np.arange(len(units.starts) - 1), np.concatenate([[], *only_shares]))
        trades = [np.column_stack([own, own]) for own in simplices for _ in range(2)]
        turns = np.vstack([*trades, np.column_stack([alone, alone * 0 - 1]), swaps]).astype(
            np.int64
        )
        calls, first = [partial(_square, reach, mode[scan.SCANS :])], 0
        for own in (own for own in simplices for _ in range(2)):
            calls.append(partial(_pair_up, stream, turns[first : (first := first + own.size)]))
        return [
            *calls,
            partial(scan.begin, visit[0], tuple(companions), members, rows, buffers, mode, stream),
            partial(scan.scan, visit, turns, members, rows, stream),
            partial(active.draw, members, stream, self._buffers.state),
        ]

    def work(self) -> float:
        """Count the work of a scan, in nanoseconds."""
        bank, units, companions, _, simplices = self.columns
        members = companions.norms.size + min(self.gain.size, _USUAL_ACTIVE)
        column = DESIGN_ENTRY * self._effects.size * (3 + members / 2)
        column += members * (PIVOT + PRODUCT * members)
        visits = 1 + 3 * bool(simplices)
        steps = VISIT * len(units.starts) + 2 * INSTRUCTION * len(units.code)
        steps *= 1 if INDICATOR in units.hypers[2] else _SLICE_TO_FLIP
        total = visits * (column * self.usual_columns + steps * self._calling)
        return total + 4 * CALL + column * 3 * members + _IDLE_WORK * self.gain.size


@kernel
def _square(value: Array, out: Array) -> None:
    out[0] = value[0] * value[0]


@kernel
def _pair_up(stream: Array, turns: Array) -> None:
    """Give each of some units a partner among the others, at random."""
    for i in range(len(turns)):
        other = int(next_uniform(stream) * (len(turns) - 1))
        turns[i, 1] = turns[other + (other >= i), 0]


@lean_kernel
def _find_effects(bank: Arrays, buffers: Buffers, out: Array) -> None:
    (matrix, table, _), (registers, state, _) = bank, buffers
    for i in range(out.size):
        out[i] = 0.0
    # Four columns at a time, so that loading and storing `out` does not set the pace.
    x0 = x1 = x2 = x3 = matrix[0] if len(matrix) else out
    e0 = e1 = e2 = e3 = 0.0
    waiting = 0
    for j in range(len(matrix)):
        effect = registers[table[GAIN, j]] * state[table[PLACE, j]] + registers[table[CENTRE, j]]
        if effect != 0.0:
            x0, x1, x2, x3, e0, e1, e2, e3 = matrix[j], x0, x1, x2, effect, e0, e1, e2
            waiting += 1
        if waiting == 4 or (waiting and j == len(matrix) - 1):
            for i in range(out.size):
                out[i] += e0 * x0[i] + e1 * x1[i] + e2 * x2[i] + e3 * x3[i]
            waiting, e0, e1, e2, e3 = 0, 0.0, 0.0, 0.0, 0.0
