"""Gaussian updates of an equation, given a quadratic log likelihood for every row."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.blocks.regression.conditionals.shrinking import Shrinking, scales_of_joint_draw
from pymc_augment.blocks.regression.posterior.description import registers_of
from pymc_augment.blocks.regression.posterior.equation import Equation, GroupBlock
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.blocks.regression.posterior.roles import Role
from pymc_augment.calls.flow import (
    OFF,
    ON,
    Call,
    Calls,
    Into,
    When,
    cell,
    clearing,
    copying,
    flat,
    run,
)
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, CHOLESKY, GRAM_ENTRY, PRODUCT, SCALAR
from pymc_augment.gaussian.anchored import Anchored
from pymc_augment.gaussian.dense import DenseBlock
from pymc_augment.gaussian.design import adding_gram, ones, scoring
from pymc_augment.gaussian.factor import Factor, FactorBlock
from pymc_augment.gaussian.shrunk import ShrunkBlock
from pymc_augment.gaussian.sparse import RowEffects, SparseBlock
from pymc_augment.kernels.orders import end_to_end, in_either_order
from pymc_augment.kernels.slicing import EVALUATIONS, Slicer
from pymc_augment.kernels.target import Target
from pymc_augment.tape.tape import Moved
from pymc_augment.variates.stream import toss

Stage = GroupBlock | None


class Pace(NamedTuple):
    """Cells that say how far an update goes.

    The correlations are between old and new standardised coordinates, dense and in levels: 0 is a
    Gibbs draw, a negative one over-relaxes, and a positive one takes a Crank-Nicolson step.
    ``reach`` narrows the scales' slices, and ``with_scales`` can hold the dense block's still.
    """

    correlation: Array = OFF
    level_correlation: Array = OFF
    reach: Array = ON
    with_scales: Array = ON


def conditional_hypers(regression: Regression) -> list[int]:
    """Return the hyperparameters that the stages of a regression's conditionals update."""
    roles = regression.roles
    found = set(roles.having(Role.LOCAL_SCALE))
    for predictor in regression.description.predictors:
        found.update(roles.collapsible(predictor.loadings.gain))
        for group in predictor.groups:
            if isinstance(group, Factor):
                found.update(roles.collapsible(registers_of(group)))
    for columns in regression.description.shrunk:
        found.update(scales_of_joint_draw(regression, columns))
    return sorted(found)


@kernel
def rebase(slope: Array, precision: Array, old: Array, new: Array, out: Array) -> None:
    """From a quadratic's slope at ``old``, write its slope at ``new``, into another array."""
    for i in range(out.size):
        out[i] = slope[i] + precision[i] * (old[i] - new[i])


@kernel
def _over_square(values: Array, scale: Array, out: Array) -> None:
    factor = 1.0 / (scale[0] * scale[0])
    for i in range(out.size):
        out[i] = factor * values[i]


