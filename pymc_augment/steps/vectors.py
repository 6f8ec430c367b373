"""Which models with several outcomes a row the augmentation steps read whole."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment import probits
from pymc_augment.blocks.regression.posterior.roles import SCALES, Role
from pymc_augment.blocks.summed.proposals import MOST_ENTRIES
from pymc_augment.errors import FaultyModelError, UnsupportedModelError
from pymc_augment.reading.claims import claimant
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.evaluate import EVALUATION_ERRORS, kind
from pymc_augment.reading.graph import ModelGraph, Values, quoted
from pymc_augment.reading.outcomes import Likelihood
from pymc_augment.reading.priors.distributions import distribution
from pymc_augment.reading.summing import Reading, connected_sets
from pymc_augment.reading.vectors.read import Recorder, box_of
from pymc_augment.reading.vectors.tastes import TasteRecorder
from pymc_augment.steps.regression import RegressionBinding
from pymc_augment.steps.survey import Survey
from pymc_augment.tape.reverse.ledger import CannotRecord

_VECTORS = "MvNormalRV", "MvStudentTRV", "PrecisionMvNormalRV"
_CHOICES = "CategoricalRV", "MultinomialRV"
_LEAST_GROUPS, _LEAST_SCORES = 3, 30
Attempt = Callable[[], Reading]


def normal_vectors(survey: Survey, allowed: Collection[Variable]) -> list[Reading]:
    """Read each connected set that has a multivariate normal or t outcome."""
    return _read_sets(survey, allowed, _as_normal)


def probit_vectors(survey: Survey, allowed: Collection[Variable]) -> list[Reading]:
    """Read each connected set that has one of our probits, or bounded latents in a Potential."""
    return _read_sets(survey, allowed, _as_probit)


def _read_sets(
    survey: Survey,
    allowed: Collection[Variable],
    attempts: Callable[[Survey, list[Variable]], Iterator[Attempt]],
) -> list[Reading]:
    found = []
    for variables in connected_sets(survey.graph, allowed):
        if (key := (attempts, *variables)) not in survey.vectors:
            is_plain = not any(is_discrete(rv) or claimant(rv) for rv in variables)
            survey.vectors[key] = _first(attempts(survey, variables)) if is_plain else None
        found.append(survey.vectors[key])
    return [reading for reading in found if reading is not None]


def _first(attempts: Iterator[Attempt]) -> Reading | None:
    while True:
        try:  # Preparing an attempt may fail too, which ends them.
            return next(attempts)()
        except StopIteration:
            return None
        except UnsupportedModelError:
            raise
        except (CannotRecord, *EVALUATION_ERRORS):
            continue


def _holding(
    graph: ModelGraph, variables: Sequence[Variable], owners: Collection[Variable]
) -> list[Variable]:
    return [o for o in owners if not graph.depends(graph.terms[o]).isdisjoint(variables)]


def _size(survey: Survey, rv: Variable) -> int:
    return math.prod(_shape(survey, rv))


def _shape(survey: Survey, rv: Variable) -> tuple[int, ...]:
    return np.shape(survey.point[survey.graph.values[rv].name])


def _normal_ones(survey: Survey, variables: Sequence[Variable]) -> list[Variable]:
    """Return what may be integrated out, missing outcomes too, the largest first."""
    kinds = "NormalRV", "MvNormalRV", "PartialObservedRV"
    found = [rv for rv in variables if kind(rv.owner) in kinds and not survey.graph.transforms[rv]]
    return sorted(found, key=lambda rv: -_size(survey, rv))


def _whole_rv(owner: Variable) -> Variable:
    return owner.owner.inputs[0] if kind(owner.owner) == "PartialObservedRV" else owner


def _as_normal(survey: Survey, variables: list[Variable]) -> Iterator[Attempt]:
    graph = survey.graph
    owners = [
        o
        for o in _holding(graph, variables, graph.observed)
        if kind(_whole_rv(o).owner) in _VECTORS
    ]
    # One long vector is a Gaussian process or the like, and no set of rows.
    if not owners or not all(
        _has_short_rows(survey, _whole_rv(owner), owner.name) for owner in owners
    ):
        return
    recorder = partial(Recorder, graph, variables, survey.point)

    def unless_nested(attempt: Attempt) -> Reading:
        reading = attempt()
        is_by_rows = all(isinstance(survey.rows.get(owner), Likelihood) for owner in owners)
        if is_by_rows and _is_nested(survey, reading):
            raise CannotRecord("it has a centred hierarchy")
        return reading

    if effects := [rv for rv in _normal_ones(survey, variables) if _is_many(survey, rv)]:
        yield partial(unless_nested, lambda: recorder().with_effects(effects, _LEAST_GROUPS))
    parts = [
        graph.of_values(p)
        for o in owners
        if distribution(o) == "MvNormalRV"
        for p in o.owner.op.dist_params(o.owner)
    ]
    yield partial(unless_nested, lambda: recorder(also=parts).plain())


def _is_nested(survey: Survey, reading: Reading) -> bool:
    """NUTS may miss the neck of a centred hierarchy's funnel, and a regression's moves do not."""
    graph = survey.graph
    return any(
        _size(survey, rv) > 1 and graph.depends(graph.terms[rv]) - {rv}
        for rv in _normal_ones(survey, reading.parameters)
        if kind(rv.owner) != "PartialObservedRV"
    )


def _is_many(survey: Survey, rv: Variable) -> bool:
    return kind(rv.owner) == "PartialObservedRV" or _size(survey, rv) >= _LEAST_GROUPS


def _has_short_rows(survey: Survey, rv: Variable, name: str) -> bool:
    """Also refuse a covariance that is at fault, or rows that are too long."""
    graph = survey.graph
    matrix = rv.owner.op.dist_params(rv.owner)[-1]
    values = Values(graph, survey.point)
    size = np.shape(values[rv.owner.op.dist_params(rv.owner)[-2]])[-1]
    if size > probits.MOST_OUTCOMES:
        survey.remarks |= dict.fromkeys(
            graph.depends(*rv.owner.op.dist_params(rv.owner)),
            f"'{name}' has {size} outcomes a row, and the limit is {probits.MOST_OUTCOMES}; "
            "a factor model has far fewer parameters",
        )
        return False
    if not graph.depends(matrix):
        with suppress(np.linalg.LinAlgError):
            if np.isfinite(np.linalg.cholesky(values[matrix])).all():
                return True
        raise FaultyModelError(
            f"Cannot sample {quoted(graph.depends(*rv.owner.op.dist_params(rv.owner)))}: the "
            f"covariance of '{name}' is not positive definite. Correct it, or add a little to its "
            "diagonal."
        )
    return True


def _as_probit(survey: Survey, variables: list[Variable]) -> Iterator[Attempt]:
    graph = survey.graph
    recorder = partial(Recorder, graph, variables, survey.point)
    for owner in _holding(graph, variables, graph.observed):
        if kind(owner.owner) in probits.BOXES:
            quantiles, box = box_of(graph, owner)
            holders = _holding(graph, [quantiles], graph.terms)
            if quantiles in variables and set(holders) == {owner, quantiles}:
                yield partial(recorder(also=box).with_quantiles, quantiles, owner, box)
    potentials = [owner for owner in graph.terms if owner not in graph.definitions]
    for rv in variables:
        is_logged = type(graph.transforms[rv]).__name__ == "LogTransform"
        is_size = distribution(rv) in ("HalfFlatRV", "HalfNormalRV") and is_logged
        is_latent = distribution(rv) in ("FlatRV", "MvNormalRV") and not graph.transforms[rv]
        is_seen = bool(_holding(graph, [rv], graph.observed))
        if (
            (is_size or is_latent)
            and rv.ndim == 2
            and _holding(graph, [rv], potentials)
            and not is_seen
        ):
            yield partial(recorder().with_bounded, rv)
            survey.remarks[rv] = (
                "its Potential was not read as a fixed bound on each entry; for a probit, use "
                "pma.MultivariateProbit, or write pt.switch(z * sign > 0, 0, -np.inf)"
            )


def has_choices(survey: Survey, variables: Sequence[Variable]) -> bool:
    """Say whether some variables are behind a categorical outcome, and one of them is long."""
    owners = _holding(survey.graph, variables, survey.graph.observed)
    is_long = any(_size(survey, rv) >= _LEAST_SCORES for rv in variables)
    return is_long and any(distribution(owner) in _CHOICES for owner in owners)


def mixed_logits(survey: Survey, allowed: Collection[Variable]) -> list[Reading]:
    """Read each connected set in which groups of normal effects are behind a softmax."""
    return _read_sets(survey, allowed, _as_mixed_logit)


def _as_mixed_logit(survey: Survey, variables: list[Variable]) -> Iterator[Attempt]:
    for owner in _holding(survey.graph, variables, survey.graph.observed):
        if distribution(owner) in _CHOICES:
            yield from _with_tastes(survey, variables, owner)


def _with_tastes(survey: Survey, variables: list[Variable], owner: Variable) -> Iterator[Attempt]:
    candidates = _normal_ones(survey, variables)
    chances = owner.owner.op.dist_params(owner.owner)[-1]
    if candidates and _size(survey, candidates[0]) >= _LEAST_SCORES:
        count = max(_shape(survey, candidates[0]))
        alike = [rv for rv in candidates if count in _shape(survey, rv)]
        sure = [owner] if chances.owner and kind(chances.owner) == "Softmax" else []
        for hidden in (alike, alike[:1]):
            recorder = TasteRecorder(survey.graph, variables, survey.point)
            yield partial(recorder.nearly_normal, hidden, count, sure)


def in_place_of(survey: Survey, binding: RegressionBinding) -> Reading | None:
    """Read a regression anew if it has several effects a row, which its moves would hardly shift.

    Those are a factor model's scores under a normal outcome, a mixed logit's tastes, or an effect
    for each outcome of a probit.
    """
    if binding.others or any(map(is_discrete, binding.variables)):
        return None
    reading = _first(_for_effects_by_row(survey, binding))
    return None if reading is None or _is_nested(survey, reading) else reading


def _for_effects_by_row(survey: Survey, binding: RegressionBinding) -> Iterator[Attempt]:
    graph, regression = survey.graph, binding.block.regression
    variables = [rv for rv in graph.free if rv in binding.variables]
    recorder = partial(Recorder, graph, variables, survey.point)
    values = Values(graph, survey.point)
    candidates, likelihoods = _normal_ones(survey, variables), binding.component.part.likelihoods
    if not candidates or _size(survey, candidates[0]) < _LEAST_SCORES:
        return
    has_inner = bool(regression.roles.having(Role.INNER, Role.BATCHED))
    # Loadings may also be read as scales. There is then about one for each of a row's outcomes.
    scales, rows = len(regression.roles.having(*SCALES)), max(_shape(survey, candidates[0]))
    shapes = [np.shape(values[found.rv]) for found in likelihoods]
    entries = scales * rows + _size(survey, candidates[0])
    is_by_row = all(rows in shape for shape in shapes)
    has_loadings = is_by_row and scales > 2 and entries >= sum(map(np.prod, shapes))

    def scores() -> Reading:
        reading = recorder().with_effects(candidates, _LEAST_SCORES)
        sizes = [_size(survey, rv) for rv in candidates if rv in reading.parameters]
        is_crossed = not is_by_row and max(sizes, default=0) >= _LEAST_SCORES
        if is_crossed or reading.summed.tape.size > MOST_ENTRIES:
            raise CannotRecord("it has too many other parameters")
        return reading

    if regression.description.is_gaussian and (has_inner or has_loadings):
        yield scores
    for found in likelihoods:
        owner, is_binary = found.rv, distribution(found.rv) == "BernoulliRV"
        if distribution(owner) in _CHOICES and has_inner:
            yield from _with_tastes(survey, variables, owner)
        elif is_binary and found.link == "probit" and owner not in graph.weights:
            y, predictor = np.asarray(values[owner]), graph.of_values(found.etas[0])
            for rv in (rv for rv in candidates if _size(survey, rv) == y.size and rv.ndim == 2):
                yield partial(recorder().under_probits, rv, owner, predictor, y)
