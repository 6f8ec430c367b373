"""Find the factors among the entries that reach a predictor through indices."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_augment.compiling import Array
from pymc_augment.entries import PADDING
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.loadings import Loadings, select
from pymc_augment.gaussian.sparse import SparseColumns
from pymc_augment.reading.affine.flatten import number_atoms
from pymc_augment.reading.limits import MOST_EFFECTS, SMALL
from pymc_augment.tape.tape import ZERO

MOST_SLOTS = max(SMALL * (SMALL + 1) // 2, 2 * MOST_EFFECTS)


@dataclass(frozen=True)
class Draft:
    """A factor, and the rows that it reaches."""

    factor: Factor
    present: Array


def tabulate(entries: Loadings, rows: int) -> tuple[sparse.csr_array, Array, Array]:
    """Return rows x atoms of weights, and each atom's coordinate and gain."""
    atom, coordinates, gains = number_atoms(entries)
    table = sparse.csr_array((entries.weight, (entries.target, atom)), (rows, coordinates.size))
    table.sum_duplicates()
    return table, coordinates, gains


def rank_within(group: Array) -> Array:
    """Number the members of each group from zero."""
    order = np.argsort(group, kind="stable")
    rank = np.empty(group.size, int)
    rank[order] = np.arange(group.size) - np.searchsorted(group[order], group[order])
    return rank


def as_factor(entries: Loadings, rows: int) -> Draft | None:
    """Return the factor whose levels are the sets of coordinates that share rows, if small."""
    table, coordinates, gains = tabulate(entries, rows)
    distinct, member = np.unique(coordinates, return_inverse=True)
    counts = np.diff(table.indptr)
    row, present = np.repeat(np.arange(rows), counts), counts > 0
    level_of = np.arange(distinct.size)
    if counts.max() > 1:
        ends = member[table.indices[table.indptr[row]]], member[table.indices]
        links = sparse.coo_array((np.ones(row.size, bool), ends), (distinct.size,) * 2)
        level_of = connected_components(links, directed=False)[1]
    position, slot = rank_within(level_of), rank_within(level_of[member])
    # A factor stores every slot for every row, which is a waste where rows use few of them.
    wasteful = position.max() >= SMALL and (slot.max() + 1) * present.sum() > 4 * table.nnz
    if position.max() >= MOST_EFFECTS or slot.max() >= MOST_SLOTS or wasteful:
        return None
    level, weights = np.zeros(rows, np.uint32), np.zeros((slot.max() + 1, rows))
    level[row] = level_of[member][table.indices]
    weights[slot[table.indices], row] = table.data
    chosen = np.full((position.max() + 1, level_of.max() + 1), PADDING)
    chosen[position, level_of] = distinct
    gain = np.full((len(weights), *chosen.shape), ZERO)
    gain[slot, position[member], level_of[member]] = gains
    return Draft(Factor(level, weights, gain, chosen), present)


def as_crossed(entries: Loadings, rows: int) -> list[Draft] | None:
    """Split dummy columns side by side, where each row's k-th entry belongs to the k-th factor."""
    table, coordinates, gains = tabulate(entries, rows)
    counts = np.diff(table.indptr)
    if counts.min() != counts.max() or counts[0] > SMALL:
        return None
    atoms, weights = table.indices.reshape(rows, -1).T, table.data.reshape(rows, -1).T
    if (coordinates[atoms.max(axis=1)[:-1]] >= coordinates[atoms.min(axis=1)[1:]]).any():
        return None
    found = (
        as_factor(Loadings(np.arange(rows), coordinates[atom], gains[atom], weight), rows)
        for atom, weight in zip(atoms, weights, strict=True)
    )
    drafts = [draft for draft in found if draft is not None]
    return drafts if len(drafts) == len(atoms) else None


