"""The augmentation sweep: latents given coefficients, then coefficients given latents."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from pymc_augment.calls.flow import OFF, Call, Calls, When, cell, copying
from pymc_augment.compiling import Array, kernel, summing_kernel
from pymc_augment.costs import CALL
from pymc_augment.families.continuous import Continuous
from pymc_augment.families.threshold import Binary
from pymc_augment.gaussian.design import shared_if_constant
from pymc_augment.gaussian.loadings import Buffers
from pymc_augment.moves.cutpoints import LatentCutpoints
from pymc_augment.moves.learnt import Learnt
from pymc_augment.moves.move import Move
from pymc_augment.moves.setting import Setting
from pymc_augment.moves.shapes import whitened_directions
from pymc_augment.posterior.conditional import Conditional, Pace, rebase
from pymc_augment.posterior.laplace import Laplace
from pymc_augment.posterior.low_rank import LowRankConditional, informed_directions
from pymc_augment.posterior.target import deciding
from pymc_augment.variates.gamma import next_gamma
from pymc_augment.variates.stream import split

_LEAST_PERSISTENCE = 0.3
_OVER_RELAXATION = -0.7
_LEASH = 3  # No entry mixes over this many times as fast as a field's slowest.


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


@dataclass(eq=False)
class SweepState(Learnt):
    """The directions of the cut-points' slices, and the `informed_directions` of a wide block."""

    directions: Array
    basis: Array | None


