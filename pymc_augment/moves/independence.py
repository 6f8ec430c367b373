"""The marginal move for a fixed dense design: independence Metropolis-Hastings.

Proposals come from a multivariate t, and are judged on the exact likelihood. They do not depend on
the chain, so they are weighed in batches that share a pass over the design, and queued.
"""

import math
from functools import partial

import numpy as np
from scipy import linalg, special

from pymc_augment.calls.flow import Calls, cell
from pymc_augment.compiling import Array, kernel
from pymc_augment.gaussian.design import dot, predict
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.moves.density import Density
from pymc_augment.moves.laplace import Laplace
from pymc_augment.moves.move import Move, Tuned
from pymc_augment.moves.regression import Regression
from pymc_augment.variates.gamma import fill_gamma
from pymc_augment.variates.normal import fill_normal
from pymc_augment.variates.stream import next_uniform

REFINING_WORK = 6e6  # Nanoseconds for each round of improving the fit.
_QUEUE_WORK = 1e6
_WEIGHTS_KEPT = 1024


class Independence(Move):
    """Propose the whole state at once.

    The t covers the state from entry `first` on. A subclass may draw the rest given those.
    """

    first = 0
    counts = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)

    def __init__(self, regression: Regression, tuned: Tuned, density: Density) -> None:
        super().__init__(regression, tuned)
        self._density = density
        self._offered = np.zeros(2, np.int64)  # The part of the queue that a run goes through.
        self.work = density.work + 0.1 * regression.state.size**2 + 100
        self.setup_work = self.work + 1500
        if "queue" not in tuned:
            size, room = regression.state.size - self.first, max(self._batch(), self.counts[-1])
            # Calls are bound to these arrays, so they are only ever written in place.
            tuned.update(centre=np.zeros(size), freedom=cell())
            tuned.update(spread=np.zeros((size, size)), whitener=np.zeros((size, size)))
            tuned.update(queue=np.zeros((room, regression.state.size)), weights=np.zeros(room))

    def _batch(self) -> int:
        return min(max(int(_QUEUE_WORK / self.work), 16), 512)

    def fit(self, laplace: Laplace) -> None:
        """Set the proposal from a Laplace fit, improved as far as a fixed amount of work allows."""
        regression, tuned = self.regression, self.tuned
        size, affordable = regression.state.size, int(REFINING_WORK / self.work)
        if not regression.hypers.size and affordable >= 100:
            for _ in range(2):
                laplace.average_over(self._noise(min(affordable // 16, 32), laplace.free.size))
        spread = np.eye(size)  # Coordinates that reach no row keep their prior.
        spread[np.ix_(laplace.free, laplace.free)] = laplace.spread
        centre = laplace.centre.copy()
        centre[regression.idle] = 0.0
        self._set_proposal(centre, spread, 3.0 * size + 3.0)
        if affordable >= 20 * size:
            for _ in range(4):
                if not self._match_moments(*self._propose(min(affordable, 4000))):
                    break
        tuned["recent"] = self._propose(max(32, min(affordable // 4, _WEIGHTS_KEPT)))[1]

    def efficiency(self) -> float:
        """Return the effective share of the recent proposals, as an importance sample."""
        log_weights = self.tuned["recent"]
        if not np.isfinite(log_weights).any():
            return 0.0
        return float(1 / np.sum(special.softmax(log_weights) ** 2) / log_weights.size)

    def _set_proposal(self, centre: Array, spread: Array, freedom: float) -> None:
        tuned = self.tuned
        tuned["whitener"][:] = linalg.inv(spread, check_finite=False).T
        tuned["centre"][:], tuned["spread"][:], tuned["freedom"][0] = centre, spread, freedom
        tuned["used"] = tuned["queued"] = 0

    def _match_moments(self, states: Array, log_weights: Array) -> bool:
        """Move towards the importance-weighted moments; say whether another round may help."""
        tuned, count, states = self.tuned, len(states), states[:, self.first :]
        if not np.isfinite(log_weights).any():
            return False
        weights = special.softmax(log_weights)
        effective, size = 1 / (weights @ weights), states.shape[1]
        # Estimating a covariance adds about this much to the proposal's error.
        noise = size * (size + 3) / 2 / effective
        misfit = math.log(count / effective)
        trust = misfit / (misfit + noise)
        whitened = (states - tuned["centre"]) @ tuned["whitener"].T
        mean = weights @ whitened
        covariance = ((whitened - mean).T * weights) @ (whitened - mean)
        root = linalg.cholesky(trust * covariance + (1 - trust + 1e-9) * np.eye(size))
        centre = tuned["centre"] + misfit / (misfit + size / effective) * mean @ tuned["spread"]
        heavier = self.first or (effective < 0.5 * count and size <= 20)
        self._set_proposal(
            centre, root @ tuned["spread"], size + 3.0 if heavier else 3 * size + 3.0
        )
        return effective < 0.7 * count and trust > 0.2

    def _noise(self, count: int, size: int) -> Array:
        noise = np.empty(count * size)
        fill_normal(self.regression.stream, noise)
        return noise.reshape(count, size)

    def _propose(self, count: int) -> tuple[Array, Array]:
        """Return candidates and their log weights, target over proposal."""
        tuned = self.tuned
        size, freedom = tuned["centre"].size, tuned["freedom"].item()
        noise, mixing = self._noise(count, size), np.empty(count)
        fill_gamma(self.regression.stream, freedom / 2, mixing)
        noise *= np.sqrt(freedom / 2 / mixing)[:, None]
        states = np.empty((count, size))
        predict(((tuned["spread"], 0),), noise, tuned["centre"], states)
        distance = np.einsum("ij,ij->i", noise, noise)
        states, weights = self._complete(states)
        weights += (freedom + size) / 2 * np.log1p(distance / freedom)
        return states, np.where(weights < np.inf, weights, -np.inf)

    def _complete(self, drawn: Array) -> tuple[Array, Array]:
        """Return whole states, and their log density over that of whatever was added."""
        return drawn, self._density(drawn)

    def _weighing_current(self, out: Array) -> Calls:
        """Return calls that write what `_complete` would for the chain's state."""
        return self._density.weighing(self.regression.state[None], out)

    def bind(self) -> Calls:
        regression, log_density = self.regression, cell()
        self._follow_context()
        arrays = (self.tuned[key] for key in ("centre", "whitener", "freedom", "queue", "weights"))
        results = regression.stream, regression.state, self.tally
        return [
            *self._weighing_current(log_density),
            partial(_walk, *(log_density, *arrays, self._offered, *results)),
            *(regression.syncing() if regression.hypers.size else ()),
        ]

    def calls(self, count: int) -> Calls:
        return [partial(self._offer, count), *self.routine().calls]

    def run(self, count: int) -> None:
        walk = self.routine()
        self._offer(count)
        walk()

    def _offer(self, count: int) -> None:
        """Set aside candidates for the next walk, and first refill the queue if it is short."""
        tuned = self.tuned
        # A queued weight would be stale once another step had moved.
        moves = self.regression.description.context_moves
        if moves or tuned["used"] + count > tuned["queued"]:
            room = min(self._batch(), len(tuned["queue"]))
            batch = count if moves else max(room // count, 1) * count
            states, weights = self._propose(batch)
            tuned["queue"][:batch], tuned["weights"][:batch] = states, weights
            tuned["used"], tuned["queued"] = 0, batch
            if self.regression.tuning[0]:
                tuned["recent"] = np.r_[weights, tuned["recent"]][:_WEIGHTS_KEPT]
        self._offered[0] = tuned["used"]
        self._offered[1] = tuned["used"] = tuned["used"] + count

    def _follow_context(self) -> None:
        if self._density.likelihoods is not self.regression.likelihoods:
            self._density = Density(self.regression, merge=False)

    def observe(self, refit: bool) -> None:
        if refit and self.regression.description.context_moves:
            self._follow_context()
            with serial_blas():
                self.fit(Laplace(self._density))

    def persistence(self, refreshed: Array, count: float) -> Array:
        """Return the chance of staying put, for the states that are hardest to leave.

        Those lie in the tails, so they set the tail effective sample size.
        """
        log_weights = np.sort(self.tuned["recent"])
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
