"""Hamiltonian paths for coordinates that are too many to be accepted whole, and cannot be split.

They are the dense ones, with or without a Markov field. Under the sites, their deviates are
standard normal. That part of the motion is a rotation, and only the excess of the likelihood over
the sites gives kicks (Shahbaba, Lan, Johnson and Neal, 2014). So the steps shorten with the excess,
not with the size.
"""

from functools import partial

import numpy as np

from pymc_augment.blocks.regression.conditionals.conditional import Conditional
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.calls.flow import ON, Arrays, Call, Calls, Into, When, While, cell, copying
from pymc_augment.compiling import Array, inlined, kernel, summing_kernel
from pymc_augment.costs import CALL, PRODUCT, SCALAR
from pymc_augment.gaussian.design import scoring
from pymc_augment.gaussian.field import FieldBlock
from pymc_augment.kernels import hamiltonian
from pymc_augment.kernels.hamiltonian import LOG_DENSITY
from pymc_augment.sums import dot

_DIFFERENCE = 1e-6
# Without a field, the excess sits in a few directions, where long steps stick.
_FIELD_ACCEPTANCE, _DENSE_ACCEPTANCE = 0.7, 0.8


def path_work(conditional: Conditional, field: FieldBlock | None, path: Array) -> float:
    """Count the work of `along_a_path`, in nanoseconds."""
    equation, count = conditional.equation, conditional.dense.coordinates.size
    step = 20 * CALL + 2 * equation.pass_work()
    step += 3 * SCALAR * equation.design.rows + 4 * PRODUCT * count**2
    if field:
        step += 2 * field.solving_work + 4 * SCALAR * field.coordinates.size
    return step * (3 + hamiltonian.usual_steps(path))


def along_a_path(
    regression: Regression,
    conditional: Conditional,
    field: FieldBlock | None,
    path: Array,
    anchor: Array,
) -> Calls:
    """Return calls that move a prepared stage along one path. Prepare it anew after.

    The sites are measured from the predictors in ``anchor``.
    """
    dense, stream, count = conditional.dense, regression.stream, conditional.dense.coordinates.size
    point, momentum, force, spent = np.zeros((4, count + (field.coordinates.size if field else 0)))
    factoring, scores = conditional.marginalising(field)
    pushed, totals, going = np.empty(scores.size), np.empty(len(conditional.equation.spans)), cell()
    sums = np.empty(field.scores.shape if field else 0)
    excess = _excess(conditional, field, anchor, (sums, pushed), totals)
    weighing = [copying(scores, pushed), *excess]
    starting = [*factoring, dense.evidence(scores), dense.standardising(point[:count])]
    placing: list[Call] = [
        partial(hamiltonian.rotate, path, point, momentum),
        copying(point, spent),
        dense.placing(scores, spent[:count]),
    ]
    if field:
        seen = np.empty(scores.size)
        starting += copying(dense.effects, seen), *field.standardising(ON, stream, point[count:])
        weighing += field.whitening(sums, force[count:]), field.pulling(force[count:], pushed)
        placing += dense.refresh, field.following(dense.effects, seen)
        placing += field.placing(spent[count:])
    weighing += [
        dense.evidence(pushed),
        dense.standardising(force[:count]),
        Into(path[LOG_DENSITY:], partial(_log_density, totals, point, force[:count])),
        Into(going, partial(hamiltonian.kick, path, momentum, force)),
    ]
    save, undo = regression.undoing(moved=[])
    wanted = cell(_FIELD_ACCEPTANCE if field else _DENSE_ACCEPTANCE)
    controls = regression.controls
    return [
        save,
        *starting,
        partial(hamiltonian.launch, path, momentum, stream),
        *weighing,
        While(going, [*placing, *weighing]),
        Into(going, partial(hamiltonian.accept, path, stream)),
        When(going, [], otherwise=undo),
        partial(hamiltonian.note, path, wanted, controls.tuning, controls.marginal_tally),
    ]


def _excess(
    conditional: Conditional, field: FieldBlock | None, anchor: Array, slopes: Arrays, totals: Array
) -> Calls:
    """Return calls that write each tile's excess and the levels' slopes, and add the columns'."""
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
            Into(
                totals[tile:], partial(_subtract_sites, sites, anchor[span], etas[0], step, values)
            ),
            *(field.summing(span, values[1], by_level) if field else ()),
            *scoring(equation.design.tiles[tile], values[1], by_column, fresh=False),
        ]

    return [*equation.refreshing(), *equation.over_rows(calls, serial=True)]


@kernel
def _nudge(etas: Array, step: Array) -> None:
    for i in range(etas.shape[1]):
        etas[1, i] = etas[0, i] + step[0]


@inlined
def site_change(precision: float, slope: float, offset: float, anchor: float, eta: float) -> float:
    """Return a site at ``eta`` less the same at ``anchor``; it has this slope at ``offset``."""
    return (eta - anchor) * (slope - precision * (0.5 * (eta + anchor) - offset))


@summing_kernel
def _subtract_sites(sites: Arrays, anchor: Array, eta: Array, step: Array, values: Array) -> float:
    """Return the excess, and write its slope over the second row of ``values``."""
    (precision, slope, offset), here, there, total = sites, values[0], values[1], 0.0
    for i in range(eta.size):
        moved = eta[i] - offset[i]
        there[i] = (there[i] - here[i]) / step[0] - slope[i] + precision[i] * moved
        total += here[i] - site_change(precision[i], slope[i], offset[i], anchor[i], eta[i])
    return total


@kernel
def _log_density(totals: Array, point: Array, force: Array) -> float:
    """Also finish the dense force: it is how far the excess moves the deviates' origin."""
    total = -0.5 * dot(point, point)
    for i in range(force.size):
        force[i] = point[i] - force[i]
    for tile in range(totals.size):
        total += totals[tile]
    return total
