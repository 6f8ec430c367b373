"""The model's own log density at each draw, from the one that a regression computes anyway."""

from collections.abc import Collection, Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.compiling import Array
from pymc_augment.reading.component import Component
from pymc_augment.reading.graph import ModelGraph, Point
from pymc_augment.reading.replay import Replay


class TermsAtDraws:
    """The sum of some of the model's terms, at many draws of the value variables in ``names``."""

    def __init__(
        self, graph: ModelGraph, owners: Sequence[Variable], names: Collection[str], point: Point
    ) -> None:
        given = {value: np.asarray(point[value.name]) for value in graph.values.values()}
        inputs = {value: given[value] for value in given if value.name in names}
        self._inputs = list(inputs)
        self._replay = Replay([graph.terms[owner] for owner in owners], inputs, given)

    def __call__(self, values: Point) -> Array:
        """Return it for each row of the values."""
        sums = []
        for terms in self._replay.chunks({value: values[value.name] for value in self._inputs}):
            sums.append(sum(term.reshape(len(term), -1).sum(axis=1) for term in terms))
        return np.concatenate(sums)


class ModelDensity:
    """Turns a part's log density of the state into the sum of the model's terms for that part.

    The two differ by the volume of the map from coordinates to values, by the terms of missing
    outcomes, and by a ``constant`` that the guard measures.
    """

    def __init__(self, component: Component, point: Point, constant: float) -> None:
        self._component, self._constant = component, constant
        graph, missing = component.graph, [found.rv for found in component.part.predicted]
        self._missing = None
        if missing:
            self._missing = TermsAtDraws(
                graph, missing, graph.names(component.part.variables), point
            )

    def __call__(self, ours: Array, registers: Array, states: Array, values: Point) -> Array:
        """Return it for each row of ``states``; ``registers`` has one row, or one for each."""
        coordinates = self._component.coordinates
        total = ours + self._constant - coordinates.log_determinants(registers)
        total -= coordinates.log_prior_of_unseen(states)
        if self._missing is not None:
            total += self._missing(values)
        return total
