"""Parameters of priors alone, such as the scale of a scale, or a prior's degrees of freedom."""

import numpy as np

from pymc_augment.blocks.regression.moves.move import RegressionMove
from pymc_augment.blocks.regression.moves.setting import Setting
from pymc_augment.blocks.regression.posterior.roles import Role
from pymc_augment.calls.flow import Calls
from pymc_augment.chain.learnt import Learnt
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.kernels.slicing import EVALUATIONS
from pymc_augment.kernels.target import Target


class PriorMove(RegressionMove[Learnt]):
    """Slice-sample each on the log prior of the whole state, since no row depends on it."""

    roles = (Role.PRIOR,)
    counts = (1, 2, 4, 8)

    def __init__(self, setting: Setting, learnt: Learnt) -> None:
        super().__init__(setting, learnt)
        regression = self.regression
        self._sets_freedom = bool(regression.tape.hypers_behind(regression.prior.nu))
        evaluation = CALL + regression.tape.core_work(self.hypers)
        if self._sets_freedom:
            evaluation += 10 * SCALAR * regression.size
        self.work = evaluation * (1 + EVALUATIONS * len(self.hypers))

    def bind(self) -> Calls:
        regression, terms = self.regression, np.zeros(2)
        calls = [*regression.tape.running(regression.hypers, terms, moved=self.hypers)]
        if self._sets_freedom:
            calls.append(regression.weighing_coordinates(terms[1:]))
        return self.slicer.each("prior", map(regression.axis, self.hypers), Target(calls, terms))
