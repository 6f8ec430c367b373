"""The standard normal distribution, without branches, so that loops vectorise.

``tools/fit_special_functions.py`` fits the coefficients.
"""

import math

import numpy as np

from pymc_augment.compiling import Array, inlined, kernel
from pymc_augment.variates.elementary import exp, log, log_positive, polynomial, select
from pymc_augment.variates.stream import next_uniform, reserve, uniform_at

# Relative error 7e-17.
_TAIL = (
    0.7552851304157515, -0.6078966419718929, 0.38713740074222364,
    -0.18652185795958534, 0.0603965748904806, -0.007540188968747487,
    -0.0034796923585391523, 0.0016308184840379098, 0.00013334422440322975,
    -0.00023109512993312926, -1.907747741469985e-06, 3.514557654765477e-05,
    7.148122387738204e-07, -5.9228406394086265e-06, -6.253500104197926e-07,
    1.026915024654404e-06, 2.652102158059068e-07, -1.6217664736792597e-07,
    -7.914037383396529e-08, 1.9545109887574934e-08, 1.6218266993808797e-08,
    -1.2725581359299448e-09, -1.7161993560944744e-09,
)  # fmt: skip
# Relative error 9e-17.
_QUANTILE_TOP = (
    1.2533141373155001, 9.157788284513567, 26.971700374573782,
    41.54916232803411, 36.59753617574731, 19.1022391628487,
    5.950776437485306, 1.0726313825802363, 0.10452444204478896,
    0.004967993490895407, 9.785656440025003e-05, 5.632678659691255e-07,
)  # fmt: skip
_QUANTILE_BOTTOM = (
    1.0, 8.306857883314702, 28.613296972928058,
    53.44239633024298, 59.650932043384906, 41.521443331750184,
    18.28907145121412, 5.046182170878247, 0.8375885695757177,
    0.07756121818465948, 0.0035832125869310794, 6.959393168157755e-05,
    3.9828980998990046e-07,
)  # fmt: skip


@inlined
def scaled_tail(x: float) -> float:
    """Return ``exp(x**2 / 2) * ndtr(-x)`` for ``x >= 0``. It falls only as ``1 / x``."""
    inverse = 1.0 / (x + 4.0)
    return inverse * polynomial(1.0 - 8.0 * inverse, _TAIL)


@inlined
def ndtr(x: float) -> float:
    """Return the distribution function."""
    tail = scaled_tail(abs(x)) * exp(-0.5 * x * x)
    return select(x > 0.0, 1.0 - tail, tail)


@inlined
def log_ndtr(x: float) -> float:
    """Return the log of the distribution function, accurately in both tails."""
    return log_from_tail(x, unscale_above_zero(x, scaled_tail(abs(x))))


@inlined
def unscale_above_zero(x: float, scaled: float) -> float:
    """Return the second of the three steps of `log_ndtr`, which run faster in a loop each."""
    return scaled * select(x > 0.0, exp(-0.5 * x * x), 1.0)


@inlined
def log_from_tail(x: float, tail: float) -> float:
    """Return the last step of `log_ndtr`."""
    body, upper = 1.0 - tail, x > 0.0
    lost_to_rounding = (1.0 - body) - tail
    return log_positive(select(upper, body, tail)) + select(upper, lost_to_rounding, -0.5 * x * x)


@inlined
def half_normal(depth: float) -> float:
    """Return the ``x >= 0`` at which ``-log(2 * ndtr(-x))`` is ``depth``, up to 749."""
    root = math.sqrt(depth + 1.0) - 1.0
    return depth * polynomial(root, _QUANTILE_TOP) / polynomial(root, _QUANTILE_BOTTOM)


@inlined
def ndtri(p: float) -> float:
    """Return the quantile function."""
    tail = select(p > 0.5, 1.0 - p, p)
    distance = select(tail == 0.0, np.inf, half_normal(-log(2.0 * tail)))
    return select(p < 0.5, -distance, distance)


@inlined
def ndtri_inside(p: float) -> float:
    """Return the quantile of a probability known to be below one and at least ``2**-1022``."""
    distance = half_normal(-log_positive(2.0 * select(p > 0.5, 1.0 - p, p)))
    return select(p < 0.5, -distance, distance)


@inlined
def next_normal(stream: Array) -> float:
    """Return the next standard normal variate of a stream."""
    return ndtri_inside(next_uniform(stream))


@kernel
def fill_normal(stream: Array, out: Array) -> None:
    """Fill a vector with standard normal variates."""
    origin = reserve(stream, out.size)
    for index in range(out.size):
        p = uniform_at(origin, index)
        out[index] = math.copysign(log_positive(2.0 * select(p > 0.5, 1.0 - p, p)), p - 0.5)
    for index in range(out.size):
        out[index] = math.copysign(half_normal(abs(out[index])), out[index])
