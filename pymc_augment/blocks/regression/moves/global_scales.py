"""The scales that shrunk columns share, such as a horseshoe's or the sd of a slab.

With the coordinates held, a few large effects pin such a scale down; with the effects held, the
many small ones do. So each column is centred as far as its data are informative (Papaspiliopoulos,
Roberts and Sköld, 2007).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_augment.blocks.regression.moves.move import RegressionMove
from pymc_augment.blocks.regression.moves.setting import Findings, Setting
from pymc_augment.blocks.regression.posterior.equation import Equation
from pymc_augment.blocks.regression.posterior.roles import Role
from pymc_augment.calls.flow import Calls, run
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array
from pymc_augment.costs import CALL
from pymc_augment.gaussian.centring import JointCentring, centring_of
from pymc_augment.gaussian.scan import PLACE
from pymc_augment.kernels.reflecting import EVALUATIONS, place_anchors, reflecting
from pymc_augment.kernels.target import Target


@dataclass(eq=False)
class Quadratics(Learnt):
    """For each set of shrunk columns, the quadratic that its `Centring` keeps."""

    quadratics: tuple[Array, ...]


class GlobalScales(RegressionMove[Quadratics]):
    """Reflect each global scale on the exact density, with each `Centring` held.

    A centring maps a scale and some held values to the coordinates, one to one. The target is the
    exact density there, times that map's Jacobian. `reflecting` is a Metropolis proposal across
    the middle of that target, with a slice of it in some runs. With more columns than rows and an
    outcome that is not normal, a slice with the coordinates held follows.
    """

    counts = (1 / 4, 1 / 2, 1)  # A second reflection would undo the first.

    @classmethod
    def hypers_in(cls, setting: Setting) -> list[int]:
        return setting.roles.behind_shrunk_columns

    @classmethod
    def coordinates_in(cls, setting: Setting) -> Array:
        """Those of the columns, and of any dense ones, like an intercept, centred with them."""
        every = setting.regression.description.shrunk
        banks = [bank for columns in every for bank in (columns.bank, columns.companions)]
        return np.concatenate([bank.table[PLACE] for bank in banks])

    @classmethod
    def starting(cls, setting: Setting, findings: Findings) -> Iterator[Quadratics]:
        regression = setting.regression
        centrings = (centring_of(c, regression.buffers) for c in regression.description.shrunk)
        yield Quadratics(tuple(centring.quadratic for centring in centrings))

    def __init__(self, setting: Setting, learnt: Quadratics) -> None:
        super().__init__(setting, learnt)
        regression, shrunk = self.regression, self.regression.description.shrunk
        # Any fixed precision gives an exact move, so a scale mixture's latent one is not used.
        buffers = regression.buffers._replace(precision=regression.prior.unit_precision())
        self._centrings = [
            centring_of(columns, buffers, quadratic)
            for columns, quadratic in zip(shrunk, learnt.quadratics, strict=True)
        ]
        # More columns than rows separate any outcomes, which leaves the predictor's size loose.
        is_wide = sum(columns.gain.size for columns in shrunk) > regression.equations[0].design.rows
        exclusive, self._uncentred = setting.roles.having(Role.GLOBAL_SCALE), list[int]()
        if is_wide and not regression.description.is_gaussian:
            self._uncentred = exclusive
        evaluation = 6 * CALL + regression.tape.core_work(self.hypers)
        evaluation += sum(centring.work for centring in self._centrings)
        evaluation += regression.pass_work()
        if exclusive != self.hypers:
            evaluation += regression.redesigning_work
        self.work = (len(self.hypers) + len(self._uncentred)) * (1 + EVALUATIONS) * evaluation

    def bind(self) -> Calls:
        regression = self.regression
        terms = np.zeros(2 + len(self._centrings) + len(regression.equations[0].spans))
        calls = [call for centring in self._centrings for call in centring.holding()]
        calls += self._target(terms, moved=[]).calls
        for hyper in self.hypers:
            value, target = regression.axis(hyper).values, self._target(terms, moved=[hyper])
            calls += reflecting(self.slicer, str(hyper), value, target)
        if self._uncentred:
            target = regression.target(self._uncentred, of_coordinates=False)
            calls += self.slicer.each("non-centred", map(regression.axis, self._uncentred), target)
        return calls

    def _target(self, terms: Array, moved: list[int]) -> Target:
        """The terms are the two log priors, each centring's log Jacobian, and the likelihood."""
        calls = [*self.regression.following(moved, terms)]
        for number, centring in enumerate(self._centrings):
            calls += centring.placing(log_jacobian=terms[2 + number :])
        calls.append(self.regression.weighing_coordinates(terms[1:]))
        calls += self.regression.likelihood.evaluating(terms[2 + len(self._centrings) :])
        return Target(calls, terms)

    def observe(self, refit: bool) -> None:
        # Centred jointly, a scale is so free that a reflection would not repay its probes.
        is_free = all(isinstance(centring, JointCentring) for centring in self._centrings)
        if self.setting.accelerate and not is_free:
            for hyper in self.hypers:
                place_anchors(self.slicer, str(hyper), self.regression.axis(hyper).values, refit)
        if refit:
            likelihood = self.regression.likelihood
            run(likelihood.in_turn([[partial(self._inform, e)] for e in likelihood.active]))

    def _inform(self, equation: Equation) -> None:
        for centring in self._centrings:
            if any(group is centring.columns for group in equation.predictor.groups):
                centring.fit(*equation.derivatives())
