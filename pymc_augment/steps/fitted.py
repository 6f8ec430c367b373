"""The step that `pma.sample` makes for a small model, to move all its parameters at once."""

from collections.abc import Collection
from typing import Self

from pytensor.graph.basic import Variable

from pymc_augment.blocks.gradient.block import Options
from pymc_augment.chain.controls import MARGINAL
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.kernels.mixed_t import MixedT
from pymc_augment.reading.evaluate import EVALUATION_ERRORS
from pymc_augment.reading.summing import Reading
from pymc_augment.reading.vectors.read import Recorder
from pymc_augment.steps.source import Source
from pymc_augment.steps.step import BlockStep
from pymc_augment.steps.summed import SummedBinding
from pymc_augment.steps.survey import Offer, Survey
from pymc_augment.tape.reverse.ledger import CannotRecord


def whole_reading(source: Source) -> Reading | None:
    """Record the density of a model of continuous variables, if a tape can hold it."""
    try:
        return Recorder(source.graph, source.graph.free, source.start()).plain()
    except (CannotRecord, *EVALUATION_ERRORS):
        return None


class FittedNUTS(BlockStep):
    """NUTS, with proposals from a fit to the whole posterior, and perhaps jumps between modes."""

    name = "fitted_nuts"
    _reading: Reading
    _jumps: MixedT | None

    @classmethod
    def of(
        cls, source: Source, reading: Reading, options: Options, jumps: MixedT | None = None
    ) -> Self:
        """Return the step for a reading of a whole model, ready to run."""
        step = cls.__new__(cls)
        step.options, step._reading, step._jumps = options, reading, jumps
        with serial_blas():
            survey = Survey(source)
            offer = step.offer(survey, source.graph.free, accelerate=True)
            step.adopt(survey, offer.bindings, rng=None, accelerate=True)
        return step

    def offer(self, survey: Survey, allowed: Collection[Variable], accelerate: bool) -> Offer:
        return Offer([SummedBinding([self._reading], self.options, accelerate, self._jumps)])

    def _reported_rates(self) -> dict[str, int]:
        return {"marginal_accept": MARGINAL}
