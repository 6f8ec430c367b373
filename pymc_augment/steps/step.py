"""PyMC's contract for a step, for any kind of block."""

import threading
from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
from pymc import Model, modelcontext
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from pytensor.graph.basic import Variable

from pymc_augment.blocks.gradient.block import Options
from pymc_augment.chain.learnt import Learnt
from pymc_augment.chain.statistics import draw_statistics
from pymc_augment.chain.turn import Draws
from pymc_augment.compiling import Array
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.reading.graph import Point
from pymc_augment.reading.plain import users_value
from pymc_augment.reading.summing import Reading
from pymc_augment.steps.binding import Binding
from pymc_augment.steps.compat import ChainStep, cores_per_chain
from pymc_augment.steps.lookahead import Draw, longest_run, new_lookahead, next_draw
from pymc_augment.steps.parts import Parts
from pymc_augment.steps.source import Source
from pymc_augment.steps.survey import Offer, Survey, free_variables, refusal


@dataclass_state
class BlockStepState(StepMethodState):
    """All that a step carries from one draw to the next."""

    tune: bool
    started: bool
    tallies: Array
    tuned: list[Learnt]
    ahead: dict[str, Any]


class BlockStep(ChainStep):
    """A step that makes blocks of its variables. A subclass says which, in `offer`."""

    _state_class = BlockStepState
    options = Options()
    _shown = {"sweeps": "Sweeps", "marginal_accept": "Marginal", "correction_accept": "Correction"}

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
            self.adopt(survey, self._read(survey, wanted, accelerate), rng, accelerate)

    @abstractmethod
    def offer(self, survey: Survey, allowed: Collection[Variable], accelerate: bool) -> Offer:
        """Read as many of the allowed variables as this kind of step can take.

        `auto_step` asks this of a step that has not been initialised.
        """

    def candidates(self, survey: Survey) -> set[Variable]:
        """Return the variables that `auto_step` should offer it, of those that are left."""
        return set(survey.graph.free)

    def read_whole(self, survey: Survey, allowed: Collection[Variable]) -> list[Reading]:
        """Return the connected sets that it takes as no regression, and so has first call on."""
        return []

    def why_not(self, survey: Survey, rv: Variable) -> str:
        """Say why it leaves a variable for which its `offer` gave no reason."""
        return f"{type(self).__name__} has no rule for it"

    def _read(
        self, survey: Survey, wanted: list[Variable] | None, accelerate: bool
    ) -> list[Binding]:
        """Read exactly the wanted variables, or with None, all that can be; else refuse."""
        asked = survey.graph.free if wanted is None else wanted
        offer = self.offer(survey, asked, accelerate)
        taken = offer.taken
        left = [rv for rv in asked if rv not in taken]
        if taken and (wanted is None or not left):
            return offer.bindings
        raise refusal({rv: offer.reasons.get(rv) or self.why_not(survey, rv) for rv in left})

    def adopt(self, survey: Survey, bindings: list[Binding], rng: Any, accelerate: bool) -> None:
        """Become the step of some blocks. The constructor and `auto_step` call this."""
        self._parts = Parts(survey, bindings, accelerate)
        self.vars = [users_value(survey.graph.values[rv]) for rv in self._parts.owned]
        self._names = [value.name for value in self.vars]
        self.rng = get_random_generator(rng)
        self.default_tune_steps = max(binding.usual_tune for binding in bindings)
        self._rates = self._reported_rates()
        self._may_diverge = any(binding.may_diverge for binding in bindings)
        self.stats_dtypes_shapes: dict[str, Any] = {
            name: (t, []) for name, t in self.statistic_types().items()
        }
        self._thread: int | None = None  # The one that started the present chain.
        self._forget_chain()

    @property
    def accelerates(self) -> bool:
        """The constructor's ``accelerate``."""
        return self._parts.accelerate

    @property
    def bindings(self) -> list[Any]:
        """What joins each of its blocks to the model."""
        return self._parts.bindings

    def with_options(self, model: Model, options: Options) -> "BlockStep":
        """Return a step of the same variables, in which any NUTS has these options."""
        if options == self.options or not self._may_diverge:
            return self
        step = type(self).__new__(type(self))
        step.options = options
        BlockStep.__init__(step, self.vars, model=model, accelerate=self.accelerates)
        return step

    def _reported_rates(self) -> dict[str, int]:
        """Return each acceptance statistic, with its row of `Controls.tallies`."""
        return {}

    def statistic_types(self) -> dict[str, type]:
        """Return the name and the type of each statistic."""
        types: dict[str, type] = {"sweeps": int} | dict.fromkeys(self._reported_rates(), float)
        return types | ({"diverging": bool} if self._may_diverge else {})

    def statistics(self, runs: Sequence[Draws], tallies: Array) -> dict[str, Array]:
        """Return those of the same draws of its blocks. ``tallies`` are the chain's so far."""
        found = draw_statistics(runs, self._rates, tallies)
        if self._may_diverge:
            pairs = zip(self._parts.bindings, runs, strict=True)
            found["diverging"] = np.any(
                [binding.divergences(run) for binding, run in pairs], axis=0
            )
        return found

    @property
    def stats_dtypes(self) -> list[dict[str, type]]:
        """The statistics' types.

        Only ``pm.sample`` asks for these, before it forks. So new data are read here: once for
        all chains, and with any refusal raised in the user's own process.
        """
        self._parts.look_inside_data()
        self._follow_data()
        return super().stats_dtypes

    def _follow_data(self) -> None:
        if self._parts.is_stale():
            self._parts.read_again(self._read)
            self._cores, self.ahead = 0, new_lookahead()

    def _forget_chain(self) -> None:
        self.started, self._cores, self.ahead = False, 0, new_lookahead()
        self.tallies = np.zeros(4)

    def start_chain(self) -> None:
        with self._parts.lock:
            self._parts.look_inside_data()
            self._follow_data()
            self._forget_chain()
            self._parts.tuned, self._thread = self._parts.fitted, threading.get_ident()

    @property
    def tuned(self) -> list[Learnt]:
        """What each block has learnt so far."""
        self._follow_data()
        return self._parts.tuned

    @tuned.setter
    def tuned(self, tuned: list[Learnt]) -> None:
        self._parts.tuned = tuned

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Draw the step's variables given the rest of the point."""
        with self._parts.lock:
            if self._thread not in (None, threading.get_ident()):
                raise RuntimeError(
                    f"Another thread has started a chain with this {type(self).__name__}, and a "
                    "step runs one chain at a time. Give each thread steps of its own."
                )
            return self._step(point)

    def _step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        parts = self._parts
        if parts.is_stale() or not self._cores:
            self._follow_data()
            self._cores = cores_per_chain()
            for binding in parts.bindings:
                binding.use_cores(self._cores)
        if self.tune or parts.follows_others:
            [(values, stats)] = self._draw(point, 1)
        else:
            values, stats = next_draw(self.ahead, self._names, point, self._draw, self._longest_run)
        return point | values, [stats]

    def _longest_run(self) -> int:
        blocks = [binding.block for binding in self._parts.bindings]
        size = sum(block.position.size + block.derived.size for block in blocks)
        return longest_run(sum(block.work() for block in blocks), size)

    def _draw(self, point: Point, count: int) -> list[Draw]:
        """Make draws that follow a point. More than one needs blocks that read no other."""
        bindings, values, runs = self._parts.bindings, dict[str, Array](), []
        seeds = self.rng.integers(2**64, size=(count, len(bindings)), dtype=np.uint64)
        for number, binding in enumerate(bindings):
            start = point | {name: by_draw[0, ...] for name, by_draw in values.items()}
            found, draws = binding.draw(start, seeds[:, number], self.tune, self.started)
            values |= found
            runs.append(draws)
        self.started = True
        statistics = self.statistics(runs, self.tallies)
        listed = {name: by_draw.tolist() for name, by_draw in statistics.items()}
        return [
            (
                {name: by_draw[row, ...] for name, by_draw in values.items()},
                {name: by_draw[row] for name, by_draw in listed.items()},
            )
            for row in range(count)
        ]

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _cores=0, _thread=None)
        self._parts.wake(self._read)


@contextmanager
def exclusively(steps: Iterable[object]) -> Iterator[None]:
    """Wait until no other thread is running any of these steps, and keep them from it."""
    locks = {id(step): step._parts.lock for step in steps if isinstance(step, BlockStep)}
    with ExitStack() as held:
        for _, lock in sorted(locks.items()):  # In one order, so that no two threads deadlock.
            held.enter_context(lock)
        yield


class Share(NamedTuple):
    """What a step brings to a chain of `pma.sample`: its blocks and their fits."""

    source: Source
    bindings: list[Binding]
    fitted: list[Learnt]
    step: BlockStep


def share_of(step: object) -> Share | None:
    """Return a step's share, unless it must be called for every draw, as a foreign one must."""
    if not isinstance(step, BlockStep) or type(step).step is not BlockStep.step:
        return None
    step.reset_tuning()  # Reads any new data.
    parts = step._parts
    return Share(parts.source, parts.bindings, parts.fitted, step)
