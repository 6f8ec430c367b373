"""What the augmentation steps share: each takes the regressions whose families it has."""

from collections.abc import Collection
from typing import ClassVar

from pytensor.graph.basic import Variable

from pymc_augment.chain.controls import CORRECTION, MARGINAL
from pymc_augment.reading.outcomes import FamilyTable
from pymc_augment.reading.selection import Selection
from pymc_augment.steps.binding import Binding
from pymc_augment.steps.regression import RegressionBinding
from pymc_augment.steps.step import BlockStep
from pymc_augment.steps.summed import SummedBinding
from pymc_augment.steps.survey import Offer, Survey
from pymc_augment.steps.vectors import in_place_of


class AugmentedStep(BlockStep):
    """A step that reads its variables' model, and samples them with the families in `families`."""

    families: ClassVar[FamilyTable]
    has_vectors: ClassVar[bool] = False  # Whether it reads models with several outcomes a row.
    _always_reports_correction: ClassVar[bool] = False

    def offer(self, survey: Survey, allowed: Collection[Variable], accelerate: bool) -> Offer:
        wholes = self.read_whole(survey, allowed)
        bindings: list[Binding] = [SummedBinding([r], self.options, accelerate) for r in wholes]
        if not (allowed := set(allowed).difference(Offer(bindings).taken)):
            return Offer(bindings)
        selection = self.select(survey, allowed, accelerate)
        spoken_for: set[Variable] = set()
        for component in selection.components:
            regression = RegressionBinding(component, self.families, survey.point, accelerate)
            reading = in_place_of(survey, regression) if accelerate and self.has_vectors else None
            bindings.append(
                regression
                if reading is None
                else SummedBinding([reading], self.options, accelerate)
            )
            # What one step leaves of a likelihood, a second would only take turns on.
            for likelihood in component.part.likelihoods:
                spoken_for |= survey.graph.depends(*likelihood.graphs)
        return Offer(bindings, selection.reasons | survey.remarks, spoken_for)

    def select(self, survey: Survey, allowed: Collection[Variable], accelerate: bool) -> Selection:
        """Take as many of the allowed variables as its families can."""
        return survey.select(self.families, allowed, accelerate)

    def why_not(self, survey: Survey, rv: Variable) -> str:
        return survey.unreached(rv, self.families)

    def _reported_rates(self) -> dict[str, int]:
        rates = {"marginal_accept": MARGINAL} if self._parts.accelerate else {}
        regressions = (b for b in self._parts.bindings if isinstance(b, RegressionBinding))
        if self._always_reports_correction or any(b.is_corrected for b in regressions):
            rates["correction_accept"] = CORRECTION
        return rates
