"""The model's log density at each draw, for the statistic ``lp``."""

from collections.abc import Sequence

import numpy as np

from pymc_augment.chain.turn import Draws
from pymc_augment.compiling import Array
from pymc_augment.reading.graph import Point
from pymc_augment.reading.model_density import TermsAtDraws
from pymc_augment.steps.binding import Binding


class LogDensity:
    """Some blocks know their terms. The rest come from the model's graph."""

    def __init__(self, bindings: Sequence[Binding], is_dependent: list[bool], point: Point) -> None:
        graph, reported = bindings[0].graph, set[str]()
        self._reports = []
        for number, binding in enumerate(bindings):
            is_current = binding.reports_when_last and binding is bindings[-1]
            if is_dependent[number] and not is_current:
                continue
            if (report := binding.log_density(point)) is not None:
                self._reports.append((number, report))
                reported.update(binding.writes)
        constant, rest = [], []
        for owner, term in graph.terms.items():
            if not graph.depends(term):
                constant.append(owner)
            elif reported.isdisjoint(graph.names(graph.depends(term))):
                rest.append(owner)
        self._constant = float(sum(np.sum(term) for term in graph.log_densities(point, constant)))
        unreported = point.keys() - reported
        self._rest = TermsAtDraws(graph, rest, unreported, point) if rest else None

    def __call__(self, runs: Sequence[Draws], values: Point) -> Array:
        """Return it for the same draws of every block, which have these values."""
        total = np.full(len(runs[0].sweeps), self._constant)
        for number, report in self._reports:
            total += report(runs[number], values)
        if self._rest is not None:
            total += self._rest(values)
        return total
