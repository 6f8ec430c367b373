"""Parameters of priors alone, such as the scale of a scale, or a prior's degrees of freedom."""

from collections.abc import Iterator

import numpy as np

from pymc_augment.calls.flow import Calls
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.moves.learnt import Learnt
from pymc_augment.moves.move import Move
from pymc_augment.moves.setting import Setting
from pymc_augment.posterior.laplace import Laplace
from pymc_augment.posterior.slicing import EVALUATIONS
from pymc_augment.posterior.target import Target


class PriorMove(Move[Learnt]):
    """Slice-sample each on the log prior of the whole state, since no row depends on it."""

    counts = (1, 2, 4, 8)

    @staticmethod
    def applying(setting: Setting, laplace: Laplace) -> Iterator[Learnt]:
        if setting.regression.roles.prior_hypers - setting.regression.roles.local:
            yield Learnt()

    def __init__(self, setting: Setting, learnt: Learnt) -> None:
        super().__init__(setting, learnt)
        regression = self.regression
        self._hypers = sorted(regression.roles.prior_hypers - regression.roles.local)
        self._sets_freedom = bool(regression.tape.hypers_behind(regression.prior.nu))
        each = CALL + regression.tape.core_work(self._hypers)
        each += 10 * SCALAR * regression.size * self._sets_freedom
        self.work = each * (1 + EVALUATIONS * len(self._hypers))

    def bind(self) -> Calls:
        regression, terms = self.regression, np.zeros(2)
        calls = [*regression.tape.running(regression.hypers, terms, self._hypers)]
        if self._sets_freedom:
            rows = regression.tape.registers[None], regression.state[None]
            calls.append(regression.prior.evaluating(*rows, terms[1:]))
        return self.slicer.each("prior", self._hypers, Target(calls, terms))
