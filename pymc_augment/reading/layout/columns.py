"""Collect the dense columns of a predictor, reading the model's own matrices a tile at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pymc_augment.compiling import Array
from pymc_augment.gaussian.design import Design, pack
from pymc_augment.gaussian.loadings import Loadings, concatenate, select


@dataclass(frozen=True)
class Panel:
    """Columns ``weight * matrix[picks]`` for the rows from ``start`` on, and their loadings.

    ``picks`` is None when the matrix already has one row for each, in order.
    """

    start: int
    rows: int
    matrix: Any
    picks: Array | None
    weight: Array
    loadings: Loadings

    def read(self, start: int, stop: int) -> Array:
        """Return some of the panel's own rows, as columns x rows."""
        block = self.matrix[slice(start, stop) if self.picks is None else self.picks[start:stop]]
        block = (block.toarray() if sparse.issparse(block) else block).T
        if self.weight.size == 1:
            return block if self.weight.item() == 1 else block * self.weight.astype(float).ravel()
        return block * self.weight[start:stop].astype(float)


class Columns:
    """Panels side by side, except that columns with the same loadings are added into one."""

    def __init__(self, panels: list[Panel]) -> None:
        self._panels = []
        numbers: dict[bytes, int] = {}
        parts = []
        for panel in panels:
            entries = select(panel.loadings, np.argsort(panel.loadings.target, kind="stable"))
            used, starts = np.unique(entries.target, return_index=True)
            table = np.column_stack(entries[1:])
            known = len(numbers)
            keys = [rows.tobytes() for rows in np.split(table, starts[1:])] if used.size else []
            places = np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)
            firsts = np.zeros(used.size, bool)
            firsts[np.unique(places, return_index=True)[1]] = True
            local = np.searchsorted(used, entries.target)
            new = (firsts & (places >= known))[local]
            parts.append(select(entries._replace(target=places[local]), new))
            self._panels.append((panel, used, places, firsts.all()))
        self.count, self.loadings = len(numbers), concatenate(parts)

    def _read(self, start: int, stop: int) -> Array:
        block = np.zeros((self.count, stop - start))
        for panel, used, places, distinct in self._panels:
            if used.size and panel.start <= start < panel.start + panel.rows:
                values = panel.read(start - panel.start, stop - panel.start)
                values = values if used.size == len(values) else values[used]
                if not distinct:
                    np.add.at(block, places, values)
                elif (np.diff(places) == 1).all():
                    block[places[0] : places[-1] + 1] += values
                else:
                    block[places] += values
        return block

    def pack(self, bounds: list[int]) -> tuple[Design, Loadings]:
        """Store the design, and return it with the loadings of its columns."""
        design, places = pack(self._read, bounds, self.count)
        target = places[self.loadings.target].astype(np.int32)
        return design, self.loadings._replace(target=target)
