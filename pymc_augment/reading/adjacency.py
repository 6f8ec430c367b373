"""Which areas of a map are neighbours."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from scipy import linalg, sparse

from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.evaluate import evaluate, kind, shared_inputs
from pymc_augment.reading.limits import MOST_DENSE_COORDINATES

_PLACE = {"ICARRV": 0, "CARRV": 1}
_LARGE = 500


def neighbours(rv: Variable) -> Any:
    """Return the checked sparse ``W`` of an ICAR or a CAR variable; None if it has no fixed one."""
    if (name := kind(rv.owner)) not in _PLACE:
        return None
    W = rv.owner.op.dist_params(rv.owner)[_PLACE[name]]
    if rv.ndim > 1 or any(
        v.owner and isinstance(v.owner.op, RandomVariable) for v in ancestors([W])
    ):
        return None
    while W.owner and (
        W.ndim > 2 and kind(W.owner) == "DimShuffle" or kind(W.owner) == "DenseFromSparse"
    ):
        W = W.owner.inputs[0]
    values = evaluate([W], {})[0]
    matrix = sparse.csr_array(
        values if sparse.issparse(values) else np.squeeze(values), dtype=float
    )
    fault, gaps = "", abs(matrix - matrix.T).tocoo()
    if not np.isfinite(matrix.data).all():
        fault = "its W holds NaN or inf. Put 0 where two areas are not neighbours"
    elif gaps.nnz and gaps.data.max() > 1e-8 * abs(matrix.data).max():
        i, j = (int(own[gaps.data.argmax()]) for own in gaps.coords)
        fault = (
            f"its W is not symmetric, since W[{i}, {j}] is {matrix[i, j]:g} and W[{j}, {i}] is "
            f"{matrix[j, i]:g}. Make them equal, for instance with np.maximum(W, W.T)"
        )
    elif name == "CARRV" and not (degree := matrix.sum(axis=0)).all():
        fault = (
            f"area {np.abs(degree).argmin()} has no neighbour, so pm.CAR has no density. Link it "
            "to its nearest area, or give it a pm.Normal of its own"
        )
    if fault:
        raise UnsupportedModelError(f"Cannot sample '{rv.name}': {fault}.")
    return matrix


def eigenvalues(matrix: Any) -> Array:
    """Return those of ``W`` over the degrees, which give a CAR's determinant at any ``alpha``."""
    scale = matrix.sum(axis=0) ** -0.5
    return linalg.eigvalsh(matrix.toarray() * scale * scale[:, None]).clip(-1, 1)


def large_map_density(rv: Variable, alpha_is_sampled: bool) -> Variable | None:
    """Return a large CAR's log density up to a constant, without PyMC's dense matrices."""
    mean, W, alpha, tau, _ = rv.owner.op.dist_params(rv.owner)
    if (matrix := neighbours(rv)) is None or matrix.shape[0] <= _LARGE or shared_inputs([W]):
        return None
    if (matrix.data < 0).any() or (alpha_is_sampled and matrix.shape[0] > MOST_DENSE_COORDINATES):
        return None
    pairs, away = matrix.tocoo(), rv - mean
    across = (pairs.data * away[pairs.row] * away[pairs.col]).sum()
    total = matrix.shape[0] * pt.log(tau) - tau * (
        (matrix.sum(axis=0) * away**2).sum() - alpha * across
    )
    if alpha_is_sampled:
        total += pt.log1p(-alpha * eigenvalues(matrix)).sum()
    return check_parameters(total.sum() / 2, abs(alpha) < 1, tau > 0)
