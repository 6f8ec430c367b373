"""One regression's chain: its moves, and their tuning."""

from typing import NamedTuple

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.kernels.hamiltonian import (
    FIRST_STEP_SIZE,
    LONGEST_STEP,
    PATH_SIZE,
    tune_step_size,
)
from pymc_augment.ordinal.jump.chain import Chain, State
from pymc_augment.ordinal.jump.factor import new_factor
from pymc_augment.ordinal.jump.fitted import fitted_jumps
from pymc_augment.ordinal.jump.hamiltonian import hamiltonian_move
from pymc_augment.ordinal.jump.likelihood import Rows
from pymc_augment.ordinal.jump.prior import Prior, draw_sds
from pymc_augment.ordinal.jump.proposals import MOVE_NAMES, REDRAW, WITHIN, list_jumps
from pymc_augment.ordinal.jump.quadratic import Expansion, mean_offset
from pymc_augment.ordinal.jump.redraw import new_memo, redraw_moves
from pymc_augment.ordinal.jump.structures import EXCLUDED, NPO, PO, StructurePrior
from pymc_augment.ordinal.jump.textbook import textbook_sweep, walk_scales
from pymc_augment.ordinal.jump.walls import add_walls, room_powers, wall_terms
from pymc_augment.variates.stream import uniform

_FIRST_WINDOW = 8
# A draw gets sweeps up to about this many row evaluations, which is what PyMC itself spends on it.
_WORK_PER_DRAW, _WORK_PER_INCREMENT = 40_000, 20
# Acceptance rates from which redraws are worth making, can do most of the work, and need be few.
_USEFUL, _GOOD, _EXCELLENT = 0.2, 0.5, 0.7
_LEAST_BIRTH_CHANCE = 0.15  # Of a term, for each of PO and NPO.


class Window(NamedTuple):
    """Sums over the draws since the last expansion."""

    increments: Array  # With the offset's mean taken off the cut-points.
    rooms: Array  # And their squares.
    visits: Array  # Columns by structures.


class Tuning(NamedTuple):
    """All that a chain has learned."""

    reference: Array  # The point of expansion, with the offset's mean taken off likewise.
    curvature: Array
    walls: tuple[Array, Array] | None
    npo_chance: Array
    window: Window
    step_size: float = FIRST_STEP_SIZE
    redraw_acceptance: float = 0.3
    draws: int = 0


