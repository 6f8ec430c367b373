"""Many draws in one compiled loop, which follows a table of turns."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Arrays, Call, Calls, Into, When, While, cell, copy, flat
from pymc_augment.calls.routine import Routine
from pymc_augment.compiling import Array, kernel
from pymc_augment.gaussian.design import add_up
from pymc_augment.moves.move import Move
from pymc_augment.tuning.plan import Movement

UNWATCHED = -1
_MOVE, _RUNS, _PERIOD, _ROW = range(4)
_TURN, _TURNS, _DRAW, _DRAWS, _NUMBER, _SWEEPS = range(6)
_MOST_VALUES, _MOST_DRAWS = 100_000, 2048


class Turn(NamedTuple):
    """Run a move in the draws whose number ``period`` divides; ``row`` sums its jumps."""

    move: int
    runs: int = 1
    period: int = 1
    row: int = UNWATCHED


class Draws(NamedTuple):
    """A row for each draw. ``registers`` has no columns if no hyperparameter can change them.

    ``log_densities`` are up to a constant, and are zero unless `Setting.reports_density`.
    """

    states: Array
    registers: Array
    tallies: Array
    sweeps: Array
    log_densities: Array


class Loop:
    """Some of a chain's moves, bound once for any table of turns.

    Attributes
    ----------
    room : int
        The most draws in one `run`.
    """

    def __init__(self, moves: list[Move], bound: Collection[int], movement: Movement) -> None:
        setting, regression = moves[0].setting, moves[0].regression
        self.bound, self.likelihood = bound, regression.likelihood
        state, registers = regression.state, regression.tape.memory[: regression.tape.kept]
        widths = state.size, registers.size * (regression.hypers.size > 0), setting.tallies.size
        self.room = room = min(max(_MOST_VALUES // sum(widths), 1), _MOST_DRAWS)
        states, kept, tallies = (np.empty((room, width)) for width in widths)
        self._draws = Draws(states, kept, tallies, np.empty(room, np.int64), np.empty(room))
        self._seeds, self._cursor = np.empty(room, np.uint64), np.zeros(6, np.int64)
        most_turns = sum(2 if move.setup_work else int(move.counts[-1]) for move in moves)
        self._turns, self._written = np.empty((most_turns, 4), np.int64), list[Turn]()
        self._drawing, turning, due = cell(), cell(), np.zeros(len(moves))

        cursor, tallies = self._cursor, flat(setting.tallies)
        watching = movement.watched, np.empty(movement.watched.size), movement.jumps, movement.runs
        turn = Into(
            turning, partial(_turn, cursor, self._turns, due, setting.runs, state, watching)
        )
        log_density = cell()
        recorded = state, registers, tallies, log_density
        draw: list[Call] = [
            partial(_begin, cursor, self._seeds, regression.stream, tallies, due),
            *regression.drawing_idle(),
            turn,
            While(turning, [*(When(due[n:], moves[n].bind()) for n in sorted(bound)), turn]),
            When(regression.tuning, [partial(_add_moments, state, movement)]),
            *(_weighing(moves, log_density) if setting.reports_density else ()),
            Into(self._drawing, partial(_end, cursor, recorded, self._draws)),
        ]
        self.routine = Routine([While(self._drawing, draw)])

    def run(self, turns: Sequence[Turn], seeds: Array, done: int) -> Draws:
        """Make a draw for each seed, after ``done`` others. The next run overwrites the result."""
        if turns is not self._written:
            self._turns[: len(turns)], self._written = np.reshape(turns, (-1, 4)), turns  # type: ignore[assignment]
        self._seeds[: (count := seeds.size)] = seeds
        self._cursor[_TURNS:_SWEEPS], self._drawing[0] = (len(turns), 0, count, done), 1
        self.routine()
        return Draws(*(array[:count] for array in self._draws))


def _weighing(moves: list[Move], out: Array) -> Calls:
    """Return calls that write the state's log density."""
    for move in moves:
        if (calls := move.recalling(out)) is not None:
            return calls
    calls, terms = moves[0].regression.target(of_coordinates=True)
    return [*calls, Into(out, partial(add_up, terms))]


@kernel
def _begin(cursor: Array, seeds: Array, stream: Array, tallies: Array, due: Array) -> None:
    stream[0] = seeds[cursor[_DRAW]]
    cursor[_TURN], cursor[_SWEEPS], cursor[_NUMBER] = -1, 0, cursor[_NUMBER] + 1
    for i in range(tallies.size):
        tallies[i] = 0.0
    for i in range(due.size):
        due[i] = 0.0


@kernel
def _turn(
    cursor: Array, turns: Array, due: Array, runs: Array, state: Array, watching: Arrays
) -> float:
    """Close the last turn and open the next; return 0 if the draw has none left."""
    watched, before, jumps, watched_runs = watching
    at, last = cursor[_TURN], state.size - 1  # A design that is read anew may shorten the state.
    if at >= 0:
        due[turns[at, _MOVE]], row = 0.0, turns[at, _ROW]
        if row != UNWATCHED:
            watched_runs[row] += 1.0
            for i in range(watched.size):
                jumps[row, i] += (state[min(watched[i], last)] - before[i]) ** 2
    at += 1
    while at < cursor[_TURNS] and cursor[_NUMBER] % turns[at, _PERIOD]:
        at += 1
    if at == cursor[_TURNS]:
        return 0.0
    cursor[_TURN], due[turns[at, _MOVE]], runs[0] = at, 1.0, turns[at, _RUNS]
    cursor[_SWEEPS] += turns[at, _MOVE] == 0
    if turns[at, _ROW] != UNWATCHED:
        for i in range(watched.size):
            before[i] = state[min(watched[i], last)]
    return 1.0


@kernel
def _add_moments(state: Array, movement: Movement) -> None:
    watched, _, _, moments, origin = movement
    for i in range(watched.size):
        apart = state[min(watched[i], state.size - 1)] - origin[i]
        moments[0, i] += 1.0
        moments[1, i] += apart
        moments[2, i] += apart * apart


@kernel
def _end(cursor: Array, recorded: Arrays, draws: Draws) -> float:
    """Record a draw; return how many are left."""
    (state, registers, tallies, log_density), row = recorded, cursor[_DRAW]
    draws.log_densities[row] = log_density[0]
    copy(state, draws.states[row])
    copy(registers, draws.registers[row])
    copy(tallies, draws.tallies[row])
    draws.sweeps[row], cursor[_DRAW] = cursor[_SWEEPS], row + 1
    return float(cursor[_DRAWS] - cursor[_DRAW])
