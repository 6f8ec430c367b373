"""Gather the entries of a log density by their labels, into a `Forest` and its tables."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_augment.blocks.discrete.forest import Forest
from pymc_augment.compiling import Array
from pymc_augment.reading.labels.labelled import NONE, Labelled
from pymc_augment.tape.reverse import linear
from pymc_augment.tape.reverse.ledger import CONSTANT, CannotRecord, Ledger
from pymc_augment.tape.reverse.linear import Terms
from pymc_augment.tape.reverse.sums import weighted_sums

CIRCLE = "the terms that link its entries close a circle"


class Piece(NamedTuple):
    """Registers whose entries each count with a weight."""

    value: Labelled
    weight: float


class _Entries(NamedTuple):
    """Entry ``n`` adds ``weight`` times column ``column[n]`` to the table of ``owner[n]``."""

    columns: Array
    column: Array
    owner: Array
    weight: float


def forest_of(
    ledger: Ledger, pieces: Sequence[Piece], states: int, first: Array, repeats: Array
) -> tuple[Forest, Array]:
    """Return a forest and the registers of its tables, or raise `CannotRecord`.

    ``repeats`` says how often each label counts, and ``first`` has an entry for each drawn one.
    """
    count = repeats.size
    node, parent = _order(_links(pieces), count)
    parent_of = np.full(count, NONE)
    parent_of[node[parent >= 0]] = node[parent[parent >= 0]]
    is_linked = np.isin(np.arange(count), node)
    singles = [entries for piece in pieces for entries in _singles(piece, states)]
    pairs = [entries for piece in pieces for entries in _pairs(piece, states, parent_of)]
    kind, stand_ins = _kinds(ledger, singles, np.arange(count), count, is_linked)
    children = node[parent >= 0]
    link_of, of_links = _kinds(ledger, pairs, children, count, np.zeros(count, bool))
    by_kind = np.bincount(kind, repeats, stand_ins.size)
    lone = int((~is_linked[stand_ins]).sum())
    forest = Forest(
        states=states,
        kind=kind,
        drawn=first.size,
        lone_repeats=by_kind[:lone],
        linked_repeats=by_kind[lone:],
        node=node,
        parent=parent,
        link=np.maximum(link_of[node], 0),
        first=first,
    )
    tables = (
        [_rest(ledger, pieces)],
        _tables(ledger, singles, stand_ins, count, states, may_run=True).ravel(),
        _tables(ledger, pairs, of_links, count, states**2, may_run=False).T.ravel(),
    )
    return forest, np.concatenate(tables).astype(int)


def _flat(value: Labelled) -> tuple[Array, Array, Array, Array]:
    """Return the table with one axis of columns, and each entry's column and two labels."""
    table = value.table.reshape(*value.table.shape[:2], -1)
    return table, value.numbering().ravel(), value.scope.first.ravel(), value.scope.second.ravel()


def _rest(ledger: Ledger, pieces: Sequence[Piece]) -> int:
    """Record the sum of the entries that hold no label."""
    terms = [np.empty(0, int)]
    for value, weight in pieces:
        table, column, first, second = _flat(value)
        if (plain := table[0, 0, column[(first == NONE) & (second == NONE)]]).size:
            terms.append(ledger.apply("mul", ledger.constants(weight), plain))
    return linear.log_density(ledger, np.r_[np.concatenate(terms), ledger.constants(0.0)])


def _singles(piece: Piece, states: int) -> Iterator[_Entries]:
    table, column, first, second = _flat(piece.value)
    for label, other, columns in ((first, second, table[:, 0]), (second, first, table[0])):
        if (chosen := (label != NONE) & (other == NONE)).any():
            columns = np.broadcast_to(columns, (states, table.shape[2]))
            yield _Entries(columns, column[chosen], label[chosen], piece.weight)


def _pairs(piece: Piece, states: int, parent_of: Array) -> Iterator[_Entries]:
    """Yield the entries with two labels. Each is the child's, with the parent's axis first."""
    table, column, first, second = _flat(piece.value)
    for parent, child, turned in ((first, second, table), (second, first, table.swapaxes(0, 1))):
        if (chosen := (parent != NONE) & (child != NONE) & (parent_of[child] == parent)).any():
            columns = np.broadcast_to(turned, (states, states, table.shape[2]))
            yield _Entries(
                columns.reshape(states**2, -1), column[chosen], child[chosen], piece.weight
            )


