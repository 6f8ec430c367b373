"""Gibbs moves along directions that leave the likelihood unchanged.

Adding to a school's effect and subtracting from those of its classes changes no predictor, so
block updates creep along that direction. Its conditional comes from the priors alone.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_augment.blocks.regression.posterior.description import Predictor
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.calls.flow import Calls
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.gaussian.design import widen
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.loadings import CONSTANT, Buffers
from pymc_augment.gaussian.sparse import SparseColumns
from pymc_augment.tape.tape import ZERO
from pymc_augment.variates.normal import fill_normal


class Shift(NamedTuple):
    """Direction ``group`` adds ``amount`` to the effect ``registers[gain] * state[coordinate]``."""

    group: Array
    coordinate: Array
    gain: Array
    amount: Array


class _Slot(NamedTuple):
    """One effect of a factor that is a single coordinate times a register at every level."""

    level: Array
    weights: Array
    coordinate: Array
    gain: Array


class Translations:
    """All the sets of such directions that a regression has. Other moves end with `drawing`."""

    def __init__(self, regression: Regression) -> None:
        self._regression = regression
        predictors = regression.description.predictors
        found: list[list[Shift]] = []
        # Finding them anew for every design would cost more than they save.
        if not regression.description.is_read_anew:
            for predictor in predictors:
                found += [*_between_factors(predictor), *_within_sparse(predictor)]
            if (joint := regression.description.joint) and joint.only_differences:
                found += _across_classes(predictors)
        self.shifts = [
            Shift(*(np.concatenate(column) for column in zip(*parts, strict=True)))
            for parts in found
        ]
        self.work = sum(2 * CALL + 5 * SCALAR * shift.gain.size for shift in self.shifts)

    def drawing(self) -> Calls:
        """Return calls that draw along every direction."""
        return [call for shift in self.shifts for call in self.drawing_along(shift)]

    def drawing_along(self, shift: Shift) -> Calls:
        """Return calls that draw along the directions of one of `shifts`."""
        regression, sums = self._regression, np.empty((3, shift.group.max() + 1))
        translate = partial(_translate, shift, regression.buffers, sums)
        return [partial(fill_normal, regression.stream, sums[0]), translate]


def _shift(group: Array, coordinate: Array, gain: Array, amount: Array | float) -> Shift:
    indices = (
        np.array(np.broadcast_to(a, gain.shape), np.uint32) for a in (group, coordinate, gain)
    )
    return Shift(*indices, np.array(np.broadcast_to(amount, gain.shape), float))  # type: ignore[call-arg]


def _slots(predictor: Predictor) -> Iterator[_Slot]:
    for factor in predictor.groups:
        if isinstance(factor, Factor) and factor.is_free and not factor.moves:
            used = (factor.gain != ZERO).any(axis=2)
            for a, b in zip(*np.nonzero(used), strict=True):
                if used[a].sum() == used[:, b].sum() == 1:
                    yield _Slot(
                        factor.level, factor.weights[a], factor.coordinates[b], factor.gain[a, b]
                    )


def _plain_columns(predictor: Predictor) -> dict[int, int]:
    """Map each dense column whose coordinate reaches no other column to its entry."""
    loadings = predictor.loadings
    linear = np.flatnonzero(loadings.coordinate != CONSTANT)
    column, coordinate = loadings.target[linear], loadings.coordinate[linear]
    alone = (np.bincount(column)[column] == 1) & (np.bincount(coordinate)[coordinate] == 1)
    alone &= loadings.weight[linear] != 0
    return dict(zip(column[alone].tolist(), linear[alone].tolist(), strict=True))


def _dense_shift(predictor: Predictor, entries: list[int], amount: float) -> Shift:
    _, coordinate, gain, weight = (array[entries] for array in predictor.loadings)
    return _shift(np.arange(len(entries)), coordinate, gain, amount / weight)


def _ratio(top: Array, bottom: Array) -> float | None:
    """Return ``top / bottom`` if that is one number, and not zero."""
    at = np.argmax(np.abs(bottom))
    ratio = top[at] / bottom[at] if bottom[at] else 0.0
    return ratio if ratio and np.allclose(top, ratio * bottom, rtol=1e-14, atol=0) else None


def _between_factors(predictor: Predictor) -> Iterator[list[Shift]]:
    """Raise one factor and lower another, on each set of levels that rows connect."""
    for first, second in combinations(_slots(predictor), 2):
        if (ratio := _ratio(first.weights, second.weights)) is not None:
            rows, count = first.weights != 0, first.gain.size
            ends = first.level[rows], second.level[rows].astype(np.int64) + count
            shape = (count + second.gain.size,) * 2
            links = sparse.coo_array((np.ones(rows.sum(), bool), ends), shape)
            _, group = connected_components(links, directed=False)
            yield [
                _shift(group[:count], first.coordinate, first.gain, 1.0),
                _shift(group[count:], second.coordinate, second.gain, -ratio),
            ]


def _within_sparse(predictor: Predictor) -> Iterator[list[Shift]]:
    """Raise all sparse effects, if each row's weights sum to zero or to a dense column."""
    for columns in predictor.groups:
        if isinstance(columns, SparseColumns) and not predictor.moving:
            totals = np.bincount(columns.rows, columns.weights, predictor.design.rows)
            everything = _shift(np.array(0), columns.coordinates, columns.gain, 1.0)
            if not totals.any():
                yield [everything]
            for column, entry in _plain_columns(predictor).items():
                values = np.concatenate([widen(tile)[column] for tile in predictor.design.tiles])
                if (ratio := _ratio(totals, values)) is not None:
                    yield [everything, _dense_shift(predictor, [entry], -ratio)]


def _across_classes(predictors: list[Predictor]) -> Iterator[list[Shift]]:
    """Raise one effect in every class, which a softmax with no reference class cannot see."""
    if all(p.design is predictors[0].design and not p.moving for p in predictors):
        plain = [_plain_columns(predictor) for predictor in predictors]
        if common := [c for c in plain[0] if all(c in columns for columns in plain)]:
            yield [
                _dense_shift(predictor, [columns[c] for c in common], 1.0)
                for predictor, columns in zip(predictors, plain, strict=True)
            ]
    for slots in zip(*map(_slots, predictors), strict=False):
        level, weights = slots[0].level, slots[0].weights
        if all(
            slot.gain.size == slots[0].gain.size
            and np.array_equal(slot.level, level)
            and np.array_equal(slot.weights, weights)
            for slot in slots
        ):
            yield [_shift(np.arange(s.gain.size), s.coordinate, s.gain, 1.0) for s in slots]


@kernel
def _translate(shift: Shift, buffers: Buffers, sums: Array) -> None:
    (group, coordinate, gain, amount), (registers, state, precision) = shift, buffers
    step, slope, curvature = sums[0], sums[1], sums[2]  # `step` comes in as normal noise.
    for g in range(step.size):
        slope[g] = curvature[g] = 0.0
    for i in range(group.size):
        speed = amount[i] / registers[gain[i]]
        slope[group[i]] -= precision[coordinate[i]] * speed * state[coordinate[i]]
        curvature[group[i]] += precision[coordinate[i]] * speed * speed
    for g in range(step.size):
        step[g] = slope[g] / curvature[g] + step[g] / math.sqrt(curvature[g])
    for i in range(group.size):
        if 0.0 < curvature[group[i]] < np.inf:  # A scale of zero pins its direction.
            state[coordinate[i]] += step[group[i]] * amount[i] / registers[gain[i]]
