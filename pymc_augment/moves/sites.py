"""The marginal move for models with groups or moving scales.

Tuning fits each row's log likelihood with a quadratic, its *site*. The sweep's own Gaussian
updates then serve as proposals, and are accepted on the *excess* of the exact log likelihood over
the sites. Sites describe rows and not coefficients, so they stay useful when a scale, an offset or
the design changes.
"""

import math

import numpy as np

from pymc_augment.compiling import Array, kernel, summing_kernel
from pymc_augment.gaussian.factor import FactorBlock
from pymc_augment.moves.conditional import Conditional, Stage
from pymc_augment.moves.move import Move, Tuned
from pymc_augment.moves.regression import Regression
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
        self._evaluations = {e: e.evaluating(self._spare) for e in regression.active}
        self._conditionals = [
            Conditional(equation, self, sites[0], slope)
            for equation, sites in zip(regression.active, self._sites, strict=True)
        ]
        self.work = translations.work + sum(
            c.work(False) + (1 + 2 * len(c.stages)) * (c.equation.pass_work() + rows + 3000)
            for c in self._conditionals
        )

    def run(self, count: int) -> None:
        regression = self.regression
        for _ in range(count):
            regression.draw_prior_precision()
            for number, conditional in enumerate(regression.in_turn(self._conditionals)):
                self._focus(number)
                total = self._measure(conditional)
                self._excess[:] = self._spare
                for position, stage in enumerate(conditional.stages):
                    conditional.prepare(stage)
                    if free := isinstance(stage, FactorBlock) and not stage.factor.zero_sum:
                        total = self._move_levels(conditional, stage)
                    key = f"{number} {position}"
                    total = self._move_stage(conditional, stage, free, key, total)
            self._translations.run()

    def _focus(self, number: int) -> None:
        conditional, (curvature, slope) = self._conditionals[number], self._sites[number]
        np.multiply(curvature, conditional.equation.offset, out=conditional.slope)
        np.subtract(slope, conditional.slope, out=conditional.slope)

    def _measure(self, conditional: Conditional) -> float:
        """Put each row's excess in the spare buffer, and return their sum."""
        equation = conditional.equation
        out = self._evaluations[equation]()
        return _subtract_sites(
            conditional.precision, conditional.slope, equation.offset, equation.eta, out
        )

    def _move_levels(self, conditional: Conditional, factor: FactorBlock) -> float:
        stream = self.regression.stream
        old = factor.deviates(stream)
        new, log_ratio = np.empty(old.shape), np.zeros(old.shape[1])
        _propose_levels(old, stream, new, log_ratio)
        factor.place(new.copy())
        self._measure(conditional)
        level = factor.factor.level
        total = _settle_levels(level, self._spare, new, log_ratio, stream, self._excess, old)
        factor.place(old)
        return total

    def _move_stage(
        self, conditional: Conditional, stage: Stage, keep_levels: bool, key: str, total: float
    ) -> float:
        regression, steps = self.regression, self.tuned.setdefault("steps", {})
        saved, step = regression.state.copy(), steps.get(key, 1.0)
        correlation = math.sqrt(1 - step * step)
        conditional.update(stage, correlation, 1.0 if keep_levels else correlation, step)
        proposed = self._measure(conditional)
        if accepted := regression.accepts(proposed - total):
            self._excess[:], total = self._spare, proposed
        else:
            regression.restore(saved)
        self.proposed += 1
        self.accepted += accepted
        if self.tuning:
            steps[key] = min(1.0, max(1e-3, step * math.exp((accepted - _TARGET_ACCEPTANCE) / 6)))
        return total

    def observe(self, refit: bool) -> None:
        """Average slope and curvature over a window's draws, as a variational fit would."""
        tuned = self.tuned
        tuned["seen"] = tuned.get("seen", 0) + 1
        # Beyond a few dozen draws the average hardly improves.
        if tuned["seen"] <= 24 or tuned["seen"] % 8 == 0 or refit:
            sums = tuned.setdefault("sums", np.zeros((len(self._sites), 3, self._excess.size)))
            tuned["summed"] = tuned.get("summed", 0) + 1
            for number, conditional in enumerate(self.regression.in_turn(self._conditionals)):
                total = sums[number]
                slope, curvature = conditional.equation.derivatives()
                total[0] += slope
                total[1] += curvature
                total[2] += conditional.equation.eta
        if refit:
            for number, means in enumerate(tuned.pop("sums") / tuned.pop("summed")):
                self._set_sites(number, *means)
            tuned["seen"] = 0

    def _set_sites(self, number: int, slope: Array, curvature: Array, eta: Array) -> None:
        self._sites[number] = curvature, slope + curvature * eta
        self._conditionals[number].forget()

    def approach(self) -> None:
        """Take a damped Newton step with noise and no correction, to find the posterior's bulk."""
        self.regression.draw_prior_precision()
        for number, conditional in enumerate(self.regression.in_turn(self._conditionals)):
            for stage in conditional.stages:
                slope, curvature = conditional.equation.derivatives()
                curvature = np.maximum(curvature, np.abs(slope) / _LONGEST_NEWTON_STEP)
                self._set_sites(number, slope, curvature, conditional.equation.eta)
                self._focus(number)
                conditional.prepare(stage)
                conditional.update(stage)
        self._translations.run()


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
    """Draw logistic deviates, and add their log ratio of normal to logistic densities."""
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
