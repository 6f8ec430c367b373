"""One block's part of a draw, as calls that follow a table of visits and record the outcome."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Arrays, Call, Into, When, While, cell, copy, flat
from pymc_augment.chain.block import Block
from pymc_augment.chain.plan import Movement, without_fit
from pymc_augment.chain.schedule import UNWATCHED, Visit
from pymc_augment.compiling import Array, kernel

_MOVE, _RUNS, _PERIOD, _ROW = range(4)  # The columns of the table, as in `Visit`.
# The cursor's entries: the visit under way, of how many; the draw under way, of how many in this
# run; that draw's number in the chain; its sweeps; and the move that counts as a sweep.
_VISIT, _VISITS, _DRAW, _DRAWS, _NUMBER, _SWEEPS, _SWEEP = range(7)
_MOST_VALUES, _MOST_DRAWS = 100_000, 2048


class Draws(NamedTuple):
    """What a block records, with a row for each draw.

    ``sweeps`` counts the runs of the move that needs no fit. ``log_densities`` are up to a
    constant, and are zero unless the chain asked for them and the block knows them.
    """

    positions: Array
    derived: Array
    tallies: Array
    sweeps: Array
    log_densities: Array


class Turn:
    """A block's calls for one draw. They are bound once, and serve any table of visits.

    Parameters
    ----------
    bound : collection of int
        The moves that the tables may visit.
    draws_left : ndarray
        A cell, to which the calls write how many draws of the run remain.

    Attributes
    ----------
    room : int
        The most draws in one run.
    """

    def __init__(
        self,
        block: Block,
        bound: Collection[int],
        draws_left: Array,
        publishes: bool,
        weighs: bool,
    ) -> None:
        self.bound, self._block = bound, block
        moves, position, controls = block.moves, block.position, block.controls
        tallies, log_density = flat(controls.tallies), cell()
        width = position.size + block.derived.size + tallies.size
        self.room = min(max(_MOST_VALUES // width, 1), _MOST_DRAWS)
        self._draws = Draws(
            positions=np.empty((self.room, position.size)),
            derived=np.empty((self.room, block.derived.size)),
            tallies=np.empty((self.room, tallies.size)),
            sweeps=np.empty(self.room, np.int64),
            log_densities=np.empty(self.room),
        )
        self._seeds = np.empty(self.room, np.uint64)
        self._cursor = cursor = np.zeros(7, np.int64)
        cursor[_SWEEP] = without_fit(moves)
        most_visits = sum(2 if move.setup_work else max(int(move.counts[-1]), 1) for move in moves)
        self._table = np.empty((most_visits, 4), np.int64)
        self._tabulated: Sequence[Visit] = []

        is_due, is_visiting = np.zeros(len(moves)), cell()
        movement = block.plan.movement
        watching = movement.watched, np.empty(movement.watched.size), movement.jumps, movement.runs
        next_visit = Into(
            is_visiting,
            partial(_next_visit, cursor, self._table, is_due, controls.runs, position, watching),
        )
        visit = [When(is_due[number:], moves[number].bind()) for number in sorted(bound)]
        self.calls: list[Call] = [
            partial(_begin, cursor, self._seeds, controls.stream, tallies, is_due),
            *block.catching_up(),
            next_visit,
            While(is_visiting, [*visit, next_visit]),
            *block.finishing(),
            When(controls.tuning, [partial(_add_moments, position, movement)]),
        ]
        if weighs:
            self.calls += block.weighing(log_density)
        if publishes:
            self.calls += block.publishing()
        recorded = position, block.derived, tallies, log_density
        self.calls.append(Into(draws_left, partial(_record, cursor, recorded, self._draws)))

    def prepare(self, visits: Sequence[Visit], seeds: Array) -> None:
        """Get ready for a run with a draw for each seed."""
        if visits is not self._tabulated:
            self._table[: len(visits)] = np.reshape(visits, (-1, 4))
            self._tabulated = visits
        self._seeds[: seeds.size] = seeds
        self._cursor[_VISITS:_SWEEPS] = len(visits), 0, seeds.size, self._block.plan.draws

    def draws(self, count: int) -> Draws:
        """Return a copy of the last run's draws."""
        return Draws(*(column[:count].copy() for column in self._draws))


@kernel
def _begin(cursor: Array, seeds: Array, stream: Array, tallies: Array, is_due: Array) -> None:
    stream[0] = seeds[cursor[_DRAW]]
    cursor[_VISIT] = -1
    cursor[_SWEEPS] = 0
    cursor[_NUMBER] += 1
    for i in range(tallies.size):
        tallies[i] = 0.0
    for i in range(is_due.size):
        is_due[i] = 0.0


@kernel
def _next_visit(
    cursor: Array, table: Array, is_due: Array, runs: Array, position: Array, watching: Arrays
) -> float:
    """Close the last visit and open the next; return 0 if the draw has none left."""
    watched, before, jumps, watched_runs = watching
    last = position.size - 1  # A block that was rebuilt may have fewer entries than are watched.
    visit = cursor[_VISIT]
    if visit >= 0:
        is_due[table[visit, _MOVE]] = 0.0
        row = table[visit, _ROW]
        if row != UNWATCHED:
            watched_runs[row] += 1.0
            for i in range(watched.size):
                jumps[row, i] += (position[min(watched[i], last)] - before[i]) ** 2
    visit += 1
    while visit < cursor[_VISITS] and cursor[_NUMBER] % table[visit, _PERIOD] != 0:
        visit += 1
    if visit == cursor[_VISITS]:
        return 0.0
    cursor[_VISIT] = visit
    is_due[table[visit, _MOVE]] = 1.0
    runs[0] = table[visit, _RUNS]
    if table[visit, _MOVE] == cursor[_SWEEP]:
        cursor[_SWEEPS] += 1
    if table[visit, _ROW] != UNWATCHED:
        for i in range(watched.size):
            before[i] = position[min(watched[i], last)]
    return 1.0


@kernel
def _add_moments(position: Array, movement: Movement) -> None:
    watched, _, _, moments, origin = movement
    for i in range(watched.size):
        distance = position[min(watched[i], position.size - 1)] - origin[i]
        moments[0, i] += 1.0
        moments[1, i] += distance
        moments[2, i] += distance * distance


@kernel
def _record(cursor: Array, recorded: Arrays, draws: Draws) -> float:
    """Record a draw; return how many are left."""
    position, derived, tallies, log_density = recorded
    row = cursor[_DRAW]
    copy(position, draws.positions[row])
    copy(derived, draws.derived[row])
    copy(tallies, draws.tallies[row])
    draws.sweeps[row] = cursor[_SWEEPS]
    draws.log_densities[row] = log_density[0]
    cursor[_DRAW] = row + 1
    return float(cursor[_DRAWS] - cursor[_DRAW])
