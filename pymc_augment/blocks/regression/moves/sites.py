"""The marginal move for models with groups or moving scales.

Tuning fits each row's log likelihood with a quadratic, its *site*. The sweep's own Gaussian
updates then serve as proposals, and are accepted on the *excess* of the exact log likelihood over
the sites. Sites describe rows and not coefficients, so they stay useful when a scale, an offset or
the design changes.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import partial
from typing import TypeGuard

import numpy as np

from pymc_augment.blocks.regression.conditionals.conditional import (
    Conditional,
    Pace,
    Stage,
    conditional_hypers,
    rebase,
)
from pymc_augment.blocks.regression.moves.move import RegressionMove
from pymc_augment.blocks.regression.moves.paths import (
    along_a_path,
    path_work,
    site_change,
)
from pymc_augment.blocks.regression.moves.setting import Findings, Setting
from pymc_augment.blocks.regression.posterior.equation import Equation
from pymc_augment.blocks.regression.posterior.likelihood import Likelihood
from pymc_augment.calls.flow import (
    ON,
    Arrays,
    Call,
    Calls,
    Into,
    When,
    cell,
    clearing,
    copying,
    run,
)
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array, kernel, summing_kernel
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.gaussian.factor import FactorBlock
from pymc_augment.gaussian.field import FieldBlock
from pymc_augment.kernels.hamiltonian import new_path
from pymc_augment.kernels.metropolis import deciding
from pymc_augment.kernels.reflecting import place_anchors, reflecting
from pymc_augment.kernels.target import Target
from pymc_augment.variates.elementary import log, softplus
from pymc_augment.variates.stream import reserve, uniform_at

_LOGISTIC_SCALE = 0.58  # Closest to a standard normal, with tails that cover any skew.
_LONGEST_NEWTON_STEP = 3.0
_TARGET_ACCEPTANCE = 0.35
_REFLECTION = -0.95
_LEAST_FOR_A_PATH = 12  # Dense coordinates. Fewer are accepted whole often enough.
_MOST_AVERAGED = 24  # Beyond this many draws, the average hardly improves.


class _Way(Enum):
    """How the dense coordinates move."""

    PROPOSED = auto()
    REFLECTED = auto()
    ALONG_A_PATH = auto()


@dataclass(eq=False)
class Sites(Learnt):
    """What `SiteMove` learns.

    Attributes
    ----------
    quadratics : ndarray
        Equations x 2 x rows: each site's curvature, and its slope at a predictor of zero.
    steps : dict
        For each stage, cells with the length of its step and the correlation that this leaves; for
        a field, also its path.
    sums : ndarray or None
        Slope, curvature and predictor, over ``summed`` of the window's draws.
    """

    quadratics: Array
    steps: dict[str, Array] = field(default_factory=dict)
    sums: Array | None = None
    summed: int = 0

    def observe(self, likelihood: Likelihood, refit: bool) -> None:
        """Average slope and curvature over a window's draws, as a variational fit would."""
        if self.sums is None:
            self.sums = np.zeros((len(self.quadratics), 3, self.quadratics.shape[2]))
        if refit or self.summed < _MOST_AVERAGED:
            self.summed += 1
            pairs = zip(likelihood.active, self.sums, strict=True)
            run(likelihood.in_turn([[partial(_add_derivatives, *pair)] for pair in pairs]))
        if refit:
            for equation, means in enumerate(self.sums / self.summed):
                self.set(equation, *means)
            self.forget_sums()

    def set(self, equation: int, slope: Array, curvature: Array, eta: Array) -> None:
        """Give one equation's sites this slope and curvature at ``eta``."""
        self.quadratics[equation] = curvature, slope + curvature * eta

    def forget_sums(self) -> None:
        """Start a new window."""
        self.sums, self.summed = None, 0


