"""Cut-points and dispersions, updated on the exact likelihood with the latents integrated out."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from pymc_augment.blocks.regression.moves.cutpoints import latent_cutpoints
from pymc_augment.blocks.regression.moves.move import RegressionMove
from pymc_augment.blocks.regression.moves.setting import Findings, Setting
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.blocks.regression.posterior.roles import SHAPES, Role
from pymc_augment.calls.flow import Calls, Into, When, cell, copying
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL
from pymc_augment.families.laws import Normal
from pymc_augment.kernels.slicing import EVALUATIONS
from pymc_augment.kernels.target import Line, Target
from pymc_augment.sums import add_up, dot

_DIFFERENCE = 1e-5


@dataclass(eq=False)
class Directions(Learnt):
    """Directions x hyperparameters to slice along, which span the first reading's ``hypers``."""

    directions: Array
    hypers: Array


def along_axes(regression: Regression, length: float) -> Directions:
    """Return a direction of this length along each shape's hyperparameter."""
    hypers = np.array(regression.roles.having(*SHAPES), int)
    return Directions(length * (hypers[:, None] == np.arange(regression.hypers.size)), hypers)


def _is_only_mover(setting: Setting) -> bool:
    """Say whether there is a shape that the sweep leaves alone."""
    return setting.roles.having(*SHAPES) != latent_cutpoints(setting.regression)


class ShapeMove(RegressionMove[Directions]):
    """Slice-sample the families' shapes given the coordinates (Cowles, 1996).

    1. `observe` finds directions along which the shapes are about independent.
    2. `bind` slices the exact density along each in turn, and along any hyperparameter that has
       become a shape since another step moved an index.
    """

    roles = SHAPES

    @classmethod
    def applies(cls, setting: Setting) -> bool:
        return bool(cls.hypers_in(setting)) and (setting.accelerate or _is_only_mover(setting))

    @classmethod
    def starting(cls, setting: Setting, findings: Findings) -> Iterator[Directions]:
        yield along_axes(setting.regression, 1.0)

    def __init__(self, setting: Setting, learnt: Directions) -> None:
        super().__init__(setting, learnt)
        regression, first = self.regression, self.regression.equations[0]
        self._new = sorted(set(self.hypers).difference(learnt.hypers.tolist()))
        self._squares = np.empty(len(first.spans))  # Of the errors, by tile, if there is one scale.
        self._squares_at = np.full(regression.state.size, np.nan)
        self._moved = [*learnt.hypers.tolist(), *self._new]
        # It always has some turn, so that cut-points do move with the latents integrated out.
        is_needed = _is_only_mover(setting) or setting.is_read_anew
        least = 1 if is_needed and not setting.is_dense else 1 / 32
        self.counts = tuple(count for count in (1 / 32, 1 / 8, 1 / 2, 1, 2, 4) if count >= least)
        self.first_count = max(least, 1 / 2)
        # The first cut-point is part of the predictor, and no other shape is.
        has_cutpoints = bool(setting.roles.having(Role.CUTPOINT))
        self._locates_once = regression.likelihood.joint is None and not has_cutpoints
        passes = 1 + EVALUATIONS * len(self._moved)
        if regression.description.has_one_scale:
            self.work = 4 * CALL * passes + first.pass_work()
        else:
            self.work = passes * (2 * CALL + first.pass_work())
            if self._locates_once:
                self.work -= (passes - 1) * first.predicting_work

    def bind(self) -> Calls:
        regression = self.regression
        if regression.description.has_one_scale:
            return self._from_squares()
        target = regression.target(self._moved, of_coordinates=False, located=self._locates_once)
        locating = regression.equations[0].locating() if self._locates_once else []
        return [*locating, *self._slicing(target)]

    def _slicing(self, target: Target) -> Calls:
        lines = [Line(self.regression.hypers, direction) for direction in self.learnt.directions]
        lines += map(self.regression.axis, self._new)
        return self.slicer.each("line", lines, target)

    def _from_squares(self) -> Calls:
        """Return the same for a normal's one scale, which needs one pass over the rows."""
        remember = copying(self.regression.state, self._squares_at)
        return [
            *self._summing_squares(),
            *self._slicing(self._given_squares(self._moved)),
            remember,
        ]

    def _summing_squares(self) -> Calls:
        equation = self.regression.equations[0]

        def summing(tile: int) -> Calls:
            eta, family = equation.scratch(tile)[1], cast(Normal, equation.families[tile])
            return [
                *equation.predicting(tile, eta),
                Into(self._squares[tile:], family.squares(eta)),
            ]

        return [*equation.refreshing(), *equation.over_rows(summing)]

    def _given_squares(self, moved: list[int]) -> Target:
        families, terms = self.regression.equations[0].families, np.zeros(2)
        count = cell(sum(family.densities() for family in families))
        weighing = Into(terms[1:], partial(_normal_total, self._squares, count, families[0].shape))
        return Target([*self.regression.following(moved, terms), weighing], terms)

    def forgetting(self) -> Calls:
        return [copying(cell(np.nan), self._squares_at)]

    def recalling(self, out: Array) -> Calls | None:
        """With one scale, its sums of squares serve unless another move has run since."""
        regression = self.regression
        if not regression.description.has_one_scale or self.setting.is_dense:
            return None
        target, terms, is_stale = self._given_squares(moved=[]), np.empty(3), cell()
        return [
            Into(is_stale, partial(_differs, regression.state, self._squares_at)),
            When(is_stale, [*self._summing_squares(), copying(regression.state, self._squares_at)]),
            *target.calls,
            copying(target.terms, terms[:2]),
            regression.weighing_coordinates(terms[2:]),
            Into(out, partial(add_up, terms)),
        ]

    def observe(self, refit: bool) -> None:
        if refit:
            hypers = self.learnt.hypers.tolist()
            self.learnt.directions[:] = whitened_directions(self.regression, hypers)


@kernel
def _differs(state: Array, other: Array) -> float:
    for i in range(state.size):
        if state[i] != other[i]:
            return 1.0
    return 0.0


@kernel
def _normal_total(squares: Array, count: Array, shape: Array) -> float:
    total = -count[0] * np.log(shape[1])
    for tile in range(squares.size):
        total -= 0.5 * squares[tile] / shape[1] ** 2
    return total if total < np.inf else -np.inf


def whitened_directions(regression: Regression, hypers: list[int]) -> Array:
    """Return directions among some hyperparameters along which they are about independent.

    The information is the outer product of the rows' scores, plus one for the prior.
    """
    state, base = regression.state.copy(), regression.likelihood.by_row()
    scores = np.empty((len(hypers), base.size), np.float32)
    for score, hyper in zip(scores, hypers, strict=True):
        regression.hypers[hyper] += _DIFFERENCE
        regression.sync()
        with np.errstate(invalid="ignore", over="ignore"):
            score[:] = (regression.likelihood.by_row() - base) / _DIFFERENCE
        score[~np.isfinite(score)] = 0.0
        regression.restore(state)
    information = np.eye(len(hypers))
    for a, left in enumerate(scores):
        wide = left.astype(float)
        information[a] += [dot(wide, right.astype(float)) for right in scores]
    values, vectors = np.linalg.eigh(information)
    directions = np.zeros((len(hypers), regression.hypers.size))
    directions[:, hypers] = (vectors / np.sqrt(np.maximum(values, 1.0))) @ vectors.T
    return 3 * directions
