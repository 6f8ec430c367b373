"""The scales that shrunk columns share, such as a horseshoe's or the sd of a slab.

With the coordinates held, a few large effects pin such a scale down; with the effects held, the
many small ones do. So each column takes the form that suits it (Papaspiliopoulos, Roberts and
Sköld, 2007).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_augment.calls.flow import Arrays, Calls, Into, cell, clearing, copying, run
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.gaussian.loadings import Buffers
from pymc_augment.gaussian.scan import CENTRE, GAIN, PLACE
from pymc_augment.gaussian.shrunk import ShrunkBlock
from pymc_augment.moves.learnt import Learnt
from pymc_augment.moves.move import Move
from pymc_augment.moves.setting import Setting
from pymc_augment.posterior.equation import Equation
from pymc_augment.posterior.laplace import Laplace
from pymc_augment.posterior.slicing import EVALUATIONS
from pymc_augment.posterior.target import Target
from pymc_augment.variates.stream import next_uniform

_DIFFERENCE = 1e-4


@dataclass(eq=False)
class Shearing(Learnt):
    """Each column's information, and for each global scale, the speed of the local ones."""

    information: Array
    speeds: Array


class GlobalScales(Move[Shearing]):
    """For each global scale:

    1. `_choose` the columns that hold their effects, each with odds of its prior variance times
       its information. The choice joins the state, so its probability joins the target.
    2. Slice the scale on the exact density. `_shear` moves the chosen columns' local scales against
       it, which leaves their products alone, and `_hold` solves for their coordinates.
    """

    counts = (1 / 4, 1 / 2, 1, 2, 3, 4, 6)

    @staticmethod
    def applying(setting: Setting, laplace: Laplace) -> Iterator[Shearing]:
        roles = setting.regression.roles
        if roles.global_scales:
            count = sum(own.gain.size for own in roles.shrunk)
            yield Shearing(np.zeros(count), np.zeros(len(roles.global_scales)))

    def __init__(self, setting: Setting, learnt: Shearing) -> None:
        super().__init__(setting, learnt)
        regression, shrunk = self.regression, self.regression.roles.shrunk
        self._table = np.hstack([own.bank.table for own in shrunk])
        self._levers = np.concatenate([own.levers() for own in shrunk])
        self._hypers = regression.roles.global_scales
        self._redesigns = not regression.roles.attended.issuperset(self._hypers)
        each = 6 * CALL + regression.tape.core_work() + 12 * SCALAR * self._levers.size
        each += sum(equation.pass_work() for equation in regression.equations)
        each += regression.redesigning_work * self._redesigns
        self.work = len(self._hypers) * (1 + EVALUATIONS) * each

    def bind(self) -> Calls:
        return [call for number in range(len(self._hypers)) for call in self._sliding(number)]

    def _sliding(self, number: int) -> Calls:
        regression, hyper = self.regression, self._hypers[number]
        time, origin, effects = cell(), np.empty(regression.state.size), np.empty(self._levers.size)
        columns = self._table, self.learnt.information, effects
        terms = np.zeros(3 + len(regression.equations[0].spans))
        shear = regression.size + hyper, self._levers, effects, self.learnt.speeds[number:], time
        rows = regression.tape.registers[None], regression.state[None]
        calls = [
            partial(_shear, *shear, origin, regression.state),
            *regression.syncing(terms),
            *(() if hyper in regression.roles.attended else regression.redesigning()),
            Into(terms[1:], partial(_hold, columns, regression.buffers)),
            regression.prior.evaluating(*rows, terms[2:3]),
            *regression.likelihood.evaluating(terms[3:]),
        ]
        return [
            partial(_choose, columns, regression.buffers, regression.stream),
            *(copying(regression.state, origin), clearing(time), *calls),
            *self.slicer.over(str(hyper), time, Target(calls, terms)),
        ]

    def observe(self, refit: bool) -> None:
        if refit:
            likelihood, found = self.regression.likelihood, list[Array]()
            run(likelihood.in_turn([[partial(_inform, e, found)] for e in likelihood.active]))
            self.learnt.information[:] = np.concatenate(found)
            self.learnt.speeds[:] = list(map(self._speed, self._hypers))

    def _speed(self, hyper: int) -> float:
        """Return how fast a typical local scale must move to make up for a global one."""
        regression, has_lever = self.regression, self._levers >= 0
        states = np.tile(regression.state, (3, 1))
        states[1, regression.size + hyper] += _DIFFERENCE
        states[2, self._levers[has_lever]] += _DIFFERENCE
        registers = np.empty((3, regression.tape.size))
        regression.tape.running_many(states, regression.size, registers)()
        here, with_global, with_local = registers[:, self._table[GAIN, has_lever]]
        with np.errstate(all="ignore"):
            ratios = (here - with_global) / (with_local - here)
        ratios = ratios[np.isfinite(ratios)]
        return float(np.median(ratios).round(2).clip(-4, 4)) if ratios.size else 0.0


def _inform(equation: Equation, found: list[Array]) -> None:
    for block in equation.groups:
        if isinstance(block, ShrunkBlock):
            found.append(block.columns.bank.norms * equation.derivatives()[1].mean())


@kernel
def _choose(columns: Arrays, buffers: Buffers, stream: Array) -> None:
    """Write the effects of the columns that hold them, and NaN for the others."""
    (table, information, effects), (registers, state, _) = columns, buffers
    for j in range(effects.size):
        gain = registers[table[GAIN, j]]
        holds = next_uniform(stream) * (1.0 + gain * gain * information[j]) > 1.0
        effect = gain * state[table[PLACE, j]] + registers[table[CENTRE, j]]
        effects[j] = effect if holds else np.nan


@kernel
def _shear(
    at: int, levers: Array, effects: Array, speed: Array, time: Array, origin: Array, state: Array
) -> None:
    state[at] = origin[at] + time[0]
    for j in range(levers.size):
        if levers[j] >= 0 and not np.isnan(effects[j]):
            state[levers[j]] = origin[levers[j]] + speed[0] * time[0]


@kernel
def _hold(columns: Arrays, buffers: Buffers) -> float:
    """Return the log of the choice's probability, times the Jacobian of holding the effects."""
    (table, information, effects), (registers, state, _) = columns, buffers
    total, product = 0.0, 1.0
    for j in range(effects.size):
        gain = registers[table[GAIN, j]]
        product /= 1.0 + gain * gain * information[j]
        if not np.isnan(effects[j]):
            state[table[PLACE, j]] = (effects[j] - registers[table[CENTRE, j]]) / gain
            product *= abs(gain)
        if not 1e-100 < product < 1e100:
            total, product = total + np.log(product), 1.0
    return total + np.log(product)
