"""The prior of a Markov field, and how it adds to a sparse precision."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_augment.compiling import Array
from pymc_augment.gaussian.elimination import Pattern, analyse
from pymc_augment.gaussian.loadings import CONSTANT, Loadings, concatenate, select


class Links(NamedTuple):
    """A log prior ``-|r|^2 / 2``, for residuals ``r`` that each join a few coordinates.

    ``total`` holds a register if one more residual is that times the sum of all the coordinates.
    For series, ``in_time`` lists the coordinates of one after another, from early to late; each is
    the latest of at most one residual. For a map it is empty.
    """

    residuals: Loadings
    total: Array
    in_time: Array

    @property
    def registers(self) -> Array:
        """All that it reads of the tape."""
        return np.r_[self.residuals.gain, self.total]

    def renumbered(self, number: Array) -> "Links":
        """Return the same on other registers."""
        gain = number[self.residuals.gain].astype(np.int32)
        total = number[self.total].astype(np.uint32)
        return Links(self.residuals._replace(gain=gain), total, self.in_time)

    def parts(self, members: Array) -> Array:
        """Number the connected part of each of the field's coordinates, which are consecutive."""
        target, coordinate, *_ = select(self.residuals, self.residuals.coordinate != CONSTANT)
        shape, places = (target.max(initial=0) + 1, members.size), (target, coordinate - members[0])
        table = sparse.csr_array((np.ones(target.size), places), shape)
        return connected_components(table.T @ table, directed=False)[1]

    def spelled_out(self, coordinates: Array, first: int) -> Loadings:
        """Return every residual, numbered from ``first`` on."""
        own = self.residuals._replace(target=self.residuals.target + first + 1)
        every = np.broadcast_arrays(first, coordinates.ravel(), self.total[:, None], 1.0)
        return concatenate([Loadings(*map(np.ravel, every)), own])


class Assembly(NamedTuple):
    """Where a factor's terms go among the entries of ``L``.

    The levels' independent coordinates are eliminated first, and then the field.

    Attributes
    ----------
    starts, rows : ndarray
        The whole of ``L``, as in a `Pattern`.
    place : ndarray
        Coordinates x levels: each one's turn in the elimination.
    within : ndarray
        Coordinates x coordinates x levels: the entry of each pair in a level.
    pattern : Pattern or None
        That of a map by itself. A series has a band.
    terms : tuple of ndarray
        The prior's entries, the one or two registers that each multiplies, and their weights.
    """

    starts: Array
    rows: Array
    place: Array
    within: Array
    pattern: Pattern | None
    terms: tuple[Array, ...]


def plan_assembly(links: Links, coordinates: Array) -> Assembly:
    """Order the coordinates x levels of a factor, of which the first are a field's."""
    (size, levels), first = coordinates.shape, int(coordinates[0, 0])
    entries = select(links.residuals, links.residuals.weight != 0)
    if links.in_time.size:
        turn, starts, rows, pattern, terms = _plan_series(entries, links.in_time, first)
    else:
        turn, starts, rows, pattern, terms = _plan_map(entries, first, levels)
    independent = np.arange((size - 1) * levels).reshape(size - 1, levels)
    place = np.vstack([independent.size + turn, independent])
    # An independent coordinate's column holds itself, the later ones of its level, and the field.
    columns = [np.vstack([place[b:], place[:1]]).T for b in range(1, size)]
    lengths = np.repeat(np.arange(size, 1, -1), levels)
    starts = np.r_[np.cumsum(lengths) - lengths, lengths.sum() + starts]
    rows = np.concatenate([*map(np.ravel, columns), independent.size + rows])
    within = np.empty((size, size, levels), int)
    within[0, 0] = starts[place[0]]
    for b in range(1, size):
        for below, c in enumerate([*range(b, size), 0]):
            within[b, c] = within[c, b] = starts[place[b]] + below
    indices = (own.astype(np.uint32) for own in (starts, rows, place, within))
    return Assembly(*indices, pattern, terms)  # type: ignore[arg-type, call-arg]


class _Plan(NamedTuple):
    """An `Assembly` of the field alone."""

    turn: Array
    starts: Array
    rows: Array
    pattern: Pattern | None
    terms: tuple[Array, ...]


def _plan_series(entries: Loadings, in_time: Array, first: int) -> _Plan:
    """Go backwards in time, and give each step's residual a row of `series.factorize`'s prior."""
    steps, is_linear = in_time.size, entries.coordinate != CONSTANT
    turn = np.argsort(in_time[::-1])
    turns = np.where(is_linear, turn[np.maximum(entries.coordinate - first, 0)], steps)
    latest = np.full(entries.target.max(initial=0) + 1, steps)
    np.minimum.at(latest, entries.target, turns)
    lag = turns - latest[entries.target]
    width = int(lag[is_linear].max(initial=0)) + 1
    entry = latest[entries.target] * (width + 1) + np.where(is_linear, lag, width)
    rows = np.minimum(np.arange(steps)[:, None] + np.arange(width), steps - 1).ravel()
    terms = entry.astype(np.uint32), entries.gain.astype(np.uint32), entries.weight
    return _Plan(turn, np.arange(steps + 1) * width, rows, None, terms)


def _plan_map(entries: Loadings, first: int, areas: int) -> _Plan:
    """Order the areas for a sparse factor. The diagonal's terms add up to the row's sum."""
    area, count = entries.coordinate - first, entries.target.size
    shape = entries.target.max(initial=0) + 1, count
    members = sparse.csr_array((np.ones(count), (entries.target, np.arange(count))), shape)
    a, b = (members.T @ members).tocoo().coords
    turn, pattern = analyse(area[a], area[b], areas)
    is_link = turn[area[a]] > turn[area[b]]
    diagonal, link = pattern.starts[turn[area[a]]], pattern.find(turn[area[a]], turn[area[b]])
    a, b = np.r_[a, a[is_link]], np.r_[b, b[is_link]]
    gains = np.sort([entries.gain[a], entries.gain[b]], axis=0)
    # Terms with the same registers are merged, so that those which cancel do so exactly.
    table, which = np.unique(
        np.vstack([np.r_[diagonal, link[is_link]], gains]), axis=1, return_inverse=True
    )
    weights = np.bincount(which.ravel(), entries.weight[a] * entries.weight[b]).astype(float)
    table = np.ascontiguousarray(table[:, weights != 0], np.uint32)
    return _Plan(turn, pattern.starts, pattern.rows, pattern, (*table, weights[weights != 0]))
