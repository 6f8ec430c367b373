"""All that a step keeps of a model, so that it can read the model again after ``pm.set_data``."""

from collections.abc import Iterable, Iterator
from types import SimpleNamespace

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.evaluate import shared_inputs
from pymc_augment.reading.graph import ModelGraph, Point
from pymc_augment.reading.pickling import HoldsGraphs
from pymc_augment.reading.plain import plain_model
from pymc_augment.reading.start import starting_point

_MOST_NUDGED = 8


class Source(HoldsGraphs):
    """A model's graphs, its data containers and its starting point. It pickles plainly."""

    def __init__(self, model: Model) -> None:
        model = plain_model(model)
        self.graph = graph = ModelGraph(model)
        # A variable's own graph holds the lengths of its dims, which its density may not.
        self.containers = shared_inputs([*graph.terms.values(), *graph.free])
        self._model = SimpleNamespace(
            free_RVs=graph.free,
            rvs_to_values=graph.values,
            rvs_to_transforms=graph.transforms,
            rvs_to_initial_values={rv: model.rvs_to_initial_values[rv] for rv in graph.free},
        )

    def start(self) -> Point:
        """Return the starting point under the present data.

        An ordered variable with no initval starts at infinity, and is moved to a finite value.
        """
        point = starting_point(self._model) if self.containers else dict(self.graph.start)
        for name in self._unset(self.graph.free):
            point[name] = np.nan_to_num(point[name], nan=0, posinf=0, neginf=0)
        return point

    def spread(self, point: Point, variables: Iterable[Variable]) -> Point:
        """Return a point where continuous variables with no initval are positive and increasing."""
        point = dict(point)
        for name in self._unset(rv for rv in variables if not is_discrete(rv)):
            old = np.asarray(point[name])
            point[name] = np.linspace(0.5, 1.5, old.size, dtype=old.dtype).reshape(old.shape)
        return point

    def nudges(self, point: Point, variables: Iterable[Variable]) -> Iterator[Point]:
        """Yield each of a few variables with no initval, with its first entry moved up or down."""
        names = [name for name in self._unset(variables) if np.size(point[name])]
        for name in sorted(names, key=lambda name: np.size(point[name]))[:_MOST_NUDGED]:
            for amount in (0.5, -0.5):
                value = np.array(point[name])
                value.flat[0] += amount
                yield {name: value}

    def _unset(self, variables: Iterable[Variable]) -> list[str]:
        return self.graph.names(set(variables) - self.graph.given_start)
