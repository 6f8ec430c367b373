"""A few parameters inside the design or a kernel, with the coefficients carried along.

Taking turns between such parameters and the coefficients mixes as slowly as they are correlated.
So the coefficients are written as deviates ``z`` from their Gaussian conditional under the sites,
and ``z`` is what stays fixed while the parameters move (Knorr-Held and Rue, 2002).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_augment.calls.flow import (
    Arrays,
    Call,
    Calls,
    Into,
    When,
    While,
    cell,
    clearing,
    copying,
    flat,
    run,
)
from pymc_augment.calls.routine import Routine
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.gaussian import triangular
from pymc_augment.gaussian.design import dot
from pymc_augment.moves.learnt import Learnt
from pymc_augment.moves.move import Move, one_less
from pymc_augment.moves.setting import Setting
from pymc_augment.moves.sites import Sites, blank_sites
from pymc_augment.posterior.blocks import ACCEPTED, CLIMBS, Blocks, Fit, blank_fit
from pymc_augment.posterior.description import registers_of
from pymc_augment.posterior.deviates import Deviates, carried_factor
from pymc_augment.posterior.laplace import Laplace
from pymc_augment.posterior.regression import Regression
from pymc_augment.posterior.slicing import EVALUATIONS
from pymc_augment.posterior.summaries import Summaries, impose, log_volume, measure, summarise
from pymc_augment.posterior.target import Target
from pymc_augment.variates.normal import fill_normal

_MOST_TOGETHER = 32  # Where nothing is carried, the coefficients join the block up to this size.
_MOST_SCALES = 12  # Of those that a sweep draws too.
_FEW_ROWS, _ROWS_A_COORDINATE = 5000, 5
_TRIALS, _GOOD_EFFICIENCY = 32, 0.75
_LINGERING = 1.5
_PILOT_WORK, _PILOT_RUNS, _PILOT_TURNS = 6e7, 60, 16
_TURNING_SHARE, _MOST_TURNS = 0.4, 8  # Of the work of a proposal.


@dataclass(eq=False)
class Carrying(Learnt):
    """What `Carried` learns.

    Attributes
    ----------
    summaries : Summaries
        The numbers that make up the block.
    sites : Sites or None
        None if the rows are Gaussian, or if nothing is carried.
    is_exact : bool
        The rows are Gaussian, so that carrying the coordinates integrates them out.
    redraws : bool
        The sites fit so well that every proposal draws ``z`` afresh.
    """

    summaries: Summaries
    fit: Fit
    sites: Sites | None
    is_exact: bool = False
    redraws: bool = False


class Carried(Move[Carrying]):
    """Metropolis-Hastings on the parameters ``t``, in the coordinates ``(t, z)``.

    1. `_starting`: find the `Deviates` ``z`` of the dense coordinates.
    2. `_trying`: propose ``t`` from `Blocks`, factorize there, and place the coordinates at ``z``.
       Where the sites fit well, ``z`` is drawn afresh from a standard normal too.
    3. Accept on `_weighing`: the exact density, over ``|L|`` and over that normal's density.
    4. `_turning`: if factorizing is dear, use the factor for some elliptical slices of ``z``
       (Murray, Adams and MacKay, 2010). Go back to 2 for each further run.

    With normal outcomes the scales join ``t``, and so are drawn with the effects integrated out.

    A variable that `LocalMove` serves joins ``t`` with the mean and the spread of its entries. That
    move could change them only slowly, against an intercept or the parameters of their prior.
    """

    @staticmethod
    def applying(setting: Setting, laplace: Laplace) -> Iterator[Carrying]:
        regression, roles = setting.regression, setting.regression.roles
        inner, equation = regression.description.inner, regression.equations[0]
        dense, factor = equation.dense.coordinates, carried_factor(equation)
        hypers, local = inner.hypers - roles.local, inner.local
        if not setting.accelerate:
            hypers, local = hypers & roles.tied, []
        # The parameters of a prior come along only with the entries that they govern.
        terms = regression.tape.prior_terms
        governed = terms[regression.tape.ancestry.reached(roles.local)[terms]]
        parents = regression.tape.hypers_behind(governed) if local else frozenset()
        chosen = sorted(hypers - (roles.prior_hypers - parents))
        chosen += roles.shape_hypers * bool(inner.shaping.intersection(chosen))
        is_exact = regression.description.is_gaussian and bool(dense.size or factor)
        is_wanted = chosen or roles.shared_scales or _is_worth_collapsing(regression)
        if is_exact and setting.accelerate and is_wanted:
            gains = [equation.predictor.loadings.gain]
            gains += [registers_of(factor.factor)] if factor else []
            scales = {hyper for gain in gains for hyper in roles.private_hypers(gain)} - roles.local
            scales |= roles.shared_scales
            scales = scales if len(scales) <= _MOST_SCALES else set()
            chosen = sorted({*chosen, *roles.shape_hypers, *scales})
        sets = [regression.size + own for own in (*local, *np.array(chosen, int)[:, None])]
        carries = dense.size > 0 and regression.likelihood.joint is None and not inner.links
        # Group effects stay still, and would hold the coefficients far tighter than their fit.
        if sets and not (carries or is_exact or any(e.groups for e in regression.equations)):
            dense = np.concatenate([own.dense.coordinates for own in regression.equations])
            sets += list(dense[:, None]) if len(sets) + dense.size <= _MOST_TOGETHER else []
        if sets:
            summaries = summarise(sets, spreads=len(local) * bool(chosen))
            fit = blank_fit(np.array([len(sets) + summaries.spreads.size]))
            sites = blank_sites(setting) if carries and not is_exact else None
            yield Carrying(summaries, fit, sites, is_exact)

    def __init__(self, setting: Setting, learnt: Carrying) -> None:
        super().__init__(setting, learnt)
        regression = self.regression
        is_needed = regression.roles.tied - regression.roles.local - regression.roles.prior_hypers
        self.counts = (1 / 16, 1 / 4, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
        self.counts = self.counts[2 if is_needed and not setting.proposals_fit else 0 :]
        self.counts = self.counts if regression.description.inner.hypers else (0, *self.counts)
        self.first_count = 1 / 16 if setting.proposals_fit else 2 if setting.accelerate else 1
        self._blocks = Blocks(
            learnt.fit, regression.stream, regression.tuning, setting.marginal_tally
        )
        self._saved, self._deviates = np.empty(regression.state.size), None
        self._weighing_work = (
            8 * CALL + SCALAR * regression.state.size + regression.tape.core_work()
        )
        self._weighing_work += sum(equation.pass_work() for equation in regression.equations)
        self.setup_work = self._weighing_work
        if learnt.sites is not None or learnt.is_exact:
            quadratics = None if learnt.sites is None else learnt.sites.quadratics[0]
            self._deviates = Deviates(regression, quadratics)
            self._weighing_work += self._deviates.placing_work
            self.setup_work = self._weighing_work + self._deviates.factorizing_work
        self.choose(0)

    def choose(self, variant: int) -> None:
        self.work = 4 * CALL + self.regression.redesigning_work + self.setup_work
        turning = EVALUATIONS * self._weighing_work
        self._turns = min(int(_TURNING_SHARE * self.work / turning), _MOST_TURNS)
        self._turns *= bool(self._deviates and self.setting.accelerate and not self.learnt.redraws)
        self._turns *= not self.learnt.is_exact
        self.work += self._turns * turning

    def bind(self) -> Calls:
        regression, blocks, left = self.regression, self._blocks, cell()
        accepted, keep = blocks.record[ACCEPTED], copying(regression.state, self._saved)
        start, ending = [*self._starting()], [When(accepted, [], self._returning())]
        trial: list[Call] = [blocks.proposing(), *self._trying()]
        trial += regression.rejected.noting(blocks.new_heights), blocks.settling()
        if self._deviates is not None and self.learnt.redraws:
            trial.insert(0, partial(fill_normal, regression.stream, self._deviates.values))
        if self._deviates is not None and self._turns:
            # Going back by copies is far cheaper than factorizing again.
            designs = (m.out for own in regression.description.predictors for m in own.moving)
            kept = regression.tape.memory[: regression.tape.kept]
            pairs = [(own, own.copy()) for own in (*self._deviates.factor, kept, *designs)]
            hold, back = ([copying(*pair[::way]) for pair in pairs] for way in (1, -1))
            back += [copying(self._saved, regression.state), *regression.syncing()]
            turning = [*self._turning(self._deviates)] * self._turns
            start, ending = [*start, *hold], []
            trial += [When(accepted, hold, back), *turning, keep]
        else:
            trial.append(When(accepted, [keep]))
        runs = copying(self.setting.runs, left)
        return [*start, runs, While(left, [*trial, Into(left, partial(one_less, left))]), *ending]

    def _starting(self) -> Calls:
        state, blocks = self.regression.state, self._blocks
        return [
            partial(measure, self.learnt.summaries, state, flat(blocks.values)),
            *(self._deviates.reading() if self._deviates else ()),
            *self._weighing(blocks.heights),
            copying(state, self._saved),
        ]

    def _trying(self) -> Calls:
        """Return calls that go to the proposed block, and write its height."""
        regression, blocks, deviates = self.regression, self._blocks, self._deviates
        ends = flat(blocks.values), flat(blocks.proposed)
        return [
            copying(self._saved, regression.state),
            partial(impose, self.learnt.summaries, ends, regression.state),
            *(*regression.syncing(), *regression.redesigning()),
            *((*deviates.factorizing(new_sites=False), *deviates.placing()) if deviates else ()),
            *self._weighing(blocks.new_heights),
        ]

    def _returning(self) -> Calls:
        regression = self.regression
        back = copying(self._saved, regression.state)
        return [back, *regression.syncing(), *regression.redesigning()]

    def _weighing(self, height: Array) -> Calls:
        (calls, terms), stretch = self.regression.target(of_coordinates=True), np.zeros(2)
        stretching = partial(log_volume, self.learnt.summaries, self.regression.state)
        root, z = np.empty((0, 0)), np.empty(0)
        if self._deviates is not None:
            root, z = self._deviates.factor[0], self._deviates.values
            if levels := self._deviates.levels:
                calls = [*calls, Into(stretch[1:], levels.log_volume())]
        return [
            *calls,
            Into(stretch, stretching),
            Into(height, partial(_height, (terms, stretch), root, z)),
        ]

    def _turning(self, deviates: Deviates) -> Calls:
        angle, axes, height = cell(), np.empty((2, deviates.values.size)), self._blocks.heights
        turn = partial(_turn, angle, axes, deviates.values)
        target = Target([turn, *deviates.placing(), *self._weighing(height)], height)
        return [
            *(clearing(angle), copying(deviates.values, axes[0])),
            partial(fill_normal, self.regression.stream, axes[1]),
            *self.slicer.over("angle", angle, target),
        ]

    def climb(self) -> None:
        """Fit the proposals to the curvature, and go uphill."""
        blocks, trying = self._blocks, Routine(self._trying())
        if self.learnt.sites is not None:
            self.learnt.sites.observe(self.regression.likelihood, refit=True)
        run(self._starting())
        blocks.climb(trying)
        if not np.isfinite(blocks.height_at(trying, blocks.fit.centre)).all():
            run(self._returning())

    def fit(self, laplace: Laplace) -> None:
        """Start from the curvature, improve on it with a short run, and go back to the bulk."""
        regression, bulk = self.regression, self.regression.state.copy()
        is_rough = self.setting.is_rehearsal
        for _ in range(1 if is_rough else CLIMBS):
            self.climb()
        if self._deviates is not None and self.setting.accelerate:
            self.learnt.redraws = self._efficiency(self._deviates) >= _GOOD_EFFICIENCY
            self.choose(0)
        moving = Routine(self.bind())
        wanted = _PILOT_RUNS * (1 + self._blocks.values.size) ** 2
        regression.tuning[0] = 1
        self.setting.runs[0] = 1 + min(_PILOT_WORK / self.work, wanted) // _PILOT_TURNS
        for turn in range(_PILOT_TURNS * (not (self.setting.proposals_fit or is_rough))):
            if turn == 0:
                moving.link()  # Each turn is many runs.
            moving()
            self.observe(refit=turn % 4 == 3)
        regression.tuning[0] = 0
        regression.restore(bulk)

    def _efficiency(self, deviates: Deviates) -> float:
        """Return the effective share of fresh deviates, as an importance sample."""
        regression, heights = self.regression, np.empty(_TRIALS)
        run(self._starting())
        for trial in range(_TRIALS):
            fill_normal(regression.stream, deviates.values)
            run([*deviates.placing(), *self._weighing(heights[trial:])])
        run(self._returning())
        with np.errstate(invalid="ignore"):
            weights = np.exp(heights - heights.max())
            return float(weights.sum() ** 2 / (weights @ weights) / _TRIALS)

    def observe(self, refit: bool) -> None:
        if self.learnt.sites is not None:
            self.learnt.sites.observe(self.regression.likelihood, refit)
        if refit:
            self._blocks.refit()

    def persistence(self, refreshed: Array, counts: Array) -> Array:
        """Fitted proposals linger in the tails, the more so the worse they fit."""
        return super().persistence(refreshed ** (1 if self.learnt.redraws else _LINGERING), counts)

    def stop_tuning(self) -> None:
        if self.learnt.sites is not None:
            self.learnt.sites.forget_sums()


def _is_worth_collapsing(regression: Regression) -> bool:
    """Say whether the rows are cheap, or so few that the effects pin the outcome's scale down."""
    rows = regression.equations[0].design.rows
    return rows <= max(_FEW_ROWS, _ROWS_A_COORDINATE * regression.size)


@kernel
def _height(parts: Arrays, root: Array, deviates: Array) -> float:
    terms, stretch = parts
    total = stretch[0] + stretch[1] + 0.5 * dot(deviates, deviates) + triangular.log_volume(root)
    for term in terms:
        total += term
    return total


@kernel
def _turn(angle: Array, axes: Array, out: Array) -> None:
    along, across = math.cos(angle[0]), math.sin(angle[0])
    for i in range(out.size):
        out[i] = along * axes[0, i] + across * axes[1, i]
