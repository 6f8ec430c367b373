"""Draw Beta, Gamma and Dirichlet variables from their conditionals, on PyMC's transformed scales.

All come from the logs of gamma variates, since one of shape 0.001 underflows.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_augment.blocks.hidden import Buffers, Hidden
from pymc_augment.calls.flow import Call, Calls, Into, copying
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, LOG_GAMMA_DRAW
from pymc_augment.sums import dot
from pymc_augment.variates.elementary import exp, log, softplus
from pymc_augment.variates.gamma import fill_log_gamma

SUMMED, NORMALISER, FIRST_PARAMETER = range(3)
"""A tape's results: the integrated log density, the conditionals' log normaliser, and each one's
parameters in turn."""
_ROUNDS_AWAY = 25.0  # Beyond this, a model's own density may have rounded to nothing.


class Law(NamedTuple):
    """A conditional of so many ``parameters``, which gives so many ``values``.

    A "Beta" has all its first parameters and then its second, and a "Gamma" its shapes and then its
    rates. A "Dirichlet" has rows of ``width``.
    """

    name: str
    parameters: int
    width: int = 2

    @property
    def values(self) -> int:
        """How many unconstrained numbers it has."""
        return self.parameters // self.width * (self.width - 1)

    def statistics(self, values: Array) -> Array:
        """Return what multiplies each parameter, in the log density of some values."""
        if self.name == "Beta":
            return special.log_expit(np.r_[values, -values])
        if self.name == "Gamma":
            return np.r_[values, -np.exp(values)]
        rows = values.reshape(self.parameters // self.width, self.width - 1)
        return special.log_softmax(np.column_stack([rows, -rows.sum(axis=1)]), axis=1).ravel()


class Conjugates(Hidden):
    """Some variables that are independent given the rest. The tape integrates them out itself."""

    def __init__(self, laws: Sequence[Law], buffers: Buffers) -> None:
        super().__init__(buffers)
        self._laws = laws
        parameters = buffers.tables[FIRST_PARAMETER:]
        self._parameters = np.split(parameters, np.cumsum([law.parameters for law in laws])[:-1])
        self._value_ends = np.cumsum([law.values for law in laws])[:-1]
        self.drawing_work = 2 * CALL * len(laws) + LOG_GAMMA_DRAW * parameters.size

    def summing(self) -> Calls:
        return [Into(self.buffers.summed, partial(_usable, self.buffers.tables))]

    def weighting(self) -> Calls:
        self.buffers.weights[SUMMED] = 1.0
        return []

    def drawing(self) -> Calls:
        tables, _, values, summed, joint, stream, *_ = self.buffers
        calls: list[Call] = [copying(summed, joint), Into(joint, partial(_without, joint, tables))]
        parts = zip(self._laws, self._parameters, np.split(values, self._value_ends), strict=True)
        for law, parameters, out in parts:
            shapes = parameters[: out.size] if law.name == "Gamma" else parameters
            logs = np.zeros(shapes.size)
            calls.append(partial(fill_log_gamma, stream, shapes, logs))
            if law.name == "Dirichlet":
                placing = partial(_dirichlet, law.width)
            else:
                placing = partial(_beta if law.name == "Beta" else _gamma)
            calls.append(Into(joint, partial(placing, joint, parameters, logs, out)))
        return calls

    def log_density(self, values: Array) -> float:
        tables, parts = self.buffers.tables, np.split(values, self._value_ends)
        statistics = np.concatenate(list(map(Law.statistics, self._laws, parts)))
        with np.errstate(all="ignore"):
            total = tables[SUMMED] - tables[NORMALISER] + statistics @ tables[FIRST_PARAMETER:]
        return float(total) if total < np.inf else -np.inf

    def trials(self, rng: np.random.Generator) -> list[Array]:
        near = np.nan_to_num(self.buffers.values).clip(-_ROUNDS_AWAY, _ROUNDS_AWAY)
        return [near + spread * rng.normal(size=near.size) for spread in (0.0, 0.1, 1.0)]


@kernel
def _usable(tables: Array) -> float:
    return tables[SUMMED] if tables[SUMMED] < np.inf else -np.inf


@kernel
def _without(summed: Array, tables: Array) -> float:
    return summed[0] - tables[NORMALISER]


# Each writes a variable from the logs of its gamma variates, unless the point is impossible. It
# then turns those logs into the statistics, and adds their part to a log density.


@kernel
def _beta(so_far: Array, parameters: Array, logs: Array, out: Array) -> float:
    if not so_far[0] > -np.inf:
        return -np.inf
    others = logs[out.size :]
    for i in range(out.size):
        out[i] = logs[i] - others[i]
    for i in range(out.size):
        logs[i] = -softplus(-out[i])
    for i in range(out.size):
        others[i] = min(logs[i] - out[i], 0.0)
    return so_far[0] + dot(parameters, logs)


@kernel
def _gamma(so_far: Array, parameters: Array, logs: Array, out: Array) -> float:
    if not so_far[0] > -np.inf:
        return -np.inf
    rates = parameters[out.size :]
    for i in range(out.size):
        out[i] = logs[i] - log(rates[i])
    for i in range(out.size):
        logs[i] = exp(out[i])
    return so_far[0] + dot(out, parameters) - dot(rates, logs)


@kernel
def _dirichlet(width: int, so_far: Array, parameters: Array, logs: Array, out: Array) -> float:
    if not so_far[0] > -np.inf:
        return -np.inf
    for row in range(logs.size // width):
        own, top, mean, total = logs[row * width : (row + 1) * width], -np.inf, 0.0, 0.0
        for k in range(width):
            top, mean = max(top, own[k]), mean + own[k] / width
        for k in range(width):
            total += exp(own[k] - top)
        for k in range(width - 1):
            out[row * (width - 1) + k] = own[k] - mean
        for k in range(width):
            own[k] -= top + log(total)
    return so_far[0] + dot(parameters, logs)