def as_index(entries: Loadings, rows: int, members: Array) -> Draft | None:
    """Return the factor whose levels are ``members``, with or without rows, if they form one."""
    entries = select(
        entries, (entries.coordinate >= members[0]) & (entries.coordinate <= members[-1])
    )
    draft = as_factor(entries, rows) if entries.target.size else None
    if draft is None or draft.factor.gain.shape[:2] != (1, 1):
        return None
    factor = draft.factor
    place = factor.coordinates[0] - members[0]
    # A level with no rows may take any gain; its neighbours' keeps one scale for the whole set.
    gain = np.full((1, 1, members.size), factor.gain.flat[0])
    gain[0, 0, place] = factor.gain[0, 0]
    level = place[factor.level].astype(np.uint32)
    return Draft(Factor(level, factor.weights, gain, members[None]), draft.present)


def as_sparse(entries: Loadings, rows: int) -> SparseColumns | None:
    """Return the entries as sparse columns, if each coordinate has one gain."""
    table, coordinates, gains = tabulate(entries, rows)
    if (np.diff(coordinates) == 0).any():
        return None
    columns = table.tocsc()
    starts, indices = (array.astype(np.uint32) for array in (columns.indptr, columns.indices))
    return SparseColumns(starts, indices, columns.data, gains.astype(np.uint32), coordinates)


def merge(drafts: list[Draft]) -> list[Factor]:
    """Join the factors that group the rows alike, so an intercept and a slope move together."""
    merged: list[Draft] = []
    for draft in drafts:
        for number, earlier in enumerate(merged):
            if (both := _joined(earlier, draft)) is not None:
                merged[number] = both
                break
        else:
            merged.append(draft)
    return [_without_repeated_slots(draft.factor) for draft in merged]


def _joined(first: Draft, second: Draft) -> Draft | None:
    a, b = first.factor, second.factor
    if not (a.is_free and b.is_free) or a.gain.shape[2] != b.gain.shape[2]:
        return None
    if a.gain.shape[1] + b.gain.shape[1] > MOST_EFFECTS:
        return None
    host, guest = (second, first) if (second.present > first.present).any() else (first, second)
    return None if (moved := on_levels_of(host, guest)) is None else side_by_side(host, moved)


def on_levels_of(host: Draft, guest: Draft) -> Factor | None:
    """Renumber a factor's levels, if each lies within a level of the host that holds no other.

    The host may reach more rows, as a covariate's true value does when it is also measured.
    """
    own, levels = guest.factor, host.factor.gain.shape[2]
    if own.zero_sum or (guest.present > host.present).any():
        return None
    mine, theirs = own.level[guest.present], host.factor.level[guest.present]
    home = np.zeros(own.gain.shape[2], int)
    home[mine] = theirs
    if (home[mine] != theirs).any() or np.unique(home).size < home.size:
        return None
    gain = np.full((*own.gain.shape[:2], levels), ZERO)
    coordinates = np.full((len(own.coordinates), levels), PADDING)
    gain[..., home], coordinates[:, home] = own.gain, own.coordinates
    return own._replace(gain=gain, coordinates=coordinates)


def side_by_side(first: Draft, b: Factor) -> Draft:
    """Add the effects of a factor with the same levels, with `ZERO` off the diagonal blocks."""
    a = first.factor
    slots, effects, _ = a.gain.shape
    gain = np.pad(a.gain, [(0, len(b.gain)), (0, b.gain.shape[1]), (0, 0)], constant_values=ZERO)
    gain[slots:, effects:] = b.gain
    weights, coordinates = map(np.vstack, ([a.weights, b.weights], [a.coordinates, b.coordinates]))
    return Draft(a._replace(weights=weights, gain=gain, coordinates=coordinates), first.present)


def _without_repeated_slots(factor: Factor) -> Factor:
    gain, kept = factor.gain.copy(), list(range(len(factor.gain)))
    for a, b in combinations(range(len(gain)), 2):
        apart = a in kept and b in kept and ((gain[a] == ZERO) | (gain[b] == ZERO)).all()
        if apart and np.array_equal(factor.weights[a], factor.weights[b]):
            gain[a] = np.where(gain[a] == ZERO, gain[b], gain[a])
            kept.remove(b)
    gain = np.ascontiguousarray(gain[kept], np.uint32)
    return factor._replace(weights=factor.weights[kept], gain=gain)
