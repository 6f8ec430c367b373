"""Find where a log density's graph stops being a regression: its predictors and its shapes.

Any such cut is exact. A good one has the fewest predictors, each as linear as it can be.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise

from pymc_augment.reading.dependence import INDEXING, WRITES, Variables, postorder
from pymc_augment.reading.evaluate import kind
from pymc_augment.reading.graph import ModelGraph, Values
from pymc_augment.reading.priors.distributions import distribution, is_gaussian

MOST_SHAPES = 16
"""A variable of more entries, which no row sees whole, is read as a predictor."""
_COPYING = {
    "ViewOp",
    "Identity",
    "Cast",
    "SpecifyShape",
    "DimShuffle",
    "Reshape",
    "Alloc",
    "Second",
}
_COPYING |= {"Subtensor", "JoinDims", "SplitDims"}
_ADDING = {"Add", "Sub", "Neg", "Sum", "CumOp", "Join", "MakeVector", "Einsum"} | WRITES
_PRODUCTS = {"Dot", "StructuredDot", "TrueDot", "BatchedDot", "Einsum"}
_MULTIPLYING = {"Mul"} | _PRODUCTS


class Inputs(NamedTuple):
    """The graphs that a row's program starts from. All sampled variables are behind them."""

    predictors: list[Variable]
    shapes: list[Variable]


class _Uses(NamedTuple):
    """The Gaussian variables that a graph is linear in, and those that it holds in another way."""

    linear: Variables
    other: Variables


class Cutter:
    """Cuts the graphs of one model."""

    def __init__(self, graph: ModelGraph, values: Values) -> None:
        self._graph, self._values, self._uses = graph, values, dict[Variable, _Uses]()
        self._gaussians = frozenset(rv for rv in graph.free if is_gaussian(rv, graph))

    def cut(self, term: Variable, rows: int) -> Inputs:
        """Return the inputs of a term that has about so many rows."""
        found = self._cut(term, rows, most_shapes=min(MOST_SHAPES, max(rows - 1, 1)))
        if any(map(self._is_linear, found.predictors)):
            return found
        # With no design at all, a coefficient is a predictor by itself.
        first = [each for each in found.shapes if self._is_linear(each)][:1]
        return Inputs(found.predictors + first, [s for s in found.shapes if s not in first])

    def _cut(self, term: Variable, rows: int, most_shapes: int) -> Inputs:
        opened: set[Variable] = set()
        while True:
            stops = self._stops(term, rows, most_shapes, opened)
            # One that is built from another is only a step of the density.
            outer = {
                stop
                for stop in stops
                if stop not in self._graph.definitions and self._size(stop) > most_shapes
                if any(
                    v is not stop and v in stops and self._size(v) > most_shapes
                    for v in self._behind(stop)
                )
            }
            if not outer:
                break
            opened |= outer
        is_shape = {stop: self._size(stop) <= most_shapes for stop in stops}
        return Inputs([s for s in stops if not is_shape[s]], [s for s in stops if is_shape[s]])

    def _behind(self, variable: Variable) -> Sequence[Variable]:
        return list(ancestors([variable], blockers=self._graph.definitions))

    def _stops(
        self, term: Variable, rows: int, most_shapes: int, opened: set[Variable]
    ) -> list[Variable]:
        graph, stops, seen, waiting = self._graph, [], set(), [term]
        while waiting:
            if (variable := waiting.pop()) in seen or not graph.depends(variable):
                continue
            seen.add(variable)
            if variable in graph.values:
                # A transform is part of the row's program, which then knows the variable's range.
                is_whole = variable in self._gaussians or distribution(variable) == "DirichletRV"
                stops.append(variable if is_whole else graph.values[variable])
                waiting += [] if is_whole else [graph.definitions[variable]]
            elif (
                variable.owner is None
                or variable not in opened
                and self._is_predictor(variable, rows, most_shapes)
            ):
                stops.append(variable)
            else:
                better = graph.stable(variable)
                waiting += reversed(
                    graph.value_parents(variable) if better is variable else [better]
                )
        return list(dict.fromkeys(stops))

    def _size(self, variable: Variable) -> int:
        return int(np.size(self._values[variable]))

    def _is_linear(self, root: Variable) -> bool:
        for variable in postorder([root], self._sampled_parents, self._uses):
            self._uses[variable] = self._use(variable)
        linear, other = self._uses[root]
        return bool(linear) and linear.isdisjoint(other)

    def _sampled_parents(self, variable: Variable) -> list[Variable]:
        if variable in self._graph.definitions:
            return []
        return [
            parent for parent in self._graph.value_parents(variable) if self._graph.depends(parent)
        ]

    def _use(self, variable: Variable) -> _Uses:
        none, every = frozenset[Variable](), self._graph.depends(variable) & self._gaussians
        if variable in self._graph.definitions or variable.owner is None:
            return _Uses(every, none) if variable in self._gaussians else _Uses(none, every)
        name, parents = kind(variable.owner), self._sampled_parents(variable)
        if name in _MULTIPLYING:  # It is linear in one factor: best, in the one with most entries.
            parents.sort(key=lambda p: -sum(map(self._size, self._uses[p].linear)))
            linear, rest = parents[:1], parents[1:]
        elif name == "TrueDiv" or name in INDEXING:
            linear = [parent for parent in parents if parent is variable.owner.inputs[0]][:1]
            rest = [parent for parent in parents if parent in variable.owner.inputs[1:]]
        elif name in _COPYING | _ADDING:
            linear, rest = parents, []
        else:
            return _Uses(none, every)
        uses = [self._uses[parent] for parent in linear]
        other = none.union(
            *(use.other for use in uses), self._graph.depends(*rest) & self._gaussians
        )
        return _Uses(none.union(*(use.linear for use in uses)), other)

    def _is_predictor(self, variable: Variable, rows: int, most_shapes: int) -> bool:
        """Say whether a graph is linear, and more than a step of the density on a smaller one."""
        size, name = self._size(variable), kind(variable.owner)
        if size <= most_shapes or name in _COPYING or not self._is_linear(variable):
            return False
        parents = self._sampled_parents(variable)
        large = [parent for parent in parents if self._source_size(parent) > most_shapes]
        if not isinstance(variable.owner.op, Elemwise):
            # A sum or a join of what is already by row belongs to the density.
            return (
                name in _PRODUCTS
                or name in INDEXING
                or not large
                or size >= rows > self._size(large[0])
            )
        if len(large) != 1:
            return True
        small = [parent for parent in parents if parent not in large]
        if size > self._size(large[0]) >= rows:  # Thresholds against one predictor.
            return False
        if name in ("Add", "Sub"):
            return any(map(self._is_linear, small))
        # A scale of group effects is best left to them, and any other factor to the density.
        return bool(small) and name == "Mul" and kind(large[0].owner) in INDEXING

    def _source_size(self, variable: Variable) -> int:
        while (
            variable not in self._graph.definitions
            and variable.owner
            and kind(variable.owner) in ("Alloc", "Second")
        ):
            variable = self._graph.value_parents(variable)[0]
        return self._size(variable)
