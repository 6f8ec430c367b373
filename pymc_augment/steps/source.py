"""All that a step keeps of a model, so that it can read the model again after ``pm.set_data``."""

from collections.abc import Iterable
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

    def _unset(self, variables: Iterable[Variable]) -> list[str]:
        return self.graph.names(set(variables) - self.graph.given_start)
