"""Exact Pólya-Gamma variates (Polson, Scott and Windle, 2013), at a cost bounded in the shape."""

from functools import partial

from pymc_augment.calls.flow import Calls, Into, When, cell
from pymc_augment.compiling import Array
from pymc_augment.variates.polya_gamma_large import fill_large_shapes
from pymc_augment.variates.polya_gamma_small import fill_small_shapes


def filling_polya_gamma(stream: Array, shape: Array, tilt: Array, out: Array) -> Calls:
    """Return calls that fill ``out`` with one PG(shape, tilt) variate a row.

    Parameters
    ----------
    stream : ndarray
        The source of uniforms.
    shape, tilt, out : ndarray
        Separate float64 vectors of one length. A shape is any real number from zero up.

    Examples
    --------
    >>> import numpy as np
    >>> from pymc_augment.variates.stream import new_stream
    >>> stream, out = new_stream(np.random.default_rng(1)), np.empty(3)
    >>> for call in filling_polya_gamma(stream, np.array([0.0, 0.3, 1e6]), np.full(3, 1.5), out):
    ...     call()
    >>> (out > 0).tolist()
    [False, True, True]
    """
    # Chosen here, so that a model compiles the second kernel only if it has a large shape.
    large, arrays = cell(), (stream, shape, tilt, out)
    return [
        Into(large, partial(fill_small_shapes, *arrays)),
        When(large, [partial(fill_large_shapes, *arrays)]),
    ]
