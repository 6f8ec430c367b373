"""What the augmentation steps share: taking variables, and PyMC's contract for a step."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from pymc import Model, modelcontext
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.basic import Variable
from rich.progress import TextColumn
from rich.table import Column

from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.moves.move import Tuned
from pymc_augment.reading.component import Component
from pymc_augment.reading.graph import ModelGraph, Point
from pymc_augment.reading.outcomes import FamilyTable
from pymc_augment.steps.binding import Binding, StartError
from pymc_augment.steps.compat import ChainStep, cores_per_chain
from pymc_augment.steps.survey import Survey


@dataclass_state
class AugmentedState(StepMethodState):
    """All that a step carries from one draw to the next."""

    tune: bool
    started: bool
    tuned: list[Tuned]


class AugmentedStep(ChainStep):
    """A step that reads its variables' model, and samples them with the families in `families`."""

    families: ClassVar[FamilyTable]
    default_tune_steps = 100
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "sweeps": (int, []),
        "marginal_accept": (float, []),
    }
    _state_class = AugmentedState

    def __init__(
        self,
        vars: Sequence[Variable] | Variable | None = None,
        *,
        model: Model | None = None,
        rng: Any = None,
        accelerate: bool = True,
    ) -> None:
        model = modelcontext(model)
        wanted = None
        if vars is not None:
            wanted = [model.values_to_rvs[v] for v in get_value_vars_from_user_vars(vars, model)]
        with serial_blas():
            survey = Survey(ModelGraph(model))
            self.adopt(survey, survey.take(self.families, wanted, accelerate), rng, accelerate)

    def adopt(
        self, survey: Survey, components: list[Component], rng: Any, accelerate: bool
    ) -> None:
        """Become the step for some parts of a model. The constructor and `auto_step` call this."""
        self._graph, self._accelerate = survey.graph, accelerate
        self.rng = get_random_generator(rng)
        parts = [component.part for component in components]
        owned = {rv for part in parts for rv in (*part.gaussians, *part.hypers)}
        self._owned = [rv for rv in self._graph.free if rv in owned]
        self.vars = [self._graph.values[rv] for rv in self._owned]
        self._containers = self._graph.data()
        self._bindings: list[Binding] = []
        self._fitted: list[Tuned] = []
        self._data: list[Any] | None = None
        self._cores, self.started = 0, False
        try:
            self._bind(components, survey.point)
        except StartError:
            # Where the model sets no start, pm.sample(initvals=...) may still give a good one.
            if self._graph.given_start & owned or all(not part.hypers for part in parts):
                raise
        if any(not binding.sampler.regression.is_static() for binding in self._bindings):
            self.default_tune_steps = 200

    def _bind(self, components: list[Component], point: Point, fit: bool = True) -> None:
        bindings = [Binding(c, self.families, point, self._accelerate) for c in components]
        if fit:
            self._fitted = [binding.fit(point) for binding in bindings]
        self._bindings, self._cores, self._point = bindings, 0, point
        self._data = [container.container.storage[0] for container in self._containers]

    def _read_again(self, point: Point, fit: bool) -> None:
        self._bindings, self._data = [], None
        with serial_blas():
            survey = Survey(self._graph, point)
            components = survey.take(self.families, self._owned, self._accelerate)
            self._bind(components, survey.point, fit)

    def _data_changed(self) -> bool:
        if self._data is None:
            return True
        # pm.set_data always stores a new array.
        pairs = zip(self._containers, self._data, strict=True)
        return any(container.container.storage[0] is not seen for container, seen in pairs)

    def start_chain(self) -> None:
        self.started, self._cores = False, 0
        self.tuned = self._fitted

    @property
    def tuned(self) -> list[Tuned]:
        """What each sampler has learnt so far."""
        return [binding.sampler.tuned for binding in self._bindings]

    @tuned.setter
    def tuned(self, tuned: list[Tuned]) -> None:
        for binding, own in zip(self._bindings, tuned, strict=False):
            binding.sampler.restore(own)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Draw the step's variables given the rest of the point."""
        if (self._containers or self._data is None) and self._data_changed():
            self._read_again(copy.deepcopy(point), fit=True)
        if not self._cores:
            self._cores = cores_per_chain()
            for binding in self._bindings:
                binding.use_cores(self._cores)
        point, sweeps, first, self.started = dict(point), 0, not self.started, True
        for binding in self._bindings:
            sweeps = max(
                sweeps, binding.step(point, self.rng.bit_generator.random_raw(), self.tune, first)
            )
        return point, [self._stats(sweeps)]

    def _stats(self, sweeps: int) -> dict[str, Any]:
        return {"sweeps": sweeps, "marginal_accept": self._accepted("marginal")}

    def _accepted(self, name: str) -> float:
        """Return the share of one move's proposals that this draw accepted, or 0 if it made none."""
        accepted = proposed = 0.0
        for binding in self._bindings:
            if (move := getattr(binding.sampler, name)) is not None:
                accepted, proposed = accepted + move.accepted, proposed + move.proposed
                move.accepted = move.proposed = 0.0
        return accepted / proposed if proposed else 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        # Samplers hold views into shared buffers, which pickling would part; so they are rebuilt.
        state = {key: value for key, value in vars(self).items() if not key.endswith("__newargs")}
        state.update(_bindings=self.tuned, _data=None if self._data_changed() else [])
        return object.__new__, (type(self),), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _bindings=[])
        if self._data is not None:
            self._read_again(self._point, fit=False)
            self.tuned = state["_bindings"]

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[Any]]]:
        columns = [
            TextColumn("{task.fields[sweeps]}", table_column=Column("Sweeps", ratio=1)),
            TextColumn(
                "{task.fields[marginal_accept]:0.2f}", table_column=Column("Accept", ratio=1)
            ),
        ]
        return columns, {"sweeps": [0] * n_chains, "marginal_accept": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[dict], dict]]:
        return (lambda stats: {key: stats[key] for key in ("sweeps", "marginal_accept")},)
