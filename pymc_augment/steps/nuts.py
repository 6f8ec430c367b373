"""NUTS in compiled code."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any, Self

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_augment.blocks.gradient.block import Options
from pymc_augment.chain.turn import Draws
from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.kernels import nuts
from pymc_augment.reading.claims import claimant
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.graph import ModelGraph, Unreadable
from pymc_augment.steps.gradient import GradientBinding
from pymc_augment.steps.source import Source
from pymc_augment.steps.step import BlockStep
from pymc_augment.steps.survey import Offer, Survey

_MOST_DEPTH = 20
_MOST_WORK = 200_000  # Nanoseconds a gradient. Past it, a run outlasts what nutpie compiles.
# PyMC refuses two steps that give one statistic different types, so these are its own NUTS's.
_REPORTED: dict[str, tuple[type, int]] = {
    "diverging": (bool, nuts.DIVERGING),
    "energy": (np.float64, nuts.ENERGY),
    "tree_depth": (np.int64, nuts.TREE_DEPTH),
    "n_steps": (np.int64, nuts.N_STEPS),
    "step_size": (np.float64, nuts.STEP_SIZE),
    "acceptance_rate": (np.float64, nuts.ACCEPTANCE),
    "reached_max_treedepth": (bool, nuts.CUT_SHORT),
}


class CompiledNUTS(BlockStep):
    """Multinomial NUTS for any continuous variables, with whole paths in compiled code.

    Its target is the terms of the model that hold its variables. It adapts a diagonal or a low-rank
    metric to their posterior, given the variables of any other steps.

    Parameters
    ----------
    vars : list of variables, optional
        Exactly these. By default, every continuous variable that no other package's step claims.
    model : Model, optional
        By default the model in context.
    rng : Generator or int, optional
        ``pm.sample`` replaces it with each chain's own.
    accelerate : bool
        False lets PyTensor compile the gradient. By default it is recorded on a tape where it can
        be, which starts seconds sooner and mostly runs faster.
    target_accept : float, default 0.8
        The step size is tuned to this rate of acceptance. Raise it against divergences.
    max_treedepth : int, default 10
        A path has fewer than two to this power of steps.

    Raises
    ------
    UnsupportedModelError
        If a variable is discrete or has no gradient, or a chain starts where either is not finite.

    Notes
    -----
    Its statistics are ``diverging``, ``energy``, ``tree_depth``, ``n_steps``, ``step_size``,
    ``acceptance_rate`` and ``reached_max_treedepth``, as PyMC's are.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> with pm.Model():
    ...     y = pm.Beta("y", mu=pm.Beta("mean", 2, 2), nu=10, observed=[0.2, 0.4, 0.3])
    ...     idata = pma.sample(step=pma.CompiledNUTS(target_accept=0.9), progressbar=False)
    >>> int(idata.sample_stats["diverging"].sum())
    0
    """

    name = "compiled_nuts"
    _shown = {"step_size": "Step size", "n_steps": "Grad evals"}
    carried: Sequence[Variable] = ()

    def __init__(
        self,
        vars: Iterable[Variable] | Variable | None = None,
        *,
        model: Model | None = None,
        rng: Any = None,
        accelerate: bool = True,
        target_accept: float = 0.8,
        max_treedepth: int = 10,
    ) -> None:
        self.options = checked_options(target_accept, max_treedepth)
        super().__init__(vars, model=model, rng=rng, accelerate=accelerate)

    @classmethod
    def blank(cls, options: Options, carried: Sequence[Variable]) -> Self:
        """Return one that has yet to `adopt` its offer, and may carry other steps' variables."""
        step = cls.__new__(cls)
        step.options, step.carried = options, carried
        return step

    def offer(self, survey: Survey, allowed: Collection[Variable], accelerate: bool) -> Offer:
        graph = survey.graph
        reasons = {rv: why for rv in allowed if (why := _obstacle(graph, rv))}
        variables = [rv for rv in graph.free if rv in allowed and rv not in reasons]
        if not any(np.size(survey.point[graph.values[rv].name]) for rv in variables):
            return Offer([], reasons | dict.fromkeys(variables, "it has no entries"))
        binding = GradientBinding(
            graph, variables, survey.point, self.options, accelerate, self.carried
        )
        try:
            binding.gradient.differentiate()
        except Unreadable as error:
            return Offer([], reasons | dict.fromkeys(variables, error.reason))
        return Offer([binding], reasons)

    def statistic_types(self) -> dict[str, type]:
        return {name: kind for name, (kind, _) in _REPORTED.items()}

    def statistics(self, runs: Sequence[Draws], tallies: Array) -> dict[str, Array]:
        reports = runs[0].derived
        return {name: reports[:, at].astype(kind) for name, (kind, at) in _REPORTED.items()}


def nuts_on_a_tape(model: Model) -> CompiledNUTS | None:
    """Return NUTS for a whole model, if its gradient is cheap and nothing has to be compiled."""
    step = CompiledNUTS.blank(Options(), carried=())
    with serial_blas(), suppress(UnsupportedModelError):
        survey = Survey(Source(model))
        offer = step.offer(survey, survey.graph.free, accelerate=True)
        if offer.bindings and offer.taken == set(survey.graph.free):
            tape = offer.bindings[0].gradient.tape  # type: ignore[attr-defined]
            if tape is not None and tape.work < _MOST_WORK:
                step.adopt(survey, offer.bindings, rng=None, accelerate=True)
                return step
    return None


def checked_options(target_accept: float = 0.8, max_treedepth: int = 10) -> Options:
    """Return NUTS's options, or raise `ValueError`."""
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept is {target_accept}. Pass a rate between 0 and 1.")
    if not isinstance(max_treedepth, Integral) or not 1 <= max_treedepth <= _MOST_DEPTH:
        raise ValueError(
            f"max_treedepth is {max_treedepth}. Pass a whole number from 1 to {_MOST_DEPTH}."
        )
    return Options(float(target_accept), int(max_treedepth))


def _obstacle(graph: ModelGraph, rv: Variable) -> str | None:
    if is_discrete(rv):
        return "it is discrete"
    if step := claimant(rv):
        return f"{step}, a step of another package, claims it"
    for owner, term in graph.terms.items():
        behind = graph.depends(term)
        if rv in behind and not behind <= set(graph.free):
            return f"'{owner.name}' is a minibatch or has other randomness; use all the rows"
    return None
