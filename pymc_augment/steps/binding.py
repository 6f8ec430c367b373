"""A sampler for one connected part of a model, kept in step with PyMC's point."""

import math
import warnings
from contextlib import nullcontext

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.posterior.anchors import free_level, sinking_scale
from pymc_augment.posterior.propriety import impropriety, unbounded_shape
from pymc_augment.posterior.sufficient import summarised
from pymc_augment.reading.component import Component
from pymc_augment.reading.graph import Point, Unreadable, quoted
from pymc_augment.reading.guard import check_against_model, other_variables
from pymc_augment.reading.likelihood.continuous import Located
from pymc_augment.reading.outcomes import FamilyTable
from pymc_augment.reading.probes import other_points
from pymc_augment.tuning.loop import Draws
from pymc_augment.tuning.sampler import Sampler, Tuned
from pymc_augment.tuning.settling import ExactFit

# The draws of a chain that are checked against the model: the first, and some while tuning. With
# no other step in play, the constructor has already looked where the chain will go.
_CHECKED_DRAWS, _CHECKED_ALONE = (0, 10, 30, 90, 270, 810), (30, 90)


class Binding:
    """Loads a point into a `Sampler`, re-reading only what other steps have changed."""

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
        self._cores, self._finite, self._draws = 1, True, 0

    def _variables(self) -> str:
        return quoted([*self.component.part.gaussians, *self.component.part.hypers])

    def fit(self, point: Point) -> Tuned:
        """Check the model, fit the proposals and compile every kernel; return a chain's start."""
        sampler = self.sampler
        self.load(point)
        self.check_start()
        start = sampler.regression.state.copy()
        self._check_proper()
        try:
            pivot = sampler.fit()
        except ExactFit:
            names = quoted(
                r.likelihood.rv for r in self.component.rows if isinstance(r.likelihood, Located)
            )
            raise UnsupportedModelError(
                f"Cannot sample {self._variables()}: the regression fits {names} exactly, so its "
                "scale falls to zero and the posterior is improper. Check that the outcome is not "
                "constant or among the covariates, or give the scale a prior such as "
                "pm.InverseGamma, which keeps it from zero."
            ) from None
        if pivot < 1e-13:
            raise UnsupportedModelError(
                f"Cannot sample {self._variables()}: the design is collinear, and the prior is too "
                "wide to make up for it in double precision. Drop a redundant column, or narrow "
                "the prior."
            )
        fitted, bulk = sampler.tuned, sampler.tuned.bulk
        sampler.restore(fitted)
        sampler.schedule.rehearse()
        spread = bulk + 2 * (sampler.regression.state - bulk)
        self._check_around(point, [start, bulk, spread])
        sampler.restore(fitted)
        return fitted

    def _check_around(self, point: Point, states: list[Array]) -> None:
        """Compare with the model at some states, here and at other values of other variables."""
        regression, owns = self.sampler.regression, []
        check_against_model(self.component, regression, point, states, bool(self.others))
        for state in states[1:]:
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

    def _check_proper(self) -> None:
        if (hyper := unbounded_shape(self.sampler.regression)) is not None:
            raise UnsupportedModelError(
                f"Cannot sample {quoted(self.component.hyper_variables([hyper]))}: under a flat "
                "prior the posterior is improper, because the data do not bound it. Give it a "
                "proper prior such as pm.HalfNormal."
            )
        if (hyper := sinking_scale(self.sampler.regression)) is not None:
            # Data that favour the field keep any chain, NUTS's too, far from that corner.
            warnings.warn(
                f"{quoted(self.component.hyper_variables([hyper]))} scales a map of several parts, "
                "whose gaps the ICAR prior leaves free. So the posterior is improper where the "
                "scale is zero, and weak data let the chains sink there. Link the parts, or use a "
                "prior that vanishes at zero, such as pm.LogNormal or pm.LogitNormal.",
                stacklevel=2,
            )
        fault = impropriety(self.sampler.regression)
        if fault is None and (loose := free_level(self.sampler.regression)) is not None:
            fault = "rank", loose
        if fault is not None:
            cause = {
                "rank": "the design is rank-deficient, so some combination is not in the data",
                "separation": "the data are separated, so the likelihood has no maximum",
            }[fault[0]]
            culprits = self.component.gaussian_variables(fault[1]) or self.component.part.hypers
            raise UnsupportedModelError(
                f"Cannot sample {quoted(culprits)}: under a flat prior the posterior is improper, "
                f"because {cause}. Give it a proper prior such as pm.Normal, or drop the columns "
                "at fault."
            )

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

    def draw(self, start: Point, seeds: Array, tuning: bool, started: bool) -> tuple[Point, Draws]:
        """Make a draw for each seed, going on from ``start``; also return the variables' values.

        ``started`` is false at a chain's first draw.
        """
        with serial_blas() if self._calls_blas else nullcontext():
            self.load(start)
            if not (started and self._finite):
                self.check_start()
                self.sampler.leave_hopeless_start()
            self._draws = self._draws + 1 if started else 0
            due = self._draws in (_CHECKED_DRAWS if self.others else _CHECKED_ALONE)
            regression = self.sampler.regression
            self.component.coordinates.draw_unseen(int(seeds[0]), regression.state)
            before = regression.state.copy()
            draws = self.sampler.draw(seeds, tuning)
            values = self.values(draws, seeds, start)
            if due and (tuning or not started):
                self.check(start, [before, draws.states[-1]])
            return values, draws

    def check(self, point: Point, states: list[Array]) -> None:
        """Compare with the model at some states, and end in the last."""
        with serial_blas():
            check_against_model(self.component, self.sampler.regression, point, states)
        self.sampler.regression.restore(states[-1])

    def values(self, draws: Draws, seeds: Array, point: Point) -> Point:
        """Return each variable's values in the draws of some seeds at a point, by rows."""
        fixed = self.sampler.regression.tape.memory[None]
        registers = draws.registers if draws.registers.size else fixed
        values, finite = self.component.coordinates.values(registers, draws.states)
        if not finite:
            raise FloatingPointError(
                f"The draw of {self._variables()} overflowed. Rescale the design, or give the "
                "variables and their scales proper priors of a plausible width."
            )
        return values | self.component.predictive.draw(point, values, seeds)


class StartError(UnsupportedModelError):
    """The starting point has no density."""
