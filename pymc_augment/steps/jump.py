"""The reversible-jump step for `CumulativeRegression`."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from pymc import Model, modelcontext
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.ordinal.jump.proposals import MOVE_NAMES
from pymc_augment.ordinal.jump.sampler import Tuning
from pymc_augment.ordinal.model.block import CumulativeBlock
from pymc_augment.ordinal.model.dependence import TRANSFORMS, own_variables
from pymc_augment.ordinal.model.regression import Regression, find_regressions
from pymc_augment.reading.start import starting_point
from pymc_augment.steps.compat import ChainStep

_RATES = tuple(f"{move}_accept" for move in MOVE_NAMES)


@dataclass_state
class OrdinalJumpState(StepMethodState):
    """All that the next draw depends on, besides the point."""

    tune: bool
    rates: list[float]
    tunings: list[Tuning | None]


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
    _shown = {"add_drop_accept": "Add/drop", "switch_accept": "Switch", "within_accept": "Within"}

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
            CumulativeBlock(model, name, regression, accelerate, accelerate and vars is None)
            for name, regression in _choose(model, vars).items()
        ]
        self.vars = [value for block in self._blocks for value in block.values.values()]
        point = starting_point(model)
        for block in self._blocks:
            block.check_against(model, point)
            # Compile now, once, and not in every chain's process.
            block.update(dict(point), np.random.default_rng(0), tune=False)
        self.reset_tuning()

    def start_chain(self) -> None:
        """Forget all that an earlier chain tuned."""
        self.rates = [0.0] * len(_RATES)
        self.tunings = [None] * len(self._blocks)

    @property
    def tunings(self) -> list[Tuning | None]:
        """What each regression's chain has learned."""
        return [block.sampler.tuning for block in self._blocks]

    @tunings.setter
    def tunings(self, tunings: list[Tuning | None]) -> None:
        for block, tuning in zip(self._blocks, tunings, strict=True):
            block.sampler.restore(tuning)

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Return the next point, and the draw's stats."""
        point = dict(point)
        tally = reduce(np.add, (block.update(point, self.rng, self.tune) for block in self._blocks))
        self.rates = [
            accepted / tried if tried else rate
            for (tried, accepted), rate in zip(tally.tolist(), self.rates, strict=True)
        ]
        return point, [dict(zip(_RATES, self.rates, strict=True))]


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
        together = {rv.name for rv in model.free_RVs} & {f"{name}_{role}" for role in TRANSFORMS}
        if name in outcomes or together <= wanted:
            chosen[name] = regression
            wanted -= together
        elif together & wanted:
            raise UnsupportedModelError(
                f"A jump moves {sorted(together)} at once, but vars lacks "
                f"{sorted(together - wanted)}. "
                f"Pass them all, or the outcome {name!r}."
            )
    if wanted or not chosen:
        raise UnsupportedModelError(
            f"OrdinalJumpStep cannot take {sorted(wanted)}: it samples only the variables that "
            "CumulativeRegression makes. Leave vars out, and PyMC assigns steps to the rest."
        )
    return chosen
