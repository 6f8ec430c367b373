"""All the moves for one regression, from the first fit to each draw."""

import copy
import math
from contextlib import nullcontext

import numpy as np

from pymc_augment.calls.flow import run
from pymc_augment.calls.routine import Routine
from pymc_augment.gaussian.design import BLAS_COLUMNS
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.moves.density import Density
from pymc_augment.moves.description import Description
from pymc_augment.moves.independence import Independence
from pymc_augment.moves.interweave import Interweave
from pymc_augment.moves.laplace import Laplace
from pymc_augment.moves.lines import LineMove, choose_lines
from pymc_augment.moves.low_rank import informed_directions
from pymc_augment.moves.move import Move, Tuned
from pymc_augment.moves.nested import NestedScales, nested_scales
from pymc_augment.moves.regression import Regression
from pymc_augment.moves.schedule import Schedule
from pymc_augment.moves.separation import loose_directions
from pymc_augment.moves.shapes import ShapeMove
from pymc_augment.moves.sites import SiteMove
from pymc_augment.moves.small import ScaledIndependence, as_small
from pymc_augment.moves.sweep import Sweep, SweepKind
from pymc_augment.moves.translation import Translations

_OVER_RELAXATION = -0.7
_MOST_APPROACHES = 60
_GOOD_EFFICIENCY = 0.35  # Below this, independence proposals get local ones for company.


