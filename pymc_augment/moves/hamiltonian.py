"""The marginal move for a fixed dense design whose posterior is far from Gaussian.

With many coefficients and few events, independent proposals are rarely accepted. This is
Hamiltonian Monte Carlo that follows the Gaussian fit exactly, as a rotation, and integrates only
the rest of the log density (Shahbaba, Lan, Johnson and Neal, 2014). Any force that depends on the
position alone leaves it exact, so the likelihood's slope is taken by differences.
"""

import math

import numpy as np
from scipy import linalg, special

from pymc_augment.compiling import Array
from pymc_augment.families.multinomial import Softmax
from pymc_augment.gaussian.dense import CONSTANT
from pymc_augment.gaussian.design import predict, scoring
from pymc_augment.moves.density import Density, Inputs
from pymc_augment.moves.independence import Independence
from pymc_augment.moves.move import Move, Tuned
from pymc_augment.variates.normal import fill_normal
from pymc_augment.variates.stream import uniform

_DIFFERENCE = 1e-6
_MOST_STEPS = 32
_TARGET_ACCEPTANCE = 0.7


class Hamiltonian(Move):
    """Move all the coordinates a quarter turn, given the shapes."""

    counts = (0, 1, 2, 3, 4, 6, 8)

    def __init__(self, independence: Independence, tuned: Tuned) -> None:
        super().__init__(regression := independence.regression, tuned)
        self._independence, self._inputs = independence, Inputs(regression, 1)
        if "spread" not in tuned:
            whitener = independence.tuned["whitener"][:, : regression.size]
            root = linalg.qr(whitener, mode="r")[0][: regression.size]
            centre = independence.tuned["centre"][: regression.size]
            tuned.update(whitener=root, spread=linalg.inv(root), centre=centre, angle=0.3)
        self._entries = []
        for equation in regression.equations:
            column, coordinate, gain, weight = equation.predictor.loadings
            linear = coordinate != CONSTANT
            values = weight * regression.tape.registers[gain]
            self._entries.append((column[linear], coordinate[linear], values[linear]))

    @property
    def work(self) -> float:  # type: ignore[override]
        """The counted cost of one trajectory."""
        return (self._steps() + 1) * (2 * self._independence.work + 25000)

    def _steps(self) -> int:
        return min(math.ceil(math.pi / 2 / self.tuned["angle"]), _MOST_STEPS)

    def run(self, count: int) -> None:
        regression, tuned = self.regression, self.tuned
        density = self._independence.density()
        current = density(regression.state[None])[0]
        for _ in range(count):
            state, velocity = regression.state.copy(), np.empty(regression.size)
            fill_normal(regression.stream, velocity)
            place = tuned["whitener"] @ (state[: regression.size] - tuned["centre"])
            angle = tuned["angle"] * (0.3 + 0.3 * uniform(regression.stream))
            cosine, sine, before = math.cos(angle), math.sin(angle), velocity @ velocity / 2
            with np.errstate(all="ignore"):  # A trajectory that diverges is rejected.
                for _ in range(self._steps()):
                    # Half a step, a kick, and half a step: no force is needed at either end.
                    place, velocity = (
                        cosine * place + sine * velocity,
                        cosine * velocity - sine * place,
                    )
                    state[: regression.size] = tuned["centre"] + tuned["spread"] @ place
                    velocity += 2 * angle * (self._slope(density, state) @ tuned["spread"] + place)
                    place, velocity = (
                        cosine * place + sine * velocity,
                        cosine * velocity - sine * place,
                    )
                state[: regression.size] = tuned["centre"] + tuned["spread"] @ place
                proposed = density(state[None])[0]
                log_ratio = proposed - current + before - velocity @ velocity / 2
            self.proposed += 1
            if regression.accepts(log_ratio):
                regression.state[:], current = state, proposed
                self.accepted += 1
            if self.tuning:
                chance = math.exp(min(log_ratio, 0.0)) if log_ratio < math.inf else 0.0
                wanted = tuned["angle"] * math.exp((chance - _TARGET_ACCEPTANCE) / 4)
                tuned["angle"] = min(max(wanted, 1e-3), math.pi / 2)

    def _slope(self, density: Density, state: Array) -> Array:
        regression, inputs = self.regression, self._inputs
        inputs.fill(state[None])
        scores = [np.zeros(effects.shape[1]) for effects in inputs.effects]
        for part in density.parts:
            likelihood, eta = part.likelihood, np.empty((len(scores), 2, part.repeats.size))
            for tile, effects, base, out in zip(
                part.tiles, inputs.effects, part.bases, eta, strict=True
            ):
                predict(tile, effects, base, out[:1])
            if isinstance(likelihood, Softmax):
                slopes = likelihood.counts - likelihood.trials * special.softmax(eta[:, 0], axis=0)
            else:
                np.add(eta[0, 0], _DIFFERENCE, out=eta[0, 1])
                values = np.empty(eta.shape[1:])
                likelihood.log_likelihood(eta[0], inputs.shapes[part.outcome].repeat(2, 0), values)
                slopes = (values[1:] - values[:1]) / _DIFFERENCE
            for tile, weights, out in zip(part.tiles, slopes * part.repeats, scores, strict=True):
                for call in scoring(tile, weights, out, fresh=False):
                    call()
        coordinates, precision = state[: regression.size], regression.precision
        if regression.has_mixtures:
            precision = regression.prior.expected_precision(
                inputs.registers[0], coordinates**2 + 0.01
            )
        slope = -precision * coordinates
        for (column, coordinate, values), score in zip(self._entries, scores, strict=True):
            slope += np.bincount(coordinate, values * score[column], slope.size)
        return slope
