"""Hamiltonian Monte Carlo (Neal, 2011) for any smooth density that the caller has whitened.

1. `launch` draws a momentum, and the number and size of the leapfrog steps.
2. The caller writes the log density to ``path[LOG_DENSITY]``, and finds its gradient.
3. `kick` adds the gradient to the momentum. While it returns 1, the caller moves the point for the
   time ``path[STEP]`` along the momentum, and goes back to 2.
4. `accept` says whether to keep the point, by the change in energy.

The caller may reflect the momentum off a wall in 3, or give up and go to 4. The kernels take only
arrays, so another kernel or a list of calls can be the caller.
"""

import math

import numpy as np

from pymc_augment.compiling import Array, kernel, lean_kernel
from pymc_augment.sums import dot
from pymc_augment.variates.normal import fill_normal
from pymc_augment.variates.stream import next_uniform

# A path's cells. The caller sets the first two and may read the next two.
LONGEST_STEP, LOG_DENSITY, STEP, CHANCE, _STEPS, _KICKS, _ENERGY_LOST = range(PATH_SIZE := 7)
FIRST_STEP_SIZE, _LEAST_STEP_SIZE, _MOST_STEP_SIZE = 0.5, 1e-4, 1.5
_TARGET_ACCEPTANCE = 0.8
_MOST_STEPS = 32
_SHORT_STEP_CHANCE = 0.05  # A path of far shorter steps lets the chain out of a stiff corner.


def new_path() -> Array:
    """Return the cells of a path, among which is the length of its steps."""
    path = np.zeros(PATH_SIZE)
    path[LONGEST_STEP] = FIRST_STEP_SIZE
    return path


def usual_steps(path: Array) -> float:
    """Return about how many steps a quarter turn takes."""
    return min(math.pi / 2 / path[LONGEST_STEP], _MOST_STEPS - 1)


@lean_kernel
def launch(path: Array, momentum: Array, stream: Array) -> None:
    """Start a path of about a quarter turn, which makes a Gaussian's draws independent."""
    fill_normal(stream, momentum)
    duration = 0.5 * math.pi * (0.7 + 0.6 * next_uniform(stream))
    path[_STEPS], path[_KICKS] = min(int(duration / path[LONGEST_STEP]) + 1, _MOST_STEPS), 0
    path[STEP] = min(path[LONGEST_STEP], duration / path[_STEPS])
    if next_uniform(stream) < _SHORT_STEP_CHANCE:
        path[STEP] *= next_uniform(stream) ** 3


@lean_kernel
def kick(path: Array, momentum: Array, gradient: Array) -> float:
    """Push the momentum, by half a step at either end. Return 0 where the path ends."""
    if not path[LOG_DENSITY] > -np.inf:
        return 0.0
    first, last = path[_KICKS] == 0, path[_KICKS] == path[_STEPS]
    if first:
        path[_ENERGY_LOST] = 0.5 * dot(momentum, momentum) - path[LOG_DENSITY]
    time = 0.5 * path[STEP] if first or last else path[STEP]
    for index in range(momentum.size):
        momentum[index] += time * gradient[index]
    if last:
        path[_ENERGY_LOST] -= 0.5 * dot(momentum, momentum) - path[LOG_DENSITY]
    path[_KICKS] += 1
    return 0.0 if last else 1.0


@lean_kernel
def accept(path: Array, stream: Array) -> float:
    """Return 1 with the chance that it writes to the path: none, if that was cut short."""
    complete, lost = path[_KICKS] > path[_STEPS], path[_ENERGY_LOST]
    path[CHANCE] = math.exp(min(lost, 0.0)) if complete and lost > -np.inf else 0.0
    return 1.0 if complete and next_uniform(stream) < path[CHANCE] else 0.0


@kernel
def rotate(path: Array, point: Array, momentum: Array) -> None:
    """Move for one step under a standard normal. Only the excess over it then gives kicks."""
    along, across = math.cos(path[STEP]), math.sin(path[STEP])
    for i in range(point.size):
        z, p = point[i], momentum[i]
        point[i], momentum[i] = along * z + across * p, along * p - across * z


@kernel
def note(path: Array, wanted: Array, tuning: Array, tally: Array) -> None:
    """Tally the chance of a path that rotates, and while tuning, steer it to the one wanted."""
    tally[0], tally[1] = tally[0] + path[CHANCE], tally[1] + 1.0
    growth = math.exp(tuning[0] * (path[CHANCE] - wanted[0]) / 8)
    path[LONGEST_STEP] = min(max(path[LONGEST_STEP] * growth, 1e-3), 2.1)


def tune_step_size(step_size: float, acceptance: float, draws: int) -> float:
    """Return the longest step after this many tuning draws, by Robbins and Monro's rule."""
    change = 2 * (acceptance - _TARGET_ACCEPTANCE) / (draws + 4) ** 0.6
    return min(max(step_size * math.exp(change), _LEAST_STEP_SIZE), _MOST_STEP_SIZE)
