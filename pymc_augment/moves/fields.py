"""Hamiltonian paths for a Markov field, whose levels cannot be accepted one by one.

Under the sites, the deviates of the field and the dense coordinates are standard normal. That part
of the motion is a rotation, and only the excess of the likelihood over the sites gives kicks
(Shahbaba, Lan, Johnson and Neal, 2014). So the steps shorten with the excess, not with the size.
"""

import math
from functools import partial

import numpy as np

from pymc_augment.calls.flow import ON, Arrays, Calls, Into, When, While, cell, copying, flat
from pymc_augment.compiling import Array, kernel, summing_kernel
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.gaussian.design import dot, scoring
from pymc_augment.gaussian.field import FieldBlock
from pymc_augment.moves import hamiltonian
from pymc_augment.moves.hamiltonian import CHANCE, HEIGHT, LONGEST_STEP, STEP
from pymc_augment.moves.setting import Setting
from pymc_augment.posterior.conditional import Conditional

_DIFFERENCE = 1e-6
_TARGET_ACCEPTANCE = 0.7


def new_path() -> Array:
    """Return the cells of a path, among which is the length of its steps."""
    path = np.zeros(hamiltonian.PATH_SIZE)
    path[LONGEST_STEP] = hamiltonian.FIRST_STEP_SIZE
    return path


def path_work(conditional: Conditional, field: FieldBlock, path: Array) -> float:
    """Count the work of `travelling`, in nanoseconds."""
    equation = conditional.equation
    step = 20 * CALL + 2 * (field.solving_work + equation.pass_work())
    step += SCALAR * (3 * equation.design.rows + 4 * field.coordinates.size)
    return step * (3 + min(math.pi / 2 / path[LONGEST_STEP], 31))


def travelling(setting: Setting, conditional: Conditional, field: FieldBlock, path: Array) -> Calls:
    """Return calls that move a prepared stage along one path. Prepare it anew after."""
    regression = setting.regression
    dense, stream, count = conditional.dense, regression.stream, conditional.dense.coordinates.size
    point, momentum, force, spent = np.zeros((4, count + field.coordinates.size))
    factoring, scores = conditional.marginalising(field)
    seen, pushed, sums = np.empty(scores.size), np.empty(scores.size), np.empty(field.scores.shape)
    totals, going = np.empty(len(conditional.equation.spans)), cell()
    excess = _excess(conditional, field, (sums, pushed), totals)
    weighing: Calls = [
        *(*excess, field.whitening(sums, force[count:])),
        field.pulling(force[count:], scores, pushed),
        *(dense.evidence(pushed), dense.standardising(force[:count])),
        Into(path[HEIGHT:], partial(_height, totals, point, force[:count])),
        Into(going, partial(hamiltonian.kick, path, momentum, force)),
    ]
    placing: Calls = [
        *(partial(_rotate, path, point, momentum), copying(point, spent)),
        *(dense.placing(scores, spent[:count]), dense.refresh),
        *(field.following(dense.effects, seen), *field.placing(spent[count:])),
    ]
    save, undo = regression.undoing()
    return [
        *(save, *factoring, copying(flat(dense.effects), seen)),
        *(dense.evidence(scores), dense.standardising(point[:count])),
        *field.standardising(ON, stream, point[count:]),
        partial(hamiltonian.launch, path, momentum, stream),
        *weighing,
        While(going, [*placing, *weighing]),
        *(Into(going, partial(hamiltonian.accept, path, stream)), When(going, [], undo)),
        partial(_note, path, regression.tuning, setting.marginal_tally),
    ]


def _excess(conditional: Conditional, field: FieldBlock, slopes: Arrays, totals: Array) -> Calls:
    """Return calls that write each tile's excess, and its slopes in the levels and the columns."""
    equation, (by_level, by_column) = conditional.equation, slopes

    def calls(tile: int) -> Calls:
        span, family = equation.spans[tile], equation.families[tile]
        etas, values = np.empty((2, 2, span.stop - span.start))
        step, shape = cell(_DIFFERENCE * family.unit(family.shape)), family.shape[None]
        sites = conditional.precision[span], conditional.slope[span], equation.offsets[tile]
        return [
            *equation.predicting(tile, etas[0]),
            partial(_nudge, etas, step),
            *(family.evaluating(etas[k : k + 1], shape, values[k : k + 1]) for k in range(2)),
            Into(totals[tile:], partial(_subtract_sites, sites, etas[0], step, values)),
            *field.summing(span, values[1], by_level),
            *scoring(equation.design.tiles[tile], values[1], by_column, fresh=not tile),
        ]

    return [*equation.refreshing(), *equation.over_rows(calls, serial=True)]


@kernel
def _nudge(etas: Array, step: Array) -> None:
    for i in range(etas.shape[1]):
        etas[1, i] = etas[0, i] + step[0]


@summing_kernel
def _subtract_sites(sites: Arrays, eta: Array, step: Array, values: Array) -> float:
    """Return the excess, and write its slope over the second row of ``values``."""
    (precision, slope, offset), here, there, total = sites, values[0], values[1], 0.0
    for i in range(eta.size):
        moved = eta[i] - offset[i]
        there[i] = (there[i] - here[i]) / step[0] - slope[i] + precision[i] * moved
        total += here[i] - moved * (slope[i] - 0.5 * precision[i] * moved)
    return total


@kernel
def _height(totals: Array, point: Array, force: Array) -> float:
    """Also finish the dense force: it is how far the excess moves the deviates' origin."""
    total = -0.5 * dot(point, point)
    for i in range(force.size):
        force[i] = point[i] - force[i]
    for tile in range(totals.size):
        total += totals[tile]
    return total


@kernel
def _rotate(path: Array, point: Array, momentum: Array) -> None:
    along, across = math.cos(path[STEP]), math.sin(path[STEP])
    for i in range(point.size):
        z, p = point[i], momentum[i]
        point[i], momentum[i] = along * z + across * p, along * p - across * z


@kernel
def _note(path: Array, tuning: Array, tally: Array) -> None:
    tally[0], tally[1] = tally[0] + path[CHANCE], tally[1] + 1.0
    growth = math.exp(tuning[0] * (path[CHANCE] - _TARGET_ACCEPTANCE) / 8)
    path[LONGEST_STEP] = min(max(path[LONGEST_STEP] * growth, 1e-3), 2.1)
