"""Gaussian updates of an equation, given a quadratic log likelihood for every row."""

import math
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np

from pymc_augment.compiling import Array, kernel
from pymc_augment.gaussian.dense import DenseBlock
from pymc_augment.gaussian.design import add_gram, scoring
from pymc_augment.gaussian.factor import FactorBlock
from pymc_augment.gaussian.sparse import SparseBlock
from pymc_augment.gaussian.threads import Calls
from pymc_augment.moves.equation import Equation, Pass
from pymc_augment.moves.move import Move
from pymc_augment.variates.stream import uniform

Stage = FactorBlock | SparseBlock | None


@kernel
def rebase(slope: Array, precision: Array, old: Array, new: Array, out: Array) -> None:
    """From a quadratic's slope at ``old``, write its slope at ``new``, into another array."""
    for i in range(out.size):
        out[i] = slope[i] + precision[i] * (old[i] - new[i])


class Conditional:
    """The posterior of an equation whose rows are Gaussian, updated in *stages*.

    A stage is a factor together with the dense coordinates, the dense coordinates alone (None),
    or the sparse columns. Within it, each block's own scales are slice-sampled with the block
    integrated out. Every stage is reversible, so it can also serve as a Metropolis proposal.

    Attributes
    ----------
    precision, slope : ndarray
        Each row's curvature, and its slope where the predictor equals the offset. Call
        `forget` after changing the first.
    """

    def __init__(self, equation: Equation, move: Move, precision: Array, slope: Array) -> None:
        self.equation, self.precision, self.slope = equation, precision, slope
        self._move, self._regression = move, move.regression
        design = equation.design
        self.dense = DenseBlock(equation.predictor.loadings, design.columns, *equation.arrays)
        self.stages: list[Stage] = list(equation.groups)
        if not any(isinstance(stage, FactorBlock) for stage in self.stages):
            self.stages.insert(0, None)
        self._hypers: dict[Stage, list[int]] = {
            stage: self._regression.private_hypers(stage)
            for stage in equation.groups
            if isinstance(stage, FactorBlock)
        }
        self._hypers[None] = self._regression.private_hypers(equation.dense)
        self.collapsed = [h for hypers in self._hypers.values() for h in hypers]
        self._prior_moves = self._regression.has_mixtures or bool(
            self._regression.tape.hypers_behind(equation.predictor.loadings.gain)
        )
        self._scores = np.empty((len(equation.stripes), design.columns))
        self._grams = np.empty((len(equation.stripes), design.columns, design.columns))
        self.scores, self._gram = self._scores[0], self._grams[0]
        self.precisions = [precision[span] for span in equation.spans]
        self._curvatures = {s: s.new_curvature() for s in self.stages if isinstance(s, FactorBlock)}
        self._sums = {
            stage: self.summing(lambda tile: [], stage)
            for stage in self.stages
            if not isinstance(stage, SparseBlock)
        }
        self.forget()

    def forget(self) -> None:
        """Drop the sums that depend on `precision`."""
        self._gram_is_stale = True
        self._curved: set[Stage] = set()
        self._factored_in = -1

    def summing(
        self, before: Callable[[int], Calls], factor: FactorBlock | None = None
    ) -> Callable[[], None]:
        """Return a call that sums over the rows for a stage, making ``before(tile)`` on the way."""
        passes = {
            stale: Pass(self.equation, partial(self._sums_of, before, factor, *stale), bool(factor))
            for stale in product((False, True), repeat=2)
        }

        def run() -> None:
            with_gram, self._gram_is_stale = self._gram_is_stale, False
            if with_gram:
                self._grams.fill(0.0)
            with_curvature = False
            if factor is not None and factor not in self._curved:
                with_curvature = True
                self._curved.add(factor)
                for sums in self._curvatures[factor]:
                    sums.fill(0.0)
            passes[with_gram, with_curvature]()
            if len(self._scores) > 1:
                self.scores = self._scores.sum(axis=0)
                self._gram = self._grams.sum(axis=0) if with_gram else self._gram

        return run

    def _sums_of(
        self,
        before: Callable[[int], Calls],
        factor: FactorBlock | None,
        with_gram: bool,
        with_curvature: bool,
        tile: int,
    ) -> Calls:
        equation, precision = self.equation, self.precisions[tile]
        rows, span, stripe = (
            equation.design.tiles[tile],
            equation.spans[tile],
            equation.stripe_of[tile],
        )
        calls, slope, (work, net, _) = list(before(tile)), self.slope[span], equation.scratch(tile)
        adding, others = equation.grouping(tile, work, skipped=factor)
        if adding:
            calls += [
                *adding,
                partial(rebase, slope, precision, equation.offsets[tile], others, net),
            ]
            slope = net
        calls += scoring(rows, slope, self._scores[stripe], tile == equation.stripes[stripe][0])
        if with_gram:
            calls.append(partial(add_gram, rows, precision, self._grams[stripe]))
        if factor is not None:
            calls += factor.summing(span, slope)
            if with_curvature:
                calls += factor.curving(span, rows, precision, work, self._curvatures[factor])
        return calls

    def prepare(self, stage: Stage) -> None:
        """Sum over the rows for one stage, given the groups outside it."""
        equation = self.equation
        if isinstance(stage, SparseBlock):
            equation.locate()
            self._net = np.empty(self.slope.size)
            rebase(self.slope, self.precision, equation.offset, equation.eta, self._net)
            return
        equation.place(skipped=stage)
        if stage is None:
            self._sums[stage]()
            return
        stage.observe(self._curvatures[stage])
        self._sums[stage]()
        stage.condition(self.dense.effects())
        self._evidence = stage.factorize()

    def update(
        self,
        stage: Stage,
        correlation: float = 0.0,
        level_correlation: float = 0.0,
        reach: float = 1.0,
        with_scales: bool = True,
    ) -> None:
        """Run one prepared stage.

        The correlations are between old and new standardised coordinates: 0 is a Gibbs draw, a
        negative one over-relaxes, and a positive one takes a Crank-Nicolson step. ``reach``
        narrows the scales' slices.
        """
        stream = self._regression.stream
        if stage is None:
            self._update_dense(self._gram, self.scores, correlation, reach, with_scales)
            return
        # A fair coin for the order of the parts keeps their composition reversible.
        backwards = uniform(stream) < 0.5
        if isinstance(stage, SparseBlock):
            stage.draw(self.precision, self._net, level_correlation, backwards, stream)
            return
        deviates = stage.deviates(stream) if level_correlation else stage.noise(stream)
        if 0 < abs(level_correlation) < 1:
            deviates *= level_correlation
            deviates += math.sqrt(1 - level_correlation**2) * stage.noise(stream)
        if not backwards:
            self._update_scales(stage, reach, 1)
        if self.equation.design.columns:
            self._factored_in = -1
            gram, scores = stage.integrate_out(self.dense.buffer, self._gram, self.scores)
            self._update_dense(gram, scores, correlation, reach, True)
            stage.condition(self.dense.effects())
            self._evidence = stage.factorize()
        if backwards:
            self._update_scales(stage, reach, -1)
        stage.place(deviates)

    def _update_scales(self, factor: FactorBlock, reach: float, order: int) -> None:
        tape, hypers = self._regression.tape, self._regression.hypers

        def log_target() -> float:
            return tape.run(hypers) + factor.factorize()

        value = tape.registers[tape.log_prior] + self._evidence
        for hyper in self._hypers[factor][::order]:
            value = self._move.slice_along(str(hyper), hyper, log_target, value, reach)
        self._evidence = value - tape.registers[tape.log_prior]

    def _update_dense(
        self, gram: Array, scores: Array, correlation: float, reach: float, with_scales: bool
    ) -> None:
        regression, dense = self._regression, self.dense
        if with_scales and (scales := self._hypers[None]):

            def log_target() -> float:
                log_prior = regression.tape.run(regression.hypers)
                dense.factorize(gram)
                return log_prior + dense.log_evidence(scores)

            value = log_target()
            deviates = dense.deviates() if correlation else None
            for hyper in scales[:: 1 if uniform(regression.stream) < 0.5 else -1]:
                value = self._move.slice_along(str(hyper), hyper, log_target, value, reach)
            if deviates is not None:
                dense.place(deviates)
        elif self._prior_moves or self._factored_in != regression.epoch:
            dense.factorize(gram)
            self._factored_in = regression.epoch
        dense.draw(scores, correlation, regression.stream)

    def work(self, fresh_precision: bool, with_scales: bool = True) -> float:
        """Count the work of preparing and running every stage, in nanoseconds."""
        design, size = self.equation.design, self.dense.coordinates.size
        rows, columns = design.rows, design.columns
        factoring = 1000 + size**3 / 40 + 2 * size * self.equation.predictor.loadings.gain.size
        scales = len(self._hypers[None]) if with_scales else 0
        refactors = fresh_precision or self._prior_moves or bool(self.equation.groups)
        total = fresh_precision * rows * columns**2 * 0.03
        for stage in self.stages:
            total += 3000 + rows * (0.08 * columns + len(self.equation.groups)) + 0.2 * size**2
            total += refactors * factoring + scales * 3.5 * (factoring + 2500)
            if isinstance(stage, FactorBlock):
                slots, entries = len(stage.gain), stage.gain.size
                total += 15000 + rows * slots * (1 + fresh_precision * (1 + 0.5 * columns))
                total += entries * (8 + columns + 0.1 * columns**2)
                total += len(self._hypers[stage]) * 2.5 * (3000 + 4 * entries)
            elif stage is not None:
                total += 5 * rows + 20 * stage.gain.size
        return total
