"""Record multivariate normal rows by a few that have the same cross-products."""

import math
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_augment.compiling import Array
from pymc_augment.reading.graph import ModelGraph
from pymc_augment.reading.priors.distributions import distribution
from pymc_augment.reading.reverse import matrices
from pymc_augment.reading.reverse.walk import Walk
from pymc_augment.tape.reverse.ledger import Ledger
from pymc_augment.tape.reverse.linear import Terms, expanded

_MOST_COLUMNS, _MOST_ENTRIES = 600, 30_000_000


def shortened(graph: ModelGraph, walk: Walk, owner: Variable) -> Array | None:
    """Return the terms of an observed ``MvNormal`` in fewer rows, if its mean is a regression.

    The rows reach the covariance only through the errors' cross-products. The errors are the data's
    columns times some coefficients, so the triangular factor of those columns serves as well.
    """
    if distribution(owner) != "MvNormalRV" or owner not in graph.observed or owner in graph.weights:
        return None
    graphs = graph.definitions[owner], *owner.owner.op.dist_params(owner.owner)
    y, mean, cov = (walk.registers(walk[graph.of_values(each)]) for each in graphs)
    ledger, size = walk.ledger, y.shape[-1]
    if cov.size != size**2:
        return None
    errors = ledger.apply("sub", y, mean).reshape(-1, size)
    if (few := _reduced(ledger, errors)) is None:
        return None
    root = matrices.cholesky(ledger, cov.reshape(size, size))
    whitened = matrices.solved(ledger, root, few.T, is_lower=True).ravel()
    do, number = ledger.apply, ledger.constants
    return np.r_[
        do("mul", number(-0.5), do("mul", whitened, whitened)),
        do("mul", number(-len(errors)), do("log", np.diag(root))),
        number(-0.5 * math.log(2 * math.pi) * errors.size),
    ]


def _reduced(ledger: Ledger, errors: Array) -> Array | None:
    rows, columns, parts = len(errors), dict[bytes, int](), list[Any]()
    for own in errors.T:
        terms = expanded(ledger, Terms(np.arange(rows), own, np.ones(rows)))
        leaves, which = np.unique(terms.register, return_inverse=True)
        if 2 * leaves.size > rows or leaves.size * rows > _MOST_ENTRIES or not leaves.size:
            return None
        design = sparse.csr_array((terms.weight, (which, terms.row)), (leaves.size, rows)).toarray()
        parts.append((leaves, [columns.setdefault(c.tobytes(), len(columns)) for c in design]))
        if len(columns) > min(rows // 2, _MOST_COLUMNS, _MOST_ENTRIES // rows):
            return None
    data = np.column_stack([np.frombuffer(column) for column in columns])
    if not np.isfinite(data).all():
        return None
    factor = np.linalg.qr(data, mode="r")
    return np.column_stack(
        [ledger.product(ledger.constants(factor[:, at]), leaves[:, None]) for leaves, at in parts]
    )
