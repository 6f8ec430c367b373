"""Shifts and rescalings of whole variables that the likelihood cannot see.

In item response, abilities and difficulties may rise together, or stretch while discriminations
shrink. A horseshoe's global scale may rise as its local ones fall. Only the priors bound those
directions, and other moves creep along them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from pymc_augment.blocks.regression.moves.move import RegressionMove
from pymc_augment.blocks.regression.moves.setting import Findings, Setting
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.blocks.regression.posterior.separation import null_vectors
from pymc_augment.calls.flow import Arrays, Calls, Into, cell, clearing, copying
from pymc_augment.chain.learnt import Learnt
from pymc_augment.compiling import Array, kernel
from pymc_augment.costs import CALL, SCALAR
from pymc_augment.kernels.metropolis import deciding
from pymc_augment.kernels.orders import in_either_order
from pymc_augment.kernels.slicing import EVALUATIONS
from pymc_augment.kernels.target import Line, Target

_PROBES, _PROBE_SD, _DIFFERENCE = 3, 0.1, 1e-5
_MOST_VARIABLES, _MOST_FLOWS = 24, 6
_NO_SCALE, _CLOSE = -1, 1e-5


@dataclass(eq=False)
class Flows(Learnt):
    """Flows x variables x 2: each variable changes at the rate ``shift + growth * x``.

    A variable's entry of ``scales``, if it has one, is the place in the state of a log scale that
    divides its shift. No flow moves its own scales.
    """

    rates: Array
    scales: Array


class SymmetryMove(RegressionMove[Flows]):
    """Gibbs sampling along groups of maps (Liu and Sabatti, 2000).

    1. `starting` finds the flows, as null vectors of the rows' derivatives at some states. Where
       a mean adds to a scale times some entries, the rates of the two are in that scale's ratio.
    2. `_sliding`: slice-sample the time along each flow, on the prior times the flow's Jacobian.
       A fair coin for their order keeps the whole reversible.
    3. Accept on the ratio of likelihoods. That is all but one, and keeps the move exact if step 1
       was misled.
    """

    counts = (1 / 2, 1, 2)

    depends_on_fit = True

    @classmethod
    def applies(cls, setting: Setting) -> bool:
        inner = setting.regression.description.inner
        has_products = bool(inner.uncollapsible or setting.roles.behind_shrunk_columns)
        return (
            setting.accelerate
            and has_products
            and 1 < len(inner.whole_variables) <= _MOST_VARIABLES
        )

    @classmethod
    def hypers_in(cls, setting: Setting) -> list[int]:
        entries, size = _entries(setting.regression), setting.regression.size
        return (entries[entries >= size] - size).tolist()

    @classmethod
    def coordinates_in(cls, setting: Setting) -> Array:
        entries = _entries(setting.regression)
        return entries[entries < setting.regression.size]

    @classmethod
    def starting(cls, setting: Setting, findings: Findings) -> Iterator[Flows]:
        if setting.proposals_fit:
            return
        states, grams = _probe(setting.regression)
        steady = _unseen_rates(grams.sum(axis=0))
        rates, scales = _non_centred_shifts(setting.regression, states, grams[:, ::2, ::2])
        if len(steady) + len(rates):
            unscaled = np.full(steady.shape[:2], _NO_SCALE)
            yield Flows(np.concatenate([steady, rates]), np.concatenate([unscaled, scales]))

    def __init__(self, setting: Setting, learnt: Flows) -> None:
        super().__init__(setting, learnt)
        regression = self.regression
        each = 4 * CALL + regression.tape.core_work() + 3 * SCALAR * regression.state.size
        self.work = len(learnt.rates) * (1 + EVALUATIONS) * each + regression.redesigning_work
        self.work += 2 * regression.pass_work()

    def bind(self) -> Calls:
        regression, stream = self.regression, self.controls.stream
        proposed, current = np.zeros((2, len(regression.equations[0].spans)))
        slides = [self._sliding(number) for number in range(len(self.learnt.rates))]
        save, undo = regression.undoing(moved=self.hypers)
        unreported = np.zeros(2)
        return [
            save,
            *regression.likelihood.evaluating(current),
            *in_either_order(slides, stream),
            *regression.following(self.hypers),
            *regression.likelihood.evaluating(proposed),
            *deciding(proposed, current, stream, unreported, if_rejected=undo),
        ]

    def _sliding(self, number: int) -> Calls:
        regression, time, terms = self.regression, cell(), np.zeros(3)
        rates, origin = self.learnt.rates[number], np.empty(regression.state.size)
        moved = np.flatnonzero(rates.any(axis=1))
        every = [regression.description.inner.whole_variables[variable] for variable in moved]
        flow = (
            np.concatenate(every),
            np.cumsum([0, *map(len, every)]),
            rates[moved],
            self.learnt.scales[number, moved],
        )
        calls: Calls = [
            Into(terms[2:], partial(_flow, flow, time, origin, regression.state)),
            *regression.following(self.hypers, terms, defers_design=True),
            regression.weighing_coordinates(terms[1:]),
        ]
        slicing = self.slicer.along(f"flow {number}", Line(time), Target(calls, terms))
        return [clearing(time), copying(regression.state, origin), *calls, *slicing]


def _entries(regression: Regression) -> Array:
    """Return the entries of the state that some flow could move."""
    return np.unique(np.concatenate(regression.description.inner.whole_variables))


def _probe(regression: Regression) -> tuple[Array, Array]:
    """Return some states, each with the inner products of the rows' slopes along every rate."""
    variables, bulk = regression.description.inner.whole_variables, regression.state.copy()
    states = bulk + np.random.default_rng(0).normal(0, _PROBE_SD, (_PROBES, bulk.size))
    grams = np.empty((_PROBES, 2 * len(variables), 2 * len(variables)))
    for state, gram in zip(states, grams, strict=True):
        slopes = []
        for entries in variables:
            for speed in (1.0, state[entries]):
                step, ends = np.zeros(bulk.size), []
                step[entries] = _DIFFERENCE * speed
                for end in (state + step, state - step):
                    regression.restore(end)
                    ends.append(regression.likelihood.by_row())
                with np.errstate(invalid="ignore"):
                    slopes.append(np.nan_to_num(ends[0] - ends[1], posinf=0, neginf=0))
        gram[:] = np.inner(slopes, slopes)
    regression.restore(bulk)
    return states, grams


