"""Find the hyperparameters that are independent given the rest, since each has rows of its own."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_augment.blocks.regression.posterior.description import (
    Batch,
    Description,
    Predictor,
    registers_of,
)
from pymc_augment.compiling import Array
from pymc_augment.entries import PADDING
from pymc_augment.gaussian.design import widen
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.loadings import CONSTANT
from pymc_augment.gaussian.sparse import SparseColumns

_MOST_BATCHES, _LEAST_BLOCKS = 16, 3  # For one variable; and how many sets a batch must average.
_MOST_HYPERS, _MOST_COORDINATES = 8, 4  # In one set.


def independent(chosen: Array, touched: sparse.csr_array) -> list[Array]:
    """Deal some rows of a matrix into batches, within which no two share a column."""
    last, batch = np.zeros(touched.shape[1], int), np.zeros(touched.shape[0], int)
    for j in chosen.tolist():
        columns = touched.indices[touched.indptr[j] : touched.indptr[j + 1]]
        last[columns] = batch[j] = last[columns].max(initial=0) + 1
    return [np.flatnonzero(batch == number + 1) for number in range(batch.max(initial=0))]


def find_batches(
    description: Description, variables: Sequence[Array]
) -> tuple[list[Array], list[Batch]]:
    """Return those of some sets of hyperparameters that are local, and batches that hold them."""
    local, tables = [], []
    for hypers in variables:
        if (rows := _rows_of(description, hypers)) is not None:
            members, touched = _sets(description, hypers, rows)
            count = len(independent(np.arange(members.shape[0]), touched))
            if count <= min(_MOST_BATCHES, members.shape[0] / _LEAST_BLOCKS):
                local.append(hypers)
                tables.append(rows)
    if not local:
        return [], []
    hypers = np.concatenate(local)
    members, touched = _sets(description, hypers, sparse.vstack(tables, format="csr"))
    return local, [
        _batch(description, hypers, members[chosen], touched[chosen])
        for chosen in independent(np.arange(members.shape[0]), touched)
    ]


def _pattern(rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(np.size(rows)), (np.ravel(rows), np.ravel(columns))), shape)


def _rows_of(description: Description, hypers: Array) -> sparse.csr_array | None:
    """Return hyperparameters x rows that they reach, unless too many share a row."""
    count, tape = description.predictors[0].design.rows, description.tape
    reached, parts, start = tape.ancestry.reached(hypers.tolist()), list[Sequence[Array]](), 0
    for outcome in description.outcomes:
        rows, entries = outcome.families[0].shape_rows(np.flatnonzero(reached[outcome.shape]))
        parts.append((start + rows, outcome.shape[entries]))
        start += outcome.families[0].rows
    for predictor in description.predictors:
        if (dense := _dense_pairs(predictor, reached)) is None:
            return None
        parts += [dense, *((moving.rows, moving.gain) for moving in predictor.moving)]
        for group in predictor.groups:
            if isinstance(group, Factor):
                for slot, effect in np.argwhere(reached[group.gain].any(axis=2)):
                    used_rows = np.flatnonzero((group.weights[slot] != 0) | group.moves)
                    parts.append((used_rows, group.gain[slot, effect, group.level[used_rows]]))
            elif isinstance(group, SparseColumns):
                parts.append((group.rows, np.repeat(group.gain, np.diff(group.starts.astype(int)))))
            elif reached[registers_of(group)].any():
                return None
    rows, gains = (
        np.concatenate([np.ravel(pair[k]) for pair in parts]).astype(int) for k in (0, 1)
    )
    used, which = np.unique(gains[reached[gains]], return_inverse=True)
    table = tape.ancestry.table(used, description.hypers)[:, hypers]
    if np.diff(table.indptr).max(initial=0) > _MOST_BATCHES * _MOST_HYPERS:
        return None
    return (table.T @ _pattern(which, rows[reached[gains]], (used.size, count))).tocsr()


def _dense_pairs(predictor: Predictor, reached: Array) -> tuple[Array, Array] | None:
    """Return rows and the gains of the dense columns that are not zero there."""
    design, loadings = predictor.design, predictor.loadings
    columns, gains = (column[reached[loadings.gain]] for column in (loadings.target, loadings.gain))
    rows, entries = [], []
    for start, tile in zip(design.bounds, design.tiles, strict=False):
        filled = widen(tile) != 0
        for moving in (each for each in predictor.moving if each.out is tile[-1][0]):
            filled[tile[-1][1] :].flat[moving.place] = True
        if filled.sum(axis=1)[columns].sum() > _MOST_BATCHES * _MOST_HYPERS * filled.shape[1]:
            return None
        entry, row = np.nonzero(filled[columns])
        rows.append(start + row)
        entries.append(entry)
    return np.concatenate(rows), gains[np.concatenate(entries)]


def _sets(
    description: Description, hypers: Array, rows: sparse.csr_array
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Join hyperparameters with the same rows. Return sets x them, and x rows and prior terms."""
    tape, marks = description.tape, np.random.default_rng(0).integers(2**40, size=rows.shape[1])
    keys = np.where(np.diff(rows.indptr), (rows > 0).astype(int) @ marks, -np.arange(hypers.size))
    order = np.argsort(keys, kind="stable")
    rank = np.arange(hypers.size) - np.searchsorted(keys[order], keys[order])
    member_set = np.cumsum(rank % _MOST_HYPERS == 0) - 1
    members = _pattern(member_set, order, (member_set[-1] + 1, hypers.size))
    members = members[np.argsort(members.indices[members.indptr[:-1]])]
    terms = tape.ancestry.table(tape.prior_terms, description.hypers)[:, hypers].T
    return members, (members @ sparse.hstack([rows, terms])).tocsr()


