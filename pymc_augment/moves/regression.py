"""A described regression together with the state of one chain."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.families.multinomial import Softmax, log_others
from pymc_augment.gaussian.dense import CONSTANT
from pymc_augment.gaussian.factor import FactorBlock
from pymc_augment.gaussian.prior import FLAT, STUDENT
from pymc_augment.gaussian.tape import ZERO
from pymc_augment.moves.description import Description, Outcome
from pymc_augment.moves.equation import Equation, share_out
from pymc_augment.variates.normal import fill_normal
from pymc_augment.variates.stream import uniform

Item = TypeVar("Item")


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
        The coordinates that reach no row, such as those of a group without data, or those that
        pad a level. They are drawn afresh at the start of every draw.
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
        classes = description.softmax is not None
        self.equations = [
            Equation(predictor, self.tape.registers, self.state, self.precision, classes)
            for predictor in description.predictors
        ]
        self.active = [e for e in self.equations if e.design.columns or e.groups] or self.equations
        self.epoch = 0
        self.set_outcomes(description.outcomes, description.softmax)
        self.refresh()

        self._evaluate = self.equations[0].evaluating(np.empty(self.equations[0].design.rows))
        used = np.zeros(self.size, bool)
        for equation in self.equations:
            _, coordinate, gain, weight = equation.predictor.loadings
            used[coordinate[(coordinate != CONSTANT) & (weight != 0) & (gain != ZERO)]] = True
            for group in equation.groups:
                reaches = (
                    (group.gain != ZERO).any(axis=0) if isinstance(group, FactorBlock) else ...
                )
                used[group.coordinates[reaches]] = True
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

    def gains_by_coordinate(self) -> tuple[Array, Array]:
        """Return the distinct pairs of a coordinate and a register that multiplies it."""
        pairs = [np.empty((2, 0), np.int64)]
        for equation in self.equations:
            loadings = equation.predictor.loadings
            pairs.append(np.stack([loadings.coordinate, loadings.gain])[:, loadings.weight != 0])
            for group in equation.groups:
                every = np.broadcast_arrays(group.coordinates, group.gain)
                pairs.append(np.reshape(every, (2, -1)))
        coordinates, gains = np.concatenate(pairs, axis=1)
        span = self.tape.registers.size
        distinct = np.unique((coordinates * span + gains)[gains != ZERO])
        return distinct // span, distinct % span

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
        eta = np.empty((len(self.equations), 1, self.equations[0].design.rows))
        for equation, out in zip(self.equations, eta, strict=True):
            equation.reset_offset()
            equation.locate()
            out[0] = equation.eta
        return eta

    def in_turn(self, items: Sequence[Item]) -> Iterable[Item]:
        """Go through one item for each `active` equation.

        At each, that equation's families are the likelihood given all the other equations.
        """
        return items if self.softmax is None else self._classes_in_turn(items)

    def _classes_in_turn(self, items: Sequence[Item]) -> Iterator[Item]:
        eta = self.class_predictors()
        for item, equation in zip(items, self.active, strict=True):
            number = self.equations.index(equation)
            equation.offset -= log_others(eta, number)
            yield item
            if equation is not self.active[-1]:
                equation.reset_offset()
                equation.locate()
                eta[number] = equation.eta

    def row_log_likelihoods(self) -> Array:
        """Return each row's log likelihood at the current state."""
        if self.softmax is None:
            return self._evaluate().copy()
        out = np.empty(self.softmax.rows)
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
