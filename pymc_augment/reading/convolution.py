"""A convolution, spelled in operations that the readers know."""

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable


def as_sum_of_products(node: Apply) -> Variable:
    """Return what a ``Convolve1d``, perhaps batched, computes along the last axis."""
    first, second, is_full = node.inputs
    lengths = first.shape[-1], second.shape[-1]
    shorter, longer = pt.minimum(*lengths), pt.maximum(*lengths)
    is_full = is_full.ravel()[0]
    outputs = pt.switch(is_full, longer + shorter - 1, longer - shorter + 1)
    # Entry t of the full result pairs first[k] with second[t - k]. At most `shorter` such k exist.
    entries = pt.arange(outputs)[:, None] + pt.switch(is_full, 0, shorter - 1)
    of_first = pt.maximum(entries - lengths[1] + 1, 0) + pt.arange(shorter)
    of_second = entries - of_first
    exists = (of_first < lengths[0]) & (of_second >= 0)
    products = first[..., of_first * exists] * second[..., of_second * exists]
    return pt.switch(exists, products, 0).sum(axis=-1)
