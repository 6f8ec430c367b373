"""One vector for the whole model, through which blocks see each other's variables."""

from collections.abc import Mapping

import numpy as np

from pymc_augment.compiling import Array


class State:
    """Every variable's value on its unconstrained scale, end to end, as floats.

    ``state[name]`` is a flat view of one variable, to which calls can be bound.
    """

    def __init__(self, point: Mapping[str, Array]) -> None:
        self._likes = {name: np.asarray(value) for name, value in point.items()}
        self.vector = np.zeros(sum(value.size for value in self._likes.values()))
        self._views: dict[str, Array] = {}
        start = 0
        for name, value in self._likes.items():
            self._views[name] = self.vector[start : start + value.size]
            start += value.size
        self.load(point)

    def __getitem__(self, name: str) -> Array:
        return self._views[name]

    def load(self, point: Mapping[str, Array]) -> None:
        """Take the values of some variables."""
        for name, value in point.items():
            self._views[name][:] = np.ravel(value)

    def value(self, name: str) -> Array:
        """Return a copy of one variable, in the shape and the type that it came in."""
        like = self._likes[name]
        return self._views[name].reshape(like.shape).astype(like.dtype)
