"""Metropolis-Hastings proposals for small sets of numbers, each fitted and judged by itself.

A set has a centre and a root of its covariance. It is proposed either independently, from a
mixture of that normal and a wider one, or by a random walk of that shape. Tuning favours whichever
moves it further. Some of the walk's steps are far longer or shorter, which crosses between modes
and leaves narrow places. The sets lie along the last axis, so that the kernels vectorise.
"""

import math
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Arrays, Call
from pymc_augment.compiling import Array, inlined, kernel
from pymc_augment.variates.elementary import exp, log, select, softplus
from pymc_augment.variates.normal import fill_normal
from pymc_augment.variates.stream import reserve, uniform_at

_STEP, _FITTED_JUMP, _WALK_JUMP, _MOVES, _KNOWN = range(5)
ACCEPTED, _LOG_RATIO, _IS_FITTED, _JUMP, _LENGTH, _BEFORE, _AFTER = range(7)
# Where a lone set's fit makes short jumps, only walking frees it from the posterior's corners.
_FAVOURED, _FAVOURED_IF_POOR, _GOOD_JUMP = 0.88, 0.65, 0.65
_ODD_STEPS, _ODD_RANGE = 0.2, 3.5
_NARROW, _WIDE, _WIDE_SHARE = 1.03, 2.2, 0.12
_LOG_ODDS, _LOG_WIDENING = math.log(1 / _WIDE_SHARE - 1), math.log(_WIDE / _NARROW)
_WALK_ACCEPTANCE, _FIRST_SD, _PROBE, _MOST_GROWTH = 0.45, 0.1, 0.5, 4.0
_MEMORY = 0.6  # What a fit keeps of its weight, from one window to the next.
CLIMBS = 4
"""How many fits to the curvature take a blank `Fit` to the scale of most posteriors."""


class Fit(NamedTuple):
    """A column for each set, of which the first ``size`` entries count.

    ``pace`` holds the walk's step, each kind's recent squared jump, the moves since the last fit,
    and how many independent draws that fit is worth. ``sums`` holds the products of
    ``(1, values - centre)`` since then.
    """

    size: Array
    centre: Array
    root: Array
    pace: Array
    sums: Array


def blank_fit(size: Array) -> Fit:
    """Return the fit of sets of these sizes, before anything is known."""
    count, width = size.size, int(size.max())
    pace = np.vstack([2.4 / np.sqrt(size), np.full(count, _GOOD_JUMP), np.zeros((3, count))])
    root = np.repeat(_FIRST_SD * np.eye(width)[..., None], count, axis=2)
    sums = np.zeros((width + 1, width + 1, count))
    return Fit(size.astype(float), np.zeros((width, count)), root, pace, sums)


