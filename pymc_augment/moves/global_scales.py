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

from pymc_augment.calls.flow import Arrays, Call, Calls, Into, When, cell, copying, run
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
from pymc_augment.posterior.target import Target
from pymc_augment.variates.normal import next_normal
from pymc_augment.variates.stream import next_uniform

_REFLECTION = -0.95
_SLICED = 0.15  # The share of runs that slice all the same, since reflections never leave a tail.
_LEAST_SEEN = 5
_EVALUATIONS = 5


@dataclass(eq=False)
class Centring(Learnt):
    """Each column's information; and for each scale, three anchors and sums of powers 0 to 2."""

    information: Array
    anchors: Array
    moments: Array


class GlobalScales(Move[Centring]):
    """Move each global scale on the exact density, along the curve that `_centre` holds fixed.

    The local scales tie it down, and it would wander slowly. So it is reflected about the middle of
    that conditional (Adler, 1981), which a parabola through three fixed anchors gives. They do not
    depend on where on the curve the state is, so the proposal is reversible for that Gaussian.
    """

    counts = (1 / 4, 1 / 2, 1)  # A second reflection would undo the first.

    @staticmethod
    def applying(setting: Setting, laplace: Laplace) -> Iterator[Centring]:
        roles = setting.regression.roles
        if roles.global_scales:
            columns = sum(own.gain.size for own in roles.shrunk)
            yield Centring(np.zeros(columns), *np.zeros((2, len(roles.global_scales), 3)))

    def __init__(self, setting: Setting, learnt: Centring) -> None:
        super().__init__(setting, learnt)
        regression, roles = self.regression, self.regression.roles
        self._table = np.hstack([own.bank.table for own in roles.shrunk])
        each = 6 * CALL + regression.tape.core_work() + 12 * SCALAR * learnt.information.size
        each += sum(equation.pass_work() for equation in regression.equations)
        each += regression.redesigning_work * (not roles.attended.issuperset(roles.global_scales))
        self.work = len(roles.global_scales) * _EVALUATIONS * each

    def bind(self) -> Calls:
        scales = zip(self.regression.roles.global_scales, self.learnt.anchors, strict=True)
        return [call for hyper, anchors in scales for call in self._moving(hyper, anchors)]

    def _moving(self, hyper: int, anchors: Array) -> Calls:
        regression, stream = self.regression, self.regression.stream
        value, held = regression.hypers[hyper : hyper + 1], np.empty(self._table.shape[1])
        columns = (self._table, self.learnt.information, held), regression.buffers
        terms = np.zeros(3 + len(regression.equations[0].spans))
        rows = regression.tape.registers[None], regression.state[None]
        weighing: Calls = [
            *regression.syncing(terms),
            *(() if hyper in regression.roles.attended else regression.redesigning()),
            Into(terms[1:], partial(_centre, *columns, 1)),
            regression.prior.evaluating(*rows, terms[2:3]),
            *regression.likelihood.evaluating(terms[3:]),
        ]
        old, heights, fit, reflects, rejected = cell(), np.empty(5), np.empty(2), cell(), cell()

        def at(place: Array, number: int) -> Calls:
            return [copying(place, value), *weighing, Into(heights[number:], partial(_sum, terms))]

        probing: list[Call] = [call for k in range(3) for call in at(anchors[k : k + 1], k)]
        probing.append(Into(reflects, partial(_fit_parabola, anchors, heights, fit)))
        proposed = cell()
        reflecting: Calls = [
            Into(proposed, partial(_reflect, old, fit, stream)),
            *at(proposed, 4),
            Into(rejected, partial(_rejects, (old, proposed), heights, fit, stream)),
            When(rejected, at(old, 3)),
        ]
        return [
            *(copying(value, old), partial(_centre, *columns, 0)),
            Into(reflects, partial(_tries, anchors, stream)),
            When(reflects, probing),
            *at(old, 3),
            When(
                reflects, reflecting, self.slicer.along(str(hyper), hyper, Target(weighing, terms))
            ),
        ]

    def observe(self, refit: bool) -> None:
        regression, moments = self.regression, self.learnt.moments
        moments += regression.hypers[regression.roles.global_scales, None] ** np.arange(3)
        if refit:
            likelihood, found = regression.likelihood, list[Array]()
            run(likelihood.in_turn([[partial(_inform, e, found)] for e in likelihood.active]))
            self.learnt.information[:] = np.concatenate(found)
        if refit and self.setting.accelerate and moments[0, 0] >= _LEAST_SEEN:
            _, mean, square = (moments / moments[:, :1]).T
            spread = np.sqrt(np.maximum(square - mean**2, 0))
            self.learnt.anchors[:] = mean[:, None] + np.outer(spread, [-1, 0, 1])
            moments.fill(0.0)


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


@kernel
def _sum(terms: Array) -> float:
    total = 0.0
    for term in terms:
        total += term
    return total


@kernel
def _tries(anchors: Array, stream: Array) -> float:
    return 1.0 if anchors[2] > anchors[1] and next_uniform(stream) > _SLICED else 0.0


@kernel
def _fit_parabola(anchors: Array, heights: Array, fit: Array) -> float:
    """Write the mean and the sd of a Gaussian through the anchors; return 0 if none is near."""
    bend, step = 2.0 * heights[1] - heights[0] - heights[2], anchors[2] - anchors[1]
    fit[0], fit[1] = (
        anchors[1] + step * (heights[2] - heights[0]) / (2.0 * bend),
        step / np.sqrt(bend),
    )
    # A conditional nearly as wide as the posterior needs no reflection.
    return 1.0 if 2.0 < bend < np.inf and abs(fit[0] - anchors[1]) < 4.0 * step else 0.0


@kernel
def _reflect(old: Array, fit: Array, stream: Array) -> float:
    noise = math.sqrt(1.0 - _REFLECTION**2) * next_normal(stream)
    return fit[0] + _REFLECTION * (old[0] - fit[0]) + fit[1] * noise


@kernel
def _rejects(ends: Arrays, heights: Array, fit: Array, stream: Array) -> float:
    before, after = (ends[0][0] - fit[0]) / fit[1], (ends[1][0] - fit[0]) / fit[1]
    log_ratio = heights[4] - heights[3] + 0.5 * (after * after - before * before)
    return 0.0 if math.log(next_uniform(stream)) < log_ratio < np.inf else 1.0
