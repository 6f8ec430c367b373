"""Kernels that turn Poisson counts into times, and times into Gaussian pseudo-observations.

A latent is a time ``tau`` with ``exp(eta) * tau ~ Gamma(shape, 1)``. It is kept as
``log(tau / shape)``, so that adding ``eta`` gives the residual of `mixtures`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Call
from pymc_augment.compiling import Array, inlined, kernel
from pymc_augment.variates.elementary import exp, exp_share, expm1, log_positive, polynomial, select
from pymc_augment.variates.stream import reserve, uniform_at

# Latents are weighed this many at a time, so that the work stays in the first-level cache.
BLOCK = 128
_WIDEST = np.uint64(1)  # Its column of the table.
_EXCESS_SERIES = (1 / 2, 1 / 6, 1 / 24, 1 / 120, 1 / 720, 1 / 5040)


class Latents(NamedTuple):
    """The latent times and their mixtures.

    Latent ``i`` belongs to row ``rows[i]`` and has the mixture ``table[mixtures[i]]``: its shape,
    then each normal's level, slope and precision. A line of ``blocks`` gives a range of latents
    and the number of normals that they all have. ``work`` is (normals + 4) x `BLOCK`.
    """

    log_times: Array
    rows: Array
    mixtures: Array
    blocks: Array
    table: Array
    work: Array


@inlined
def excess(x: float) -> float:
    """Return ``exp(x) - 1 - x``, accurately near zero, where a huge count multiplies it."""
    direct = exp(x) - 1.0 - select(x > 710.0, 710.0, x)
    return select(abs(x) < 0.02, x * x * polynomial(x, _EXCESS_SERIES), direct)


@kernel
def log_likelihood(eta: Array, counts: Array, log_counts: Array, out: Array) -> None:
    """Write the Poisson log likelihood less its maximum; ``log_counts`` is 0 for a count of 0."""
    for candidate in range(eta.shape[0]):
        for row in range(counts.size):
            gap = eta[candidate, row] - log_counts[row]
            value = select(counts[row] > 0.0, counts[row] * excess(gap), exp(gap))
            out[candidate, row] = select(value >= 0.0, -value, -np.inf)


@inlined
def _log_last_gap(eta: float, remainder: float, uniform: float) -> float:
    """Return the log of ``remainder`` plus an exponential with rate ``exp(eta)``."""
    wait, small = -log_positive(uniform), exp(-abs(eta))
    scaled = select(eta > 0.0, remainder + wait * small, remainder * small + wait)
    return log_positive(scaled) - select(eta > 0.0, 0.0, eta)


@kernel
def draw_last_arrivals(
    eta: Array, counts: Array, log_counts: Array, rows: Array, stream: Array, log_times: Array
) -> None:
    """Draw each row's last gap, then the time of the last event of each row that has one."""
    origin = reserve(stream, 2 * eta.size)
    for row in range(eta.size):
        # The largest of `count` uniforms. A count of 0 gives -inf: the gap starts from time 0.
        log_times[row] = log_positive(uniform_at(origin, row)) / counts[row]
    for latent in range(eta.size, rows.size):
        row = rows[latent]
        log_times[np.uint64(latent)] = log_times[row] - log_counts[row]
    for row in range(eta.size):
        remainder = -expm1(log_times[row])
        log_times[row] = _log_last_gap(eta[row], remainder, uniform_at(origin, eta.size + row))