class FittedProposals:
    """The work space of a `Fit`.

    Attributes
    ----------
    values, proposed : ndarray
        Each set's present values, and those under trial.
    log_densities, new_log_densities : ndarray
        The log density at each, up to a constant for each set.
    record : ndarray
        Row `ACCEPTED` says how each set's last trial ended.
    """

    def __init__(self, fit: Fit, stream: Array, tuning: Array, tally: Array) -> None:
        self.fit, self._chain = fit, (stream, tuning, tally)
        self.values, self.proposed, self._noise = np.zeros((3, *fit.centre.shape))
        self.log_densities, self.new_log_densities = np.zeros((2, fit.size.size))
        self.record = np.zeros((_AFTER + 1, fit.size.size))
        self._roots = np.moveaxis(fit.root, 2, 0)

    def proposing(self) -> Call:
        """Return a call that fills `proposed`."""
        trial = self.values, self.proposed, self.record
        return partial(_propose, tuple(self.fit), trial, self._noise, self._chain[0])

    def settling(self) -> Call:
        """Return a call that accepts or rejects each set, in `values` and `log_densities`."""
        trial, log_densities = (
            (self.values, self.proposed, self.record),
            (self.log_densities, self.new_log_densities),
        )
        return partial(_settle, tuple(self.fit), trial, log_densities, self._chain)

    def refit(self) -> None:
        """Move towards the moments of the draws, as far as the number of moves warrants."""
        (size, centre, _, pace, sums), roots = self.fit, self._roots
        moments = np.moveaxis(sums / np.maximum(sums[0, 0], 1), 2, 0)
        mean, effective = moments[:, 0, 1:], pace[_MOVES] / (1 + size / 3)
        trust = (effective / (effective + pace[_KNOWN] + 2 * size + 4))[:, None]
        found = moments[:, 1:, 1:] - mean[:, :, None] * mean[:, None]
        whitened = np.linalg.solve(roots, np.linalg.solve(roots, found).transpose(0, 2, 1))
        values, vectors = np.linalg.eigh(np.nan_to_num(whitened, posinf=0, neginf=0))
        self._stretch(vectors, trust * np.clip(values, 0, 1e4) + 1 - trust)
        centre += effective / (effective + pace[_KNOWN] + 2) * mean.T
        pace[_KNOWN] = _MEMORY * (pace[_KNOWN] + effective)
        sums[:], pace[_MOVES] = 0.0, 0.0

    def _stretch(self, vectors: Array, variances: Array) -> None:
        """Multiply the covariance along some directions, given in the root's own units."""
        used = np.arange(len(self.values)) < self.fit.size[:, None]
        change = vectors * variances[:, None] @ vectors.transpose(0, 2, 1)
        change = np.where(used[:, None] & used[:, :, None], change, np.eye(len(self.values)))
        self._roots[:] = self._roots @ np.linalg.cholesky(change)

    def log_density_at(self, trying: Call, values: Array) -> Array:
        """Return the log densities that ``trying`` finds for these values."""
        self.proposed[:] = values
        trying()
        return self.new_log_densities.copy()

    def climb(self, trying: Call) -> None:
        """Fit the curvature at `values` by differences, and centre on a safeguarded Newton step."""
        log_density_at, start, roots = (
            partial(self.log_density_at, trying),
            self.values,
            self._roots.copy(),
        )
        at = log_density_at(start)
        slope, curvature = _differences(log_density_at, start, at, _PROBE * roots.T)
        values, vectors = np.linalg.eigh(curvature)
        values = np.maximum(np.abs(values), _MOST_GROWTH**-2)
        self._stretch(vectors, 1 / np.minimum(values, 1e4))
        along = np.einsum("bij,bi->bj", vectors, slope) / values
        step, best = np.einsum("bij,bjk,bk->ib", roots, vectors, along), start.copy()
        step *= np.arange(len(step))[:, None] < self.fit.size
        for trial in (start + length * step for length in (1.0, 0.25, 0.05)):
            better = (found := log_density_at(trial)) > at
            best[:, better], at[better] = trial[:, better], found[better]
        self.fit.centre[:], self.fit.sums[:], self.fit.pace[_MOVES:] = best, 0.0, 0.0


def _differences(
    log_density_at: partial, start: Array, at: Array, steps: Array
) -> tuple[Array, Array]:
    """Return each set's slope and curvature; where the density has an edge, just a narrow one."""
    with np.errstate(all="ignore"):
        up = np.array([log_density_at(start + step) for step in steps])
        down = np.array([log_density_at(start - step) for step in steps])
        curvature = np.eye(len(steps)) * (2 * at - up - down).T[:, None]
        for a, b in combinations(range(len(steps)), 2):
            both = sum(log_density_at(start + sign * (steps[a] + steps[b])) for sign in (1, -1))
            cross = (up[a] + up[b] + down[a] + down[b] - both - 2 * at) / 2
            curvature[:, a, b] = curvature[:, b, a] = cross
        slope, curvature = (up - down).T / (2 * _PROBE), curvature / _PROBE**2
    unusable = ~np.isfinite(curvature).all(axis=(1, 2))
    slope[unusable], curvature[unusable] = 0.0, np.eye(len(steps)) * _MOST_GROWTH
    return slope, curvature


@inlined
def _log_mixture(square: float, size: float) -> float:
    """Return the independent proposal's log density at a squared distance, up to a constant."""
    narrow = _LOG_ODDS + size * _LOG_WIDENING - 0.5 * square * (_NARROW**-2 - _WIDE**-2)
    return softplus(narrow) - 0.5 * square / _WIDE**2


