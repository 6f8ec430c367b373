"""Products of matrices on a reversible tape, and small factorisations, a column at a time."""

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_augment.compiling import Array
from pymc_augment.reading.affine import scalars
from pymc_augment.reading.evaluate import kind
from pymc_augment.tape.reverse.ledger import FEW, CannotRecord, Ledger
from pymc_augment.tape.reverse.operations import ADD, MUL, SUB
from pymc_augment.tape.tape import ONE, ZERO

RULES = frozenset({"Cholesky", "SolveTriangular", "CholeskySolve", "PosDefMatrix", "MatrixInverse"})


def product(ledger: Ledger, left: Array, right: Array) -> Array:
    """Record ``left @ right``."""
    if right.ndim == 1:
        return product(ledger, left, right[:, None])[..., 0]
    if left.ndim == 1:
        return product(ledger, left[None], right)[..., 0, :]
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    shape = *batch, left.shape[-2], right.shape[-1]
    if not (left.size and right.size):
        return np.full(shape, ZERO)
    if np.prod(right.shape[:-2]) == 1:
        rows = left.reshape(-1, left.shape[-1])
        return ledger.product(rows, right.reshape(right.shape[-2:])).reshape(shape)
    if np.prod(left.shape[:-2]) == 1:
        return product(ledger, right.swapaxes(-1, -2), left.swapaxes(-1, -2)).swapaxes(-1, -2)
    if np.prod(batch) < FEW:
        lefts, rights = (np.broadcast_to(m, batch + m.shape[-2:]) for m in (left, right))
        return np.reshape([ledger.product(lefts[i], rights[i]) for i in np.ndindex(batch)], shape)
    return small_product(ledger, left, right)


def small_product(ledger: Ledger, left: Array, right: Array) -> Array:
    """Record the products of many small matrices, entry by entry."""
    products = ledger.apply("mul", left[..., None], right[..., None, :, :])
    return ledger.folded("add", np.moveaxis(products, -2, 0))


def apply(ledger: Ledger, node: Apply, operands: list[Array]) -> list[Array]:
    """Record one of `RULES`, on the last two axes."""
    op, name, matrix = getattr(node.op, "core_op", node.op), kind(node), operands[0]
    is_fixed = ledger.are_constant(matrix)
    if matrix.shape[-1] > ledger.largest_matrix and not is_fixed:
        raise CannotRecord("it factors a large matrix")
    if name == "PosDefMatrix":
        is_positive = ledger.apply("lt", ZERO, scalars.record_pivots(ledger, matrix))
        return [ledger.folded("mul", np.moveaxis(is_positive, -1, 0))]
    if name == "MatrixInverse":
        # With no pivoting, this is safe only for a symmetric matrix, such as a precision.
        if not (_is_symmetric(ledger, matrix) or _is_gram(node.inputs[0])):
            raise CannotRecord("it inverts a matrix that is not known to be symmetric")
        inverse = scalars.record_inverse(ledger, matrix)
        return [np.where(np.tri(matrix.shape[-1], dtype=bool), inverse, inverse.swapaxes(-1, -2))]
    if name == "Cholesky":
        root = cholesky(ledger, matrix if op.lower else matrix.swapaxes(-1, -2))
        return [root if op.lower else root.swapaxes(-1, -2)]
    right = operands[1][..., None] if op.b_ndim == 1 else operands[1]
    if getattr(op, "unit_diagonal", False):
        matrix = np.where(np.eye(matrix.shape[-1], dtype=bool), ONE, matrix)
    if name == "CholeskySolve":
        root = matrix if op.lower else matrix.swapaxes(-1, -2)
        found = solved(ledger, root.swapaxes(-1, -2), solved(ledger, root, right, True), False)
    else:
        found = solved(ledger, matrix, right, op.lower)
    return [found[..., 0] if op.b_ndim == 1 else found]


def _is_symmetric(ledger: Ledger, matrix: Array) -> bool:
    """Say whether the entries on both sides of the diagonal come from the same steps."""
    pairs = np.stack([matrix.ravel(), matrix.swapaxes(-1, -2).ravel()])
    while (pairs := np.unique(pairs[:, pairs[0] != pairs[1]], axis=1)).size:
        (one, other), operation = ledger.known_values(pairs), ledger.operation[pairs]
        pairs, operation = pairs[:, one != other], operation[:, one != other]
        if (operation[0] != operation[1]).any() or not np.isin(operation, (ADD, SUB, MUL)).all():
            return False
        if any(ledger.batches[number].is_sequence for number in ledger.batch[pairs.ravel()]):
            return False
        operands = ledger.operands[pairs][..., :2]
        operands = np.where(operation[..., None] == SUB, operands, np.sort(operands, axis=-1))
        pairs = operands.reshape(2, -1)
    return True


def _is_gram(matrix: Variable) -> bool:
    """Say whether a graph is a matrix times its own transpose."""
    while matrix.owner is not None and kind(matrix.owner) in ("ViewOp", "Identity", "DimShuffle"):
        matrix = matrix.owner.inputs[0]
    if matrix.owner is None or kind(matrix.owner) != "Dot":
        return False
    left, right = matrix.owner.inputs
    return any(a.owner and a.owner.inputs == [b] for a, b in ((left, right), (right, left)))


def cholesky(ledger: Ledger, matrix: Array) -> Array:
    """Record the lower factor of the last two axes."""
    do, size = ledger.apply, matrix.shape[-1]
    table = np.where(np.tri(size, dtype=bool), matrix, ZERO)
    for k in range(size):
        table[..., k, k] = do("sqrt", table[..., k, k])
        table[..., k + 1 :, k] = do("div", table[..., k + 1 :, k], table[..., [k], k])
        rows, columns = (k + 1 + index for index in np.tril_indices(size - k - 1))
        products = do("mul", table[..., rows, k], table[..., columns, k])
        table[..., rows, columns] = do("sub", table[..., rows, columns], products)
    return table


def solved(ledger: Ledger, matrix: Array, right: Array, is_lower: bool) -> Array:
    """Record the solution for one triangle of a matrix."""
    if not is_lower:
        return solved(ledger, matrix[..., ::-1, ::-1], right[..., ::-1, :], True)[..., ::-1, :]
    if ledger.are_constant(matrix):
        inverse = np.tril(np.linalg.inv(np.tril(ledger.low[matrix])))
        return product(ledger, ledger.constants(inverse), right)
    do, batch = ledger.apply, np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2])
    found = np.broadcast_to(right, batch + right.shape[-2:]).copy()
    for k in range(matrix.shape[-1]):
        found[..., k, :] = do("div", found[..., k, :], matrix[..., [k], k])
        products = do("mul", matrix[..., k + 1 :, [k]], found[..., [k], :])
        found[..., k + 1 :, :] = do("sub", found[..., k + 1 :, :], products)
    return found
