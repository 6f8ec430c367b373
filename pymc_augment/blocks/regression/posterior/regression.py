"""A described regression together with the state of one chain."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from pymc_augment.blocks.regression.posterior.description import Description, Outcome
from pymc_augment.blocks.regression.posterior.equation import Equation
from pymc_augment.blocks.regression.posterior.likelihood import Likelihood
from pymc_augment.blocks.regression.posterior.roles import Roles
from pymc_augment.calls.flow import Call, Calls, cell, copying, run
from pymc_augment.calls.routine import Routine
from pymc_augment.chain.controls import Controls
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import LINK, SCALAR
from pymc_augment.families.base import Joint
from pymc_augment.gaussian.loadings import CONSTANT, Buffers, apply_loadings, reading
from pymc_augment.gaussian.prior import STUDENT
from pymc_augment.kernels.rejected import Rejected
from pymc_augment.kernels.target import Line, Target
from pymc_augment.tape.tape import stepping
from pymc_augment.variates.normal import next_normal


class Regression:
    """What the moves share: the state, the equations that it drives, and a random stream.

    The tape's registers, the families' shapes and parts of the design are computed from the
    hyperparameters. Every move finds them current and leaves them so. One that has written to some
    hyperparameters need only say which, to `following`, `target` or `undoing`.

    Attributes
    ----------
    state : ndarray
        The block's position: the coordinates, then the hyperparameters. `hypers` is a view of the
        latter. The variables' values are a function of it and of the registers.
    size : int
        The number of coordinates.
    precision : ndarray
        Each coordinate's prior precision. For a scale mixture it is a latent variable.
    rejected : Rejected
        The last few states that a move found impossible, for the guard.
    likelihood : Likelihood
        Replaced by `set_outcomes`, after which calls that were bound to the families are void.
    """

    def __init__(self, description: Description) -> None:
        self.description, self.roles = description, Roles(description)
        self.tape, self.prior = description.tape, description.prior
        self.size = self.prior.kind.size
        self.state = np.zeros(self.size + description.hypers)
        self.hypers = self.state[self.size :]
        self.rejected = Rejected(self.state)
        self.precision = self.prior.unit_precision()
        self.has_mixtures = bool((self.prior.kind >= STUDENT).any())
        self.controls = Controls()
        self.stream = self.controls.stream
        self.buffers = Buffers(self.tape.registers, self.state, self.precision)
        is_joint = description.joint is not None
        self.equations = [Equation(p, self.buffers, is_joint) for p in description.predictors]
        entries = sum(m.place.size for p in description.predictors for m in p.moving)
        self.redesigning_work = self.tape.wide_work() + SCALAR * entries
        self.redesigning_work += LINK * sum(outcome.link.size for outcome in description.outcomes)
        self.set_outcomes(description.outcomes, description.joint)
        run(self.taking_inputs())

    def set_outcomes(self, outcomes: list[Outcome], joint: Joint | None) -> None:
        """Take new likelihoods for the same rows."""
        self.likelihood = Likelihood(self.equations, outcomes, joint)
        self._log_prior = cell()
        self._sync = Routine(self.syncing(self._log_prior))

    def taking_inputs(self) -> Calls:
        """Return calls that take in what other blocks have fed to the tape. `syncing` is next."""
        calls = [*stepping(self.tape.context, self.tape.memory)]
        for equation in self.equations:
            if equation.predictor.moving_offset:
                calls += equation.resetting_offset()
        return calls

    def syncing(self, log_prior: Array | None = None) -> Calls:
        """Return calls that compute everything afresh, and write the tape's log prior to a cell."""
        running = self.tape.running(self.hypers, cell() if log_prior is None else log_prior)
        return [*running, *self._setting_shapes(), *self._setting_design()]

    def following(
        self, moved: Sequence[int], log_prior: Array | None = None, defers_design: bool = False
    ) -> Calls:
        """Return the part of `syncing` that is needed once these hyperparameters have moved.

        With ``defers_design``, no row may be looked at until a later call without it.
        """
        running = self.tape.running(self.hypers, cell() if log_prior is None else log_prior, moved)
        calls = [*running, *self._setting_shapes()]
        if not (defers_design or self.roles.in_design.isdisjoint(moved)):
            calls += self._setting_design()
        return calls

    def _setting_shapes(self) -> Calls:
        outcomes = (outcome for outcome in self.likelihood.outcomes if outcome.shape.size)
        return [self.reading(outcome.shape, outcome.families[0].shape) for outcome in outcomes]

    def _setting_design(self) -> Calls:
        memory, calls = self.tape.memory, [*self.tape.running_wide()]
        for predictor in self.description.predictors:
            calls += [moving.filling(memory) for moving in predictor.moving]
        for outcome in self.likelihood.outcomes:
            if outcome.link.size:
                calls.append(partial(_set_link, outcome, memory))
        return calls

    def reading(self, gain: Array, out: Array, coordinate: Array | int = CONSTANT) -> Call:
        """Return a call that writes some registers, each times its coordinate if it has one."""
        rows = self.tape.registers[None], self.state[None], out[None]
        return partial(apply_loadings, tuple(reading(gain, coordinate)), *rows)

    def sync(self) -> float:
        """Make the calls of `syncing`, and return the tape's log prior."""
        if self._sync.calls:
            self._sync()
        return self._log_prior.item()

    def restore(self, state: Array) -> None:
        """Go to another state, or if its indicators or shares are off, to the nearest."""
        self.state[:] = state
        for columns in self.description.shrunk:
            columns.mend(self.state)
        self.sync()

    def drawing_prior_precision(self) -> Calls:
        """Return calls that draw the latent precisions of the scale mixtures afresh."""
        if not self.has_mixtures:
            return []
        return [self.prior.drawing_precision(self.buffers, self.stream)]

    def drawing_idle(self) -> Calls:
        """Return calls that draw the coordinates that reach no row from their prior."""
        idle = self.description.idle
        if not idle.size:
            return []
        draw = partial(_draw_idle, idle, self.precision, self.stream, self.state)
        return [*self.drawing_prior_precision(), draw]

    def weighing_coordinates(self, out: Array) -> Call:
        """Return a call that writes the coordinates' log prior to a cell."""
        return self.prior.evaluating(self.tape.registers[None], self.state[None], out[:1])

    def target(
        self, moved: Sequence[int], of_coordinates: bool = True, located: bool = False
    ) -> Target:
        """Return the exact log density, for a kernel that moves these hyperparameters.

        Without ``of_coordinates`` it leaves out their prior, so they must stay still. With
        ``located``, the one predictor is taken as it was last found.
        """
        terms = np.zeros(2 + len(self.equations[0].spans))
        calls = [*self.following(moved, terms), *self.likelihood.evaluating(terms[2:], located)]
        if of_coordinates:
            calls.append(self.weighing_coordinates(terms[1:]))
        return Target(calls, terms)

    def log_density(self) -> float:
        """Return the state's log density, up to a constant."""
        calls, terms = self.target(moved=[])
        run(calls)
        return -math.inf if terms[0] == -math.inf else float(terms.sum())

    def undoing(self, moved: Sequence[int]) -> tuple[Call, Calls]:
        """Return a call that saves the state, and calls that go back to it after a proposal."""
        saved = np.empty(self.state.size)
        return copying(self.state, saved), [copying(saved, self.state), *self.following(moved)]

    def axis(self, hyper: int) -> Line:
        """Return the line along which one hyperparameter moves alone."""
        return Line(self.hypers[hyper : hyper + 1])

    def dense_coordinates(self) -> Array:
        """Return the coordinates of all the dense columns."""
        return np.concatenate([equation.dense.coordinates for equation in self.equations])

    def pass_work(self) -> float:
        """Count the work of evaluating the likelihood, in nanoseconds."""
        return sum(equation.pass_work() for equation in self.equations)


def _set_link(outcome: Outcome, registers: Array) -> None:
    outcome.families[0].set_link(registers[outcome.link].item())


@kernel
def _draw_idle(idle: Array, precision: Array, stream: Array, state: Array) -> None:
    for c in idle:
        state[c] = next_normal(stream) / math.sqrt(precision[c])
