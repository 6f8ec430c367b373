"""Choose the steps for a model."""

from collections.abc import Iterator
from typing import Any

from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Variable

from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.steps.albert_chib import AlbertChibStep
from pymc_augment.steps.auxiliary_mixture import AuxiliaryMixtureStep
from pymc_augment.steps.bambi import pymc_model
from pymc_augment.steps.holmes_held import HolmesHeldStep
from pymc_augment.steps.jump import OrdinalJumpStep, jump_variables
from pymc_augment.steps.mixed import MixedFamilyStep
from pymc_augment.steps.polya_gamma import PolyaGammaStep
from pymc_augment.steps.scale_mixture import ScaleMixtureStep
from pymc_augment.steps.source import Source
from pymc_augment.steps.step import BlockStep
from pymc_augment.steps.survey import Offer, Survey, refusal

# Pólya-Gamma comes before Kolmogorov-Smirnov mixing, because it mixes faster where both apply.
STEPS: list[type[BlockStep]] = [
    MixedFamilyStep,
    AlbertChibStep,
    PolyaGammaStep,
    HolmesHeldStep,
    AuxiliaryMixtureStep,
    ScaleMixtureStep,
]
"""Every kind of step that runs blocks, in the order in which each is offered what is left."""


def auto_step(model: Any = None, *, accelerate: bool = True) -> list[BlockedStep]:
    """Return this package's steps for all that they can take; PyMC assigns the rest.

    Parameters
    ----------
    model : Model or Bambi model, optional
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
    model = pymc_model(model)
    steps: list[BlockedStep] = []
    if jumping := jump_variables(model):
        steps.append(OrdinalJumpStep(model=model, accelerate=accelerate))
    if len(jumping) == len(model.free_RVs) > 0:
        return steps
    reasons: dict[Variable, str] = {}
    with serial_blas():
        survey = Survey(Source(model))
        for step, offer in offers(survey, jumping, accelerate, reasons):
            step.adopt(survey, offer.bindings, rng=None, accelerate=accelerate)
            steps.append(step)
    if not steps:
        raise refusal({rv: reasons.get(rv) or survey.unreached(rv) for rv in survey.graph.free})
    return steps


def offers(
    survey: Survey, taken: list[Variable], accelerate: bool, reasons: dict[Variable, str]
) -> Iterator[tuple[BlockStep, Offer]]:
    """Offer each kind of step what is left, and yield a blank one if it takes anything.

    ``reasons`` gains the first reason that any of them gives for leaving a variable.
    """
    names = {rv.name for rv in taken}
    left = {rv for rv in survey.graph.free if rv.name not in names}
    for kind in STEPS:
        step = kind.__new__(kind)
        if not (allowed := left and left & step.candidates(survey)):
            continue
        offer = step.offer(survey, allowed, accelerate)
        for rv, reason in offer.reasons.items():
            reasons.setdefault(rv, reason)
        if offer.bindings:
            left -= offer.taken | offer.spoken_for
            yield step, offer
