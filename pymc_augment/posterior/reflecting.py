"""Over-relax a hyperparameter that the rest of the state ties down, on an exact target.

Draws from its conditional would wander slowly. A reflection about that conditional's middle goes
twice as far (Adler, 1981). The middle comes from a parabola through three fixed anchors. They do
not depend on the present value, so the proposal is reversible for the parabola's Gaussian.
"""

import math
from functools import partial

import numpy as np

from pymc_augment.calls.flow import Arrays, Call, Calls, Into, When, copying
from pymc_augment.compiling import Array, kernel
from pymc_augment.gaussian.design import add_up
from pymc_augment.posterior.slicing import Slicer
from pymc_augment.posterior.target import Target
from pymc_augment.variates.normal import next_normal
from pymc_augment.variates.stream import next_uniform

EVALUATIONS = 4
"""How often a reflection evaluates its target."""

_REFLECTION = -0.95
_SLICED = 0.15  # The share of runs that slice all the same, since reflections never leave a tail.
_LEAST_SEEN = 5


def reflecting(slicer: Slicer, hyper: int, target: Target) -> Calls:
    """Return calls that move a hyperparameter on a current target, and leave it so.

    They slice until `place_anchors` has seen enough, and wherever a reflection would gain little.
    """
    stream, value = slicer.regression.stream, slicer.regression.hypers[hyper : hyper + 1]
    anchors, (heights, fit) = _learnt(slicer, hyper)[0], (np.empty(5), np.empty(2))
    old, new, reflects, rejected = np.zeros((4, 1))

    def at(place: Array, number: int) -> Calls:
        summing = Into(heights[number:], partial(add_up, target.terms))
        return [copying(place, value), *target.calls, summing]

    probing: list[Call] = [call for k in range(3) for call in at(anchors[k : k + 1], k)]
    probing.append(Into(reflects, partial(_fit_parabola, anchors, heights, fit)))
    trying: Calls = [
        Into(new, partial(_reflect, old, fit, stream)),
        *at(new, 4),
        Into(rejected, partial(_rejects, (old, new), heights, fit, stream)),
        When(rejected, at(old, 3)),
    ]
    return [
        copying(value, old),
        Into(reflects, partial(_tries, anchors, stream)),
        Into(heights[3:], partial(add_up, target.terms)),
        When(reflects, [*probing, When(reflects, [], at(old, 3))]),
        When(reflects, trying, slicer.along(f"exact {hyper}", hyper, target)),
    ]


def place_anchors(slicer: Slicer, hyper: int, refit: bool) -> None:
    """Note a hyperparameter's value; at a window's end, put anchors at its mean and one sd off."""
    anchors, moments = _learnt(slicer, hyper)
    moments += slicer.regression.hypers[hyper] ** np.arange(3)
    if refit and moments[0] >= _LEAST_SEEN:
        _, mean, square = moments / moments[0]
        anchors[:] = mean + math.sqrt(max(square - mean**2, 0)) * np.array([-1, 0, 1])
        moments.fill(0.0)


def _learnt(slicer: Slicer, hyper: int) -> Array:
    return slicer.widths.setdefault(f"anchors {hyper}", np.zeros((2, 3)))


@kernel
def _tries(anchors: Array, stream: Array) -> float:
    return 1.0 if anchors[2] > anchors[1] and next_uniform(stream) > _SLICED else 0.0


@kernel
def _fit_parabola(anchors: Array, heights: Array, fit: Array) -> float:
    """Write the mean and the sd of a Gaussian through the anchors; return 0 if none is near."""
    bend, step = 2.0 * heights[1] - heights[0] - heights[2], anchors[2] - anchors[1]
    fit[0], fit[1] = (
        anchors[1] + step * (heights[2] - heights[0]) / (2.0 * bend),
        step / np.sqrt(bend),
    )
    # A conditional nearly as wide as the posterior needs no reflection.
    return 1.0 if 2.0 < bend < np.inf and abs(fit[0] - anchors[1]) < 4.0 * step else 0.0


@kernel
def _reflect(old: Array, fit: Array, stream: Array) -> float:
    noise = math.sqrt(1.0 - _REFLECTION**2) * next_normal(stream)
    return fit[0] + _REFLECTION * (old[0] - fit[0]) + fit[1] * noise


@kernel
def _rejects(ends: Arrays, heights: Array, fit: Array, stream: Array) -> float:
    before, after = (ends[0][0] - fit[0]) / fit[1], (ends[1][0] - fit[0]) / fit[1]
    log_ratio = heights[4] - heights[3] + 0.5 * (after * after - before * before)
    return 0.0 if math.log(next_uniform(stream)) < log_ratio < np.inf else 1.0
