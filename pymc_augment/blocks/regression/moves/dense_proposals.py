"""Proposals for a few dense coordinates and their scales, where the sites describe them badly."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_augment.blocks.regression.moves.move import RegressionMove, one_less
from pymc_augment.blocks.regression.moves.setting import Findings, Setting
from pymc_augment.blocks.regression.posterior.roles import SHAPES, Role
from pymc_augment.calls.flow import Calls, Into, While, cell, copying, flat, run
from pymc_augment.calls.routine import Routine
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL
from pymc_augment.kernels.fitted import CLIMBS, Fit, FittedProposals, blank_fit
from pymc_augment.sums import add_up

_MOST_ENTRIES = 12  # Beyond this, a whole proposal is seldom accepted.


@dataclass(eq=False)
class DenseFit(Learnt):
    """The one set's `Fit`."""

    fit: Fit


class DenseProposals(RegressionMove[DenseFit]):
    """Metropolis-Hastings on the dense coordinates, scales and shapes, with the groups' held.

    Under a guessing rate, a row's curvature fades as the coefficients grow. No fixed site can
    follow that, so `SiteMove` sticks in the long tail. These `FittedProposals` are fitted to the
    chain's draws, and judged on the exact density.
    """

    roles = *SHAPES, Role.COLLAPSED_SCALE, Role.SHARED_SCALE
    depends_on_fit = True
    counts = (0, 1, 2, 4, 6, 8, 12, 16)
    first_count = 4

    @classmethod
    def applies(cls, setting: Setting) -> bool:
        if setting.regression.description.has_latents or setting.is_read_anew:
            return False
        size = cls.coordinates_in(setting).size + len(cls.hypers_in(setting))
        return setting.accelerate and 0 < size <= _MOST_ENTRIES

    @classmethod
    def coordinates_in(cls, setting: Setting) -> Array:
        return setting.regression.dense_coordinates()

    @classmethod
    def starting(cls, setting: Setting, findings: Findings) -> Iterator[DenseFit]:
        if not setting.proposals_fit:
            size = cls.coordinates_in(setting).size + len(cls.hypers_in(setting))
            yield DenseFit(blank_fit(np.array([size])))

    def __init__(self, setting: Setting, learnt: DenseFit) -> None:
        super().__init__(setting, learnt)
        regression, controls = self.regression, self.controls
        hypers = regression.size + np.array(self.hypers, int)
        self._entries = np.concatenate([self.coordinates_in(setting), hypers]).astype(np.int64)
        self._proposals = FittedProposals(
            learnt.fit, controls.stream, controls.tuning, controls.marginal_tally
        )
        self.work = 8 * CALL + regression.pass_work() + regression.redesigning_work
        self.setup_work = self.work

    def bind(self) -> Calls:
        regression, proposals, left = self.regression, self._proposals, cell()
        trial = [
            proposals.proposing(),
            *self._weighing(proposals.proposed, proposals.new_log_densities),
            regression.rejected.noting(proposals.new_log_densities),
            proposals.settling(),
        ]
        return [
            *self._reading(),
            copying(self.controls.runs, left),
            While(left, [*trial, Into(left, partial(one_less, left))]),
            partial(_put, flat(proposals.values), self._entries, regression.state),
            *regression.following(self.hypers),
        ]

    def _reading(self) -> Calls:
        proposals = self._proposals
        getting = partial(_get, self.regression.state, self._entries, flat(proposals.values))
        return [getting, *self._weighing(proposals.values, proposals.log_densities)]

    def _weighing(self, values: Array, out: Array) -> Calls:
        target = self.regression.target(moved=self.hypers)
        putting = partial(_put, flat(values), self._entries, self.regression.state)
        return [putting, *target.calls, Into(out, partial(add_up, target.terms))]

    def fit(self, findings: Findings) -> None:
        bulk, proposals = self.regression.state.copy(), self._proposals
        trying = Routine(self._weighing(proposals.proposed, proposals.new_log_densities))
        run(self._reading())
        for _ in range(0 if findings.is_rehearsal else CLIMBS):
            proposals.climb(trying)
            proposals.values[:] = proposals.fit.centre
        self.regression.restore(bulk)

    def observe(self, refit: bool) -> None:
        if refit:
            self._proposals.refit()


@kernel
def _get(state: Array, entries: Array, out: Array) -> None:
    for i in range(entries.size):
        out[i] = state[entries[i]]


@kernel
def _put(values: Array, entries: Array, state: Array) -> None:
    for i in range(entries.size):
        state[entries[i]] = values[i]