class Sampler:
    """Draws into ``regression.state``. Call `fit` or `restore` before the first draw.

    Attributes
    ----------
    tuned : dict
        All that the chain has learnt. With the state and a seed, it fixes the next draw.
    tallies : ndarray
        Acceptances and proposals so far: one row for the marginal moves, and one for the sweep.
    """

    def __init__(self, description: Description, accelerate: bool) -> None:
        self._accelerate = accelerate
        self.tuned: Tuned = {}
        self.tallies = np.zeros((2, 2))
        self.rebind(description)

    def rebind(self, description: Description) -> None:
        """Take a new description of the same rows and state, and keep the tuning."""
        self.regression = Regression(description)
        self._density = small = None
        if self._accelerate and self.regression.scale_hypers and (small := as_small(description)):
            self.regression = Regression(small)
        self._translations = Translations(self.regression)
        self._nested = nested_scales(self.regression, self._translations)
        if small or (self._accelerate and self.regression.is_static()):
            self._density = Density(self.regression, merge=not description.outcomes_move)
        self._build_moves()

    def restore(self, tuned: Tuned) -> None:
        """Go back to a copy of earlier tuning."""
        self.tuned = copy.deepcopy(tuned)
        with serial_blas() if "basis" in tuned.get("sweep", ()) else nullcontext():
            self._build_moves()

    def _build_moves(self) -> None:
        regression, fast = self.regression, self._accelerate
        for old in vars(self).pop("_built", ()):
            old.release()

        def share(name: str) -> Tuned:
            return self.tuned.setdefault(name, {})

        self.sweep = sweep = Sweep(regression, share("sweep"), self._translations if fast else None)
        self._marginals: list[Move] = []
        if self._density is not None:
            kind = ScaledIndependence if regression.scale_hypers else Independence
            self._marginals.append(kind(regression, share("independence"), self._density))
        if fast and (self._density is None or "sites" in self.tuned):
            required = sweep.corrected  # The correction may reject every sweep.
            self._marginals.append(
                SiteMove(regression, share("sites"), self._translations, required)
            )
        self.marginal = self._marginals[0] if fast else None
        sweep.tally = self.tallies[1]
        for move in self._marginals:
            move.tally = self.tallies[0]
        helpers: list[Move] = []
        unmoved = set(range(regression.hypers.size)) - {*sweep.collapsed, *regression.cut_hypers}
        required = not unmoved.isdisjoint(regression.scale_hypers)
        if required or (fast and regression.scale_hypers):
            helpers.append(Interweave(regression, share("interweave"), required))
        required = not unmoved.isdisjoint(regression.shape_hypers)
        if required or (fast and regression.shape_hypers):
            # It always has some turn, so that cut-points do move with the latents integrated out.
            least = 1 if required and self._density is None else 1 / 32
            helpers.append(ShapeMove(regression, share("shapes"), least))
        kinds = [SweepKind()]
        if fast and not sweep.corrected:
            kinds.append(SweepKind(_OVER_RELAXATION))
        # Proposals that fit badly stick in the tails, more often than a short tuning can see.
        fits_well = self._density is not None and "sites" not in self.tuned
        if fits_well and (regression.cut_hypers or sweep.collapsed):
            kinds.append(SweepKind(with_hypers=False))
        if fast and self._nested:
            helpers.append(
                NestedScales(regression, share("nested"), self._translations, self._nested)
            )
        helpers += self._marginals
        for name in ("long lines", "short lines"):
            if name in self.tuned:
                helpers.append(LineMove(regression, share(name), name == "long lines"))
        self.helpers, self._built = helpers, [sweep, *helpers]
        self._schedule = Schedule(sweep, kinds, helpers, share("schedule"), chooses=fast)

    def fit(self) -> float:
        """From the current state, find the posterior's bulk and fit the proposals there.

        Returns the smallest pivot of the dense posterior's correlation-scaled precision.
        """
        regression = self.regression
        regression.stream[0] = 0
        laplace = Laplace(self._density or Density(regression, merge=False))
        regression.restore(laplace.centre)
        pivot = laplace.smallest_pivot
        refactors = self._accelerate and not self.sweep.unit
        if refactors and (basis := informed_directions(regression, laplace)) is not None:
            self.tuned["sweep"]["basis"] = basis
            self._build_moves()
        if not regression.is_static():
            self._approach()
        if self._accelerate:
            here = laplace if regression.is_static() else Laplace(Density(regression, merge=False))
            directions = loose_directions(here)
        if isinstance(self.marginal, ScaledIndependence):
            self.marginal.fit_from_bulk()
        elif isinstance(self.marginal, Independence):
            self.marginal.fit(laplace)
        if (
            isinstance(self.marginal, Independence)
            and self.marginal.efficiency() < _GOOD_EFFICIENCY
        ):
            self.tuned.update(sites={}, schedule={})
            self._build_moves()
        if self._accelerate:
            fitted = isinstance(self.marginal, Independence)
            if lines := choose_lines(directions, fitted, fitted and "sites" not in self.tuned):
                self.tuned.update(lines, schedule={})
                self._build_moves()
        for move in (self.sweep, *self.helpers):
            if not isinstance(move, Independence):
                move.observe(refit=True)
        self.tuned["bulk"] = regression.state.copy()
        return pivot

    def _approach(self) -> None:
        sites = SiteMove(self.regression, {}, self._translations, False)
        self._climb(Routine(sites.approaching()))
        sites.release()

    def _climb(self, approach: Routine) -> None:
        regression = self.regression
        shapes = ShapeMove(regression, {}, 1) if regression.shape_hypers else None
        best, stalls, safe = -math.inf, 0, regression.state.copy()
        for _ in range(_MOST_APPROACHES):
            approach()
            value = float(regression.row_log_likelihoods().sum())
            if not math.isfinite(value):
                regression.restore(safe)
                return
            if shapes is not None:
                shapes.observe(refit=True)
                shapes.run(1)
            safe = regression.state.copy()
            best, stalls = max(best, value), stalls + (value < best + 1)
            if stalls == 3:
                return

    def rehearse(self) -> None:
        """Run every move once, so that all kernels are compiled before the chains fork."""
        self.regression.stream[0] = 0
        run(self.regression.drawing_idle())
        relaxes = self._accelerate and not self.sweep.corrected
        self.sweep.choose(SweepKind(_OVER_RELAXATION * relaxes))
        for move in (self.sweep, *self.helpers):
            move.run(1)
            move.routine().link()

    def leave_hopeless_start(self) -> None:
        """Jump to the bulk from a state that the posterior would never produce.

        Far out, Gaussian proposals and mixture approximations are all but never accepted. The
        margin is so wide that a chain already in its stationary distribution does not jump.
        """
        regression = self.regression
        start, bulk = regression.state.copy(), self.tuned["bulk"]
        here = regression.log_density()
        if bulk.size == start.size:
            regression.restore(bulk)
            margin = 60 + 10 * math.sqrt(start.size) + start.size / 2
            if not regression.log_density() > here + margin:
                regression.restore(start)

    def draw(self, seed: int, tuning: bool) -> int:
        """Make one draw, and return its number of sweeps."""
        self.regression.stream[0] = seed
        return self._schedule.draw(tuning)

    def work(self) -> float:
        """Return the counted cost of a draw, in nanoseconds."""
        return self._schedule.work()

    def use_cores(self, cores: int) -> None:
        """Let passes over many rows run on this many cores."""
        for equation in self.regression.equations:
            equation.cores = cores

    def needs_blas(self) -> bool:
        """Say whether a draw may call BLAS on something large enough to start its threads."""
        return bool(np.max([e.design.columns for e in self.regression.equations]) >= BLAS_COLUMNS)
