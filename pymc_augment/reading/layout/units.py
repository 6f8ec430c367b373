"""Cut a tape into the short programs of the units that shrink some columns."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_augment.compiling import Array
from pymc_augment.gaussian.design import Design, widen
from pymc_augment.gaussian.loadings import CONSTANT, Loadings
from pymc_augment.gaussian.moving import Moving
from pymc_augment.gaussian.scan import COLUMNS, HYPERS, INDICATOR
from pymc_augment.gaussian.shrunk import Bank, ShrunkColumns, Units, bank_of
from pymc_augment.tape.tape import ZERO, Tape

_MOST_COMPANIONS = 32
_PARTNERS, _LEAST_CORRELATION = 3, 0.3
_COMPARED_ROWS, _COMPARED_AT_ONCE = 512, 1024


@dataclass(frozen=True)
class Shrunk:
    """One predictor's columns x rows, and its local hyperparameters, both sorted by their unit.

    ``simplices`` lists the hyperparameters that are each one's shares.
    """

    matrix: Array
    gain: Array
    centre: Array
    coordinates: Array
    unit: Array
    hypers: Array
    kinds: Array
    hyper_unit: Array
    simplices: list[Array]


def build_shrunk(
    shrunk: Shrunk, companions: Bank, tape: Tape, number: Array, size: int, hyper_count: int
) -> ShrunkColumns:
    """Return the columns on a tape's registers, in a state with ``size`` coordinates."""
    table = np.vstack([number[shrunk.gain], number[shrunk.centre], shrunk.coordinates])
    count = 1 + int(np.r_[shrunk.unit, shrunk.hyper_unit].max())
    pairs = np.ones(shrunk.hypers.size), (shrunk.hypers, shrunk.hyper_unit)
    membership = sparse.csr_array(pairs, (hyper_count, count))

    def by_unit(registers: Array) -> tuple[Array, Array]:
        """Return those of some registers that depend on one unit, sorted by it, and their units."""
        units = tape.ancestry.table(registers, hyper_count) @ membership
        chosen = np.flatnonzero(np.diff(units.indptr) == 1)
        unit = units.indices[units.indptr[chosen]]
        order = np.argsort(unit, kind="stable")
        return chosen[order], unit[order]

    (lines, of_lines), (terms, of_terms) = by_unit(tape.code[:, 1]), by_unit(tape.prior_terms)
    owners = shrunk.unit, shrunk.hyper_unit, of_lines, of_terms
    starts = np.column_stack([np.searchsorted(own, np.arange(count + 1)) for own in owners])
    hypers = np.vstack([shrunk.hypers, size + shrunk.hypers, shrunk.kinds]).astype(np.int64)
    units = Units(starts, hypers, tape.code[lines], tape.prior_terms[terms].astype(np.int64))
    owner = dict(zip(shrunk.hypers.tolist(), shrunk.hyper_unit.tolist(), strict=True))
    simplices = [np.array([owner[h] for h in own]) for own in shrunk.simplices]
    bank = bank_of(shrunk.matrix, table)
    return ShrunkColumns(bank, units, companions, _swaps(bank, units), simplices)


def companions_of(design: Design, loadings: Loadings, moving: list[Moving]) -> Bank:
    """Return the first few dense columns that are all that their coordinates reach."""
    target, coordinate, gain, weight = loadings
    chosen = np.flatnonzero((coordinate != CONSTANT) & (weight != 0) & (not moving))
    chosen = chosen[np.bincount(coordinate[chosen])[coordinate[chosen]] == 1][:_MOST_COMPANIONS]
    matrix = np.hstack([widen(tile)[target[chosen]] for tile in design.tiles])
    table = np.vstack([gain[chosen], np.full(chosen.size, ZERO), coordinate[chosen]])
    return bank_of(np.ascontiguousarray(matrix * weight[chosen, None]), table)


def _swaps(bank: Bank, units: Units) -> Array:
    """Pair each indicator with the few whose first columns are most correlated with its own."""
    starts = units.starts
    chosen = np.flatnonzero((np.diff(starts[:, [COLUMNS, HYPERS]], axis=0) > 0).all(axis=1))
    chosen = chosen[units.hypers[2, starts[chosen, HYPERS]] == INDICATOR]
    if chosen.size < 2:
        return np.empty((0, 2), np.int64)
    columns = bank.matrix[starts[chosen, COLUMNS], :: 1 + bank.matrix.shape[1] // _COMPARED_ROWS]
    columns -= columns.mean(axis=1, keepdims=True)
    columns /= np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300
    columns, pairs = columns.astype(np.float32), []
    for first in range(0, chosen.size, _COMPARED_AT_ONCE):
        closeness = np.abs(columns[first : first + _COMPARED_AT_ONCE] @ columns.T)
        own = np.arange(len(closeness))
        closeness[own, first + own] = 0
        for _ in range(_PARTNERS):
            best = closeness.argmax(axis=1)
            pairs.append(np.c_[first + own, best][closeness[own, best] > _LEAST_CORRELATION])
            closeness[own, best] = 0
    return chosen[np.unique(np.sort(np.vstack(pairs), axis=1), axis=0)]
