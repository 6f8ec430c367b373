"""The marginal move for models with groups or moving scales.

Tuning fits each row's log likelihood with a quadratic, its *site*. The sweep's own Gaussian
updates then serve as proposals, and are accepted on the *excess* of the exact log likelihood over
the sites. Sites describe rows and not coefficients, so they stay useful when a scale, an offset or
the design changes.
"""

import math
from functools import partial

import numpy as np

from pymc_augment.calls.flow import ON, Call, Calls, Into, When, cell, clearing, copying, run
from pymc_augment.compiling import Array, kernel, summing_kernel
from pymc_augment.gaussian.factor import FactorBlock
from pymc_augment.moves.conditional import Conditional, Stage, rebase
from pymc_augment.moves.move import Move, Tuned
from pymc_augment.moves.regression import Regression
from pymc_augment.moves.target import deciding
from pymc_augment.moves.translation import Translations
from pymc_augment.variates.elementary import log, softplus
from pymc_augment.variates.stream import reserve, uniform_at

_LOGISTIC_SCALE = 0.58  # Closest to a standard normal, with tails that cover any skew.
_LONGEST_NEWTON_STEP = 3.0
_TARGET_ACCEPTANCE = 0.35


class SiteMove(Move):
    """Metropolis updates of every level by itself, then of each stage as a whole.

    In the second, levels keep their standardised values while scales and dense coordinates move,
    so acceptance does not fall with the number of levels.
    """

    def __init__(
        self, regression: Regression, tuned: Tuned, translations: Translations, required: bool
    ) -> None:
        super().__init__(regression, tuned)
        self._translations = translations
        rows = regression.equations[0].design.rows
        self.counts = (0, 1, 2, 3, 4, 6, 8, 12)[required:]
        # Curvature, and slope at a predictor of zero, for each equation.
        self._sites = tuned.setdefault("sites", np.zeros((len(regression.active), 2, rows)))
        slope, self._excess, self._spare = np.empty((3, rows))
        # The sums by tile of a proposal's excess, and of the state's own.
        self._proposed, self._current = np.zeros((2, len(regression.equations[0].spans)))
        self._conditionals = [
            Conditional(equation, self, sites[0], slope)
            for equation, sites in zip(regression.active, self._sites, strict=True)
        ]
        self.work = translations.work + sum(
            c.work(False) + (1 + 2 * len(c.stages)) * (c.equation.pass_work() + rows + 300)
            for c in self._conditionals
        )

    def bind(self) -> Calls:
        regression = self.regression
        turns = [self._moving(number) for number in range(len(self._conditionals))]
        moving = regression.in_turn(turns)
        return [*regression.drawing_prior_precision(), *moving, *self._translations.drawing()]

    def _moving(self, number: int) -> Calls:
        conditional = self._conditionals[number]
        measuring = self._measuring(conditional)
        calls = [self._focusing(number), *measuring, copying(self._spare, self._excess)]
        calls += [copying(self._proposed, self._current), *conditional.summing()]
        for position, stage in enumerate(conditional.stages):
            calls += conditional.preparing(stage)
            if free := isinstance(stage, FactorBlock) and not stage.factor.zero_sum:
                calls += self._moving_levels(stage, measuring)
            calls += self._moving_stage(conditional, stage, free, f"{number} {position}", measuring)
        return calls

    def _focusing(self, number: int) -> Call:
        conditional, (curvature, slope) = self._conditionals[number], self._sites[number]
        ends = np.zeros(slope.size), conditional.equation.offset
        return partial(rebase, slope, curvature, *ends, conditional.slope)

    def _measuring(self, conditional: Conditional) -> Calls:
        """Return calls that put each row's excess in the spare buffer, and sum it by tile."""
        equation = conditional.equation

        def calls(tile: int) -> Calls:
            span = equation.spans[tile]
            sites, out = (conditional.precision[span], conditional.slope[span]), self._spare[span]
            subtract = partial(
                _subtract_sites, *sites, equation.offsets[tile], equation.eta[span], out
            )
            return [equation.evaluating(tile, out), Into(self._proposed[tile:], subtract)]

        return equation.locating(calls)

    def _moving_levels(self, factor: FactorBlock, measuring: Calls) -> Calls:
        stream = self.regression.stream
        old, new, work = (factor.new_deviates() for _ in range(3))
        log_ratio = np.empty(old.shape[1])
        proposal = factor.factor.level, self._spare, new, log_ratio
        settle = partial(_settle_levels, *proposal, stream, self._excess, old)
        return [
            *factor.standardising(ON, stream, old),
            partial(_propose_levels, old, stream, new, log_ratio),
            copying(new, work),
            *factor.placing(work),
            *measuring,
            clearing(self._current),
            Into(self._current, settle),
            *factor.placing(old),
        ]

    def _moving_stage(
        self, conditional: Conditional, stage: Stage, keep_levels: bool, key: str, measuring: Calls
    ) -> Calls:
        regression, accepted = self.regression, cell()
        # The step, and the correlation that it leaves.
        step, correlation = self.tuned.setdefault("steps", {}).setdefault(key, np.eye(2, 1))

        def adapt() -> None:
            growth = math.exp((accepted[0] - _TARGET_ACCEPTANCE) / 6)
            step[0] = min(1.0, max(1e-3, step[0] * growth))
            correlation[0] = math.sqrt(1 - step[0] ** 2)

        save, undo = regression.undoing()
        terms, outcomes = (
            (self._proposed, self._current),
            ([copying(self._spare, self._excess)], undo),
        )
        return [
            save,
            *conditional.updating(stage, correlation, ON if keep_levels else correlation, step),
            *measuring,
            *deciding(terms, regression.stream, self.tally, accepted, outcomes),
            When(regression.tuning, [adapt]),
        ]

    def observe(self, refit: bool) -> None:
        """Average slope and curvature over a window's draws, as a variational fit would."""
        tuned = self.tuned
        tuned["seen"] = tuned.get("seen", 0) + 1
        # Beyond a few dozen draws the average hardly improves.
        if tuned["seen"] <= 24 or tuned["seen"] % 8 == 0 or refit:
            sums = tuned.setdefault("sums", np.zeros((len(self._sites), 3, self._excess.size)))
            tuned["summed"] = tuned.get("summed", 0) + 1
            pairs = zip(self._conditionals, sums, strict=True)
            run(self.regression.in_turn([[partial(_add_derivatives, *pair)] for pair in pairs]))
        if refit:
            for number, means in enumerate(tuned.pop("sums") / tuned.pop("summed")):
                self._set_sites(number, *means)
            tuned["seen"] = 0

    def _set_sites(self, number: int, slope: Array, curvature: Array, eta: Array) -> None:
        self._sites[number] = curvature, slope + curvature * eta
        self._conditionals[number].forget()

    def approaching(self) -> Calls:
        """Return calls for a damped, noisy and uncorrected Newton step towards the bulk."""
        regression, turns = self.regression, []
        for number, conditional in enumerate(self._conditionals):
            calls: list[Call] = []
            for stage in conditional.stages:
                calls += [partial(self._fit_here, number), self._focusing(number)]
                calls += conditional.summing()
                calls += [*conditional.preparing(stage), *conditional.updating(stage)]
            turns.append(calls)
        moving = regression.in_turn(turns)
        return [*regression.drawing_prior_precision(), *moving, *self._translations.drawing()]

    def _fit_here(self, number: int) -> None:
        equation = self._conditionals[number].equation
        slope, curvature = equation.derivatives()
        curvature = np.maximum(curvature, np.abs(slope) / _LONGEST_NEWTON_STEP)
        self._set_sites(number, slope, curvature, equation.eta)


