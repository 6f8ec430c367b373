"""All that fixes the draws of a compiled run, so that any process can make some of its chains."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_augment.blocks.gradient.block import Options
from pymc_augment.compiling import Array
from pymc_augment.driver.chains import Chains, Lengths
from pymc_augment.driver.lineups import Lineup, lineups
from pymc_augment.driver.request import Request
from pymc_augment.driver.result import joined
from pymc_augment.driver.trial import Abandoned, Trial
from pymc_augment.errors import StartError
from pymc_augment.reading.graph import Point
from pymc_augment.steps.binding import Start

_LEAST_FOR_TRIAL = 100  # Draws, of either kind. A shorter run takes the first lineup.

Display = Callable[[list[int], int], AbstractContextManager[Callable[[], None]]]
"""Shows how many of a total each chain has done, whenever what it yields is called."""


class Choice(NamedTuple):
    """The lineup that ran, and how many runs were abandoned before it."""

    lineup: int = 0
    attempt: int = 0


@dataclass
class Drawn:
    """Some chains of a run. Each array is chains x kept draws, and `Chains` describes the rest."""

    choice: Choice
    steps: list[str]
    lengths: Lengths
    values: dict[str, Array]
    statistics: dict[str, Array]
    done: list[int]
    extra_tuning: list[int]
    drifting: list[int]
    last_point: Point
    interrupted: bool
    seconds_checking: float


class Plan:
    """Some steps, and the lineups that they give. A copy finds the same ones again."""

    def __init__(
        self, steps: Sequence[Any], may_replace: bool, options: Options, has_initvals: bool
    ) -> None:
        self.steps, self.options = steps, options
        self._choosing = may_replace, options, has_initvals
        self.may_move_starts = may_replace and not has_initvals

    @cached_property
    def lineups(self) -> list[Lineup]:
        """Those to try; none if the steps cannot run in a compiled chain."""
        return lineups(self.steps, *self._choosing)

    def __reduce__(self) -> tuple[Any, ...]:
        return Plan, (self.steps, *self._choosing)


@dataclass
class Job:
    """``needed`` has a value of each variable to keep. ``point`` is the model's own start."""

    plan: Plan
    request: Request
    point: Point
    needed: Point
    starts: list[Start]
    rngs: list[np.random.Generator]

    def run(
        self, numbers: Sequence[int], cores: int, display: Display, choice: Choice | None = None
    ) -> Drawn:
        """Run some chains. Without a ``choice`` they must include chain 0, which makes it."""
        every, request = self.plan.lineups, self.request
        is_brief = request.draws < _LEAST_FOR_TRIAL
        is_brief |= request.tune is not None and request.tune < _LEAST_FOR_TRIAL
        first, attempt = choice or Choice()
        trial = Trial([every[first]] if is_brief or choice else every, request.draws)
        while True:
            try:
                return self._attempt(numbers, cores, display, trial, attempt)
            except Abandoned:
                attempt += 1
            except StartError:
                if not trial.skip():
                    raise
                attempt += 1

    def again(self, lineup: Lineup, starts: list[Start], first: Drawn, display: Display) -> Drawn:
        """Run every chain anew, with another lineup and from other starts."""
        self.plan.lineups.append(lineup)
        choice = Choice(len(self.plan.lineups) - 1, first.choice.attempt + 1)
        job = replace(self, starts=starts)
        return job.run(range(self.request.chains), self.request.cores, display, choice)

    def _attempt(
        self, numbers: Sequence[int], cores: int, display: Display, trial: Trial, attempt: int
    ) -> Drawn:
        request, shares = self.request, trial.lineup.shares
        tune = request.tuning(share.step for share in shares)
        skipped = tune * request.discard_tuned_samples
        lengths = Lengths(tune, skipped, tune + request.draws, may_extend=request.tune is None)
        rngs = {number: _for_attempt(self.rngs[number], attempt) for number in numbers}
        chains = Chains(
            shares, self.point, self.needed, rngs, lengths, trial if trial.is_open else None
        )
        interrupted, checking = False, 0.0
        try:
            with display(chains.done, lengths.total) as report:
                chains.run([self.starts[number] for number in numbers], cores, report)
            began = time.perf_counter()
            chains.check()
            checking = time.perf_counter() - began
        except KeyboardInterrupt:
            if max(chains.done) <= skipped:
                raise
            interrupted = True
        # Programs read the statistics of the plan's steps, so one that did not run reports zeros.
        shape = chains.log_densities.shape
        by_step = {
            step: {name: np.zeros(shape, kind) for name, kind in step.statistic_types().items()}
            for step in self.plan.steps
        }
        by_step |= {share.step: own for share, own in zip(shares, chains.statistics, strict=True)}
        return Drawn(
            choice=Choice(self.plan.lineups.index(trial.lineup), attempt),
            steps=[type(share.step).__name__ for share in shares],
            lengths=lengths,
            values=chains.values,
            statistics=joined(list(by_step.values())) | {"lp": chains.log_densities},
            done=chains.done,
            extra_tuning=chains.extra_tuning,
            drifting=[numbers[index] for index in sorted(chains.drifting)],
            last_point=chains.last_point,
            interrupted=interrupted,
            seconds_checking=checking,
        )


def _for_attempt(rng: np.random.Generator, attempt: int) -> np.random.Generator:
    """A later attempt has a stream of its own, or it would keep the draws that chose it."""
    if not attempt:
        return rng
    seeds: Any = rng.bit_generator.seed_seq
    return np.random.default_rng(
        np.random.SeedSequence(seeds.entropy, spawn_key=(*seeds.spawn_key, attempt))
    )
