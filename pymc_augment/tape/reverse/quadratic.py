"""Find groups of registers in which a log density is a sum of squares, and integrate them out."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_augment.compiling import Array
from pymc_augment.tape.reverse import linear
from pymc_augment.tape.reverse.layout import needed
from pymc_augment.tape.reverse.ledger import CONSTANT, INPUT, Batch, CannotRecord, Ledger
from pymc_augment.tape.reverse.linear import Terms
from pymc_augment.tape.reverse.operations import ADD, MUL, SUB
from pymc_augment.tape.reverse.sums import weighted_sums
from pymc_augment.tape.tape import ONE, ZERO

NONE = -1
NOT_NORMAL = "it is not normal given the other variables"


class Squares(NamedTuple):
    """A log density is the sum of ``others``, and of ``weights`` times the ``residuals``' squares.

    The residuals are linear in the unknowns. ``group`` says which set of those each holds, and
    ``entries`` is slots x groups of the unknowns' numbers, or `NONE`.
    """

    others: Terms
    residuals: Array
    weights: Array
    group: Array
    entries: Array


def behind(ledger: Ledger, unknowns: Array) -> Array:
    """Return for each register the number of some unknown that it holds, or `NONE`."""
    held = np.full(ledger.size, NONE)
    held[unknowns] = np.arange(unknowns.size)
    for batch in _computed(ledger):
        own = slice(batch.start, batch.stop)
        if batch.factors is not None:
            left, right = (held[factor] for factor in batch.factors)
            found = np.maximum.outer(left.max(axis=1), right.max(axis=0)).ravel()
        else:
            found = held[ledger.operands[own]].max(axis=1)
            if batch.is_sequence:
                found[:] = found.max()
        held[own] = np.maximum(held[own], found)
    return held


def _computed(ledger: Ledger) -> list[Batch]:
    return [
        batch
        for batch in ledger.batches
        if batch.stop > batch.start and ledger.operation[batch.start] not in (CONSTANT, INPUT)
    ]


def squares_in(ledger: Ledger, terms: Terms, unknowns: Array, most_slots: int) -> Squares:
    """Sort the terms of an expanded sum, or raise `CannotRecord`."""
    held = behind(ledger, unknowns)
    chosen = terms.take(holds := held[terms.register] != NONE)
    residuals, others = ledger.operands[chosen.register, :2].T
    are_squares = (ledger.operation[chosen.register] == MUL) & (residuals == others)
    if not (are_squares & (chosen.weight < 0)).all() or not residuals.size:
        raise CannotRecord(NOT_NORMAL)
    first, second = linear_links(ledger, unknowns, residuals)
    graph = sparse.coo_array((np.ones(first.size), (first, second)), (unknowns.size,) * 2)
    count, group = csgraph.connected_components(graph, directed=False)
    order = np.argsort(group, kind="stable")
    slot = np.arange(order.size) - np.searchsorted(group[order], group[order])
    if slot.max() >= most_slots:
        raise CannotRecord(f"over {most_slots} of its entries are tied together")
    entries = np.full((slot.max() + 1, count), NONE)
    entries[slot, group[order]] = order
    return Squares(terms.take(~holds), residuals, chosen.weight, group[held[residuals]], entries)


def linear_links(ledger: Ledger, unknowns: Array, results: Array) -> Array:
    """Return the pairs of unknowns that some results join, which must be linear in them."""
    held = behind(ledger, unknowns)
    steps = _between(ledger, unknowns, results, held)
    return np.hstack([np.empty((2, 0), int), *(_links(ledger, *step, held) for step in steps)])


def sole_groups(ledger: Ledger, unknowns: Array, registers: Array) -> Array:
    """Return the column of the unknowns that each register holds, or `NONE`; never two."""
    slots, count = unknowns.shape
    last, first = (
        behind(ledger, each.T.ravel())[registers] for each in (unknowns, unknowns[:, ::-1])
    )
    if ((last != NONE) & (last // slots != count - 1 - first // slots)).any():
        raise CannotRecord("a term holds the effects of several groups")
    return last // slots


def _between(
    ledger: Ledger, unknowns: Array, results: Array, held: Array
) -> list[tuple[Batch, Array]]:
    """Return, in order, the registers on the ways from the unknowns to some results."""
    is_between = needed(ledger, results)[0] & (held != NONE)
    is_between[unknowns] = False
    found = [(b, b.start + np.flatnonzero(is_between[b.start : b.stop])) for b in _computed(ledger)]
    return [(batch, registers) for batch, registers in found if registers.size]


def _links(ledger: Ledger, batch: Batch, registers: Array, held: Array) -> Array:
    """Return the pairs of unknowns that a linear step joins, or raise `CannotRecord`."""
    if batch.factors is not None:
        left, right = held[batch.factors[0]], held[batch.factors[1]].T
        if left.max() != NONE and right.max() != NONE:
            raise CannotRecord(NOT_NORMAL)
        rows = left if left.max() != NONE else right
        pairs = np.stack(np.broadcast_arrays(rows, rows.max(axis=1, keepdims=True))).reshape(2, -1)
    else:
        operation, pairs = ledger.operation[batch.start], held[ledger.operands[registers, :2]].T
        is_linear = operation in (ADD, SUB) or (
            operation == MUL and (pairs.min(axis=0) == NONE).all()
        )
        if batch.is_sequence or not is_linear:
            raise CannotRecord(NOT_NORMAL)
    return pairs[:, pairs.min(axis=0) != NONE]


def slopes(ledger: Ledger, unknowns: Array, entries: Array, results: Array) -> Array:
    """Return a row of some linear results' values at zero, and one of their slopes in each slot."""
    held, slots = behind(ledger, unknowns), len(entries)
    table = np.full((1 + slots, ledger.size), ZERO, np.int32)
    table[0] = np.arange(ledger.size)
    table[0, unknowns] = ZERO
    for slot, own in enumerate(entries):
        table[1 + slot, unknowns[own[own != NONE]]] = ONE
    for batch, registers in _between(ledger, unknowns, results, held):
        for row in table:
            if batch.factors is not None:
                left, right = (row[f] if held[f].max() != NONE else f for f in batch.factors)
                is_zero = (left == ZERO).all() or (right == ZERO).all()
                found = ZERO if is_zero else ledger.product(left, right).ravel()
                row[batch.start : batch.stop] = found
                continue
            operation, (a, b) = ledger.operation[batch.start], ledger.operands[registers, :2].T
            if operation == MUL:
                moving, factor = np.where(held[a] != NONE, [a, b], [b, a])
                row[registers] = ledger.apply("mul", row[moving], factor)
            else:
                row[registers] = ledger.apply("add" if operation == ADD else "sub", row[a], row[b])
    return table[:, results].astype(int)


