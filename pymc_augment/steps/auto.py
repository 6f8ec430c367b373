"""Choose the steps for a model."""

from collections.abc import Iterator, Sequence
from typing import Any

from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Variable

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.steps.albert_chib import AlbertChibStep
from pymc_augment.steps.any_likelihood import RegressionStep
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
    RegressionStep,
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
    with serial_blas():
        survey = Survey(Source(model))
        try:
            return _adopted(survey, steps, jumping, accelerate, STEPS)
        except _RowsRefused as refused:
            # The augmentation steps may still take another part of the model.
            try:
                return _adopted(survey, steps, jumping, accelerate, STEPS[1:])
            except UnsupportedModelError:
                raise refused.error from None


class _RowsRefused(Exception):
    def __init__(self, error: UnsupportedModelError) -> None:
        self.error = error


def _adopted(
    survey: Survey,
    earlier: list[BlockedStep],
    taken: list[Variable],
    accelerate: bool,
    kinds: Sequence[type[BlockStep]],
) -> list[BlockedStep]:
    steps, reasons = list(earlier), dict[Variable, str]()
    for step, offer in offers(survey, taken, accelerate, reasons, kinds):
        try:
            step.adopt(survey, offer.bindings, rng=None, accelerate=accelerate)
        except UnsupportedModelError as error:
            if isinstance(step, RegressionStep):
                raise _RowsRefused(error) from None
            raise
        steps.append(step)
    if not steps:
        raise refusal({rv: reasons.get(rv) or survey.unreached(rv) for rv in survey.graph.free})
    return steps


def offers(
    survey: Survey,
    taken: list[Variable],
    accelerate: bool,
    reasons: dict[Variable, str],
    kinds: Sequence[type[BlockStep]] | None = None,
) -> Iterator[tuple[BlockStep, Offer]]:
    """Offer each kind of step what is left, and yield a blank one if it takes anything.

    `RegressionStep` is also offered what the others then leave whole. ``reasons`` gains the first
    reason that any of them gives for leaving a variable.
    """
    kinds, names = kinds or STEPS, {rv.name for rv in taken}
    left = {rv for rv in survey.graph.free if rv.name not in names}
    turns = [(kind, False) for kind in kinds] + [(RegressionStep, True)] * (RegressionStep in kinds)
    offered = set[Variable]()
    for kind, is_last in turns:
        step = kind.__new__(kind)
        allowed = left - offered if is_last else left and left & step.candidates(survey)
        if not allowed or (is_last and all(map(is_discrete, allowed))):
            continue
        offer = step.offer(survey, allowed, accelerate)
        if kind is RegressionStep:
            offered |= allowed
        if not is_last:
            for rv, reason in offer.reasons.items():
                reasons.setdefault(rv, reason)
        if offer.bindings:
            left -= offer.taken | offer.spoken_for
            yield step, offer
    if RegressionStep in kinds:
        for rv in left:
            if not is_discrete(rv) and (by_rows := survey.not_by_rows(rv)):
                reasons[rv] = f"{reasons.get(rv) or survey.unreached(rv)}; and {by_rows}"
