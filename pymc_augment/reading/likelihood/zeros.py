"""Two-part outcomes: zero-inflated counts, and hurdles. ``psi`` is the chance of the other part."""

from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import mixture
from pymc.distributions.truncated import TruncatedRV
from pytensor.tensor.variable import TensorVariable

from pymc_augment.compiling import Array
from pymc_augment.families.pair import Pair
from pymc_augment.reading import graph
from pymc_augment.reading.evaluate import kind
from pymc_augment.reading.likelihood.algebra import ONE, as_cdf
from pymc_augment.reading.likelihood.binomial import Binary, Binomial
from pymc_augment.reading.likelihood.constants import constant_value
from pymc_augment.reading.likelihood.continuous import Measurement
from pymc_augment.reading.likelihood.counts import NegativeBinomial, Poisson
from pymc_augment.reading.likelihood.distributions import Values, read_distribution, reads
from pymc_augment.reading.likelihood.entries import Entries, fixed_value, joined
from pymc_augment.reading.likelihood.links import Links
from pymc_augment.reading.likelihood.predictors import Predictors
from pymc_augment.reading.likelihood.refusals import Refusal
from pymc_augment.reading.outcomes import Likelihood, Observations, Observed

_RELIABLE = -12.0  # Below this, PyMC's 1 - psi has lost digits.
_CERTAIN = 700.0
_MIXTURE = "it is a mixture, and the steps take only zero-inflated counts and hurdles"


class _Inflated(Likelihood):
    """A count's rule, with the gate as a second predictor. The link is the gate's."""

    joint = Pair
    via_probability = is_log_concave = False

    def doubts(self, values: graph.Values, theirs: Array) -> Array:
        is_zero = np.ravel(values[self.observed]) == 0
        lost = np.where(theirs > _RELIABLE, np.exp(-theirs), np.nan)
        return np.where(is_zero | ~np.isfinite(theirs), lost, np.exp(np.minimum(-theirs, 50)))


class InflatedPoisson(_Inflated, Poisson):
    outcome = "zero-inflated Poisson"


class InflatedNegativeBinomial(_Inflated, NegativeBinomial):
    outcome = "zero-inflated negative binomial"


class InflatedBinomial(_Inflated, Binomial):
    outcome = "zero-inflated binomial"
    each_trial = None


class _Positive(Likelihood):
    """A count's rule, given that the count is not zero."""

    def observe(self, rows: Observations, data: Observed) -> list[Observed]:
        if (zeros := np.ravel(data.y) == 0).any():
            raise self.error(f"row {zeros.argmax()} is 0, below its limit", "Drop that row")
        return super().observe(rows, data)  # type: ignore[safe-super]

    def doubts(self, values: graph.Values, theirs: Array) -> Array:
        """PyMC subtracts the chance of a zero from one."""
        rarity = np.exp(-values[self.etas[0]]) + sum(1 / values[v] for v in self.shapes.values())
        rarity = np.ravel(np.broadcast_to(rarity, np.shape(values[self.rv])))
        return np.where(np.isfinite(theirs) & (rarity < 1e9), rarity, np.nan)


class PositivePoisson(_Positive, Poisson):
    outcome = "positive Poisson"


class PositiveNegativeBinomial(_Positive, NegativeBinomial):
    outcome = "positive negative binomial"
    is_log_concave = False


class Gate(Binary):
    """Whether a hurdle's outcome is other than zero."""

    outcome = "hurdle"

    def doubts(self, values: graph.Values, theirs: Array) -> Array:
        return np.where(np.isfinite(theirs), 0.0, np.nan)


@dataclass(frozen=True, eq=False)
class Hurdle(Likelihood):
    """Two independent likelihoods: the gate on all rows, and another on those that pass it."""

    parts: tuple[Likelihood, ...] = ()

    outcome = "hurdle"

    @property
    def pieces(self) -> tuple[Likelihood, ...]:
        return tuple(replace(part, rv=self.rv, weights=self.weights) for part in self.parts)

    def observe(self, rows: Observations, data: Observed) -> list[Observed]:
        raise NotImplementedError("Only its pieces have rows.")


