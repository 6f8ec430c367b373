"""What the two steps that sum variables out share."""

from abc import abstractmethod
from collections.abc import Collection, Sequence
from typing import Self

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_augment.blocks.gradient.block import Options
from pymc_augment.chain.controls import MARGINAL
from pymc_augment.chain.turn import Draws
from pymc_augment.compiling import Array
from pymc_augment.kernels import nuts
from pymc_augment.reading.claims import claimant
from pymc_augment.reading.summing import Reading, connected_sets
from pymc_augment.steps.binding import Binding
from pymc_augment.steps.step import BlockStep
from pymc_augment.steps.summed import SummedBinding
from pymc_augment.steps.survey import Offer, Survey


class SummingStep(BlockStep):
    """A step that sums out some of each connected set of its variables, and moves the others."""

    options = Options()

    @abstractmethod
    def read(
        self, survey: Survey, variables: list[Variable], reasons: dict[Variable, str]
    ) -> list[list[Reading]]:
        """Return the readings of each block that it makes of a set, and note why it leaves any."""

    def offer(self, survey: Survey, allowed: Collection[Variable], accelerate: bool) -> Offer:
        claims = {rv: step for rv in allowed if (step := claimant(rv))}
        reasons = {rv: f"{s}, a step of another package, claims it" for rv, s in claims.items()}
        bindings: list[Binding] = []
        for variables in connected_sets(survey.graph, set(allowed).difference(claims)):
            for readings in self.read(survey, variables, reasons):
                bindings.append(SummedBinding(readings, self.options, accelerate))
        return Offer(bindings, reasons)

    def with_options(self, model: Model, options: Options) -> Self:
        """Return a step of the same variables, whose NUTS has these options."""
        step = type(self).__new__(type(self))
        step.options = options
        BlockStep.__init__(step, self.vars, model=model, accelerate=self.accelerates)
        return step

    def _reported_rates(self) -> dict[str, int]:
        return {"marginal_accept": MARGINAL} if self._parts.accelerate else {}

    def statistic_types(self) -> dict[str, type]:
        return super().statistic_types() | {"diverging": bool}

    def statistics(self, runs: Sequence[Draws], tallies: Array) -> dict[str, Array]:
        diverging = np.zeros(len(runs[0].sweeps), bool)
        for run in runs:
            if run.derived.size:
                diverging |= run.derived[:, nuts.DIVERGING] > 0
        return super().statistics(runs, tallies) | {"diverging": diverging}
