"""Poisson counts with a log link, by auxiliary mixtures."""

from abc import abstractmethod
from functools import cached_property, partial
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.special import gammaln

from pymc_augment import costs
from pymc_augment.calls.flow import Call, Calls, Into, cell
from pymc_augment.compiling import Array
from pymc_augment.families import arrivals
from pymc_augment.families.base import Family, whole_numbers
from pymc_augment.families.mixtures import gamma_mixtures, last_gap_mixture, published_mixture

# The interarrival scheme keeps a latent for every event, so a step refuses a larger total count.
MAX_INTERARRIVAL_COUNT = 1_000_000
_COMMON = 16  # Rows with one count.


def _arrange(rows: Array, mixtures: Array, shapes: Array, tables: list[Array]) -> arrivals.Latents:
    """Lay out latents, given the row and the (ascending) mixture number of each."""
    most_normals = max(tier.shape[1] for tier in tables)
    table = np.zeros((shapes.size, 1 + 3 * most_normals))
    table[:, 0] = shapes
    blocks, first = [], 0
    for tier in tables:
        count, normals, _ = tier.shape
        table[first : first + count, 1 : 1 + 3 * normals] = tier.reshape(count, -1)
        begin, end = np.searchsorted(mixtures, [first, first + count])
        # A block of one mixture needs no look-ups, so a common count gets blocks of its own.
        edges = np.searchsorted(mixtures, np.arange(first, first + count + 1))
        common = np.flatnonzero(np.diff(edges) >= _COMMON)
        for left, right in pairwise(np.unique([begin, *edges[common], *edges[common + 1], end])):
            for start in range(left, right, arrivals.BLOCK):
                blocks.append((start, min(arrivals.BLOCK, right - start), normals))
        first += count
    return arrivals.Latents(
        log_times=np.zeros(rows.size),
        rows=rows.astype(np.uint32),
        mixtures=mixtures.astype(np.uint32),
        blocks=np.array(blocks, dtype=np.int64).reshape(-1, 3),
        table=table,
        work=np.empty((most_normals + 4, arrivals.BLOCK)),
    )


class _Poisson(Family):
    """What the two schemes share: all but the latent times."""

    corrected = True

    def __init__(self, counts: Array) -> None:
        self.y = whole_numbers(counts, "counts")
        self.shape = np.empty(0)
        self.base_correction = cell()
        self._log_counts = np.log(np.maximum(self.y, 1.0))

    @cached_property
    @abstractmethod
    def _latents(self) -> arrivals.Latents:
        """Built on first use: a family taken only for its likelihood never needs them."""

    @abstractmethod
    def _timing(self, eta: Array, stream: Array) -> Call: ...

    def augmenting(self, eta: Array, stream: Array, precision: Array, score: Array) -> Calls:
        weighing = partial(arrivals.weigh, eta, self._latents, stream, precision, score)
        return [self._timing(eta, stream), Into(self.base_correction, weighing)]

    def correcting(self, eta: Array, out: Array) -> Calls:
        return [Into(out, arrivals.correction(eta, self._latents))]

    def evaluating(self, eta: Array, shape: Array, out: Array) -> Call:
        return partial(arrivals.log_likelihood, eta, self.y, self._log_counts, out)

    def log_constant(self) -> float:
        """Return the sum over rows of what `evaluating` leaves out."""
        small, large = self.y[self.y < 100], self.y[self.y >= 100]
        direct = small * np.log(np.maximum(small, 1.0)) - small - gammaln(small + 1)
        # Those three terms cancel for a large count; Stirling's series gives what is left.
        series = -0.5 * np.log(2 * np.pi * large) - (1 - 1 / (30 * large**2)) / (12 * large)
        return float(direct.sum() + series.sum())

    def take(self, rows: Array | slice) -> Self:
        part = type(self)(self.y[rows])
        part.shape = self.shape
        return part

    def open_sides(self) -> tuple[Array, Array]:
        return self.y == 0, np.zeros(self.rows, dtype=bool)


class PoissonLog(_Poisson):
    """Counts with mean ``exp(eta)``, augmented by at most two latent times a row.

    The scheme of Frühwirth-Schnatter, Frühwirth, Held and Rue (2009): the time of a row's last
    event, and the gap from there to the next.

    Examples
    --------
    >>> family = PoissonLog(np.array([0, 3, 2_000_000]))
    >>> eta, precision, score = np.array([0.0, 1.0, 14.5]), np.empty(3), np.empty(3)
    >>> family.augment(eta, np.zeros(1, dtype=np.uint64), precision, score)
    >>> bool((precision > 0).all())
    True
    """

    def __init__(self, counts: Array) -> None:
        super().__init__(counts)
        events = costs.LAST_ARRIVAL * np.count_nonzero(self.y) / max(self.rows, 1)
        self.cost = costs.POISSON._replace(sweep=costs.POISSON.sweep + events)

    @cached_property
    def _latents(self) -> arrivals.Latents:
        by_count = np.argsort(self.y, kind="stable")
        with_events = by_count[self.y[by_count] > 0]
        shapes, mixtures = np.unique(self.y[with_events], return_inverse=True)
        return _arrange(
            rows=np.concatenate([np.arange(self.rows), with_events]),
            mixtures=np.concatenate([np.zeros(self.rows, dtype=int), 1 + mixtures]),
            shapes=np.concatenate([[1.0], shapes]),
            tables=[last_gap_mixture(), *gamma_mixtures(shapes)],
        )

    def _timing(self, eta: Array, stream: Array) -> Call:
        counts = self.y, self._log_counts, self._latents.rows
        return partial(arrivals.draw_last_arrivals, eta, *counts, stream, self._latents.log_times)


class InterarrivalPoisson(_Poisson):
    """Counts with mean ``exp(eta)``, augmented by every gap between a row's events.

    The scheme of Frühwirth-Schnatter and Wagner (2006). Its time and memory grow with the total
    count, which should not pass `MAX_INTERARRIVAL_COUNT`.

    Examples
    --------
    >>> family = InterarrivalPoisson(np.array([0, 3]))
    >>> precision, score = np.empty(2), np.empty(2)
    >>> family.augment(np.zeros(2), np.zeros(1, dtype=np.uint64), precision, score)
    >>> bool((precision > 0).all())
    True
    """

    def __init__(self, counts: Array) -> None:
        super().__init__(counts)
        events = costs.ARRIVAL_GAP * float(self.y.sum()) / max(self.rows, 1)
        self.cost = costs.INTERARRIVAL._replace(sweep=costs.INTERARRIVAL.sweep + events)

    @cached_property
    def _latents(self) -> arrivals.Latents:
        rows = np.repeat(np.arange(self.rows), self.y.astype(np.int64) + 1)
        return _arrange(rows, np.zeros_like(rows), np.ones(1), [published_mixture()])

    def _timing(self, eta: Array, stream: Array) -> Call:
        times, work = self._latents.log_times, np.empty(self.rows)
        return partial(arrivals.draw_all_gaps, eta, self.y, stream, times, work)
