"""Stretch all the effects that the data inform, where shrunk columns nearly separate the outcomes.

Their common size is then loose, but latents hold it, and so does each column's local scale.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_augment.blocks.regression.moves.move import RegressionMove
from pymc_augment.blocks.regression.moves.setting import Findings, Setting
from pymc_augment.blocks.regression.posterior.equation import Equation
from pymc_augment.calls.flow import Calls, Into, cell, clearing, copying, run
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.gaussian.scan import GAIN, PLACE
from pymc_augment.gaussian.shrunk import ShrunkBlock
from pymc_augment.kernels.slicing import EVALUATIONS
from pymc_augment.kernels.target import Line, Target


@dataclass(eq=False)
class Information(Learnt):
    """The curvature of the log likelihood in each shrunk column's effect."""

    values: Array


class Stretch(RegressionMove[Information]):
    """Slice the time ``t`` of the flow ``x exp(rate t)``, on the exact density and its Jacobian.

    A dense coordinate's rate is one, and a shrunk one's is the data's share of its precision.
    """

    counts = (0, 1 / 4, 1, 2)

    @classmethod
    def applies(cls, setting: Setting) -> bool:
        description = setting.regression.description
        return setting.accelerate and bool(description.shrunk) and not description.is_gaussian

    @classmethod
    def coordinates_in(cls, setting: Setting) -> Array:
        shrunk = (columns.coordinates for columns in setting.regression.description.shrunk)
        return np.concatenate([setting.regression.dense_coordinates(), *shrunk])

    @classmethod
    def starting(cls, setting: Setting, findings: Findings) -> Iterator[Information]:
        shrunk = setting.regression.description.shrunk
        yield Information(np.zeros(sum(columns.gain.size for columns in shrunk)))

    def __init__(self, setting: Setting, learnt: Information) -> None:
        super().__init__(setting, learnt)
        each = 3 * CALL + 4 * SCALAR * self.regression.size
        each += self.regression.pass_work()
        self.work = (1 + EVALUATIONS) * each

    def bind(self) -> Calls:
        regression, time = self.regression, cell()
        coordinates, registers = regression.state[: regression.size], regression.tape.registers
        origin, rates = np.zeros((2, regression.size))
        rates[regression.dense_coordinates()] = 1.0
        table = np.hstack([columns.bank.table for columns in regression.description.shrunk])
        terms = np.zeros(2 + len(regression.equations[0].spans))
        calls: Calls = [
            Into(terms, partial(_flow, origin, rates, time, coordinates)),
            regression.weighing_coordinates(terms[1:]),
            *regression.likelihood.evaluating(terms[2:]),
        ]
        return [
            partial(_find_rates, table, self.learnt.values, registers, rates),
            copying(coordinates, origin),
            clearing(time),
            *calls,
            *self.slicer.along("time", Line(time), Target(calls, terms)),
        ]

    def observe(self, refit: bool) -> None:
        if refit:
            likelihood, found = self.regression.likelihood, list[Array]()
            run(likelihood.in_turn([[partial(_inform, e, found)] for e in likelihood.active]))
            self.learnt.values[:] = np.concatenate(found)


def _inform(equation: Equation, found: list[Array]) -> None:
    for block in equation.groups:
        if isinstance(block, ShrunkBlock):
            found.append(block.columns.bank.norms * equation.derivatives()[1].mean())


@kernel
def _find_rates(table: Array, information: Array, registers: Array, rates: Array) -> None:
    for j in range(information.size):
        ratio = registers[table[GAIN, j]] ** 2 * information[j]
        rates[table[PLACE, j]] = ratio / (1.0 + ratio)


@kernel
def _flow(origin: Array, rates: Array, time: Array, out: Array) -> float:
    total = 0.0
    for c in range(out.size):
        growth = rates[c] * time[0]
        out[c] = origin[c] * math.exp(growth) if growth else origin[c]
        total += growth
    return total
