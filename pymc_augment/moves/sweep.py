"""The augmentation sweep: latents given coefficients, then coefficients given latents."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_augment.compiling import Array, kernel, summing_kernel
from pymc_augment.families.threshold import Binary
from pymc_augment.gaussian.design import shared_if_constant
from pymc_augment.gaussian.threads import Calls
from pymc_augment.moves.conditional import Conditional, rebase
from pymc_augment.moves.cutpoints import LatentCutpoints
from pymc_augment.moves.equation import Pass
from pymc_augment.moves.low_rank import LowRankConditional
from pymc_augment.moves.move import Move, Tuned
from pymc_augment.moves.regression import Regression
from pymc_augment.moves.translation import Translations
from pymc_augment.variates.gamma import next_gamma
from pymc_augment.variates.stream import split

_LEAST_PERSISTENCE = 0.3


class Sweep(Move):
    """Draw every equation's latents, and then its blocks.

    Parameters
    ----------
    translations : Translations or None
        Moves to run after each sweep. None makes it the textbook sampler, which also has no
        scale move, and keeps cut-points between their neighbouring latents.

    Attributes
    ----------
    correlation : float
        Negative to over-relax the Gaussian draw (Adler, 1981).
    with_hypers : bool
        False leaves the cut-points to a marginal move.
    """

    counts = (1, 2, 3, 4, 6, 8, 12)
    correlation = 0.0
    with_hypers = True

    def __init__(
        self, regression: Regression, tuned: Tuned, translations: Translations | None
    ) -> None:
        super().__init__(regression, tuned)
        self._translations = translations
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
        self._passes = {c: self._augmenting(c) for c in self._conditionals}
        self.collapsed = [h for c in self._conditionals for h in c.collapsed]
        self._cutpoints = None
        if regression.cut_hypers:
            self._cutpoints = LatentCutpoints(self, self._conditionals[0], translations is None)

    @property
    def work(self) -> float:  # type: ignore[override]
        """The counted cost of one sweep."""
        total = self._cutpoints.work if self._cutpoints and self.with_hypers else 0.0
        total += self._translations.work if self._translations else 0.0
        for conditional in self._conditionals:
            equation = conditional.equation
            total += sum(6000 + family.rows * family.sweep_cost for family in equation.families)
            total += equation.design.rows * (0.08 * equation.design.columns + len(equation.groups))
            total += conditional.work(not self.unit, self.with_hypers)
        return total

    def run(self, count: int) -> None:
        regression = self.regression
        for _ in range(count):
            regression.draw_prior_precision()
            for conditional in regression.in_turn(self._conditionals):
                self._augment(conditional)
                self._draw_blocks(conditional)
            if self._cutpoints and self.with_hypers:
                self._cutpoints.update()
            if self._translations and self._translations.shifts:
                self._translations.run()

    def persistence(self, refreshed: Array, count: float) -> Array:
        """Latents remember the tails even when a sweep leaves no correlation in the mean."""
        return np.maximum(super().persistence(refreshed, count), _LEAST_PERSISTENCE**count)

    def observe(self, refit: bool) -> None:
        if refit and self._cutpoints:
            self._cutpoints.refit()

    def _augmenting(self, conditional: Conditional) -> Callable[[], None]:
        equation = conditional.equation
        if self.unit:
            conditional.precisions = list(map(shared_if_constant, conditional.precisions))

        def calls(tile: int) -> Calls:
            _, eta, score = equation.scratch(tile)
            if isinstance(conditional, LowRankConditional):
                eta = equation.etas[tile][0]
            precision, slope = conditional.precisions[tile], conditional.slope[equation.spans[tile]]
            return [
                *equation.predicting(tile, eta),
                partial(
                    equation.families[tile].augment, eta, self._streams[tile], precision, score
                ),
                *[partial(_sum_squares, score, precision, self._squares[tile:])] * self._rescales,
                partial(rebase, score, precision, eta, equation.offsets[tile], slope),
            ]

        # Without groups the sums need no other pass, so the design is read from memory once.
        return Pass(equation, calls) if equation.groups else conditional.summing(calls)

    def _augment(self, conditional: Conditional) -> None:
        equation = conditional.equation
        if self._seeds.size > 1:
            split(self.regression.stream, self._seeds)
        if not self.unit:
            conditional.forget()
        equation.place()
        self._passes[conditional]()
        if self._rescales:
            _rescale(
                self._squares,
                equation.design.rows,
                conditional.dense.coordinates,
                self.regression.precision,
                self.regression.stream,
                self.regression.state,
                conditional.scores,
            )

    def _draw_blocks(self, conditional: Conditional) -> None:
        regression, equation = self.regression, conditional.equation
        if self.corrected:
            current = sum(family.base_correction for family in equation.families)
        for stage in conditional.stages:
            if equation.groups:
                conditional.prepare(stage)
            saved = regression.state.copy() if self.corrected else None
            # Each factor redraws the dense block, and two reflections of it would cancel.
            dense = self.correlation if stage is None else 0.0
            conditional.update(stage, dense, self.correlation, with_scales=self.with_hypers)
            if saved is not None:
                proposed = equation.correction()
                self.proposed += 1
                if regression.accepts(proposed - current):
                    self.accepted += 1
                    current = proposed
                else:
                    regression.restore(saved)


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
