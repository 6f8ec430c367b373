"""What the two steps that sum variables out share."""

from abc import abstractmethod
from collections.abc import Collection

from pytensor.graph.basic import Variable

from pymc_augment.chain.controls import MARGINAL
from pymc_augment.reading.claims import claimant
from pymc_augment.reading.summing import Reading, connected_sets
from pymc_augment.steps.binding import Binding
from pymc_augment.steps.step import BlockStep
from pymc_augment.steps.summed import SummedBinding
from pymc_augment.steps.survey import Offer, Survey


class SummingStep(BlockStep):
    """A step that sums out some of each connected set of its variables, and moves the others."""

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

    def _reported_rates(self) -> dict[str, int]:
        return {"marginal_accept": MARGINAL} if self._parts.accelerate else {}
