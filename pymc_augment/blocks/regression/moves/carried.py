"""A few parameters inside the design or a kernel, with the coefficients carried along.

Taking turns between such parameters and the coefficients mixes as slowly as they are correlated.
So the coefficients are written as deviates ``z`` from their Gaussian conditional under the sites,
and ``z`` is what stays fixed while the parameters move (Knorr-Held and Rue, 2002).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.blocks.regression.conditionals.deviates import Deviates, carried_factor
from pymc_augment.blocks.regression.moves.move import RegressionMove, one_less
from pymc_augment.blocks.regression.moves.setting import Findings, Setting
from pymc_augment.blocks.regression.moves.sites import Sites, blank_sites
from pymc_augment.blocks.regression.moves.summaries import (
    Summaries,
    impose,
    log_volume,
    measure,
    summarise,
)
from pymc_augment.blocks.regression.posterior.description import registers_of
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.blocks.regression.posterior.roles import SHAPES, Role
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
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.gaussian import triangular
from pymc_augment.kernels.fitted import ACCEPTED, CLIMBS, Fit, FittedProposals, blank_fit
from pymc_augment.kernels.slicing import EVALUATIONS
from pymc_augment.kernels.target import Line, Target
from pymc_augment.sums import dot
from pymc_augment.variates.normal import fill_normal

_MOST_TOGETHER = 32  # Where nothing is carried, the coefficients join ``t`` up to this size.
_MOST_SCALES = 12  # Of those that a sweep draws too.
_FEW_ROWS, _ROWS_A_COORDINATE = 5000, 5
_TRIALS, _GOOD_EFFICIENCY = 32, 0.75
_LINGERING = 1.5
_PILOT_WORK, _PILOT_RUNS, _PILOT_STRETCHES = 6e7, 60, 16
_SLICING_SHARE, _MOST_SLICES = 0.4, 8  # Of the work of a proposal.
_COUNTS = 0, 1 / 16, 1 / 4, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64


@dataclass(eq=False)
class Carrying(Learnt):
    """What `Carried` learns.

    Attributes
    ----------
    summaries : Summaries
        The numbers that make up ``t``.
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


class _Choice(NamedTuple):
    """What makes up ``t``, and what becomes of the dense coordinates meanwhile.

    Attributes
    ----------
    singles : list of int
        The hyperparameters that join by themselves.
    summarised : list of ndarray
        Those that join only with their mean, and perhaps their spread.
    joining : ndarray
        The coordinates that join, since they cannot be carried.
    is_exact, carries : bool
        The coordinates are carried under their exact conditional; they can be under sites.
    """

    singles: list[int]
    summarised: list[Array]
    joining: Array
    is_exact: bool
    carries: bool


def _choice(setting: Setting) -> _Choice:
    regression, roles = setting.regression, setting.roles
    description, first = regression.description, regression.equations[0]
    summarised = description.inner.batched if setting.accelerate else []
    singles = _inner_singles(setting, with_parents=bool(summarised))
    if not description.shape_hypers.isdisjoint(singles):  # A family's shapes move together.
        singles += roles.having(*SHAPES)

    has_dense = first.dense.coordinates.size > 0
    is_exact = description.is_gaussian and (has_dense or carried_factor(first) is not None)
    is_wanted = singles or roles.having(Role.SHARED_SCALE) or _is_worth_collapsing(regression)
    if is_exact and setting.accelerate and is_wanted:
        singles = sorted({*singles, *roles.having(*SHAPES), *_scales_to_collapse(regression)})

    carries = has_dense and regression.likelihood.joint is None and not description.link_hypers
    # Group effects stay still, and would hold the coefficients far tighter than their fit.
    has_groups = any(equation.groups for equation in regression.equations)
    joining, count = np.empty(0, int), len(singles) + len(summarised)
    has_room = 0 < count <= _MOST_TOGETHER - regression.dense_coordinates().size
    if has_room and not (carries or is_exact or has_groups):
        joining = regression.dense_coordinates()
    return _Choice(singles, summarised, joining, is_exact, carries)


