"""Chains on threads, each writing runs of draws into arrays that they share.

The compiled loop holds no interpreter lock, so threads use every core. Unlike processes they cost
nothing to start, share the design, and need no ``__main__`` guard.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import nullcontext
from queue import Empty, SimpleQueue
from typing import NamedTuple

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.costs import DRIVER_DRAW
from pymc_augment.driver.starts import Start
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.reading.graph import ModelGraph, Point
from pymc_augment.steps.binding import Binding
from pymc_augment.steps.block import Block
from pymc_augment.steps.lookahead import longest_run
from pymc_augment.steps.statistics import draw_statistics
from pymc_augment.tuning.drift import is_drifting, telling_entries
from pymc_augment.tuning.loop import Draws
from pymc_augment.tuning.sampler import Sampler
from pymc_augment.tuning.search import Route

_POLL_SECONDS = 0.1
_LIGHT_WORK = 40_000  # Nanoseconds a draw, below which tuning is mostly Python.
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


class Chains:
    """The chains of some steps that need no other.

    Parameters
    ----------
    steps : list of tuple
        Each step's `independent_parts`.
    point : dict
        The model's own start.
    shapes : dict
        A value of each variable to keep.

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
        steps: Sequence[tuple[Block, dict[str, int]]],
        point: Point,
        shapes: Point,
        rngs: Sequence[np.random.Generator],
        lengths: Lengths,
    ) -> None:
        self._steps, self._point, self._rngs, self._lengths = steps, point, rngs, lengths
        shape = len(rngs), lengths.total - lengths.skipped
        self._bindings = [binding for block, _ in steps for binding in block.bindings]
        self._fitted = [tuned for block, _ in steps for tuned in block.fitted]
        self.values = {name: np.empty(shape + v.shape, v.dtype) for name, v in shapes.items()}
        self.statistics = [
            {"sweeps": np.empty(shape, int)} | {stat: np.empty(shape) for stat in rates}
            for _, rates in steps
        ]
        self.log_densities, self.last_point = np.empty(shape), point
        self.done, self.extra_tuning = [0] * len(rngs), [0] * len(rngs)
        self.drifting: set[int] = set()
        self._rejected: list[list[list[Array]]] = [[] for _ in rngs]
        self._stop, self._python_turn = threading.Event(), threading.Lock()
        self._is_light = sum(b.sampler.schedule.work() for b in self._bindings) < _LIGHT_WORK

    def run(self, starts: Sequence[Start], cores: int, report: Callable[[], None]) -> None:
        """Run every chain, and call ``report`` now and then. No thread outlives this call."""
        with serial_blas():
            self._densities = [binding.model_density(self._point) for binding in self._bindings]
            self._constant = _constant_terms(self._bindings[0].component.graph, self._point)
            self._starts = starts
            self._states = [[_first_state(b, start) for b in self._bindings] for start in starts]
            waiting, workers = SimpleQueue[int](), min(cores, len(starts))
            for chain in range(len(starts)):
                waiting.put(chain)
            spare_cores = cores if cores > workers else 1
            with ThreadPoolExecutor(workers, thread_name_prefix="pymc_augment_chain") as pool:
                try:
                    jobs = [
                        pool.submit(self._work, waiting, n, spare_cores) for n in range(workers)
                    ]
                    while not self._stop.is_set() and wait(jobs, _POLL_SECONDS, FIRST_EXCEPTION)[1]:
                        report()
                finally:
                    self._stop.set()
            for binding in self._bindings:
                binding.sampler.setting.reports_density = False
        for job in jobs:
            job.result()
        report()

    def check(self) -> None:
        """Compare with the model's own log density: where chains ended, and what they rejected."""
        for number, binding in enumerate(self._bindings):
            binding.check(self._point, [self._states[0][number], self._states[-1][number]])
            for states, rejected in zip(self._states, self._rejected, strict=True):
                binding.check_rejected(self._point, states[number], rejected[number])

    def _work(self, waiting: SimpleQueue[int], worker: int, cores: int) -> None:
        samplers: list[Sampler] = []
        tune, total = self._lengths.tune, self._lengths.total
        try:
            with serial_blas():
                while not self._stop.is_set():
                    chain = waiting.get_nowait()
                    # Two threads that both run Python spend their time handing over its lock.
                    with self._python_turn if self._is_light else nullcontext():
                        samplers = samplers or [
                            b.sampler.twin() if worker else b.sampler for b in self._bindings
                        ]
                        self._begin(chain, samplers, cores)
                        totals = np.zeros((len(self._steps), 4))
                        self._tune(chain, samplers, totals)
                        self._advance(chain, samplers, totals, min(tune + 2, total))
                    self._advance(chain, samplers, totals, total)
                    self._states[chain] = [sampler.regression.state.copy() for sampler in samplers]
                    self._rejected[chain] = [s.regression.rejected.take() for s in samplers]
        except Empty:
            return
        except BaseException:
            self._stop.set()
            raise

    def _begin(self, chain: int, samplers: list[Sampler], cores: int) -> None:
        parts = zip(self._bindings, samplers, self._fitted, self._states[chain], strict=True)
        for binding, sampler, fitted, state in parts:
            sampler.setting.reports_density = True
            sampler.use_cores(cores)
            if binding.has_one_mode:
                sampler.restore(fitted)
            sampler.regression.restore(state)
            seed = int(self._rngs[chain].integers(2**63))
            is_given = binding.sets_any(self._starts[chain].given)
            binding.begin(sampler, Route(seed, scales_first=chain % 2 == 1, is_given=is_given))
            sampler.tuned.plan.overhead = DRIVER_DRAW

    def _tune(self, chain: int, samplers: list[Sampler], totals: Array) -> None:
        tune, path = self._lengths.tune, list[Array]()
        self._advance(chain, samplers, totals, tune, path)
        while self._lengths.may_extend and not self._stop.is_set():
            if not is_drifting(so_far := np.concatenate(path)):
                return
            if len(so_far) >= MOST_TUNE:
                self.drifting.add(chain)
                return
            for sampler in samplers:
                sampler.schedule.forget_movement()
            for _ in range(len(so_far) // tune):  # Each round overwrites the last one's rows.
                if not self._stop.is_set():
                    self.done[chain], self.extra_tuning[chain] = 0, self.extra_tuning[chain] + tune
                    self._advance(chain, samplers, totals, tune, path)

    def _advance(
        self,
        chain: int,
        samplers: list[Sampler],
        totals: Array,
        until: int,
        path: list[Array] | None = None,
    ) -> None:
        """Draw until a chain has done so many, and add what would show a drift to ``path``."""
        size = sum(s.regression.state.size + s.regression.tape.kept for s in samplers)
        while (first := self.done[chain]) < until and not self._stop.is_set():
            work = sum(sampler.schedule.work() for sampler in samplers)
            count, tuning = min(until - first, longest_run(work, size)), first < self._lengths.tune
            seeds = self._rngs[chain].integers(2**64, size=(count, len(samplers)), dtype=np.uint64)
            runs = [s.draw(own, tuning) for s, own in zip(samplers, seeds.T, strict=True)]
            if path is not None:
                path.append(np.hstack([*map(_telling, samplers, runs)]))
            self._record(chain, runs, seeds.T, totals)
            self.done[chain] += count

    def _record(self, chain: int, runs: list[Draws], seeds: Array, totals: Array) -> None:
        row = self.done[chain] - self._lengths.skipped
        rows, log_density = slice(row, row + len(seeds.T)), np.full(len(seeds.T), self._constant)
        found = []
        for binding, density, run, own in zip(
            self._bindings, self._densities, runs, seeds, strict=True
        ):
            found.append((self.values, values := binding.values(run, own, {})))
            if row >= 0:
                log_density += density(
                    run.log_densities, binding.registers(run), run.states, values
                )
            if chain == 0:
                self.last_point = self.last_point | {name: v[-1] for name, v in values.items()}
        for (block, rates), kept, own in zip(self._steps, self.statistics, totals, strict=True):
            parts, runs = runs[: len(block.bindings)], runs[len(block.bindings) :]
            found.append((kept, draw_statistics(parts, rates, own)))
        if row >= 0:
            self.log_densities[chain, rows] = log_density
            for kept, new in found:
                for name in kept.keys() & new.keys():
                    kept[name][chain, rows] = new[name]


def _telling(sampler: Sampler, run: Draws) -> Array:
    return np.column_stack([run.log_densities, run.states[:, telling_entries(sampler.regression)]])


def _constant_terms(graph: ModelGraph, point: Point) -> float:
    """Return the sum of the model's terms that hold no variable."""
    owners = [owner for owner, term in graph.terms.items() if not graph.depends(term)]
    return float(sum(np.sum(term) for term in graph.log_densities(point, owners)))


def _first_state(binding: Binding, start: Start) -> Array:
    """Return the state at a chain's start."""
    if binding.sets_any(start.given):
        binding.load(start.centre)
        binding.check_start()
    binding.load_apart(start.centre, start.uniforms)
    return binding.sampler.regression.state.copy()
