"""One regression's chain: its moves, and their tuning."""

import math
from typing import NamedTuple

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.ordinal.cholesky import new_factor
from pymc_augment.ordinal.fitted import fitted_jumps
from pymc_augment.ordinal.hamiltonian import hamiltonian_move
from pymc_augment.ordinal.likelihood import Rows
from pymc_augment.ordinal.prior import Prior, draw_sds
from pymc_augment.ordinal.proposals import REDRAW, WITHIN, list_jumps
from pymc_augment.ordinal.quadratic import Expansion, Quadratic, mean_offset
from pymc_augment.ordinal.redraw import new_memo, redraw_moves
from pymc_augment.ordinal.scratch import new_scratch
from pymc_augment.ordinal.structures import EXCLUDED, NPO, PO, StructurePrior
from pymc_augment.ordinal.textbook import textbook_sweep
from pymc_augment.ordinal.walls import add_walls, room_powers, wall_terms
from pymc_augment.variates.stream import uniform

_TARGET_ACCEPTANCE = 0.8
_FIRST_WINDOW = 8
# A draw gets sweeps up to about this many row evaluations, which is what PyMC itself spends on it.
_WORK_PER_DRAW = 40_000


class Tuning(NamedTuple):
    """All that a chain has learned."""

    reference: Array  # The point of expansion, with the offset's mean taken off the cut-points.
    curvature: Array
    walls: tuple[Array, Array] | None
    npo_chance: Array
    step_size: float
    redraw_acceptance: float
    draws: int
    window_sum: Array  # Of the increments, likewise, since the last expansion.
    window_rooms: Array  # The sums of the rooms and of their squares.
    window_visits: Array  # Columns by structures.


class JumpSampler:
    """Samples a cumulative regression's structure and increments, given its offset."""

    def __init__(
        self, rows: Rows, prior: Prior, structures: StructurePrior, levels: int, accelerate: bool
    ) -> None:
        self.rows, self.prior, self.accelerate = rows, prior, accelerate
        self.expansion = Expansion(rows, prior, levels - 1)
        self.jumps = list_jumps(structures, self.expansion.moments if accelerate else None)
        # A redraw's jumps are cheap while the structures that they meet fit in the memo.
        self.scan = np.tile(self.jumps, (2 if len(self.jumps) < 25 else 1, 1))
        self.scratch, self.memo = new_scratch(len(prior.scale), levels - 1), new_memo()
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
        tuning = self.tuning
        if self._fit is None:
            reference = self._moved(tuning.reference, 1)
            self._fit = self._open_fit = self.expansion.about(reference, tuning.curvature)
            if tuning.walls is not None:
                self._fit = add_walls(self._fit, *tuning.walls, reference[self.expansion.used])
            self.memo.keys.fill(0)
            if not self.accelerate:
                self._walk_scales = self._find_walk_scales(self._fit)
        counts = np.zeros_like(tally) if tune else tally
        if self.accelerate:
            self._fitted_moves(tuning, self._fit, structure, increments, counts, stream, tune)
        else:
            textbook_sweep(
                self.rows, self.prior, self.scratch, self.jumps, tuning.npo_chance,
                self._walk_scales, structure, increments, counts, stream,
            )  # fmt: skip
        if tune:
            tally += counts
            self._learn(tuning, structure, increments, counts)

    def schedule(self, redraw_acceptance: float, tune: bool) -> tuple[int, int, float]:
        """Return a draw's redraws, its sweeps of the other moves, and the chance of those.

        Redraws are far cheaper, but fail where the ordering binds or the data are few. The other
        moves never stop, because they are what can leave a place that the approximation misjudges.
        """
        if redraw_acceptance > 0.5:
            chance = max(2.5 * (0.94 - redraw_acceptance), 0.5 if tune else 0.1)
            return (2 if redraw_acceptance > 0.7 else 3), 1, min(chance, 1.0)
        if redraw_acceptance > 0.2:
            return 4, self.sweeps // 2, 1.0
        return int(tune), self.sweeps, 1.0

    def _fitted_moves(
        self,
        tuning: Tuning,
        fit: Quadratic,
        structure: Array,
        increments: Array,
        tally: Array,
        stream: Array,
        tune: bool,
    ) -> None:
        shared = self.rows, self.prior, fit, self.factor, self.scratch
        chance, state = tuning.npo_chance, (structure, increments)
        redraws, sweeps, sweep_chance = self.schedule(tuning.redraw_acceptance, tune)
        if redraws:
            tally[REDRAW, 0] += redraws
            tally[REDRAW, 1] += redraw_moves(
                *shared, self.memo, self.scan, chance, self.typical_sds, redraws, *state, stream
            )
        for _ in range(sweeps if uniform(stream) < sweep_chance else 0):
            if self.prior.hyperprior:
                draw_sds(self.prior, *state, self.sds, stream)
            acceptance, likelihood = hamiltonian_move(
                *shared, self.sds, tuning.step_size, *state, stream
            )
            tally[WITHIN, 0] += 1
            tally[WITHIN, 1] += acceptance
            if len(self.jumps):
                # The walls bind in the structures seen so far, and may not in the others.
                either = fit if uniform(stream) < 0.5 else self._open_fit
                fitted_jumps(
                    self.rows, self.prior, either, self.factor, self.scratch, self.jumps, chance,
                    self.typical_sds, *state, likelihood, tally, stream,
                )  # fmt: skip

    def _learn(self, old: Tuning, structure: Array, increments: Array, tally: Array) -> None:
        """Follow the acceptance rates, and expand anew about the mean of windows that double."""
        draws = old.draws + 1
        rates = tally[:, 1] / np.maximum(tally[:, 0], 1)
        miss = rates[WITHIN] - _TARGET_ACCEPTANCE if tally[WITHIN, 0] else 0.0
        step_size = min(max(old.step_size * math.exp(2 * miss / (draws + 4) ** 0.6), 1e-4), 1.5)
        gain = min(0.5, 4 / draws)
        redraw_acceptance = (1 - gain) * old.redraw_acceptance + gain * float(rates[REDRAW])
        total = old.window_sum + self._moved(increments, -1)
        visits = old.window_visits + (structure[:, None] == np.arange(3))
        rooms = old.window_rooms + room_powers(self.prior, increments)
        new = old._replace(window_sum=total, window_rooms=rooms, window_visits=visits)
        if draws >= _FIRST_WINDOW and draws.bit_count() == 1:
            # The ordered points form a convex set, so their mean keeps the ordering.
            new = self._expand(self._moved(total / visits[0].sum(), 1), new)
        self.tuning = new._replace(
            draws=draws, step_size=step_size, redraw_acceptance=redraw_acceptance
        )

    def _expand(self, reference: Array, window: Tuning | None = None) -> Tuning:
        self._fit = None
        empty, fit = np.zeros((len(reference), 3)), self.expansion.about(reference)
        walls = None
        if self.accelerate and window is not None:
            moments = window.window_rooms / window.window_visits[0].sum()
            walls = wall_terms(fit, self.prior, reference, self.expansion.used, moments)
        return Tuning(
            reference=self._moved(reference, -1),
            curvature=fit.curvature,
            walls=walls,
            npo_chance=self._npo_chance(empty if window is None else window.window_visits),
            step_size=0.5,
            redraw_acceptance=0.3,
            draws=0,
            window_sum=np.zeros_like(reference),
            window_rooms=np.zeros((2, reference.shape[1])),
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
