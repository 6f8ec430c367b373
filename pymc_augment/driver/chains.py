"""Chains on threads, each writing runs of draws into arrays that they share.

The compiled loop holds no interpreter lock, so threads use every core. Unlike processes they cost
nothing to start, share the design, and need no ``__main__`` guard.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import compress
from queue import Empty, SimpleQueue
from typing import NamedTuple

import numpy as np

from pymc_augment.chain.block import Block
from pymc_augment.chain.chain import Chain
from pymc_augment.chain.drift import is_drifting
from pymc_augment.chain.mixing import Mixing, slowest_time
from pymc_augment.chain.state import State
from pymc_augment.chain.turn import Draws
from pymc_augment.compiling import Array
from pymc_augment.costs import DRIVER_DRAW
from pymc_augment.driver.log_density import LogDensity
from pymc_augment.driver.trial import Trial
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.reading.graph import Point
from pymc_augment.steps.binding import Beginning, Ending, Start, dependent_ones
from pymc_augment.steps.lookahead import longest_run
from pymc_augment.steps.step import Share

_POLL_SECONDS = 0.1
_LIGHT_WORK = 40_000  # Nanoseconds a draw, below which tuning is mostly Python.
_LEAST_PROBED, _MOST_PROBED, _PROBED_WORK = (
    64,
    2000,
    2000,
)  # Entries, and the work that pays for one.
MOST_TUNE = 3200
"""How far a chain that still drifts extends its tuning."""


class Lengths(NamedTuple):
    """How many of a chain's draws tune, how many are not kept, and how many there are.

    With ``may_extend``, a chain that still drifts doubles its tuning. If the tuning draws are kept,
    it keeps its last ``tune``.
    """

    tune: int
    skipped: int
    total: int
    may_extend: bool


class _Sighting(NamedTuple):
    """Some entries of the variables in a run of draws, with their mean work and divergence."""

    values: Array
    work: float
    divergent: float


@dataclass
class _Running:
    """A chain under way, with each step's tallies so far and its latest point."""

    number: int
    chain: Chain
    tallies: Array
    point: Point
    sightings: list[_Sighting] | None = None


