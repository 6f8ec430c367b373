"""Turn a recording into a tape: keep what is needed, and put what reaches single rows in runs."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import cell, run
from pymc_augment.compiling import Array, kernel
from pymc_augment.reading.affine.recorder import LEAF, Recorder, TooLong
from pymc_augment.reading.limits import MOST_DENSE_COORDINATES
from pymc_augment.tape.ancestry import Ancestry
from pymc_augment.tape.runs import RUN_OPERATIONS, Run
from pymc_augment.tape.tape import FIRST_HYPER, OPERATIONS, ZERO, Step, Tape, stepping

# Every slice of a scale runs all the core's instructions. Beside factoring a block, a few for each
# entry of the state cost little, and the spectral density of an HSGP needs them.
_LONGEST_CODE, _CODE_FOR_AN_ENTRY = 4000, 32
_SHORTEST_RUN = 24
_ARITY = dict.fromkeys(("mul", "add", "sub", "div", "lt", "le"), 2) | {"switch": 3}


class Wanted(NamedTuple):
    """The registers that a sampler reads.

    Attributes
    ----------
    prior_terms : ndarray
        They add up to the log prior.
    core : list of ndarray
        Others that any move may read, such as scales and cut-points.
    by_row : list of ndarray
        Those behind single entries of a design.
    kept : ndarray
        Those that turn a state into the variables' values.
    """

    prior_terms: Array
    core: Sequence[Array]
    by_row: Sequence[Array]
    kept: Array


def assemble(recorder: Recorder, wanted: Wanted, coordinates: int) -> tuple[Tape, Array]:
    """Return the tape with its memory filled, and each recorded register's number on it."""
    log_prior = recorder.total(wanted.prior_terms)
    table = recorder.table
    is_core, is_wide = _needed(recorder, wanted, log_prior)
    owned, computed = table["set"] != 0, table["line"][:, 0] != LEAF
    room = min(coordinates, MOST_DENSE_COORDINATES) + recorder.hypers.size
    if (factored := is_core & owned & table["factored"]).any():
        raise TooLong(recorder.hypers_behind(np.flatnonzero(factored)))
    if (is_core & owned & computed).sum() > _LONGEST_CODE + _CODE_FOR_AN_ENTRY * room:
        sets = recorder.ancestry.sets
        raise TooLong(sets[int(np.bincount(table["set"][is_core & owned]).argmax())])
    order = np.concatenate(
        [np.flatnonzero(m) for m in (is_core, is_wide & ~owned, is_wide & owned)]
    )
    number = np.full(table.size, ZERO)
    number[order] = np.arange(order.size)
    program = _Program(table[order], number, [number[block] for block in recorder.matrices])
    size, owned, moving = int(is_core.sum()), owned[order], table["moving"][order]
    computed, in_core = computed[order], np.arange(order.size) < size
    wide = list(program.runs(np.flatnonzero(computed & owned & ~in_core)))
    context = [*program.steps(np.flatnonzero(computed & moving & ~owned)), *program.context]
    memory = np.concatenate([table["value"][order], np.zeros(program.size - order.size)])
    fixed = [*program.steps(np.flatnonzero(computed & ~moving & ~owned)), *program.fixed]
    run(stepping(fixed, memory))
    spare = 0, program.size - order.size
    tape = Tape(
        *(program.code(np.flatnonzero(computed & owned & in_core)), context, wide, memory, size),
        max(size, 1 + int(number[wanted.kept].max(initial=0))),
        *(int(number[log_prior]), number[wanted.prior_terms]),
        Ancestry(np.pad(table["set"][order], spare), recorder.ancestry.sets),
        np.pad(moving, spare),
    )
    tape.run_context()
    run([*tape.running(table["value"][recorder.hypers], cell()), *tape.running_wide()])
    return tape, number


def _needed(recorder: Recorder, wanted: Wanted, log_prior: int) -> tuple[Array, Array]:
    """Say of each register whether the core needs it, and whether only a design does."""
    table = recorder.table
    if not (wanted.by_row or recorder.matrices):
        return np.ones(table.size, bool), np.zeros(table.size, bool)
    is_core, is_wide = np.zeros((2, table.size), bool)
    is_core[: FIRST_HYPER + recorder.hypers.size] = is_core[log_prior] = True
    for registers in (
        *wanted.core,
        wanted.prior_terms,
        wanted.kept[~table["factored"][wanted.kept]],
    ):
        is_core[registers] = True
    lines = np.ascontiguousarray(table["line"])
    is_wide[table["moving"] & (lines[:, 0] == LEAF)] = True  # An input needs a place to go.
    for registers in (*wanted.by_row, wanted.kept, *recorder.matrices):
        is_wide[registers] = True
    _mark_operands(lines, is_core)
    if blocks := [block for block in recorder.matrices if is_core[block].any()]:
        is_core[np.concatenate(blocks)] = True  # A matrix is factored in place, so it stays whole.
        _mark_operands(lines, is_core)
    _mark_operands(lines, is_wide)
    return is_core, is_wide & ~is_core


