"""Read what a Potential requires of some unknowns as a bound on each."""

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.tape.reverse.ledger import CannotRecord, Ledger
from pymc_augment.tape.reverse.linear import Terms, expanded
from pymc_augment.tape.reverse.operations import EQ, LE, LT, SUB, SWITCH
from pymc_augment.tape.tape import ONE

_NOT_BOUNDS = "a Potential asks more of it than a fixed bound on each entry"


def fixed_bounds(ledger: Ledger, conditions: Array, unknowns: Array, held: Array) -> Array:
    """Return the lower and the upper bounds of the unknowns, or raise `CannotRecord`.

    ``held`` says which unknown each register holds, if any.
    """
    comparisons, must_hold = _comparisons(ledger, conditions)
    count, sides = comparisons.size, ledger.operands[comparisons, :2]
    signs = np.where(must_hold, 1.0, -1.0)[:, None] * [-1, 1]
    # Each of these sums must be positive.
    terms = expanded(ledger, Terms(np.arange(count).repeat(2), sides.ravel(), signs.ravel()))
    numbers, moving = terms.take(terms.register == ONE), terms.take(terms.register != ONE)
    if np.unique(moving.row).size < moving.row.size or not np.isin(moving.register, unknowns).all():
        raise CannotRecord(_NOT_BOUNDS)
    limits = -np.bincount(numbers.row, numbers.weight, count)[moving.row] / moving.weight
    bounds, rises = np.outer([-np.inf, np.inf], np.ones(unknowns.size)), moving.weight > 0
    np.maximum.at(bounds[0], held[moving.register[rises]], limits[rises])
    np.minimum.at(bounds[1], held[moving.register[~rises]], limits[~rises])
    return bounds


def _comparisons(ledger: Ledger, conditions: Array) -> tuple[Array, Array]:
    """Look through negations. Return the comparisons under them, and whether each must hold."""
    conditions, must_hold = conditions.copy(), np.ones(conditions.size, bool)
    while not (is_done := np.isin(ledger.operation[conditions], (LT, LE))).all():
        operation, (a, b, c) = ledger.operation[conditions], ledger.operands[conditions].T
        first, second, third = map(ledger.known_values, (a, b, c))
        number, other = np.where(np.isnan(first), second, first), np.where(np.isnan(first), a, b)
        is_negation = (operation == SUB) & (first == 1)
        is_test = (operation == EQ) & np.isin(number, (0, 1))
        is_copy = (operation == SWITCH) & (second == 1) & (third == 0)
        if not (is_done | is_negation | is_test | is_copy).all():
            raise CannotRecord(_NOT_BOUNDS)
        must_hold ^= is_negation | (is_test & (number == 0))
        conditions = np.select([is_done, is_copy], [conditions, a], other)
    return conditions, must_hold
