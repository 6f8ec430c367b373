"""The marginal move for a fixed dense design: independence Metropolis-Hastings.

Proposals come from a multivariate t, and are judged on the exact likelihood. They do not depend on
the chain, so they are weighed in batches that share a pass over the design, and queued.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar, cast

import numpy as np
from scipy import linalg, special

from pymc_augment.blocks.regression.moves.move import RegressionMove
from pymc_augment.blocks.regression.moves.setting import Findings, Setting
from pymc_augment.blocks.regression.posterior.density import Density
from pymc_augment.blocks.regression.posterior.laplace import Laplace
from pymc_augment.calls.flow import Calls, Into, When, While, cell, clearing, copying, run
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array
from pymc_augment.costs import CALL, PRODUCT
from pymc_augment.gaussian.design import prediction
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.kernels.queued import (
    Queue,
    StudentT,
    divide_by_t,
    fill_student,
    is_unknown,
    place_last,
    standardise,
    times_t,
    walk,
)
from pymc_augment.variates.normal import fill_normal

REFINING_WORK = 6e6  # Nanoseconds for each round of improving the fit.
GOOD_EFFICIENCY = 0.35  # Below this, some tail is likely longer than the proposal's.
_NEARLY_NORMAL, _ALL_BUT_EXACT, _LIGHTER = 0.8, 0.97, 8
_SELDOM_SLOPE = 3  # Below one over this, a rate of acceptance counts for less.
_QUEUE_WORK = 1e6
_WEIGHTS_KEPT = 1024
_MATCHED_EACH = 150  # Proposals for each entry, from which a round finds the moments.


@dataclass(eq=False)
class Proposals(Learnt):
    """A t over the state's last entries, its queue, and ``recent`` log weights to judge it by."""

    student: StudentT
    queue: Queue
    recent: Array = field(default_factory=lambda: np.empty(0))

    def efficiency(self) -> float:
        """Return the effective share of the recent proposals, as an importance sample."""
        if not np.isfinite(self.recent).any():
            return 0.0
        return float(1 / np.sum(special.softmax(self.recent) ** 2) / self.recent.size)

    def fit_well(self) -> bool:
        """Say whether they serve the whole posterior, tails and all."""
        return self.efficiency() >= GOOD_EFFICIENCY


AnyProposals = TypeVar("AnyProposals", bound=Proposals)


def blank_proposals(size: int, setting: Setting) -> tuple[StudentT, Queue]:
    """Return a t of some size that is yet to be fitted, and an empty queue."""
    student = StudentT(np.zeros(size), np.zeros((size, size)), np.zeros((size, size)), cell())
    if setting.follows_others:  # What one draw does not use is lost.
        room = 4
    else:
        room = int(np.clip(_QUEUE_WORK / weighing_work(setting.density()), 16, 256))
    whole = setting.regression.state.size
    queue = Queue(
        states=np.zeros((room, whole)),
        weights=np.zeros(room),
        waiting=cell(0),
        last=np.zeros(whole),
        last_weight=cell(-np.inf),
    )
    return student, queue


def weighing_work(density: Density) -> float:
    """Count the work of making and weighing one candidate."""
    return density.work + PRODUCT * density.regression.state.size**2 + CALL


