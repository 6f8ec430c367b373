"""The scales that shrunk columns share, such as a horseshoe's or the sd of a slab.

With the coordinates held, a few large effects pin such a scale down; with the effects held, the
many small ones do. So each column is centred as far as its data are informative (Papaspiliopoulos,
Roberts and Sköld, 2007).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_augment.calls.flow import Calls, run
from pymc_augment.compiling import Array
from pymc_augment.costs import CALL
from pymc_augment.gaussian.centring import JointCentring, centring_of
from pymc_augment.moves.learnt import Learnt
from pymc_augment.moves.move import Move
from pymc_augment.moves.setting import Setting
from pymc_augment.posterior.equation import Equation
from pymc_augment.posterior.laplace import Laplace
from pymc_augment.posterior.reflecting import EVALUATIONS, place_anchors, reflecting
from pymc_augment.posterior.target import Target


@dataclass(eq=False)
class Quadratics(Learnt):
    """For each set of shrunk columns, the quadratic that its `Centring` keeps."""

    quadratics: tuple[Array, ...]


class GlobalScales(Move[Quadratics]):
    """Reflect each global scale on the exact density, with each `Centring` held."""

    counts = (1 / 4, 1 / 2, 1)  # A second reflection would undo the first.

    @staticmethod
    def applying(setting: Setting, laplace: Laplace) -> Iterator[Quadratics]:
        regression = setting.regression
        if regression.roles.global_scales:
            every = (centring_of(own, regression.buffers) for own in regression.roles.shrunk)
            yield Quadratics(tuple(own.quadratic for own in every))

    def __init__(self, setting: Setting, learnt: Quadratics) -> None:
        super().__init__(setting, learnt)
        regression, roles = self.regression, self.regression.roles
        # Any fixed precision gives an exact move, so a scale mixture's latent one is not used.
        buffers = regression.buffers._replace(precision=regression.prior.unit_precision())
        self._centrings = [
            centring_of(columns, buffers, quadratic)
            for columns, quadratic in zip(roles.shrunk, learnt.quadratics, strict=True)
        ]
        each = (
            6 * CALL
            + regression.tape.core_work(roles.global_scales)
            + sum(own.work for own in self._centrings)
        )
        each += sum(equation.pass_work() for equation in regression.equations)
        self._redesigns = not roles.attended.issuperset(roles.global_scales)
        each += regression.redesigning_work * self._redesigns
        # More columns than rows separate any outcomes, which leaves the predictor's size loose.
        is_wide = sum(own.gain.size for own in roles.shrunk) > regression.equations[0].design.rows
        is_loose = is_wide and not regression.description.is_gaussian
        self._uncentred = [h for h in roles.global_scales if is_loose and h in roles.attended]
        self.work = (len(roles.global_scales) + len(self._uncentred)) * (1 + EVALUATIONS) * each

    def bind(self) -> Calls:
        terms = np.zeros(2 + len(self._centrings) + len(self.regression.equations[0].spans))
        calls = [call for own in self._centrings for call in own.holding()]
        calls += self._target(terms, []).calls
        for hyper in self.regression.roles.global_scales:
            calls += reflecting(self.slicer, hyper, self._target(terms, [hyper]))
        if self._uncentred:
            target = self.regression.target(of_coordinates=False, moved=self._uncentred)
            calls += self.slicer.each("non-centred", self._uncentred, target)
        return calls

    def _target(self, terms: Array, moved: list[int]) -> Target:
        regression, count = self.regression, len(self._centrings)
        rows = regression.tape.registers[None], regression.state[None]
        weighing: Calls = [
            *regression.syncing(terms, moved),
            *(regression.redesigning() if self._redesigns else ()),
            *(
                call
                for n, own in enumerate(self._centrings)
                for call in own.placing(terms[2 + n :])
            ),
            regression.prior.evaluating(*rows, terms[1:2]),
            *regression.likelihood.evaluating(terms[2 + count :]),
        ]
        return Target(weighing, terms)

    def observe(self, refit: bool) -> None:
        # Centred jointly, a scale is so free that a reflection would not repay its probes.
        is_tied = not all(isinstance(own, JointCentring) for own in self._centrings)
        for hyper in self.regression.roles.global_scales * (self.setting.accelerate and is_tied):
            place_anchors(self.slicer, hyper, refit)
        if refit:
            likelihood = self.regression.likelihood
            run(likelihood.in_turn([[partial(self._inform, e)] for e in likelihood.active]))

    def _inform(self, equation: Equation) -> None:
        for centring in self._centrings:
            if any(own is centring.columns for own in equation.predictor.groups):
                centring.fit(*equation.derivatives())
