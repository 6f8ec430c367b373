"""A quadratic stand-in for the log likelihood, from which every structure gets its proposals."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from pymc_augment.compiling import Array
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.ordinal.jump.likelihood import Rows, find_gradient, log_likelihood
from pymc_augment.ordinal.jump.prior import LOG_ROOT_TWO_PI, Prior, log_prior
from pymc_augment.ordinal.jump.structures import NPO, PO


class Quadratic(NamedTuple):
    """``linear @ p - p @ curvature @ p / 2`` in the increments p that some structure uses."""

    curvature: Array
    linear: Array
    first: Array  # Where each column's increments start in p.
    centres: Array  # The mean of each column of the design in the level below each threshold.


class Expansion:
    """Expands the log likelihood, and the prior's truncation, about a reference point.

    Each inner level gets one more observation, spread over the box. It stands for the ordering,
    which alone confines the gap of an empty level, and it makes the variance right for a rare one.
    """

    def __init__(self, rows: Rows, prior: Prior, thresholds: int) -> None:
        self.rows, self.prior = rows, prior
        self.widest = np.where(np.isfinite(prior.log_weights[:, NPO]), NPO, PO)
        self.used = (self.widest[:, None] == NPO) | (np.arange(thresholds) == 0)
        self.column, self.position = np.nonzero(self.used)
        self.first = np.flatnonzero(self.position == 0)

        middle = (prior.low + prior.high) / 2
        box = np.outer(middle, middle) + np.diag((prior.high - prior.low) ** 2 / 12)
        with serial_blas():
            self.moments = (box + (rows.design * rows.weights) @ rows.design.T) / (
                1 + rows.weights.sum()
            )
        sums = np.repeat(self.moments[:, :1], thresholds + 1, axis=1)
        for level, first, stop in rows.chunks:
            sums[:, level] += (rows.design[:, first:stop] * rows.weights[first:stop]).sum(axis=1)
        self.counts = sums[0]
        self.centres = np.ascontiguousarray(sums[:, :-1] / sums[0, :-1])

    def about(self, reference: Array, curvature: Array | None = None) -> Quadratic:
        """Return the expansion, keeping ``curvature`` if only the offset has moved."""
        log_likelihood(self.rows, reference)
        gradient = np.empty_like(reference)
        find_gradient(self.rows, self.widest, gradient)
        gaps = self._gaps(reference)
        gradient[:, 1:] += self.moments[:, :1] / gaps
        # The truncation's constants, as if each cut-point's floor were the one before it.
        sd, thresholds = self.prior.scale[0], reference.shape[1]
        floors = np.tri(thresholds - 1, thresholds) / sd
        at = np.cumsum(reference[0, :-1]) / sd
        hazards = np.exp(-(at**2) / 2 - LOG_ROOT_TWO_PI - log_ndtr(-at))
        gradient[0] += np.einsum("j,jm->m", hazards, floors)
        if curvature is None:
            with serial_blas():
                curvature = self._curvature(gaps)
            bends = np.clip(hazards * (hazards - at), 0.0, 1.0)
            curvature[:thresholds, :thresholds] -= np.einsum("j,jm,jn->mn", bends, floors, floors)
        linear = gradient[self.used] + np.einsum("ij,j->i", curvature, reference[self.used])
        return Quadratic(curvature, linear, self.first, self.centres)

    def proportional_mode(self) -> Array:
        """Return the mode with every column PO, by Newton's method: a first reference point."""
        free = (self.column == 0) | (self.position == 0)
        column, position = self.column[free], self.position[free]
        thresholds = self.used.shape[1]
        shared = np.where(column == 0, thresholds - np.maximum.outer(position, position), 1)
        precision = (column[:, None] == column) * shared / self.prior.scale[column] ** 2

        kinds = np.where(np.arange(len(self.used)) == 0, NPO, PO)
        prior = self.prior._replace(hyperprior=False, log_weights=np.zeros((len(kinds), 3)))

        def height(point: Array) -> float:
            if (density := log_prior(prior, kinds, point)) == -np.inf:
                return density
            return density + log_likelihood(self.rows, point) + np.log(point[0, 1:]).sum()

        point = np.zeros(self.used.shape)
        point[0] = np.diff(marginal_cutpoints(self.counts, self.rows.probit), prepend=0.0)
        point[0, 0] += mean_offset(self.rows)
        best = height(point)
        for _ in range(30):
            fit = self.about(point)
            system = fit.curvature[np.ix_(free, free)] + precision
            step = -point
            with serial_blas():
                step[column, position] += np.linalg.solve(system, fit.linear[free])
            for shrink in 0.5 ** np.arange(20):
                if (gain := height(point + shrink * step) - best) > 0:
                    point, best = point + shrink * step, best + gain
                    break
            if not gain > 1e-3:
                break
        return point

    def _gaps(self, reference: Array) -> Array:
        return np.einsum("k,kj->j", self.moments[0], reference[:, 1:])

    def _curvature(self, gaps: Array) -> Array:
        rows = self.rows
        # For a slope g in the predictor z, the second derivative is g f'(z) / f(z) - g**2.
        lower_decay, upper_decay = (
            z if rows.probit else np.tanh(z / 2) for z in (rows.lower, rows.upper)
        )
        lower_bend, upper_bend = rows.lower_slope * lower_decay, rows.upper_slope * upper_decay
        slope = rows.lower_slope + rows.upper_slope
        # An increment below the row's level moves both predictors; the one at it, the upper.
        bends = np.array([
            lower_bend + upper_bend + slope**2 / rows.weights,
            upper_bend + slope * rows.upper_slope / rows.weights,
            upper_bend + rows.upper_slope**2 / rows.weights,
        ])  # fmt: skip
        columns, thresholds = self.used.shape
        sums = np.zeros((3, thresholds + 1, columns, columns))
        for level, first, stop in rows.chunks:
            design = rows.design[:, first:stop]
            sums[:, level] += (design * bends[:, None, first:stop]) @ design.T
        sums[2, 1:-1] += self.moments / gaps[:, None, None] ** 2
        beyond = np.cumsum(sums[0, ::-1], axis=0)[::-1]
        later = np.maximum.outer(self.position, self.position)
        pair = self.column[:, None], self.column
        same = self.position[:, None] == self.position
        return np.ascontiguousarray(beyond[later + 1, *pair] + sums[1 + same, later, *pair])


def marginal_cutpoints(counts: Array, probit: bool) -> Array:
    """Return about the cut-points that give the levels these positive counts with no covariate."""
    below = np.cumsum(counts)[:-1]
    return np.log(below / (counts.sum() - below)) / (1.7 if probit else 1.0)


def mean_offset(rows: Rows) -> float:
    """Return the offset's mean, which the cut-points follow."""
    return float((rows.offset * rows.weights).sum() / max(rows.weights.sum(), 1.0))
