"""The multinomial No-U-Turn sampler (Hoffman and Gelman, 2014; Betancourt, 2017).

A path doubles, forwards or backwards in time, until it turns back on itself. The draw is one of its
points, in proportion to ``exp(-energy)``. Momenta are whitened, so their metric is the identity.

A kernel cannot call its target, so the recursion is kept on a stack. Entry 0 is the path so far.
Above it lie the finished subtrees of the part that is being added; two of one depth are merged.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Calls, Into, While, cell
from pymc_augment.compiling import Array, internal, lean_kernel, summing_kernel
from pymc_augment.kernels.metric import Metric, velocity, whitened_force
from pymc_augment.kernels.target import Target
from pymc_augment.sums import dot
from pymc_augment.variates.normal import fill_normal
from pymc_augment.variates.stream import next_uniform

DIVERGING, ENERGY, TREE_DEPTH, N_STEPS, STEP_SIZE, ACCEPTANCE, CUT_SHORT = range(REPORT_SIZE := 7)
"""The entries of a draw's report."""
MOST, LEAST = range(2)
"""The entries of a transition's ``depths``."""
# A subtree's vectors: the momenta at its two ends, the sum of all its momenta, and its draw.
_FIRST, _LAST, _SUM, _POSITION, _GRADIENT = range(5)
_LOG_WEIGHT, _DEPTH, _LOG_DENSITY, _ENERGY, _HAS_TURNED = range(5)  # Its numbers.
_TOP, _DIRECTION, _FIRST_ENERGY = range(3)  # The cursor's.
_MOST_ENERGY_ERROR = 1000.0


class Point(NamedTuple):
    """Where a target is evaluated, and where it writes its ``gradient`` and its one term."""

    position: Array
    gradient: Array
    log_density: Array


class _Path(NamedTuple):
    """``tip`` holds the newest momentum and force, and room for a velocity. ``other_end`` holds
    the position, momentum and force at the end of the path that is not growing.
    """

    vectors: Array
    numbers: Array
    tip: Array
    other_end: Array
    cursor: Array


def transition(
    point: Point, target: Target, metric: Metric, depths: Array, stream: Array, report: Array
) -> Calls:
    """Return calls for one draw from a current target, which they leave so.

    ``report[STEP_SIZE]`` sets the step size. ``depths`` holds the greatest depth, which may fall
    but never rise, and the least at which a turn ends a path. That rule is the same from every
    point of a path, so it is exact.
    """
    size, entries = point.position.size, int(depths[MOST]) + 2
    path = _Path(
        vectors=np.zeros((entries, 5, size)),
        numbers=np.zeros((entries, 5)),
        tip=np.zeros((3, size)),
        other_end=np.zeros((3, size)),
        cursor=np.zeros(3),
    )
    is_growing = cell()
    begin = Into(is_growing, partial(_begin, point, path, metric, stream, report))
    grow = Into(is_growing, partial(_grow, point, path, metric, stream, report, depths))
    return [begin, While(is_growing, [*target.calls, grow])]


