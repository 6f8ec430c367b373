"""The model's own log density at each draw, from the one that the sampler computes anyway."""

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.reading.component import Component
from pymc_augment.reading.graph import Point
from pymc_augment.reading.replay import Replay


class ModelDensity:
    """Turns a part's log density of the state into the sum of the model's terms for that part.

    The two differ by the volume of the map from coordinates to values, by the terms of missing
    outcomes, and by a ``constant`` that the guard measures.
    """

    def __init__(self, component: Component, point: Point, constant: float) -> None:
        self._component, self._constant = component, constant
        graph, missing = component.graph, [found.rv for found in component.part.predicted]
        self._inputs = [graph.values[rv] for rv in component.part.variables]
        self._missing = None
        if missing:
            given = {value: np.asarray(point[value.name]) for value in graph.values.values()}
            inputs = {value: given[value] for value in self._inputs}
            self._missing = Replay([graph.terms[rv] for rv in missing], inputs, given)

    def __call__(self, ours: Array, registers: Array, states: Array, values: Point) -> Array:
        """Return it for each row of ``states``; ``registers`` has one row, or one for each."""
        coordinates = self._component.coordinates
        total = ours + self._constant - coordinates.log_determinants(registers)
        total -= coordinates.log_prior_of_unseen(states)
        if self._missing is not None:
            chunks = self._missing.chunks({value: values[value.name] for value in self._inputs})
            sums = [sum(own.reshape(len(own), -1).sum(axis=1) for own in terms) for terms in chunks]
            total += np.concatenate(sums)
        return total
