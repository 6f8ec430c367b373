"""Find the dense columns that have scales or indicators of their own, or outnumber the rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_augment.blocks.regression.posterior.description import registers_of
from pymc_augment.compiling import Array
from pymc_augment.gaussian.loadings import CONSTANT
from pymc_augment.gaussian.prior import FLAT
from pymc_augment.gaussian.scan import INDICATOR, SCALE, SHARE
from pymc_augment.reading.affine.recorder import Recorder
from pymc_augment.reading.graph import NotAffine, Unreadable
from pymc_augment.reading.hypers import Hypers
from pymc_augment.reading.layout.terms import Layout
from pymc_augment.reading.layout.units import Shrunk
from pymc_augment.reading.limits import LEAST_LOCAL, MOST_DENSE_COORDINATES
from pymc_augment.reading.priors.coefficient import Coefficient, kinds_of
from pymc_augment.reading.priors.zero_sum import OtherSums
from pymc_augment.tape.tape import ZERO

NOT_A_SWITCH = "it is discrete, and its entries do more than switch a few coefficients each"
_MOST_IN_A_UNIT = 64
_LEAST_WIDE, _WIDE_RATIO = 200, 2  # With fewer columns, or fewer a row, the dense block is faster.


class _Plain(NamedTuple):
    """The columns whose effect is ``gain * coordinate + centre``, for a coordinate of their own."""

    predictor: Array
    column: Array
    coordinate: Array
    gain: Array
    centre: Array


def shrink(
    layouts: Sequence[Layout],
    coefficients: Sequence[Coefficient],
    hypers: Hypers,
    recorder: Recorder,
    terms: Array,
    elsewhere: list[Array],
) -> None:
    """Move such columns from each layout's dense block to its ``shrunk``.

    ``terms`` add up to the hyperparameters' log prior, and ``elsewhere`` are the registers that
    reach the model other than through a predictor.
    """
    large = [rv for rv in hypers.variables if hypers.numbered(rv).size >= LEAST_LOCAL]
    wide = (_is_wide(own.columns.count, own.rows) for own in layouts)
    if not (large or hypers.indicators or any(wide)):
        return
    parts, others, kinds = [], list(elsewhere), kinds_of(coefficients)
    for number, layout in enumerate(layouts):
        own, rest = _plain_columns(layout, kinds, recorder)
        parts.append(np.vstack([np.full(own.shape[1], number), own]))
        others += rest, *layout.by_row, *map(registers_of, layout.groups)
    plain, barred = (
        _Plain(*np.hstack(parts)),
        frozenset().union(*map(recorder.hypers_behind, others)),
    )
    local = [rv for rv in hypers.variables if rv in large or hypers.kind(rv) != SCALE]
    local = [rv for rv in local if barred.isdisjoint(hypers.positions(rv))]
    local, of_hypers, of_columns = _separate(local, plain, hypers, recorder, terms)
    if culprits := [rv for rv in hypers.indicators if rv not in local]:
        _check_no_mean(
            layouts, coefficients, recorder.ancestry.reached(_entries(culprits, hypers)[0])
        )
        raise Unreadable(culprits, NOT_A_SWITCH)
    if culprits := [rv for rv in hypers.shares if rv not in local]:
        raise OtherSums(culprits, "its entries do more than scale a few coefficients each")
    numbers, roles = _entries(local, hypers)
    home = np.full(1 + np.r_[of_hypers, of_columns].max(initial=0), -1)
    home[of_columns] = plain.predictor
    is_local = np.isin(of_columns, of_hypers)
    home[home < 0] = plain.predictor[is_local][0] if local else -1
    for number, layout in enumerate(layouts):
        mine = plain.predictor == number
        is_wide = _is_wide(int(np.sum(mine & ~is_local)), layout.rows)
        if (chosen := np.flatnonzero(mine & (is_local | is_wide))).size:
            chosen = chosen[np.argsort(of_columns[chosen], kind="stable")]
            own = np.flatnonzero(home[of_hypers] == number)
            own = own[np.lexsort((-roles[own], of_hypers[own]))]
            units = np.unique(np.r_[of_columns[chosen], of_hypers[own]], return_inverse=True)[1]
            shares = (hypers.numbered(rv) for rv in hypers.shares)
            layout.shrunk = Shrunk(
                layout.columns.take_out(plain.column[chosen], layout.lengths),
                *(plain.gain[chosen], plain.centre[chosen], plain.coordinate[chosen]),
                *(units[: chosen.size], numbers[own], roles[own], units[chosen.size :]),
                [simplex for simplex in shares if simplex[0] in numbers[own]],
            )


def _is_wide(columns: int, rows: int) -> bool:
    return columns > max(rows, min(max(_LEAST_WIDE, _WIDE_RATIO * rows), MOST_DENSE_COORDINATES))


def _check_no_mean(
    layouts: Sequence[Layout], coefficients: Sequence[Coefficient], is_switched: Array
) -> None:
    """Make a hyperparameter of a slab's mean, so that each column has one coordinate."""
    for _, coordinate, gain, _ in (layout.columns.loadings for layout in layouts):
        own, uses = np.unique(coordinate[is_switched[gain]], return_counts=True)
        small = (c for c in coefficients if c.coordinates.size < LEAST_LOCAL)
        if culprits := [c.rv for c in small if np.isin(c.coordinates, own[uses > 1]).any()]:
            raise NotAffine(culprits, "it is shared by columns that have indicators")


