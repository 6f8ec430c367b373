"""The augmentation sweep: latents given coefficients, then coefficients given latents."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import OFF, Call, Calls, When, cell, copying
from pymc_augment.compiling import Array, kernel, summing_kernel
from pymc_augment.families.threshold import Binary
from pymc_augment.gaussian.design import shared_if_constant
from pymc_augment.moves.conditional import Conditional, rebase
from pymc_augment.moves.cutpoints import LatentCutpoints
from pymc_augment.moves.low_rank import LowRankConditional
from pymc_augment.moves.move import Move, Tuned
from pymc_augment.moves.regression import Regression
from pymc_augment.moves.target import deciding
from pymc_augment.moves.translation import Translations
from pymc_augment.variates.gamma import next_gamma
from pymc_augment.variates.stream import split

_LEAST_PERSISTENCE = 0.3


class SweepKind(NamedTuple):
    """One way to run the sweep.

    Attributes
    ----------
    correlation : float
        Negative to over-relax the Gaussian draw (Adler, 1981).
    with_hypers : bool
        False leaves the cut-points and the dense block's scales to a marginal move.
    """

    correlation: float = 0.0
    with_hypers: bool = True


class Sweep(Move):
    """Draw every equation's latents, and then its blocks.

    Parameters
    ----------
    translations : Translations or None
        Moves to run after each sweep. None makes it the textbook sampler, which also has no
        scale move, and keeps cut-points between their neighbouring latents.
    """

    counts = (1, 2, 3, 4, 6, 8, 12)

    def __init__(
        self, regression: Regression, tuned: Tuned, translations: Translations | None
    ) -> None:
        super().__init__(regression, tuned)
        self._translations = translations
        self._correlation, self._with_hypers = cell(0), cell(1)
        first = regression.equations[0]
        rows, families = first.design.rows, first.families
        self.unit = all(family.unit_precision for family in families)
        self.corrected = any(family.corrected for family in families)
        self._rescales = (
            translations is not None
            and regression.softmax is None
            and "basis" not in tuned
            and all(isinstance(family, Binary) for family in families)
            and not (first.groups or regression.has_offset())
        )
        # The classes of a softmax take turns, so one pair of buffers serves them all.
        precision, slope = np.ones(rows), np.empty(rows)
        self._conditionals = [
            LowRankConditional(equation, self, precision, slope, tuned["basis"])
            if "basis" in tuned
            else Conditional(equation, self, precision, slope)
            for equation in regression.active
        ]
        self._seeds = np.empty(len(first.spans), np.uint64)
        self._streams = [self._seeds[tile : tile + 1] for tile in range(self._seeds.size)]
        if self._seeds.size == 1:
            self._streams = [regression.stream]
        self._squares = np.empty(self._seeds.size)
        if self.unit:
            for conditional in self._conditionals:
                conditional.precisions = list(map(shared_if_constant, conditional.precisions))
        self.collapsed = [h for c in self._conditionals for h in c.collapsed]
        self._cutpoints = None
        if regression.cut_hypers:
            self._cutpoints = LatentCutpoints(self, self._conditionals[0], translations is None)

    def choose(self, kind: SweepKind) -> None:
        """Run in this way from now on."""
        self._correlation[0], self._with_hypers[0] = kind

    @property
    def work(self) -> float:  # type: ignore[override]
        """The counted cost of one sweep."""
        with_hypers = bool(self._with_hypers[0])
        total = self._cutpoints.work if self._cutpoints and with_hypers else 0.0
        total += self._translations.work if self._translations else 0.0
        for conditional in self._conditionals:
            equation = conditional.equation
            total += sum(600 + family.rows * family.sweep_cost for family in equation.families)
            total += equation.design.rows * (0.08 * equation.design.columns + len(equation.groups))
            total += conditional.work(not self.unit, with_hypers)
        return total

    def bind(self) -> Calls:
        regression = self.regression
        turns = [[*self._augmenting(c), *self._drawing_blocks(c)] for c in self._conditionals]
        calls = [*regression.drawing_prior_precision(), *regression.in_turn(turns)]
        if self._cutpoints:
            calls.append(When(self._with_hypers, self._cutpoints.updating()))
        return [*calls, *self._translations.drawing()] if self._translations else calls

    def persistence(self, refreshed: Array, count: float) -> Array:
        """Latents remember the tails even when a sweep leaves no correlation in the mean."""
        return np.maximum(super().persistence(refreshed, count), _LEAST_PERSISTENCE**count)

    def observe(self, refit: bool) -> None:
        if refit and self._cutpoints:
            self._cutpoints.refit()

    def _augmenting(self, conditional: Conditional) -> Calls:
        regression, equation = self.regression, conditional.equation

        def augmenting(tile: int) -> Calls:
            _, eta, score = equation.scratch(tile)
            if isinstance(conditional, LowRankConditional):
                eta = equation.etas[tile][0]
            precision, slope = conditional.precisions[tile], conditional.slope[equation.spans[tile]]
            return [
                *equation.predicting(tile, eta),
                *equation.families[tile].augmenting(eta, self._streams[tile], precision, score),
                *[partial(_sum_squares, score, precision, self._squares[tile:])] * self._rescales,
                partial(rebase, score, precision, eta, equation.offsets[tile], slope),
            ]

        calls = [*equation.refreshing()]
        if self._seeds.size > 1:
            calls.append(partial(split, regression.stream, self._seeds))
        if not self.unit:
            calls.append(conditional.forget)
        # The sums are taken in the same pass, so the design is read from memory once.
        calls += conditional.summing(augmenting)
        if self._rescales:
            latents = self._squares, equation.design.rows
            prior = conditional.dense.coordinates, regression.precision
            results = regression.state, conditional.scores
            calls.append(partial(_rescale, *latents, *prior, regression.stream, *results))
        return calls

    def _drawing_blocks(self, conditional: Conditional) -> Calls:
        regression, equation = self.regression, conditional.equation
        calls: list[Call] = []
        if self.corrected:
            proposed, current = np.zeros((2, len(equation.families)))
            for family, term in zip(equation.families, current[:, None], strict=True):
                calls.append(copying(family.base_correction if family.corrected else OFF, term))
            save, undo = regression.undoing()
            deciding_calls = [
                *equation.correcting(proposed),
                *deciding((proposed, current), regression.stream, self.tally, cell(), ([], undo)),
            ]
        for stage in conditional.stages:
            calls += conditional.preparing(stage)
            # Each factor redraws the dense block, and two reflections of it would cancel.
            correlations = self._correlation if stage is None else OFF, self._correlation
            update = conditional.updating(stage, *correlations, with_scales=self._with_hypers)
            calls += [save, *update, *deciding_calls] if self.corrected else update
        return calls


@summing_kernel
def _sum_squares(score: Array, precision: Array, out: Array) -> None:
    total = 0.0
    for i in range(score.size):
        total += score[i] * score[i] / precision[i]
    out[0] = total


@kernel
def _rescale(
    squares_by_tile: Array,
    rows: int,
    coordinates: Array,
    precision: Array,
    stream: Array,
    state: Array,
    scores: Array,
) -> None:
    """Multiply latents and coefficients by one draw from its conditional (Liu and Sabatti, 2000).

    The latents keep their signs, and with no offset the square of the factor is a gamma variate.
    """
    squares = 0.0
    for tile in range(squares_by_tile.size):
        squares += squares_by_tile[tile]
    for c in coordinates:
        squares += precision[c] * state[c] * state[c]
    factor = math.sqrt(2.0 * next_gamma(stream, 0.5 * (rows + coordinates.size)) / squares)
    for c in coordinates:
        state[c] *= factor
    for c in range(scores.size):
        scores[c] *= factor
