"""Sums over a vector, for kernels and for lists of calls."""

from pymc_augment.compiling import Array, summing_kernel


@summing_kernel
def dot(left: Array, right: Array) -> float:
    """Return the inner product over the length of ``left``, without waking BLAS."""
    total = 0.0
    for i in range(left.size):
        total += left[i] * right[i]
    return total


@summing_kernel
def add_up(values: Array) -> float:
    """Return a vector's sum."""
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total
