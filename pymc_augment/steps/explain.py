"""Say who samples each variable, and why."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
from pytensor.graph.basic import Variable

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.posterior.roles import Roles
from pymc_augment.reading.component import Component
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.steps.augmented import AugmentedStep
from pymc_augment.steps.auto import selections
from pymc_augment.steps.bambi import pymc_model
from pymc_augment.steps.explanation import GIVEN, LEFT, Explanation
from pymc_augment.steps.jump import OrdinalJumpStep, jump_variables
from pymc_augment.steps.source import Source
from pymc_augment.steps.survey import Survey
from pymc_augment.steps.ties import ties

_CLOSE_TIE = 10  # Draws for one effective draw, from which taking turns counts as slow.
_JUMPING = "part of a CumulativeRegression"


def explain(model: Any = None, *, step: Any = None) -> pd.DataFrame:
    """Tabulate who would sample each free variable.

    Parameters
    ----------
    model : Model or Bambi model, optional
        By default the model on the context stack.
    step : step or list of steps, optional
        What you would pass to ``pm.sample``. By default `auto_step`'s.

    Returns
    -------
    DataFrame
        Indexed by variable. ``step`` names the step that takes it, or is "PyMC" if none does.
        ``reason`` gives its role in that step, or why it is left. It prints as a summary, with
        the variables of one role on one line.

    Warns
    -----
    UserWarning
        If a variable that is left is tied so closely to a step's that taking turns will be slow.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> with pm.Model():
    ...     alpha, extra = pm.Normal("alpha"), pm.Poisson("extra", 2)
    ...     y = pm.Binomial("y", 3 + extra, logit_p=alpha, observed=[1, 0, 3])
    ...     table = pma.explain()
    >>> table
    pymc_augment takes 1 of 2 variables. PyMC's steps sample the other in the same run.
    <BLANKLINE>
    PolyaGammaStep
      coefficients  alpha
    <BLANKLINE>
    Left to PyMC
      extra: it sets a number of trials, or a limit
    >>> table["step"].to_dict()
    {'alpha': 'PolyaGammaStep', 'extra': 'PyMC'}
    """
    model, reasons = pymc_model(model), dict[Variable, str]()
    rows: dict[str, tuple[str, str]] = {}
    steps: Sequence[Any] = [] if step is None else step if isinstance(step, Sequence) else [step]
    with serial_blas():
        survey = Survey(Source(model))
        if step is not None:
            reasons = dict.fromkeys(model.free_RVs, "it is not among the given steps' variables")
        else:
            jumping = jump_variables(model)
            rows = {rv.name: (OrdinalJumpStep.__name__, _JUMPING) for rv in jumping}
            try:
                steps = list(selections(survey, jumping, True, reasons))
            except UnsupportedModelError as error:
                reasons = dict.fromkeys(model.free_RVs, str(error))
        closeness: dict[str, float] = {}
        for own in steps:
            role = _JUMPING if isinstance(own, OrdinalJumpStep) else GIVEN
            rows |= {model.values_to_rvs[v].name: (type(own).__name__, role) for v in own.vars}
            for binding in own._block.bindings if isinstance(own, AugmentedStep) else ():
                rows |= {rv.name: (type(own).__name__, r) for rv, r in _roles(binding.component)}
                closeness |= ties(binding, survey.point) if binding.context else {}
    table = []
    for rv in model.free_RVs:
        name, reason = rows.get(rv.name) or (LEFT, reasons.get(rv) or survey.unreached(rv))
        if (tie := closeness.get(model.rvs_to_values[rv].name, 1)) > _CLOSE_TIE:
            slow = f"taking turns with the block needs about {tie:,.0f} draws for an effective one"
            reason += f"; {slow}"
            remedy = "Let the step take it too, or compare with NUTS alone"
            warnings.warn(f"'{rv.name}' will mix slowly: {slow}. {remedy}.", stacklevel=2)
        table.append((name, reason))
    index = pd.Index([rv.name for rv in model.free_RVs], name="variable")
    return Explanation(table, index, ["step", "reason"])


def _roles(component: Component) -> Iterator[tuple[Variable, str]]:
    part, inner = component.part, component.inner_variables
    for own in component.coefficients:
        yield own.rv, "Gaussian block" if own.links is None else "Markov field"
    shrunk = Roles(component.description).shrunk
    in_units = {hyper for own in shrunk for hyper in own.units.hypers[0].tolist()}
    for rv in part.hypers:
        if in_units.issuperset(component.positions(rv).tolist()):
            yield rv, "indicator" if is_discrete(rv) else "local scale"
        else:
            yield rv, "moved with the block" if rv in inner else "scale, mean or shape"
    yield from ((found.rv, "missing outcome") for found in part.predicted)
