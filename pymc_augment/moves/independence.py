"""The marginal move for a fixed dense design: independence Metropolis-Hastings.

Proposals come from a multivariate t, and are judged on the exact likelihood. They do not depend on
the chain, so they are weighed in batches that share a pass over the design, and queued.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import linalg, special

from pymc_augment.calls.flow import Calls, cell
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, PRODUCT
from pymc_augment.gaussian.design import dot, predict
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.moves.learnt import Learnt
from pymc_augment.moves.move import Move
from pymc_augment.moves.setting import Setting
from pymc_augment.posterior.density import Density
from pymc_augment.posterior.laplace import Laplace
from pymc_augment.variates.gamma import fill_gamma
from pymc_augment.variates.normal import fill_normal
from pymc_augment.variates.stream import next_uniform

REFINING_WORK = 6e6  # Nanoseconds for each round of improving the fit.
GOOD_EFFICIENCY = 0.35  # Below this, some tail is likely longer than the proposal's.
_QUEUE_WORK = 1e6
_WEIGHTS_KEPT = 1024


class StudentT(NamedTuple):
    """A multivariate t. ``noise @ spread`` has its scale matrix, and ``whitener`` undoes that."""

    centre: Array
    spread: Array
    whitener: Array
    freedom: Array


@dataclass(eq=False)
class Proposals(Learnt):
    """A t over the state's last entries, and a queue of whole candidates with their log weights.

    Of the first ``queued``, ``used`` have been offered. ``recent`` holds log weights to judge by.
    """

    student: StudentT
    queue: Array
    weights: Array
    recent: Array = field(default_factory=lambda: np.empty(0))
    used: int = 0
    queued: int = 0


AnyProposals = TypeVar("AnyProposals", bound=Proposals)
_COUNTS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)


def blank_proposals(size: int, whole_size: int, work: float) -> tuple[StudentT, Array, Array]:
    """Return a t of some size that is yet to be fitted, and an empty queue."""
    student = StudentT(np.zeros(size), np.zeros((size, size)), np.zeros((size, size)), cell())
    room = max(_batch(work), _COUNTS[-1])
    return student, np.zeros((room, whole_size)), np.zeros(room)


def _batch(work: float) -> int:
    return min(max(int(_QUEUE_WORK / work), 16), 512)


def weighing_work(density: Density) -> float:
    """Count the work of making and weighing one candidate."""
    return density.work + PRODUCT * density.regression.state.size**2 + CALL


class QueuedProposals(Move[AnyProposals]):
    """Independence Metropolis-Hastings. The t covers the state from entry `first` on.

    1. `_offer`: if the queue is short, `_propose` a batch, each with its weight: the exact density
       over the proposal's.
    2. `_weighing_current`: find the same weight for the chain's state.
    3. `_walk`: go through the offered candidates, and accept each on the ratio of weights.
    """

    first, counts = 0, _COUNTS

    def __init__(self, setting: Setting, learnt: AnyProposals) -> None:
        super().__init__(setting, learnt)
        assert setting.density is not None
        self._density = setting.density
        self._offered = np.zeros(2, np.int64)  # The part of the queue that a run goes through.
        self.work = weighing_work(self._density)
        self.setup_work = self.work + 15 * CALL

    def efficiency(self) -> float:
        """Return the effective share of the recent proposals, as an importance sample."""
        log_weights = self.learnt.recent
        if not np.isfinite(log_weights).any():
            return 0.0
        return float(1 / np.sum(special.softmax(log_weights) ** 2) / log_weights.size)

    def _set_proposal(self, centre: Array, spread: Array, freedom: float) -> None:
        values = centre, spread, linalg.inv(spread, check_finite=False).T, freedom
        for array, value in zip(self.learnt.student, values, strict=True):
            array[:] = value
        self.learnt.used = self.learnt.queued = 0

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

    def _student_noise(self, count: int, size: int, freedom: float) -> Array:
        noise, mixing = self._noise(count, size), np.empty(count)
        fill_gamma(self.regression.stream, freedom / 2, mixing)
        return noise * np.sqrt(freedom / 2 / mixing)[:, None]

    def _propose(self, count: int) -> tuple[Array, Array]:
        """Return candidates and their log weights, target over proposal."""
        centre, spread, _, (freedom,) = self.learnt.student
        noise, states = (
            self._student_noise(count, centre.size, freedom),
            np.empty((count, centre.size)),
        )
        predict(((spread, 0),), noise, centre, states)
        distance = np.einsum("ij,ij->i", noise, noise)
        states, weights = self._complete(states)
        weights += (freedom + centre.size) / 2 * np.log1p(distance / freedom)
        return states, np.where(weights < np.inf, weights, -np.inf)

    def _complete(self, drawn: Array) -> tuple[Array, Array]:
        """Return whole states, and their log density over that of whatever was added."""
        return drawn, self._density(drawn)

    def _weighing_current(self, out: Array) -> Calls:
        """Return calls that write what `_complete` would for the chain's state."""
        return self._density.weighing(self.regression.state[None], out)

    def bind(self) -> Calls:
        regression, learnt, log_density = self.regression, self.learnt, cell()
        self._follow_context()
        centre, _, whitener, freedom = learnt.student
        offer = learnt.queue, learnt.weights, self._offered
        chain = regression.stream, regression.state, self.setting.marginal_tally
        return [
            self._offer,
            *self._weighing_current(log_density),
            partial(_walk, *(log_density, centre, whitener, freedom, *offer, *chain)),
            *(regression.syncing() if regression.hypers.size else ()),
        ]

    def _offer(self) -> None:
        """Set aside candidates for the next walk, and first refill the queue if it is short."""
        learnt, count = self.learnt, int(self.runs[0])
        # A queued weight would be stale once another step had moved.
        moves = self.regression.description.context_moves
        if moves or learnt.used + count > learnt.queued:
            room = min(_batch(self.work), len(learnt.queue))
            batch = count if moves else max(room // count, 1) * count
            states, weights = self._propose(batch)
            learnt.queue[:batch], learnt.weights[:batch] = states, weights
            learnt.used, learnt.queued = 0, batch
            if self.regression.tuning[0]:
                learnt.recent = np.r_[weights, learnt.recent][:_WEIGHTS_KEPT]
        self._offered[0] = learnt.used
        self._offered[1] = learnt.used = learnt.used + count

    def _follow_context(self) -> None:
        if self._density.likelihood is not self.regression.likelihood:
            self._density = self.setting.density = Density(self.regression, merge=False)

    def persistence(self, refreshed: Array, count: float) -> Array:
        """Return the chance of staying put, for the states that are hardest to leave.

        Those lie in the tails, so they set the tail effective sample size.
        """
        log_weights = np.sort(self.learnt.recent)
        # Poor weights flatter themselves, so what the chain did is a floor.
        measured = np.full_like(refreshed, (1 - min(refreshed.mean(), 0.99)) ** count)
        if self.regression.description.context_moves or not np.isfinite(log_weights).any():
            return measured
        weights = np.exp(log_weights - log_weights[-1]) + 1e-300
        lighter = np.cumsum(weights) / weights
        leaving = (lighter + np.arange(weights.size)[::-1]) / weights.size
        # Capped, so that one freak weight does not speak for the whole posterior.
        emphasis = np.minimum(weights, weights[weights.size * 99 // 100 - 1]) ** 2
        stay = np.average((1 - leaving) ** count, weights=emphasis + 1e-300)
        return np.maximum(measured, stay)


class Independence(QueuedProposals[Proposals]):
    """Propose the whole state from the t."""

    @staticmethod
    def applying(setting: Setting, laplace: Laplace) -> Iterator[Proposals]:
        if setting.density is not None and setting.regression.roles.is_static:
            size = setting.regression.state.size
            yield Proposals(*blank_proposals(size, size, weighing_work(setting.density)))

    def fit(self, laplace: Laplace) -> None:
        self._fit_proposal(copy.copy(laplace))
        self.setting.proposals_fit = self.efficiency() >= GOOD_EFFICIENCY

    def observe(self, refit: bool) -> None:
        if refit and self.regression.description.context_moves:
            self._follow_context()
            with serial_blas():
                self._fit_proposal(Laplace(self._density))

    def _fit_proposal(self, laplace: Laplace) -> None:
        """Set the proposal from a Laplace fit, improved as far as a fixed amount of work allows."""
        regression = self.regression
        size, affordable = regression.state.size, int(REFINING_WORK / self.work)
        if not regression.hypers.size and affordable >= 100:
            for _ in range(2):
                laplace.average_over(self._noise(min(affordable // 16, 32), laplace.free.size))
        spread = np.eye(size)  # Coordinates that reach no row keep their prior.
        spread[np.ix_(laplace.free, laplace.free)] = laplace.spread
        centre = laplace.centre.copy()
        centre[regression.roles.idle] = 0.0
        self._set_proposal(centre, spread, 3.0 * size + 3.0)
        if affordable >= 20 * size:
            for _ in range(4):
                if not self._match_moments(*self._propose(min(affordable, 4000))):
                    break
        self.learnt.recent = self._propose(max(32, min(affordable // 4, _WEIGHTS_KEPT)))[1]


@kernel
def _walk(
    log_density: Array,
    centre: Array,
    whitener: Array,
    freedom: Array,
    queue: Array,
    weights: Array,
    offered: Array,
    stream: Array,
    state: Array,
    tally: Array,
) -> None:
    """Offer some queued candidates in turn."""
    apart, distance = np.empty(centre.size), 0.0
    for c in range(centre.size):
        apart[c] = state[state.size - centre.size + c] - centre[c]
    for c in range(centre.size):
        distance += dot(apart, whitener[c]) ** 2
    power = 0.5 * (freedom[0] + centre.size)
    current, last = log_density[0] + power * math.log1p(distance / freedom[0]), -1
    for candidate in range(offered[0], offered[1]):
        tally[1] += 1.0
        if math.log(next_uniform(stream)) < weights[candidate] - current:
            last, current = candidate, weights[candidate]
            tally[0] += 1.0
    if last >= 0:
        for c in range(state.size):
            state[c] = queue[last, c]