def _add_derivatives(conditional: Conditional, sums: Array) -> None:
    equation = conditional.equation
    for total, values in zip(sums, (*equation.derivatives(), equation.eta), strict=True):
        total += values


@summing_kernel
def _subtract_sites(precision: Array, slope: Array, offset: Array, eta: Array, out: Array) -> float:
    total = 0.0
    for i in range(out.size):
        moved = eta[i] - offset[i]
        out[i] -= moved * (slope[i] - 0.5 * precision[i] * moved)
        total += out[i]
    return total


@kernel
def _propose_levels(old: Array, stream: Array, new: Array, log_ratio: Array) -> None:
    """Draw logistic deviates, and write their log ratio of normal to logistic densities."""
    for j in range(log_ratio.size):
        log_ratio[j] = 0.0
    for b in range(old.shape[0]):
        origin, before, after = reserve(stream, log_ratio.size), old[b], new[b]
        for j in range(log_ratio.size):
            u = uniform_at(origin, j)
            log_u, log_v, standard = log(u), log(1.0 - u), before[j] / _LOGISTIC_SCALE
            after[j] = _LOGISTIC_SCALE * (log_u - log_v)
            log_ratio[j] += 0.5 * (before[j] * before[j] - after[j] * after[j])
            log_ratio[j] += standard - 2.0 * softplus(standard) - log_u - log_v


@kernel
def _settle_levels(
    level: Array,
    proposed: Array,
    new: Array,
    log_ratio: Array,
    stream: Array,
    excess: Array,
    deviates: Array,
) -> float:
    """Accept or reject each level, in ``excess`` and ``deviates``; return the total excess."""
    for i in range(level.size):
        log_ratio[level[i]] += proposed[i] - excess[i]
    origin = reserve(stream, log_ratio.size)
    for j in range(log_ratio.size):
        log_ratio[j] -= log(uniform_at(origin, j))
    for b in range(new.shape[0]):
        for j in range(log_ratio.size):
            deviates[b, j] = new[b, j] if log_ratio[j] > 0.0 else deviates[b, j]
    total = 0.0
    for i in range(level.size):
        old, candidate = excess[i], proposed[i]
        excess[i] = candidate if log_ratio[level[i]] > 0.0 else old
        total += excess[i]
    return total