class Conditional:
    """The posterior of an equation whose rows are Gaussian, updated in *stages*.

    A stage is a factor together with the dense coordinates, the dense coordinates alone (None),
    or sparse or shrunk columns. Within it, each term's collapsible scales are slice-sampled with
    its coefficients integrated out. Every stage is reversible, so it can also serve as a
    Metropolis proposal.

    Attributes
    ----------
    precision, slope : ndarray
        Each row's curvature, and its slope where the predictor equals the offset.
    scales : dict
        Each stage's own hyperparameters, and under None the dense block's.
    forget_prior : callable
        Drops what depends on the coordinates' prior, which another block may have changed.
    """

    def __init__(
        self,
        regression: Regression,
        equation: Equation,
        slicer: Slicer,
        precision: Array,
        slope: Array,
    ) -> None:
        self.equation, self.precision, self.slope = equation, precision, slope
        self._slicer, self._regression = slicer, regression
        design, roles = equation.design, regression.roles
        self.dense = DenseBlock(equation.predictor.loadings, design.columns, equation.buffers)
        self.stages: list[Stage] = list(equation.groups)
        if not any(isinstance(stage, FactorBlock) for stage in self.stages):
            self.stages.insert(0, None)
        self.scales: dict[Stage, list[int]] = {
            stage: roles.collapsible(registers_of(stage.factor))
            for stage in equation.groups
            if isinstance(stage, FactorBlock)
        }
        self.scales[None] = roles.collapsible(equation.predictor.loadings.gain)
        self._prior_moves = self._regression.has_mixtures or bool(
            self._regression.tape.hypers_behind(equation.predictor.loadings.gain)
        )
        self._scores = np.empty((len(equation.stripes), design.columns))
        self._grams = np.empty((len(equation.stripes), design.columns, design.columns))
        # The scores where no group has an effect, and given the groups outside a stage.
        self._total, self._gram = self._scores[0], self._grams[0]
        if len(equation.stripes) > 1:
            self._total, self._gram = self._total.copy(), self._gram.copy()
        self.scores = self._total.copy() if equation.groups else self._total
        self.precisions = [precision[span] for span in equation.spans]
        self._curvatures = {s: s.new_curvature() for s in self.stages if isinstance(s, FactorBlock)}
        self._anchored = {
            factor: Anchored(factor.mode(curvature), equation.buffers)
            for factor, curvature in self._curvatures.items()
            if self.scales[factor]
        }
        self._net = np.empty(slope.size * any(isinstance(s, RowEffects) for s in self.stages))
        self._shrinking = {
            stage: Shrinking(regression, stage, slicer, precision, self._net)
            for stage in self.stages
            if isinstance(stage, ShrunkBlock)
        }
        self._scale: Array | None = None  # Set if the rows' arrays leave it out.
        self._evidence = cell()  # The log likelihood with the stage's factor integrated out.
        stale = np.ones(2)
        self._stale_sums, self._stale_root = stale[:, None]
        self._forget_sums = copying(ON, stale)
        self.forget_prior = copying(ON, self._stale_root)

    def note_new_precision(self) -> None:
        """Say that `precision` was changed from Python, outside the calls of `summing`."""
        self._forget_sums()

    def summing(
        self, before: Callable[[int], Calls] = lambda tile: [], new_precision: bool = False
    ) -> Calls:
        """Return calls that take the sums all stages share, making ``before(tile)`` on the way.

        Those that depend only on `precision` and the design are kept, unless either is new.
        """
        equation, stale = self.equation, self._stale_sums

        def dense_sums(tile: int) -> Calls:
            rows, stripe = equation.design.tiles[tile], equation.stripe_of[tile]
            slope, is_first = self.slope[equation.spans[tile]], tile == equation.stripes[stripe][0]
            return [
                *before(tile),
                *scoring(rows, slope, self._scores[stripe], is_first),
                When(stale, [adding_gram(rows, self.precisions[tile], self._grams[stripe])]),
            ]

        def curving(tile: int) -> Calls:
            rows = equation.spans[tile], equation.design.tiles[tile], self.precisions[tile]
            work, pairs = equation.scratch(tile)[0], self._curvatures.items()
            return [call for factor, out in pairs for call in factor.curving(*rows, work, out)]

        calls = [self._forget_sums] if new_precision or equation.moves else []
        calls += When(stale, [clearing(self._grams)]), *equation.over_rows(dense_sums)
        afresh = [*equation.over_rows(curving, serial=True), clearing(stale)]
        if len(self._scores) > 1:
            calls.append(partial(np.sum, self._scores, axis=0, out=self._total))
            afresh.insert(0, partial(np.sum, self._grams, axis=0, out=self._gram))
        return [*calls, When(stale, afresh)]

    def scaling(self, precision: Array, slope: Array, scale: Array) -> Calls:
        """Return calls that serve as `summing`, for rows that are these over a cell's square."""
        self.precision[:], self.slope[:] = precision, slope
        run(self.summing(new_precision=True))
        curvatures = (array for arrays in self._curvatures.values() for array in arrays)
        sums = [*map(flat, (self._total, self._gram, *curvatures))]
        if self._net.size:  # Such columns read the rows themselves.
            sums += self.precision, self.slope
        else:
            self._scale = scale
        rescaling = [partial(_over_square, total.copy(), scale, total) for total in sums]
        return [*rescaling, self._forget_sums]

    def preparing(self, stage: Stage) -> Calls:
        """Return calls that follow `summing`, and take in the groups outside one stage."""
        equation = self.equation
        if not equation.groups:
            return []
        if isinstance(stage, SparseBlock | ShrunkBlock):
            arrays = self.slope, self.precision, equation.offset, equation.eta, self._net
            return [*equation.locating(), partial(rebase, *arrays)]
        # A factor's share of the scores follows from its sums, which saves reading the design.
        by_rows = len(self._curvatures) < len(equation.groups)

        def stage_sums(tile: int) -> Calls:
            span, net = equation.spans[tile], equation.scratch(tile)[0]
            calls: list[Call] = []
            slope = self.slope[span]
            for group in equation.groups:
                if group is not stage:
                    calls += group.subtracting(span, self.precisions[tile], slope, net)
                    slope = net
            if by_rows:
                calls += scoring(equation.design.tiles[tile], slope, self.scores, fresh=not tile)
            return calls if stage is None else [*calls, *stage.summing(span, slope)]

        calls = [*equation.refreshing(skipped=stage), *equation.over_rows(stage_sums, serial=True)]
        if self._scale is not None and stage is not None:
            calls.append(partial(_over_square, flat(stage.scores), self._scale, flat(stage.scores)))
        if not by_rows:
            none, taken = np.zeros((2, self.scores.size))
            calls.append(clearing(taken))
            for factor, curvature in self._curvatures.items():
                calls += factor.crossing(curvature, taken) if factor is not stage else []
            calls.append(partial(rebase, self._total, ones(none.size), none, taken, self.scores))
        return calls if stage is None else [*calls, *self.conditioning(stage, afresh=True)]

    def conditioning(self, factor: FactorBlock, afresh: bool = False) -> Calls:
        """Return calls that give a prepared stage's levels the present dense effects."""
        curvature = self._curvatures[factor]
        return [
            self.dense.refresh,
            factor.conditioning(curvature, self.dense.effects),
            *(factor.factorizing if afresh else factor.solving)(curvature, self._evidence),
        ]

    def updating(self, stage: Stage, pace: Pace) -> Calls:
        """Return calls that run one prepared stage, at the pace that the cells give at the time."""
        stream = self._regression.stream
        if stage is None:
            return self._updating_dense((self._gram, self.scores), pace)
        if isinstance(stage, ShrunkBlock):
            return self._shrinking[stage].updating(pace.reach)
        # A fair coin for the order of the parts keeps their composition reversible.
        backwards = cell()
        calls: list[Call] = [Into(backwards, partial(toss, stream))]
        if isinstance(stage, SparseBlock):
            rows = self.precision, self._net
            return [*calls, *stage.drawing(*rows, pace.level_correlation, backwards, stream)]
        # The levels' deviates are standard normal, and independent of the scales and the dense
        # coordinates. So those can move on their marginal density while the deviates are held,
        # whether these were drawn afresh or kept; the levels are then placed from them.
        deviates = stage.new_deviates()
        forward_scales, backward_scales = self._updating_scales(stage, pace.reach)
        calls += stage.standardising(pace.level_correlation, stream, deviates)
        calls.append(When(backwards, [], forward_scales))
        if self.equation.design.columns:
            integrating, left = self._integrating_out(stage)
            calls += *integrating, *self._updating_dense(left, pace), *self.conditioning(stage)
        return [*calls, When(backwards, backward_scales), *stage.placing(deviates)]

    def starting_marginal(self, factor: FactorBlock, terms: Array) -> Calls:
        """Return calls that serve as `marginal` right after `conditioning`, and must precede it."""
        tape = self._regression.tape
        return [
            copying(tape.registers[tape.log_prior : tape.log_prior + 1], terms[:1]),
            copying(self._evidence, terms[1:2]),
            *self._anchored[factor].starting(terms[1:]),
        ]

    def marginal(self, factor: FactorBlock, terms: Array, moved: Moved = None) -> Calls:
        """Return calls that write the log prior, and a prepared factor's evidence, to two terms."""
        return [
            *self._regression.tape.running(self._regression.hypers, terms, moved),
            *factor.factorizing(self._curvatures[factor], terms[1:]),
            self._anchored[factor].replacing(terms[1:]),
        ]

    def marginalising(self, factor: FactorBlock | None) -> tuple[Calls, Array]:
        """Return calls that factor the dense block without a prepared factor, and its scores."""
        if factor is None:
            return self._factorizing(self._gram), self.scores
        calls, (gram, scores) = self._integrating_out(factor)
        return [*calls, *self.dense.factorizing(gram, self._gram)], scores

    def _integrating_out(self, factor: FactorBlock) -> tuple[Calls, tuple[Array, Array]]:
        whole = self._gram, self.scores
        left = np.empty(self._gram.shape), np.empty(self.scores.size)
        calls = factor.integrating_out(self._curvatures[factor], self.dense.effects, whole, left)
        return [*calls, copying(ON, self._stale_root)], left

    def _updating_scales(self, factor: FactorBlock, reach: Array) -> tuple[Calls, Calls]:
        """Return calls that slice a factor's scales in order, and calls that do so in reverse."""
        if not self.scales[factor]:
            return [], []
        terms = np.zeros(2)
        start, slices = self.starting_marginal(factor, terms), []
        for hyper in self.scales[factor]:
            target = Target(self.marginal(factor, terms, moved=[hyper]), terms)
            slices.append(
                self._slicer.along(str(hyper), self._regression.axis(hyper), target, reach)
            )
        return end_to_end([start, *slices]), end_to_end([start, *slices[::-1]])

    def _updating_dense(self, quadratic: tuple[Array, Array], pace: Pace) -> Calls:
        correlation, _, reach, with_scales = pace
        regression, dense, (gram, scores) = self._regression, self.dense, quadratic
        calls = self._factorizing(gram)
        if scales := self.scales[None]:
            terms, deviates = np.zeros(2), np.empty(dense.coordinates.size)
            anchored = Anchored(dense.mode(gram, scores), regression.buffers)
            weighing = dense.factorizing(gram, self._gram)
            weighing = [*weighing, Into(terms[1:], dense.evidence(scores))]

            def target(hyper: int) -> Target:
                running = regression.tape.running(regression.hypers, terms, moved=[hyper])
                return Target([*running, *weighing, anchored.replacing(terms[1:])], terms)

            slices = [
                self._slicer.along(str(hyper), regression.axis(hyper), target(hyper), reach)
                for hyper in scales
            ]
            moving: Calls = [
                *regression.tape.running(regression.hypers, terms),
                *weighing,
                *anchored.starting(terms[1:]),
                When(correlation, [dense.standardising(deviates)]),
                *in_either_order(slices, regression.stream),
                When(correlation, [dense.placing(scores, deviates)]),
            ]
            calls = [When(with_scales, moving, otherwise=calls)]
        return [*calls, *dense.drawing(scores, correlation, regression.stream)]

    def _factorizing(self, gram: Array) -> Calls:
        """Return calls that factor the dense block, unless its root still holds."""
        calls = self.dense.factorizing(gram, self._gram)
        if self._prior_moves:
            return calls
        return [When(self._stale_root, [*calls, clearing(self._stale_root)])]

    def work(self, fresh_precision: bool, with_scales: bool = True) -> float:
        """Count the work of preparing and running every stage, in nanoseconds."""
        design, size = self.equation.design, self.dense.coordinates.size
        rows, columns = design.rows, design.columns
        fresh_precision = fresh_precision or self.equation.moves
        whitening = SCALAR * (10 + size) * self.equation.predictor.loadings.gain.size
        factoring = 2 * CALL + CHOLESKY * size**3 + whitening
        scales = len(self.scales[None]) if with_scales else 0
        refactors = fresh_precision or self._prior_moves or bool(self.equation.groups)
        total = rows * columns**2 * GRAM_ENTRY if fresh_precision else 0.0
        plain_factoring = factoring if refactors else 0.0
        sums_by_row = 1 + (1 + columns / 4) if fresh_precision else 1
        for stage in self.stages:
            total += 5 * CALL + self.equation.predicting_work + 2 * PRODUCT * size**2
            total += plain_factoring + scales * (1 + EVALUATIONS) * (factoring + 5 * CALL)
            if isinstance(stage, FactorBlock):
                slots, entries = len(stage.gain), stage.gain.size
                total += 15 * CALL + SCALAR * rows * slots * sums_by_row
                total += entries * (SCALAR * (8 + columns) + PRODUCT * columns**2)
                total += len(self.scales[stage]) * EVALUATIONS * (3 * CALL + 4 * SCALAR * entries)
                total += stage.factorizing_work * (1 + len(self.scales[stage]) * EVALUATIONS)
                total += stage.solving_work * (3 + columns)
            elif isinstance(stage, ShrunkBlock):
                total += self._shrinking[stage].work
            elif stage is not None:
                total += SCALAR * (5 * rows + 20 * stage.gain.size)
        return total
