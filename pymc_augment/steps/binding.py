"""A sampler for one connected part of a model, kept in step with PyMC's point."""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.errors import ExactFitError, UnsupportedModelError
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.posterior.sufficient import summarised
from pymc_augment.reading.component import Component
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.graph import Point, Unreadable, quoted
from pymc_augment.reading.guard import (
    check_against_model,
    check_rejected,
    check_tails,
    other_variables,
)
from pymc_augment.reading.likelihood.continuous import Located
from pymc_augment.reading.model_density import ModelDensity
from pymc_augment.reading.modes import has_one_mode
from pymc_augment.reading.outcomes import FamilyTable
from pymc_augment.reading.probes import other_points
from pymc_augment.steps.improper import check_proper
from pymc_augment.steps.scatter import REACHES, scattered
from pymc_augment.tuning.loop import Draws
from pymc_augment.tuning.sampler import Sampler, Tuned
from pymc_augment.tuning.search import Route
from pymc_augment.tuning.settling import Collinear, ExactFit, check_fit

# The draws of a chain that are checked against the model: the first, and some while tuning. With
# no other step in play, the constructor has already looked where the chain will go.
_CHECKED_DRAWS, _CHECKED_ALONE = (0, 10, 30, 90, 270, 810), (30, 90)
_LEAST_PIVOT = 1e-13  # Ten times that at which a factor fails.
_FIRST_LOOK = 32  # At the rejected states. The next come after twice as many draws each time.


