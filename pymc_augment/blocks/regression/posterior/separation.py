"""Find the directions that the data bound on one side only, or hardly at all.

A row's likelihood depends on a few *margins*, which are linear in the natural units: its
predictor, less a cut-point or another class's predictor. Under separation some margins can grow
without limit while the rest stay put, so the directions to look along are null vectors of the
margins that the data hold tight.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from pymc_augment.blocks.regression.posterior.density import Density
from pymc_augment.blocks.regression.posterior.equation import Equation
from pymc_augment.blocks.regression.posterior.laplace import Laplace
from pymc_augment.blocks.regression.posterior.natural import (
    EXPONENTIAL,
    LINEAR,
    Natural,
    group_columns,
    natural_units,
    row_slopes,
)
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.blocks.regression.posterior.roles import Role
from pymc_augment.compiling import Array
from pymc_augment.families.base import Joint
from pymc_augment.gaussian.design import widen
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.prior import NORMAL
from pymc_augment.gaussian.stacking import side_by_side, stacked

_TIGHT = np.array([0.1, 0.4, 1.6, 6.4])  # Variances below which a margin counts as held, in turn.
_SLOW = 0.3  # An eigenvalue of the correlations below which one direction at a time creeps.
_WIDE_PRIOR = 2.0  # The sd, in the predictor, from which a level's normal prior counts as wide.
_DIFFERENCE = 1e-4
_PROBE = 3.0
_MOST_ZERO_SUM_ENTRIES = 200_000  # Each line through such a factor moves all its levels.


class Directions(NamedTuple):
    """Directions x state in natural units, each about one sd long.

    Attributes
    ----------
    falls : ndarray
        How far the log density falls over three sds, on each one's gentler side; 4.5 for a normal.
    centre : ndarray
        The natural values of the state that they were measured at.
    size : int
        How many entries of that state are coordinates.
    """

    vectors: sparse.csr_array
    falls: Array
    centre: Array
    size: int


def loose_directions(laplace: Laplace) -> Directions:
    """Return the open group levels, and directions that span the fit if any margin is loose."""
    regression = laplace.density.regression
    natural = natural_units(regression)
    centre, slopes = natural.values(regression.tape.registers, laplace.centre)
    dense, falls = _dense_directions(laplace, natural)
    levels = _open_levels(regression, natural)
    vectors = stacked([dense @ sparse.diags_array(slopes), levels])
    return Directions(vectors, np.r_[falls, np.zeros(levels.shape[0])], centre, regression.size)


def margins(density: Density, effects: list[Array], cuts: list[Array | None]) -> Iterator[Array]:
    """Yield blocks of margins x parameters. A row's likelihood vanishes as any of its own falls.

    ``effects`` and ``cuts`` give each equation's effects and each outcome's cut-points, by rows,
    as linear functions of the parameters. Cut-points that are None stay fixed.
    """
    for part in density.parts:
        slopes = [widen(tile).T @ matrix for tile, matrix in zip(part.tiles, effects, strict=True)]
        if isinstance(part.likelihood, Joint):
            yield from part.likelihood.margins(slopes)
            continue
        may_fall, may_rise = part.likelihood.open_sides()
        above_lower, below_upper = slopes[0][~may_fall], -slopes[0][~may_rise]
        if (of_cutpoints := cuts[part.outcome]) is not None:
            y = part.likelihood.y.astype(int)
            above_lower -= of_cutpoints[y[~may_fall] - 1]
            below_upper += of_cutpoints[y[~may_rise]]
            yield np.diff(of_cutpoints, axis=0)
        yield np.vstack([above_lower, below_upper]) / part.likelihood.unit(part.likelihood.shape)


def _dense_directions(laplace: Laplace, natural: Natural) -> tuple[sparse.csr_array, Array]:
    """Return directions in the state's own units, with their falls."""
    density, centre = laplace.density, laplace.centre
    regression = density.regression
    cuts = regression.size + np.array(regression.roles.having(Role.CUTPOINT), int)
    kept = (laplace.free < regression.size) | np.isin(laplace.free, cuts)
    free = laplace.free[kept]
    spread, grams = laplace.spread[:, kept], np.zeros((_TIGHT.size + 1, free.size, free.size))
    for block in margins(density, *_jacobians(laplace, free)):
        bins = np.searchsorted(_TIGHT, np.sum((block @ spread.T) ** 2, axis=1))
        for number in np.unique(bins):
            grams[number] += (in_bin := block[bins == number]).T @ in_bin
    if not grams[1:].any():
        return sparse.csr_array((0, centre.size)), np.empty(0)
    whitener = linalg.inv(laplace.spread, check_finite=False)[kept]
    precision = whitener @ whitener.T
    basis = _spanning(grams, precision)
    basis /= np.sqrt(np.sum(basis @ precision * basis, axis=1, keepdims=True))
    falls = np.concatenate(
        [
            _falls(laplace, natural, free, basis[first : first + 256])
            for first in range(0, len(basis), 256)
        ]
    )
    line, entry = np.nonzero(basis)
    entries = basis[line, entry], (line, free[entry])
    return sparse.csr_array(entries, (len(basis), centre.size)), falls


