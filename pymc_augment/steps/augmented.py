"""What the augmentation steps share: taking variables, and PyMC's contract for a step."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ClassVar

import numpy as np
from pymc import Model, modelcontext
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from pytensor.graph.basic import Variable

from pymc_augment.compiling import Array
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.reading.component import Component
from pymc_augment.reading.graph import Point
from pymc_augment.reading.outcomes import FamilyTable
from pymc_augment.steps.block import Block
from pymc_augment.steps.compat import ChainStep, cores_per_chain
from pymc_augment.steps.lookahead import Draw, longest_run, new_lookahead, next_draw
from pymc_augment.steps.source import Source
from pymc_augment.steps.statistics import draw_statistics
from pymc_augment.steps.survey import Survey, free_variables
from pymc_augment.tuning.sampler import Tuned


@dataclass_state
class AugmentedState(StepMethodState):
    """All that a step carries from one draw to the next."""

    tune: bool
    started: bool
    tallies: Array
    tuned: list[Tuned]
    ahead: dict[str, Any]


class AugmentedStep(ChainStep):
    """A step that reads its variables' model, and samples them with the families in `families`."""

    families: ClassVar[FamilyTable]
    _state_class = AugmentedState
    _shown = {"sweeps": "Sweeps", "marginal_accept": "Marginal", "correction_accept": "Correction"}
    # Each acceptance statistic, with its row of a sampler's tallies.
    _rates: tuple[tuple[str, int], ...] = ()

    def __init__(
        self,
        vars: Iterable[Variable] | Variable | None = None,
        *,
        model: Model | None = None,
        rng: Any = None,
        accelerate: bool = True,
    ) -> None:
        model = modelcontext(model)
        wanted = None if vars is None else free_variables(model, vars)
        with serial_blas():
            survey = Survey(Source(model))
            self.adopt(survey, survey.take(self.families, wanted, accelerate), rng, accelerate)

    def adopt(
        self, survey: Survey, components: list[Component], rng: Any, accelerate: bool
    ) -> None:
        """Become the step for some parts of a model. The constructor and `auto_step` call this."""
        self._block = block = Block(survey, components, self.families, accelerate)
        self.vars = [survey.graph.values[rv] for rv in block.owned]
        self._names = [value.name for value in self.vars]
        self.rng = get_random_generator(rng)
        static = all(binding.sampler.regression.roles.is_static for binding in block.bindings)
        self.default_tune_steps = 100 if static else 200
        outcomes = (o for b in block.bindings for o in b.component.description.outcomes)
        if any(family.corrected for outcome in outcomes for family in outcome.families):
            self._rates = (("correction_accept", 1),)
        if accelerate:
            self._rates = (("marginal_accept", 0), *self._rates)
        self.stats_dtypes_shapes: dict[str, Any] = {"sweeps": (int, [])}
        self.stats_dtypes_shapes |= {stat: (float, []) for stat, _ in self._rates}
        self._thread: int | None = None  # The one that started the present chain.
        self._forget_chain()

    @property
    def stats_dtypes(self) -> list[dict[str, type]]:
        """The statistics' types.

        Only ``pm.sample`` asks for these, before it forks. So new data are read here: once for
        all chains, and with any refusal raised in the user's own process.
        """
        self._block.look_inside_data()
        self._follow_data()
        return super().stats_dtypes

    def _follow_data(self) -> None:
        if self._block.is_stale():
            self._block.read_again(self.families)
            self._cores, self.ahead = 0, new_lookahead()

    def _forget_chain(self) -> None:
        self.started, self._cores, self.ahead = False, 0, new_lookahead()
        self.tallies = np.zeros(4)

    def start_chain(self) -> None:
        with self._block.lock:
            self._block.look_inside_data()
            self._follow_data()
            self._forget_chain()
            self._block.tuned, self._thread = self._block.fitted, threading.get_ident()

    @property
    def tuned(self) -> list[Tuned]:
        """What each sampler has learnt so far."""
        self._follow_data()
        return self._block.tuned

    @tuned.setter
    def tuned(self, tuned: list[Tuned]) -> None:
        self._block.tuned = tuned

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Draw the step's variables given the rest of the point."""
        with self._block.lock:
            if self._thread not in (None, threading.get_ident()):
                raise RuntimeError(
                    f"Another thread has started a chain with this {type(self).__name__}, and a "
                    "step runs one chain at a time. Give each thread steps of its own."
                )
            return self._step(point)

    def _step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        block = self._block
        if block.is_stale() or not self._cores:
            self._follow_data()
            self._cores = cores_per_chain()
            for binding in block.bindings:
                binding.use_cores(self._cores)
        if self.tune or block.follows_others:
            [(values, stats)] = self._draw(point, 1)
        else:
            values, stats = next_draw(self.ahead, self._names, point, self._draw, self._longest_run)
        return point | values, [stats]

    def _longest_run(self) -> int:
        samplers = [binding.sampler for binding in self._block.bindings]
        size = sum(s.regression.state.size + s.regression.tape.kept for s in samplers)
        return longest_run(sum(sampler.schedule.work() for sampler in samplers), size)

    def _draw(self, point: Point, count: int) -> list[Draw]:
        """Make draws that follow a point. More than one needs independent parts."""
        bindings, values, parts = self._block.bindings, dict[str, Array](), []
        seeds = self.rng.integers(2**64, size=(count, len(bindings)), dtype=np.uint64)
        for number, binding in enumerate(bindings):
            start = point | {name: own[0, ...] for name, own in values.items()}
            found, draws = binding.draw(start, seeds[:, number], self.tune, self.started)
            values |= found
            parts.append(draws)
        self.started = True
        stats = draw_statistics(parts, dict(self._rates), self.tallies)
        by_draw = zip(*(column.tolist() for column in stats.values()), strict=True)
        return [
            (
                {name: own[row, ...] for name, own in values.items()},
                dict(zip(stats, numbers, strict=True)),
            )
            for row, numbers in enumerate(by_draw)
        ]

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _cores=0, _thread=None)
        self._block.wake(self.families)


@contextmanager
def exclusively(steps: Iterable[object]) -> Iterator[None]:
    """Wait until no other thread is running any of these steps, and keep them from it."""
    locks = {id(step): step._block.lock for step in steps if isinstance(step, AugmentedStep)}
    with ExitStack() as held:
        for _, lock in sorted(locks.items()):  # In one order, so that no two threads deadlock.
            held.enter_context(lock)
        yield


def independent_parts(step: object) -> tuple[Block, dict[str, int]] | None:
    """Return a step's block and its rates, if no other step's variable can affect its draws.

    A subclass with a ``step`` of its own must be called for every draw.
    """
    if not isinstance(step, AugmentedStep) or type(step).step is not AugmentedStep.step:
        return None
    step.reset_tuning()  # Reads any new data.
    alone = not any(binding.context or binding.others for binding in step._block.bindings)
    return (step._block, dict(step._rates)) if alone else None
