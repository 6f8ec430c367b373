"""The marginal move for a small model with scales, where calls cost more than arithmetic.

Its groups are written out as dense columns. A proposal then draws the hyperparameters from a t, and
the coordinates from their approximate conditional, so it follows a funnel and can still be queued.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from pymc_augment.calls.flow import Calls, cell
from pymc_augment.calls.routine import Routine
from pymc_augment.compiling import Array, kernel
from pymc_augment.gaussian.dense import DenseBlock
from pymc_augment.gaussian.design import dot, pack, widen
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.loadings import Loadings
from pymc_augment.gaussian.tape import ONE
from pymc_augment.moves.density import Density, Inputs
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
        equation, self.first = regression.equations[0], regression.size
        super().__init__(regression, tuned, density)
        precision = tuned.setdefault("precision", np.ones(regression.size))
        self._dense = DenseBlock(
            equation.predictor.loadings,
            equation.design.columns,
            regression.tape.registers,
            regression.state,
            precision,
        )
        self._freedom = tuned.setdefault("coordinate freedom", cell(max(3, self.first**2 / 10)))
        columns = equation.design.columns
        quadratic = np.zeros((columns, columns)), np.zeros(columns)
        self._quadratic = tuned.setdefault("quadratic", quadratic)
        self._completions: dict[int, tuple[Routine, Array, Array, Array]] = {}
        self.work += 300 + 6 * regression.size**2
        self.setup_work = self.work + 1500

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
            self._freedom[0] = 3.0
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
        self._quadratic[0][:] = gram
        self._quadratic[1][:] = scores + gram @ inputs.effects[0].mean(axis=0)

    def _complete(self, drawn: Array) -> tuple[Array, Array]:
        count, freedom = len(drawn), self._freedom.item()
        if count not in self._completions:
            states, out = np.zeros((count, self.regression.state.size)), np.empty(count)
            deviates = np.empty((count, self.first))
            routine = Routine(self._weighing(states, deviates, out, placing=True))
            self._completions = {count: (routine, states, deviates, out)}
        routine, states, deviates, out = self._completions[count]
        noise, mixing = self._noise(count, self.first), np.empty(count)
        fill_gamma(self.regression.stream, freedom / 2, mixing)
        np.multiply(noise, np.sqrt(freedom / 2 / mixing)[:, None], out=deviates)
        states[:, self.first :] = drawn
        routine()
        return states.copy(), out.copy()

    def _weighing_current(self, out: Array) -> Calls:
        state = self.regression.state[None]
        return self._weighing(state, np.empty((1, self.first)), out, placing=False)

    def _weighing(self, states: Array, deviates: Array, out: Array, placing: bool) -> Calls:
        """Return calls that weigh states, whose coordinates they place or else standardise."""
        inputs, log_roots = Inputs(self.regression, states), np.empty(out.size)
        taping, *rest = inputs.calls
        buffers = deviates, states, log_roots
        return [
            taping,
            self._dense.mapping(inputs.registers, self._quadratic, *buffers, forwards=placing),
            *rest,
            *self._density.weighing(states, out, inputs),
            partial(_divide_by_t, deviates, log_roots, self._freedom, out),
        ]


@kernel
def _divide_by_t(deviates: Array, log_root: Array, freedom: Array, out: Array) -> None:
    power = 0.5 * (freedom[0] + deviates.shape[1])
    for row in range(out.size):
        distance = dot(deviates[row], deviates[row])
        out[row] += power * np.log1p(distance / freedom[0]) - log_root[row]
