"""The augmentation sweep: latents given coefficients, then coefficients given latents."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from pymc_augment.blocks.regression.conditionals.conditional import (
    Conditional,
    Pace,
    conditional_hypers,
    rebase,
)
from pymc_augment.blocks.regression.conditionals.low_rank import (
    LowRankConditional,
    informed_directions,
)
from pymc_augment.blocks.regression.moves.cutpoints import LatentCutpoints, latent_cutpoints
from pymc_augment.blocks.regression.moves.move import RegressionMove
from pymc_augment.blocks.regression.moves.setting import Findings, Setting
from pymc_augment.blocks.regression.moves.shapes import whitened_directions
from pymc_augment.blocks.regression.posterior.equation import Equation
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.blocks.regression.posterior.roles import Role
from pymc_augment.calls.flow import OFF, Call, Calls, When, cell, copying
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array, kernel, summing_kernel
from pymc_augment.costs import CALL
from pymc_augment.families.continuous import Continuous
from pymc_augment.families.threshold import Binary
from pymc_augment.gaussian.design import shared_if_constant
from pymc_augment.gaussian.loadings import Buffers
from pymc_augment.kernels.metropolis import deciding
from pymc_augment.variates.gamma import next_gamma
from pymc_augment.variates.stream import split

_LEAST_PERSISTENCE = 0.3
_OVER_RELAXATION = -0.7
_COUNTS = 1 / 16, 1 / 4, 1 / 2, 1, 2, 3, 4, 6, 8, 12
_SPARED_BY_PROPOSALS = Role.CUTPOINT, Role.COLLAPSED_SCALE, Role.COLLAPSED_INNER, Role.FIELD
_LEASH = 3  # No entry mixes over this many times as fast as a field's slowest.


class SweepKind(NamedTuple):
    """One way to run the sweep.

    Attributes
    ----------
    correlation : float
        Negative to over-relax the Gaussian draw (Adler, 1981).
    with_hypers : bool
        False leaves the cut-points and the dense columns' scales to a marginal move.
    """

    correlation: float = 0.0
    with_hypers: bool = True


@dataclass(eq=False)
class SweepState(Learnt):
    """The directions of the cut-points' slices, and the `informed_directions` of a wide block."""

    directions: Array
    basis: Array | None


def blank_directions(regression: Regression) -> Array:
    """Return room for the directions of the cut-points' slices."""
    return np.zeros((len(latent_cutpoints(regression)), regression.hypers.size))


