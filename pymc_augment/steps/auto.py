"""Choose the steps for a model."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
from pymc import Model, modelcontext
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Variable

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.reading.selection import Selection
from pymc_augment.steps.albert_chib import AlbertChibStep
from pymc_augment.steps.augmented import AugmentedStep
from pymc_augment.steps.auxiliary_mixture import AuxiliaryMixtureStep
from pymc_augment.steps.holmes_held import HolmesHeldStep
from pymc_augment.steps.jump import OrdinalJumpStep, jump_variables
from pymc_augment.steps.polya_gamma import PolyaGammaStep
from pymc_augment.steps.source import Source
from pymc_augment.steps.survey import Survey, refusal

# Pólya-Gamma comes before Kolmogorov-Smirnov mixing, because it mixes faster where both apply.
_STEPS = (AlbertChibStep, PolyaGammaStep, HolmesHeldStep, AuxiliaryMixtureStep)


def auto_step(model: Model | None = None, *, accelerate: bool = True) -> list[BlockedStep]:
    """Return this package's steps for all that they can take; PyMC assigns the rest.

    Parameters
    ----------
    model : Model, optional
        By default the model on the context stack.
    accelerate : bool, default True
        False makes every step the textbook sampler.

    Returns
    -------
    list of steps
        For ``pm.sample(step=...)``.

    Raises
    ------
    UnsupportedModelError
        If no step can take anything, or if the data or the priors are at fault.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> with pm.Model():
    ...     alpha = pm.Normal("alpha")
    ...     y = pm.Poisson("y", pm.math.exp(alpha), observed=[2, 0, 3])
    ...     steps = pma.auto_step()
    >>> [type(step).__name__ for step in steps]
    ['AuxiliaryMixtureStep']
    """
    model = modelcontext(model)
    steps: list[BlockedStep] = []
    if jumping := jump_variables(model):
        steps.append(OrdinalJumpStep(model=model, accelerate=accelerate))
    if len(jumping) == len(model.free_RVs) > 0:
        return steps
    reasons: dict[Variable, str] = {}
    with serial_blas():
        survey = Survey(Source(model))
        steps += [step for step, _ in _selections(survey, jumping, accelerate, reasons)]
    if not steps:
        raise refusal({rv: reasons.get(rv) or survey.unreached(rv) for rv in model.free_RVs})
    return steps


def explain(model: Model | None = None) -> pd.DataFrame:
    """Tabulate what `auto_step` would do with each free variable.

    Parameters
    ----------
    model : Model, optional
        By default the model on the context stack.

    Returns
    -------
    DataFrame
        Indexed by variable. ``step`` names the step that takes it, or is "PyMC" if none can.
        ``reason`` gives its role in that step, or why it is left.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> with pm.Model():
    ...     alpha, nu = pm.Normal("alpha"), pm.Gamma("nu", 2, 0.1)
    ...     y = pm.Bernoulli("y", pma.t_link(alpha, nu), observed=[1, 0, 1])
    ...     table = pma.explain()
    >>> table["step"].to_dict()
    {'alpha': 'AlbertChibStep', 'nu': 'PyMC'}
    """
    model = modelcontext(model)
    jumping = jump_variables(model)
    rows: dict[Any, tuple[str, str]] = dict.fromkeys(
        jumping, ("OrdinalJumpStep", "part of a CumulativeRegression")
    )
    reasons: dict[Variable, str] = {}
    with serial_blas():
        survey = Survey(Source(model))
        try:
            for step, selection in _selections(survey, jumping, True, reasons):
                for part in (component.part for component in selection.components):
                    name = type(step).__name__
                    rows.update(dict.fromkeys(part.gaussians, (name, "Gaussian block")))
                    rows.update(dict.fromkeys(part.hypers, (name, "scale, mean or shape")))
        except UnsupportedModelError as error:
            reasons = dict.fromkeys(model.free_RVs, str(error))
    table = [
        rows.get(rv) or ("PyMC", reasons.get(rv) or survey.unreached(rv)) for rv in model.free_RVs
    ]
    index = pd.Index([rv.name for rv in model.free_RVs], name="variable")
    return pd.DataFrame(table, index, ["step", "reason"])


def _selections(
    survey: Survey, taken: list[Variable], accelerate: bool, reasons: dict[Variable, str]
) -> Iterator[tuple[AugmentedStep, Selection]]:
    """Offer each kind of step what is left, and yield it if it takes anything."""
    left = set(survey.graph.free) - set(taken)
    for kind in _STEPS:
        if not left:
            return
        step = kind.__new__(kind)
        selection = survey.select(step.families, left, accelerate)
        for rv, reason in selection.reasons.items():
            reasons.setdefault(rv, reason)
        if selection.taken:
            left -= set(selection.taken)
            step.adopt(survey, selection.components, None, accelerate)
            yield step, selection
