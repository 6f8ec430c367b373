"""The lower triangular root of a multivariate normal's covariance."""

import numpy as np
from pytensor.graph.basic import Constant, Variable

from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.affine.scalars import record_cholesky, record_inverse
from pymc_augment.reading.affine.tensor import STATE, Affine
from pymc_augment.reading.evaluate import kind
from pymc_augment.reading.graph import Unreadable
from pymc_augment.reading.limits import MOST_REGISTERS, SMALL, check_dense
from pymc_augment.tape.tape import ONE, ZERO


def correlated(
    rv: Variable, coordinates: Array, covariance: Variable, reader: Interpreter
) -> tuple[Affine, Array]:
    """Return the coordinates, along their last axis, times a root of the covariance.

    Also returns the registers that the prior needs to be positive.
    """
    size = coordinates.shape[-1]
    check_dense(f"'{rv.name}'", size)
    while covariance.owner and kind(covariance.owner) == "DimShuffle":
        if not covariance.owner.op.is_left_expand_dims:
            break
        covariance = covariance.owner.inputs[0]
    given, positive = _given_root(rv, covariance, reader), np.array(ONE)
    role = f"the covariance of '{rv.name}'"
    if size <= SMALL:
        if not reader.graph.depends(covariance):
            root = reader.recorder.constants(_numeric_root(rv, covariance, given, reader))
        elif given is not None:
            root = np.where(np.tri(size, dtype=bool), reader.registers(given, role), ZERO)
            positive = np.diagonal(root, 0, -2, -1) if _is_chol(given) else positive
        elif covariance.owner and kind(covariance.owner) == "MatrixInverse":
            precision = reader.registers(covariance.owner.inputs[0], role)
            root = record_cholesky(reader.recorder, record_inverse(reader.recorder, precision))
        else:
            root = record_cholesky(reader.recorder, reader.registers(covariance, role))
        columns = (
            Affine.of_source(STATE, coordinates[..., [c]], root[..., c]) for c in range(size)
        )
        return sum(columns, Affine(coordinates.shape, ())), positive
    if reader.graph.depends(covariance) and covariance.ndim == 2 and size**2 <= MOST_REGISTERS:
        _numeric_root(rv, covariance, given, reader)  # Refuses a start that has none.
        if given is None:
            root = reader.recorder.cholesky(reader.registers(covariance, role))
        else:
            root = np.where(np.tri(size, dtype=bool), reader.registers(given, role), ZERO)
            positive = np.diag(root) if _is_chol(given) else positive
        return Affine.of_source(STATE, coordinates).along(-1, root, varies=True), positive
    if owned := reader.owned_in(covariance):
        raise Unreadable(owned, f"it enters {role}, which is too large to factor for each value")
    root = reader.bake(covariance, _numeric_root(rv, covariance, given, reader))
    if root.size > size * size:
        raise Unreadable([rv], "it has a batch of large covariance matrices")
    root = root.reshape(size, size)
    # Independent entries stay an index.
    if not reader.graph.depends(covariance) and np.count_nonzero(root) == size:
        gains = reader.recorder.constants(np.diag(root))
        return Affine.of_source(STATE, coordinates, gains), positive
    return Affine.of_source(STATE, coordinates).along(-1, root), positive


def _is_chol(root: Variable) -> bool:
    """Say whether PyMC's compiled density takes a matrix for a Cholesky factor, unchecked."""
    return getattr(root.tag, "lower_triangular", False) and not isinstance(root, Constant)


def _given_root(rv: Variable, covariance: Variable, reader: Interpreter) -> Variable | None:
    """Return the ``chol`` that PyMC multiplied out, which is more accurate than factoring again."""
    if covariance.owner is None or kind(covariance.owner) != "Dot":
        return None
    root, transposed = covariance.owner.inputs
    node = transposed.owner
    if node is None or kind(node) != "DimShuffle" or node.inputs[0] is not root:
        return None
    swaps = tuple(node.op.new_order) == (*range(root.ndim - 2), root.ndim - 1, root.ndim - 2)
    if not swaps:
        return None
    rows, columns = reader.values[root].shape[-2:]
    small = rows <= SMALL
    if rows != columns:
        return None
    values = reader.values[root]
    if _is_chol(root):
        if np.triu(values, 1).any() or (np.diagonal(values, 0, -2, -1) < 0).any():
            raise Unreadable(
                {rv, *reader.owned_in(root)},
                f"the chol of '{rv.name}' is not lower triangular with a positive diagonal, as "
                "PyMC assumes; for an upper factor pass lower=False",
            )
        return root
    if reader.is_numeric(root):
        # A small root that another step moves is not read again, so its zeros must be lasting.
        lasting = not (small and reader.graph.depends(root))
        return root if lasting and not np.triu(values, 1).any() else None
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
    except np.linalg.LinAlgError:
        pass
    raise UnsupportedModelError(
        f"Cannot sample '{rv.name}': its covariance is not finite and positive definite. "
        "Add a little jitter to the diagonal, as pm.gp.util.stabilize does."
    )
