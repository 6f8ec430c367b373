"""Shorten a sum of registers, by looking through the linear steps that lead to them.

A log density is a sum over rows of many small terms. As a weighted sum of its nonlinear parts it
takes far fewer passes, and the squares of many linear residuals come down to a few.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_augment.compiling import Array
from pymc_augment.tape.reverse.ledger import CONSTANT, PRODUCT, Ledger, is_uniform
from pymc_augment.tape.reverse.operations import ADD, MUL, SUB, SWITCH
from pymc_augment.tape.tape import ONE, ZERO

_LEAST_SQUARES, _MOST_FACTORING, _CHUNK = 64, 2e9, 8192
_ROW_COST = 10  # What a residual costs, in entries of a matrix.
_MOST_ENTRIES = 20_000_000


class Terms(NamedTuple):
    """Some sums: each entry adds a ``weight`` times a ``register`` to the sum of its ``row``."""

    row: Array
    register: Array
    weight: Array

    def take(self, chosen: Array) -> "Terms":
        return Terms(*(column[chosen] for column in self))


def log_density(ledger: Ledger, registers: Array) -> int:
    """Record the sum of some registers, as minus infinity wherever one of them is."""
    terms = Terms(np.zeros(registers.size, int), registers, np.ones(registers.size))
    requirements: list[Array] = []
    with np.errstate(all="ignore"):
        terms = expanded(ledger, terms, requirements)
    parts = []
    for of_batch in np.split(
        np.arange(terms.row.size), 1 + np.flatnonzero(np.diff(ledger.batch[terms.register]))
    ):
        _, members, weights = terms.take(of_batch)
        squares = _sum_of_squares(ledger, members, weights)
        parts.append(_weighted(ledger, members, weights) if squares is None else squares)
    total = ledger.total(np.array(parts, int))
    conditions = separated(ledger, np.concatenate([np.empty(0, int), *requirements]))
    if conditions.size:
        all_hold = ledger.apply("eq", ledger.total(conditions), ledger.constants(conditions.size))
        total = ledger.apply("switch", all_hold, total, ledger.constants(-np.inf))
    return int(total)


def _weighted(ledger: Ledger, registers: Array, weights: Array) -> int:
    return int(ledger.product(ledger.constants(weights)[None], registers[:, None])[0, 0])


def separated(ledger: Ledger, conditions: Array) -> Array:
    """Split each "and" among some truth values, and drop those that bounds show to hold."""
    while True:
        conditions = np.unique(conditions[~(ledger.low[conditions] > 0)])
        sides = ledger.operands[conditions, :2]
        is_and = (ledger.operation[conditions] == MUL) & (ledger.high[sides] <= 1).all(axis=1)
        is_and &= (ledger.low[sides] >= 0).all(axis=1)
        if not is_and.any():
            return conditions
        conditions = np.r_[conditions[~is_and], sides[is_and].ravel()]


def expanded(ledger: Ledger, terms: Terms, requirements: list[Array] | None = None) -> Terms:
    """Return the same sums in terms of registers that are not linear in others, and of `ONE`.

    With ``requirements``, a switch to minus infinity adds its condition to those, and is opened.
    """
    is_sequence = np.array([batch.is_sequence for batch in ledger.batches])
    done = []
    while terms.row.size:
        terms = _merged(terms)
        row, register, weight = terms
        operation, (a, b, c) = ledger.operation[register], ledger.operands[register].T
        operation = np.where(is_sequence[ledger.batch[register]], PRODUCT - 1, operation)
        first, second = ledger.known_values(a), ledger.known_values(b)
        is_sum = (operation == ADD) | (operation == SUB)
        scales_second = (operation == MUL) & np.isfinite(first)
        scales_first = (operation == MUL) & np.isfinite(second) & ~scales_second
        steps = [
            (is_sum, a, weight),
            (is_sum, b, np.where(operation == SUB, -weight, weight)),
            (scales_second, b, weight * first),
            (scales_first, a, weight * second),
        ]
        if requirements is not None:
            is_switch = (operation == SWITCH) & (weight > 0)
            must_hold = is_switch & (ledger.known_values(c) == -np.inf)
            must_fail = is_switch & (second == -np.inf) & ~must_hold
            requirements += a[must_hold], ledger.apply("sub", ONE, a[must_fail])
            steps += (must_hold, b, weight), (must_fail, c, weight)
        is_left = ~np.any([chosen for chosen, _, _ in steps], axis=0)
        opened = [Terms(row, to, by).take(chosen) for chosen, to, by in steps]
        for number in np.unique(ledger.batch[register[operation == PRODUCT]]):
            of_batch = ledger.batch[register] == number
            if (through := _through_product(ledger, number, terms.take(of_batch))) is not None:
                opened.append(through)
                is_left &= ~of_batch
        is_number = operation == CONSTANT
        weight = weight * np.where(is_number, ledger.low[register], 1.0)
        done.append(Terms(row, np.where(is_number, ONE, register), weight).take(is_left))
        terms = _joined(opened)
    return _merged(_joined([terms, *done]))


def _through_product(ledger: Ledger, number: int, terms: Terms) -> Terms | None:
    batch = ledger.batches[number]
    assert batch.factors is not None
    left, right = batch.factors
    if terms.row.size * len(right) > _MOST_ENTRIES:
        return None
    rows, columns = np.divmod(terms.register - batch.start, right.shape[1])
    for fixed, moving in ((left[rows], right.T[columns]), (right.T[columns], left[rows])):
        if np.isfinite(numbers := ledger.known_values(fixed)).all():
            weights = terms.weight[:, None] * numbers
            return Terms(terms.row.repeat(len(right)), moving.ravel(), weights.ravel())
    return None


def _joined(parts: list[Terms]) -> Terms:
    return Terms(*map(np.concatenate, zip(*parts, strict=True)))


def _merged(terms: Terms) -> Terms:
    """Add up the entries of one row and register. They come out in the order of the registers."""
    span = terms.row.max(initial=0) + 1
    keys, which = np.unique(terms.register.astype(int) * span + terms.row, return_inverse=True)
    weights = np.bincount(which, terms.weight, keys.size)
    return Terms(keys % span, keys // span, weights).take(weights != 0)


def _sum_of_squares(ledger: Ledger, members: Array, weights: Array) -> int | None:
    """Record a weighted sum of squared residuals by their QR factor, if that is shorter."""
    residuals, others = ledger.operands[members, :2].T
    if members.size < _LEAST_SQUARES or (ledger.operation[members] != MUL).any():
        return None
    if (residuals != others).any() or not (weights < 0).all():
        return None
    scale = np.array(ONE)
    if (ledger.operation[residuals] == MUL).all():
        one, other = ledger.operands[residuals, :2].T
        if is_uniform(one) or is_uniform(other):
            scale, residuals = (one[0], other) if is_uniform(one) else (other[0], one)
    terms = expanded(ledger, Terms(np.arange(members.size), residuals, np.sqrt(-weights)))
    leaves, columns = np.unique(terms.register, return_inverse=True)
    if not 0 < leaves.size**2 < min(_ROW_COST * members.size, _MOST_FACTORING / members.size):
        return None
    if not np.isfinite(terms.weight).all():
        return None
    matrix = sparse.csr_array((terms.weight, (terms.row, columns)), (members.size, leaves.size))
    root = np.empty((0, leaves.size))
    for start in range(0, members.size, _CHUNK):
        stacked = np.vstack([root, matrix[start : start + _CHUNK].toarray()])
        root = np.asarray(np.linalg.qr(stacked, mode="r"))
    short = ledger.apply("mul", ledger.product(ledger.constants(root), leaves[:, None]), scale)
    return int(ledger.apply("sub", ZERO, ledger.product(short.T, short))[0, 0])