class QueuedProposals(RegressionMove[AnyProposals]):
    """Independence Metropolis-Hastings. The t covers the state from entry `first` on.

    1. `_weighing`: unless it is known, find the weight of the chain's state: the exact density
       over the proposal's.
    2. `_proposing`: if the queue is empty, fill it with candidates and their weights.
    3. `walk`: offer them in turn, and accept each on the ratio of weights. Go back to 2 until
       every run is made.
    """

    first = 0
    counts = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)

    @classmethod
    def hypers_in(cls, setting: Setting) -> list[int]:
        return list(range(setting.regression.hypers.size))

    @classmethod
    def coordinates_in(cls, setting: Setting) -> Array:
        return np.arange(setting.regression.size)

    @classmethod
    @abstractmethod
    def fitted(cls, setting: Setting, findings: Findings) -> AnyProposals:
        """Return proposals for the bulk, at which the regression is."""

    @classmethod
    def starting(cls, setting: Setting, findings: Findings) -> Iterator[AnyProposals]:
        yield cast(AnyProposals, findings.proposals)

    def __init__(self, setting: Setting, learnt: AnyProposals) -> None:
        super().__init__(setting, learnt)
        self.work = weighing_work(setting.density())

    @property
    def setup_work(self) -> float:  # type: ignore[override]
        """The state's weight is known unless another move has run, as few do beside a good fit."""
        is_rare = self.setting.proposals_fit and not self.setting.follows_others
        return 5 * CALL + self.work * (1 / 4 if is_rare else 1)

    def fit(self, findings: Findings) -> None:
        """They were `fitted` before any move was made."""

    def _set_proposal(self, centre: Array, spread: Array, freedom: float) -> None:
        values = centre, spread, linalg.inv(spread, check_finite=False).T, freedom
        for array, value in zip(self.learnt.student, values, strict=True):
            array[:] = value
        self.learnt.queue.waiting[0], self.learnt.queue.last_weight[0] = 0, -np.inf

    def _match_moments(self, states: Array, log_weights: Array) -> bool:
        """Move towards the importance-weighted moments; say whether another round may help."""
        student, count, states = self.learnt.student, len(states), states[:, self.first :]
        if not np.isfinite(log_weights).any():
            return False
        weights = special.softmax(log_weights)
        effective, size = 1 / (weights @ weights), states.shape[1]
        # Estimating a covariance adds about this much to the proposal's error.
        noise = size * (size + 3) / 2 / effective
        misfit = math.log(count / effective)
        trust = misfit / (misfit + noise)
        whitened = (states - student.centre) @ student.whitener.T
        mean = weights @ whitened
        covariance = ((whitened - mean).T * weights) @ (whitened - mean)
        root = linalg.cholesky(trust * covariance + (1 - trust + 1e-9) * np.eye(size))
        centre = student.centre + misfit / (misfit + size / effective) * mean @ student.spread
        heavier = self.first or (effective < 0.5 * count and size <= 20)
        self._set_proposal(centre, root @ student.spread, size + 3.0 if heavier else 3 * size + 3.0)
        return effective < 0.7 * count and trust > 0.2

    def _noise(self, count: int, size: int) -> Array:
        noise = np.empty(count * size)
        fill_normal(self.regression.stream, noise)
        return noise.reshape(count, size)

    def _propose(self, count: int) -> tuple[Array, Array]:
        """Return candidates and their log weights."""
        states, weights = np.empty((count, self.regression.state.size)), np.empty(count)
        run(self._proposing(states, weights))
        return states, _usable(weights)

    def _proposing(self, states: Array, weights: Array) -> Calls:
        student, stream = self.learnt.student, self.regression.stream
        noise, drawn = np.empty((2, weights.size, student.centre.size))
        return [
            partial(fill_student, stream, student.freedom, noise),
            *prediction(((student.spread, 0),), noise, student.centre, drawn),
            partial(place_last, drawn, states),
            *self._completing(states, weights, draws=True),
            partial(divide_by_t, noise, np.zeros(weights.size), student.freedom, weights),
        ]

    def _weighing(self, weight: Array) -> Calls:
        student, state = self.learnt.student, self.regression.state
        noise = np.empty((1, student.centre.size))
        return [
            partial(standardise, state[self.first :], student.centre, student.whitener, noise[0]),
            *self._completing(state[None], weight, draws=False),
            partial(divide_by_t, noise, cell(), student.freedom, weight),
        ]

    def _completing(self, states: Array, out: Array, draws: bool) -> Calls:
        """Return calls that write each log density, less that of the entries before `first`.

        With ``draws``, they first draw those entries.
        """
        return self.setting.density().weighing(states, out)

    def bind(self) -> Calls:
        regression, queue = self.regression, self.learnt.queue
        unknown, left, state = cell(), cell(), regression.state
        offer = partial(walk, queue, left, regression.stream, state, self.controls.marginal_tally)
        fill = [
            *self._proposing(queue.states, queue.weights),
            copying(cell(len(queue.states)), queue.waiting),
        ]
        return [
            Into(unknown, partial(is_unknown, state, queue.last, queue.last_weight)),
            When(unknown, self._weighing(queue.last_weight)),
            copying(self.controls.runs, left),
            While(left, [When(queue.waiting, [], otherwise=fill), offer]),
            *(regression.following(self.hypers) if self.hypers else []),
        ]

    def forgetting(self) -> Calls:
        queue = self.learnt.queue
        return [clearing(queue.waiting), copying(cell(-np.inf), queue.last_weight)]

    def observe(self, refit: bool) -> None:
        learnt = self.learnt
        if refit and learnt.queue.waiting[0] and learnt.recent.size < _WEIGHTS_KEPT:
            learnt.recent = np.r_[_usable(learnt.queue.weights), learnt.recent]

    def persistence(self, refreshed: Array, counts: Array) -> Array:
        """Return the chance of staying put, for the states that are hardest to leave.

        Those lie in the tails, so they set the tail effective sample size.
        """
        log_weights = np.sort(self.learnt.recent)
        # Poor weights flatter themselves, so what the chain did is a floor. Where it seldom
        # accepts, it also has far longer stays than a short tuning sees.
        accepted = float(refreshed.mean())
        accepted = min(accepted, _SELDOM_SLOPE * accepted**2, 0.99)
        measured = np.ones(refreshed.size) * (1 - accepted) ** counts
        if self.setting.follows_others or not np.isfinite(log_weights).any():
            return measured
        weights = np.exp(log_weights - log_weights[-1]) + 1e-300
        lighter = np.cumsum(weights) / weights
        leaving = (lighter + np.arange(weights.size)[::-1]) / weights.size
        # Capped, so that one freak weight does not speak for the whole posterior.
        emphasis = np.minimum(weights, weights[weights.size * 99 // 100 - 1]) ** 2
        stay = (1 - leaving) ** counts @ (emphasis + 1e-300) / np.sum(emphasis + 1e-300)
        return np.maximum(measured, stay[:, None])


class Independence(QueuedProposals[Proposals]):
    """Propose the whole state from the t."""

    @classmethod
    def applies(cls, setting: Setting) -> bool:
        return setting.is_dense and setting.roles.is_static

    @classmethod
    def fitted(cls, setting: Setting, findings: Findings) -> Proposals:
        move = cls(setting, Proposals(*blank_proposals(setting.regression.state.size, setting)))
        move._fit_proposal(copy.copy(findings.laplace), refines=not findings.is_rehearsal)
        return move.learnt

    def recalling(self, out: Array) -> Calls:
        """The state's weight is its density over the proposal's, and the next run needs it too."""
        student, queue, state = self.learnt.student, self.learnt.queue, self.regression.state
        unknown, noise = cell(), np.empty((1, state.size))
        return [
            Into(unknown, partial(is_unknown, state, queue.last, queue.last_weight)),
            When(unknown, [*self._weighing(queue.last_weight), copying(state, queue.last)]),
            partial(standardise, state, student.centre, student.whitener, noise[0]),
            Into(out, partial(times_t, noise[0], student.freedom, queue.last_weight)),
        ]

    def observe(self, refit: bool) -> None:
        if refit and self.setting.follows_others:
            with serial_blas():
                self._fit_proposal(Laplace(self.setting.density()), refines=True)
        super().observe(refit)

    def _fit_proposal(self, laplace: Laplace, refines: bool) -> None:
        """Set the proposal from a Laplace fit, improved as far as a fixed amount of work allows."""
        regression = self.regression
        size, affordable = regression.state.size, int(REFINING_WORK / self.work)
        if refines and not regression.hypers.size and affordable >= 100:
            pairs = min(affordable // (16 * len(regression.equations)), 32)
            laplace.average_over(self._noise(max(pairs, 4), laplace.free.size))
        if refines and any(o.families[0].is_kinked for o in regression.likelihood.outcomes):
            for share in (1.0, 1.0, 0.5, 0.5):
                laplace.average_over(self._noise(16, laplace.free.size), share)
        spread = np.eye(size)  # Coordinates that reach no row keep their prior.
        spread[np.ix_(laplace.free, laplace.free)] = laplace.spread
        centre = laplace.centre.copy()
        centre[regression.description.idle] = 0.0
        self._set_proposal(centre, spread, 3.0 * size + 3.0)
        if refines and affordable >= 20 * size:
            count = min(affordable, _MATCHED_EACH * size, 4000)
            for _ in range(4):
                if not self._match_moments(*self._propose(count)):
                    break
        trials = max(32, min(affordable // 4, _WEIGHTS_KEPT // 2))
        self.learnt.recent = self._propose(trials)[1]
        if self.learnt.efficiency() >= _NEARLY_NORMAL:
            self._try_lighter_tails(trials)

    def _try_lighter_tails(self, trials: int) -> None:
        """Keep them if the posterior is so close to normal that they fit it all but exactly."""
        learnt, freedom, before = self.learnt, self.learnt.student.freedom, self.learnt.recent
        freedom *= _LIGHTER
        learnt.recent = self._propose(trials)[1]
        if self.learnt.efficiency() < _ALL_BUT_EXACT:
            freedom[0], learnt.recent = freedom[0] / _LIGHTER, before


def _usable(log_weights: Array) -> Array:
    return np.where(log_weights < np.inf, log_weights, -np.inf)