def _inner_singles(setting: Setting, with_parents: bool) -> list[int]:
    """Return the inner parameters that are in no batch, and that this move serves."""
    roles, tape = setting.roles, setting.regression.tape
    singles = roles.having(Role.INNER)
    if setting.accelerate:
        singles += roles.having(Role.COLLAPSED_INNER)
    if with_parents:  # The parameters of a prior come along only with the entries they govern.
        is_governed = tape.ancestry.reached(roles.having(Role.BATCHED))[tape.prior_terms]
        parents = tape.hypers_behind(tape.prior_terms[is_governed])
        singles += parents.intersection(roles.having(Role.PRIOR))
    return sorted(singles)


def _scales_to_collapse(regression: Regression) -> set[int]:
    """Return the scales of what normal outcomes let it integrate out, unless they are many."""
    roles, first = regression.roles, regression.equations[0]
    scales = {*roles.having(Role.SHARED_SCALE), *roles.collapsible(first.predictor.loadings.gain)}
    if (block := carried_factor(first)) is not None:
        scales.update(roles.collapsible(registers_of(block.factor)))
    return scales if len(scales) <= _MOST_SCALES else set()


class Carried(RegressionMove[Carrying]):
    """Metropolis-Hastings on the parameters ``t``, in the coordinates ``(t, z)``.

    1. `_starting`: find the `Deviates` ``z`` of the dense coordinates.
    2. `_trying`: draw ``t`` from `FittedProposals`, factorize there, and place the coordinates at
       ``z``. Where the sites fit well, ``z`` is drawn afresh from a standard normal too.
    3. Accept on `_weighing`: the exact density, over ``|L|`` and over that normal's density.
    4. `_slicing`: if factorizing is dear, use the factor for some elliptical slices of ``z``
       (Murray, Adams and MacKay, 2010). Go back to 2 for each further run.

    With normal outcomes, carrying integrates out the dense coordinates and the largest factor. If
    there is either, their scales, the shared ones and the outcome's own join ``t``; on many rows,
    only if the move is needed anyway. The scales of shrunk columns never join.

    A variable that `LocalMove` serves joins ``t`` with the mean and the spread of its entries. That
    move could change them only slowly, against an intercept or the parameters of their prior.
    """

    @classmethod
    def hypers_in(cls, setting: Setting) -> list[int]:
        choice = _choice(setting)
        return sorted([*choice.singles, *(h for each in choice.summarised for h in each.tolist())])

    @classmethod
    def coordinates_in(cls, setting: Setting) -> Array:
        choice, first = _choice(setting), setting.regression.equations[0]
        if choice.is_exact and (factor := carried_factor(first)) is not None:
            return np.concatenate([first.dense.coordinates, factor.coordinates.ravel()])
        return first.dense.coordinates if choice.carries or choice.is_exact else choice.joining

    @classmethod
    def starting(cls, setting: Setting, findings: Findings) -> Iterator[Carrying]:
        choice, size = _choice(setting), setting.regression.size
        sets = [size + hypers for hypers in choice.summarised]
        sets += [np.array([size + hyper]) for hyper in choice.singles]
        sets += list(choice.joining[:, None])
        summaries = summarise(sets, spreads=len(choice.summarised) if choice.singles else 0)
        fit = blank_fit(np.array([len(sets) + summaries.spreads.size]))
        sites = blank_sites(setting) if choice.carries and not choice.is_exact else None
        yield Carrying(summaries, fit, sites, choice.is_exact)

    def __init__(self, setting: Setting, learnt: Carrying) -> None:
        super().__init__(setting, learnt)
        regression, controls = self.regression, self.controls
        entries = learnt.summaries.entries
        self.hypers = (entries[entries >= regression.size] - regression.size).tolist()
        if setting.roles.having(Role.INNER) and not setting.proposals_fit:
            least = 1.0  # No other move updates those.
        elif regression.description.inner.hypers:
            least = 1 / 16
        else:
            least = 0.0
        self.counts = tuple(count for count in _COUNTS if count >= least)
        if setting.proposals_fit:
            self.first_count = 1 / 16
        elif setting.accelerate:
            self.first_count = 2
        self._proposals = FittedProposals(
            learnt.fit, controls.stream, controls.tuning, controls.marginal_tally
        )
        self._saved = np.empty(regression.state.size)
        self._deviates: Deviates | None = None
        self._weighing_work = 8 * CALL + SCALAR * self._saved.size + regression.tape.core_work()
        self._weighing_work += regression.pass_work()
        self.setup_work = self._weighing_work
        if learnt.sites is not None or learnt.is_exact:
            quadratics = None if learnt.sites is None else learnt.sites.quadratics[0]
            self._deviates = Deviates(regression, quadratics)
            self._weighing_work += self._deviates.placing_work
            self.setup_work = self._weighing_work + self._deviates.factorizing_work
        self.choose(0)

    def choose(self, variant: int) -> None:
        self.work = 4 * CALL + self.regression.redesigning_work + self.setup_work
        self._slices = 0
        # Fresh or exact deviates leave nothing for a slice to do.
        is_refreshed = self.learnt.redraws or self.learnt.is_exact
        if self._deviates and self.setting.accelerate and not is_refreshed:
            slice_work = EVALUATIONS * self._weighing_work
            self._slices = min(int(_SLICING_SHARE * self.work / slice_work), _MOST_SLICES)
            self.work += self._slices * slice_work

    def bind(self) -> Calls:
        regression, proposals, deviates = self.regression, self._proposals, self._deviates
        accepted, keep = proposals.record[ACCEPTED], copying(regression.state, self._saved)
        start, trial = [*self._starting()], list[Call]()
        if deviates is not None and self.learnt.redraws:
            trial.append(partial(fill_normal, regression.stream, deviates.values))
        trial += proposals.proposing(), *self._trying()
        trial += regression.rejected.noting(proposals.new_log_densities), proposals.settling()
        if deviates is not None and self._slices:
            hold, go_back = self._holding(deviates)
            start += hold
            trial.append(When(accepted, hold, otherwise=go_back))
            trial += [*self._slicing(deviates)] * self._slices
            trial.append(keep)
            ending = []
        else:  # Each trial starts from the saved state, so only the last need be undone.
            trial.append(When(accepted, [keep]))
            ending = [When(accepted, [], otherwise=self._returning())]
        runs_left = cell()
        return [
            *start,
            copying(self.controls.runs, runs_left),
            While(runs_left, [*trial, Into(runs_left, partial(one_less, runs_left))]),
            *ending,
        ]

    def _holding(self, deviates: Deviates) -> tuple[Calls, Calls]:
        """Return calls that copy the factor and the design, and calls that go back to the copies.

        That is far cheaper than factorizing again.
        """
        regression = self.regression
        arrays = [*deviates.factor, regression.tape.memory[: regression.tape.kept]]
        for predictor in regression.description.predictors:
            arrays += [moving.out for moving in predictor.moving]
        copies = [array.copy() for array in arrays]
        pairs = list(zip(arrays, copies, strict=True))
        go_back = [copying(kept, array) for array, kept in pairs]
        go_back += copying(self._saved, regression.state), *regression.following(moved=[])
        return [copying(array, kept) for array, kept in pairs], go_back

    def _starting(self) -> Calls:
        state, proposals = self.regression.state, self._proposals
        calls: list[Call] = [partial(measure, self.learnt.summaries, state, flat(proposals.values))]
        if self._deviates is not None:
            calls += self._deviates.reading()
        return [*calls, *self._weighing(proposals.log_densities), copying(state, self._saved)]

    def _trying(self) -> Calls:
        """Return calls that go to the proposed ``t``, and write its log density."""
        regression, proposals, deviates = self.regression, self._proposals, self._deviates
        ends = flat(proposals.values), flat(proposals.proposed)
        calls: list[Call] = [
            copying(self._saved, regression.state),
            partial(impose, self.learnt.summaries, ends, regression.state),
            *regression.following(self.hypers),
        ]
        if deviates is not None:
            calls += *deviates.factorizing(new_sites=False), *deviates.placing()
        return [*calls, *self._weighing(proposals.new_log_densities)]

    def _returning(self) -> Calls:
        regression = self.regression
        return [copying(self._saved, regression.state), *regression.following(self.hypers)]

    def _weighing(self, out: Array) -> Calls:
        """Return calls that write the log density of ``(t, z)``, over a standard normal's of z."""
        target, log_volumes = self.regression.target(moved=[]), np.zeros(2)
        calls, root, z = [*target.calls], np.empty((0, 0)), np.empty(0)
        if self._deviates is not None:
            root, z = self._deviates.factor[0], self._deviates.values
            if levels := self._deviates.levels:
                calls.append(Into(log_volumes[1:], levels.log_volume()))
        return [
            *calls,
            Into(log_volumes, partial(log_volume, self.learnt.summaries, self.regression.state)),
            Into(out, partial(_log_density, (target.terms, log_volumes), root, z)),
        ]

    def _slicing(self, deviates: Deviates) -> Calls:
        angle, axes = cell(), np.empty((2, deviates.values.size))
        log_density = self._proposals.log_densities
        rotate = partial(_rotate, angle, axes, deviates.values)
        target = Target([rotate, *deviates.placing(), *self._weighing(log_density)], log_density)
        return [
            clearing(angle),
            copying(deviates.values, axes[0]),
            partial(fill_normal, self.regression.stream, axes[1]),
            *self.slicer.along("angle", Line(angle), target),
        ]

    def climb(self) -> None:
        """Fit the proposals to the curvature, and go uphill."""
        proposals, trying = self._proposals, Routine(self._trying())
        if self.learnt.sites is not None:
            self.learnt.sites.observe(self.regression.likelihood, refit=True)
        run(self._starting())
        proposals.climb(trying)
        if not np.isfinite(proposals.log_density_at(trying, proposals.fit.centre)).all():
            run(self._returning())

    def fit(self, findings: Findings) -> None:
        """Start from the curvature, improve on it with a short run, and go back to the bulk."""
        bulk = self.regression.state.copy()
        for _ in range(1 if findings.is_rehearsal else CLIMBS):
            self.climb()
        if self._deviates is not None and self.setting.accelerate:
            self.learnt.redraws = self._efficiency(self._deviates) >= _GOOD_EFFICIENCY
            self.choose(0)
        if not (self.setting.proposals_fit or findings.is_rehearsal):
            self._run_pilot()
        self.regression.restore(bulk)

    def _run_pilot(self) -> None:
        moving = Routine(self.bind())
        moving.link()  # Each stretch is many runs.
        wanted = _PILOT_RUNS * (1 + self._proposals.values.size) ** 2
        self.controls.runs[0] = 1 + min(_PILOT_WORK / self.work, wanted) // _PILOT_STRETCHES
        self.controls.tuning[0] = True
        for stretch in range(_PILOT_STRETCHES):
            moving()
            self.observe(refit=stretch % 4 == 3)
        self.controls.tuning[0] = False

    def _efficiency(self, deviates: Deviates) -> float:
        """Return the effective share of fresh deviates, as an importance sample."""
        log_weights = np.empty(_TRIALS)
        run(self._starting())
        for trial in range(_TRIALS):
            fill_normal(self.regression.stream, deviates.values)
            run([*deviates.placing(), *self._weighing(log_weights[trial:])])
        run(self._returning())
        with np.errstate(invalid="ignore"):
            weights = np.exp(log_weights - log_weights.max())
            return float(weights.sum() ** 2 / (weights @ weights) / _TRIALS)

    def observe(self, refit: bool) -> None:
        if self.learnt.sites is not None:
            self.learnt.sites.observe(self.regression.likelihood, refit)
        if refit:
            self._proposals.refit()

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
def _log_density(parts: Arrays, root: Array, deviates: Array) -> float:
    terms, log_volumes = parts
    total = log_volumes[0] + log_volumes[1] + 0.5 * dot(deviates, deviates)
    total += triangular.log_volume(root)
    for term in terms:
        total += term
    return total


@kernel
def _rotate(angle: Array, axes: Array, out: Array) -> None:
    along, across = math.cos(angle[0]), math.sin(angle[0])
    for i in range(out.size):
        out[i] = along * axes[0, i] + across * axes[1, i]