@kernel
def _propose(fit: Arrays, trial: Arrays, noise: Array, stream: Array) -> None:
    (size, centre, root, pace, _), (values, proposed, record) = fit, trial
    is_fitted, jump, length = record[_IS_FITTED], record[_JUMP], record[_LENGTH]
    before, after, sets = record[_BEFORE], record[_AFTER], range(size.size)
    fill_normal(stream, noise.reshape(noise.size))
    origin = reserve(stream, size.size)
    is_poor = size.size == 1 and pace[_FITTED_JUMP, 0] < _GOOD_JUMP
    favoured = _FAVOURED_IF_POOR if is_poor else _FAVOURED
    for b in sets:
        share = select(pace[_FITTED_JUMP, b] >= pace[_WALK_JUMP, b], favoured, 1 - _FAVOURED)
        chance = uniform_at(origin, b)
        odd = (1 - chance) / (1 - share) / _ODD_STEPS
        walk = pace[_STEP, b] * exp(select(odd < 1.0, _ODD_RANGE * (2 * odd - 1), 0.0))
        fitted = select(chance < share * _WIDE_SHARE, _WIDE, _NARROW)
        length[b] = select(chance < share, fitted, walk)
        is_fitted[b] = select(chance < share, 1.0, 0.0)
        before[b] = after[b] = jump[b] = 0.0
    # `proposed` first holds the present values in standard units, and `noise` the new ones.
    for i in range(noise.shape[0]):
        old, new = proposed[i], noise[i]
        for b in sets:
            old[b] = values[i, b] - centre[i, b]
        for k in range(i):
            for b in sets:
                old[b] -= root[i, k, b] * proposed[k, b]
        for b in sets:
            old[b] = select(i < size[b], old[b] / root[i, i, b], 0.0)
            new[b] = select(i < size[b], length[b] * new[b] + (1 - is_fitted[b]) * old[b], 0.0)
        for b in sets:
            before[b] += old[b] * old[b]
            after[b] += new[b] * new[b]
            jump[b] += (new[b] - old[b]) * (new[b] - old[b])
    for i in range(noise.shape[0]):
        for b in sets:
            proposed[i, b] = centre[i, b]
        for k in range(i + 1):
            for b in sets:
                proposed[i, b] += root[i, k, b] * noise[k, b]
    log_ratio = record[_LOG_RATIO]
    for b in sets:
        change = _log_mixture(before[b], size[b]) - _log_mixture(after[b], size[b])
        log_ratio[b] = select(is_fitted[b] > 0.0, change, 0.0)


@kernel
def _settle(fit: Arrays, trial: Arrays, densities: Arrays, chain: Arrays) -> None:
    (size, centre, _, pace, sums), (values, proposed, record) = fit, trial
    (log_densities, new_log_densities), (stream, tuning, tally) = densities, chain
    accepted, log_ratio, sets = record[ACCEPTED], record[_LOG_RATIO], range(size.size)
    origin = reserve(stream, size.size)
    for b in sets:
        margin = new_log_densities[b] - log_densities[b] + log_ratio[b] - log(uniform_at(origin, b))
        accepted[b] = select((margin > 0.0) & (new_log_densities[b] < np.inf), 1.0, 0.0)
    for b in sets:
        log_densities[b] = select(accepted[b] > 0.0, new_log_densities[b], log_densities[b])
        tally[0] += accepted[b] / size.size
    tally[1] += 1.0
    for i in range(values.shape[0]):
        for b in sets:
            values[i, b] = select(accepted[b] > 0.0, proposed[i, b], values[i, b])
    if not tuning[0]:
        return
    for b in sets:
        if not record[_BEFORE, b] < np.inf:
            continue
        kind = _FITTED_JUMP if record[_IS_FITTED, b] else _WALK_JUMP
        jump = accepted[b] * min(record[_JUMP, b] / (2 * size[b]), 2.0)
        pace[kind, b] += 0.02 * (jump - pace[kind, b])
        pace[_MOVES, b] += min(accepted[b], 0.2 + 4 * jump)
        if kind == _WALK_JUMP:
            growth = math.exp(0.2 * (accepted[b] - _WALK_ACCEPTANCE))
            pace[_STEP, b] = min(max(pace[_STEP, b] * growth, 1e-4), 1e2)
        sums[0, 0, b] += 1.0
        for i in range(int(size[b])):
            sums[0, i + 1, b] += values[i, b] - centre[i, b]
            for k in range(int(size[b])):
                apart = values[k, b] - centre[k, b]
                sums[i + 1, k + 1, b] += (values[i, b] - centre[i, b]) * apart
