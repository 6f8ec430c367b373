"""The outcome of a `CumulativeRegression` as a regression on its offset, given the thresholds."""

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pymc_augment.compiling import Array
from pymc_augment.families.base import Family
from pymc_augment.ordinal.model.distributions import CumulativeLogitRV, CumulativeProbitRV
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.graph import Unreadable
from pymc_augment.reading.likelihood.distributions import Values, reads
from pymc_augment.reading.outcomes import Likelihood, Observations, Observed

_THRESHOLDS = "the thresholds"


class Cumulative(Likelihood):
    """Each row's latent lies between the two thresholds around its level."""

    outcome = "CumulativeRegression"
    via_probability = False

    def read_shapes(self, rows: Observations, reader: Interpreter, anchor: bool) -> None:
        graph = self.shapes[_THRESHOLDS]
        if owned := reader.owned_in(graph):
            reason = f"it is part of the CumulativeRegression '{rows.name}', for OrdinalJumpStep"
            raise Unreadable(owned, reason)
        registers = reader.registers(graph, _THRESHOLDS)
        y = self.labels(reader.values[self.rv], registers.shape[-1] + 1)
        inner = np.broadcast_to(registers, (y.size, registers.shape[-1]))
        ends = reader.recorder.constants([-np.inf, np.inf])
        edges = np.pad(inner, [(0, 0), (1, 1)], constant_values=ends)
        rows.shape = np.take_along_axis(edges, y[:, None] + np.arange(2), axis=1).ravel()

    def observe(self, rows: Observations, data: Observed) -> list[Observed]:
        return [data]

    def magnitudes(self, family: Family, shape: Array) -> Array:
        return np.ones(family.rows)


@reads(CumulativeLogitRV)
@reads(CumulativeProbitRV)
def _read(
    rv: TensorVariable, values: Values, thresholds: TensorVariable, offset: TensorVariable
) -> Likelihood:
    link = "logit" if isinstance(rv.owner.op, CumulativeLogitRV) else "probit"
    return Cumulative(rv, link, (offset,), {_THRESHOLDS: thresholds})
