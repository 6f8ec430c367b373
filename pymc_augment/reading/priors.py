"""Write each Gaussian variable as an affine function of independent standard coordinates.

A centred ``Normal(mu, sd)`` becomes ``mu + sd * x``, which is what the non-centred spelling says
outright. From here on the two are the same model.
"""

from dataclasses import dataclass

import numpy as np
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.graph.basic import Variable
from scipy import linalg

from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.gaussian.prior import FLAT, LAPLACE, NORMAL, STUDENT
from pymc_augment.gaussian.tape import ONE, ZERO
from pymc_augment.reading.affine.interpreter import SMALL, Interpreter
from pymc_augment.reading.affine.scalars import record_cholesky
from pymc_augment.reading.affine.tensor import STATE, Affine
from pymc_augment.reading.evaluate import kind
from pymc_augment.reading.graph import ModelGraph, Unreadable
from pymc_augment.reading.limits import check_dense

_KINDS = {
    "NormalRV": NORMAL,
    "MvNormalRV": NORMAL,
    "ZeroSumNormalRV": NORMAL,
    "FlatRV": FLAT,
    "StudentTRV": STUDENT,
    "CauchyRV": STUDENT,
    "LaplaceRV": LAPLACE,
}


@dataclass(frozen=True)
class Coefficient:
    """A Gaussian variable's coordinates.

    Attributes
    ----------
    stored : Affine
        What the point holds for it, lower triangular in the coordinates.
    scales : ndarray
        Registers that the prior needs to be positive.
    zero_sum : bool
        ``stored`` has one more entry along its last axis than the point does, and sums to zero.
    """

    rv: Variable
    coordinates: Array
    kind: int
    stored: Affine
    scales: Array
    nu: Array | int = ONE
    zero_sum: bool = False


def is_gaussian(rv: Variable, graph: ModelGraph) -> bool:
    """Say whether a variable is normal or flat, given its parents and perhaps a latent scale."""
    name, transform = type(rv.owner.op).__name__, graph.transforms[rv]
    if name == "ZeroSumNormalRV":
        return type(transform) is ZeroSumTransform
    return name in _KINDS and transform is None and type(rv.owner.op).__module__.startswith("py")


def parameters(rv: Variable) -> list[Variable]:
    """Return a random variable's parameters."""
    return list(rv.owner.op.dist_params(rv.owner))


def degrees_of_freedom(rv: Variable) -> Variable | None:
    """Return a Student prior's ``nu``."""
    return parameters(rv)[0] if type(rv.owner.op).__name__ == "StudentTRV" else None


def read_prior(rv: Variable, first: int, reader: Interpreter, constrain: bool) -> Coefficient:
    """Give a variable its coordinates from ``first`` on, and enter it in ``reader.known``.

    ``constrain`` lets a zero-sum variable keep one coordinate an entry, so that it stays an index.
    """
    name = type(rv.owner.op).__name__
    shape = reader.values[reader.graph.values[rv]].shape
    if name == "ZeroSumNormalRV":
        return _zero_sum(rv, shape, first, reader, constrain)
    coordinates = first + np.arange(np.prod(shape, dtype=int)).reshape(shape)
    scales, nu = np.array(ONE), np.array(ONE)
    if name == "FlatRV":
        value = Affine.of_source(STATE, coordinates)
    elif name == "MvNormalRV":
        mean, covariance = parameters(rv)
        value = reader.read(mean) + _correlated(rv, coordinates, covariance, reader)
    else:
        *_, mean, scale = parameters(rv)
        scales = _scale(rv, scale, reader)
        value = reader.read(mean) + Affine.of_source(STATE, coordinates, scales)
        if (freedom := degrees_of_freedom(rv)) is not None:
            nu = _scale(rv, freedom, reader)
    reader.known[rv] = value
    return Coefficient(rv, coordinates, _KINDS[name], value, scales, nu)


def _scale(rv: Variable, scale: Variable, reader: Interpreter) -> Array:
    if not reader.graph.depends(scale):
        values = np.asarray(reader.values[scale])
        if not ((values > 0) & (values < np.inf)).all():
            raise UnsupportedModelError(
                f"Cannot sample '{rv.name}': a scale of its prior is not positive and finite. "
                "Give it one that is, or use pm.Flat."
            )
    return reader.registers(scale, f"the scale of '{rv.name}'")