def _non_centred_shifts(regression: Regression, states: Array, grams: Array) -> tuple[Array, Array]:
    """Return the rates and scales that keep ``mean + exp(log_scale) * entries`` as it is."""
    variables, rates, scales = regression.description.inner.whole_variables, list[Array](), []
    singles = [n for n, entries in enumerate(variables) if entries.size == 1]
    places = np.array([variables[n].item() for n in singles], int)
    local = [n for n, at in enumerate(variables) if at.size > 1 and at[0] >= regression.size]
    for mean, entries in product(singles, local):
        with np.errstate(all="ignore"):
            ratio = grams[:, mean, mean] / grams[:, mean, entries]
            is_parallel = np.allclose(
                ratio * grams[:, entries, entries], grams[:, mean, entries], _CLOSE, 0
            )
            spread = np.ptp(np.log(np.abs(ratio))[:, None] + states[:, places], axis=0)
        found = places[(spread < _CLOSE) & (places != variables[mean].item())]
        if is_parallel and found.size and len(rates) < _MOST_FLOWS:
            rates.append(np.zeros((len(variables), 2)))
            rates[-1][[mean, entries], 0] = 1.0, -ratio[0] * np.exp(states[0, found[0]])
            scales.append(np.where(np.arange(len(variables)) == entries, found[0], _NO_SCALE))
    shape = len(rates), len(variables)
    return np.reshape(rates, (*shape, 2)), np.reshape(scales, shape).astype(int)


def _unseen_rates(gram: Array) -> Array:
    # A variable that no row sees, or that all rows see alike, is other moves' business.
    seen = np.flatnonzero(np.diag(gram) > 1e-16 * np.diag(gram).max())
    if not seen.size:
        return np.empty((0, len(gram) // 2, 2))
    scale = np.sqrt(np.diag(gram)[seen])
    found = null_vectors(gram[np.ix_(seen, seen)] / scale[:, None] / scale)[:_MOST_FLOWS]
    rates = np.zeros((len(found), len(gram)))
    rates[:, seen] = np.where(np.abs(found) > 1e-6, found, 0) / scale
    rates /= np.abs(rates).max(axis=1, keepdims=True)
    return rates.reshape(len(found), len(gram) // 2, 2)


@kernel
def _flow(flow: Arrays, time: Array, origin: Array, state: Array) -> float:
    """Move the state from the origin for a time, and return the log of the Jacobian."""
    (entries, starts, rates, scales), jacobian = flow, 0.0
    for v in range(rates.shape[0]):
        shift, growth = rates[v, 0] * time[0], rates[v, 1] * time[0]
        shift *= 1.0 if scales[v] == _NO_SCALE else math.exp(-origin[scales[v]])
        factor = math.exp(growth)
        added = shift if growth == 0.0 else shift * math.expm1(growth) / growth
        for i in range(starts[v], starts[v + 1]):
            state[entries[i]] = factor * origin[entries[i]] + added
        jacobian += growth * (starts[v + 1] - starts[v])
    return jacobian
