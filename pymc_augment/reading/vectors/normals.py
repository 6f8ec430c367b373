"""Record multivariate normal rows by a few that have the same cross-products."""

import math
from itertools import permutations
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_augment.compiling import Array
from pymc_augment.reading.graph import ModelGraph
from pymc_augment.reading.priors.distributions import distribution
from pymc_augment.reading.reverse import matrices
from pymc_augment.reading.reverse.walk import Walk
from pymc_augment.tape.reverse.ledger import Ledger, is_uniform
from pymc_augment.tape.reverse.linear import Terms, expanded
from pymc_augment.tape.reverse.operations import MUL
from pymc_augment.tape.reverse.quadratic import NONE, Squares
from pymc_augment.tape.tape import ONE, ZERO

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


def fewer_groups(ledger: Ledger, squares: Squares, table: Array) -> tuple[Squares, Array] | None:
    """Return a few groups with the same least sum of squares, if all have the same slopes.

    ``table`` is the residuals' `quadratic.slopes`. So are a factor model's rows shortened.
    """
    count, sizes = squares.entries.shape[1], np.bincount(squares.group)
    if not is_uniform(sizes) or (squares.entries == NONE).any():
        return None
    order = np.argsort(squares.group, kind="stable").reshape(count, -1)
    slopes, weights = table[1:, order], squares.weights[order]
    if (slopes != slopes[:, :1]).any() or (weights != weights[0]).any():
        return None
    errors, scales = table[0, order], np.full(order.shape[1], ONE)
    for k, own in enumerate(errors.T):
        for one, other in permutations(ledger.operands[own, :2].T):
            if (ledger.operation[own] == MUL).all() and is_uniform(one):
                errors[:, k], scales[k] = other, one[0]
                break
    counts = (errors != ZERO).any(axis=0)
    if not counts.any() or (found := _reduced(ledger, errors[:, counts])) is None:
        return None
    few, kept = np.full((len(found), counts.size), ZERO), order[: len(found)].ravel()
    few[:, counts] = ledger.apply("mul", found, scales[counts])
    own = Squares(
        squares.others,
        few.ravel(),
        squares.weights[kept],
        squares.group[kept],
        squares.entries[:, : len(few)],
    )
    return own, np.vstack([few.ravel(), table[1:, kept]])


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
    factor = np.asarray(np.linalg.qr(data, mode="r"))
    return np.column_stack(
        [ledger.product(ledger.constants(factor[:, at]), leaves[:, None]) for leaves, at in parts]
    )
