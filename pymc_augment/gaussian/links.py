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
    """

    residuals: Loadings
    total: Array

    @property
    def registers(self) -> Array:
        """All that it reads of the tape."""
        return np.r_[self.residuals.gain, self.total]

    def renumbered(self, number: Array) -> "Links":
        """Return the same on other registers."""
        gain = number[self.residuals.gain].astype(np.int32)
        return Links(self.residuals._replace(gain=gain), number[self.total].astype(np.uint32))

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
    """Where a factor's terms go, among the entries of ``L``, a border, and a corner.

    Attributes
    ----------
    place : ndarray
        Coordinates x levels: each one's turn in the elimination.
    within : ndarray
        Coordinates x coordinates x levels: the entry of each pair in a level.
    terms, weights : ndarray
        Each row ``(entry, a, b)`` adds its weight times the registers ``a`` and ``b``.
    """

    pattern: Pattern
    place: Array
    within: Array
    terms: Array
    weights: Array


def plan_assembly(links: Links, coordinates: Array) -> Assembly:
    """Order the coordinates x levels of a factor, among which are a field's."""
    size, entries = coordinates.size, select(links.residuals, links.residuals.weight != 0)
    number = np.full(coordinates.max() + 2, size)
    number[coordinates.ravel()] = np.arange(size)
    unknown = np.where(entries.coordinate == CONSTANT, size, number[entries.coordinate])
    count = unknown.size
    members = sparse.csr_array((np.ones(count), (entries.target, np.arange(count))))
    a, b = (members.T @ members).tocoo().coords
    is_inside = np.maximum(unknown[a], unknown[b]) < size
    numbers = np.arange(size).reshape(coordinates.shape)
    one, other = np.broadcast_arrays(numbers[:, None], numbers)
    pairs = (np.r_[unknown[e[is_inside]], own.ravel()] for e, own in ((a, one), (b, other)))
    place, pattern = analyse(next(pairs), next(pairs), size)
    high, low = (np.r_[place, size][unknown[own]] for own in (a, b))
    entry = np.where(is_inside, pattern.find(high, low), pattern.rows.size + low)
    terms = np.column_stack([entry, entries.gain[a], entries.gain[b]])[high >= low]
    weights = (entries.weight[a] * entries.weight[b])[high >= low]
    terms, which = np.unique(terms, axis=0, return_inverse=True)
    within = pattern.find(place[one], place[other])
    merged = terms.astype(np.uint32), np.bincount(which.ravel(), weights)
    return Assembly(pattern, place[numbers], within, *merged)
