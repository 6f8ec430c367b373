"""The reversible-jump step for `CumulativeRegression`."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from pymc import Model, modelcontext
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable
from rich.progress import TextColumn
from rich.table import Column

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.ordinal.block import RegressionBlock
from pymc_augment.ordinal.dependence import TRANSFORMS, own_variables
from pymc_augment.ordinal.proposals import MOVE_NAMES
from pymc_augment.ordinal.regression import Regression, find_regressions
from pymc_augment.ordinal.sampler import Tuning
from pymc_augment.reading.start import starting_point
from pymc_augment.steps.compat import ChainStep

_RATES = tuple(f"{move}_accept" for move in MOVE_NAMES)
_SHOWN = {"add_drop_accept": "Add/drop", "switch_accept": "Switch", "within_accept": "Within"}


@dataclass_state
class OrdinalJumpState(StepMethodState):
    """All that the next draw depends on, besides the point."""

    tune: bool
    rates: list[float]
    tunings: list[dict[str, Any] | None]


class OrdinalJumpStep(ChainStep):
    """Sample the structures, coefficients and cut-points of `CumulativeRegression` models.

    Parameters
    ----------
    vars : list of variables, optional
        The outcomes of the regressions to take, or all of their free variables. By default, every
        regression in the model. PyMC assigns steps to any variables in an offset. Without ``vars``,
        this step also shifts normal subject effects there, to help the cut-points mix.
    model : Model, optional
        By default the model in context.
    rng : Generator or int, optional
        ``pm.sample`` replaces it with each chain's own.
    accelerate : bool
        If False, run the paper's blind jumps and random walks, once a draw. By default the jumps
        are fitted to the posterior, and Hamiltonian moves replace the walks.

    Raises
    ------
    UnsupportedModelError
        If there is no regression, or another term of the model depends on one's variables.

    Notes
    -----
    The stats ``add_drop_accept``, ``switch_accept``, ``swap_accept``, ``redraw_accept`` and
    ``within_accept`` are each kind of move's acceptance in the last draw that tried it, or zero
    before any did.

    References
    ----------
    McKinley, Morters and Wood (2015). Bayesian model choice in cumulative link ordinal regression
    models. *Bayesian Analysis* 10, 1-30.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-1, 1, size=(200, 2))
    >>> y = np.digitize(2 * X[:, 0] + rng.logistic(size=200), [-1, 1])
    >>> with pm.Model():
    ...     outcome = pma.CumulativeRegression("y", X, observed=y)
    ...     idata = pm.sample(step=pma.OrdinalJumpStep(), chains=2, progressbar=False)
    >>> idata.posterior["y_beta"].shape
    (2, 1000, 2, 2)
    """

    name = "ordinal_jump"
    default_tune_steps = 300
    stats_dtypes_shapes: dict[str, Any] = {rate: (float, []) for rate in _RATES}
    _state_class = OrdinalJumpState

    @property
    def stats_dtypes(self) -> list[dict[str, type]]:
        """The statistics' types."""
        return [{name: kind for name, (kind, _) in self.stats_dtypes_shapes.items()}]

    def __init__(
        self,
        vars: Sequence[TensorVariable] | TensorVariable | None = None,
        *,
        model: Model | None = None,
        rng: Any = None,
        accelerate: bool = True,
    ) -> None:
        model = modelcontext(model)
        self.rng = get_random_generator(rng)
        self._blocks = [
            RegressionBlock(model, name, regression, accelerate, accelerate and vars is None)
            for name, regression in _choose(model, vars).items()
        ]
        self.vars = [value for block in self._blocks for value in block.values.values()]
        point = starting_point(model)
        for block in self._blocks:
            block.check_against(model, point)
            # Compile now, once, and not in every chain's process.
            tally = np.zeros((len(_RATES), 2))
            block.update(dict(point), tally, np.random.default_rng(0), tune=False)
        self.reset_tuning()

    def start_chain(self) -> None:
        """Forget all that an earlier chain tuned."""
        self.rates = [0.0] * len(_RATES)
        self.tunings = [None] * len(self._blocks)

    @property
    def tunings(self) -> list[dict[str, Any] | None]:
        """What each regression's chain has learned, in a form that PyMC can compare."""
        learned = (block.sampler.tuning for block in self._blocks)
        return [None if tuning is None else tuning._asdict() for tuning in learned]

    @tunings.setter
    def tunings(self, tunings: list[dict[str, Any] | None]) -> None:
        for block, fields in zip(self._blocks, tunings, strict=True):
            block.sampler.restore(None if fields is None else Tuning(**fields))

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Return the next point, and the draw's stats."""
        point, tally = dict(point), np.zeros((len(_RATES), 2))
        for block in self._blocks:
            block.update(point, tally, self.rng, self.tune)
        self.rates = [
            accepted / tried if tried else rate
            for (tried, accepted), rate in zip(tally.tolist(), self.rates, strict=True)
        ]
        return point, [dict(zip(_RATES, self.rates, strict=True))]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # The copy keeps the model's own variables, so that it can still sample that model.
        memo.update({id(value): value for value in self.vars})
        twin = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(vars(self), memo))
        return twin

    def __copy__(self) -> Self:
        return self.__deepcopy__({})

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[float]]]:
        columns = [
            TextColumn(f"{{task.fields[{stat}]:0.2f}}", table_column=Column(header, ratio=1))
            for stat, header in _SHOWN.items()
        ]
        return columns, {stat: [0.0] * n_chains for stat in _SHOWN}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[..., dict[str, Any]]]:
        return (lambda stats: {stat: stats[stat] for stat in _SHOWN},)


def jump_variables(model: Model) -> list[TensorVariable]:
    """Return the free variables that ``OrdinalJumpStep()`` would take.

    Raises `UnsupportedModelError` if the model has a regression that the step would refuse.
    """
    return [
        rv
        for name, regression in find_regressions(model).items()
        for rv in own_variables(model, name, regression).values()
    ]


def _choose(model: Model, vars: Any) -> dict[str, Regression]:
    """Return the regressions that ``vars`` asks for."""
    regressions = find_regressions(model)
    if not regressions:
        raise UnsupportedModelError(
            "The model has no CumulativeRegression, which is all that OrdinalJumpStep samples. "
            "Build the outcome with pma.CumulativeRegression, or use pma.auto_step()."
        )
    if vars is None:
        return regressions
    vars = list(vars) if isinstance(vars, list | tuple) else [vars]
    outcomes = {var.name for var in vars if var.name in regressions and var in model.basic_RVs}
    others = [var for var in vars if var.name not in outcomes]
    wanted = {model.values_to_rvs[v].name for v in get_value_vars_from_user_vars(others, model)}
    chosen = {}
    for name, regression in regressions.items():
        own = {rv.name for rv in model.free_RVs} & {f"{name}_{role}" for role in TRANSFORMS}
        if name in outcomes or own <= wanted:
            chosen[name] = regression
            wanted -= own
        elif own & wanted:
            raise UnsupportedModelError(
                f"A jump moves {sorted(own)} at once, but vars lacks {sorted(own - wanted)}. "
                f"Pass them all, or the outcome {name!r}."
            )
    if wanted or not chosen:
        raise UnsupportedModelError(
            f"OrdinalJumpStep cannot take {sorted(wanted)}: it samples only the variables that "
            "CumulativeRegression makes. Leave vars out, and PyMC assigns steps to the rest."
        )
    return chosen
