"""Copy between a vector and a table of places in it, whose rows may differ in length."""

from pymc_augment.compiling import Array, kernel

PADDING = -1
"""A place that stands for no entry."""


@kernel
def get_entries(entries: Array, vector: Array, out: Array) -> None:
    """Write the vector's value at each place, and zero for `PADDING`."""
    for i in range(entries.size):
        out.flat[i] = 0.0 if entries.flat[i] == PADDING else vector[entries.flat[i]]


@kernel
def put_entries(entries: Array, values: Array, vector: Array) -> None:
    """Do the reverse."""
    for i in range(entries.size):
        if entries.flat[i] != PADDING:
            vector[entries.flat[i]] = values.flat[i]
