"""Add ``vv'`` to a precision ``LL'`` without filling its sparse factor.

With ``u = L^-1 v``, the sum is ``L(I + uu')L'``. The Cholesky factor ``R`` of ``I + uu'`` is known
by three numbers for each unknown (Gill, Golub, Murray and Saunders, 1974), and ``LR`` is the root
of the sum. It keeps its digits where ``L`` is all but singular, but it must be applied one entry
after another. So wherever ``u`` is of modest size, ``R`` is the symmetric root, which vectorises.

The rows of ``update`` are ``u``, ``u / t`` and the inverse diagonal of ``R``, where ``t`` is one
plus the running sum of squares of ``u``. For the symmetric root, the second row starts with its
stretch along ``u``, and the third with `_SYMMETRIC`. With no columns it stands for the identity.
"""

import math

from pymc_augment.compiling import Array, lean_kernel
from pymc_augment.sums import dot

_MOST_STRETCH = 1e5  # The symmetric root loses about as many digits as this has.
_SYMMETRIC = -1.0


@lean_kernel
def _stretched(update: Array, is_inverse: bool, vector: Array) -> bool:
    """Multiply a vector by the symmetric root or its inverse, unless ``R`` is the other one."""
    if update.shape[1] == 0 or update[2, 0] != _SYMMETRIC:
        return False
    u, stretch = update[0], update[1, 0]
    amount = dot(u, vector) / (1.0 + stretch)
    if is_inverse:
        amount /= -stretch
    for j in range(u.size):
        vector[j] += amount * u[j]
    return True


@lean_kernel
def factorize(update: Array) -> float:
    """Fill the other rows from ``u``, and return ``-log|R|``."""
    stretch = math.sqrt(1.0 + dot(update[0], update[0]))
    if stretch < _MOST_STRETCH:
        update[1, 0], update[2, 0] = stretch, _SYMMETRIC
        return -math.log(stretch)
    total = 1.0
    for j in range(update.shape[1]):
        before, total = total, total + update[0, j] * update[0, j]
        update[1, j], update[2, j] = update[0, j] / total, math.sqrt(before / total)
    return -0.5 * math.log(total)


@lean_kernel
def solve_lower(update: Array, vector: Array) -> None:
    """Multiply a vector by the inverse of ``R``, in place."""
    if _stretched(update, True, vector):
        return
    along = 0.0
    for j in range(update.shape[1]):
        value, inverse = vector[j], update[2, j]
        vector[j] = (value - update[0, j] * along) * inverse
        along = along * (inverse * inverse) + update[1, j] * value


@lean_kernel
def solve_upper(update: Array, vector: Array) -> None:
    """Multiply a vector by the inverse of ``R'``, in place."""
    if _stretched(update, True, vector):
        return
    along = 0.0
    for j in range(update.shape[1] - 1, -1, -1):
        inverse = update[2, j]
        value = vector[j] * inverse
        vector[j] = value - update[1, j] * along
        along = along * (inverse * inverse) + update[0, j] * value


@lean_kernel
def times_upper(update: Array, vector: Array) -> None:
    """Multiply a vector by ``R'``, in place."""
    if _stretched(update, False, vector):
        return
    along = 0.0
    for j in range(update.shape[1] - 1, -1, -1):
        value = vector[j]
        vector[j] = (value + update[1, j] * along) / update[2, j]
        along += update[0, j] * value
