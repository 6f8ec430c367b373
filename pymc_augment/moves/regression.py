"""A described regression together with the state of one chain."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np

from pymc_augment.calls.flow import Call, Calls, Into, cell, copying, run
from pymc_augment.calls.routine import Routine
from pymc_augment.compiling import Array
from pymc_augment.families.multinomial import Softmax, subtract_others
from pymc_augment.gaussian.design import dot, ones
from pymc_augment.gaussian.factor import FactorBlock
from pymc_augment.gaussian.loadings import CONSTANT, apply_loadings, reading
from pymc_augment.gaussian.prior import FLAT, STUDENT
from pymc_augment.gaussian.tape import ZERO
from pymc_augment.moves.description import Description, Outcome
from pymc_augment.moves.equation import Equation, share_out
from pymc_augment.moves.target import Target
from pymc_augment.variates.normal import fill_normal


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
    tuning : ndarray
        A cell that is on while moves may learn.
    likelihoods : object
        Replaced by `set_outcomes`, after which calls that were bound to the families are void.
    """

    def __init__(self, description: Description) -> None:
        self.description = description
        self.tape, self.prior = description.tape, description.prior
        self.size = self.prior.kind.size
        self.state = np.zeros(self.size + description.hypers)
        self.hypers = self.state[self.size :]
        self.precision = (self.prior.kind != FLAT).astype(float)
        self.has_mixtures = bool((self.prior.kind >= STUDENT).any())
        self.stream, self.tuning = np.zeros(1, np.uint64), cell()
        classes = description.softmax is not None
        self.equations = [
            Equation(predictor, self.tape.registers, self.state, self.precision, classes)
            for predictor in description.predictors
        ]
        self.active = [e for e in self.equations if e.design.columns or e.groups] or self.equations
        self.epoch = 0
        rows = self.equations[0].design.rows
        self._row_values = np.empty(rows)
        self._class_etas = np.empty((len(self.equations), 1, rows if classes else 0))
        self.set_outcomes(description.outcomes, description.softmax)
        self.refresh()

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
        self.likelihoods, self._log_prior = object(), cell()
        self._sync = Routine(self.syncing(self._log_prior))

    def refresh(self) -> None:
        """Take in new inputs on the tape. Moves drop their caches when `epoch` changes."""
        self.epoch += 1
        self.tape.run_context()
        for equation in self.equations:
            if equation.predictor.moving_offset:
                run(equation.resetting_offset())

    def syncing(self, log_prior: Array | None = None) -> Calls:
        """Return calls that update the registers and the families, and a cell's log prior."""
        calls = [*self.tape.running(self.hypers, cell() if log_prior is None else log_prior)]
        for outcome in self.outcomes:
            if outcome.shape.size:
                calls.append(self.reading(outcome.shape, outcome.families[0].shape))
        return calls

    def reading(self, gain: Array, out: Array, coordinate: Array | int = CONSTANT) -> Call:
        """Return a call that writes some registers, each times its coordinate if it has one."""
        rows = self.tape.registers[None], self.state[None], out[None]
        return partial(apply_loadings, *reading(gain, coordinate), *rows)

    def sync(self) -> float:
        """Make the calls of `syncing`, and return the tape's log prior."""
        if self._sync.calls:
            self._sync()
        return self._log_prior.item()

    def restore(self, state: Array) -> None:
        """Go to another state."""
        self.state[:] = state
        self.sync()

    def drawing_prior_precision(self) -> Calls:
        """Return calls that draw the latent precisions of the scale mixtures afresh."""
        arrays = self.tape.registers, self.state, self.stream, self.precision
        return [self.prior.drawing_precision(*arrays)] if self.has_mixtures else []

    def drawing_idle(self) -> Calls:
        """Return calls that draw the coordinates that reach no row from their prior."""
        return [*self.drawing_prior_precision(), self._draw_idle] if self.idle.size else []

    def _draw_idle(self) -> None:
        noise = np.empty(self.idle.size)
        fill_normal(self.stream, noise)
        self.state[self.idle] = noise / np.sqrt(self.precision[self.idle])

    def in_turn(self, turns: Sequence[Calls]) -> Calls:
        """Join one list of calls for each `active` equation.

        During each, that equation's families are the likelihood given all the other equations.
        """
        if self.softmax is None:
            return turns[0]
        predicting = [self._predicting_class(number) for number in range(len(self.equations))]
        calls = [call for own in predicting for call in own]
        for turn, equation in zip(turns, self.active, strict=True):
            number = self.equations.index(equation)
            calls += [partial(subtract_others, self._class_etas, number, equation.offset), *turn]
            if equation is not self.active[-1]:
                calls += predicting[number]
        return calls

    def _predicting_class(self, number: int) -> Calls:
        """Return calls that write a class's predictor with no ``log C`` in it."""
        equation, out = self.equations[number], self._class_etas[number, 0]
        over_rows = equation.over_rows(lambda t: equation.predicting(t, out[equation.spans[t]]))
        return [*equation.resetting_offset(), *equation.refreshing(), *over_rows]

    def locating(self) -> tuple[Calls, Array]:
        """Return calls that compute the predictors, and where they leave them, one a row."""
        if self.softmax is None:
            return self.equations[0].locating(), self.equations[0].eta[None]
        calls = [call for k in range(len(self.equations)) for call in self._predicting_class(k)]
        return calls, self._class_etas[:, 0]

    def evaluating_rows(self, rows: Array, etas: Array, out: Array) -> Calls:
        """Return calls that write the log likelihoods of some rows, in order, at other ``etas``."""
        if not rows.size:
            return []
        if self.softmax is not None:
            return [self.softmax.take(rows).evaluating(etas[:, None], out[None])]
        calls, first = [], 0
        for family in (outcome.families[0] for outcome in self.outcomes):
            own = slice(*np.searchsorted(rows, [first, first + family.rows]))
            if own.stop > own.start:
                part = family.take(rows[own] - first)
                calls.append(part.evaluating(etas[:, own], part.shape[None], out[None, own]))
            first += family.rows
        return calls

    def _evaluating(self, out: Array, totals: Array) -> Calls:
        """Return calls that write each row's log likelihood, and their total for each tile."""
        first = self.equations[0]

        def adding(tile: int) -> Call:
            values = out[first.spans[tile]]
            return Into(totals[tile:], partial(dot, values, ones(values.size)))

        if self.softmax is None:
            return first.locating(lambda t: [first.evaluating(t, out[first.spans[t]]), adding(t)])
        return [
            *self.locating()[0],
            self.softmax.evaluating(self._class_etas, out[None]),
            *map(adding, range(len(first.spans))),
        ]

    def row_log_likelihoods(self) -> Array:
        """Return each row's log likelihood at the current state."""
        first = self.equations[0]
        run(self._evaluating(out := np.empty(first.design.rows), np.empty(len(first.spans))))
        return out

    def target(self, of_coordinates: bool) -> Target:
        """Return the log density of the hyperparameters, or of the coordinates too. It syncs."""
        first = self.equations[0]
        terms = np.zeros(2 + len(first.spans))
        calls = [*self.syncing(terms), *self._evaluating(self._row_values, terms[2:])]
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

    def tile_likelihoods(self) -> list:
        """Return the joint likelihood of each tile: a family, or the softmax."""
        first = self.equations[0]
        if self.softmax is None:
            return first.families
        return share_out([self.softmax], first.design.bounds)
