"""Choose the steps for a model."""

from collections.abc import Sequence
from typing import Any

from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Variable

from pymc_augment.errors import UnsupportedModelError
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.summing import connected_sets
from pymc_augment.steps.albert_chib import AlbertChibStep
from pymc_augment.steps.any_likelihood import RegressionStep
from pymc_augment.steps.auxiliary_mixture import AuxiliaryMixtureStep
from pymc_augment.steps.bambi import pymc_model
from pymc_augment.steps.binding import Binding
from pymc_augment.steps.conjugate import ConjugateStep
from pymc_augment.steps.discrete import DiscreteStep, has_mixture
from pymc_augment.steps.holmes_held import HolmesHeldStep
from pymc_augment.steps.jump import OrdinalJumpStep, jump_variables
from pymc_augment.steps.mixed import MixedFamilyStep
from pymc_augment.steps.polya_gamma import PolyaGammaStep
from pymc_augment.steps.scale_mixture import ScaleMixtureStep
from pymc_augment.steps.source import Source
from pymc_augment.steps.step import BlockStep
from pymc_augment.steps.summing import SummingStep
from pymc_augment.steps.survey import Offer, Survey, refusal

# Pólya-Gamma comes before Kolmogorov-Smirnov mixing, because it mixes faster where both apply.
STEPS: list[type[BlockStep]] = [
    DiscreteStep,
    ConjugateStep,
    RegressionStep,
    MixedFamilyStep,
    AlbertChibStep,
    PolyaGammaStep,
    HolmesHeldStep,
    AuxiliaryMixtureStep,
    ScaleMixtureStep,
]
"""Every kind of step that runs blocks, in the order in which each is offered what is left."""

Offers = list[tuple[BlockStep, Offer]]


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
        reasons = dict[Variable, str]()
        offered = offers(survey, jumping, accelerate, reasons)
        failed, error = _adopt(survey, offered, accelerate)
        if isinstance(failed, RegressionStep):  # The others may still take a part of the model.
            others = [kind for kind in STEPS if kind is not RegressionStep]
            offered = offers(survey, jumping, accelerate, reasons, others)
            if offered and _adopt(survey, offered, accelerate)[1] is None:
                error = None
    if error is not None:
        raise error
    if not (steps or offered):
        raise refusal({rv: reasons.get(rv) or survey.unreached(rv) for rv in survey.graph.free})
    return [*steps, *(step for step, _ in offered)]


def _adopt(
    survey: Survey, offered: Offers, accelerate: bool
) -> tuple[BlockStep | None, UnsupportedModelError | None]:
    """Give each blank step its offer. Return the first that then refuses, with its error."""
    for step, offer in offered:
        try:
            step.adopt(survey, offer.bindings, rng=None, accelerate=accelerate)
        except UnsupportedModelError as error:
            return step, error
    return None, None


def offers(
    survey: Survey,
    taken: list[Variable],
    accelerate: bool,
    reasons: dict[Variable, str],
    kinds: Sequence[type[BlockStep]] | None = None,
) -> Offers:
    """Return a blank step of each kind that takes anything, with what it takes.

    1. Each kind is offered its `candidates` among what is left, but for the sets that another
       kind would `read_whole`.
    2. `RegressionStep` is offered what the others have then left whole.
    3. `DiscreteStep` is offered each connected set in which they have left it anything.

    ``reasons`` gains the first reason that any of them gives for leaving a variable.
    """
    kinds, names = kinds or STEPS, {rv.name for rv in taken}
    free = {rv for rv in survey.graph.free if rv.name not in names}
    left, found, seen = set(free), Offers(), dict[type[BlockStep], set[Variable]]()

    def make_offer(step: BlockStep, allowed: set[Variable], why: dict[Variable, str]) -> None:
        if allowed:
            offer = step.offer(survey, allowed, accelerate)
            for rv, reason in offer.reasons.items():
                if is_discrete(rv) or not isinstance(step, SummingStep):
                    why.setdefault(rv, reason)
            if offer.bindings:
                left.difference_update(offer.taken, offer.spoken_for)
                found.append((step, offer))

    blanks, reserved = [kind.__new__(kind) for kind in kinds], dict[Variable, BlockStep]()
    for step in blanks:
        for reading in step.read_whole(survey, free.difference(reserved)):
            reserved |= dict.fromkeys([*reading.hidden, *reading.parameters], step)
    reasons |= survey.remarks
    for step in blanks:
        own = {rv for rv in left if reserved.get(rv, step) is step}
        seen[type(step)] = own and own & step.candidates(survey)
        make_offer(step, seen[type(step)], reasons)
    if RegressionStep in kinds:
        if not all(map(is_discrete, rest := left - seen[RegressionStep])):
            make_offer(RegressionStep.__new__(RegressionStep), rest, {})
        for rv in left:
            if not is_discrete(rv) and (by_rows := survey.not_by_rows(rv)):
                reasons[rv] = f"{reasons.get(rv) or survey.unreached(rv)}; and {by_rows}"
    if DiscreteStep in kinds:
        found = _with_labels_summed(survey, free - seen[DiscreteStep], found, accelerate, reasons)
    # These come last, so that the others' statistics keep their places in a trace.
    return sorted(found, key=lambda pair: isinstance(pair[0], SummingStep))


def _with_labels_summed(
    survey: Survey,
    allowed: set[Variable],
    found: Offers,
    accelerate: bool,
    reasons: dict[Variable, str],
) -> Offers:
    """Where `DiscreteStep` takes a set whole, other blocks give way, and so take no turns."""
    step, added = DiscreteStep.__new__(DiscreteStep), list[Binding]()
    earlier = [binding for _, offer in found for binding in offer.bindings]
    taken = {rv for binding in earlier for rv in binding.variables}
    for variables in connected_sets(survey.graph, allowed):
        left = [rv for rv in variables if rv not in taken]
        if not (any(map(is_discrete, left)) or (left == variables and has_mixture(survey, left))):
            continue
        offer = step.offer(survey, variables, accelerate)
        if len(offer.bindings) == 1 and offer.taken == set(variables):
            earlier = [each for each in earlier if offer.taken.isdisjoint(each.variables)]
            added += offer.bindings
        else:
            reasons |= {rv: why for rv, why in offer.reasons.items() if is_discrete(rv)} | reasons
            added += [each for each in offer.bindings if taken.isdisjoint(each.variables)]
    kept = [(each, Offer([b for b in offer.bindings if b in earlier])) for each, offer in found]
    if added and kept and isinstance(kept[0][0], DiscreteStep):
        added = kept.pop(0)[1].bindings + added
    return [(each, offer) for each, offer in ((step, Offer(added)), *kept) if offer.bindings]
