"""What a model's prior density integrates to, or why that cannot be known."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Ordered, _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType
from scipy import special

from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.evaluate import evaluate, kind
from pymc_augment.reading.graph import ModelGraph
from pymc_augment.reading.replay import Replay

_IMPROPER = {"Flat", "HalfFlat", "ICAR"}
_UNKNOWN_CONSTANT = {"CustomDist", "Simulator", "MinibatchRandomVariable"}
_UNKNOWN_CONSTANT |= {"CAR", "LKJCorr", "LKJCholeskyCov"}  # Even when they are observed.
_POINT_MASSES = {"Censored", "Hurdle", "DiracDelta"}
_ROUNDINGS = {"Clip", "Maximum", "Minimum", "Floor", "Ceil", "RoundHalfToEven"}
# Some of PyMC's other multivariate densities leave constants out.
_MULTIVARIATE = {"MvNormal", "PrecisionMvNormal", "MvStudentT", "Dirichlet", "ZeroSumNormal"}
_GRID = 20_000


def _refusal(name: str, cause: str, remedy: str) -> UnsupportedModelError:
    return UnsupportedModelError(f"No marginal likelihood: {name!r} {cause}. {remedy}.")


def log_prior_mass(model: pm.Model, point: Mapping[Variable, Any]) -> float:
    """Return the log of the integral of the prior density, as the model writes it.

    It is zero unless an ``ordered`` transform cuts a prior down. ``point`` is any one value of
    every random variable.

    Raises
    ------
    UnsupportedModelError
        If a density is improper, or has a constant that is not known.
    """
    custom = [rv for rv in model.observed_RVs if "CustomDist" in _ingredients([rv], model.free_RVs)]
    # What the graph has no term for, it has read as a likelihood.
    terms = ModelGraph(model).terms if model.potentials or custom else {}
    for potential in (own for own in model.potentials if own in terms):
        raise _refusal(
            potential.name,
            "is a Potential, whose normalising constant is not known",
            "Write it as a distribution, such as pm.Truncated or an observed variable",
        )
    for rv in model.basic_RVs:
        if rv not in custom or rv in terms:
            _check_distribution(model, rv)
    return sum(_log_mass(model, rv, point) for rv in model.free_RVs)


def _kinds(variable: Variable) -> set[str]:
    classes = type(variable.owner.op).__mro__ if variable.owner else ()
    return {each.__name__.removesuffix("RV").lstrip("_") for each in classes}


def _ingredients(roots: Iterable[Variable], others: Collection[Variable] = ()) -> set[str]:
    """Name the distributions that some variables are made of, also inside a CustomDist."""
    found: set[str] = set()
    for variable in ancestors(roots, others):
        if variable in others:
            continue
        found |= (own := _kinds(variable))
        if "CustomSymbolicDist" in own:
            op = variable.owner.op
            found |= _ingredients(op.inner_outputs)
            found |= {"CustomDist"} if type(op) in _logprob.registry else set()
            found |= (
                {"Censored"} if any(map(_rounds_a_draw, ancestors(op.inner_outputs))) else set()
            )
    return found


def _rounds_a_draw(variable: Variable) -> bool:
    rounds = variable.owner and kind(variable.owner).removeprefix("Scalar") in _ROUNDINGS
    return bool(rounds) and any(isinstance(v.type, RandomType) for v in ancestors([variable]))


def _check_distribution(model: pm.Model, rv: Variable) -> None:
    others = {other for other in model.basic_RVs if other is not rv}
    kinds = _ingredients([rv], others)
    if improper := kinds & _IMPROPER:
        raise _refusal(
            rv.name,
            f"has an improper prior, {min(improper)}",
            "Give it a proper prior, on whose width a Bayes factor then depends",
        )
    free = rv in model.free_RVs
    if free and not rv.dtype.startswith("float"):
        raise _refusal(
            rv.name, "is discrete and unobserved", "Fix it or sum it out; drop missing outcomes"
        )
    if free and kinds & _POINT_MASSES:
        raise _refusal(
            rv.name,
            "has a prior with point masses, which no density describes",
            "Fit each point mass as a model of its own, and weight the results",
        )
    multivariate = free and getattr(rv.owner.op, "ndim_supp", 1) != 0
    if kinds & _UNKNOWN_CONSTANT or (multivariate and not _kinds(rv) & _MULTIVARIATE):
        raise _refusal(
            rv.name,
            "has a density that is not known to be normalised",
            "If it equals some of PyMC's univariate distributions or an MvNormal, write it so, "
            "without total_size",
        )


def _log_mass(model: pm.Model, rv: Variable, point: Mapping[Variable, Any]) -> float:
    transform = model.rvs_to_transforms[rv]
    chain = [] if transform is None else list(getattr(transform, "transform_list", [transform]))
    ordering = chain.pop() if chain and isinstance(chain[-1], Ordered) else None
    if ordering is not None and any(isinstance(each, CircularTransform) for each in chain):
        raise _refusal(
            rv.name,
            "is ordered before it is wrapped onto the circle, which leaves it in any order",
            "Pass default_transform=None as well",
        )
    if chain and not (len(chain) == 1 and _is_default(chain[0], rv, point)):
        raise _refusal(
            rv.name,
            "has a transform that may cut off part of its prior",
            "Use the default transform, with pm.Truncated for any bounds",
        )
    if ordering is None:
        return 0.0
    if rv.owner.op.ndim_supp == 0:
        *batch, length = np.shape(point[rv])
        if _is_exchangeable(rv) and not ordering.positive:
            return -float(np.prod(batch) * special.gammaln(length + 1))
        if not set(ancestors(rv.owner.inputs)) & set(model.basic_RVs):
            return _log_chance_of_order(rv, chain, ordering, point[rv])
    raise _refusal(
        rv.name,
        "is ordered, and the share of its prior that is in order cannot be found",
        "Give its entries independent priors, either identical or with fixed parameters",
    )


def _is_exchangeable(rv: Variable) -> bool:
    """Say whether the entries along the last axis share all their parameters."""
    op = rv.owner.op
    if "RandomVariable" not in _kinds(rv) or any(op.ndims_params):
        return False
    return all(p.ndim == 0 or p.type.shape[-1] == 1 for p in op.dist_params(rv.owner))


def _is_default(transform: Any, rv: Variable, point: Mapping[Variable, Any]) -> bool:
    default = _default_transform(rv.owner.op, rv)
    if type(default) is not type(transform):
        return False
    images = [each.forward(rv, *rv.owner.inputs) for each in (default, transform)]
    return np.allclose(*evaluate(images, point))


def _log_chance_of_order(rv: Variable, chain: list[Any], ordering: Any, value: Array) -> float:
    """Integrate independent entries over the ordered region, on a grid of prior quantiles."""
    inputs, place = rv.owner.inputs, pt.dscalar()
    sample = change_dist_size(rv, max(_GRID // value.size, 200), expand=True)
    edge = pt.full(value.shape, place)
    for transform in chain:
        sample, edge = transform.forward(sample, *inputs), transform.backward(edge, *inputs)
    grid = np.unique(evaluate([sample], {})[0]).astype(float)
    grid = grid[np.isfinite(grid)]
    grid = np.append(0.0, grid[grid > 0]) if ordering.positive else grid
    try:
        replay = Replay([pm.logcdf(rv, edge)], {place: np.array(grid[0])})
    except NotImplementedError:
        raise _refusal(rv.name, "is ordered, but has no logcdf", "Give it another prior") from None
    cdfs = np.exp(np.concatenate([chunk[0] for chunk in replay.chunks({place: grid})]))
    cdfs = cdfs if ordering.ascending else cdfs[..., ::-1]
    fine, coarse = (_integrate(cdfs[::step], ordering.positive) for step in (1, 2))
    if not abs(fine - coarse) < 1e-3:
        raise _refusal(
            rv.name,
            "is ordered, but almost none of its prior is in order",
            "Put the prior's means in order",
        )
    return fine


def _integrate(cdfs: Array, from_first: bool) -> float:
    """Return the log chance of increasing entries, from their CDFs as grid x ... x entries.

    The chance that the first k are in order and below x is the integral, up to x, of that for
    k - 1 against the distribution of the k-th.
    """
    cdfs = np.concatenate([cdfs, np.ones_like(cdfs[:1])])
    cdfs = cdfs if from_first else np.concatenate([np.zeros_like(cdfs[:1]), cdfs])
    below, total = np.ones(cdfs.shape[:-1]), 0.0
    with np.errstate(all="ignore"):
        for masses in np.moveaxis(np.diff(cdfs, axis=0), -1, 0):
            below[1:], below[0] = np.cumsum(masses * (below[1:] + below[:-1]) / 2, axis=0), 0
            total += np.log(below[-1]).sum()
            below = below / below[-1]
    return float(total)
