"""Collect the dense columns of a predictor, reading the model's own matrices a tile at a time."""

import copy
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from pymc_augment.compiling import Array
from pymc_augment.gaussian.design import Design, pack, tile_bounds
from pymc_augment.gaussian.loadings import Loadings, concatenate, select
from pymc_augment.gaussian.moving import Moving, follow


@dataclass(frozen=True)
class Panel:
    """Columns ``weight * matrix[picks]`` for the rows from ``start`` on, and their loadings.

    ``picks`` is None when the matrix already has one row for each, in order. With ``gain``, each
    entry of such a matrix is also multiplied by its own register.
    """

    start: int
    rows: int
    matrix: Any
    picks: Array | None
    weight: Array
    loadings: Loadings
    gain: Array | None = None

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
        self._panels: list[tuple[Panel, Array, Array, Any]] = []
        numbers: dict[bytes, int] = {}
        parts = []
        for panel in panels:
            tag = b"" if panel.gain is None else b"%d " % len(self._panels)  # Keeps it apart.
            entries = select(panel.loadings, np.argsort(panel.loadings.target, kind="stable"))
            used, starts = np.unique(entries.target, return_index=True)
            table = np.column_stack(entries[1:])
            known = len(numbers)
            keys = [rows.tobytes() for rows in np.split(table, starts[1:])] if used.size else []
            keys = [tag + b"%d " % n + key for n, key in enumerate(keys)] if tag else keys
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

    @property
    def follows(self) -> Array:
        """Whether each column has entries with registers of their own."""
        found = np.zeros(self.count, bool)
        for panel, _, places, _ in self._panels:
            found[places] |= panel.gain is not None
        return found

    def take_out(self, chosen: Array, lengths: list[int]) -> Array:
        """Remove some columns, and return them by rows. ``lengths`` are the likelihoods' rows."""
        taken = copy.copy(self)
        taken._keep(chosen)
        self._keep(np.setdiff1d(np.arange(self.count), chosen))
        matrix = np.empty((chosen.size, sum(lengths)))
        for start, stop in pairwise(tile_bounds(lengths, chosen.size)):
            matrix[:, start:stop] = taken._read(start, stop)
        return matrix

    def _keep(self, chosen: Array) -> None:
        number = np.full(self.count, -1)
        number[chosen] = np.arange(chosen.size)
        self._panels = [
            (panel, used[number[places] >= 0], number[places][number[places] >= 0], distinct)
            for panel, used, places, distinct in self._panels
        ]
        loadings = self.loadings._replace(target=number[self.loadings.target].astype(np.int32))
        self.count, self.loadings = chosen.size, select(loadings, loadings.target >= 0)

    @property
    def by_row(self) -> list[Array]:
        """The registers behind single entries."""
        return [panel.gain[:, used] for panel, used, *_ in self._panels if panel.gain is not None]

    def pack(
        self, bounds: list[int], values: Array, varies: Array, number: Array
    ) -> tuple[Design, Loadings, list[Moving]]:
        """Store the design, and return it with its columns' loadings and its moving entries.

        The other arguments give each recorded register's value, whether that varies, and its
        number on the tape.
        """
        following = [own[:3] for own in self._panels if own[0].gain is not None]
        for n, (panel, used, own, distinct) in enumerate(self._panels):
            if panel.gain is not None:
                with np.errstate(invalid="ignore", over="ignore"):
                    now = replace(panel, matrix=panel.matrix * values[panel.gain], gain=None)
                self._panels[n] = now, used, own, distinct
        columns = [column for *_, own in following for column in own]
        design, places = pack(self._read, bounds, self.count, columns)
        moving = []
        for (start, stop), (*_, (out, first)) in zip(pairwise(bounds), design.tiles, strict=True):
            for panel, used, own in following:
                if panel.gain is not None and panel.start <= start < panel.start + panel.rows:
                    span = slice(start - panel.start, stop - panel.start)
                    gain, weight = panel.gain[span, used].T, panel.matrix[span, used].T
                    column, row = chosen = np.nonzero(varies[gain] & (weight != 0))
                    place = (places[own[column]] - first) * (stop - start) + row
                    moving.append(
                        follow(out, place, number[gain[chosen]], weight[chosen], start + row)
                    )
        target, gain = (own.astype(np.int32) for own in (places, number))
        loadings = self.loadings._replace(
            target=target[self.loadings.target], gain=gain[self.loadings.gain]
        )
        return design, loadings, [own for own in moving if own.place.size]
