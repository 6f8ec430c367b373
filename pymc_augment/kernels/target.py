"""All that a kernel knows of a model: a log density, and the numbers that it may move."""

from typing import NamedTuple

from pymc_augment.calls.flow import ON, Calls
from pymc_augment.compiling import Array


class Target(NamedTuple):
    """After ``calls``, the sum of ``terms`` is the log density, up to a constant.

    A target is *current* if its terms are those of the present values.
    """

    calls: Calls
    terms: Array


class Line(NamedTuple):
    """Some ``values`` that a target reads, and a direction in which to move them."""

    values: Array
    direction: Array = ON