def normal_equations(ledger: Ledger, squares: Squares, table: Array) -> tuple[Array, Array]:
    """Return each group's precision, and that times its mean, from the residuals' `slopes`."""
    (slots, count), weights = squares.entries.shape, -2 * squares.weights

    def sums(one: Array, other: Array) -> Array:
        counts = (one != ZERO) & (other != ZERO)
        products = ledger.apply("mul", one[counts], other[counts])
        return weighted_sums(ledger, Terms(squares.group[counts], products, weights[counts]), count)

    precision = np.empty((count, slots, slots), int)
    for j, k in zip(*np.tril_indices(slots), strict=True):
        precision[:, j, k] = precision[:, k, j] = sums(table[1 + j], table[1 + k])
    for slot in range(slots):  # One that a group lacks stands for a standard normal.
        precision[squares.entries[slot] == NONE, slot, slot] = ONE
    pulls = np.stack([sums(table[1 + j], table[0]) for j in range(slots)], axis=1)
    return precision, ledger.apply("sub", ZERO, pulls)


def integral(ledger: Ledger, squares: Squares, least: Array, log_sds: Array) -> int:
    """Record the log of the integral over the unknowns, given the `least_squares`."""
    others, is_real = squares.others, squares.entries != NONE
    terms = [
        ledger.apply("mul", ledger.constants(others.weight), others.register),
        log_sds[is_real],
    ]
    terms.append(ledger.constants([0.5 * math.log(2 * math.pi) * is_real.sum()]))
    return linear.log_density(ledger, np.concatenate([*terms, least]))


def least_squares(ledger: Ledger, squares: Squares, table: Array, means: Array) -> Array:
    """Record the weighted squares at slots x groups of means, where nothing large has to cancel."""
    unknowns = (squares.entries != NONE).sum(axis=0)
    if np.array_equal(np.bincount(squares.group, minlength=unknowns.size), unknowns):
        return np.empty(0, int)  # The means fit them all.
    residuals = table[0].copy()
    for slope, mean in zip(table[1:], means, strict=True):
        counts = slope != ZERO
        change = ledger.apply("mul", slope[counts], mean[squares.group[counts]])
        residuals[counts] = ledger.apply("add", residuals[counts], change)
    squared = ledger.apply("mul", residuals, residuals)
    return ledger.apply("mul", ledger.constants(squares.weights), squared)