def _links(pieces: Sequence[Piece]) -> Array:
    """Return the distinct pairs of labels that share an entry, as two rows."""
    keys = [np.empty(0, np.int64)]
    for value, _ in pieces:
        first, second = (labels.astype(np.int64) for labels in value.scope)
        both = (first != NONE) & (second != NONE)
        keys.append((np.minimum(first, second) << 32 | np.maximum(first, second))[both])
    return np.stack(np.divmod(np.unique(np.concatenate(keys)), 2**32))


def _order(links: Array, count: int) -> tuple[Array, Array]:
    """Return the linked labels with each before its parent, and the parents' places."""
    if not links.size:
        return np.empty(0, int), np.empty(0, int)
    labels, degrees = np.unique(links, return_counts=True)
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), (count + 1, count + 1))
    tree = csgraph.connected_components(graph, directed=False)[1][labels]
    # A tree's root is its first leaf, so that a chain's parents are its earlier states.
    ranked = np.argsort(degrees > 1, kind="stable")
    roots = labels[ranked[np.unique(tree[ranked], return_index=True)[1]]]
    if links.shape[1] != labels.size - roots.size:
        raise CannotRecord(CIRCLE)
    # A line through the roots joins the trees, and is cut again below.
    joined = np.hstack([links, [np.r_[count, roots[:-1]], roots]])
    graph = sparse.csr_array((np.ones(joined.shape[1]), tuple(joined)), graph.shape)
    order, above = csgraph.breadth_first_order(graph, count, directed=False)
    above[roots], tree_of = count, np.zeros(count + 1, int)
    tree_of[labels] = tree
    node = order[1:][np.argsort(tree_of[order[1:]], kind="stable")][::-1]
    place = np.full(count + 1, NONE)
    place[node] = np.arange(node.size)
    return node.astype(int), place[above[node]]


def _mixed(bits: Array) -> Array:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _kinds(
    ledger: Ledger, every: Sequence[_Entries], owners: Array, count: int, goes_last: Array
) -> tuple[Array, Array]:
    """Return the kind of each label's table, and a label of each kind.

    Two tables are alike if their 64-bit digests are. Among a million, chance alone would confuse
    two about once in 40 million models.
    """
    digests = goes_last.astype(np.uint64)
    for columns, column, owner, weight in every:
        is_number = ledger.operation[columns] == CONSTANT
        bits = np.where(
            is_number,
            ledger.low[columns].view(np.uint64),
            _mixed(columns.astype(np.uint64) + np.uint64(1)),
        )
        salts = _mixed(
            np.arange(1, 1 + len(columns), dtype=np.uint64) + np.float64(weight).view(np.uint64)
        )
        by_column = _mixed(_mixed(_mixed(bits) + salts[:, None]).sum(axis=0))
        np.add.at(digests, owner, by_column[column])
    _, firsts, which = np.unique(digests[owners], return_index=True, return_inverse=True)
    order = np.lexsort((owners[firsts], goes_last[owners[firsts]]))
    kind = np.full(count, NONE)
    kind[owners] = np.argsort(order)[which]
    return kind, owners[firsts[order]]


def _tables(
    ledger: Ledger, every: Sequence[_Entries], owners: Array, count: int, rows: int, may_run: bool
) -> Array:
    """Record rows x owners of sums. They are taken along the longer axis, for long loops."""
    place = np.full(count, NONE)
    place[owners] = np.arange(owners.size)
    registers, belongs = [np.empty((rows, 0), int)], [np.empty(0, int)]
    weights: list[Array] = [np.empty(0)]
    for columns, column, owner, weight in every:
        is_kept = place[owner] != NONE
        keys, uses = np.unique(
            column[is_kept] * owners.size + place[owner[is_kept]], return_counts=True
        )
        registers.append(columns[:, keys // owners.size])
        belongs.append(keys % owners.size)
        weights.append(weight * uses)
    table, owner_of, by = np.hstack(registers), np.concatenate(belongs), np.concatenate(weights)
    found = np.empty((rows, owners.size), int)
    if owners.size >= rows:
        for row in range(rows):
            found[row] = weighted_sums(ledger, Terms(owner_of, table[row], by), owners.size)
        return found
    for number in range(owners.size):
        own = table[:, owner_of == number]
        terms = Terms(
            np.arange(rows).repeat(own.shape[1]), own.ravel(), np.tile(by[owner_of == number], rows)
        )
        found[:, number] = weighted_sums(ledger, terms, rows, may_run)
    return found