def _batch(
    description: Description, hypers: Array, members: sparse.csr_array, touched: sparse.csr_array
) -> Batch:
    size, count = description.prior.kind.size, description.predictors[0].design.rows
    sets = [size + hypers[indices] for indices in np.split(members.indices, members.indptr[1:-1])]
    followers = _followers(description, hypers, members)
    for number, indices in enumerate(np.split(followers.indices, followers.indptr[1:-1])):
        if indices.size <= _MOST_COORDINATES:
            sets[number] = np.r_[sets[number], indices]
    entries = np.full((len(sets), max(map(len, sets))), PADDING)
    for row, indices in zip(entries, sets, strict=True):
        row[: indices.size] = indices
    rows, terms = touched[:, :count].sorted_indices(), touched[:, count:].tocoo()
    pairs = rows.indptr, rows.indices, description.tape.prior_terms[terms.col], terms.row
    return Batch(entries.T.copy(), *(indices.astype(np.uint32) for indices in pairs))


def _followers(
    description: Description, hypers: Array, members: sparse.csr_array
) -> sparse.csr_array:
    """Return sets x the coordinates that reach the rows only times a function of that set."""
    coordinates, gains = description.gains
    coordinates, gains = coordinates[coordinates != CONSTANT], gains[coordinates != CONSTANT]
    size = description.prior.kind.size
    behind = members @ description.tape.ancestry.table(gains, description.hypers)[:, hypers].T
    shares = (
        (behind > 0) @ _pattern(np.arange(gains.size), coordinates, (gains.size, size))
    ).tocoo()
    is_free = np.ones(size, bool)
    for group in (group for predictor in description.predictors for group in predictor.groups):
        is_free[group.coordinates] = not isinstance(group, Factor) or group.is_free
    whole = (shares.data == np.bincount(coordinates, minlength=size)[shares.col]) & is_free[
        shares.col
    ]
    whole &= np.bincount(shares.col, minlength=size)[shares.col] == 1
    return _pattern(shares.row[whole], shares.col[whole], shares.shape)