def _jacobians(laplace: Laplace, free: Array) -> tuple[list[Array], list[Array | None]]:
    """Return the derivatives of the effects and the cut-points in some entries of the state."""
    density, regression = laplace.density, laplace.density.regression
    is_hyper = free >= regression.size
    steps = _DIFFERENCE * (free[is_hyper, None] == np.arange(laplace.centre.size))
    inputs = density.inputs(laplace.centre + np.vstack([steps, -steps, np.zeros(steps.shape[1])]))

    def differences(values: Array) -> Array:
        out = np.zeros((values.shape[1], free.size))
        out[:, is_hyper] = np.subtract(*np.split(values[:-1], 2)).T / (2 * _DIFFERENCE)
        return out

    effects = [differences(values) for values in inputs.effects]
    for out, (matrix, where) in zip(effects, laplace.maps, strict=True):
        out[:, where] = matrix
    pairs = zip(regression.likelihood.outcomes, inputs.shapes, strict=True)
    return effects, [
        None if o.cutpoints is None else differences(by_state) for o, by_state in pairs
    ]


def _spanning(grams: Array, precision: Array) -> Array:
    """Return directions, by rows: sparse ones that move loose margins alone, then the others."""
    scale = np.sqrt(np.diag(grams.sum(axis=0)))
    scale[scale == 0] = 1.0
    tight = np.cumsum(grams[:-1], axis=0) / scale[:, None] / scale
    null = [null_vectors(gram) for gram in tight]
    every = np.vstack(null)
    # Not by np.unique along an axis, which turns a Ctrl-C into a TypeError.
    distinct = {row.tobytes(): n for n, row in reversed([*enumerate(every.round(6) + 0.0)])}
    firsts = np.array([*distinct.values()], int)
    found, loose = [every[np.sort(firsts)] / scale], null[0] / scale
    loose /= np.sqrt(np.sum(loose @ precision * loose, axis=1, keepdims=True))
    values, vectors = np.linalg.eigh(loose @ precision @ loose.T)
    found.append(vectors[:, values < _SLOW].T @ loose)
    if len(loose) < len(precision):
        # Under the fit, these are independent of each other and of the loose ones.
        root = _inverse_root(precision)
        found.append(np.linalg.eigh(root.T @ grams[0] @ root)[1][:, len(loose) :].T @ root.T)
    return np.vstack(found)


def _inverse_root(precision: Array) -> Array:
    scale = 1 / np.sqrt(np.diag(precision))
    values, vectors = np.linalg.eigh(precision * scale[:, None] * scale)
    return scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-15))


def null_vectors(gram: Array) -> Array:
    """Return a basis, by rows, in which each vector has an entry that is zero in the others."""
    root, order, rank, _ = linalg.lapack.dpstrf(gram, tol=1e-11)
    rank *= gram.max() > 1e-11
    vectors = np.zeros((len(gram) - rank, len(gram)))
    vectors[:, order[rank:] - 1] = np.eye(len(vectors))
    if rank and len(vectors):
        solved = linalg.solve_triangular(root[:rank, :rank], root[:rank, rank:])
        vectors[:, order[:rank] - 1] = -solved.T * (np.abs(solved.T) > 1e-8)
    return vectors


