"""Gamma variates of unit scale, by Marsaglia and Tsang's (2000) rejection from a cubed normal.

A shape below one is raised by one, and the draw multiplied by ``uniform**(1 / shape)``.
A shape that is not positive and finite gives NaN.
"""

import math

import numpy as np

from pymc_augment.compiling import Array, inlined, internal, kernel
from pymc_augment.variates.elementary import exp, log, log1p, log_positive, select
from pymc_augment.variates.normal import ndtri_inside, next_normal
from pymc_augment.variates.stream import next_uniform, reserve, uniform_at


@inlined
def _attempt(shape: float, normal: float, uniform: float) -> float:
    """Return a variate of a shape of at least one, or -1 for a rejection."""
    centre = shape - 1.0 / 3.0
    step = normal * (1.0 / (3.0 * math.sqrt(centre)))
    # In this form the large terms of the log ratio have cancelled, so huge shapes stay exact.
    remainder = log1p(step) - step + step * step * (0.5 - step * (1.0 / 3.0))
    root = 1.0 + step
    accepted = log_positive(uniform) < 3.0 * remainder * centre
    return select(accepted, centre * root * root * root, -1.0)


@internal
def next_gamma(stream: Array, shape: float) -> float:
    """Return the next gamma variate of a stream."""
    if not 0.0 < shape < np.inf:
        return np.nan
    raised = select(shape < 1.0, shape + 1.0, shape)
    draw = -1.0
    while draw < 0.0:
        draw = _attempt(raised, next_normal(stream), next_uniform(stream))
    if shape < 1.0:
        draw *= exp(log_positive(next_uniform(stream)) / shape)
    return draw


@kernel
def fill_gamma(stream: Array, shape: float, out: Array) -> None:
    """Fill a vector with gamma variates of one shape."""
    raised = select((shape > 0.0) & (shape < 1.0), shape + 1.0, shape)
    origin = reserve(stream, out.size)
    for index in range(out.size):
        out[index] = ndtri_inside(uniform_at(origin, index))
    origin = reserve(stream, out.size)
    for index in range(out.size):
        out[index] = _attempt(raised, out[index], uniform_at(origin, index))
    for index in range(out.size):
        if not out[index] >= 0.0:
            out[index] = next_gamma(stream, raised)
    if shape < 1.0:
        origin = reserve(stream, out.size)
        for index in range(out.size):
            out[index] *= exp(log_positive(uniform_at(origin, index)) / shape)


@kernel
def fill_log_gamma(stream: Array, shapes: Array, out: Array) -> None:
    """Fill a vector with the logs of gamma variates, which are finite for any positive shape."""
    origin = reserve(stream, out.size)
    for index in range(out.size):
        out[index] = ndtri_inside(uniform_at(origin, index))
    origin, small = reserve(stream, out.size), 0
    for index in range(out.size):
        raised = select(shapes[index] < 1.0, shapes[index] + 1.0, shapes[index])
        out[index] = _attempt(raised, out[index], uniform_at(origin, index))
    for index in range(out.size):
        small += shapes[index] < 1.0
        if not out[index] > 0.0:
            out[index] = next_gamma(stream, shapes[index] + (shapes[index] < 1.0))
    for index in range(out.size):
        out[index] = log(out[index])
    origin = reserve(stream, out.size)
    for index in range(out.size if small else 0):
        lowering = log_positive(uniform_at(origin, index)) / shapes[index]
        out[index] += select(shapes[index] < 1.0, lowering, 0.0)
