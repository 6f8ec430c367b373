"""One regression's chain: its moves, and their tuning."""

from typing import NamedTuple

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.ordinal.cholesky import new_factor
from pymc_augment.ordinal.fitted import fitted_jumps
from pymc_augment.ordinal.hamiltonian import hamiltonian_move
from pymc_augment.ordinal.likelihood import Rows
from pymc_augment.ordinal.prior import Prior, draw_sds
from pymc_augment.ordinal.proposals import WITHIN, list_jumps
from pymc_augment.ordinal.quadratic import Expansion, Quadratic, mean_offset
from pymc_augment.ordinal.structures import EXCLUDED, NPO, PO, StructurePrior
from pymc_augment.ordinal.textbook import textbook_sweep

_TARGET_ACCEPTANCE = 0.8
_FIRST_WINDOW = 8
# A draw gets sweeps up to about this many row evaluations, which is what PyMC itself spends on it.
_WORK_PER_DRAW = 40_000


class Tuning(NamedTuple):
    """All that a chain has learned."""

    reference: Array  # The point of expansion, with the offset's mean taken off the cut-points.
    curvature: Array
    npo_chance: Array
    step_size: float
    draws: int
    window_sum: Array  # Of the increments, likewise, since the last expansion.
    window_visits: Array  # Columns by structures.


class JumpSampler:
    """Samples a cumulative regression's structure and increments, given its offset."""

    def __init__(
        self, rows: Rows, prior: Prior, structures: StructurePrior, levels: int, accelerate: bool
    ) -> None:
        self.rows, self.prior, self.accelerate = rows, prior, accelerate
        self.expansion = Expansion(rows, prior, levels - 1)
        self.jumps = list_jumps(structures, self.expansion.moments if accelerate else None)
        self.factor = new_factor(len(self.expansion.column))
        self.sds = np.repeat(prior.scale[:, None], levels - 1, axis=1)
        self.typical_sds = self.sds.copy()
        if prior.hyperprior:
            self.typical_sds[1:] /= np.sqrt(3)
        self.term_sizes = np.r_[1, np.bincount(structures.term_of)[structures.term_of]]
        evaluations = 4 + len(self.jumps) / 4
        work = evaluations * (len(rows.weights) + 20 * self.sds.size)
        self.sweeps = int(np.clip(_WORK_PER_DRAW / work, 2, 6))
        self.restore(None)

    def restore(self, tuning: Tuning | None) -> None:
        """Go on from what a chain had learned, or with None start a new one."""
        self.tuning = tuning
        self._fit: Quadratic | None = None

    def set_offset(self, offset: Array) -> None:
        """Take a new offset, in the order of the rows."""
        if not np.array_equal(offset, self.rows.offset):
            self.rows.offset[:] = offset
            self._fit = None

    def draw(
        self, structure: Array, increments: Array, tally: Array, stream: Array, tune: bool
    ) -> None:
        """Move the state in place, and count the moves tried and accepted in ``tally``."""
        if self.tuning is None:
            self.tuning = self._expand(self.expansion.proportional_mode())
        tuning, rows, prior = self.tuning, self.rows, self.prior
        if self._fit is None:
            self._fit = self.expansion.about(self._moved(tuning.reference, 1), tuning.curvature)
            if not self.accelerate:
                self._walk_scales = self._find_walk_scales(self._fit)
        fit, chance, accepted = self._fit, tuning.npo_chance, 0.0
        if self.accelerate:
            for _ in range(self.sweeps):
                if prior.hyperprior:
                    draw_sds(prior, structure, increments, self.sds, stream)
                acceptance, likelihood = hamiltonian_move(
                    rows, prior, fit, self.factor, self.sds, tuning.step_size,
                    structure, increments, stream,
                )  # fmt: skip
                accepted += acceptance
                if len(self.jumps):
                    fitted_jumps(
                        rows, prior, fit, self.factor, self.jumps, chance, self.typical_sds,
                        structure, increments, likelihood, tally, stream,
                    )  # fmt: skip
            tally[WITHIN] += self.sweeps, accepted
        else:
            scales = self._walk_scales
            textbook_sweep(
                rows, prior, self.jumps, chance, scales, structure, increments, tally, stream
            )
        if tune:
            self._learn(tuning, structure, increments, accepted / self.sweeps)

    def _learn(self, old: Tuning, structure: Array, increments: Array, acceptance: float) -> None:
        """Adapt the step size, and expand anew about the mean of windows that double."""
        draws = old.draws + 1
        change = (acceptance - _TARGET_ACCEPTANCE) * 2 / (draws + 4) ** 0.6
        step_size = min(max(old.step_size * float(np.exp(change)), 1e-4), 1.5)
        total = old.window_sum + self._moved(increments, -1)
        visits = old.window_visits + (structure[:, None] == np.arange(3))
        new = old._replace(window_sum=total, window_visits=visits)
        if draws >= _FIRST_WINDOW and draws.bit_count() == 1:
            # The ordered points form a convex set, so their mean keeps the ordering.
            new = self._expand(self._moved(total / visits[0].sum(), 1), visits)
        self.tuning = new._replace(draws=draws, step_size=step_size)

    def _expand(self, reference: Array, visits: Array | None = None) -> Tuning:
        self._fit = None
        empty = np.zeros((len(reference), 3))
        return Tuning(
            reference=self._moved(reference, -1),
            curvature=self.expansion.about(reference).curvature,
            npo_chance=self._npo_chance(empty if visits is None else visits),
            step_size=0.5,
            draws=0,
            window_sum=np.zeros_like(reference),
            window_visits=empty,
        )

    def _npo_chance(self, visits: Array) -> Array:
        """Return each column's chance of being born NPO: about its share, if the step is fitted."""
        chance = np.full(len(visits), 0.5)
        if self.accelerate:
            included = visits.sum(axis=1) - visits[:, EXCLUDED]
            share = (visits[:, NPO] + 0.5 / self.term_sizes) / (included + 2)
            chance = np.clip(share, 0.15 / self.term_sizes, 1 - 0.15 / self.term_sizes)
        allowed = np.isfinite(self.prior.log_weights)
        return np.where(allowed[:, PO] & allowed[:, NPO], chance, allowed[:, NPO])

    def _find_walk_scales(self, fit: Quadratic) -> Array:
        """Return 2.4 conditional sds of each coefficient: by threshold, and last under PO."""
        columns, thresholds = self.sds.shape
        precision = np.zeros((columns, thresholds + 1))
        precision[:, -1] = fit.curvature[fit.first, fit.first]
        differences = np.eye(thresholds) - np.eye(thresholds, k=1)
        for column in np.flatnonzero(self.expansion.widest == NPO):
            own = slice(fit.first[column], fit.first[column] + thresholds)
            block = fit.curvature[own, own]
            precision[column, :-1] = np.einsum("ji,ik,jk->j", differences, block, differences)
        return 2.4 / np.sqrt(np.abs(precision) + self.typical_sds[:, :1] ** -2)

    def _moved(self, increments: Array, sign: int) -> Array:
        """Return the increments with the offset's mean put on the cut-points, or taken off."""
        moved = increments.copy()
        moved[0, 0] += sign * mean_offset(self.rows)
        return moved