class Sweep(Move[SweepState]):
    """For each equation in turn, then for the whole model:

    1. `_augmenting`: draw the latents, which make every row Gaussian. With no offset, `_rescale`
       binary latents and the coefficients together.
    2. `_drawing_blocks`: draw each stage of the `Conditional`. Where the latents are approximate,
       accept the stage on the ratio of their true to their approximate density.
    3. Move the cut-points with the latents, and draw along the translations.

    The textbook sweep has no rescaling or translations, and confines the cut-points.
    """

    @staticmethod
    def applying(setting: Setting, laplace: Laplace) -> Iterator[SweepState]:
        regression = setting.regression
        refactors = not all(family.unit_precision for family in regression.equations[0].families)
        wide = setting.accelerate and refactors
        directions = np.zeros((len(regression.roles.latent_cuts), regression.hypers.size))
        yield SweepState(directions, informed_directions(regression, laplace) if wide else None)

    def __init__(self, setting: Setting, learnt: SweepState) -> None:
        super().__init__(setting, learnt)
        regression = self.regression
        self._correlation, self._with_hypers = cell(0), cell(1)
        first = regression.equations[0]
        rows, families = first.design.rows, [f for e in regression.equations for f in e.families]
        self.unit = all(family.unit_precision for family in families)
        self.corrected = any(family.corrected for family in families)
        self._rescales = (
            setting.accelerate
            and regression.likelihood.joint is None
            and learnt.basis is None
            and all(isinstance(family, Binary) for family in families)
            and not (first.groups or regression.roles.has_offset)
        )
        # The classes of a softmax take turns, so one pair of buffers serves them all.
        precision, slope = np.ones(rows), np.empty(rows)
        self._conditionals = [
            Conditional(equation, self.slicer, precision, slope)
            if learnt.basis is None
            else LowRankConditional(equation, self.slicer, precision, slope, learnt.basis)
            for equation in regression.likelihood.active
        ]
        self._seeds = np.empty(len(first.spans), np.uint64)
        self._streams = [self._seeds[tile : tile + 1] for tile in range(self._seeds.size)]
        if self._seeds.size == 1:
            self._streams = [regression.stream]
        self._squares = np.empty(self._seeds.size)
        if self.unit:
            for conditional in self._conditionals:
                conditional.precisions = list(map(shared_if_constant, conditional.precisions))
        self._cutpoints = None
        if regression.roles.latent_cuts:
            self._cutpoints = LatentCutpoints(
                self.slicer, self._conditionals[0], not setting.accelerate
            )
        self._spares_inner = (
            setting.accelerate and not setting.density and self._only_inner_hypers()
        )
        self._keeps_sums = learnt.basis is None and regression.description.has_one_scale
        self.choose(0)

    @property
    def counts(self) -> tuple[float, ...]:  # type: ignore[override]
        """It is never dropped, since it is what frees a chain from a tail that proposals miss."""
        rarest = 1 / 16 if self.setting.proposals_fit or self.corrected else 1 / 4
        counts = (1 / 16, 1 / 4, 1 / 2, 1, 2, 3, 4, 6, 8, 12)
        return tuple(n for n in counts if n >= (rarest if self.setting.accelerate else 1))

    @property
    def first_count(self) -> float:  # type: ignore[override]
        return 1 / 4 if self.setting.proposals_fit else 1

    def _kinds(self) -> list[SweepKind]:
        roles, kinds = self.regression.roles, [SweepKind()]
        if self.setting.accelerate and not self.corrected:
            kinds.append(SweepKind(_OVER_RELAXATION))
        # Proposals that fit badly stick in the tails, more often than a short tuning can see.
        if self.setting.proposals_fit and (roles.cut_hypers or roles.collapsed):
            kinds.append(SweepKind(with_hypers=False))
        elif self._spares_inner:
            kinds += [kind._replace(with_hypers=False) for kind in kinds]
        return kinds

    def _only_inner_hypers(self) -> bool:
        """Say whether all that it moves beside the groups' scales are inner hyperparameters."""
        roles, inner = self.regression.roles, self.regression.description.inner.hypers
        gains = (equation.predictor.loadings.gain for equation in self.regression.equations)
        dense = {hyper for gain in gains for hyper in roles.private_hypers(gain)}
        return bool(dense) and dense <= inner and not roles.cut_hypers

    @property
    def variants(self) -> int:
        return len(self._kinds())

    def choose(self, variant: int) -> None:
        self._correlation[0], self._with_hypers[0] = kind = self._kinds()[variant]
        self.most_refreshed = 1 - kind.correlation
        self.work = self._cutpoints.work if self._cutpoints and kind.with_hypers else 0.0
        self.work += self.setting.translations.work if self.setting.accelerate else 0.0
        for conditional in self._conditionals:
            equation = conditional.equation
            self.work += sum(6 * CALL + f.rows * f.cost.sweep for f in equation.families)
            self.work += equation.predicting_work * (not self._keeps_sums)
            self.work += conditional.work(not (self.unit or self._keeps_sums), kind.with_hypers)

    def bind(self) -> Calls:
        regression = self.regression
        turns = [[*self._augmenting(c), *self._drawing_blocks(c)] for c in self._conditionals]
        calls = [*regression.drawing_prior_precision(), *regression.likelihood.in_turn(turns)]
        if self._cutpoints:
            calls.append(When(self._with_hypers, self._cutpoints.updating(self.learnt.directions)))
        return [*calls, *self.setting.translations.drawing()] if self.setting.accelerate else calls

    def uncorrected(self, pace: Pace) -> Calls:
        """Return calls that accept every draw. They serve only to find the bulk."""
        turns = [
            [
                *self._augmenting(c),
                *(call for s in c.stages for call in (*c.preparing(s), *c.updating(s, pace))),
            ]
            for c in self._conditionals
        ]
        return [
            *self.regression.drawing_prior_precision(),
            *self.regression.likelihood.in_turn(turns),
        ]

    def persistence(self, refreshed: Array, counts: Array) -> Array:
        """Latents remember the tails even when a sweep leaves no correlation in the mean."""
        if self.regression.prior.residuals is not None:
            # A field's scale jumps about, but on a leash held by the field's slowest part.
            refreshed = np.minimum(refreshed, _LEASH * refreshed.min())
        return np.maximum(super().persistence(refreshed, counts), _LEAST_PERSISTENCE**counts)

    def observe(self, refit: bool) -> None:
        if refit and self._cutpoints:
            hypers = self.regression.roles.cut_hypers
            self.learnt.directions[:] = whitened_directions(self.regression, hypers)

    def _augmenting(self, conditional: Conditional) -> Calls:
        regression, equation = self.regression, conditional.equation
        if self._keeps_sums:
            families = [cast(Continuous, own.families[0]) for own in regression.likelihood.outcomes]
            y, known = np.hstack([[own.y, own.known] for own in families])
            return conditional.scaling(
                known**2, known**2 * (y - equation.offset), families[0].shape[1:]
            )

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
            block = conditional.dense.coordinates, regression.buffers
            calls.append(partial(_rescale, *latents, *block, regression.stream, conditional.scores))
        return calls

    def _drawing_blocks(self, conditional: Conditional) -> Calls:
        regression, equation = self.regression, conditional.equation
        calls: list[Call] = []
        corrected = any(family.corrected for family in equation.families)
        if corrected:
            proposed, current = np.zeros((2, len(equation.families)))
            for family, term in zip(equation.families, current[:, None], strict=True):
                calls.append(copying(family.base_correction if family.corrected else OFF, term))
            save, undo = regression.undoing()
            stream, tally = regression.stream, self.setting.correction_tally
            deciding_calls = [
                *equation.correcting(proposed),
                *deciding((proposed, current), stream, tally, cell(), ([], undo)),
            ]
        for stage in conditional.stages:
            calls += conditional.preparing(stage)
            # Each factor redraws the dense block, and two reflections of it would cancel.
            dense = self._correlation if stage is None else OFF
            pace = Pace(dense, self._correlation, with_scales=self._with_hypers)
            update = conditional.updating(stage, pace)
            calls += [save, *update, *deciding_calls] if corrected else update
        return calls


@summing_kernel
def _sum_squares(score: Array, precision: Array, out: Array) -> None:
    total = 0.0
    for i in range(score.size):
        total += score[i] * score[i] / precision[i]
    out[0] = total


@kernel
def _rescale(
    by_tile: Array, rows: int, coordinates: Array, buffers: Buffers, stream: Array, scores: Array
) -> None:
    """Multiply latents and coefficients by one draw from its conditional (Liu and Sabatti, 2000).

    The latents keep their signs, and with no offset the square of the factor is a gamma variate.
    """
    _, state, precision = buffers
    squares = 0.0
    for tile in range(by_tile.size):
        squares += by_tile[tile]
    for c in coordinates:
        squares += precision[c] * state[c] * state[c]
    factor = math.sqrt(2.0 * next_gamma(stream, 0.5 * (rows + coordinates.size)) / squares)
    for c in coordinates:
        state[c] *= factor
    for c in range(scores.size):
        scores[c] *= factor
