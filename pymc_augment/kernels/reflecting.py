"""Over-relax one number that the rest of the state pins down, on an exact target.

Draws from its conditional would wander slowly. A reflection about that conditional's middle goes
twice as far (Adler, 1981). The middle comes from a parabola through three fixed anchors. They do
not depend on the present value, so the proposal is reversible for the parabola's Gaussian.
"""

import math
from functools import partial

import numpy as np

from pymc_augment.calls.flow import Arrays, Call, Calls, Into, When, cell, copying
from pymc_augment.compiling import Array, kernel
from pymc_augment.kernels.slicing import Slicer
from pymc_augment.kernels.target import Line, Target
from pymc_augment.sums import add_up
from pymc_augment.variates.normal import next_normal
from pymc_augment.variates.stream import next_uniform

EVALUATIONS = 4
"""How often a reflection evaluates its target."""

_REFLECTION = -0.95
_SLICED = 0.15  # The share of runs that slice all the same, since reflections never leave a tail.
_LEAST_SEEN = 5
_LEAST_BEND = 1.2  # The posterior variance over the conditional one.
_OLD, _NEW = 3, 4


def reflecting(slicer: Slicer, key: str, value: Array, target: Target) -> Calls:
    """Return calls that move the number in a cell on a current target, and leave it so.

    They slice until `place_anchors` has seen enough, and wherever a reflection would gain little.
    """
    stream, anchors = slicer.stream, _learnt(slicer, key)[0]
    log_densities = np.empty(5)  # At the three anchors, the old value and the new one.
    gaussian = np.empty(2)  # The parabola's mean and sd.
    old, new, reflects, is_rejected = cell(), cell(), cell(), cell()

    def going_to(place: Array, number: int) -> Calls:
        summing = Into(log_densities[number:], partial(add_up, target.terms))
        return [copying(place, value), *target.calls, summing]

    probing: list[Call] = []
    for number in range(3):
        probing += going_to(anchors[number : number + 1], number)
    probing.append(Into(reflects, partial(_fit_parabola, anchors, log_densities, gaussian)))
    trying: Calls = [
        Into(new, partial(_reflect, old, gaussian, stream)),
        *going_to(new, _NEW),
        Into(is_rejected, partial(_rejects, (old, new), log_densities, gaussian, stream)),
        When(is_rejected, going_to(old, _OLD)),
    ]
    slicing = slicer.along(f"exact {key}", Line(value), target)
    return [
        copying(value, old),
        Into(reflects, partial(_tries, anchors, stream)),
        Into(log_densities[_OLD:], partial(add_up, target.terms)),
        When(reflects, [*probing, When(reflects, [], otherwise=going_to(old, _OLD))]),
        When(reflects, trying, otherwise=slicing),
    ]


def place_anchors(slicer: Slicer, key: str, value: Array, refit: bool) -> None:
    """Note the number in a cell; at a window's end, put anchors at its mean and one sd off."""
    anchors, moments = _learnt(slicer, key)
    moments += value[0] ** np.arange(3)
    if refit and moments[0] >= _LEAST_SEEN:
        _, mean, square = moments / moments[0]
        anchors[:] = mean + math.sqrt(max(square - mean**2, 0)) * np.array([-1, 0, 1])
        moments.fill(0.0)


def _learnt(slicer: Slicer, key: str) -> Array:
    return slicer.widths.setdefault(f"anchors {key}", np.zeros((2, 3)))


@kernel
def _tries(anchors: Array, stream: Array) -> float:
    return 1.0 if anchors[2] > anchors[1] and next_uniform(stream) > _SLICED else 0.0


@kernel
def _fit_parabola(anchors: Array, log_densities: Array, fit: Array) -> float:
    """Write the mean and the sd of a Gaussian through the anchors; return 0 if none is near."""
    below, middle, above = log_densities[0], log_densities[1], log_densities[2]
    bend, step = 2.0 * middle - below - above, anchors[2] - anchors[1]
    fit[0] = anchors[1] + step * (above - below) / (2.0 * bend)
    fit[1] = step / np.sqrt(bend)
    # A conditional nearly as wide as the posterior needs no reflection.
    return 1.0 if _LEAST_BEND < bend < np.inf and abs(fit[0] - anchors[1]) < 4.0 * step else 0.0


@kernel
def _reflect(old: Array, fit: Array, stream: Array) -> float:
    noise = math.sqrt(1.0 - _REFLECTION**2) * next_normal(stream)
    return fit[0] + _REFLECTION * (old[0] - fit[0]) + fit[1] * noise


@kernel
def _rejects(ends: Arrays, log_densities: Array, fit: Array, stream: Array) -> float:
    before, after = (ends[0][0] - fit[0]) / fit[1], (ends[1][0] - fit[0]) / fit[1]
    log_ratio = log_densities[_NEW] - log_densities[_OLD] + 0.5 * (after * after - before * before)
    return 0.0 if math.log(next_uniform(stream)) < log_ratio < np.inf else 1.0