class SiteMove(RegressionMove[Sites]):
    """For each equation, and each stage of its `Conditional` under the sites:

    1. `_moving_levels`: propose every level of the stage's factor near its Gaussian conditional.
       Levels share no row, so each is accepted by itself, on the change in its rows' excess.
       A field's levels are linked, so they go `along_a_path` instead.
    2. `_moving_stage`: run the stage's Gaussian update, in which the levels keep their standardised
       values while scales and dense coordinates move. Accept on the change in the total excess.

    3. `_moving_field`: after a field's path, reflect or slice its own scales with its standardised
       values held. Under the sites those are standard normal whatever the scales are, so the exact
       density is the scales' prior, times the field's evidence under the sites, times the
       exponential of the excess. The evidence already holds the Jacobian.

    The posterior is the one under the sites, times the exponential of the excess. An update that
    is reversible for the first therefore has the change in excess as its log Metropolis ratio,
    whatever the sites are. Better sites only raise the acceptance.

    Where many dense coordinates stand alone, a variant sends them along a path too. Beside other
    blocks, another reflects them about their mean. That halves the draws that taking turns needs
    with a variable that is correlated with them (Adler, 1981).
    """

    depends_on_fit = True

    @classmethod
    def applies(cls, setting: Setting) -> bool:
        description = setting.regression.description
        is_needed = description.is_rough or not description.has_latents
        return (setting.accelerate or is_needed) and not description.is_gaussian

    @classmethod
    def hypers_in(cls, setting: Setting) -> list[int]:
        return conditional_hypers(setting.regression)

    @classmethod
    def coordinates_in(cls, setting: Setting) -> Array:
        return np.arange(setting.regression.size)

    @classmethod
    def starting(cls, setting: Setting, findings: Findings) -> Iterator[Sites]:
        if not setting.proposals_fit:
            yield blank_sites(setting)

    def __init__(self, setting: Setting, learnt: Sites) -> None:
        super().__init__(setting, learnt)
        regression, first = self.regression, self.regression.equations[0]
        rows = first.design.rows
        self.counts = (1, 2, 3, 4, 6, 8, 12)
        # It must run if there is no sweep, or if the sweeps' correction may reject them all.
        is_corrected = any(f.corrected for e in regression.equations for f in e.families)
        if regression.description.has_latents and not is_corrected:
            self.counts = (0, *self.counts)
        # Each row's excess at the state and at a proposal, and the sums of those by tile.
        self._excess, self._new_excess = np.empty((2, rows))
        self._total, self._new_total = np.zeros((2, len(first.spans)))
        # The sites are measured from each row's predictor at the start of a turn. From zero, a
        # predictor of many errors' size would drown the excess in rounding.
        self._anchor = np.empty(rows)
        slope, active = np.empty(rows), regression.likelihood.active
        self._conditionals = [
            Conditional(regression, equation, self.slicer, curvature, slope)
            for equation, (curvature, _) in zip(active, learnt.quadratics, strict=True)
        ]
        self._is_wide = [
            None in conditional.stages and conditional.dense.coordinates.size >= _LEAST_FOR_A_PATH
            for conditional in self._conditionals
        ]
        self._ways = [_Way.PROPOSED]
        if setting.accelerate and setting.follows_others:
            self._ways.append(_Way.REFLECTED)
        # A later reading may have more or fewer columns, but must have as many variants.
        if setting.accelerate and (any(self._is_wide) or setting.is_read_anew):
            self._ways.append(_Way.ALONG_A_PATH)
        self.variants = len(self._ways)
        self._reflects, self._takes_path = cell(), cell()
        self._steady_work = setting.translations.work
        for conditional in self._conditionals:
            measuring = conditional.equation.pass_work() + SCALAR * rows + 3 * CALL
            measurings = 1 + 2 * len(conditional.stages)
            self._steady_work += conditional.work(fresh_precision=False) + measurings * measuring
        self.choose(0)

    def choose(self, variant: int) -> None:
        way = self._ways[variant]
        self._reflects[0] = way is _Way.REFLECTED
        self._takes_path[0] = way is _Way.ALONG_A_PATH
        self.most_refreshed = 1 - _REFLECTION if way is _Way.REFLECTED else 1.0
        of_paths = 0.0
        for equation, conditional in enumerate(self._conditionals):
            for stage in conditional.stages:
                if isinstance(stage, FieldBlock):
                    of_paths += path_work(conditional, stage, self._path(equation, stage))
                elif stage is None and way is _Way.ALONG_A_PATH and self._is_wide[equation]:
                    of_paths += path_work(conditional, None, self._path(equation, None))
        self.work = self._steady_work + of_paths

    def bind(self) -> Calls:
        self._measuring = [self._measuring_excess(c) for c in self._conditionals]
        return self._for_each_equation(self._moving)

    def forgetting(self) -> Calls:
        return [conditional.forget_prior for conditional in self._conditionals]

    def _for_each_equation(self, calls: Callable[[int], Calls]) -> Calls:
        regression, translations = self.regression, self.setting.translations
        turns = regression.likelihood.in_turn([calls(n) for n in range(len(self._conditionals))])
        return [*regression.drawing_prior_precision(), *turns, *translations.drawing()]

    def _moving(self, equation: int) -> Calls:
        conditional = self._conditionals[equation]
        has_dense_scales = bool(conditional.scales[None])
        keeping = [copying(self._new_excess, self._excess), copying(self._new_total, self._total)]
        # A path does not keep the excess current, so whatever follows one must measure it anew.
        remeasuring = [*self._measuring[equation], *keeping]
        anchoring = self._measuring_excess(conditional, anchors=True)
        calls = [self._focusing(equation), *anchoring, *keeping, *conditional.summing()]
        for stage in conditional.stages:
            calls += conditional.preparing(stage)
            if isinstance(stage, FieldBlock):
                calls += self._moving_field(equation, stage)
                if has_dense_scales or stage is not conditional.stages[-1]:
                    calls += remeasuring
                if has_dense_scales:
                    calls += *conditional.conditioning(stage), *self._moving_stage(equation, stage)
            elif stage is None and self._is_wide[equation]:
                proposing = self._moving_stage(equation, stage)
                by_path = [*self._along_a_path(equation, None)]
                if has_dense_scales or conditional.equation.groups:
                    by_path += remeasuring
                if has_dense_scales:
                    by_path += proposing
                calls.append(When(self._takes_path, by_path, otherwise=proposing))
            else:
                if _has_free_levels(stage):
                    calls += self._moving_levels(equation, stage)
                calls += self._moving_stage(equation, stage)
        return calls

    def _moving_field(self, equation: int, field: FieldBlock) -> Calls:
        """Return calls for a path, and for the field's scales with its deviates held."""
        regression, conditional = self.regression, self._conditionals[equation]
        calls = [*self._along_a_path(equation, field)]
        if not conditional.scales[field]:
            return calls
        held, spent = field.new_deviates(), field.new_deviates()
        # The log prior, the field's evidence under the sites, and each tile's excess.
        terms = np.zeros(2 + self._total.size)
        placing = [copying(held, spent), *field.placing(spent)]
        measuring = [*self._measuring[equation], copying(self._new_total, terms[2:])]
        target = Target([*conditional.marginal(field, terms), *placing, *measuring], terms)
        calls += *conditional.conditioning(field), *field.standardising(ON, regression.stream, held)
        calls += *conditional.starting_marginal(field, terms), *measuring
        for hyper in conditional.scales[field]:
            calls += reflecting(self.slicer, str(hyper), regression.axis(hyper).values, target)
        return calls

    def _along_a_path(self, equation: int, field: FieldBlock | None) -> Calls:
        conditional, path = self._conditionals[equation], self._path(equation, field)
        return along_a_path(self.regression, conditional, field, path, self._anchor)

    def _path(self, equation: int, field: FieldBlock | None) -> Array:
        key = f"path {equation} {self._conditionals[equation].stages.index(field)}"
        return self.learnt.steps.setdefault(key, new_path())

    def _focusing(self, equation: int) -> Call:
        """Return a call that gives the conditional each site's slope at the present offset."""
        conditional = self._conditionals[equation]
        curvature, slope = self.learnt.quadratics[equation]
        zeros, offset = np.zeros(slope.size), conditional.equation.offset
        return partial(rebase, slope, curvature, zeros, offset, conditional.slope)

    def _measuring_excess(self, conditional: Conditional, anchors: bool = False) -> Calls:
        """Return calls that write the new excess, and its totals, at the regression's state."""
        equation = conditional.equation

        def calls(tile: int) -> Calls:
            span, out = equation.spans[tile], self._new_excess[equation.spans[tile]]
            sites = conditional.precision[span], conditional.slope[span], equation.offsets[tile]
            eta, anchor = equation.eta[span], self._anchor[span]
            subtract = partial(_subtract_sites, *sites, anchor, eta, out)
            calls: Calls = [equation.evaluating(tile, out), Into(self._new_total[tile:], subtract)]
            return [copying(eta, anchor), *calls] if anchors else calls

        return equation.locating(calls)

    def _moving_levels(self, equation: int, factor: FactorBlock) -> Calls:
        stream = self.regression.stream
        old, new, work = (factor.new_deviates() for _ in range(3))
        log_ratio = np.empty(old.shape[1])
        proposal = factor.factor.level, self._new_excess, new, log_ratio
        return [
            *factor.standardising(ON, stream, old),
            partial(_propose_levels, old, stream, new, log_ratio),
            copying(new, work),
            *factor.placing(work),
            *self._measuring[equation],
            clearing(self._total),
            Into(self._total, partial(_settle_levels, proposal, stream, self._excess, old)),
            *factor.placing(old),
        ]

    def _moving_stage(self, equation: int, stage: Stage) -> Calls:
        regression, conditional, accepted = self.regression, self._conditionals[equation], cell()
        key = f"{equation} {conditional.stages.index(stage)}"
        step, correlation = self.learnt.steps.setdefault(key, np.eye(2, 1))
        if isinstance(stage, FieldBlock):  # A path has moved all but the dense columns' scales.
            pace = Pace(correlation=ON, level_correlation=ON, reach=step)
        elif _has_free_levels(stage):  # Its levels have moved, each by itself.
            pace = Pace(correlation=correlation, level_correlation=ON, reach=step)
        else:
            pace = Pace(correlation=correlation, level_correlation=correlation, reach=step)
        updating = conditional.updating(stage, pace)
        if _Way.REFLECTED in self._ways:
            # Two reflections would cancel, so only the last stage that can make one does.
            able = [s for s in conditional.stages if s is None or type(s) is FactorBlock]
            dense = cell(_REFLECTION) if able and stage is able[-1] else ON
            reflected = conditional.updating(stage, pace._replace(correlation=dense))
            updating = [When(self._reflects, reflected, otherwise=updating)]
        save, undo = regression.undoing(moved=self.hypers)
        judging = deciding(
            self._new_total,
            self._total,
            regression.stream,
            self.controls.marginal_tally,
            if_accepted=[copying(self._new_excess, self._excess)],
            if_rejected=undo,
            accepted=accepted,
        )
        adapt = When(self._reflects, [], otherwise=[partial(_adapt, accepted, step, correlation)])
        measuring = self._measuring[equation]
        return [save, *updating, *measuring, *judging, When(self.controls.tuning, [adapt])]

    def observe(self, refit: bool) -> None:
        self.learnt.observe(self.regression.likelihood, refit)
        for conditional in self._conditionals:
            for stage in conditional.stages:
                for hyper in conditional.scales[stage] if isinstance(stage, FieldBlock) else []:
                    value = self.regression.axis(hyper).values
                    place_anchors(self.slicer, str(hyper), value, refit)
            if refit:
                conditional.note_new_precision()

    def stop_tuning(self) -> None:
        self.learnt.forget_sums()

    def approaching(self, pace: Pace) -> Calls:
        """Return calls for a damped, noisy and uncorrected Newton step towards the bulk."""

        def calls(equation: int) -> Iterator[Call]:
            conditional = self._conditionals[equation]
            for stage in conditional.stages:
                yield from (partial(self._fit_here, equation), self._focusing(equation))
                yield from (*conditional.summing(new_precision=True), *conditional.preparing(stage))
                yield from conditional.updating(stage, pace)

        return self._for_each_equation(lambda equation: list(calls(equation)))

    def _fit_here(self, number: int) -> None:
        equation = self._conditionals[number].equation
        slope, curvature = equation.derivatives()
        for family, span in zip(equation.families, equation.spans, strict=True):
            longest = _LONGEST_NEWTON_STEP * family.reach(equation.eta[span])
            curvature[span] = np.maximum(curvature[span], np.abs(slope[span]) / longest)
        self.learnt.set(number, slope, curvature, equation.eta)