class Chains:
    """The chains of some steps that take a whole model between them.

    Parameters
    ----------
    point : dict
        The model's own start.
    shapes : dict
        A value of each variable to keep.
    rngs : dict
        A generator for each chain, by its number in the whole run.
    trial : Trial, optional
        It watches the first chain's tuning, and may stop the run by raising `Abandoned`.

    Attributes
    ----------
    values : dict
        Chains x kept draws of each variable.
    statistics : list of dict
        The same of each step's statistics.
    log_densities : ndarray
        The same of the model's log density.
    done, extra_tuning : list of int
        How many of the planned draws each chain has made, and how many it has added to its tuning.
    drifting : set of int
        The chains that still drifted at `MOST_TUNE`.
    last_point : dict
        Where the first chain has ended.
    """

    def __init__(
        self,
        shares: Sequence[Share],
        point: Point,
        shapes: Point,
        rngs: Mapping[int, np.random.Generator],
        lengths: Lengths,
        trial: Trial | None = None,
    ) -> None:
        self._trial = trial
        self._shares, self._point, self._lengths = shares, point, lengths
        self._in_run, self._rngs = list(rngs), list(rngs.values())
        self._bindings = [binding for share in shares for binding in share.bindings]
        self._fitted = [fitted for share in shares for fitted in share.fitted]
        self._is_dependent = dependent_ones(self._bindings)
        for binding in compress(self._bindings, self._is_dependent):
            binding.prepare_exchange()
        shape = len(rngs), lengths.total - lengths.skipped
        self.values = {name: np.empty(shape + v.shape, v.dtype) for name, v in shapes.items()}
        self.statistics: list[dict[str, Array]] = [
            {name: np.empty(shape, kind) for name, kind in share.step.statistic_types().items()}
            for share in shares
        ]
        self.log_densities, self.last_point = np.empty(shape), point
        self.done, self.extra_tuning = [0] * len(rngs), [0] * len(rngs)
        self.drifting: set[int] = set()
        self._endings: dict[int, list[Ending]] = {}
        self._stop, self._python_turn = threading.Event(), threading.Lock()
        work = sum(binding.block.work() for binding in self._bindings)
        self._is_light = work < _LIGHT_WORK
        self._probed = int(np.clip(work / _PROBED_WORK, _LEAST_PROBED, _MOST_PROBED))

    def run(self, starts: Sequence[Start], cores: int, report: Callable[[], None]) -> None:
        """Run every chain, and call ``report`` now and then. No thread outlives this call."""
        waiting, workers = SimpleQueue[int](), min(cores, len(starts))
        for number in range(len(starts)):
            waiting.put(number)
        self._cores_per_chain = cores if cores > workers else 1
        with serial_blas():
            self._log_density = LogDensity(self._bindings, self._is_dependent, self._point)
            self._starts = [self._scatter(start) for start in starts]
            with ThreadPoolExecutor(workers, thread_name_prefix="pymc_augment_chain") as pool:
                try:
                    jobs = [pool.submit(self._work, waiting, n == 0) for n in range(workers)]
                    while not self._stop.is_set() and wait(jobs, _POLL_SECONDS, FIRST_EXCEPTION)[1]:
                        report()
                finally:
                    self._stop.set()
        for job in jobs:
            job.result()
        report()

    def check(self) -> None:
        """Compare with the model's own log density: where chains ended, and what they rejected."""
        for number, binding in enumerate(self._bindings):
            binding.check_endings([self._endings[chain][number] for chain in sorted(self._endings)])

    def _scatter(self, start: Start) -> tuple[Start, list[Array]]:
        """Move each block's variables in turn. Return where they all are, and their positions."""
        positions = []
        for binding in self._bindings:
            position, values = binding.first_position(start)
            positions.append(position)
            start = start._replace(centre=start.centre | values)
        return start, positions

    def _work(self, waiting: SimpleQueue[int], is_first_thread: bool) -> None:
        state, blocks = State(self._point), list[Block]()
        tune, total = self._lengths.tune, self._lengths.total
        try:
            with serial_blas():
                while not self._stop.is_set():
                    number = waiting.get_nowait()
                    # Two threads that both run Python spend their time handing over its lock.
                    with self._python_turn if self._is_light else nullcontext():
                        blocks = blocks or self._new_blocks(state, is_first_thread)
                        running = self._begin(number, state, blocks)
                        self._tune(running)
                        if running.sightings and self._trial and not self._stop.is_set():
                            first_look = _mixing(running.sightings, last=tune // 2)
                            self._trial.judge(first_look, partial(self._probe, running))
                        self._advance(running, until=min(tune + 2, total))
                    self._advance(running, until=total)
                    self._endings[number] = [
                        binding.ending(block, running.point)
                        for binding, block in zip(self._bindings, blocks, strict=True)
                    ]
                    del running  # Frees its buffers before the next chain has any.
        except Empty:
            return
        except BaseException:
            self._stop.set()
            raise

    def _new_blocks(self, state: State, is_first_thread: bool) -> list[Block]:
        return [
            binding.block_for(state, is_first_thread, is_dependent)
            for binding, is_dependent in zip(self._bindings, self._is_dependent, strict=True)
        ]

    def _begin(self, number: int, state: State, blocks: list[Block]) -> _Running:
        start, positions = self._starts[number]
        state.load(start.centre)
        for n, (binding, block) in enumerate(zip(self._bindings, blocks, strict=True)):
            seed = int(self._rngs[number].integers(2**63))
            beginning = Beginning(self._in_run[number], seed, start.given, self._cores_per_chain)
            binding.begin_chain(block, positions[n], self._fitted[n], beginning)
            block.plan.overhead = DRIVER_DRAW
        tallies = np.zeros((len(self._shares), 4))
        return _Running(
            number,
            Chain(blocks, weighs=True),
            tallies,
            start.centre,
            [] if number == 0 and self._trial else None,
        )

    def _tune(self, running: _Running) -> None:
        tune, path = self._lengths.tune, list[Array]()
        self._advance(running, until=tune, path=path)
        while self._lengths.may_extend and not self._stop.is_set():
            so_far = np.concatenate(path)
            if not is_drifting(so_far):
                break
            if len(so_far) >= MOST_TUNE:
                self.drifting.add(running.number)
                break
            if running.sightings and self._trial and len(so_far) > tune:
                self._trial.note_drift(_mixing(running.sightings, last=tune))
            for block in running.chain.blocks:  # The way to the bulk says little of the moves.
                block.plan.movement.forget(block.position)
            for _ in range(len(so_far) // tune):  # Each round overwrites the last one's rows.
                if not self._stop.is_set():
                    self.done[running.number] = 0
                    self.extra_tuning[running.number] += tune
                    self._advance(running, until=tune, path=path)

    def _draw(self, running: _Running, most: int, tuning: bool) -> tuple[list[Draws], Array]:
        """Make a run of draws that is short enough not to delay an interrupt; add their seeds."""
        blocks, rng = running.chain.blocks, self._rngs[running.number]
        size = sum(block.position.size + block.derived.size for block in blocks)
        count = min(most, longest_run(sum(block.work() for block in blocks), size))
        seeds = rng.integers(2**64, size=(count, len(blocks)), dtype=np.uint64)
        return running.chain.draw(seeds, tuning), seeds

    def _advance(self, running: _Running, until: int, path: list[Array] | None = None) -> None:
        """Draw until a chain has done so many, and add what would show a drift to ``path``."""
        blocks = running.chain.blocks
        while (done := self.done[running.number]) < until and not self._stop.is_set():
            runs, seeds = self._draw(running, until - done, tuning=done < self._lengths.tune)
            if path is not None:
                path.append(np.hstack([*map(_showing_drift, blocks, runs)]))
                if running.sightings is not None and self._trial:
                    running.sightings.append(self._sight(running, runs, seeds))
                    self._trial.spend(len(seeds) * running.sightings[-1].work)
            self._record(running, runs, seeds)
            self.done[running.number] += len(seeds)

    def _probe(self, running: _Running, count: int) -> Mixing:
        """Make some draws after tuning, which are not kept, and measure how the variables mix."""
        sightings, made = [], 0
        while made < count:
            if self._stop.is_set():
                raise Empty
            runs, seeds = self._draw(running, count - made, tuning=False)
            sightings.append(self._sight(running, runs, seeds))
            made += len(seeds)
        return _mixing(sightings, last=count)

    def _sight(self, running: _Running, runs: Sequence[Draws], seeds: Array) -> _Sighting:
        pairs = list(zip(running.chain.blocks, runs, strict=True))
        values = self._values(runs, seeds).values()
        tables = (each.reshape(len(seeds), -1) for each in values if each.dtype.kind == "f")
        return _Sighting(
            values=np.hstack([each[:, :: 1 + each.shape[1] // self._probed] for each in tables]),
            work=DRIVER_DRAW + sum(block.work_of(run.derived) for block, run in pairs),
            divergent=max(block.divergent_share(run.derived) for block, run in pairs),
        )

    def _values(self, runs: Sequence[Draws], seeds: Array) -> Point:
        values: Point = {}
        for binding, draws, of_block in zip(self._bindings, runs, seeds.T, strict=True):
            values |= binding.values(draws, of_block, {})
        return values

    def _record(self, running: _Running, runs: list[Draws], seeds: Array) -> None:
        values = self._values(runs, seeds)
        running.point = running.point | {name: by_draw[-1] for name, by_draw in values.items()}
        if running.number == 0:
            self.last_point = running.point
        statistics, first = [], 0
        for share, tallies in zip(self._shares, running.tallies, strict=True):
            of_step = runs[first : first + len(share.bindings)]
            statistics.append(share.step.statistics(of_step, tallies))
            first += len(of_step)

        row = self.done[running.number] - self._lengths.skipped
        if row < 0:
            return
        rows = running.number, slice(row, row + len(seeds))
        self.log_densities[rows] = self._log_density(runs, values)
        for kept, new in zip([self.values, *self.statistics], [values, *statistics], strict=True):
            for name in kept:
                kept[name][rows] = new[name]


def _mixing(sightings: Sequence[_Sighting], last: int) -> Mixing:
    values, works, divergent = zip(*sightings, strict=True)
    work, share = (
        np.repeat(each, list(map(len, values)))[-last:].mean() for each in (works, divergent)
    )
    return Mixing(slowest_time(np.concatenate(values)[-last:]), work, share)


def _showing_drift(block: Block, draws: Draws) -> Array:
    return np.column_stack([draws.log_densities, draws.positions[:, block.showing_drift()]])
