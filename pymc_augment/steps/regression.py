"""A regression's block for one connected part of a model, kept in step with PyMC's point."""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext, suppress

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.blocks.regression.block import RegressionBlock, Tuned
from pymc_augment.blocks.regression.posterior.roles import Role
from pymc_augment.blocks.regression.posterior.sufficient import summarised
from pymc_augment.blocks.regression.search.routes import Route
from pymc_augment.blocks.regression.search.settling import Collinear, ExactFit, check_fit
from pymc_augment.blocks.regression.table import who_moves_what
from pymc_augment.calls.flow import run
from pymc_augment.chain.chain import Chain
from pymc_augment.chain.state import State
from pymc_augment.chain.turn import Draws
from pymc_augment.compiling import Array
from pymc_augment.errors import ExactFitError, StartError, UnsupportedModelError
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.reading.component import Component
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.exchange import Exchange, can_exchange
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
from pymc_augment.steps.binding import Beginning, Binding, Ending, Moves, Start
from pymc_augment.steps.improper import check_flat_coefficients, check_proper
from pymc_augment.steps.scatter import REACHES, scattered
from pymc_augment.steps.source import Source

# The draws of a chain that are checked against the model: the first, and some while tuning. With
# no other step in play, the constructor has already looked where the chain will go.
_CHECKED_DRAWS, _CHECKED_ALONE = (0, 10, 30, 90, 270, 810), (30, 90)
_LEAST_PIVOT = 1e-13  # Ten times that at which a factor fails.
_FIRST_LOOK = 32  # At the rejected states. The next come after twice as many draws each time.