def blank_sites(setting: Setting) -> Sites:
    """Return sites that are yet to be fitted."""
    active = setting.regression.likelihood.active
    return Sites(np.zeros((len(active), 2, active[0].design.rows)))


def _has_free_levels(stage: Stage) -> TypeGuard[FactorBlock]:
    return isinstance(stage, FactorBlock) and stage.factor.is_free


def _add_derivatives(equation: Equation, sums: Array) -> None:
    for total, values in zip(sums, (*equation.derivatives(), equation.eta), strict=True):
        total += values


@kernel
def _adapt(accepted: Array, step: Array, correlation: Array) -> None:
    growth = math.exp((accepted[0] - _TARGET_ACCEPTANCE) / 6)
    step[0] = min(1.0, max(1e-3, step[0] * growth))
    correlation[0] = math.sqrt(1 - step[0] ** 2)


@summing_kernel
def _subtract_sites(
    precision: Array, slope: Array, offset: Array, anchor: Array, eta: Array, out: Array
) -> float:
    total = 0.0
    for i in range(out.size):
        out[i] -= site_change(precision[i], slope[i], offset[i], anchor[i], eta[i])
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
def _settle_levels(proposal: Arrays, stream: Array, excess: Array, deviates: Array) -> float:
    """Accept or reject each level, in ``excess`` and ``deviates``; return the total excess."""
    level, proposed, new, log_ratio = proposal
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
