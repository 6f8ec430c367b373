"""The base of all that a chain learns."""

from dataclasses import dataclass, field

import numpy as np

from pymc_augment.compiling import Array


@dataclass(eq=False, kw_only=True)
class Learnt:
    """Numbers and arrays, which ``sampling_state`` copies and compares. ``widths`` are for slices.

    Calls may be bound to the arrays, so write to those in place.
    """

    widths: dict[str, Array] = field(default_factory=dict)

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and _same(vars(self), vars(other))


def _same(one: object, other: object) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_same, one, other))
    return np.array_equal(one, other) if isinstance(one, np.ndarray) else one == other  # type: ignore[arg-type]