def _plain_columns(layout: Layout, kinds: Array, recorder: Recorder) -> tuple[Array, Array]:
    """Return one predictor's `_Plain` but for its first row, and the other columns' registers."""
    (target, coordinate, gain, weight), count = layout.columns.loadings, layout.columns.count
    linear = coordinate != CONSTANT
    is_plain = (np.bincount(target, linear, count) == 1) & ~layout.columns.follows
    is_plain &= np.bincount(target, ~linear, count) <= 1
    own = coordinate[linear]
    is_plain[target[linear][(np.bincount(own)[own] > 1) | (kinds[own] == FLAT)]] = False
    table, chosen = np.full((4, count), ZERO), is_plain[target]
    table[0], table[1, target[linear]] = np.arange(count), own
    if chosen.any():
        whole = recorder.times(recorder.constants(weight[chosen]), gain[chosen])
        table[np.where(linear, 2, 3)[chosen], target[chosen]] = whole
    return table[:, is_plain], gain[~chosen]


def _entries(variables: list[Variable], hypers: Hypers) -> tuple[Array, Array]:
    """Return some variables' hyperparameters, and each one's kind."""
    every = [hypers.numbered(rv).ravel() for rv in variables]
    kinds = np.repeat([hypers.kind(rv) for rv in variables], [own.size for own in every])
    return np.concatenate([np.empty(0, int), *every]), kinds.astype(int)


def _separate(
    local: list[Variable], plain: _Plain, hypers: Hypers, recorder: Recorder, terms: Array
) -> tuple[list[Variable], Array, Array]:
    """Drop variables until the rest fall into small units; also return each one's and column's."""
    count, ancestry = recorder.hypers.size, recorder.ancestry
    columns = ancestry.table(plain.gain, count) + ancestry.table(plain.centre, count)
    table = sparse.vstack([columns, ancestry.table(terms, count)], format="csc")
    reaches = {rv: bool(columns[:, hypers.numbered(rv).ravel()].nnz) for rv in local}
    while any(reaches[rv] for rv in local):
        numbers, kinds = _entries(local, hypers)
        links = table[:, numbers]
        size, unit = connected_components(
            sparse.block_array([[None, links.T], [links, None]]), False
        )
        of_hypers, of_columns = unit[: numbers.size], unit[numbers.size :][: plain.gain.size]
        is_bad = np.bincount(of_hypers[kinds == SHARE], minlength=size) > 1
        for own in (of_hypers, of_columns):
            is_bad |= np.bincount(own, minlength=size) > _MOST_IN_A_UNIT
        home = np.full(size, -1)
        home[of_columns] = plain.predictor
        is_bad[of_columns[home[of_columns] != plain.predictor]] = True
        units = {rv: of_hypers[np.isin(numbers, hypers.numbered(rv))] for rv in local}
        culprits = [
            rv for rv in local if is_bad[units[rv]].any() or not _suits(rv, hypers, home[units[rv]])
        ]
        if not culprits:
            return local, of_hypers, of_columns
        first = min(culprits, key=lambda rv: (hypers.kind(rv), reaches[rv], units[rv].size))
        local = [rv for rv in local if rv is not first]
    return [], np.empty(0, int), np.arange(plain.gain.size)


def _suits(rv: Variable, hypers: Hypers, homes: Array) -> bool:
    """Say whether a variable may be local, given the predictor of each entry's unit, or -1."""
    if hypers.kind(rv) == SHARE:
        return bool(homes.min() == homes.max() >= 0)
    return hypers.kind(rv) == INDICATOR or bool(homes.max() >= 0)
