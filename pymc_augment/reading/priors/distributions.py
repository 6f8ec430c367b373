"""The distributions that count as Gaussian, and the reading of each."""

import numpy as np
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import linalg

from pymc_augment.compiling import Array
from pymc_augment.gaussian.prior import FLAT, LAPLACE, NORMAL, STUDENT
from pymc_augment.reading import limits
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.affine.recorder import Recorder
from pymc_augment.reading.affine.tensor import STATE, Affine, join
from pymc_augment.reading.evaluate import kind
from pymc_augment.reading.graph import ModelGraph, Unreadable
from pymc_augment.reading.priors import fields
from pymc_augment.reading.priors.coefficient import (
    Coefficient,
    Sums,
    number_coordinates,
    read_mean,
    read_scale,
)
from pymc_augment.reading.priors.covariance import correlated
from pymc_augment.reading.priors.zero_sum import read_zero_sum
from pymc_augment.tape.tape import ONE, ZERO

_INDEPENDENT = {
    "NormalRV": NORMAL,
    "FlatRV": FLAT,
    "StudentTRV": STUDENT,
    "CauchyRV": STUDENT,
    "LaplaceRV": LAPLACE,
}
_MAPS = {"ICARRV": fields.read_intrinsic, "CARRV": fields.read_conditional}
_SERIES = {"RandomWalkRV": fields.read_walk, "AutoRegressiveRV": fields.read_autoregression}


def distribution(rv: Variable) -> str:
    """Name a random variable's class, unless it is a user's own, which may have any density."""
    op = type(rv.owner.op)
    return op.__name__ if op.__module__.startswith(("pymc.", "pytensor.")) else ""


def _parts(rv: Variable) -> list[Variable]:
    """Return the distributions that a series is made of, or else the variable itself."""
    name, inputs = distribution(rv), rv.owner.inputs
    return {"RandomWalkRV": inputs[:2], "AutoRegressiveRV": inputs[2:3]}.get(name, [rv])


def is_gaussian(rv: Variable, graph: ModelGraph) -> bool:
    """Say whether a variable is normal or flat, given its parents and perhaps a latent scale."""
    name, transform = distribution(rv), graph.transforms[rv]
    if name == "ZeroSumNormalRV":
        return type(transform) is ZeroSumTransform
    independent = all(distribution(part) in _INDEPENDENT for part in _parts(rv))
    return transform is None and (independent or name in ("MvNormalRV", *_MAPS))


def student_constant(coefficient: Coefficient, recorder: Recorder) -> Array:
    """Record the terms of a prior that depend on sampled degrees of freedom alone."""
    every = np.broadcast_to(coefficient.nu, coefficient.coordinates.shape)
    nu, counts = np.unique(every[recorder.is_owned(every)], return_counts=True)
    do, half = recorder.apply, recorder.constants(0.5)
    halved = do("mul", nu, half)
    ratio = do("sub", do("gammaln", do("add", halved, half)), do("gammaln", halved))
    return do("mul", do("sub", ratio, do("mul", half, do("log", nu))), recorder.constants(counts))


def dirichlet_terms(rv: Variable, logs: Array, reader: Interpreter) -> Array:
    """Record a Dirichlet's log density with its transform's Jacobian, as a term for each entry."""
    do, total = reader.recorder.apply, reader.recorder.total
    powers = np.broadcast_to(read_scale(rv, _parameters(rv)[0], reader), logs.shape)
    constant = do("sub", do("gammaln", total(powers)), total(do("gammaln", powers)))
    checks = do("switch", do("lt", ZERO, powers), ZERO, reader.recorder.constants(np.nan))
    return np.r_[do("mul", powers, logs), constant, np.unique(checks)]


def _parameters(rv: Variable) -> list[Variable]:
    return list(rv.owner.op.dist_params(rv.owner))


def read_prior(rv: Variable, first: int, reader: Interpreter, sums: Sums) -> Coefficient:
    """Give a variable its coordinates from ``first`` on, and enter it in ``reader.known``."""
    name = distribution(rv)
    if name == "ZeroSumNormalRV":
        return read_zero_sum(rv, first, reader, sums)
    coordinates = number_coordinates(first, reader.values[reader.graph.values[rv]].shape)
    may_link = sums is Sums.CONSTRAINED and coordinates.size > limits.SHORT_SERIES
    is_normal = all(distribution(part) in ("NormalRV", "FlatRV") for part in _parts(rv))
    if name in _MAPS:
        if sums is not Sums.CONSTRAINED:
            raise Unreadable(
                [rv], "it is a field, and some row reads several of its areas, or none"
            )
        coefficient = _MAPS[name](rv, coordinates, reader)
    elif may_link and is_normal and name in _SERIES:
        coefficient = _SERIES[name](rv, coordinates, reader)
    elif may_link and name == "NormalRV" and (sums_of := _summed(rv, coordinates, reader.graph)):
        coefficient = fields.read_differences(rv, coordinates, reader, *sums_of)
    elif name == "MvNormalRV":
        mean, covariance = _parameters(rv)
        location = read_mean(rv, mean, reader)
        noise, positive = correlated(rv, coordinates, covariance, reader)
        coefficient = Coefficient(rv, coordinates, NORMAL, location + noise, positive)
    elif name in _INDEPENDENT:
        coefficient = _independent(rv, rv, coordinates, reader)
    else:
        coefficient = _series(rv, coordinates, reader)
    if coefficient.stored.shape != coordinates.shape:
        raise ValueError(f"the parameters of '{rv.name}' do not have its shape")
    reader.known[rv] = coefficient.stored
    return coefficient