def _falls(laplace: Laplace, natural: Natural, free: Array, basis: Array) -> Array:
    """Return the `Directions.falls`, with zero where a Gaussian in the state is far too wide."""
    steps, form, at = _PROBE * np.vstack([basis, -basis]), natural.form[free], laplace.centre[free]

    def gentler(moves: Array, log_jacobian: Array | float) -> Array:
        states = np.tile(laplace.centre, (len(moves) + 1, 1))
        states[:-1, free] += np.where(np.isfinite(moves), moves, 0.0)
        values = laplace.density(states)
        falls = np.nan_to_num(values[-1] - values[:-1] + log_jacobian, nan=np.inf)
        return falls.reshape(2, -1).min(axis=0)

    with np.errstate(all="ignore"):
        falls = straight = gentler(steps, 0.0)
        if (bends := form != LINEAR).any():
            share = special.expit(at) * (form != EXPONENTIAL)
            low, high = np.log1p(steps * (1 - share)), np.log1p(-steps * share)
            falls = gentler(np.where(bends, low - high, steps), (low + high)[:, bends].sum(axis=1))
    # That is a flat stretch between two walls, or a ridge that bends in the state.
    return np.where(np.maximum(falls, straight) > _PROBE**2, 0.0, falls)


def _open_levels(regression: Regression, natural: Natural) -> sparse.csr_array:
    """Return the group effects that only a wide or heavy-tailed prior bounds on one side."""
    registers, size = regression.tape.registers, regression.state.size
    found = [sparse.csr_array((0, size))]
    for equation in (e for e in regression.equations if e.groups):
        columns = group_columns(equation.predictor, registers, regression.size)
        sides = zip(*(family.open_sides() for family in equation.families), strict=True)
        held_below, held_above = (1.0 - np.concatenate(side) for side in sides)
        up, down = columns.maximum(0), -columns.minimum(0)
        held = np.minimum(up @ held_below + down @ held_above, up @ held_above + down @ held_below)
        reach = abs(columns).max(axis=1).toarray().ravel()
        is_wide = (reach >= _WIDE_PRIOR) | (regression.prior.kind != NORMAL)
        is_open = (held == 0) & (reach > 0) & is_wide & natural.steady[: regression.size]
        for group in equation.predictor.groups:
            members = group.coordinates.ravel()
            chosen = members[is_open[members]]
            lines = sparse.eye_array(size, format="csr")[chosen]
            if isinstance(group, Factor) and group.zero_sum and chosen.size:
                affordable = chosen.size * members.size <= _MOST_ZERO_SUM_ENTRIES
                if not affordable or np.ptp(natural.gain[members]):
                    continue
                mean = _mean_less_intercept(equation, regression, natural, members)
                lines = lines - sparse.csr_array(mean[None])[np.zeros(chosen.size, int)]
            found.append(lines * (registers[natural.gain[chosen]] / reach[chosen])[:, None])
    return stacked(found)


def _mean_less_intercept(
    equation: Equation, regression: Regression, natural: Natural, members: Array
) -> Array:
    """Return a direction that raises a factor's sum by one, and no row if an intercept allows."""
    mean, dense = np.zeros(regression.state.size), equation.dense.coordinates
    mean[members], dense = 1 / members.size, dense[natural.steady[dense]]
    each = stacked([sparse.csr_array(mean[None]), sparse.eye_array(mean.size).tocsr()[dense]])
    slopes = side_by_side(row_slopes(regression, each)).toarray()
    solution = np.linalg.lstsq(slopes[1:].T, slopes[0])[0]
    if np.allclose(solution @ slopes[1:], slopes[0], atol=0):
        mean[dense] = -solution * (np.abs(solution) > 1e-9 * np.abs(solution).max())
    return mean
