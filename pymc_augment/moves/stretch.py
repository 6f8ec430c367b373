"""Stretch all the effects that the data inform, where shrunk columns nearly separate the outcomes.

Their common size is then loose, but latents hold it, and so does each column's local scale.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_augment.calls.flow import Calls, Into, cell, clearing, copying, run
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.gaussian.scan import GAIN, PLACE
from pymc_augment.gaussian.shrunk import ShrunkBlock
from pymc_augment.moves.learnt import Learnt
from pymc_augment.moves.move import Move
from pymc_augment.moves.setting import Setting
from pymc_augment.posterior.equation import Equation
from pymc_augment.posterior.laplace import Laplace
from pymc_augment.posterior.slicing import EVALUATIONS
from pymc_augment.posterior.target import Target


@dataclass(eq=False)
class Information(Learnt):
    """The curvature of the log likelihood in each shrunk column's effect."""

    values: Array


class Stretch(Move[Information]):
    """Slice the time ``t`` of the flow ``x exp(rate t)``, on the exact density and its Jacobian.

    A dense coordinate's rate is one, and a shrunk one's is the data's share of its precision.
    """

    counts = (0, 1 / 4, 1, 2)

    @staticmethod
    def applying(setting: Setting, laplace: Laplace) -> Iterator[Information]:
        shrunk = setting.regression.roles.shrunk
        if shrunk and setting.accelerate and not setting.description.is_gaussian:
            yield Information(np.zeros(sum(own.gain.size for own in shrunk)))

    def __init__(self, setting: Setting, learnt: Information) -> None:
        super().__init__(setting, learnt)
        each = 3 * CALL + 4 * SCALAR * self.regression.size
        each += sum(equation.pass_work() for equation in self.regression.equations)
        self.work = (1 + EVALUATIONS) * each

    def bind(self) -> Calls:
        regression, time = self.regression, cell()
        coordinates, (origin, rates) = (
            regression.state[: regression.size],
            np.zeros((2, regression.size)),
        )
        for equation in regression.equations:
            rates[equation.dense.coordinates] = 1.0
        table = np.hstack([own.bank.table for own in regression.roles.shrunk])
        terms, registers = (
            np.zeros(2 + len(regression.equations[0].spans)),
            regression.tape.registers,
        )
        calls: Calls = [
            Into(terms, partial(_flow, origin, rates, time, coordinates)),
            regression.prior.evaluating(registers[None], regression.state[None], terms[1:2]),
            *regression.likelihood.evaluating(terms[2:]),
        ]
        return [
            partial(_find_rates, table, self.learnt.values, registers, rates),
            copying(coordinates, origin),
            clearing(time),
            *calls,
            *self.slicer.over("time", time, Target(calls, terms)),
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
        out[c], total = origin[c] * math.exp(growth) if growth else origin[c], total + growth
    return total
