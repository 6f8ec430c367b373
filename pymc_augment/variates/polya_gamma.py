"""Exact Pólya-Gamma variates (Polson, Scott and Windle, 2013), at a cost bounded in the shape."""

from pymc_augment.compiling import Array
from pymc_augment.variates.polya_gamma_large import fill_large_shapes
from pymc_augment.variates.polya_gamma_small import fill_small_shapes


def fill_polya_gamma(stream: Array, shape: Array, tilt: Array, out: Array) -> None:
    """Fill ``out`` with one PG(shape, tilt) variate a row.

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
    >>> fill_polya_gamma(stream, np.array([0.0, 0.3, 1e6]), np.full(3, 1.5), out)
    >>> (out > 0).tolist()
    [False, True, True]
    """
    # Chosen here, so that a model compiles the second kernel only if it has a large shape.
    if fill_small_shapes(stream, shape, tilt, out):
        fill_large_shapes(stream, shape, tilt, out)
