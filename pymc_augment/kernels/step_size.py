"""Dual averaging of a step size towards a rate of acceptance (Hoffman and Gelman, 2014)."""

import math

import numpy as np

from pymc_augment.compiling import Array, kernel

_TARGET, _COUNT, _MEAN_ERROR, _CENTRE, _LOG_STEP, _LOG_AVERAGE = range(6)
_SHRINKAGE, _DELAY, _FORGETTING = 0.05, 10.0, 0.75
_FIRST_STEP, _LONGEST_STEP = 0.1, 10.0  # In a whitened target's sds.


def new_averaging(target_accept: float) -> Array:
    """Return the numbers that the averaging keeps."""
    averaging = np.zeros(6)
    averaging[_TARGET], averaging[_LOG_AVERAGE] = target_accept, math.log(_FIRST_STEP)
    restart(averaging)
    return averaging


def restart(averaging: Array) -> None:
    """Begin again near the average so far, since the metric has changed."""
    averaging[_COUNT] = averaging[_MEAN_ERROR] = 0.0
    averaging[_LOG_STEP] = averaging[_LOG_AVERAGE]
    averaging[_CENTRE] = averaging[_LOG_AVERAGE] + math.log(2.0)


@kernel
def note_acceptance(averaging: Array, acceptance: Array) -> None:
    """Take in the acceptance, in a cell, of a draw at the step size of `step_size`."""
    count = averaging[_COUNT] = averaging[_COUNT] + 1.0
    error = averaging[_TARGET] - acceptance[0]
    averaging[_MEAN_ERROR] += (error - averaging[_MEAN_ERROR]) / (count + _DELAY)
    log_step = averaging[_CENTRE] - math.sqrt(count) / _SHRINKAGE * averaging[_MEAN_ERROR]
    averaging[_LOG_STEP] = min(log_step, math.log(_LONGEST_STEP))
    # The start counts for a few draws, in case tuning ends soon after a restart.
    weight = (count + 3.0) ** -_FORGETTING
    averaging[_LOG_AVERAGE] += weight * (averaging[_LOG_STEP] - averaging[_LOG_AVERAGE])


@kernel
def step_size(averaging: Array, tuning: Array) -> float:
    """Return the step to try next while tuning, and after that the average."""
    return math.exp(averaging[_LOG_STEP] if tuning[0] else averaging[_LOG_AVERAGE])
