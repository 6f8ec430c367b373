"""The scales that shrunk columns share, such as a horseshoe's or the sd of a slab.

With the coordinates held, a few large effects pin such a scale down; with the effects held, the
many small ones do. So each column is centred as far as its data are informative (Papaspiliopoulos,
Roberts and Sköld, 2007).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_augment.calls.flow import Arrays, Calls, Into, run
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
from pymc_augment.posterior.reflecting import EVALUATIONS, place_anchors, reflecting
from pymc_augment.posterior.regression import Regression
from pymc_augment.posterior.target import Target


@dataclass(eq=False)
class Information(Learnt):
    """The curvature of the log likelihood in each column's effect."""

    values: Array

    def measure(self, regression: Regression) -> None:
        """Take it at the present state."""
        likelihood, found = regression.likelihood, list[Array]()
        run(likelihood.in_turn([[partial(_inform, e, found)] for e in likelihood.active]))
        self.values[:] = np.concatenate(found)


class GlobalScales(Move[Information]):
    """Reflect each global scale on the exact density, holding what `_centre` gives fixed."""

    counts = (1 / 4, 1 / 2, 1)  # A second reflection would undo the first.

    @staticmethod
    def applying(setting: Setting, laplace: Laplace) -> Iterator[Information]:
        roles = setting.regression.roles
        if roles.global_scales:
            columns = sum(own.gain.size for own in roles.shrunk)
            yield Information(np.zeros(columns))

    def __init__(self, setting: Setting, learnt: Information) -> None:
        super().__init__(setting, learnt)
        regression, roles = self.regression, self.regression.roles
        self._table = np.hstack([own.bank.table for own in roles.shrunk])
        each = 6 * CALL + regression.tape.core_work() + 12 * SCALAR * learnt.values.size
        each += sum(equation.pass_work() for equation in regression.equations)
        each += regression.redesigning_work * (not roles.attended.issuperset(roles.global_scales))
        # More columns than rows separate any outcomes, which leaves the predictor's size loose.
        is_wide = learnt.values.size > regression.equations[0].design.rows
        is_loose = is_wide and not regression.description.is_gaussian
        self._uncentred = [h for h in roles.global_scales if is_loose and h in roles.attended]
        self.work = (len(roles.global_scales) + len(self._uncentred)) * (1 + EVALUATIONS) * each

    def bind(self) -> Calls:
        scales = self.regression.roles.global_scales
        calls = [call for hyper in scales for call in self._moving(hyper)]
        if self._uncentred:
            target = self.regression.target(of_coordinates=False)
            calls += self.slicer.each("non-centred", self._uncentred, target)
        return calls

    def _moving(self, hyper: int) -> Calls:
        regression, held = self.regression, np.empty(self._table.shape[1])
        columns = (self._table, self.learnt.values, held), regression.buffers
        terms = np.zeros(3 + len(regression.equations[0].spans))
        rows = regression.tape.registers[None], regression.state[None]
        weighing: Calls = [
            *regression.syncing(terms),
            *(() if hyper in regression.roles.attended else regression.redesigning()),
            Into(terms[1:], partial(_centre, *columns, 1)),
            regression.prior.evaluating(*rows, terms[2:3]),
            *regression.likelihood.evaluating(terms[3:]),
        ]
        moving = reflecting(self.slicer, hyper, Target(weighing, terms))
        return [partial(_centre, *columns, 0), *weighing, *moving]

    def observe(self, refit: bool) -> None:
        for hyper in self.regression.roles.global_scales if self.setting.accelerate else ():
            place_anchors(self.slicer, hyper, refit)
        if refit:
            self.learnt.measure(self.regression)


def _inform(equation: Equation, found: list[Array]) -> None:
    for block in equation.groups:
        if isinstance(block, ShrunkBlock):
            found.append(block.columns.bank.norms * equation.derivatives()[1].mean())


@kernel
def _centre(columns: Arrays, buffers: Buffers, undo: int) -> float:
    """Write the coordinates in units of their rough posterior sds, or undo that.

    Returns the log Jacobian of undoing it.
    """
    (table, information, held), (registers, state, _) = columns, buffers
    total, product = 0.0, 1.0
    for j in range(held.size):
        gain, at = registers[table[GAIN, j]], table[PLACE, j]
        root = math.sqrt(1.0 + gain * gain * information[j])
        pull = gain * information[j] * registers[table[CENTRE, j]] / root
        if undo:
            state[at] = (held[j] - pull) / root
        else:
            held[j] = state[at] * root + pull
        product *= root
        if not product < 1e100:
            total, product = total - np.log(product), 1.0
    return total - np.log(product)