class Binding:
    """Loads a point into a `Sampler`, re-reading only what other steps have changed.

    Attributes
    ----------
    has_one_mode : bool
        Its chains may all start from the constructor's fit. Otherwise each makes its own.
    """

    def __init__(self, component: Component, table: FamilyTable, point: Point, accelerate: bool):
        self.component, self._table, self._accelerate = component, table, accelerate
        self.sampler = Sampler(summarised(component.description), accelerate)
        read = {*component.design_names, *component.feeds.names, *component.outcome_names}
        own = component.graph.names(component.part.variables)
        self.context = sorted(read.union(component.predictive.names).difference(own))
        self._seen = {name: np.asarray(point[name]).tobytes() for name in self.context}
        # What other steps' variables feed in may be any graph, such as a product with a design.
        self._calls_blas = self.sampler.needs_blas() or bool(self.context)
        self.others = other_variables(component)
        part, self._usual_start = component.part, point
        self.has_one_mode = not self.others and has_one_mode(
            component.graph, component.description, part.likelihoods, part.hypers
        )
        self._cores, self._finite, self._draws = 1, True, 0
        self._constant: float | None = None

    def _variables(self) -> str:
        return quoted([*self.component.part.gaussians, *self.component.part.hypers])

    def fit(self, point: Point) -> Tuned:
        """Check the model, fit the proposals and compile every kernel; return a chain's start."""
        sampler = self.sampler
        self.load(point)
        self.check_start()
        start = sampler.regression.state.copy()
        check_proper(self.component, sampler.regression)
        with self._refusing():
            if sampler.fit(is_rehearsal=not self.has_one_mode) < _LEAST_PIVOT:
                raise Collinear
        fitted, bulk = sampler.tuned, sampler.tuned.bulk
        sampler.restore(fitted)
        sampler.schedule.rehearse()
        spread = bulk + 2 * (sampler.regression.state - bulk)
        self._check_around(point, [bulk, spread, start])
        sampler.restore(fitted)
        return fitted

    @contextmanager
    def _refusing(self) -> Iterator[None]:
        """Put into words what a search for the bulk has run into."""
        try:
            yield
        except Collinear:
            raise UnsupportedModelError(
                f"Cannot sample {self._variables()}: the design is collinear, and the prior is too "
                "wide to make up for it in double precision. Drop a redundant column, or narrow "
                "the prior."
            ) from None
        except ExactFit:
            names = quoted(
                r.likelihood.rv for r in self.component.rows if isinstance(r.likelihood, Located)
            )
            raise ExactFitError(
                f"Cannot sample {self._variables()}: the regression fits {names} exactly, so its "
                "scale, or that of some rows, falls to zero and the posterior is improper. Check "
                "that the outcome is not constant, tied or among the covariates, or give the scale "
                "a prior such as pm.InverseGamma, which keeps it from zero."
            ) from None

    def _check_around(self, point: Point, states: list[Array]) -> None:
        """Compare with the model at some states, here and at other values of other variables.

        The first two are in the bulk.
        """
        component, regression, owns = self.component, self.sampler.regression, []
        provisional = bool(self.others)
        self._constant = check_against_model(component, regression, point, states, provisional)
        check_tails(component, regression, point, states[0], provisional)
        for state in states[:2]:
            # As the point holds them, since another reading may number its coordinates otherwise.
            regression.restore(state)
            owns.append(self.component.coordinates.point(regression.tape.memory, state))
        for other in other_points(self.component.graph, point, self.others):
            there = [self._state_at(other | own) for own in owns]
            check_against_model(self.component, self.sampler.regression, other, there, True)
        self.load(point)

    def _state_at(self, point: Point) -> Array:
        self.load(point)
        return self.sampler.regression.state.copy()

    def check_start(self) -> None:
        """Refuse a loaded point that the model gives no density."""
        regression = self.sampler.regression
        for rows in self.component.rows:
            if rows.cutpoints is not None:
                cutpoints = regression.tape.registers[rows.cutpoints]
                bad_hyper = not np.isfinite(regression.hypers[regression.roles.cut_hypers]).all()
                if bad_hyper or not (np.diff(cutpoints) >= 0).all():
                    raise StartError(
                        f"Cannot augment '{rows.name}': its starting cut-points {cutpoints} are "
                        "not ordered. Make them strictly increasing, with an initval such as "
                        "np.linspace(-1, 1, levels - 1)."
                    )
        if (gap := self.component.behind_gaps()) is not None:
            raise StartError(
                f"Cannot sample {self._variables()}: row {gap[1]} of the design is not finite at "
                f"the starting value of {quoted(gap[0] or self.others)}. Set an initval where it "
                "is, and check the data for NaN."
            )
        if not self._finite or not math.isfinite(regression.log_density()):
            raise StartError(
                f"Cannot sample {self._variables()}: the log density is not finite at the starting "
                "point. Set an initval where the data are possible, with any cut-points ordered; "
                "model.debug() shows the term at fault."
            )

    def use_cores(self, cores: int) -> None:
        """Let passes over many rows run on this many cores."""
        self._cores = cores
        self.sampler.use_cores(cores)

    def load(self, point: Point) -> None:
        """Set the sampler's state, and all that depends on other variables, from a point."""
        if self.context:
            self._follow(point)
        regression, coordinates = self.sampler.regression, self.component.coordinates
        coordinates.load(point, regression.tape, regression.hypers)
        regression.sync()
        self._finite = coordinates.solve(regression.tape.memory, regression.state)

    def _follow(self, point: Point) -> None:
        now = {name: np.asarray(point[name]).tobytes() for name in self.context}
        changed = {name for name in self.context if now[name] != self._seen.get(name)}
        self._seen = {}  # If Ctrl-C strikes below, the next run starts by reading everything.
        try:
            self._take_in(changed, point)
        except Unreadable as error:
            raise UnsupportedModelError(
                f"Cannot sample {quoted(error.culprits)} at some values of "
                f"{quoted(self.others)}: {error}. Leave it to PyMC's own steps."
            ) from None
        self._seen = now

    def _take_in(self, changed: set[str], point: Point) -> None:
        component, regression = self.component, self.sampler.regression
        if changed.intersection(component.design_names):
            self.component = Component(
                component.graph, component.part, self._table, point, self._accelerate
            )
            self.sampler.rebind(self.component.description)
            self.sampler.use_cores(self._cores)
            return
        if changed.intersection(component.outcome_names):
            regression.set_outcomes(*component.outcomes(point, regression.tape))
        if changed.intersection(component.feeds.names):
            component.feed(point)
            regression.refresh()

    def load_apart(self, centre: Point, uniforms: dict[str, Array]) -> None:
        """Load a point with some of our variables `scattered`, as far as the density allows."""
        graph, part = self.component.graph, self.component.part
        own = {n: uniforms[n] for n in graph.names(part.variables) if n in uniforms}
        flags = graph.names(filter(is_discrete, part.hypers))
        for reach in REACHES:
            self.load(scattered(centre, own, reach, flags))
            if self._finite and math.isfinite(self.sampler.regression.log_density()):
                return

    def sets_any(self, names: Collection[str]) -> bool:
        """Say whether any of these entries of the point is in the sampler's state."""
        graph, part = self.component.graph, self.component.part
        return any(name in names for name in graph.names([*part.gaussians, *part.hypers]))

    def begin(self, sampler: Sampler, route: Route) -> None:
        """Start a chain from a sampler's state. With one mode, it must hold the shared fit."""
        if not self.has_one_mode:
            start = sampler.regression.state.copy()
            with self._refusing():
                sampler.fit(route)
            sampler.regression.restore(start)
        sampler.leave_hopeless_start()
        sampler.regression.rejected.take()  # The search goes anywhere.

    def _begin_at(self, point: Point, seed: int, tuning: bool) -> None:
        """Start a chain of ``pm.sample``, which gives all of them the same point by default."""
        graph, part, rng = self.component.graph, self.component.part, np.random.default_rng(seed)
        usual = self._usual_start
        given = set(graph.names(graph.given_start))
        given |= {n for n in graph.names(part.variables) if not np.allclose(point[n], usual[n])}
        if tuning and not self.has_one_mode:
            free = (name for name in graph.names(part.variables) if name not in given)
            self.load_apart(point, {name: rng.random(np.shape(usual[name])) for name in free})
        route = Route(int(rng.integers(2**63)), rng.random() < 0.5, self.sets_any(given))
        with serial_blas():
            self.begin(self.sampler, route)

    def draw(self, start: Point, seeds: Array, tuning: bool, started: bool) -> tuple[Point, Draws]:
        """Make a draw for each seed, going on from ``start``; also return the variables' values.

        ``started`` is false at a chain's first draw.
        """
        with serial_blas() if self._calls_blas else nullcontext():
            self.load(start)
            if not (started and self._finite):
                self.check_start()
            if not started:
                self._begin_at(start, int(seeds[0]), tuning)
            self._draws = self._draws + 1 if started else 0
            due = self._draws in (_CHECKED_DRAWS if self.others else _CHECKED_ALONE)
            regression = self.sampler.regression
            self.component.coordinates.draw_unseen(int(seeds[0]), regression.state)
            before = regression.state.copy()
            draws = self.sampler.draw(seeds, tuning)
            values = self.values(draws, seeds, start)
            if due and (tuning or not started):
                self.check(start, [before, draws.states[-1]])
            if self._draws >= _FIRST_LOOK and self._draws.bit_count() == 1:
                self.check_rejected(start, draws.states[-1], regression.rejected.take())
            return values, draws

    def check(self, point: Point, states: list[Array]) -> None:
        """Compare with the model at some states, and end in the last."""
        with serial_blas():
            check_against_model(self.component, self.sampler.regression, point, states)
        self.sampler.regression.restore(states[-1])

    def check_rejected(self, point: Point, state: Array, rejected: list[Array]) -> None:
        """Ask the model about states that a chain has found impossible, and end in its own."""
        regression = self.sampler.regression
        with serial_blas():
            check_rejected(self.component, regression, point, state, rejected)
        regression.restore(state)
        with self._refusing():
            check_fit(regression)

    def model_density(self, point: Point) -> ModelDensity:
        """Return what turns the sampler's log densities into the model's."""
        if self._constant is None:  # A copy has not been fitted.
            regression, bulk = self.sampler.regression, self.sampler.tuned.bulk
            self._constant = check_against_model(self.component, regression, point, [bulk])
        return ModelDensity(self.component, point, self._constant)

    def registers(self, draws: Draws) -> Array:
        """Return the registers of some draws, or one row that serves them all."""
        return (
            draws.registers if draws.registers.size else self.sampler.regression.tape.memory[None]
        )

    def values(self, draws: Draws, seeds: Array, point: Point) -> Point:
        """Return each variable's values in the draws of some seeds at a point, by rows."""
        values, finite = self.component.coordinates.values(self.registers(draws), draws.states)
        if not finite:
            raise FloatingPointError(
                f"The draw of {self._variables()} overflowed. Rescale the design, or give the "
                "variables and their scales proper priors of a plausible width."
            )
        return values | self.component.predictive.draw(point, values, seeds)


class StartError(UnsupportedModelError):
    """The starting point has no density."""
