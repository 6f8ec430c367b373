"""Sort the terms of a predictor into an offset, dense columns, factors and sparse columns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pymc_augment.blocks.regression.posterior.description import registers_of
from pymc_augment.compiling import Array
from pymc_augment.entries import PADDING
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.loadings import CONSTANT, Loadings, concatenate, select
from pymc_augment.gaussian.prior import FLAT
from pymc_augment.gaussian.sparse import SparseColumns
from pymc_augment.reading.affine.flatten import TooDense, entries_of, number_atoms, term_entries
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.affine.recorder import TooLong
from pymc_augment.reading.affine.tensor import ABSENT, Affine, Product, Term
from pymc_augment.reading.layout import grouping
from pymc_augment.reading.layout.columns import Columns, Panel
from pymc_augment.reading.layout.fields import absorb, as_field
from pymc_augment.reading.layout.units import Shrunk
from pymc_augment.reading.layout.varying import Varying
from pymc_augment.reading.limits import MOST_EFFECTS, MOST_REGISTERS, SMALL
from pymc_augment.reading.priors.coefficient import Coefficient
from pymc_augment.reading.priors.zero_sum import NOT_AN_INDEX, OtherSums
from pymc_augment.tape.tape import ONE, ZERO

_FEW_LEVELS = 32  # With a fixed scale, up to this many levels become dummy columns.
_FEW_LOADINGS = 3
_GROUP_SHARE = 0.25  # Of the rows; a variable that reaches more is no group's effect.
_FEW_COLUMNS = 100  # Sparse columns that form no factor mix better in the dense block.
_SPARE_ENTRIES = 100_000_000  # Dense entries beyond those that the model itself holds.


class Layout:
    """One predictor, over the rows of several likelihoods in turn.

    Attributes
    ----------
    offsets : list
        Entries ``(rows, gain, weight)`` that no variable of the step moves.
    groups : list
        Those whose weights are the tokens of `varying` come last; there are ``tokened`` of them.
    shrunk : Shrunk or None
        The columns that `shrink` has taken out of the dense block.
    """

    def __init__(
        self,
        parts: Sequence[Affine],
        coefficients: Sequence[Coefficient],
        reader: Interpreter,
        indicators: frozenset[int],
    ) -> None:
        self._recorder, self._moving, self._held = reader.recorder, reader.baked_matrices, 0
        self.lengths, self._indicators = [part.size for part in parts], indicators
        self.rows = sum(self.lengths)
        self.shrunk: Shrunk | None = None
        self.offsets: list[tuple[slice, Array, Array]] = []
        self._panels: list[Panel] = []
        self._indexed: list[Loadings] = []
        self._looped = _made_in_a_loop(coefficients)
        start = 0
        for part in parts:
            for term in part.terms:
                self._add_term(term, start, part.size)
            start += part.size
        self.groups = self._find_groups(coefficients)
        self.columns = Columns(self._panels)
        if self.rows * self.columns.count > 2 * self._held + _SPARE_ENTRIES:
            raise TooDense(max(self._panels, key=lambda p: p.matrix.shape[1]).loadings.coordinate)

    def _add_term(self, term: Term, start: int, rows: int) -> None:
        if term.source is None:
            owned = self._recorder.is_owned(term.gain)
            if not owned.all():
                gain, weight = np.where(owned, ZERO, term.gain), np.where(owned, 0.0, term.weight)
                if gain.size > 1:  # A register that a switch leaves out may hold NaN.
                    gain = np.where(weight == 0, ZERO, gain)
                self.offsets.append((slice(start, start + rows), gain, weight))
            if not owned.any():
                return
            term = replace(term, gain=np.where(owned, term.gain, ZERO))
        if self._is_of_one_group(term, rows):
            entries = term_entries(term, (rows,), self._recorder)
            self._indexed.append(entries._replace(target=entries.target + start))
        elif isinstance(term.source, Product) and self._is_dense(term.source, term.index):
            self._add_product(term, term.source, start, rows)
        elif not isinstance(term.source, Product) and _is_uniform(term.index, term.gain):
            at = CONSTANT if term.source is None else term.index.flat[0]
            entry = concatenate([Loadings(*np.array([[0], [at], [term.gain.flat[0]], [1]]))])
            column = np.broadcast_to(term.weight, (rows,))[:, None]
            self._held += term.weight.size
            if term.index.flat[0] != ABSENT and entry.gain[0] != ZERO:
                self._panels.append(Panel(start, rows, column, None, np.array(1.0), entry))
        else:
            if isinstance(source := term.source, Product) and self._moves(source.matrix):
                # An entry that is zero at this point keeps its place for the next.
                matrix = np.where(source.matrix == 0, 1e-150, np.asarray(source.matrix, float))
                term = replace(term, source=Product(matrix, source.inner))
            entries = term_entries(term, (rows,), self._recorder)
            self._indexed.append(entries._replace(target=entries.target + start))

    def _is_of_one_group(self, term: Term, rows: int) -> bool:
        """Say whether a term has variables of a loop, in a likelihood of a few of the rows."""
        if not self._looped.size or term.source is None or rows > _GROUP_SHARE * self.rows:
            return False
        if not isinstance(source := term.source, Product):
            return bool(np.isin(term.index, self._looped).all())
        if source.varies or self._moves(source.matrix):
            return False
        return bool(
            np.isin(entries_of(source.inner, self._recorder).coordinate, self._looped).all()
        )

    def _moves(self, matrix: Any) -> bool:
        """Say whether a dense matrix depends on variables of other steps."""
        shares = (np.may_share_memory(matrix, moving) for moving in self._moving)
        return not sparse.issparse(matrix) and any(shares)

    def _is_dense(self, product: Product, index: Array) -> bool:
        """Say whether a matrix is a design, and not dummy columns that stand for an index."""
        if sparse.issparse(product.matrix):
            return False
        length, width = product.inner.shape
        if length <= MOST_EFFECTS and width > SMALL:
            columns_used = np.count_nonzero(np.bincount(np.maximum(index.ravel(), 0) % width))
            if columns_used > SMALL:  # Each column of coefficients is a level's effects.
                return False
        if product.varies or self._moves(product.matrix):  # Its present zeros may not last.
            return True
        scaled = any(self._recorder.is_owned(term.gain).any() for term in product.inner.terms)
        if product.matrix.shape[1] <= (4 if scaled else _FEW_COLUMNS):
            return True
        per_row = np.count_nonzero(product.matrix[:: 1 + len(product.matrix) // 500], axis=1)
        return per_row.max() > 1 and per_row.mean() > 0.05 * product.matrix.shape[1]

    def _add_product(self, term: Term, product: Product, start: int, rows: int) -> None:
        inner, width = entries_of(product.inner, self._recorder), product.inner.shape[1]
        self._held += product.matrix.size
        index, gain = np.broadcast_to(term.index, (rows,)), np.broadcast_to(term.gain, (rows,))
        present, picks = (index != ABSENT) & (gain != ZERO), np.maximum(index, 0) // width
        key = np.where(present, gain * width + index % width, ABSENT)
        variants = key[:1] if _is_uniform(key) else np.unique(key)
        if by_row := np.unique(variants // width).size > SMALL + 1:
            variants = np.unique(key := np.where(present, ONE * width + index % width, ABSENT))
        in_order = rows == len(product.matrix) and np.array_equal(picks, np.arange(rows))
        for variant in variants[variants != ABSENT]:
            own = select(inner, inner.target % width == variant % width)
            gains = self._recorder.times(own.gain, np.array(variant // width))
            own = own._replace(
                target=own.target // width, gain=np.broadcast_to(gains, own.gain.shape)
            )
            weight = term.weight if variants.size == 1 else np.where(key == variant, term.weight, 0)
            panel = Panel(start, rows, product.matrix, None if in_order else picks, weight, own)
            if by_row or product.varies:
                panel = self._following(panel, product.varies, gain if by_row else np.array(ONE))
            self._panels.append(panel)

    def _following(self, panel: Panel, of_registers: bool, gain: Array) -> Panel:
        """Return a panel whose matrix may hold registers, with each row times a register."""
        if panel.rows * panel.matrix.shape[1] > MOST_REGISTERS:
            raise TooLong(self._recorder.hypers_behind(gain))
        matrix = panel.matrix if panel.picks is None else panel.matrix[panel.picks]
        weight, gain = (
            np.broadcast_to(own, (panel.rows,))[:, None] for own in (panel.weight, gain)
        )
        weights = np.broadcast_to(weight * (1.0 if of_registers else matrix), matrix.shape)
        gains = self._recorder.times(matrix, gain) if of_registers else gain
        self._held += matrix.size
        gains = np.where(np.broadcast_to(weight, matrix.shape) != 0, gains, ZERO)
        return replace(panel, matrix=weights, picks=None, weight=np.array(1.0), gain=gains)

    def _find_groups(self, coefficients: Sequence[Coefficient]) -> list[Factor | SparseColumns]:
        entries, self._indexed = concatenate(self._indexed), []
        _, coordinates, gains = number_atoms(entries)
        varies = self._recorder.varies(gains)
        multipliers = np.bincount(coordinates - CONSTANT, varies)[coordinates - CONSTANT]
        most = np.where(coordinates == CONSTANT, grouping.MOST_SLOTS, SMALL)
        for own in (c.coordinates for c in coefficients if c.coordinates.size > _FEW_LEVELS):
            # As slots of a factor, each of a few loadings would cost a pass over all the rows.
            if multipliers[mine := np.isin(coordinates, own)].max(initial=0) > _FEW_LOADINGS:
                is_index = np.bincount(entries.target[np.isin(entries.coordinate, own)]).max() == 1
                most[mine] = _FEW_LOADINGS if is_index else SMALL
        crowded = coordinates[(multipliers > most) | self._recorder.table["factored"][gains]]
        whole = [
            c.coordinates.ravel() for c in coefficients if np.isin(c.coordinates, crowded).any()
        ]
        moves = np.isin(entries.coordinate, np.concatenate([crowded, *whole]))
        self.varying = Varying(select(entries, moves), self._recorder)
        dense = np.concatenate([[CONSTANT], *(p.loadings.coordinate for p in self._panels)])
        drafts, loose = self._sort(select(entries, ~moves), coefficients, dense, False)
        groups: list[Factor | SparseColumns] = [*grouping.merge(absorb(drafts)), *loose]
        drafts, loose = self._sort(self.varying.entries, coefficients, dense, True)
        self.tokened = len(drafts) + len(loose)
        return [*groups, *(grouping.merge([draft])[0] for draft in drafts), *loose]

    def _sort(
        self, entries: Loadings, coefficients: Sequence[Coefficient], dense: Array, tokens: bool
    ) -> tuple[list[grouping.Draft], list[SparseColumns]]:
        """Return the groups among some entries, and make dense columns of the rest."""
        left = np.isin(entries.coordinate, dense)
        drafts: list[grouping.Draft] = []
        loose: list[SparseColumns] = []
        if self._looped.size:
            uses = np.bincount(entries.coordinate - CONSTANT)[entries.coordinate - CONSTANT]
            is_looped = np.isin(entries.coordinate, self._looped)
            left |= is_looped & (uses > _GROUP_SHARE * self.rows)
            if (mine := is_looped & ~left).any():
                left[mine] = self._group(select(entries, mine), drafts, loose)
        looped = set(self._looped.tolist())
        for coefficient in (c for c in coefficients if c.coordinates.size):
            first, last = coefficient.coordinates.flat[0], coefficient.coordinates.flat[-1]
            if first in looped:
                continue
            mine = (entries.coordinate >= first) & (entries.coordinate <= last) & ~left
            if coefficient.is_an_index and ((dense >= first) & (dense <= last)).any():
                raise OtherSums([coefficient.rv], NOT_AN_INDEX)
            if coefficient.links is not None:
                if tokens and mine.any():
                    raise OtherSums([coefficient.rv], NOT_AN_INDEX)
                drafts += as_field(coefficient, select(entries, mine), self.rows)
            elif coefficient.is_an_index:
                drafts += self._zero_sum_factors(coefficient, select(entries, mine))
            elif np.any(coefficient.kind == FLAT):
                left |= mine
            elif mine.any():
                left[mine] = self._group(select(entries, mine), drafts, loose)
        self._add_dummies(select(entries, left), tokens)
        return drafts, loose

    def _zero_sum_factors(
        self, coefficient: Coefficient, entries: Loadings
    ) -> list[grouping.Draft]:
        drafts = []
        for members in coefficient.coordinates.reshape(-1, coefficient.coordinates.shape[-1]):
            if ((entries.coordinate >= members[0]) & (entries.coordinate <= members[-1])).any():
                if (draft := grouping.as_index(entries, self.rows, members)) is None:
                    raise OtherSums([coefficient.rv], NOT_AN_INDEX)
                drafts.append(replace(draft, factor=draft.factor._replace(zero_sum=True)))
        return drafts

    def _group(
        self,
        entries: Loadings,
        drafts: list[grouping.Draft],
        loose: list[SparseColumns],
    ) -> Array:
        """Add a variable's entries to the groups, and return which are left for dense columns."""
        uses = np.bincount(entries.coordinate)
        count, everything = np.count_nonzero(uses), np.ones(entries.target.size, bool)
        affordable = self.rows * count <= _SPARE_ENTRIES / 4
        scaled = self._recorder.is_owned(entries.gain).any()
        if count <= _FEW_LEVELS and affordable and not scaled:
            return everything
        if affordable and not self._indicators.isdisjoint(
            self._recorder.hypers_behind(entries.gain)
        ):
            return everything
        if (draft := grouping.as_factor(entries, self.rows)) is not None:
            if draft.factor.gain.shape[2] == 1:
                return everything
            drafts.append(draft)
            return ~everything
        # One sparse design may hold covariates beside its dummy columns.
        for share in (0.99, 0.3):
            full = uses[entries.coordinate] > share * self.rows
            rest = select(entries, ~full)
            if rest.target.size and (crossed := grouping.as_crossed(rest, self.rows)):
                drafts += crossed
                return full
        if (count <= _FEW_COLUMNS and affordable) or not rest.target.size:
            return everything
        if (columns := grouping.as_sparse(rest, self.rows)) is None:
            return everything
        loose.append(columns)
        return full

    def _add_dummies(self, entries: Loadings, tokens: bool) -> None:
        if entries.target.size:
            table, coordinates, gains = grouping.tabulate(entries, self.rows)
            count, by_row = coordinates.size, None
            loadings = concatenate([Loadings(np.arange(count), coordinates, gains, np.ones(count))])
            if tokens:
                if self.rows * count > _SPARE_ENTRIES / 4:
                    raise TooDense(coordinates)
                which = table.toarray().astype(int)
                table, by_row = self.varying.weight[which], self.varying.gain[which]
            self._panels.append(Panel(0, self.rows, table, None, np.array(1.0), loadings, by_row))

    def entries(self) -> Array:
        """Return two rows: the coordinate and the gain of each entry of the predictor."""
        loadings = self.columns.loadings
        coordinates, gains = [loadings.coordinate], [loadings.gain]
        for group in self.groups:
            every, gain = np.broadcast_arrays(group.coordinates, group.gain)
            is_used = (every != PADDING) & (gain != ZERO)
            coordinates.append(every[is_used])
            gains.append(gain[is_used])
        if shrunk := self.shrunk:
            coordinates += shrunk.coordinates, np.full(shrunk.centre.size, CONSTANT)
            gains += shrunk.gain, shrunk.centre
        return np.array([np.concatenate(coordinates), np.concatenate(gains)], int)

    @property
    def by_row(self) -> list[Array]:
        """The registers behind single entries of the design or of the groups' weights."""
        return self.columns.by_row + [self.varying.gain] * bool(self.tokened)

    @property
    def gains(self) -> list[Array]:
        """All the other registers that it reads."""
        blocks = self.columns.loadings, *self.groups
        shrunk = [self.shrunk.gain, self.shrunk.centre] if self.shrunk else []
        return [*map(registers_of, blocks), *shrunk, *(gain for _, gain, _ in self.offsets)]


def _made_in_a_loop(coefficients: Sequence[Coefficient]) -> Array:
    """Return the coordinates of small plain variables, if those are many: they count as one."""
    small = [
        c.coordinates.ravel()
        for c in coefficients
        if c.coordinates.size <= SMALL and not (c.sums or c.is_an_index or np.any(c.kind == FLAT))
    ]
    return np.concatenate(small) if len(small) > _FEW_LEVELS else np.empty(0, int)


def _is_uniform(*arrays: Array) -> bool:
    return all((array == array.flat[0]).all() for array in arrays)