@kernel
def _mark_operands(lines: Array, needed: Array) -> None:
    for register in range(needed.size - 1, -1, -1):
        if needed[register] and lines[register, 0] != LEAF:
            for k in range(1, 4):
                needed[lines[register, k]] = True


class _Program:
    """Writes the steps that fill some registers. It adds spare ones where a run needs them.

    ``context`` and ``fixed`` collect the gathers that no hyperparameter affects.
    """

    def __init__(self, table: Array, number: Array, matrices: list[Array]) -> None:
        self._table, self.size = table, table.size
        self._operation, self._operands = table["line"][:, 0], number[table["line"][:, 1:]]
        self._matrices = {int(block[-1]): slice(block[0], block[-1] + 1) for block in matrices}
        self.context: list[Step] = []
        self.fixed: list[Step] = []

    def code(self, results: Array) -> Array:
        """Return an instruction for each register."""
        columns = self._operation[results], results, self._operands[results]
        return np.column_stack(columns).astype(np.int32, order="C")

    def steps(self, results: Array) -> Iterator[Step]:
        """Yield scalar code, with a break for each Cholesky factor."""
        ends = 1 + np.flatnonzero(np.isin(results, list(self._matrices)))
        for part in filter(len, np.split(results, ends)):
            yield self.code(part)
            if part[-1] in self._matrices:
                yield Run("cholesky", self._matrices[part[-1]])

    def runs(self, results: Array) -> Iterator[Step]:
        """Yield the same, with a run for each long stretch of one operation at one depth."""
        operation, depth = self._operation[results], self._table["depth"][results]
        edges = (np.diff(operation) != 0) | (np.diff(depth) != 0)
        edges |= np.isin(results[:-1], list(self._matrices))
        done = 0
        for start, stop in pairwise([0, *(1 + np.flatnonzero(edges)).tolist(), results.size]):
            if stop - start >= _SHORTEST_RUN and OPERATIONS[operation[start]] in RUN_OPERATIONS:
                yield from self.steps(results[done:start])
                yield from self._run(OPERATIONS[operation[start]], results[start : (done := stop)])
                if (last := results[stop - 1]) in self._matrices:
                    yield Run("cholesky", self._matrices[last])
        yield from self.steps(results[done:])

    def _run(self, name: str, results: Array) -> Iterator[Step]:
        out = slice(results[0], results[-1] + 1)
        columns = list(self._operands[results].T[: _ARITY.get(name, 1)])
        if name in ("mul", "add"):
            # Either operand may be the one that all share.
            shared = [own for own in self._operands[results[0], :2] if _is_in_all(own, columns)]
            if shared:
                others = columns[0] + columns[1] - shared[0]
                if name == "add" and shared[0] == ZERO:
                    yield Run("gather", out, (others.astype(np.uint32),))
                    return
                gathers, operand = self._in_order(others)
                single = slice(shared[0], shared[0] + 1)
                yield from (
                    *gathers,
                    Run("scale" if name == "mul" else "shift", out, (operand, single)),
                )
                return
        found = [self._in_order(column) for column in columns]
        yield from (gather for gathers, _ in found for gather in gathers)
        yield Run(name, out, tuple(operand for _, operand in found))

    def _in_order(self, registers: Array) -> tuple[list[Step], slice]:
        """Return the steps that put some registers side by side, and where."""
        if (np.diff(registers) == 1).all():
            return [], slice(registers[0], registers[-1] + 1)
        place, self.size = slice(self.size, self.size + registers.size), self.size + registers.size
        gather = Run("gather", place, (registers.astype(np.uint32),))
        if self._table["set"][registers].any():
            return [gather], place
        (self.context if self._table["moving"][registers].any() else self.fixed).append(gather)
        return [], place


def _is_in_all(register: int, columns: list[Array]) -> bool:
    return bool(((columns[0] == register) | (columns[1] == register)).all())
