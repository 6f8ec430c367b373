"""One linear predictor with its likelihood, and the passes over its rows."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_augment.blocks.regression.posterior.description import Group, Predictor
from pymc_augment.calls.flow import Call, Calls, When, cell, copying, run
from pymc_augment.calls.routine import Routine
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, DESIGN_ENTRY, SCALAR
from pymc_augment.families.base import Family
from pymc_augment.gaussian.dense import DenseBlock
from pymc_augment.gaussian.design import prediction, shared_if_constant
from pymc_augment.gaussian.factor import Factor, FactorBlock
from pymc_augment.gaussian.field import block_of
from pymc_augment.gaussian.loadings import Buffers
from pymc_augment.gaussian.shrunk import ShrunkBlock, ShrunkColumns
from pymc_augment.gaussian.sparse import SparseBlock
from pymc_augment.gaussian.threads import run_stripes

GroupBlock = FactorBlock | SparseBlock | ShrunkBlock


class Equation:
    """A `Predictor` bound to a state. Only the calls of `locating` bring `eta` up to date.

    Attributes
    ----------
    offset : ndarray
        What no coordinate moves. Under a `Joint` likelihood it includes its `conditioning`.
    offsets, etas : list of ndarray
        Each tile's part of `offset`, and of `eta` as one row.
    moves : bool
        Its design or its groups' weights follow the tape, so no sum over them lasts.
    """

    def __init__(self, predictor: Predictor, buffers: Buffers, is_joint: bool) -> None:
        self.predictor, self.design, self.buffers = predictor, predictor.design, buffers
        self.dense = DenseBlock(predictor.loadings, self.design.columns, buffers)
        self.groups: list[GroupBlock] = list(map(self._block, predictor.groups))
        self.moves = bool(predictor.moving)
        self.spans = [slice(*span) for span in pairwise(self.design.bounds)]
        self.stripes = self.design.stripes()
        self.spare_cores = cell()
        self.stripe_of = [stripe for stripe, tiles in enumerate(self.stripes) for _ in tiles]
        self._scratch = np.empty((len(self.stripes), 3, np.diff(self.design.bounds).max()))
        moves = is_joint or bool(predictor.moving_offset)
        self.offset = predictor.offset.copy() if moves else predictor.offset
        self._adding_to_offset = [self._adding(*entry) for entry in predictor.moving_offset]
        self.offsets = [self.offset[span] for span in self.spans]
        if not moves:
            self.offsets = list(map(shared_if_constant, self.offsets))
        self.eta = np.empty(self.design.rows)
        self.etas = [self.eta[None, span] for span in self.spans]
        self.families: list[Family] = []  # Each tile's, which `Likelihood` sets.
        row = DESIGN_ENTRY * self.design.columns + SCALAR * len(self.groups)
        row += DESIGN_ENTRY * sum(
            g.usual_columns for g in self.groups if isinstance(g, ShrunkBlock)
        )
        self.predicting_work = self.design.rows * row
        self.locate = Routine(self.locating())

    def _block(self, group: Group) -> GroupBlock:
        if isinstance(group, Factor):
            return block_of(group, self.design.columns, self.buffers)
        if isinstance(group, ShrunkColumns):
            return ShrunkBlock(group, self.buffers)
        return SparseBlock(group, self.design.rows, self.buffers)

    def resetting_offset(self) -> Calls:
        """Return calls that recompute an offset that moves."""
        return [copying(self.predictor.offset, self.offset), *self._adding_to_offset]

    def _adding(self, rows: slice, gain: Array, weight: Array) -> Call:
        out = self.offset[rows]
        gains = np.array(np.broadcast_to(gain, out.shape), np.uint32)
        weights = np.array(np.broadcast_to(weight, out.shape), float)
        return partial(_add_products, self.buffers.registers, gains, weights, out)

    def scratch(self, tile: int) -> Array:
        """Return three vectors as long as a tile, which no other thread is using."""
        span = self.spans[tile]
        return self._scratch[self.stripe_of[tile], :, : span.stop - span.start]

    def over_rows(self, calls: Callable[[int], Calls], serial: bool = False) -> Calls:
        """Return a pass over the rows, which makes ``calls(tile)`` while a tile is in the cache."""
        stripes = [[call for tile in tiles for call in calls(tile)] for tiles in self.stripes]
        return self.sharing_out(stripes, serial)

    def sharing_out(self, stripes: list[list[Call]], serial: bool = False) -> Calls:
        """Return calls that make each stripe's own, on any spare cores unless ``serial``."""
        in_order = [call for calls in stripes for call in calls]
        if serial or len(stripes) == 1:
            return in_order
        routines, spare = [Routine(calls) for calls in stripes], self.spare_cores
        return [When(spare, [lambda: run_stripes(routines, 1 + int(spare[0]))], in_order)]

    def refreshing(self, skipped: object = None) -> Calls:
        """Return calls that bring the effects up to date, for `grouping` and `predicting`."""
        blocks = [*self.groups, self.dense] if skipped is None else self.groups
        return [block.refresh for block in blocks if block is not skipped]

    def grouping(self, tile: int, out: Array, skipped: object = None) -> tuple[Calls, Array]:
        """Return calls that add the groups' effects to a tile's offset, and where they leave it."""
        calls: list[Call] = []
        total = self.offsets[tile]
        for group in (each for each in self.groups if each is not skipped):
            calls += group.adding(self.spans[tile], total, out)
            total = out
        return calls, total

    def predicting(self, tile: int, out: Array | None = None) -> Calls:
        """Return calls that write a tile's predictor, by default to `eta`. They use scratch 0."""
        calls, base = self.grouping(tile, self.scratch(tile)[0])
        eta = self.etas[tile] if out is None else out[None]
        return [*calls, *prediction(self.design.tiles[tile], self.dense.effects, base, eta)]

    def base(self, tile: int) -> Array:
        """Return a tile's offset plus its groups' effects, as of the last `refreshing`."""
        calls, total = self.grouping(tile, np.empty(self.offsets[tile].size))
        run(calls)
        return total

    def locating(self, then: Callable[[int], Calls] = lambda tile: []) -> Calls:
        """Return calls that compute `eta`, and make ``then(tile)`` as each tile's is ready."""
        over_rows = self.over_rows(lambda tile: [*self.predicting(tile), *then(tile)])
        return [*self.refreshing(), *over_rows]

    def evaluating(self, tile: int, out: Array) -> Call:
        """Return a call that writes the log likelihoods of a tile's rows, at their `eta`."""
        family = self.families[tile]
        return family.evaluating(self.etas[tile], family.shape[None], out[None])

    def correcting(self, terms: Array) -> Calls:
        """Return calls that locate, and write each tile's log of true over approximate density."""
        return self.locating(
            lambda tile: self.families[tile].correcting(self.etas[tile][0], terms[tile : tile + 1])
        )

    def derivatives(self) -> tuple[Array, Array]:
        """Locate the predictor, and return each row's `Family.derivatives`."""
        self.locate()
        slope, curvature = np.empty((2, self.design.rows))
        for family, eta, span in zip(self.families, self.etas, self.spans, strict=True):
            slope[span], curvature[span] = family.derivatives(eta, family.shape[None])
        return slope, curvature

    def pass_work(self) -> float:
        """Count the work of evaluating the likelihood, in nanoseconds."""
        tiles = sum(3 * CALL + f.rows * f.cost.likelihood for f in self.families)
        return 2 * CALL * len(self.groups) + self.predicting_work + tiles


@kernel
def _add_products(registers: Array, gains: Array, weights: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] += weights[i] * registers[gains[i]]


def share_out(likelihoods: list[Any], bounds: list[int]) -> list[Any]:
    """Cut likelihoods of consecutive rows at the bounds of tiles, which cross none of them."""
    parts, first = [], 0
    for likelihood in likelihoods:
        for start, stop in pairwise(bounds):
            if first <= start < first + likelihood.rows:
                whole = stop - start == likelihood.rows
                span = slice(start - first, stop - first)
                parts.append(likelihood if whole else likelihood.take(span))
        first += likelihood.rows
    return parts