@internal
def _copy(source: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = source[i]


@internal
def _swap(one: Array, other: Array) -> None:
    for i in range(one.size):
        one[i], other[i] = other[i], one[i]


@lean_kernel
def _begin(point: Point, path: _Path, metric: Metric, stream: Array, report: Array) -> float:
    momentum, force = path.tip[0], path.tip[1]
    fill_normal(stream, momentum)
    whitened_force(metric, point.gradient, force)
    energy = 0.5 * dot(momentum, momentum) - point.log_density[0]
    path.cursor[_TOP], path.cursor[_DIRECTION], path.cursor[_FIRST_ENERGY] = 0.0, 1.0, energy
    report[DIVERGING] = report[N_STEPS] = report[ACCEPTANCE] = report[CUT_SHORT] = 0.0
    report[TREE_DEPTH] = 1.0
    _set_leaf(point, path, 0, energy)
    _copy(point.position, path.other_end[0])
    _copy(momentum, path.other_end[1])
    _copy(force, path.other_end[2])
    _choose_direction(point, path, stream)
    _leap(point, path, metric, report[STEP_SIZE])
    return 1.0


@lean_kernel
def _grow(
    point: Point, path: _Path, metric: Metric, stream: Array, report: Array, depths: Array
) -> float:
    """Finish the leapfrog step whose end has been evaluated. Start the next, or return 0."""
    momentum, force, numbers = path.tip[0], path.tip[1], path.numbers
    whitened_force(metric, point.gradient, force)
    half_step = 0.5 * path.cursor[_DIRECTION] * report[STEP_SIZE]
    for i in range(momentum.size):
        momentum[i] += half_step * force[i]
    energy = 0.5 * dot(momentum, momentum) - point.log_density[0]
    error = energy - path.cursor[_FIRST_ENERGY]
    report[N_STEPS] += 1.0
    if not -np.inf < error < _MOST_ENERGY_ERROR:  # So is a NaN.
        report[DIVERGING] = 1.0
        return _finish(point, path, report)
    report[ACCEPTANCE] += math.exp(min(-error, 0.0))

    top = int(path.cursor[_TOP]) + 1
    _set_leaf(point, path, top, energy)
    while top > 0 and numbers[top, _DEPTH] == numbers[top - 1, _DEPTH]:
        top -= 1
        # A new part that has turned is dropped whole, since its points could not reach the start.
        if _merge(path, top, stream) and numbers[top, _DEPTH] >= depths[LEAST]:
            return _finish(point, path, report)
    path.cursor[_TOP] = top
    if top == 0:
        if numbers[0, _DEPTH] >= depths[MOST]:
            report[CUT_SHORT] = 1.0
            return _finish(point, path, report)
        report[TREE_DEPTH] += 1.0
        _choose_direction(point, path, stream)
    _leap(point, path, metric, report[STEP_SIZE])
    return 1.0


@internal
def _set_leaf(point: Point, path: _Path, entry: int, energy: float) -> None:
    for row in (_FIRST, _LAST, _SUM):
        _copy(path.tip[0], path.vectors[entry, row])
    _copy(point.position, path.vectors[entry, _POSITION])
    _copy(point.gradient, path.vectors[entry, _GRADIENT])
    numbers = path.numbers[entry]
    numbers[_LOG_WEIGHT], numbers[_DEPTH] = path.cursor[_FIRST_ENERGY] - energy, 0.0
    numbers[_LOG_DENSITY], numbers[_ENERGY] = point.log_density[0], energy
    numbers[_HAS_TURNED] = 0.0


@internal
def _choose_direction(point: Point, path: _Path, stream: Array) -> None:
    """By a fair coin, go on from the same end of the path or from the other."""
    if next_uniform(stream) < 0.5:
        path.cursor[_DIRECTION] = -path.cursor[_DIRECTION]
        _swap(point.position, path.other_end[0])
        _swap(path.tip[0], path.other_end[1])
        _swap(path.tip[1], path.other_end[2])
        _swap(path.vectors[0, _FIRST], path.vectors[0, _LAST])


@internal
def _leap(point: Point, path: _Path, metric: Metric, step_size: float) -> None:
    """Make the first half kick of a leapfrog step, and its drift."""
    momentum, force, speed = path.tip[0], path.tip[1], path.tip[2]
    step = path.cursor[_DIRECTION] * step_size
    for i in range(momentum.size):
        momentum[i] += 0.5 * step * force[i]
    velocity(metric, momentum, speed)
    for i in range(speed.size):
        point.position[i] += step * speed[i]


@internal
def _merge(path: _Path, entry: int, stream: Array) -> bool:
    """Add the subtree above an entry to that entry; say whether any part of it has turned."""
    old, new = path.vectors[entry], path.vectors[entry + 1]
    of_old, of_new = path.numbers[entry], path.numbers[entry + 1]
    has_turned = of_old[_HAS_TURNED] + of_new[_HAS_TURNED] > 0.0 or _has_turned(old, new)
    log_weight = np.logaddexp(of_old[_LOG_WEIGHT], of_new[_LOG_WEIGHT])
    # Within the new part, a draw is in proportion to its weight. Between the old path and the new
    # part it favours the new, as a Metropolis step would, which moves further.
    against = of_old[_LOG_WEIGHT] if entry == 0 else log_weight
    if next_uniform(stream) < math.exp(min(of_new[_LOG_WEIGHT] - against, 0.0)):
        _copy(new[_POSITION], old[_POSITION])
        _copy(new[_GRADIENT], old[_GRADIENT])
        of_old[_LOG_DENSITY], of_old[_ENERGY] = of_new[_LOG_DENSITY], of_new[_ENERGY]
    for i in range(old.shape[1]):
        old[_SUM, i] += new[_SUM, i]
        old[_LAST, i] = new[_LAST, i]
    of_old[_LOG_WEIGHT] = log_weight
    of_old[_DEPTH] += 1.0
    of_old[_HAS_TURNED] = has_turned
    return has_turned


@summing_kernel
def _has_turned(old: Array, new: Array) -> bool:
    """Say whether the momentum at either end of two subtrees points against the sum of all.

    Each is also tried with the nearest point of the other, or a path that is a whole period long
    could pass.
    """
    whole_first = whole_last = old_first = old_last = new_first = new_last = 0.0
    for i in range(old.shape[1]):
        whole = old[_SUM, i] + new[_SUM, i]
        longer_old, longer_new = old[_SUM, i] + new[_FIRST, i], old[_LAST, i] + new[_SUM, i]
        whole_first += whole * old[_FIRST, i]
        whole_last += whole * new[_LAST, i]
        old_first += longer_old * old[_FIRST, i]
        old_last += longer_old * new[_FIRST, i]
        new_first += longer_new * old[_LAST, i]
        new_last += longer_new * new[_LAST, i]
    return not min(whole_first, whole_last, old_first, old_last, new_first, new_last) > 0.0


@internal
def _finish(point: Point, path: _Path, report: Array) -> float:
    _copy(path.vectors[0, _POSITION], point.position)
    _copy(path.vectors[0, _GRADIENT], point.gradient)
    point.log_density[0] = path.numbers[0, _LOG_DENSITY]
    report[ENERGY] = path.numbers[0, _ENERGY]
    report[ACCEPTANCE] /= report[N_STEPS]
    return 0.0
