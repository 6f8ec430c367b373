"""A described regression together with the state of one chain."""

import math
from functools import partial

import numpy as np

from pymc_augment.calls.flow import Call, Calls, cell, copying, run
from pymc_augment.calls.routine import Routine
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import LINK, SCALAR
from pymc_augment.families.base import Joint
from pymc_augment.gaussian.loadings import CONSTANT, Buffers, apply_loadings, reading
from pymc_augment.gaussian.prior import STUDENT
from pymc_augment.gaussian.tape import Moved
from pymc_augment.posterior.description import Description, Outcome
from pymc_augment.posterior.equation import Equation
from pymc_augment.posterior.likelihood import Likelihood
from pymc_augment.posterior.rejected import Rejected
from pymc_augment.posterior.roles import Roles
from pymc_augment.posterior.target import Target
from pymc_augment.variates.normal import next_normal


class Regression:
    """What the moves share: the state, the equations that it drives, and a random stream.

    Attributes
    ----------
    state : ndarray
        The coordinates, then the hyperparameters; `hypers` is a view of the latter. After
        writing to them, call `sync`.
    precision : ndarray
        Each coordinate's prior precision. For a scale mixture it is a latent variable.
    tuning : ndarray
        A cell that is on while moves may learn.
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
        self.stream, self.tuning = np.zeros(1, np.uint64), cell()
        self.buffers = Buffers(self.tape.registers, self.state, self.precision)
        is_joint = description.joint is not None
        self.equations = [Equation(p, self.buffers, is_joint) for p in description.predictors]
        entries = sum(m.place.size for p in description.predictors for m in p.moving)
        self.redesigning_work = self.tape.wide_work() + SCALAR * entries
        self.redesigning_work += LINK * sum(outcome.link.size for outcome in description.outcomes)
        self.epoch = 0
        self.set_outcomes(description.outcomes, description.joint)
        self.refresh()

    def set_outcomes(self, outcomes: list[Outcome], joint: Joint | None) -> None:
        """Take new likelihoods for the same rows."""
        self.epoch += 1
        self.likelihood, self._log_prior = Likelihood(self.equations, outcomes, joint), cell()
        self._sync = Routine([*self.syncing(self._log_prior), *self.redesigning()])

    def refresh(self) -> None:
        """Take in new inputs on the tape. Moves drop their caches when `epoch` changes."""
        self.epoch += 1
        self.tape.run_context()
        for equation in self.equations:
            if equation.predictor.moving_offset:
                run(equation.resetting_offset())

    def syncing(self, log_prior: Array | None = None, moved: Moved = None) -> Calls:
        """Return calls that update the registers and the families, and a cell's log prior.

        With ``moved``, all must be current but for those hyperparameters.
        """
        calls = [*self.tape.running(self.hypers, cell() if log_prior is None else log_prior, moved)]
        for outcome in self.likelihood.outcomes:
            if outcome.shape.size:
                calls.append(self.reading(outcome.shape, outcome.families[0].shape))
        return calls

    def redesigning(self) -> Calls:
        """Return calls that follow `syncing` if an `Inner` hyperparameter has moved."""
        memory, predictors = self.tape.memory, self.description.predictors
        filling = [moving.filling(memory) for own in predictors for moving in own.moving]
        linking = [partial(_set_link, o, memory) for o in self.likelihood.outcomes if o.link.size]
        return [*self.tape.running_wide(), *filling, *linking]

    def reading(self, gain: Array, out: Array, coordinate: Array | int = CONSTANT) -> Call:
        """Return a call that writes some registers, each times its coordinate if it has one."""
        rows = self.tape.registers[None], self.state[None], out[None]
        return partial(apply_loadings, tuple(reading(gain, coordinate)), *rows)

    def sync(self) -> float:
        """Make the calls of `syncing` and `redesigning`, and return the tape's log prior."""
        if self._sync.calls:
            self._sync()
        return self._log_prior.item()

    def restore(self, state: Array) -> None:
        """Go to another state, or if its indicators or shares are off, to the nearest."""
        self.state[:] = state
        for columns in self.roles.shrunk:
            columns.mend(self.state)
        self.sync()

    def drawing_prior_precision(self) -> Calls:
        """Return calls that draw the latent precisions of the scale mixtures afresh."""
        return (
            [self.prior.drawing_precision(self.buffers, self.stream)] if self.has_mixtures else []
        )

    def drawing_idle(self) -> Calls:
        """Return calls that draw the coordinates that reach no row from their prior."""
        draw = partial(_draw_idle, self.roles.idle, self.precision, self.stream, self.state)
        return [*self.drawing_prior_precision(), draw] if self.roles.idle.size else []

    def target(self, of_coordinates: bool, located: bool = False, moved: Moved = None) -> Target:
        """Return the log density of the hyperparameters, or of the coordinates too. It syncs.

        With ``located``, the one predictor is taken as it was last found.
        ``moved`` is as in `syncing`.
        """
        terms = np.zeros(2 + len(self.equations[0].spans))
        calls = [*self.syncing(terms, moved), *self.likelihood.evaluating(terms[2:], located)]
        if of_coordinates:
            rows = self.tape.registers[None], self.state[None]
            calls.append(self.prior.evaluating(*rows, terms[1:2]))
        return Target(calls, terms)

    def log_density(self) -> float:
        """Return the state's log density, up to a constant."""
        calls, terms = self.target(of_coordinates=True)
        run(calls)
        return -math.inf if terms[0] == -math.inf else float(terms.sum())

    def undoing(self) -> tuple[Call, Calls]:
        """Return a call that saves the state, and calls that go back to it."""
        saved = np.empty(self.state.size)
        return copying(self.state, saved), [copying(saved, self.state), *self.syncing()]


def _set_link(outcome: Outcome, registers: Array) -> None:
    outcome.families[0].set_link(registers[outcome.link].item())


@kernel
def _draw_idle(idle: Array, precision: Array, stream: Array, state: Array) -> None:
    for c in idle:
        state[c] = next_normal(stream) / math.sqrt(precision[c])
