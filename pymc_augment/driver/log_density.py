"""The model's log density at each draw, for the statistic ``lp``."""

from collections.abc import Sequence

import numpy as np

from pymc_augment.chain.turn import Draws
from pymc_augment.compiling import Array
from pymc_augment.reading.graph import Point
from pymc_augment.reading.model_density import TermsAtDraws
from pymc_augment.steps.binding import Binding


class LogDensity:
    """A block that stands alone may know its terms. The rest come from the model's graph."""

    def __init__(self, bindings: Sequence[Binding], is_dependent: list[bool], point: Point) -> None:
        graph, unreported = bindings[0].graph, set[str]()
        self._reports = []
        for number, binding in enumerate(bindings):
            report = None if is_dependent[number] else binding.log_density(point)
            if report is None:
                unreported.update(binding.writes)
            else:
                self._reports.append((number, report))
        constant, rest = [], []
        for owner, term in graph.terms.items():
            if not graph.depends(term):
                constant.append(owner)
            elif unreported.intersection(graph.names(graph.depends(term))):
                rest.append(owner)
        self._constant = float(sum(np.sum(term) for term in graph.log_densities(point, constant)))
        self._rest = TermsAtDraws(graph, rest, sorted(unreported), point) if rest else None

    def __call__(self, runs: Sequence[Draws], values: Point) -> Array:
        """Return it for the same draws of every block, which have these values."""
        total = np.full(len(runs[0].sweeps), self._constant)
        for number, report in self._reports:
            total += report(runs[number], values)
        if self._rest is not None:
            total += self._rest(values)
        return total