def _correlated(
    rv: Variable, coordinates: Array, covariance: Variable, reader: Interpreter
) -> Affine:
    size, given = coordinates.shape[-1], _given_root(covariance, reader)
    role = f"the covariance of '{rv.name}'"
    if size <= SMALL:
        if not reader.graph.depends(covariance):
            root = reader.recorder.constants(_numeric_root(rv, covariance, given, reader))
        elif given is not None:
            root = np.where(np.tri(size, dtype=bool), reader.registers(given, role), ZERO)
        else:
            root = record_cholesky(reader.recorder, reader.registers(covariance, role))
        columns = (
            Affine.of_source(STATE, coordinates[..., [c]], root[..., c]) for c in range(size)
        )
        return sum(columns, Affine(coordinates.shape, ()))
    if not reader.is_numeric(covariance):
        owned = (v for v in reader.graph.depends(covariance) if not reader.is_numeric(v))
        raise Unreadable(owned, f"it enters {role}, which would be factored anew for each value")
    check_dense(f"'{rv.name}'", size)
    reader.baked |= reader.graph.depends(covariance)
    root = _numeric_root(rv, covariance, given, reader)
    if root.size > size * size:
        raise Unreadable([rv], "it has a batch of large covariance matrices")
    root = root.reshape(size, size)
    if np.count_nonzero(root) == size:  # Independent entries stay an index.
        gains = reader.recorder.constants(np.diag(root))
        return Affine.of_source(STATE, coordinates, gains)
    product = Affine.of_source(STATE, np.moveaxis(coordinates, -1, 0)).left_multiplied(root)
    return product.view(lambda array: np.moveaxis(array, 0, -1))


def _given_root(covariance: Variable, reader: Interpreter) -> Variable | None:
    """Return the ``chol`` that PyMC multiplied out, which is more accurate than factoring again."""
    while covariance.owner and kind(covariance.owner) == "DimShuffle":
        if not covariance.owner.op.is_left_expand_dims:
            return None
        covariance = covariance.owner.inputs[0]
    if covariance.owner is None or kind(covariance.owner) != "Dot":
        return None
    root, transposed = covariance.owner.inputs
    node = transposed.owner
    if node is None or kind(node) != "DimShuffle" or node.inputs[0] is not root:
        return None
    swaps = tuple(node.op.new_order) == (*range(root.ndim - 2), root.ndim - 1, root.ndim - 2)
    if not swaps:
        return None
    if not reader.graph.depends(root):
        return None if np.triu(reader.values[root], 1).any() else root
    if reader.is_numeric(root):
        tagged = getattr(root.tag, "lower_triangular", False)
        return root if tagged and not np.triu(reader.values[root], 1).any() else None
    small = reader.values[root].shape[-1] <= SMALL
    above = np.triu(reader.registers(root, "a covariance") != ZERO, 1) if small else np.array(True)
    return None if above.any() else root


def _numeric_root(
    rv: Variable, covariance: Variable, given: Variable | None, reader: Interpreter
) -> Array:
    try:
        if given is not None:
            root = np.asarray(reader.values[given], float)
        else:
            root = np.linalg.cholesky(np.asarray(reader.values[covariance], float))
        if np.isfinite(root).all() and np.diagonal(root, 0, -2, -1).all():
            return root
    except linalg.LinAlgError:
        pass
    raise UnsupportedModelError(
        f"Cannot sample '{rv.name}': its covariance is not finite and positive definite. "
        "Add a little jitter to the diagonal, as pm.gp.util.stabilize does."
    )


def _zero_sum(
    rv: Variable, shape: tuple[int, ...], first: int, reader: Interpreter, constrain: bool
) -> Coefficient:
    axes = reader.graph.transforms[rv].zerosum_axes
    scales = _scale(rv, parameters(rv)[0], reader)
    varies = bool(reader.graph.depends(parameters(rv)[0]))
    constrain = constrain and len(axes) == 1 and (varies or shape[-1] > 4 * SMALL)
    if constrain:
        shape = (*shape[:-1], shape[-1] + 1)
    coordinates = first + np.arange(np.prod(shape, dtype=int)).reshape(shape)
    value = stored = Affine.of_source(STATE, coordinates, scales)
    for axis in () if constrain else axes:
        check_dense(f"'{rv.name}'", shape[axis])
        moved = value.view(lambda array, axis=axis: np.moveaxis(array, axis, 0))  # type: ignore[misc]
        product = moved.left_multiplied(embed_zero_sum(np.eye(shape[axis])).T)
        value = product.view(lambda array, axis=axis: np.moveaxis(array, 0, axis))  # type: ignore[misc]
    reader.known[rv] = value
    return Coefficient(rv, coordinates, NORMAL, stored, scales, zero_sum=constrain)


def embed_zero_sum(free: Array) -> Array:
    """Reflect vectors, padded with a zero, onto the plane of zero sums, as PyMC's transform does."""
    total, length = free.sum(axis=-1, keepdims=True), free.shape[-1] + 1
    return np.concatenate([free - total / (length + length**0.5), -total / length**0.5], axis=-1)


def project_zero_sum(full: Array) -> Array:
    """Undo `embed_zero_sum`."""
    return full[..., :-1] - full[..., -1:] / (1 + full.shape[-1] ** 0.5)
