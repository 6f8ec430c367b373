"""Record many weighted sums of registers at once, in few and long loops."""

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.tape.reverse.ledger import Ledger
from pymc_augment.tape.reverse.linear import Terms, expanded
from pymc_augment.tape.tape import ONE, ZERO

_COMMON = 8  # A register that is in one of so many sums is cheaper in a dense product.
_LONG_RUN, _FEW_TERMS = 8, 16


def weighted_sums(ledger: Ledger, terms: Terms, count: int, may_run: bool = False) -> Array:
    """Return the registers of ``count`` sums.

    ``may_run`` looks for terms that the first sums share, or the last, as those of a change point's
    positions do. Running sums then take the place of a matrix.
    """
    with np.errstate(all="ignore"):
        terms = expanded(ledger, terms)
    is_number = terms.register == ONE
    numbers = np.bincount(terms.row[is_number], terms.weight[is_number], count)
    terms = terms.take(~is_number & np.isfinite(numbers)[terms.row])
    parts: list[Array] = []
    if may_run and terms.row.size:
        terms, parts = _running(ledger, terms, count)
    leaves, column, uses = np.unique(terms.register, return_inverse=True, return_counts=True)
    # A product would multiply an infinite value by the zeros of the sums that do not hold it.
    is_common = (uses > 1) & (_COMMON * uses >= count) & np.isfinite(ledger.low[leaves])
    if is_common.any():
        dense, matrix = terms.take(is_common[column]), np.zeros((is_common.sum(), count))
        matrix[np.searchsorted(leaves[is_common], dense.register), dense.row] = dense.weight
        parts.append(ledger.product(leaves[is_common][None], ledger.constants(matrix))[0])
    total = _sparse(ledger, terms.take(~is_common[column]), count)
    for part in (*parts, ledger.constants(numbers)):
        total = ledger.apply("add", total, part)
    return total


def add_by_row(ledger: Ledger, rows: Array, registers: Array, count: int) -> Array:
    """Return, for each of ``count`` rows, the sum of the registers that belong to it."""
    order = np.argsort(rows, kind="stable")
    rows, registers = rows[order], registers[order]
    rank, totals = np.arange(rows.size) - np.searchsorted(rows, rows), np.full(count, ZERO)
    if rank.max(initial=0) < _FEW_TERMS:  # Each rank's terms are then likely to be one run.
        for number in range(rank.max(initial=-1) + 1):
            own = rows[rank == number]
            totals[own] = ledger.apply("add", totals[own], registers[rank == number])
        return totals
    while (has_next := rows[:-1] == rows[1:]).any():  # Neighbours are added in pairs.
        rank = np.arange(rows.size) - np.searchsorted(rows, rows)
        left = np.flatnonzero(has_next & (rank[:-1] % 2 == 0))
        registers[left] = ledger.apply("add", registers[left], registers[left + 1])
        rows, registers = np.delete(rows, left + 1), np.delete(registers, left + 1)
    totals[rows] = registers
    return totals


def _sparse(ledger: Ledger, terms: Terms, count: int) -> Array:
    products = terms.register.astype(int)
    batches = ledger.batch[terms.register]
    for batch in np.unique(batches[terms.weight != 1]):  # Each is likely to be one run.
        chosen = batches == batch
        weights = ledger.constants(terms.weight[chosen])
        products[chosen] = ledger.apply("mul", weights, products[chosen])
    return add_by_row(ledger, terms.row, products, count)


def _running(ledger: Ledger, terms: Terms, count: int) -> tuple[Terms, list[Array]]:
    """Split off the registers that have one weight from some sum on, or up to some sum.

    Each kind is summed from its own end, so that nothing has to cancel.
    """
    _, starts, uses = np.unique(terms.register, return_index=True, return_counts=True)
    first, last = terms.take(starts), terms.take(starts + uses - 1)
    is_even = np.minimum.reduceat(terms.weight, starts) == np.maximum.reduceat(terms.weight, starts)
    is_run = is_even & (last.row - first.row + 1 == uses)
    to_the_end = is_run & (last.row == count - 1)
    from_the_start = is_run & (first.row == 0) & ~to_the_end
    is_taken = to_the_end | from_the_start
    if uses[is_taken].sum() <= _LONG_RUN * count:
        return terms, []
    rising = ledger.running("add", _sparse(ledger, first.take(to_the_end), count))
    falling = ledger.running("add", _sparse(ledger, last.take(from_the_start), count)[::-1])
    return terms.take(~is_taken.repeat(uses)), [rising, falling[::-1]]
