"""A Gaussian fit to the dense coordinates and the shapes, by a safeguarded Newton's method."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from pymc_augment.blocks.regression.posterior.density import Density
from pymc_augment.blocks.regression.posterior.roles import SHAPES
from pymc_augment.compiling import Array
from pymc_augment.gaussian.design import widen

_DIFFERENCE = 1e-4
_MOST_ITERATIONS = 100
_SPIKE_PIVOT, _SPIKE_FALL = 1e-9, 15.0


class Laplace:
    """The fit, which starts from the regression's state and does not change it.

    Attributes
    ----------
    free : ndarray
        The entries of the state that are fitted.
    centre : ndarray
        A whole state.
    spread : ndarray
        A square root of the covariance: ``noise @ spread`` has it.
    maps : list of tuple
        For each equation, its effects as a matrix over some of `free`, and which those are.
    """

    def __init__(self, density: Density) -> None:
        self.density, regression = density, density.regression
        roles = regression.roles
        dense = [equation.dense.coordinates for equation in regression.equations]
        self._coordinates = np.sort(np.concatenate(dense))
        fitted = roles.having(*SHAPES)
        if roles.is_static:
            fitted += roles.in_offset
        self._shapes = regression.size + np.array(fitted, int)
        self.free = np.concatenate([self._coordinates, self._shapes])
        self._variance = np.ones(regression.size)
        # With few outcomes a coefficient, the joint mode is a perfect fit with a scale of zero.
        densities = sum(o.families[0].densities() for o in regression.likelihood.outcomes)
        self._holds_shapes = 0 < densities <= 2 * self._coordinates.size
        self.maps = []
        for equation, of_equation in zip(regression.equations, dense, strict=True):
            loadings, columns = equation.predictor.loadings, equation.design.columns
            matrix = loadings.matrix(regression.tape.registers, columns, of_equation)
            self.maps.append((matrix, np.searchsorted(self._coordinates, of_equation)))
        self.centre = regression.state.copy()
        self._find_mode()
        if not (self._holds_shapes or regression.description.has_latents) and self._is_at_a_spike():
            self._holds_shapes, self.centre = True, regression.state.copy()
            self._variance = np.ones(regression.size)
            self._find_mode()

    def _is_at_a_spike(self) -> bool:
        """Say whether some rows are fitted exactly, with a scale that falls without end.

        Nothing is known of a general density's shapes, so this is seen only afterwards.
        """
        moved = np.abs(self.centre - self.density.regression.state)[self._shapes]
        return bool(moved.size) and (
            self.smallest_pivot < _SPIKE_PIVOT or moved.max() > _SPIKE_FALL
        )

    def _find_mode(self) -> None:
        value = self.density(self.centre[None])[0]
        for _ in range(_MOST_ITERATIONS):
            step = self._newton_step(self.centre[None])
            if self._gain < 1e-3:
                return
            length, trial = 1.0, self.density((self.centre + step)[None])[0]
            # Far above a Poisson mean, Newton's method comes down only one unit a step.
            while trial > value + 0.6 * self._gain and length < 1e3:
                further = self.density((self.centre + 2 * length * step)[None])[0]
                if not further > trial:
                    break
                length, trial = 2 * length, further
            while not trial > value and length > 1e-12:
                length /= 4
                trial = self.density((self.centre + length * step)[None])[0]
            if not trial > value:
                return
            self.centre, value = self.centre + length * step, trial

    def average_over(self, noise: Array, share: float = 1.0) -> None:
        """Refit to the derivatives averaged over draws, which moves from the mode to the mean.

        It goes this share of the way.
        """
        states = np.tile(self.centre, (2 * len(noise), 1))
        states[:, self.free] += np.concatenate([noise, -noise]) @ self.spread
        self.centre = self.centre + share * self._newton_step(states)

    def _newton_step(self, states: Array) -> Array:
        slope, curvature = self._coordinate_derivatives(states, True)
        if self._shapes.size:
            here = slope if len(states) == 1 else self._slope_at(self.centre)
            slope, curvature = self._add_shapes(slope, curvature, here)
        scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(curvature)), 1e-300))
        balanced = np.nan_to_num(curvature * scale[:, None] * scale)
        try:
            root = linalg.cholesky(balanced, lower=True)
            self.spread = linalg.solve_triangular(root, np.diag(scale), lower=True)
            self.smallest_pivot = float(np.min(np.diag(root), initial=1.0) ** 2)
        except linalg.LinAlgError:
            values, vectors = linalg.eigh(balanced)
            self.spread = (vectors / np.sqrt(np.maximum(np.abs(values), 1e-8))).T * scale
            self.smallest_pivot = float(np.abs(values).min())
        self._variance = self._variance.copy()  # A copy of the fit may be refined.
        self._variance[self._coordinates] = (self.spread**2).sum(axis=0)[: self._coordinates.size]
        whitened = self.spread @ slope
        self._gain = float(whitened @ whitened)
        step = np.zeros(self.centre.size)
        step[self.free] = whitened @ self.spread
        return step

    def _coordinate_derivatives(self, states: Array, with_curvature: bool) -> tuple[Array, Array]:
        """Return the slope and curvature in the coordinates, averaged over ``states``."""
        regression, chosen = self.density.regression, self._coordinates
        inputs = self.density.inputs(states)
        registers, effects, shapes = inputs.registers, inputs.effects, inputs.shapes
        classes = [k for k, (matrix, _) in enumerate(self.maps) if matrix.size]
        pairs = list(combinations_with_replacement(classes, 2)) if with_curvature else []
        scores = [np.zeros(len(matrix)) for matrix, _ in self.maps]
        grams = {(k, t): np.zeros((scores[k].size, scores[t].size)) for k, t in pairs}
        for part in self.density.parts:
            eta = part.predictors(effects, np.empty((len(effects), len(states), part.repeats.size)))
            slopes, curvatures = part.derivatives(eta, shapes[part.outcome], pairs)
            blocks = {k: widen(part.tiles[k]) for k in classes}
            for k in classes:
                scores[k] += blocks[k] @ (slopes[k] * part.repeats)
            for (k, t), by_row in zip(pairs, curvatures, strict=False):  # There may be no pairs.
                grams[k, t] += (blocks[k] * (by_row * part.repeats)) @ blocks[t].T
        mean = states[:, : regression.size].mean(axis=0)
        moment = self.centre[: regression.size] ** 2 + self._variance
        precision = regression.prior.expected_precision(registers[0], moment)[chosen]
        slope, curvature = -precision * mean[chosen], np.diag(precision)
        for k in classes:
            slope[self.maps[k][1]] += scores[k] @ self.maps[k][0]
        for (k, t), gram in grams.items():
            (left, rows), (right, columns) = self.maps[k], self.maps[t]
            block = left.T @ gram @ right
            curvature[np.ix_(rows, columns)] += block
            if k != t:
                curvature[np.ix_(columns, rows)] += block.T
        return slope, curvature

    def _slope_at(self, state: Array) -> Array:
        return self._coordinate_derivatives(state[None], False)[0]

    def _add_shapes(self, slope: Array, curvature: Array, here: Array) -> tuple[Array, Array]:
        """Extend the derivatives to the shapes, by differences from the slope at the centre."""
        count = self._shapes.size
        steps = np.zeros((count, self.centre.size))
        steps[np.arange(count), self._shapes] = _DIFFERENCE
        first, second = np.tril_indices(count, -1)
        moves = np.vstack([0 * steps[:1], steps, -steps, steps[first] + steps[second]])
        at, up, down, both = np.split(self.density(self.centre + moves), 1 + count * np.arange(3))
        with np.errstate(invalid="ignore"):
            of_shapes = np.diag(2 * at - up - down)
            of_shapes[first, second] = of_shapes[second, first] = up[first] + up[second] - both - at
            of_shapes = np.nan_to_num(of_shapes / _DIFFERENCE**2, posinf=0, neginf=0)
            rise = np.nan_to_num((up - down) / (2 * _DIFFERENCE), posinf=0, neginf=0)
        cross = (here - np.array([self._slope_at(s) for s in self.centre + steps])) / _DIFFERENCE
        # Where a shape is flat or convex, keep its step and its spread within a few units.
        of_shapes[np.diag_indices(count)] = np.maximum(np.diag(of_shapes), 0.05)
        if self._holds_shapes:
            rise, cross = 0 * rise, 0 * cross
        return np.concatenate([slope, rise]), np.block([[curvature, cross.T], [cross, of_shapes]])
