"""The cumulative-link likelihood and its gradient.

The moves hold all parameters in one matrix of *increments*, columns by thresholds. Column 0 is the
cut-points and the covariates follow. A column's value at threshold ``j`` is the sum of its
increments up to ``j``, so an excluded column uses no increment, a PO column the first, and an NPO
column all of them. With 1 as the first covariate and the others negated, the predictor at a
threshold is the covariates times their values, less the offset.
"""

from typing import NamedTuple

import numpy as np

from pymc_augment.compiling import Array, internal, lean_kernel
from pymc_augment.ordinal.jump.structures import EXCLUDED, NPO
from pymc_augment.sums import dot
from pymc_augment.variates.elementary import exp, expm1, log, select
from pymc_augment.variates.normal import scaled_tail

# The vectors of so many rows stay in the cache while the columns go by.
_CHUNK = 1024
# Stands for the infinite end of the first and last levels.
_FAR = 1e100
_NORMAL_PEAK = (2 * np.pi) ** -0.5


class Rows(NamedTuple):
    """The data, sorted by level, and what the latest evaluation found for each row."""

    design: Array  # Columns by rows.
    chunks: Array  # Each has a level, a first row and a stop.
    weights: Array
    offset: Array
    probit: bool
    lower: Array  # The predictor at the thresholds below and above the row's level.
    upper: Array
    term: Array  # The log probability.
    lower_slope: Array  # Its slopes in the two predictors, times the weight.
    upper_slope: Array


def arrange_rows(
    matrix: Array, codes: Array, levels: int, probit: bool, offset: Array | None
) -> tuple[Rows, Array]:
    """Return the rows, and where each came from.

    Identical rows are merged, unless the offset is None, which says that it will vary.
    """
    if offset is None:
        order, counts = np.argsort(codes, kind="stable"), np.ones(len(codes), dtype=int)
    else:
        table = np.column_stack([codes, matrix, offset])
        _, order, counts = np.unique(table, axis=0, return_index=True, return_counts=True)
    edges = np.searchsorted(codes[order], np.arange(levels + 1))
    chunks = [
        (level, first, min(first + _CHUNK, edges[level + 1]))
        for level in range(levels)
        for first in range(edges[level], edges[level + 1], _CHUNK)
    ]
    rows = Rows(
        np.ascontiguousarray(np.vstack([np.ones(len(order)), -matrix[order].T])),
        np.array(chunks, dtype=np.int64).reshape(-1, 3),
        counts.astype(float),
        np.zeros(len(order)) if offset is None else offset[order].astype(float),
        probit,
        *(np.zeros(len(order)) for _ in range(5)),
    )
    return rows, order


@lean_kernel
def log_likelihood(rows: Rows, increments: Array) -> float:
    """Return the log likelihood of increments that keep the ordering."""
    for chunk in range(len(rows.chunks)):
        _predict(rows, chunk, increments)
        first, stop = rows.chunks[chunk, 1], rows.chunks[chunk, 2]
        if rows.probit:
            _probit(rows, first, stop)
        else:
            _logit(rows, first, stop)
    total = dot(rows.term, rows.weights)
    return total if total < np.inf else -np.inf


@lean_kernel
def find_gradient(rows: Rows, structure: Array, gradient: Array) -> None:
    """Write the gradient at the increments that `log_likelihood` saw last."""
    columns, thresholds = gradient.shape
    gradient.fill(0.0)
    for chunk in range(len(rows.chunks)):
        level, first, stop = rows.chunks[chunk, 0], rows.chunks[chunk, 1], rows.chunks[chunk, 2]
        lower_slope, upper_slope = rows.lower_slope[first:stop], rows.upper_slope[first:stop]
        for column in range(columns):
            if structure[column] == EXCLUDED:
                continue
            above = dot(rows.design[column, first:stop], upper_slope)
            both = above + dot(rows.design[column, first:stop], lower_slope)
            for position in range(min(level + 1, thresholds if structure[column] == NPO else 1)):
                gradient[column, position] += both if position < level else above


@internal
def add_multiple(target: Array, factor: float, source: Array, first: int, stop: int) -> None:
    """Add a multiple of one vector to another over a range."""
    for index in range(np.uint64(first), np.uint64(stop)):
        target[index] += factor * source[index]


@internal
def _predict(rows: Rows, chunk: int, increments: Array) -> None:
    level, first, stop = rows.chunks[chunk, 0], rows.chunks[chunk, 1], rows.chunks[chunk, 2]
    lower, upper, offset = rows.lower, rows.upper, rows.offset
    top = level == increments.shape[1]
    for row in range(np.uint64(first), np.uint64(stop)):
        lower[row] = -offset[row]
        upper[row] = _FAR if top else 0.0
    for column in range(len(increments)):
        below = 0.0
        for position in range(level):
            below += increments[column, position]
        if below != 0.0:
            add_multiple(lower, below, rows.design[column], first, stop)
        if not top and increments[column, level] != 0.0:
            add_multiple(upper, increments[column, level], rows.design[column], first, stop)
    for row in range(np.uint64(first), np.uint64(stop)):
        upper[row] += lower[row]
        lower[row] = select(level == 0, -_FAR, lower[row])


@internal
def _logit(rows: Rows, first: int, stop: int) -> None:
    """Use F(u) - F(l) = F(u) (1 - F(l)) (1 - exp(l - u)), which loses nothing in the tails."""
    for row in range(np.uint64(first), np.uint64(stop)):
        lower, upper = rows.lower[row], rows.upper[row]
        lower_tail, upper_tail = exp(-abs(lower)), exp(-abs(upper))
        spread = -expm1(lower - upper)
        scale = 1.0 / ((1.0 + lower_tail) * (1.0 + upper_tail))
        decay = select(upper < 0.0, upper, 0.0) - select(lower > 0.0, lower, 0.0)
        rows.term[row] = decay + log(spread * scale)
        below = select(lower > 0.0, 1.0, lower_tail) * (1.0 + upper_tail) * scale
        above = select(upper < 0.0, 1.0, upper_tail) * (1.0 + lower_tail) * scale
        squeeze = 1.0 / spread - 1.0
        weight = rows.weights[row]
        rows.lower_slope[row] = -weight * (below + squeeze)
        rows.upper_slope[row] = weight * (above + squeeze)


@internal
def _probit(rows: Rows, first: int, stop: int) -> None:
    """Reflect the interval to lie mostly above zero, and factor out the density at its near end."""
    for row in range(np.uint64(first), np.uint64(stop)):
        lower, upper = rows.lower[row], rows.upper[row]
        reflected = lower + upper < 0.0
        near, far = select(reflected, -upper, lower), select(reflected, -lower, upper)
        outside = near > 0.0
        decay = select(outside, -0.5 * near * near, 0.0)
        near_height, far_height = exp(-0.5 * near * near - decay), exp(-0.5 * far * far - decay)
        near_tail = near_height * scaled_tail(abs(near))
        mass = select(outside, near_tail, 1.0 - near_tail) - far_height * scaled_tail(far)
        rows.term[row] = decay + log(mass)
        scale = rows.weights[row] * _NORMAL_PEAK / mass
        rows.lower_slope[row] = -scale * select(reflected, far_height, near_height)
        rows.upper_slope[row] = scale * select(reflected, near_height, far_height)
