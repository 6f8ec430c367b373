"""The marginal move for a small model with scales, where calls cost more than arithmetic.

Its groups are written out as dense columns. A proposal then draws the hyperparameters from a t, and
the coordinates from their approximate conditional, so it follows a funnel and can still be queued.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from pymc_augment.compiling import Array, kernel
from pymc_augment.gaussian.dense import DenseBlock, Loadings
from pymc_augment.gaussian.design import dot, pack, widen
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.tape import ONE
from pymc_augment.moves.density import Density
from pymc_augment.moves.description import Description
from pymc_augment.moves.equation import slope_and_curvature
from pymc_augment.moves.independence import REFINING_WORK, Independence
from pymc_augment.moves.move import Tuned
from pymc_augment.moves.regression import Regression
from pymc_augment.variates.gamma import fill_gamma

MOST_COORDINATES = 40
_MOST_ENTRIES = 60_000
_AVERAGED = 32
_SKEWED = 0.35  # Below this efficiency, some tail is likely longer than the proposal's.


def as_small(description: Description) -> Description | None:
    """Return the same model with every coordinate in the dense block, if it is small enough."""
    predictor, size = description.predictors[0], description.prior.kind.size
    factors = [g for g in predictor.groups if isinstance(g, Factor) and not g.zero_sum]
    if description.softmax is not None or description.context_moves or not description.hypers:
        return None
    design = predictor.design
    columns = design.columns + sum(f.gain.shape[0] * f.gain.shape[2] for f in factors)
    if len(factors) < len(predictor.groups) or not 0 < size <= MOST_COORDINATES:
        return None
    if not 0 < columns <= 2 * MOST_COORDINATES or (
        factors and design.rows * columns > _MOST_ENTRIES
    ):
        return None
    # Entries of no weight bring in the coordinates that reach no row.
    entries: list[tuple[Array, ...]] = [
        predictor.loadings,
        (np.zeros(size), np.arange(size), np.full(size, ONE), np.zeros(size)),
    ]
    places = np.arange(columns)
    if factors:
        blocks = [np.hstack([widen(tile) for tile in design.tiles])]
        for factor in factors:
            slots, _, levels = factor.gain.shape
            column = sum(map(len, blocks)) + np.arange(slots * levels).reshape(slots, 1, levels)
            every = np.broadcast_arrays(column, factor.coordinates, factor.gain, 1.0)
            entries.append(tuple(array.ravel() for array in every))
            dummies = factor.level == np.arange(levels)[:, None]
            blocks.append((factor.weights[:, None] * dummies).reshape(slots * levels, -1))
        whole = np.vstack(blocks)
        design, places = pack(lambda start, stop: whole[:, start:stop], design.bounds, columns)
    *indices, weight = (np.concatenate(arrays) for arrays in zip(*entries, strict=True))
    target, coordinate, gain = (array.astype(np.int32) for array in indices)
    loadings = Loadings(places[target].astype(np.int32), coordinate, gain, weight)
    return replace(
        description, predictors=[replace(predictor, design=design, loadings=loadings, groups=[])]
    )


class ScaledIndependence(Independence):
    """Propose the hyperparameters, and the coordinates given them."""

    def __init__(self, regression: Regression, tuned: Tuned, density: Density) -> None:
        super().__init__(regression, tuned, density)
        equation, self.first = regression.equations[0], regression.size
        precision = tuned.setdefault("precision", np.ones(regression.size))
        self._dense = DenseBlock(
            equation.predictor.loadings,
            equation.design.columns,
            regression.tape.registers,
            regression.state,
            precision,
        )
        tuned.setdefault("coordinate freedom", max(3.0, regression.size**2 / 10))
        self.work += 500 + 6 * regression.size**2
        self.setup_work = self.work + 12000

    def fit_from_bulk(self) -> None:
        """Fit the proposal by importance sampling, starting around the regression's state."""
        regression, tuned = self.regression, self.tuned
        count = int(np.clip(REFINING_WORK / self.work, 4 * _AVERAGED, 2000))
        spread = np.ones(regression.hypers.size)
        spread[regression.shape_hypers] = 3 / np.sqrt(regression.equations[0].design.rows)
        self._set_proposal(regression.hypers.copy(), np.diag(spread), 4.0)
        self._fit_likelihood(regression.state[None])
        for _ in range(5):
            states, log_weights = self._propose(count)
            if not np.isfinite(log_weights).any():
                break
            self._match_moments(states, log_weights)
            quantiles = (np.arange(_AVERAGED) + 0.5) / _AVERAGED
            self._fit_likelihood(
                states[np.cumsum(special.softmax(log_weights)).searchsorted(quantiles)]
            )
        tuned["recent"] = self._propose(count)[1]
        if self.efficiency() < _SKEWED:
            tuned["coordinate freedom"] = 3.0
            tuned["recent"] = self._propose(count)[1]

    def _fit_likelihood(self, states: Array) -> None:
        """Set the quadratic in the effects that matches the derivatives averaged over states."""
        inputs, gram, scores = self._density.inputs(states), 0.0, 0.0
        for part in self._density.parts:
            eta = part.predictors(inputs.effects, np.empty((1, len(states), part.repeats.size)))[0]
            slope, curvature = slope_and_curvature(
                part.likelihood, eta, inputs.shapes[part.outcome]
            )
            block = widen(part.tiles[0])
            gram += (block * (curvature * part.repeats)) @ block.T
            scores += block @ (slope * part.repeats)
        regression = self.regression
        moment = np.mean(states[:, : self.first] ** 2, axis=0) + 1 / len(states)
        self.tuned["precision"][:] = regression.prior.expected_precision(
            inputs.registers[0], moment
        )
        self.tuned.update(gram=gram, scores=scores + gram @ inputs.effects[0].mean(axis=0))

    def _complete(self, drawn: Array) -> tuple[Array, Array]:
        count, freedom = len(drawn), self.tuned["coordinate freedom"]
        states = np.hstack([np.empty((count, self.first)), drawn])
        deviates, mixing = self._noise(count, self.first), np.empty(count)
        fill_gamma(self.regression.stream, freedom / 2, mixing)
        deviates *= np.sqrt(freedom / 2 / mixing)[:, None]
        log_root = self._dense.sample_given(*self._inputs(states), deviates, states)
        return states, self._weigh(states, deviates, log_root)

    def _weigh_current(self) -> float:
        deviates = np.empty((1, self.first))
        registers, tuned = self.regression.tape.registers[None], self.tuned
        log_root = self._dense.deviates_given(
            registers, tuned["gram"], tuned["scores"], deviates, self._current
        )
        return self._weigh(self._current, deviates, log_root)[0]

    def _inputs(self, states: Array) -> tuple[Array, Array, Array]:
        registers = np.empty((len(states), self.regression.tape.registers.size))
        self.regression.tape.run_many(states, self.first, registers)
        return registers, self.tuned["gram"], self.tuned["scores"]

    def _weigh(self, states: Array, deviates: Array, log_root: Array) -> Array:
        out = self._density(states)
        _divide_by_t(deviates, log_root, self.tuned["coordinate freedom"], out)
        return out


@kernel
def _divide_by_t(deviates: Array, log_root: Array, freedom: float, out: Array) -> None:
    for row in range(out.size):
        distance = dot(deviates[row], deviates[row])
        out[row] += (
            0.5 * (freedom + deviates.shape[1]) * np.log1p(distance / freedom) - log_root[row]
        )
