"""A regression as a block of the chain: its moves, from the first fit to each turn."""

import copy
import math
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_augment.blocks.regression import table, watching
from pymc_augment.blocks.regression.moves.independence import QueuedProposals
from pymc_augment.blocks.regression.moves.move import RegressionMove
from pymc_augment.blocks.regression.moves.setting import Findings, Setting
from pymc_augment.blocks.regression.posterior.description import Description, Follows
from pymc_augment.blocks.regression.search.routes import Route, find_bulk, search
from pymc_augment.calls.flow import Calls, Into
from pymc_augment.chain.block import Block
from pymc_augment.chain.learnt import Learnt
from pymc_augment.chain.plan import Plan
from pymc_augment.compiling import Array
from pymc_augment.gaussian.design import BLAS_COLUMNS
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.sums import add_up


@dataclass(eq=False)
class Tuned(Learnt):
    """All that a regression's block has learnt. With the state and a seed, it fixes a draw."""

    bulk: Array
    proposals_fit: bool
    moves: list[tuple[type[RegressionMove], Learnt]]
    plan: Plan


class RegressionBlock(Block):
    """Its position is ``regression.state``. Call `fit` or `restore` before the first draw."""

    moves: list[RegressionMove]

    def __init__(self, description: Description, accelerate: bool) -> None:
        self.chooses_counts = accelerate
        self.taking_in: Calls = []
        self._publishing: Calls = []
        self._describe(description, accelerate)

    def _describe(self, description: Description, accelerate: bool) -> None:
        self.setting = Setting(description, accelerate)
        self.regression = regression = self.setting.regression
        super().__init__(regression.state, reads=(), writes=(), controls=regression.controls)
        self.is_short_lived = description.follows >= Follows.OUTCOMES
        if regression.hypers.size or self.follows_others:  # Otherwise no register ever changes.
            self.derived = regression.tape.memory[: regression.tape.kept]

    def connect(
        self, reads: Iterable[str], writes: Iterable[str], taking_in: Calls, publishing: Calls
    ) -> None:
        """Join a chain with other blocks, by calls that read and write their common `State`.

        Without this, whoever makes a draw must first bring the regression up to date.
        """
        self.reads, self.writes = frozenset(reads), frozenset(writes)
        self.taking_in, self._publishing = taking_in, publishing

    @property
    def follows_others(self) -> bool:
        return self.setting.follows_others

    def catching_up(self) -> Calls:
        if not self.follows_others:
            return self.regression.drawing_idle()
        forgetting = [call for move in self.moves for call in move.forgetting()]
        return [*self.taking_in, *forgetting, *self.regression.drawing_idle()]

    def publishing(self) -> Calls:
        return self._publishing

    def weighing(self, out: Array) -> Calls:
        for move in self.moves:
            if (calls := move.recalling(out)) is not None:
                return calls
        target = self.regression.target(moved=[])
        return [*target.calls, Into(out, partial(add_up, target.terms))]

    def watched(self) -> Array:
        return watching.watched(self.regression)

    def may_stay_put(self, entries: Array) -> Array:
        return watching.are_indicators(self.regression, entries)

    def showing_drift(self) -> Array:
        return watching.showing_drift(self.regression)

    def fit(self, route: Route | None = None, is_rehearsal: bool = False) -> float:
        """From the current state, find the posterior's bulk, and fit the moves that apply there.

        Nothing of an earlier fit is used. Returns the smallest pivot of the dense posterior's
        correlation-scaled precision.
        """
        regression, self.moves = self.regression, []
        regression.precision[:] = regression.prior.unit_precision()
        self.controls.tuning[0] = False
        self.controls.stream[0] = 0 if route is None else route.seed
        setting = self.setting.knowing(proposals_fit=False)
        laplace = find_bulk(setting) if route is None else search(setting, route)

        # Whole proposals come first, since most other moves depend on how well they fit.
        findings = Findings(laplace, is_rehearsal=is_rehearsal)
        for kind in table.kinds_for(setting):
            if issubclass(kind, QueuedProposals):
                proposals = kind.fitted(setting, findings)
                findings = findings._replace(proposals=proposals)
                setting = setting.knowing(proposals_fit=proposals.fit_well())

        moves = []
        for kind in table.kinds_for(setting):
            for learnt in kind.starting(setting, findings):
                moves.append(kind(setting, learnt))
                moves[-1].fit(findings)
        self.setting = setting
        self.adopt(moves)
        learnt_by_kind = [(type(move), move.learnt) for move in moves]
        bulk = regression.state.copy()
        self.tuned = Tuned(bulk, setting.proposals_fit, learnt_by_kind, self.plan)
        return laplace.smallest_pivot

    def rebind(self, description: Description) -> None:
        """Take a new description of the same rows and variables, and keep the tuning."""
        self._describe(description, self.setting.accelerate)
        self._build_moves()

    def restore(self, tuned: Tuned) -> None:
        """Go back to a copy of earlier tuning."""
        self.tuned = copy.deepcopy(tuned)
        with serial_blas() if self.needs_blas() else nullcontext():
            self._build_moves()

    def _build_moves(self) -> None:
        self.moves = []  # Frees their buffers before there are new ones.
        self.setting = self.setting.knowing(proposals_fit=self.tuned.proposals_fit)
        self.moves = [kind(self.setting, learnt) for kind, learnt in self.tuned.moves]
        self.plan = self.tuned.plan

    def twin(self) -> "RegressionBlock":
        """Return an unfitted block that shares only what no draw writes to, such as the design."""
        description = self.setting.description
        outcomes, joint = copy.deepcopy((description.outcomes, description.joint))
        unshared = replace(
            description,
            tape=description.tape.copy(),
            predictors=[copy.deepcopy(p) if p.moving else p for p in description.predictors],
            outcomes=outcomes,
            joint=joint,
        )
        return RegressionBlock(unshared, self.setting.accelerate)

    def leave_hopeless_start(self) -> None:
        """From a state that the posterior would never produce, go towards the bulk by halves.

        Far out, Gaussian proposals and mixture approximations are all but never accepted. The
        margin is so wide that a chain already in its stationary distribution does not jump. The
        bulk must be the one that this chain found from this state, or the posterior's only one.
        """
        regression, bulk = self.regression, self.tuned.bulk
        start = regression.state.copy()
        if bulk.size != start.size:
            return
        regression.restore(bulk)
        least = regression.log_density() - (60 + 10 * math.sqrt(bulk.size) + bulk.size / 2)
        regression.restore(start)
        distance = np.nan_to_num(start - bulk, posinf=0, neginf=0)
        # It ends at the bulk itself, if not before.
        while math.isfinite(least) and not regression.log_density() >= least:
            distance /= 2
            regression.restore(bulk + distance)

    def use_cores(self, cores: int) -> None:
        """Let passes over many rows run on this many cores."""
        for equation in self.regression.equations:
            equation.spare_cores[0] = cores - 1

    def needs_blas(self) -> bool:
        """Say whether a draw may call BLAS on something large enough to start its threads."""
        description = self.regression.description
        widest = max(equation.design.columns for equation in self.regression.equations)
        return widest >= BLAS_COLUMNS or bool(description.inner.hypers or description.shrunk)
