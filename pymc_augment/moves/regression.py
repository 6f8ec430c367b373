"""A described regression together with the state of one chain."""

import math
from collections import Counter

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.families.multinomial import Softmax, log_others
from pymc_augment.gaussian.dense import CONSTANT
from pymc_augment.gaussian.prior import FLAT, STUDENT
from pymc_augment.moves.description import Description, Outcome
from pymc_augment.moves.equation import Equation, share_out
from pymc_augment.variates.normal import fill_normal
from pymc_augment.variates.stream import uniform


class Regression:
    """What the moves share: the state, the equations that it drives, and a random stream.

    Attributes
    ----------
    state : ndarray
        The coordinates, then the hyperparameters; `hypers` is a view of the latter. After
        writing to them, call `sync`.
    precision : ndarray
        Each coordinate's prior precision. For a scale mixture it is a latent variable.
    idle : ndarray
        The coordinates that reach no row, such as those of a group without data.
    shape_hypers, scale_hypers : list of int
        The hyperparameters behind cut-points or a dispersion, and all the others.
    """

    def __init__(self, description: Description) -> None:
        self.description = description
        self.tape, self.prior = description.tape, description.prior
        self.size = self.prior.kind.size
        self.state = np.zeros(self.size + description.hypers)
        self.hypers = self.state[self.size :]
        self.precision = (self.prior.kind != FLAT).astype(float)
        self.has_mixtures = bool((self.prior.kind >= STUDENT).any())
        self.stream = np.zeros(1, np.uint64)
        self.equations = [
            Equation(predictor, self.tape.registers, self.state, self.precision)
            for predictor in description.predictors
        ]
        for equation in self.equations:
            if description.softmax is not None or equation.predictor.moving_offset:
                equation.detach_offset()
        self.active = [e for e in self.equations if e.design.columns or e.groups] or self.equations
        self.epoch = 0
        self.set_outcomes(description.outcomes, description.softmax)
        self.refresh()

        used = np.zeros(self.size, bool)
        for equation in self.equations:
            for block in (equation.dense, *equation.groups):
                used[block.coordinates] = True
        self.idle = np.flatnonzero(~used)
        self._classify_hypers()

    def _classify_hypers(self) -> None:
        behind = self.tape.hypers_behind
        shaping = [behind(outcome.shape) for outcome in self.outcomes]
        cutting = [behind(o.cutpoints) for o in self.outcomes if o.cutpoints is not None]
        self.cut_hypers = sorted(frozenset().union(*cutting))
        self.shape_hypers = sorted(frozenset().union(*shaping, *cutting))
        self.scale_hypers = [h for h in range(self.hypers.size) if h not in self.shape_hypers]
        self._reach: dict[object, frozenset[int]] = {}
        for equation in self.equations:
            self._reach[equation.dense] = behind(equation.predictor.loadings.gain)
            self._reach.update({group: behind(group.gain) for group in equation.groups})
        self._uses = Counter(h for hypers in (*self._reach.values(), *shaping) for h in hypers)

    def private_hypers(self, block: object) -> list[int]:
        """Return the hyperparameters that reach the rows through one block alone."""
        return sorted(h for h in self._reach[block] if self._uses[h] == 1)

    def is_static(self) -> bool:
        """Say whether the predictor is one fixed, dense function of the state."""
        if self.scale_hypers or self.description.design_moves:
            return False
        return not any(
            p.groups or p.moving_offset or self.tape.moving[p.loadings.gain].any()
            for p in self.description.predictors
        )

    def has_offset(self) -> bool:
        """Say whether the predictor is ever other than zero where the coordinates are."""
        return any(
            p.moving_offset or p.offset.any() or (p.loadings.coordinate == CONSTANT).any()
            for p in self.description.predictors
        )

    def set_outcomes(self, outcomes: list[Outcome], softmax: Softmax | None) -> None:
        """Take new likelihoods for the same rows."""
        self.outcomes, self.softmax = outcomes, softmax
        self.epoch += 1
        for index, equation in enumerate(self.equations):
            equation.set_families([outcome.families[index] for outcome in outcomes])
        self._shapes = [(o.families[0].shape, o.shape) for o in outcomes if o.shape.size]

    def refresh(self) -> None:
        """Take in new inputs on the tape. Moves drop their caches when `epoch` changes."""
        self.epoch += 1
        self.tape.run_context()
        for equation in self.equations:
            if equation.predictor.moving_offset:
                equation.reset_offset()

    def sync(self) -> float:
        """Bring the registers and the families up to date, and return the tape's log prior."""
        log_prior = self.tape.run(self.hypers)
        for shape, registers in self._shapes:
            shape[:] = self.tape.registers[registers]
        return log_prior

    def restore(self, state: Array) -> None:
        """Go to another state."""
        self.state[:] = state
        self.sync()

    def accepts(self, log_ratio: float) -> bool:
        """Make a Metropolis decision. NaN rejects."""
        return math.log(uniform(self.stream)) < log_ratio

    def draw_prior_precision(self) -> None:
        """Draw the latent precisions of the scale mixtures afresh."""
        if self.has_mixtures:
            self.prior.draw_precision(self.tape.registers, self.state, self.stream, self.precision)

    def draw_idle(self) -> None:
        """Draw the coordinates that reach no row from their prior."""
        if self.idle.size:
            self.draw_prior_precision()
            noise = np.empty(self.idle.size)
            fill_normal(self.stream, noise)
            self.state[self.idle] = noise / np.sqrt(self.precision[self.idle])

    def class_predictors(self) -> Array:
        """Return the predictors of a softmax, classes x 1 x rows, with no ``log C`` in them."""
        for equation in self.equations:
            equation.reset_offset()
            equation.locate()
        return np.stack([equation.eta[None] for equation in self.equations])

    def focus(self, equation: Equation) -> None:
        """Make one equation's families the likelihood given all the other equations."""
        if self.softmax is not None:
            equation.offset -= log_others(self.class_predictors(), self.equations.index(equation))

    def row_log_likelihoods(self) -> Array:
        """Return each row's log likelihood at the current state."""
        first = self.equations[0]
        out = np.empty(first.design.rows)
        if self.softmax is None:
            return first.log_likelihood(out)
        self.softmax.log_likelihood(self.class_predictors(), out[None])
        return out

    def log_density(self) -> float:
        """Return the state's log density, up to a constant."""
        log_prior = self.sync()
        if log_prior == -math.inf:
            return log_prior
        log_prior += self.prior.log_density(self.tape.registers, self.state[None])[0]
        return float(log_prior + self.row_log_likelihoods().sum())

    def tile_likelihoods(self) -> list:
        """Return the joint likelihood of each tile: a family, or the softmax."""
        first = self.equations[0]
        if self.softmax is None:
            return first.families
        return share_out([self.softmax], first.design.bounds)