class Sweep(RegressionMove[SweepState]):
    """For each equation in turn, then for the whole model:

    1. `_augmenting`: draw the latents, which make every row Gaussian. With no offset, `_rescale`
       binary latents and the coefficients together.
    2. `_drawing_blocks`: draw each stage of the `Conditional`. Where the latents are approximate,
       accept the stage on the ratio of their true to their approximate density.
    3. Move the cut-points with the latents, and draw along the translations.

    It is a Gibbs sampler on the posterior of the state and the latents, whose margin is the
    posterior of the state. In step 2, a scale that acts on one term alone is sliced with that
    term's coefficients integrated out, and they are then placed given it; `Conditional.updating`
    says why that is exact. With more shrunk columns than rows, so is their global scale.

    The textbook sweep has no rescaling or translations, and confines the cut-points.
    """

    needs_no_fit = True

    @classmethod
    def applies(cls, setting: Setting) -> bool:
        return setting.regression.description.has_latents

    @classmethod
    def hypers_in(cls, setting: Setting) -> list[int]:
        """Local, field and collapsed scales, a wide term's global scale, and cut-points."""
        regression = setting.regression
        return sorted({*conditional_hypers(regression), *latent_cutpoints(regression)})

    @classmethod
    def coordinates_in(cls, setting: Setting) -> Array:
        return np.arange(setting.regression.size)

    @classmethod
    def starting(cls, setting: Setting, findings: Findings) -> Iterator[SweepState]:
        regression, basis = setting.regression, None
        refactors = not all(family.unit_precision for family in regression.equations[0].families)
        if setting.accelerate and refactors:
            basis = informed_directions(regression, findings.laplace)
        yield SweepState(blank_directions(regression), basis)

    def __init__(self, setting: Setting, learnt: SweepState) -> None:
        super().__init__(setting, learnt)
        regression, first = self.regression, self.regression.equations[0]
        families = [family for equation in regression.equations for family in equation.families]
        self.unit = all(family.unit_precision for family in families)
        self.corrected = any(family.corrected for family in families)
        self._rescales = (
            setting.accelerate
            and regression.likelihood.joint is None
            and learnt.basis is None
            and all(isinstance(family, Binary) for family in families)
            and not (first.groups or regression.description.has_offset)
        )
        self._keeps_sums = learnt.basis is None and regression.description.has_one_scale
        self._conditionals = self._new_conditionals()
        # Each tile has a stream of its own, so that the draws are the same on any number of cores.
        self._seeds = np.empty(len(first.spans), np.uint64)
        self._streams = [self._seeds[tile : tile + 1] for tile in range(self._seeds.size)]
        if self._seeds.size == 1:
            self._streams = [regression.stream]
        self._squares = np.empty(self._seeds.size)
        self._cutpoints = None
        if latent_cutpoints(regression):
            self._cutpoints = LatentCutpoints(
                regression, self.slicer, self._conditionals[0], textbook=not setting.accelerate
            )

        # It is never dropped, since it is what frees a chain from a tail that proposals miss.
        if not setting.accelerate:
            rarest = 1.0
        elif setting.proposals_fit or self.corrected:
            rarest = 1 / 16
        else:
            rarest = 1 / 4
        self.counts = tuple(count for count in _COUNTS if count >= rarest)
        self.first_count = 1 / 4 if setting.proposals_fit else 1
        self._kinds = self._ways_to_run()
        self.variants = len(self._kinds)
        self._correlation, self._with_hypers = cell(0), cell(1)
        self.choose(0)

    def _new_conditionals(self) -> list[Conditional]:
        regression, basis, conditionals = self.regression, self.learnt.basis, []
        # The classes of a softmax take turns, so one pair of buffers serves them all.
        rows = regression.equations[0].design.rows
        precision, slope = np.ones(rows), np.empty(rows)
        for equation in regression.likelihood.active:
            if basis is None:
                conditional = Conditional(regression, equation, self.slicer, precision, slope)
            else:
                conditional = LowRankConditional(
                    regression, equation, self.slicer, precision, slope, basis
                )
            if self.unit:
                conditional.precisions = list(map(shared_if_constant, conditional.precisions))
            conditionals.append(conditional)
        return conditionals

    def _ways_to_run(self) -> list[SweepKind]:
        setting, kinds = self.setting, [SweepKind()]
        if setting.accelerate and not self.corrected:
            kinds.append(SweepKind(correlation=_OVER_RELAXATION))
        # Proposals that fit badly stick in the tails, more often than a short tuning can see.
        if setting.proposals_fit and self.regression.roles.having(*_SPARED_BY_PROPOSALS):
            kinds.append(SweepKind(with_hypers=False))
        elif setting.accelerate and not setting.is_dense and self._only_inner_hypers():
            kinds += [kind._replace(with_hypers=False) for kind in kinds]
        return kinds

    def _only_inner_hypers(self) -> bool:
        """Say whether all that it moves beside the groups' scales are inner parameters."""
        roles, of_dense = self.regression.roles, set[int]()
        for equation in self.regression.equations:
            of_dense.update(roles.collapsible(equation.predictor.loadings.gain))
        if not of_dense or roles.having(Role.CUTPOINT):
            return False
        return of_dense.issubset(roles.having(Role.COLLAPSED_INNER))

    def choose(self, variant: int) -> None:
        kind = self._kinds[variant]
        self._correlation[0], self._with_hypers[0] = kind.correlation, kind.with_hypers
        self.most_refreshed = 1 - kind.correlation
        self.work = 0.0
        if self._cutpoints and kind.with_hypers:
            self.work += self._cutpoints.work
        if self.setting.accelerate:
            self.work += self.setting.translations.work
        for conditional in self._conditionals:
            equation = conditional.equation
            self.work += sum(6 * CALL + f.rows * f.cost.sweep for f in equation.families)
            if not self._keeps_sums:
                self.work += equation.predicting_work
            self.work += conditional.work(
                fresh_precision=not (self.unit or self._keeps_sums), with_scales=kind.with_hypers
            )

    def bind(self) -> Calls:
        regression = self.regression
        turns = [[*self._augmenting(c), *self._drawing_blocks(c)] for c in self._conditionals]
        calls = [*regression.drawing_prior_precision(), *regression.likelihood.in_turn(turns)]
        if self._cutpoints:
            calls.append(When(self._with_hypers, self._cutpoints.updating(self.learnt.directions)))
        if self.setting.accelerate:
            calls += self.setting.translations.drawing()
        return calls

    def forgetting(self) -> Calls:
        return [conditional.forget_prior for conditional in self._conditionals]

    def uncorrected(self, pace: Pace) -> Calls:
        """Return calls that accept every draw. They serve only to find the bulk."""
        turns = []
        for conditional in self._conditionals:
            calls = [*self._augmenting(conditional)]
            for stage in conditional.stages:
                calls += *conditional.preparing(stage), *conditional.updating(stage, pace)
            turns.append(calls)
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
            hypers = self.regression.roles.having(Role.CUTPOINT)
            self.learnt.directions[:] = whitened_directions(self.regression, hypers)

    def _augmenting(self, conditional: Conditional) -> Calls:
        regression, equation = self.regression, conditional.equation
        if self._keeps_sums:
            return self._rescaling_sums(conditional)

        def augmenting(tile: int) -> Calls:
            _, eta, score = equation.scratch(tile)
            if isinstance(conditional, LowRankConditional):
                eta = equation.etas[tile][0]
            precision, slope = conditional.precisions[tile], conditional.slope[equation.spans[tile]]
            family = equation.families[tile]
            calls = [
                *equation.predicting(tile, eta),
                *family.augmenting(eta, self._streams[tile], precision, score),
            ]
            if self._rescales:
                calls.append(partial(_sum_squares, score, precision, self._squares[tile:]))
            return [*calls, partial(rebase, score, precision, eta, equation.offsets[tile], slope)]

        calls = [*equation.refreshing()]
        if self._seeds.size > 1:
            calls.append(partial(split, regression.stream, self._seeds))
        # The sums are taken in the same pass, so the design is read from memory once.
        calls += conditional.summing(before=augmenting, new_precision=not self.unit)
        if self._rescales:
            rescale = partial(
                _rescale,
                self._squares,
                equation.design.rows,
                conditional.dense.coordinates,
                regression.buffers,
                regression.stream,
                conditional.scores,
            )
            calls.append(rescale)
        return calls

    def _rescaling_sums(self, conditional: Conditional) -> Calls:
        """Return the same for normal rows with one scale, which need no latents and no pass."""
        outcomes = self.regression.likelihood.outcomes
        families = [cast(Continuous, outcome.families[0]) for outcome in outcomes]
        y = np.concatenate([family.y for family in families])
        precision = np.concatenate([family.known for family in families]) ** 2
        slope = precision * (y - conditional.equation.offset)
        return conditional.scaling(precision, slope, scale=families[0].shape[1:])

    def _drawing_blocks(self, conditional: Conditional) -> Calls:
        calls: list[Call] = []
        before: Calls = []
        after: Calls = []
        if any(family.corrected for family in conditional.equation.families):
            starting, before, after = self._correcting(conditional.equation)
            calls += starting
        for stage in conditional.stages:
            # Each factor redraws the dense coordinates, and two reflections of them would cancel.
            pace = Pace(
                correlation=self._correlation if stage is None else OFF,
                level_correlation=self._correlation,
                with_scales=self._with_hypers,
            )
            calls += conditional.preparing(stage)
            calls += *before, *conditional.updating(stage, pace), *after
        return calls

    def _correcting(self, equation: Equation) -> tuple[Calls, Calls, Calls]:
        """Return the Metropolis correction's calls: after the latents, and around each stage."""
        proposed, current = np.zeros((2, len(equation.families)))
        starting = [
            copying(family.base_correction if family.corrected else OFF, current[tile : tile + 1])
            for tile, family in enumerate(equation.families)
        ]
        save, undo = self.regression.undoing(moved=self.hypers)
        stream, tally = self.controls.stream, self.controls.correction_tally
        judging = deciding(proposed, current, stream, tally, if_rejected=undo)
        return starting, [save], [*equation.correcting(proposed), *judging]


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
