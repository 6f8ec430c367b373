"""Chains on threads, each writing runs of draws into arrays that they share.

The compiled loop holds no interpreter lock, so threads use every core. Unlike processes they cost
nothing to start, share the design, and need no ``__main__`` guard.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import nullcontext
from queue import Empty, SimpleQueue

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.costs import DRIVER_DRAW
from pymc_augment.driver.starts import Start
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.reading.graph import Point
from pymc_augment.steps.binding import Binding
from pymc_augment.steps.block import Block
from pymc_augment.steps.lookahead import longest_run
from pymc_augment.steps.statistics import draw_statistics
from pymc_augment.tuning.sampler import Sampler

_POLL_SECONDS = 0.1
_LIGHT_WORK = 40_000  # Nanoseconds a draw, below which tuning is mostly Python.


class Chains:
    """The chains of some steps that need no other.

    Parameters
    ----------
    steps : list of tuple
        Each step's `independent_parts`.
    shapes : dict
        A value of each variable to keep.
    tune, skipped, total : int
        How many of a chain's draws tune, how many are not kept, and how many there are.

    Attributes
    ----------
    values : dict
        Chains x kept draws of each variable.
    statistics : list of dict
        The same of each step's statistics.
    done : list of int
        How many draws each chain has made.
    """

    def __init__(
        self,
        steps: Sequence[tuple[Block, dict[str, int]]],
        shapes: Point,
        rngs: Sequence[np.random.Generator],
        tune: int,
        skipped: int,
        total: int,
    ) -> None:
        self._steps, self._rngs, self._tune, self._skipped = steps, rngs, tune, skipped
        self._total, shape = total, (len(rngs), total - skipped)
        self._bindings = [binding for block, _ in steps for binding in block.bindings]
        self._fitted = [tuned for block, _ in steps for tuned in block.fitted]
        self.values = {name: np.empty(shape + v.shape, v.dtype) for name, v in shapes.items()}
        self.statistics = [
            {"sweeps": np.empty(shape, int)} | {stat: np.empty(shape) for stat in rates}
            for _, rates in steps
        ]
        self.done = [0] * len(rngs)
        self._stop, self._python_turn = threading.Event(), threading.Lock()
        self._is_light = sum(b.sampler.schedule.work() for b in self._bindings) < _LIGHT_WORK

    def run(self, starts: Sequence[Start], cores: int, report: Callable[[], None]) -> None:
        """Run every chain, and call ``report`` now and then. No thread outlives this call."""
        with serial_blas():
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
        for job in jobs:
            job.result()
        report()

    def check(self, point: Point) -> None:
        """Compare with the model's own log density, where the first and last chains have ended."""
        for binding, *states in zip(self._bindings, self._states[0], self._states[-1], strict=True):
            binding.check(point, states)

    def _work(self, waiting: SimpleQueue[int], worker: int, cores: int) -> None:
        samplers: list[Sampler] = []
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
                        self._advance(chain, samplers, totals, self._tune)
                        self._advance(chain, samplers, totals, min(self._tune + 2, self._total))
                    self._advance(chain, samplers, totals, self._total)
                    self._states[chain] = [sampler.regression.state.copy() for sampler in samplers]
        except Empty:
            return
        except BaseException:
            self._stop.set()
            raise

    def _begin(self, chain: int, samplers: list[Sampler], cores: int) -> None:
        for sampler, fitted, state in zip(samplers, self._fitted, self._states[chain], strict=True):
            sampler.restore(fitted)
            sampler.tuned.plan.overhead = DRIVER_DRAW
            sampler.use_cores(cores)
            sampler.regression.restore(state)

    def _advance(self, chain: int, samplers: list[Sampler], totals: Array, until: int) -> None:
        size = sum(s.regression.state.size + s.regression.tape.kept for s in samplers)
        while (first := self.done[chain]) < until and not self._stop.is_set():
            work = sum(sampler.schedule.work() for sampler in samplers)
            count = min(until - first, longest_run(work, size))
            seeds = self._rngs[chain].integers(2**64, size=(count, len(samplers)), dtype=np.uint64)
            runs = [
                s.draw(own, first < self._tune) for s, own in zip(samplers, seeds.T, strict=True)
            ]
            found = [
                (self.values, binding.values(run, own, {}))
                for binding, run, own in zip(self._bindings, runs, seeds.T, strict=True)
            ]
            for (block, rates), kept, own in zip(self._steps, self.statistics, totals, strict=True):
                parts, runs = runs[: len(block.bindings)], runs[len(block.bindings) :]
                found.append((kept, draw_statistics(parts, rates, own)))
            if (row := first - self._skipped) >= 0:
                for kept, new in found:
                    for name in kept.keys() & new.keys():
                        kept[name][chain, row : row + count] = new[name]
            self.done[chain] += count


def _first_state(binding: Binding, start: Start) -> Array:
    """Return a chain's start, drawn in towards the bulk until the posterior could produce it."""
    part, graph = binding.component.part, binding.component.graph
    if start.given.intersection(graph.names([*part.gaussians, *part.hypers])):
        binding.load(start.point(reach=0))
        binding.check_start()
    binding.load(start.point())
    binding.sampler.leave_hopeless_start(keep=0.5)
    return binding.sampler.regression.state.copy()
