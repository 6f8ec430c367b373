"""One linear predictor with its likelihood, and the passes over its rows."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.families.base import Family
from pymc_augment.gaussian.dense import DenseBlock
from pymc_augment.gaussian.design import predict
from pymc_augment.gaussian.factor import Factor, FactorBlock
from pymc_augment.gaussian.sparse import SparseBlock
from pymc_augment.gaussian.threads import for_stripes
from pymc_augment.moves.description import Predictor

_DIFFERENCE = 1e-4


class Equation:
    """A `Predictor` bound to a state. Only `locate` brings `base` and `eta` up to date.

    Attributes
    ----------
    offset : ndarray
        What no coordinate moves. For a class of a softmax it includes ``-log C``.
    base : ndarray
        The offset plus the groups' effects.
    """

    def __init__(
        self, predictor: Predictor, registers: Array, state: Array, precision: Array
    ) -> None:
        self.predictor, self.design = predictor, predictor.design
        self.arrays = registers, state, precision
        self.dense = DenseBlock(predictor.loadings, self.design.columns, *self.arrays)
        self.groups: list[FactorBlock | SparseBlock] = [
            FactorBlock(group, self.design, *self.arrays)
            if isinstance(group, Factor)
            else SparseBlock(group, *self.arrays)
            for group in predictor.groups
        ]
        self.spans = [slice(*span) for span in pairwise(self.design.bounds)]
        self.stripes = self.design.stripes()
        self.cores = 1
        self.offset, self.eta = predictor.offset, np.empty(self.design.rows)
        self.families: list[Family] = []
        self._bind_offset(predictor.offset)

    def _bind_offset(self, offset: Array) -> None:
        self.offset = offset
        self.base = np.empty(offset.size) if self.groups else offset
        self.etas = [self.eta[None, span] for span in self.spans]
        self.bases = [self.base[span] for span in self.spans]

    def detach_offset(self) -> None:
        """Give the offset a buffer of its own, so that it may change."""
        self._bind_offset(self.predictor.offset.copy())

    def reset_offset(self) -> None:
        """Recompute a detached offset from the registers."""
        self.offset[:] = self.predictor.offset
        for rows, gain, weight in self.predictor.moving_offset:
            self.offset[rows] += weight * self.arrays[0][gain]

    def set_families(self, families: list[Family]) -> None:
        """Share out the rows of consecutive families among the tiles."""
        self.families = share_out(families, self.design.bounds)

    def each_tile(self, work: Callable[[int], None]) -> None:
        """Call ``work`` with each tile's number, on spare cores where there are any."""

        def each_in(stripe: int) -> None:
            for tile in self.stripes[stripe]:
                work(tile)

        for_stripes(each_in, len(self.stripes), self.cores)

    def add_groups(self, out: Array, skipped: object = None) -> Array:
        """Return the offset plus the effects of all groups but one, in ``out`` if there are any."""
        total = self.offset
        for group in self.groups:
            if group is not skipped:
                group.add_to(total, out)
                total = out
        return total

    def locate(self, then: Callable[[int], None] | None = None) -> None:
        """Compute the predictor, and call ``then`` on each tile while it is still in the cache."""
        self.add_groups(self.base)
        effects = self.dense.effects()

        def work(tile: int) -> None:
            predict(self.design.tiles[tile], effects, self.bases[tile], self.etas[tile])
            if then is not None:
                then(tile)

        self.each_tile(work)

    def log_likelihood(self, out: Array) -> Array:
        """Locate the predictor, then write and return each row's log likelihood."""

        def work(tile: int) -> None:
            family = self.families[tile]
            family.log_likelihood(self.etas[tile], family.shape[None], out[None, self.spans[tile]])

        self.locate(work)
        return out

    def correction(self) -> float:
        """Locate the predictor, and return the log ratio of true to approximate densities."""
        parts = [0.0] * len(self.spans)

        def work(tile: int) -> None:
            parts[tile] = self.families[tile].correction(self.etas[tile][0])

        self.locate(work)
        return sum(parts)

    def derivatives(self) -> tuple[Array, Array]:
        """Locate the predictor, and return each row's `slope_and_curvature`."""
        slope, curvature = np.empty((2, self.design.rows))

        def work(tile: int) -> None:
            family, span = self.families[tile], self.spans[tile]
            slope[span], curvature[span] = slope_and_curvature(
                family, self.etas[tile], family.shape[None]
            )

        self.locate(work)
        return slope, curvature

    def pass_work(self) -> float:
        """Count the work of one `log_likelihood`, in nanoseconds."""
        row = 0.08 * self.design.columns + len(self.groups)
        return 3000 * len(self.groups) + sum(
            4000 + family.rows * (row + family.likelihood_cost) for family in self.families
        )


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


def slope_and_curvature(family: Family, eta: Array, shape: Array) -> tuple[Array, Array]:
    """Return each row's first derivative and minus its second, averaged over candidates.

    They only shape proposals, so differences are accurate enough. Curvature is kept from being
    negative, which it can be under a t-link.
    """
    below, at, above = values = np.empty((3, *eta.shape))
    for step, out in zip((-_DIFFERENCE, 0.0, _DIFFERENCE), values, strict=True):
        family.log_likelihood(eta + step, shape, out)
    with np.errstate(invalid="ignore", over="ignore"):
        slope = (above - below).mean(axis=0) / (2 * _DIFFERENCE)
        curvature = (2 * at - above - below).mean(axis=0) / _DIFFERENCE**2
    usable = np.isfinite(curvature)
    return np.where(usable, slope, 0.0), np.where(usable, np.maximum(curvature, 0.0), 0.0)