_INFLATED: dict[type, type[Likelihood]] = {
    Poisson: InflatedPoisson,
    NegativeBinomial: InflatedNegativeBinomial,
    Binomial: InflatedBinomial,
}
_POSITIVE: dict[type, type[Likelihood]] = {
    Poisson: PositivePoisson,
    NegativeBinomial: PositiveNegativeBinomial,
}


def _parts(rv: TensorVariable, values: Values) -> tuple[str, TensorVariable, Likelihood]:
    """Return the gate's link and predictor, and the likelihood of the part that is not zero."""
    _, weights, *components = rv.owner.inputs
    point = components[0].owner
    if len(components) != 2 or kind(point) != "DiracDeltaRV":
        raise Refusal(_MIXTURE)
    if constant_value(Entries.whole(point.op.dist_params(point)[0])) != 0:
        raise Refusal(_MIXTURE)
    against, psi = _stacked(weights)
    predictors = Predictors(values)
    if predictors.form(Entries.whole(against)) + predictors.form(Entries.whole(psi)) != ONE:
        raise Refusal("its weights are not written as [1 - psi, psi]", "Write them so")
    other = read_distribution(components[1], values)
    found = as_cdf(Links(predictors).form(Entries.whole(psi)))
    if found and found.link != "t":
        return found.link, predictors.build(found.argument, psi.ndim), other
    # A psi of exactly 0 or 1 is valid, and gets log odds that no row can tell from infinite.
    return "logit", pt.clip(pt.log(psi) - pt.log1p(-psi), -_CERTAIN, _CERTAIN), other


def _stacked(weights: TensorVariable) -> list[TensorVariable]:
    """Undo ``pt.stack`` of two tensors along a new last axis."""
    weights = Entries.whole(weights).unshuffled().variable
    node = weights.owner
    if weights.type.shape[-1] == 2 and weights.ndim == 1:
        if (fixed := fixed_value(weights)) is not None:
            return [pt.constant(own, dtype="float64") for own in fixed]
        if node and kind(node) == "MakeVector":
            return list(node.inputs)
    axis, pieces = joined(node) if node and kind(node) == "Join" else (None, [])
    if axis == weights.ndim - 1 and [own.broadcastable[-1] for own in pieces] == [True, True]:
        return [own.dimshuffle(*range(own.ndim - 1)) for own in pieces]
    raise Refusal("its weights are not written as [1 - psi, psi]", "Write them so")


@reads(mixture.MixtureRV, "zero-inflated count")
def _inflated(rv: TensorVariable, values: Values, *parameters: TensorVariable) -> Likelihood:
    link, gate, count = _parts(rv, values)
    if type(count) not in _INFLATED or count.link not in ("log", "logit"):
        raise Refusal(
            "its counts are not Poisson, negative binomial, or binomial with a logit link"
        )
    return _INFLATED[type(count)](rv, link, (*count.etas, gate), count.shapes, count.givens)


@reads(mixture._HurdleRV, "hurdle")
def _hurdle(rv: TensorVariable, values: Values, *parameters: TensorVariable) -> Likelihood:
    link, eta, other = _parts(rv, values)
    if other.joint or other.givens or not isinstance(other, Measurement | _Positive):
        raise Refusal("the part beyond its hurdle has a second predictor, or is not one they know")
    gate = Gate(rv, link, (eta,), recode=_passes)
    beyond = replace(other, recode=_one_for_zero, picks=_passes)
    return Hurdle(rv, link, (eta, *other.etas), other.shapes, parts=(gate, beyond))


def _passes(y: TensorVariable) -> TensorVariable:
    return pt.neq(y, 0)


def _one_for_zero(y: TensorVariable) -> TensorVariable:
    return pt.switch(pt.eq(y, 0), 1, y)


@reads(TruncatedRV)
def _truncated(rv: TensorVariable, values: Values, *parameters: TensorVariable) -> Likelihood:
    *inputs, lower, upper = rv.owner.inputs
    limits = [constant_value(Entries.whole(limit)) for limit in (lower, upper)]
    if limits == [1, np.inf]:
        count = read_distribution(
            rv.owner.op.base_rv_op.make_node(*inputs).default_output(), values
        )
        if type(count) in _POSITIVE:
            return _POSITIVE[type(count)](rv, count.link, count.etas, count.shapes)
    raise Refusal("it is truncated, and the steps take that only for counts of at least one")