@kernel
def draw_all_gaps(eta: Array, counts: Array, stream: Array, log_times: Array, ends: Array) -> None:
    """Draw the ``count + 1`` gaps between events, row after row; ``ends`` is work space."""
    origin = reserve(stream, log_times.size + eta.size)
    for latent in range(log_times.size):
        log_times[latent] = -log_positive(uniform_at(origin, latent))
    first = 0
    for row in range(eta.size):
        # The spacings of sorted uniforms are exponentials divided by their sum.
        gaps = log_times[first : first + np.int64(counts[row]) + 1]
        first += gaps.size
        total = 0.0
        for gap in range(gaps.size):
            total += gaps[gap]
        for gap in range(gaps.size):
            gaps[gap] /= total
        ends[row] = gaps[-1]
    for latent in range(log_times.size):
        log_times[latent] = log_positive(log_times[latent])
    for row in range(eta.size):
        ends[row] = _log_last_gap(eta[row], ends[row], uniform_at(origin, log_times.size + row))
    last = np.int64(-1)
    for row in range(eta.size):
        last += np.int64(counts[row]) + 1
        log_times[last] = ends[row]


def correction(eta: Array, latents: Latents) -> Call:
    """Return a call of `weigh` that draws nothing."""
    return partial(weigh, eta, latents, np.zeros(1, np.uint64), np.empty(0), np.empty(0))


@kernel
def weigh(eta: Array, latents: Latents, stream: Array, precision: Array, score: Array) -> float:
    """Return the sum over latents of the log of the true over the mixture density.

    Unless ``precision`` is empty, also draw each latent's normal and add it to its row.
    """
    log_times, rows, mixtures, blocks, table, work = latents
    for row in range(precision.size):
        precision[row] = 0.0
        score[row] = 0.0
    residual, shape, widest, ratio = work[-1], work[-2], work[-3], work[-4]
    for i in range(BLOCK):
        ratio[i] = 0.0
    for block in range(blocks.shape[0]):
        first, size, normals = np.uint64(blocks[block, 0]), blocks[block, 1], blocks[block, 2]
        for i in range(size):
            latent = first + np.uint64(i)
            residual[i] = eta[rows[latent]] + log_times[latent]
            shape[i] = table[mixtures[latent], 0]
        for i in range(size):
            level, slope, width = _normal(table, mixtures[first + np.uint64(i)], _WIDEST)
            widest[i] = level + residual[i] * (slope - 0.5 * width * residual[i])
            work[0, i] = 1.0

        # In units of the widest normal, no other can overflow.
        leader = mixtures[first]
        shared = leader == mixtures[first + np.uint64(size - 1)]
        for normal in range(1, normals):
            column, before, total = np.uint64(3 * normal + 1), work[normal - 1], work[normal]
            if shared:
                level, slope, width = _normal(table, leader, column)
                for i in range(size):
                    value = level + residual[i] * (slope - 0.5 * width * residual[i])
                    total[i] = before[i] + exp_share(value - widest[i])
            else:
                for i in range(size):
                    level, slope, width = _normal(table, mixtures[first + np.uint64(i)], column)
                    value = level + residual[i] * (slope - 0.5 * width * residual[i])
                    total[i] = before[i] + exp_share(value - widest[i])
        total = work[normals - 1]
        for i in range(size):
            ratio[i] -= shape[i] * excess(residual[i]) + widest[i] + log_positive(total[i])
        if precision.size == 0:
            continue

        # The chosen normal is the number of running totals below a uniform share of the last.
        origin, chosen = reserve(stream, size), widest
        for i in range(size):
            total[i] *= uniform_at(origin, i)
            chosen[i] = 0.0
        for normal in range(normals - 1):
            for i in range(size):
                chosen[i] += select(work[normal, i] < total[i], 1.0, 0.0)
        for i in range(size):
            latent = first + np.uint64(i)
            column = np.uint64(3 * np.int64(chosen[i]) + 1)
            _, slope, width = _normal(table, mixtures[latent], column)
            precision[rows[latent]] += width
            score[rows[latent]] += slope - width * residual[i]
    result = 0.0
    for i in range(BLOCK):
        result += ratio[i]
    return select(result < np.inf, result, -np.inf)


@inlined
def _normal(table: Array, mixture: np.uint32, column: np.uint64) -> tuple[float, float, float]:
    return (
        table[mixture, column],
        table[mixture, column + np.uint64(1)],
        table[mixture, column + np.uint64(2)],
    )
