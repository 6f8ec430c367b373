"""All the moves for one regression, from the first fit to each draw."""

import copy
import math
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.gaussian.design import BLAS_COLUMNS
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.moves.learnt import Learnt
from pymc_augment.moves.move import Move
from pymc_augment.moves.setting import Setting
from pymc_augment.posterior.description import Description
from pymc_augment.tuning.catalogue import MOVES
from pymc_augment.tuning.loop import Draws
from pymc_augment.tuning.plan import Plan, first_plan
from pymc_augment.tuning.schedule import Schedule
from pymc_augment.tuning.search import Route, find_bulk, search


@dataclass(eq=False)
class Tuned(Learnt):
    """All that a chain has learnt. With the state and a seed, it fixes the next draw."""

    bulk: Array
    proposals_fit: bool
    moves: list[tuple[type[Move], Learnt]]
    plan: Plan


class Sampler:
    """Draws into ``regression.state``. Call `fit` or `restore` before the first draw."""

    def __init__(self, description: Description, accelerate: bool) -> None:
        self.setting = Setting(description, accelerate)
        self.regression = self.setting.regression

    def fit(self, route: Route | None = None, is_rehearsal: bool = False) -> float:
        """From the current state, find the posterior's bulk, and fit the moves that apply there.

        Nothing of an earlier fit is used. Returns the smallest pivot of the dense posterior's
        correlation-scaled precision.
        """
        setting, regression, moves = self.setting, self.regression, []
        self._drop_moves()
        setting.is_rehearsal = is_rehearsal
        setting.proposals_fit, regression.tuning[0] = False, 0
        regression.precision[:] = regression.prior.unit_precision()
        regression.stream[0] = 0 if route is None else route.seed
        laplace = find_bulk(setting) if route is None else search(setting, route)
        for kind in MOVES:
            for learnt in kind.applying(setting, laplace):
                moves.append(kind(setting, learnt))
                moves[-1].fit(laplace)
        setting.is_rehearsal = False
        states = [(type(move), move.learnt) for move in moves]
        self.tuned = Tuned(
            regression.state.copy(), setting.proposals_fit, states, first_plan(moves)
        )
        self.moves, self.schedule = moves, Schedule(moves, self.tuned.plan)
        return laplace.smallest_pivot

    def rebind(self, description: Description) -> None:
        """Take a new description of the same rows and state, and keep the tuning."""
        self.setting = Setting(description, self.setting.accelerate)
        self.regression = self.setting.regression
        self._build_moves()

    def restore(self, tuned: Tuned) -> None:
        """Go back to a copy of earlier tuning."""
        self.tuned = copy.deepcopy(tuned)
        with serial_blas() if self.needs_blas() else nullcontext():
            self._build_moves()

    def _drop_moves(self) -> None:
        if hasattr(self, "schedule"):
            del self.moves, self.schedule  # Frees their buffers before there are new ones.

    def _build_moves(self) -> None:
        self._drop_moves()
        self.setting.proposals_fit = self.tuned.proposals_fit
        self.moves = [kind(self.setting, learnt) for kind, learnt in self.tuned.moves]
        self.schedule = Schedule(self.moves, self.tuned.plan)

    def twin(self) -> "Sampler":
        """Return a sampler that shares only what no draw writes to, such as the design."""
        description = self.setting.description
        outcomes, joint = copy.deepcopy((description.outcomes, description.joint))
        own = replace(
            description,
            tape=description.tape.copy(),
            predictors=[copy.deepcopy(p) if p.moving else p for p in description.predictors],
            outcomes=outcomes,
            joint=joint,
        )
        return Sampler(own, self.setting.accelerate)

    def leave_hopeless_start(self) -> None:
        """From a state that the posterior would never produce, go towards the bulk by halves.

        Far out, Gaussian proposals and mixture approximations are all but never accepted. The
        margin is so wide that a chain already in its stationary distribution does not jump. The
        bulk must be the one that this chain found from this state, or the posterior's only one.
        """
        regression, bulk = self.regression, self.tuned.bulk
        if bulk.size == (start := regression.state.copy()).size:
            regression.restore(bulk)
            least = regression.log_density() - (60 + 10 * math.sqrt(bulk.size) + bulk.size / 2)
            regression.restore(start)
            apart = np.nan_to_num(start - bulk, posinf=0, neginf=0)
            # It ends at the bulk itself, if not before.
            while math.isfinite(least) and not regression.log_density() >= least:
                apart /= 2
                regression.restore(bulk + apart)

    def draw(self, seeds: Array, tuning: bool) -> Draws:
        """Make a draw for each seed."""
        runs = [[array.copy() for array in run] for run in self.schedule.draw(seeds, tuning)]
        return Draws(*(runs[0] if len(runs) == 1 else map(np.concatenate, zip(*runs, strict=True))))

    def use_cores(self, cores: int) -> None:
        """Let passes over many rows run on this many cores."""
        for equation in self.regression.equations:
            equation.spare_cores[0] = cores - 1

    def needs_blas(self) -> bool:
        """Say whether a draw may call BLAS on something large enough to start its threads."""
        widest = max(equation.design.columns for equation in self.regression.equations)
        inner, shrunk = self.regression.description.inner, self.regression.roles.shrunk
        return widest >= BLAS_COLUMNS or bool(inner.hypers or shrunk)