def _summed(rv: Variable, coordinates: Array, graph: ModelGraph) -> tuple[int, int] | None:
    """Count the long, nested cumulative sums that a variable enters, and give their axis."""
    every = ancestors([parent for own in graph.observed for parent in own.owner.inputs])
    sums = [v for v in every if v.owner and kind(v.owner) == "CumOp" and v.ndim == rv.ndim]
    if not (sums := [v for v in sums if rv in ancestors([v], graph.definitions)]):
        return None
    order, axis = (
        max(len(set(sums) & set(ancestors([v]))) for v in sums),
        sums[0].owner.op.axis or 0,
    )
    return (order, axis) if coordinates.shape[axis] > limits.SHORT_SERIES else None


def _independent(
    rv: Variable, part: Variable, coordinates: Array, reader: Interpreter
) -> Coefficient:
    law = _INDEPENDENT[distribution(part)]
    if law == FLAT:
        return Coefficient(
            rv, coordinates, law, Affine.of_source(STATE, coordinates), np.array(ONE)
        )
    *freedom, mean, scale = _parameters(part)
    scales = read_scale(rv, scale, reader)
    value = read_mean(rv, mean, reader) + Affine.of_source(STATE, coordinates, scales)
    nu = read_scale(rv, freedom[0], reader) if freedom else ONE
    return Coefficient(rv, coordinates, law, value, scales, nu)


def _series(rv: Variable, coordinates: Array, reader: Interpreter) -> Coefficient:
    """Read a random walk or an autoregression as a filter of independent innovations."""
    length = coordinates.shape[-1]
    if length > limits.MOST_SERIES:
        raise Unreadable(
            [rv],
            f"it is a series of more than {limits.MOST_SERIES:,} steps, and either they are not "
            "normal or a row reads several of them",
        )
    if distribution(rv) == "RandomWalkRV":
        # PyMC puts time first in the parts, and last in the walk.
        by_time = np.moveaxis(coordinates, -1, 0)
        start, rest = (
            _independent(rv, part, own, reader)
            for part, own in zip(_parts(rv), np.split(by_time, [1]), strict=True)
        )
        axis, weights, varies = 0, np.tri(length), False
    else:
        start, rest, weights = _autoregression(rv, coordinates, reader)
        axis, varies = -1, bool(reader.graph.depends(rv.owner.inputs[0]))

    def joined(arrays: list[Array]) -> Array:
        return np.moveaxis(np.concatenate(arrays, axis), axis, -1)

    parts = start, rest
    return Coefficient(
        rv,
        coordinates,
        joined([np.broadcast_to(part.kind, part.coordinates.shape) for part in parts]),
        join([part.stored for part in parts], joined).along(-1, weights, varies),
        np.concatenate([part.scales.ravel() for part in parts]),
        joined([np.broadcast_to(part.nu, part.coordinates.shape) for part in parts]),
    )


def _autoregression(
    rv: Variable, coordinates: Array, reader: Interpreter
) -> tuple[Coefficient, Coefficient, Array]:
    """Return the first values, the innovations, and the matrix that filters them.

    That holds registers if the coefficients are sampled.
    """
    op, length = rv.owner.op, coordinates.shape[-1]
    rho, scale, initial = rv.owner.inputs[:3]
    values = np.asarray(reader.values[rho], float).ravel()
    if values.size != op.ar_order + op.constant_term:
        raise Unreadable([rv], "it is a batch of series with coefficients of their own")
    registers = reader.registers(rho, f"the autoregression of '{rv.name}'").ravel()
    first, later = np.split(coordinates, [op.ar_order], axis=-1)
    scales = read_scale(rv, scale, reader)[..., None]
    innovations = Affine.of_source(STATE, later, scales)
    if op.constant_term:
        innovations += Affine.of_registers(registers[0, ...])
    if reader.graph.depends(rho):
        weights = _record_filter(reader.recorder, registers[-op.ar_order :], length)
    else:
        band = np.eye(length)
        for lag, coefficient in enumerate(values[-op.ar_order :], 1):
            band[op.ar_order :] -= coefficient * np.eye(length, k=-lag)[op.ar_order :]
        weights = linalg.solve_triangular(band, np.eye(length), lower=True)
    rest = Coefficient(rv, later, NORMAL, innovations, scales)
    return _independent(rv, initial, first, reader), rest, weights


def _record_filter(recorder: Recorder, rho: Array, length: int) -> Array:
    """Record how a series follows each first value and each innovation, which all echo alike."""
    order = rho.size
    echoes = np.where(np.eye(length, order + 1), ONE, ZERO)
    for time in range(order, length):
        for lag, coefficient in enumerate(rho, 1):
            earlier = recorder.apply("mul", coefficient, echoes[time - lag])
            echoes[time] = recorder.apply("add", echoes[time], earlier)
    later = linalg.toeplitz(echoes[:, order], np.full(length - order, ZERO))
    return np.hstack([echoes[:, :order], later])
