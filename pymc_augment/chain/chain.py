"""A list of blocks that take turns, for many draws in one compiled loop."""

from collections.abc import Collection, Sequence

import numpy as np

from pymc_augment.calls.flow import While, cell
from pymc_augment.calls.routine import Routine
from pymc_augment.chain.block import Block
from pymc_augment.chain.schedule import Schedule, Visit
from pymc_augment.chain.turn import Draws, Turn
from pymc_augment.compiling import Array


class Chain:
    """Each draw gives every block one turn, in order, so it is a Gibbs scan over the blocks.

    It is bound to the blocks' moves as they are. Make a new one if a block is rebuilt.

    Parameters
    ----------
    weighs : bool
        Each block is to record its log density, which may cost a pass over its rows.
    """

    def __init__(self, blocks: Sequence[Block], weighs: bool = False) -> None:
        self.blocks, self._weighs = blocks, weighs
        self._schedules = [Schedule(block) for block in blocks]
        self._draws_left = cell()
        self._turns: list[Turn] = []
        self.loop = Routine([])

    def draw(self, seeds: Array, tuning: bool) -> list[Draws]:
        """Make a draw for each row of ``seeds``, which has a column for each block."""
        for schedule in self._schedules:
            schedule.set_tuning(tuning)
        runs = []
        while len(seeds):
            visits = [schedule.visits() for schedule in self._schedules]
            count = min(schedule.lasting(len(seeds)) for schedule in self._schedules)
            self._bind_moves_due_in(count)
            count = min(count, *(turn.room for turn in self._turns))
            runs.append(self._run(visits, seeds[:count], tuning))
            for schedule in self._schedules:
                schedule.note_draws(count)
            seeds = seeds[count:]
        return [_joined(of_block) for of_block in zip(*runs, strict=True)]

    def rehearse(self) -> None:
        """Run every move in every way, so that all kernels are compiled before the chains fork."""
        self._bind([range(len(block.moves)) for block in self.blocks])
        for variant in range(max(move.variants for block in self.blocks for move in block.moves)):
            visits: list[list[Visit]] = [[] for _ in self.blocks]
            for block, of_block in zip(self.blocks, visits, strict=True):
                for number, move in enumerate(block.moves):
                    if variant < move.variants:
                        move.choose(variant)
                        of_block.append(Visit(number))
            self._run(visits, np.full((1, len(self.blocks)), variant, np.uint64), tuning=True)
        self.loop.link()

    def _bind_moves_due_in(self, count: int) -> None:
        needed = [
            schedule.due(count) if block.is_short_lived else set(range(len(block.moves)))
            for block, schedule in zip(self.blocks, self._schedules, strict=True)
        ]
        if self._turns:
            pairs = list(zip(needed, self._turns, strict=True))
            if all(moves.issubset(turn.bound) for moves, turn in pairs):
                return
            needed = [moves.union(turn.bound) for moves, turn in pairs]
        self._bind(needed)
        if count > 1:
            self.loop.link()

    def _bind(self, moves: Sequence[Collection[int]]) -> None:
        read = {name for block in self.blocks for name in block.reads}
        self._turns = []
        for block, bound in zip(self.blocks, moves, strict=True):
            is_read = not read.isdisjoint(block.writes)
            turn = Turn(block, bound, self._draws_left, publishes=is_read, weighs=self._weighs)
            self._turns.append(turn)
        draw = [call for turn in self._turns for call in turn.calls]
        self.loop = Routine([While(self._draws_left, draw)])

    def _run(self, visits: list[list[Visit]], seeds: Array, tuning: bool) -> list[Draws]:
        for number, (block, turn) in enumerate(zip(self.blocks, self._turns, strict=True)):
            turn.prepare(visits[number], seeds[:, number])
            block.controls.tuning[0] = tuning
        self._draws_left[0] = len(seeds)
        self.loop()
        for block in self.blocks:
            block.controls.tuning[0] = False
        return [turn.draws(len(seeds)) for turn in self._turns]


def _joined(runs: Sequence[Draws]) -> Draws:
    if len(runs) == 1:
        return runs[0]
    return Draws(*(np.concatenate(columns) for columns in zip(*runs, strict=True)))
