"""Replace the rows of a normal regression by a few that have the same likelihood.

A sum of squared residuals does not change when the rows are rotated. Among rows that share their
scale and all their levels, one rotation leaves the groups' weights in as many rows as there are
slots. A second, the QR decomposition, leaves all the rest in one row for each column, plus one.
Unlike ``X'X``, that keeps the digits of a nearly perfect fit.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_augment.blocks.regression.posterior.description import (
    Description,
    Follows,
    Group,
    Outcome,
)
from pymc_augment.compiling import Array
from pymc_augment.families.continuous import Measured
from pymc_augment.families.laws import Normal
from pymc_augment.gaussian.design import pack, tile_bounds, widen
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.shrunk import ShrunkColumns, bank_of

_MOST_KEPT = 0.5  # Of the rows.
_MOST_SCALES = 64
_DEPENDENT = 1e-13  # What rounding leaves of a slot that repeats earlier ones.


def summarised(description: Description) -> Description:
    """Return the same posterior on fewer rows, if the likelihood allows and it saves enough."""
    predictor, outcomes = description.predictors[0], description.outcomes
    families = [first_family for o in outcomes if isinstance(first_family := o.families[0], Normal)]
    factors = [group for group in predictor.groups if isinstance(group, Factor)]
    shrunk = [group for group in predictor.groups if isinstance(group, ShrunkColumns)]
    if (
        sum(family.is_gaussian for family in families) < len(outcomes)
        or len(factors) + len(shrunk) < len(predictor.groups)
        or (predictor.moving or predictor.moving_offset or description.inner.batches)
        or description.follows >= Follows.OUTCOMES
    ):
        return description
    design, slots = predictor.design, sum(len(factor.weights) for factor in factors)
    by_row = [
        np.broadcast_to(o.shape[1:][family.which if family.which.size else 0], family.rows)
        for o, family in zip(outcomes, families, strict=True)
    ]
    registers, scale = np.unique(np.concatenate(by_row), return_inverse=True)
    cells, cell = np.arange(registers.size), scale
    for factor in factors:
        key = cell * factor.gain.shape[2] + factor.level
        _, cells, cell = np.unique(key, return_index=True, return_inverse=True)
    banks = [bank for term in shrunk for bank in (term.bank, term.companions)]
    width = design.columns + sum(len(bank.matrix) for bank in banks) + 1
    kept = slots * cells.size + registers.size * width
    if registers.size > _MOST_SCALES or kept > _MOST_KEPT * design.rows:
        return description

    y, known, counts = (
        np.concatenate([getattr(each_family, name) for each_family in families])
        for name in ("y", "known", "counts")
    )
    weights = np.vstack([np.empty((0, y.size)), *(factor.weights for factor in factors)]) * known
    rotation, owner = _rotation(weights, cell, cells)
    spans = list(map(slice, design.bounds[:-1], design.bounds[1:]))

    def table(tile: int) -> Array:
        span = spans[tile]
        outcome = y[span] - predictor.offset[span]
        columns = [widen(design.tiles[tile]), *(bank.matrix[:, span] for bank in banks)]
        return (np.vstack([*columns, outcome]) * known[span]).T

    grouped = sum(rotation[:, span] @ table(tile) for tile, span in enumerate(spans))
    roots = np.zeros((registers.size, width, width))
    for tile, span in enumerate(spans):
        rest = table(tile) - rotation[:, span].T @ grouped
        for number in np.unique(scale[span]):
            stacked = np.vstack([roots[number], rest[scale[span] == number]])
            roots[number] = np.linalg.qr(stacked, mode="r")

    *columns, new_y = np.vstack([grouped, *roots]).T
    which = np.r_[scale[owner], np.repeat(np.arange(registers.size), width)]
    shape = np.r_[outcomes[0].shape[0], registers]
    rows = Measured(new_y, np.zeros(which.size), np.ones(which.size), which)
    family = Normal(rows, description.tape.registers[shape])
    family.counts = (np.bincount(scale, counts) / np.bincount(which))[which]

    pooled, first, groups = which.size - owner.size, 0, list[Group]()
    for factor in factors:
        of_factor = weights[first : (first := first + len(factor.weights))]
        rotated = np.ascontiguousarray(np.pad((rotation @ of_factor.T).T, [(0, 0), (0, pooled)]))
        level = np.pad(factor.level[owner], (0, pooled))
        groups.append(factor._replace(level=level, weights=rotated))
    ends = np.cumsum([design.columns, *(len(bank.matrix) for bank in banks)])
    whole, *matrices = np.split(np.reshape(columns, (width - 1, which.size)), ends[:-1])
    rotated_banks = (
        bank_of(*pair) for pair in zip(matrices, (b.table for b in banks), strict=True)
    )
    groups += [s._replace(bank=next(rotated_banks), companions=next(rotated_banks)) for s in shrunk]
    bounds, moving = tile_bounds([which.size], design.columns), range(design.columns)
    # As moving columns they keep their order, and so their loadings.
    short, _ = pack(lambda start, stop: whole[:, start:stop], bounds, design.columns, moving)
    predictor = replace(predictor, design=short, groups=groups, offset=np.zeros(which.size))
    return replace(
        description, predictors=[predictor], outcomes=[Outcome([family], shape)], whole=description
    )


def _rotation(weights: Array, cell: Array, cells: Array) -> tuple[sparse.csc_array, Array]:
    """Return orthonormal new x old rows that span each cell's weights, and an old row of each."""
    basis = np.zeros(weights.shape)
    for slot, of_slot in enumerate(weights):
        rest = of_slot.copy()
        for earlier in [*basis[:slot]] * 2:  # The second round mends the first's rounding.
            rest -= earlier * np.bincount(cell, earlier * rest)[cell]
        length, before = (np.sqrt(np.bincount(cell, each**2))[cell] for each in (rest, of_slot))
        np.divide(rest, length, out=basis[slot], where=length > _DEPENDENT * before)
    slots, rows = np.argwhere(basis).T
    used, new = np.unique(slots * cells.size + cell[rows], return_inverse=True)
    entries = basis[slots, rows], (new, rows)
    return sparse.csc_array(entries, (used.size, cell.size)), cells[used % cells.size]
