"""The PyMC distributions that a cumulative regression is made of."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, Discrete, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import logistic, normal
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.utils import normalize_size_param
from scipy.special import log_ndtr, ndtri_exp

from pymc_augment.compiling import Array
from pymc_augment.ordinal.jump.structures import EXCLUDED, NPO, PO, StructurePrior


def _log_normal_cdf(x: TensorVariable) -> TensorVariable:
    """Both branches stay finite everywhere, so the gradient does too."""
    below = x < 0
    left, right = pt.where(below, -x, 0.0) / np.sqrt(2), pt.where(below, 0.0, x) / np.sqrt(2)
    return pt.where(below, pt.log(pt.erfcx(left) / 2) - left**2, pt.log1p(-pt.erfc(right) / 2))


class StructureRV(RandomVariable):
    """The fields of a `StructurePrior`, and its log normaliser, give a structure."""

    name = "structure"
    signature = "(k,s),(k),(r,p),()->(k)"
    dtype = "int64"
    _print_name = ("Structure", "\\operatorname{Structure}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *inputs: Any) -> Array:
        *fields, normaliser, size = inputs
        draw = np.vectorize(lambda *at: StructurePrior(*at[:3]).draw(rng), signature=cls.signature)
        return draw(*fields, normaliser + np.zeros(size or ()))


class Structure(Discrete):
    """The structure of each column."""

    rv_op = StructureRV()

    @classmethod
    def dist(cls, prior: StructurePrior, **kwargs: Any) -> TensorVariable:
        fields = prior.log_weights, prior.term_of, prior.requires, prior.log_normaliser()
        return super().dist([pt.as_tensor(np.asarray(field)) for field in fields], **kwargs)

    def support_point(rv: Any, size: Any, log_weights: Any, *rest: Any) -> TensorVariable:
        return pt.where(pt.isinf(log_weights[..., PO]), NPO, PO).astype("int64")

    def logp(value: Any, log_weights: Any, _: Any, requires: Any, constant: Any) -> TensorVariable:
        weights = pt.where(pt.eq(value[..., None], np.arange(3)), log_weights, 0.0)
        known = pt.all((value >= EXCLUDED) & (value <= NPO), axis=-1)
        orphans = (value[..., requires[:, 0]] > EXCLUDED) & (value[..., requires[:, 1]] < PO)
        total = weights.sum(axis=(-2, -1)) - constant
        return pt.where(known & ~pt.any(orphans, axis=-1), total, -np.inf)


class CutpointsRV(RandomVariable):
    """Normals, each truncated below at the one before plus its least gap.

    The first least gap is not used. The starting values play no part in the distribution.
    """

    name = "cutpoints"
    signature = "(t),(),(t)->(t)"
    dtype = "floatX"
    _print_name = ("Cutpoints", "\\operatorname{Cutpoints}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *inputs: Any) -> Array:
        least_gaps, sigma, _, size = inputs
        batch = np.broadcast_shapes(size or (), least_gaps.shape[:-1], np.shape(sigma))
        cutpoints = np.empty((*batch, least_gaps.shape[-1]))
        previous = np.full(batch, -np.inf)
        for position in range(least_gaps.shape[-1]):
            floor = previous + least_gaps[..., position]
            log_tail = log_ndtr(-floor / sigma) - rng.standard_exponential(batch)
            previous = np.maximum(-sigma * ndtri_exp(log_tail), np.nextafter(floor, np.inf))
            cutpoints[..., position] = previous
        return cutpoints


class Cutpoints(Continuous):
    """The cut-points given the coefficients."""

    rv_op = CutpointsRV()

    @classmethod
    def dist(cls, least_gaps: Any, sigma: float, start: Array, **kwargs: Any) -> TensorVariable:
        parameters = [least_gaps, pt.as_tensor(np.float64(sigma)), pt.as_tensor(start)]
        return super().dist(parameters, **kwargs)

    def support_point(rv: Any, size: Any, least_gaps: Any, _: Any, start: Any) -> TensorVariable:
        return (start + pt.cumsum(least_gaps, axis=-1)).astype(rv.dtype)

    def logp(value: Any, least_gaps: Any, sigma: Any, _: Any) -> TensorVariable:
        floors = value[..., :-1] + least_gaps[..., 1:]
        density = (-0.5 * (value / sigma) ** 2 - pt.log(sigma * np.sqrt(2 * np.pi))).sum(axis=-1)
        density -= _log_normal_cdf(-floors / sigma).sum(axis=-1)
        return pt.where(pt.all(value[..., 1:] > floors, axis=-1), density, -np.inf)


class RoomTransform(Transform):
    """The first cut-point, then the log of what each gap has over its least: NUTS sees no wall.

    It also carries the regression, through those of PyMC's model transforms that drop tags.
    """

    name = "room"
    ndim_supp = 1

    def __init__(self, regression: Any) -> None:
        self.regression = regression

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        rooms = value[..., 1:] - value[..., :-1] - inputs[2][..., 1:]
        return pt.concatenate([value[..., :1], pt.log(rooms)], axis=-1).astype(value.dtype)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        gaps = pt.exp(value[..., 1:]) + inputs[2][..., 1:]
        increments = pt.concatenate([value[..., :1], gaps], axis=-1)
        return pt.cumsum(increments, axis=-1).astype(value.dtype)

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return value[..., 1:].sum(axis=-1)


class _CumulativeRV(SymbolicRandomVariable):
    """The number of thresholds that lie below the offset plus noise."""

    extended_signature = "[rng],[size],(t),()->[rng],()"
    noise: Any

    @classmethod
    def rv_op(cls, thresholds: Any, offset: Any, *, size: Any = None, rng: Any = None) -> Any:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        shape = pt.broadcast_shape(thresholds[..., 0], offset) if rv_size_is_none(size) else size
        next_rng, noise = cls.noise.make_node(rng, shape, 0.0, 1.0).outputs
        level = (thresholds < (offset + noise)[..., None]).sum(axis=-1)
        inputs = [rng, size, thresholds, offset]
        return cls(inputs=inputs, outputs=[next_rng, level])(*inputs)


class CumulativeLogitRV(_CumulativeRV):
    name = "cumulative_logit"
    noise = logistic
    _print_name = ("CumulativeLogit", "\\operatorname{CumulativeLogit}")


class CumulativeProbitRV(_CumulativeRV):
    name = "cumulative_probit"
    noise = normal
    _print_name = ("CumulativeProbit", "\\operatorname{CumulativeProbit}")


def _neighbours(value: Any, thresholds: Any) -> tuple[Any, Any, Any, Any, Any]:
    """Return the thresholds around each level, whether each exists, and whether the level does."""
    count = thresholds.shape[-1]
    extra = max(value.ndim + 1 - thresholds.ndim, 0)
    thresholds = pt.shape_padleft(thresholds, extra)
    value = pt.shape_padleft(value, thresholds.ndim - 1 - value.ndim).astype("int64")
    lower, upper = (
        pt.take_along_axis(thresholds, pt.clip(index, 0, count - 1)[..., None], axis=-1)[..., 0]
        for index in (value - 1, value)
    )
    return lower, upper, value > 0, value < count, (value >= 0) & (value <= count)


def _middle_level(rv: Any, size: Any, thresholds: Any, offset: Any) -> TensorVariable:
    level = (thresholds < offset[..., None]).sum(axis=-1)
    return level if rv_size_is_none(size) else pt.full(size, level)


class _Cumulative(Discrete):
    @classmethod
    def dist(cls, thresholds: Any, offset: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([thresholds, offset], **kwargs)


class CumulativeLogit(_Cumulative):
    """A level, with ``logit P(level <= j) = thresholds[j] - offset``."""

    rv_type = CumulativeLogitRV
    rv_op = CumulativeLogitRV.rv_op
    support_point = _middle_level

    def logp(value: Any, thresholds: Any, offset: Any) -> TensorVariable:
        lower, upper, has_lower, has_upper, known = _neighbours(value, thresholds)
        gap = pt.where(has_lower & has_upper, upper - lower, np.inf)
        total = pt.log(-pt.expm1(-gap))
        total -= has_lower * pt.softplus(lower - offset) + has_upper * pt.softplus(offset - upper)
        return pt.where(known & (gap > 0), total, -np.inf)


class CumulativeProbit(_Cumulative):
    """A level, with ``probit P(level <= j) = thresholds[j] - offset``."""

    rv_type = CumulativeProbitRV
    rv_op = CumulativeProbitRV.rv_op
    support_point = _middle_level

    def logp(value: Any, thresholds: Any, offset: Any) -> TensorVariable:
        lower, upper, has_lower, has_upper, known = _neighbours(value, thresholds)
        inner = has_lower & has_upper
        # Reflect the interval to lie mostly below zero, where the log CDF keeps its precision.
        reflected = pt.where(inner, lower + upper > 2 * offset, has_lower)
        near = pt.where(reflected, offset - lower, upper - offset)
        gap = pt.where(inner, upper - lower, 1.0)
        log_near = _log_normal_cdf(near)
        log_ratio = pt.where(inner, _log_normal_cdf(near - gap) - log_near, -np.inf)
        return pt.where(known & (gap > 0), log_near + pt.log(-pt.expm1(log_ratio)), -np.inf)
