"""Natural units: those in which predictors and cut-points are linear.

A coordinate's natural value is its effect, which is the coordinate times a scale. That of a
cut-point's hyperparameter undoes its transform. A ridge of the likelihood is straight in these
units, however it bends in the state. A wrong guess at a transform costs only speed.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pymc_augment.blocks.regression.posterior.description import Predictor
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.blocks.regression.posterior.roles import Role
from pymc_augment.compiling import Array, inlined
from pymc_augment.gaussian.design import widen
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.loadings import CONSTANT
from pymc_augment.gaussian.prior import FIELD
from pymc_augment.gaussian.sparse import SparseColumns
from pymc_augment.gaussian.stacking import side_by_side
from pymc_augment.tape.tape import ONE

LINEAR, EXPONENTIAL, LOGISTIC = range(3)
_PROBES = np.arange(-1.0, 3.0)
_ROUNDING = 1e-12  # What is left of terms that cancel.


class Natural(NamedTuple):
    """Entry ``i`` of the state has the natural value ``registers[gain[i]] * form[i](state[i])``.

    ``steady`` marks the coordinates whose natural values always reach the rows in the same way.
    """

    gain: Array
    form: Array
    steady: Array

    def values(self, registers: Array, state: Array) -> tuple[Array, Array]:
        """Return a state's natural values, and their derivatives."""
        bent = np.where(self.form == LINEAR, 0.0, state)
        grown, share = np.exp(bent), special.expit(bent)
        values = np.choose(self.form, [state, grown, share])
        slopes = np.choose(self.form, [1.0, grown, share * (1 - share)])
        return registers[self.gain] * values, registers[self.gain] * slopes


def natural_units(regression: Regression) -> Natural:
    """Return the natural units of a regression. They do not depend on its state."""
    tape, size = regression.tape, regression.state.size
    coordinates, gains = regression.description.gains
    coordinates, gains = coordinates[coordinates != CONSTANT], gains[coordinates != CONSTANT]
    varies = _varying(regression)[gains]
    # A scale that moves with the cut-points would add to the Jacobian.
    cutting = tape.ancestry.reached(regression.roles.having(Role.CUTPOINT))[gains]
    scaled = varies & (np.bincount(coordinates)[coordinates] == 1) & ~cutting
    gain, steady = np.full(size, ONE), np.arange(size) < regression.size
    gain[coordinates[scaled]] = gains[scaled]
    steady[coordinates[varies & ~scaled]] = False
    for predictor in regression.description.predictors:
        steady[_behind_moving(predictor)] = False
    steady[np.flatnonzero(regression.prior.kind == FIELD)] = False
    for columns in regression.description.shrunk:
        steady[columns.coordinates] = False
    form = np.full(size, LINEAR)
    for hyper in regression.roles.having(Role.CUTPOINT):
        form[regression.size + hyper] = _form(regression, hyper)
    return Natural(gain, form, steady)


def _varying(regression: Regression) -> Array:
    tape = regression.tape
    return (tape.moving | (tape.ancestry.ids != 0))[: tape.size]


def _behind_moving(predictor: Predictor) -> Array:
    """Return the coordinates whose columns or weights follow the tape."""
    target, coordinate, *_ = predictor.loadings
    found, first = [np.empty(0, int)], predictor.design.tiles[0][-1][1]
    for moving in predictor.moving:
        if groups := [g for g in predictor.groups if getattr(g, "weights", None) is moving.out]:
            found.append(groups[0].coordinates.ravel())
        else:
            columns = first + np.unique(moving.place // moving.out.shape[1])
            found.append(coordinate[np.isin(target, columns) & (coordinate != CONSTANT)])
    return np.concatenate(found)


def _form(regression: Regression, hyper: int) -> int:
    """Return the transform that best matches how the cut-points follow one hyperparameter."""
    tape, states = regression.tape, np.zeros((_PROBES.size, regression.hypers.size))
    states[:, hyper] = _PROBES
    tape.running_many(states, 0, registers := np.empty((_PROBES.size, tape.registers.size)))()
    cuts = np.concatenate(
        [o.cutpoints for o in regression.likelihood.outcomes if o.cutpoints is not None]
    )
    candidates = np.diff([_PROBES, np.exp(_PROBES), special.expit(_PROBES)])
    with np.errstate(all="ignore"):
        steps = np.nan_to_num(np.abs(np.diff(registers[:, cuts], axis=0))).sum(axis=1)
        return int(np.argmax(candidates @ steps / np.linalg.norm(candidates, axis=1)))


def row_slopes(regression: Regression, directions: sparse.csr_array) -> list[sparse.csr_array]:
    """Return, for each predictor, how far each direction over steady coordinates moves each row."""
    registers = np.where(_varying(regression), 1.0, regression.tape.registers)
    directions, found = directions[:, : regression.size], []
    for predictor in regression.description.predictors:
        target, coordinate, gain, weight = predictor.loadings
        linear = coordinate != CONSTANT
        entries = (weight * registers[gain])[linear], (coordinate[linear], target[linear])
        shape = regression.size, predictor.design.columns
        effects, tiles = directions @ sparse.csr_array(entries, shape), []
        dense = np.flatnonzero(np.diff(effects.indptr))
        for block in map(widen, predictor.design.tiles):
            slopes = effects[dense] @ block
            line, row = np.nonzero(np.abs(slopes) > _ROUNDING * (abs(effects[dense]) @ abs(block)))
            shape = directions.shape[0], block.shape[1]
            tiles.append(sparse.csr_array((slopes[line, row], (dense[line], row)), shape))
        found.append(side_by_side(tiles))
        if np.isin(directions.indices, coordinate, invert=True).any():
            columns = group_columns(predictor, registers, regression.size)
            total = found[-1] + directions @ columns
            found[-1] = total * (abs(total) > _ROUNDING * (abs(directions) @ abs(columns)))
            found[-1].eliminate_zeros()
    return found


def group_columns(predictor: Predictor, registers: Array, size: int) -> sparse.csr_array:
    """Return coordinates x rows: how the factors and sparse columns reach the predictor."""
    total = sparse.csr_array((size, predictor.design.rows))
    for group in predictor.groups:
        if isinstance(group, Factor):
            values = np.einsum("si,sci->ci", group.weights, registers[group.gain][..., group.level])
            coordinates = group.coordinates[:, group.level]
            rows = np.broadcast_to(np.arange(group.level.size), values.shape)
        elif isinstance(group, SparseColumns):
            column = np.repeat(np.arange(group.gain.size), np.diff(group.starts).astype(int))
            values = group.weights * registers[group.gain[column]]
            coordinates, rows = group.coordinates[column], group.rows
        else:
            continue
        entries = values.ravel(), (coordinates.ravel().astype(int), rows.ravel().astype(int))
        total += sparse.csr_array(entries, total.shape)
    return total


@inlined
def to_natural(form: int, value: float) -> float:
    """Apply a form to an entry of the state."""
    if form == LINEAR:
        return value
    return math.exp(value) if form == EXPONENTIAL else 1.0 / (1.0 + math.exp(-value))


@inlined
def from_natural(form: int, value: float) -> tuple[float, float]:
    """Undo `to_natural`; also return the log of that map's derivative. NaN if out of range."""
    if form == LINEAR:
        return value, 0.0
    low, high = np.log(value), 0.0 if form == EXPONENTIAL else np.log1p(-value)
    return low - high, -low - high
