"""The marginal move for a small model with scales, where calls cost more than arithmetic.

Its groups are written out as dense columns. A proposal then draws the hyperparameters from a t, and
the coordinates from their approximate conditional, so it follows a funnel and can still be queued.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from pymc_augment.blocks.regression.moves.independence import (
    REFINING_WORK,
    Proposals,
    QueuedProposals,
    blank_proposals,
)
from pymc_augment.blocks.regression.moves.setting import Findings, Setting
from pymc_augment.blocks.regression.posterior.density import Inputs
from pymc_augment.blocks.regression.posterior.roles import SHAPES
from pymc_augment.calls.flow import Call, Calls, cell
from pymc_augment.compiling import Array
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.gaussian.dense import DenseBlock
from pymc_augment.gaussian.design import widen
from pymc_augment.kernels.queued import divide_by_t, fill_student

_AVERAGED = 32


@dataclass(eq=False, kw_only=True)
class ScaledProposals(Proposals):
    """Also the coordinates' conditional: a t with this freedom, about a Gaussian approximation.

    It has this prior ``precision``, and effects ``e`` the log likelihood ``(scores - gram e/2)'e``.
    """

    precision: Array
    gram: Array
    scores: Array
    freedom: Array


class ScaledIndependence(QueuedProposals[ScaledProposals]):
    """Propose the hyperparameters from the t, and the coordinates given them."""

    @classmethod
    def applies(cls, setting: Setting) -> bool:
        return setting.is_dense and not setting.roles.is_static

    @classmethod
    def fitted(cls, setting: Setting, findings: Findings) -> ScaledProposals:
        regression = setting.regression
        size, columns = regression.size, regression.equations[0].design.columns
        proposals = ScaledProposals(
            *blank_proposals(regression.hypers.size, setting),
            precision=np.ones(size),
            gram=np.zeros((columns, columns)),
            scores=np.zeros(columns),
            freedom=cell(max(3, size**2 / 10)),
        )
        cls(setting, proposals)._fit_proposal()
        return proposals

    def __init__(self, setting: Setting, learnt: ScaledProposals) -> None:
        super().__init__(setting, learnt)
        equation, self.first = self.regression.equations[0], self.regression.size
        buffers = equation.buffers._replace(precision=learnt.precision)
        self._dense = DenseBlock(equation.predictor.loadings, equation.design.columns, buffers)
        self.work += 3 * CALL + 6 * SCALAR * self.first**2

    def _fit_proposal(self) -> None:
        """Fit the proposal by importance sampling, starting around the regression's state."""
        regression, learnt = self.regression, self.learnt
        count = int(np.clip(REFINING_WORK / self.work, 4 * _AVERAGED, 2000))
        spread = np.ones(regression.hypers.size)
        spread[regression.roles.having(*SHAPES)] = 3 / np.sqrt(regression.equations[0].design.rows)
        self._set_proposal(regression.hypers.copy(), np.diag(spread), 4.0)
        self._fit_likelihood(regression.state[None])
        for _ in range(5):
            states, log_weights = self._propose(count)
            if not np.isfinite(log_weights).any():
                break
            self._match_moments(states, log_weights)
            quantiles = (np.arange(_AVERAGED) + 0.5) / _AVERAGED
            self._fit_likelihood(
                states[np.cumsum(special.softmax(log_weights)).searchsorted(quantiles)]
            )
        learnt.recent = self._propose(count)[1]
        if not learnt.fit_well():
            learnt.freedom[0] = 3.0
            learnt.recent = self._propose(count)[1]

    def _fit_likelihood(self, states: Array) -> None:
        """Set the quadratic in the effects that matches the derivatives averaged over states."""
        inputs, gram, scores = self.setting.density().inputs(states), 0.0, 0.0
        for part in self.setting.density().parts:
            eta = part.predictors(inputs.effects, np.empty((1, len(states), part.repeats.size)))
            [slope], [curvature] = part.derivatives(eta, inputs.shapes[part.outcome], [(0, 0)])
            block = widen(part.tiles[0])
            gram += (block * (curvature * part.repeats)) @ block.T
            scores += block @ (slope * part.repeats)
        regression = self.regression
        moment = np.mean(states[:, : self.first] ** 2, axis=0) + 1 / len(states)
        self.learnt.precision[:] = regression.prior.expected_precision(inputs.registers[0], moment)
        self.learnt.gram[:] = gram
        self.learnt.scores[:] = scores + gram @ inputs.effects[0].mean(axis=0)

    def _completing(self, states: Array, out: Array, draws: bool) -> Calls:
        learnt, inputs = self.learnt, Inputs(self.regression, states)
        deviates, log_roots = np.empty((out.size, self.first)), np.empty(out.size)
        batch = inputs.registers, deviates, states, log_roots
        taping, *rest = inputs.calls
        calls: list[Call] = []
        if draws:
            calls.append(partial(fill_student, self.regression.stream, learnt.freedom, deviates))
        return [
            *calls,
            taping,
            self._dense.mapping((learnt.gram, learnt.scores), batch, forwards=draws),
            *rest,
            *self.setting.density().weighing(states, out, inputs),
            partial(divide_by_t, deviates, log_roots, learnt.freedom, out),
        ]