class RegressionBinding(Binding):
    """Loads a point into a `RegressionBlock`, re-reading only what other steps have changed.

    Attributes
    ----------
    has_one_mode : bool
        Its chains may all start from the constructor's fit. Otherwise each makes its own.
    others : list of Variable
        The variables of other blocks that its terms of the model hold.
    context : list of str
        The entries of the point that the reading depends on.
    """

    block: RegressionBlock

    def __init__(self, component: Component, table: FamilyTable, point: Point, accelerate: bool):
        self.component, self._table, self._accelerate = component, table, accelerate
        graph, part = component.graph, component.part
        self.others = other_variables(component)
        super().__init__(graph, part.variables, self.others)
        self.block = RegressionBlock(summarised(component.description), accelerate)
        read = {*component.design_names, *component.feeds.names, *component.outcome_names}
        self.context = sorted(read.union(component.predictive.names).difference(self.writes))
        self.reads = sorted({*self.reads, *self.context})
        self._seen = {name: np.asarray(point[name]).tobytes() for name in self.context}
        # What other steps' variables feed in may be any graph, such as a product with a design.
        self._calls_blas = self.block.needs_blas() or bool(self.context)
        self.has_one_mode = not self.others and has_one_mode(
            graph, component.description, part.likelihoods, part.hypers
        )
        self.has_exchange = can_exchange(component)
        self.usual_tune = 100 if self.block.regression.roles.is_static else 200
        outcomes = component.description.outcomes
        self.is_corrected = any(f.corrected for outcome in outcomes for f in outcome.families)
        self._usual_start = point
        self._possible: Point = {}
        self._cores, self._finite, self._draws = 1, True, 0
        self._constant: float | None = None
        self._chain: Chain | None = None
        self._exchange: Exchange | None = None

    def _variables(self) -> str:
        return quoted([*self.component.part.gaussians, *self.component.part.hypers])

    def roles(self) -> dict[Variable, str]:
        component, found = self.component, {}
        for coefficient in component.coefficients:
            is_field = coefficient.links is not None
            found[coefficient.rv] = "Markov field" if is_field else "Gaussian block"
        inner = component.inner_variables
        for rv in component.part.hypers:
            if self.block.regression.roles.of(component.positions(rv)) == [Role.LOCAL_SCALE]:
                found[rv] = "indicator" if is_discrete(rv) else "local scale"
            else:
                found[rv] = "moved with the block" if rv in inner else "scale, mean or shape"
        return found | {missing.rv: "missing outcome" for missing in component.part.predicted}

    def moves(self) -> dict[Variable, Moves]:
        regression, table = self.block.regression, who_moves_what(self.block.setting)
        found = {}
        for rv, entries in self._entries().items():
            kinds = [line.kind for line in table if np.isin(entries, line.entries).any()]
            names = [f"{k.__name__}?" if k.depends_on_fit else k.__name__ for k in kinds]
            roles = regression.roles.of(entries[entries >= regression.size] - regression.size)
            found[rv] = Moves(" and ".join(role.name for role in roles) or "coordinates", names)
        for missing in self.component.part.predicted:
            found[missing.rv] = Moves(
                "drawn afterwards", [type(self.component.predictive).__name__]
            )
        return found

    def check_structure(self, point: Point) -> None:
        check_flat_coefficients(self.component, self.block.regression)

    def fit(self, source: Source, point: Point) -> Tuned:
        try:
            return self._fit_at(point)
        except StartError as error:
            # Where the model sets no start, pm.sample(initvals=...) may still give a good one.
            hypers = self.component.part.hypers
            for variables in (hypers, [*hypers, *self.others]):
                with suppress(StartError):
                    return self._fit_at(source.spread(point, variables))
            # An inverse or an identity link has no density where all the coefficients are zero.
            for nudge in source.nudges(point, self.component.part.gaussians):
                self._possible = nudge
                with suppress(StartError):
                    return self._fit_at(point | nudge)
            raise error from None

    def _fit_at(self, point: Point) -> Tuned:
        block = self.block
        self.load(point)
        self.check_start()
        start = block.regression.state.copy()
        check_proper(self.component, block.regression)
        with self._refusing():
            if block.fit(is_rehearsal=not self.has_one_mode) < _LEAST_PIVOT:
                raise Collinear
        fitted, bulk = block.tuned, block.tuned.bulk
        self.restore(fitted)
        Chain([block]).rehearse()
        spread = bulk + 2 * (block.regression.state - bulk)
        self._check_around(point, [bulk, spread, start])
        self.restore(fitted)
        return fitted

    @property
    def tuned(self) -> Tuned:
        return self.block.tuned

    def forget_chain(self) -> None:
        """Drop the calls that `draw` has bound, because the block is being rebuilt."""
        self._chain = None

    def restore(self, tuned: Tuned) -> None:
        self.forget_chain()
        self.block.restore(tuned)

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
        component, regression, in_bulk = self.component, self.block.regression, []
        provisional = bool(self.others)
        self._constant = check_against_model(component, regression, point, states, provisional)
        check_tails(component, regression, point, states[0], provisional)
        for state in states[:2]:
            # As the point holds them, since another reading may number its coordinates otherwise.
            regression.restore(state)
            in_bulk.append(self.component.coordinates.point(regression.tape.memory, state))
        for other in other_points(self.component.graph, point, self.others):
            there = [self._state_at(other | values) for values in in_bulk]
            check_against_model(self.component, self.block.regression, other, there, True)
        self.load(point)

    def _state_at(self, point: Point) -> Array:
        self.load(point)
        return self.block.regression.state.copy()

    def check_start(self) -> None:
        """Refuse a loaded point that the model gives no density."""
        regression = self.block.regression
        for rows in self.component.rows:
            if rows.cutpoints is not None:
                cutpoints = regression.tape.registers[rows.cutpoints]
                bad_hyper = not np.isfinite(
                    regression.hypers[regression.roles.having(Role.CUTPOINT)]
                ).all()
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
        self._cores = cores
        self.block.use_cores(cores)

    def load(self, point: Point) -> None:
        """Set the block's position, and all that depends on other variables, from a point."""
        if self.context:
            self._follow(point)
        regression, coordinates = self.block.regression, self.component.coordinates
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
        component, regression = self.component, self.block.regression
        if changed.intersection(component.design_names):
            self.forget_chain()
            self.component = Component(
                component.graph, component.part, self._table, point, self._accelerate
            )
            self.block.rebind(self.component.description)
            self.block.use_cores(self._cores)
            return
        if changed.intersection(component.outcome_names):
            self.forget_chain()
            regression.set_outcomes(*component.outcomes(point, regression.tape))
        if changed.intersection(component.feeds.names):
            component.feed(point)
            run(regression.taking_inputs())

    def load_apart(self, centre: Point, uniforms: dict[str, Array]) -> None:
        """Load a point with some of our variables `scattered`, as far as the density allows."""
        graph, part = self.component.graph, self.component.part
        ours = {n: uniforms[n] for n in graph.names(part.variables) if n in uniforms}
        flags = graph.names(filter(is_discrete, part.hypers))
        centre = centre | {name: value for name, value in self._possible.items() if name in ours}
        for reach in REACHES:
            self.load(scattered(centre, ours, reach, flags))
            if self._finite and math.isfinite(self.block.regression.log_density()):
                return

    def _entries(self) -> dict[Variable, Array]:
        """Return each variable's entries of the block's position."""
        component, size = self.component, self.block.regression.size
        entries = {c.rv: c.coordinates.ravel() for c in component.coefficients}
        return entries | {rv: size + component.positions(rv) for rv in component.part.hypers}

    def _entries_of(self, names: Collection[str]) -> Array:
        """Return the entries of the position that some entries of the point set."""
        chosen = (at for rv, at in self._entries().items() if self.graph.values[rv].name in names)
        return np.concatenate([np.empty(0, int), *chosen])

    def _begin(self, block: RegressionBlock, route: Route) -> None:
        """Start a chain from a block's position. With one mode, it must hold the shared fit."""
        if not self.has_one_mode:
            start = block.regression.state.copy()
            with self._refusing():
                block.fit(route)
            block.regression.restore(start)
        block.leave_hopeless_start()
        block.regression.rejected.take()  # The search goes anywhere.

    def _begin_at(self, point: Point, seed: int, tuning: bool) -> None:
        """Start a chain of ``pm.sample``, which gives all of them the same point by default."""
        graph, part, rng = self.component.graph, self.component.part, np.random.default_rng(seed)
        usual = self._usual_start
        given = set(graph.names(graph.given_start))
        given |= {n for n in graph.names(part.variables) if not np.allclose(point[n], usual[n])}
        if tuning and not self.has_one_mode:
            free = (name for name in graph.names(part.variables) if name not in given)
            self.load_apart(point, {name: rng.random(np.shape(usual[name])) for name in free})
        route = Route(int(rng.integers(2**63)), rng.random() < 0.5, self._entries_of(given))
        self.forget_chain()
        with serial_blas():
            self._begin(self.block, route)

    def draw(self, start: Point, seeds: Array, tuning: bool, started: bool) -> tuple[Point, Draws]:
        with serial_blas() if self._calls_blas else nullcontext():
            self.load(start)
            if not (started and self._finite):
                self.check_start()
            if not started:
                self._begin_at(start, int(seeds[0]), tuning)
            self._draws = self._draws + 1 if started else 0
            due = self._draws in (_CHECKED_DRAWS if self.others else _CHECKED_ALONE)
            regression = self.block.regression
            self.component.coordinates.draw_unseen(int(seeds[0]), regression.state)
            before = regression.state.copy()
            self._chain = self._chain or Chain([self.block])
            [draws] = self._chain.draw(seeds[:, None], tuning)
            values = self.values(draws, seeds, start)
            if due and (tuning or not started):
                self.check(start, [before, draws.positions[-1]])
            if self._draws >= _FIRST_LOOK and self._draws.bit_count() == 1:
                self.check_rejected(start, draws.positions[-1], regression.rejected.take())
            return values, draws

    def check(self, point: Point, states: list[Array]) -> None:
        """Compare with the model at some states, and end in the last."""
        with serial_blas():
            check_against_model(self.component, self.block.regression, point, states)
        self.block.regression.restore(states[-1])

    def check_rejected(self, point: Point, state: Array, rejected: list[Array]) -> None:
        """Ask the model about states that a chain has found impossible, and end in its own."""
        regression = self.block.regression
        with serial_blas():
            check_rejected(self.component, regression, point, state, rejected)
        regression.restore(state)
        with self._refusing():
            check_fit(regression)

    def first_position(self, start: Start) -> tuple[Array, Point]:
        if self._entries_of(start.given).size:
            self.load(start.centre)
            self.check_start()
        self.load_apart(start.centre, start.uniforms)
        regression = self.block.regression
        values = self.component.coordinates.point(regression.tape.memory, regression.state)
        return regression.state.copy(), values

    def block_for(self, state: State, is_first_thread: bool, is_dependent: bool) -> RegressionBlock:
        if is_first_thread and not is_dependent:
            self.forget_chain()
            return self.block
        block = self.block.twin()
        if is_dependent:
            assert self._exchange is not None
            block.connect(
                reads=self.reads,
                writes=self.writes,
                taking_in=self._exchange.taking_in(block.regression, state),
                publishing=self._exchange.publishing(block.regression, state),
            )
        return block

    def prepare_exchange(self) -> None:
        self._exchange = self._exchange or Exchange(self.component, self._usual_start)

    def begin_chain(
        self, block: RegressionBlock, position: Array, fitted: Tuned, beginning: Beginning
    ) -> None:
        block.use_cores(beginning.cores)
        if self.has_one_mode:
            block.restore(fitted)
        block.regression.restore(position)
        run(block.taking_in)
        given, scales_first = self._entries_of(beginning.given), beginning.chain % 2 == 1
        self._begin(block, Route(beginning.seed, scales_first, given))
        run(block.publishing())

    def log_density(self, point: Point) -> Callable[[Draws, Point], Array]:
        if self._constant is None:  # A copy has not been fitted.
            regression, bulk = self.block.regression, self.block.tuned.bulk
            self._constant = check_against_model(self.component, regression, point, [bulk])
        density = ModelDensity(self.component, point, self._constant)

        def at(draws: Draws, values: Point) -> Array:
            return density(draws.log_densities, self._registers(draws), draws.positions, values)

        return at

    def ending(self, block: RegressionBlock, point: Point) -> Ending:
        return Ending(point, block.position.copy(), block.regression.rejected.take())

    def check_endings(self, endings: list[Ending]) -> None:
        if not self.reads:
            self.check(self._usual_start, [endings[0].position, endings[-1].position])
            for ending in endings:
                self.check_rejected(self._usual_start, ending.position, ending.rejected)
            return
        # A position means other values under other blocks' variables, so go by the values.
        for ending, other in zip(endings, [*endings[1:], endings[0]], strict=True):
            there = self._state_at(ending.point | {name: other.point[name] for name in self.writes})
            here = self._state_at(ending.point)
            with serial_blas():
                regression = self.block.regression
                check_against_model(self.component, regression, ending.point, [here, there], True)
            self.check_rejected(ending.point, here, ending.rejected)

    def _registers(self, draws: Draws) -> Array:
        """Return the registers of some draws, or one row that serves them all."""
        return draws.derived if draws.derived.size else self.block.regression.tape.memory[None]

    def values(self, draws: Draws, seeds: Array, point: Point) -> Point:
        values, finite = self.component.coordinates.values(self._registers(draws), draws.positions)
        if not finite:
            raise FloatingPointError(
                f"The draw of {self._variables()} overflowed. Rescale the design, or give the "
                "variables and their scales proper priors of a plausible width."
            )
        return values | self.component.predictive.draw(point, values, seeds)
