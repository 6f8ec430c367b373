"""Evaluate what other steps' variables feed into a step, at every draw and without compiling."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.reading.dependence import postorder
from pymc_augment.reading.evaluate import perform
from pymc_augment.reading.graph import ModelGraph, Point, Values


class Formula:
    """Some graphs to evaluate at every draw, with all that is constant computed beforehand."""

    def __init__(self, graph: ModelGraph, outputs: Sequence[Variable], values: Values) -> None:
        self.names = graph.names(graph.depends(*outputs))
        self.outputs, self._definitions = outputs, dict(graph.definitions)
        self._inputs: list[Variable] = []
        self._fixed: dict[Variable, Any] = {}
        self._order: list[Variable] = []

        def parents(variable: Variable) -> Sequence[Variable]:
            if graph.depends(variable) and (better := graph.stable(variable)) is not variable:
                self._definitions[variable] = better
                return [better]
            every = graph.parents(variable) if graph.depends(variable) else []
            return graph.value_parents(variable) if every and not graph.lengths(every[0]) else every

        seen: dict[Variable, None] = {}
        for variable in postorder(outputs, parents, seen):
            seen[variable] = None
            if graph.depends(variable) and not graph.parents(variable):
                self._inputs.append(variable)
            elif graph.depends(variable):
                self._order.append(variable)
                # A parent that only lends a fixed shape keeps its first value.
                lenders = set(graph.parents(variable)) - set(parents(variable))
                self._fixed.update({parent: values[parent] for parent in lenders})
            else:
                self._fixed[variable] = values[variable]

    def __call__(self, point: Point) -> list[Any]:
        """Return the graphs' values at a point."""
        known = self._fixed | {value: np.asarray(point[value.name]) for value in self._inputs}
        for variable in self._order:
            if variable in self._definitions:
                known[variable] = known[self._definitions[variable]]
            else:
                node = variable.owner
                known[variable] = perform(node, [known[v] for v in node.inputs])[variable.index]
        return [known[output] for output in self.outputs]