class JumpSampler:
    """Samples a cumulative regression's structure and increments, given its offset."""

    def __init__(
        self, rows: Rows, prior: Prior, structures: StructurePrior, levels: int, accelerate: bool
    ) -> None:
        self.accelerate, self.expansion = accelerate, Expansion(rows, prior, levels - 1)
        jumps = list_jumps(structures, self.expansion.moments if accelerate else None)
        self.sds = np.repeat(prior.scale[:, None], levels - 1, axis=1)
        self.typical_sds = self.sds.copy()
        if prior.hyperprior:
            self.typical_sds[1:] /= np.sqrt(3)
        start = np.r_[NPO, structures.start]
        state, proposal = (State(start.copy(), np.zeros_like(self.sds)) for _ in range(2))
        tally, stream = np.zeros((len(MOVE_NAMES), 2)), np.zeros(1, np.uint64)
        self.chain = Chain(rows, prior, jumps, np.zeros(len(start)), state, proposal, tally, stream)
        self._memo = new_memo(start)
        self._path, self._slopes = np.zeros(PATH_SIZE), np.zeros_like(self.sds)
        self.term_sizes = np.r_[1, np.bincount(structures.term_of)[structures.term_of]]
        evaluations = 4 + len(jumps) / 4
        work = evaluations * (len(rows.weights) + _WORK_PER_INCREMENT * self.sds.size)
        self.sweeps = int(np.clip(_WORK_PER_DRAW / work, 2, 6))
        self.restore(None)

    def restore(self, tuning: Tuning | None) -> None:
        """Go on from what a chain had learned, or with None start a new one."""
        self.tuning, self._fitted = tuning, False

    def set_offset(self, offset: Array) -> None:
        """Take a new offset, in the order of the rows."""
        if not np.array_equal(offset, self.chain.rows.offset):
            self.chain.rows.offset[:], self._fitted = offset, False

    def draw(self, tune: bool) -> None:
        """Move the chain's state with its stream, and start its tally afresh."""
        if self.tuning is None:
            self.tuning = self._expand(self.expansion.proportional_mode())
        if not self._fitted:
            self._fit(self.tuning)
        self.chain.tally.fill(0)
        if self.accelerate:
            self._fitted_moves(self.tuning, tune)
        else:
            textbook_sweep(self.chain, self._walk_scales)
        if tune:
            self.tuning = self._learn(self.tuning)

    def schedule(self, redraw_acceptance: float, tune: bool) -> tuple[int, int, float]:
        """Return a draw's redraws, its sweeps of the other moves, and the chance of those.

        Redraws are far cheaper, but fail where the ordering binds or the data are few. The other
        moves never stop, because they are what can leave a place that the approximation misjudges.
        """
        if redraw_acceptance > _GOOD:
            chance = max(2.5 * (0.94 - redraw_acceptance), 0.5 if tune else 0.1)
            return (2 if redraw_acceptance > _EXCELLENT else 3), 1, min(chance, 1.0)
        if redraw_acceptance > _USEFUL:
            return 4, self.sweeps // 2, 1.0
        return int(tune), self.sweeps, 1.0

    def _fit(self, tuning: Tuning) -> None:
        """Make the moves' approximations, at the present offset."""
        reference = self._moved(tuning.reference, 1)
        fit = open_fit = self.expansion.about(reference, tuning.curvature)
        if tuning.walls is not None:
            fit = add_walls(fit, *tuning.walls, reference[self.expansion.used])
        if self.accelerate:
            self._walled = new_factor(fit, self.typical_sds)
            self._open = self._walled._replace(fit=open_fit)
            self._metric = self._walled._replace(sds=self.sds)
            self._memo.keys.fill(0)
        else:
            self._walk_scales = walk_scales(fit, self.expansion.widest, self.typical_sds)
        self.chain.npo_chance[:], self._fitted = tuning.npo_chance, True

    def _fitted_moves(self, tuning: Tuning, tune: bool) -> None:
        chain, self._path[LONGEST_STEP] = self.chain, tuning.step_size
        redraws, sweeps, sweep_chance = self.schedule(tuning.redraw_acceptance, tune)
        if redraws:
            redraw_moves(chain, self._walled, self._memo, redraws)
        for _ in range(sweeps if uniform(chain.stream) < sweep_chance else 0):
            if chain.prior.hyperprior:
                draw_sds(chain.prior, *chain.state, self.sds, chain.stream)
            likelihood = hamiltonian_move(chain, self._metric, self._path, self._slopes)
            if len(chain.jumps):
                # The walls bind in the structures seen so far, and may not in the others.
                either = self._walled if uniform(chain.stream) < 0.5 else self._open
                fitted_jumps(chain, either, likelihood)

    def _learn(self, old: Tuning) -> Tuning:
        """Follow the acceptance rates, and expand anew about the mean of windows that double."""
        (structure, increments), (tried, accepted) = self.chain.state, self.chain.tally.T
        draws, rates, step_size = old.draws + 1, accepted / np.maximum(tried, 1), old.step_size
        if tried[WITHIN]:
            step_size = tune_step_size(step_size, rates[WITHIN], draws)
        gain = min(0.5, 4 / draws)
        redraw_acceptance = (1 - gain) * old.redraw_acceptance + gain * float(rates[REDRAW])
        window = Window(
            old.window.increments + self._moved(increments, -1),
            old.window.rooms + room_powers(self.chain.prior, increments),
            old.window.visits + (structure[:, None] == np.arange(3)),
        )
        new = old._replace(window=window)
        if draws >= _FIRST_WINDOW and draws.bit_count() == 1:
            # The ordered points form a convex set, so their mean keeps the ordering.
            new = self._expand(self._moved(window.increments / window.visits[0].sum(), 1), window)
        return new._replace(draws=draws, step_size=step_size, redraw_acceptance=redraw_acceptance)

    def _expand(self, reference: Array, window: Window | None = None) -> Tuning:
        columns, thresholds = reference.shape
        empty = Window(np.zeros_like(reference), np.zeros((2, thresholds)), np.zeros((columns, 3)))
        fit, walls, self._fitted = self.expansion.about(reference), None, False
        if self.accelerate and window is not None:
            moments = window.rooms / window.visits[0].sum()
            walls = wall_terms(fit, self.chain.prior, reference, self.expansion.used, moments)
        npo_chance = self._npo_chance((window or empty).visits)
        return Tuning(self._moved(reference, -1), fit.curvature, walls, npo_chance, empty)

    def _npo_chance(self, visits: Array) -> Array:
        """Return each column's chance of being born NPO: about its share, if the step is fitted."""
        chance, least = np.full(len(visits), 0.5), _LEAST_BIRTH_CHANCE / self.term_sizes
        if self.accelerate:
            included = visits.sum(axis=1) - visits[:, EXCLUDED]
            share = (visits[:, NPO] + 0.5 / self.term_sizes) / (included + 2)
            chance = np.clip(share, least, 1 - least)
        allowed = np.isfinite(self.chain.prior.log_weights)
        return np.where(allowed[:, PO] & allowed[:, NPO], chance, allowed[:, NPO])

    def _moved(self, increments: Array, sign: int) -> Array:
        """Return the increments with the offset's mean put on the cut-points, or taken off."""
        moved = increments.copy()
        moved[0, 0] += sign * mean_offset(self.chain.rows)
        return moved
