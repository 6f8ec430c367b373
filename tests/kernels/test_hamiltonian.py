"""The general Hamiltonian move, run as a list of calls on densities that are known."""

from functools import partial

import numpy as np
import pytest
from scipy import special

from pymc_augment.calls.flow import Into, When, While, cell, copying
from pymc_augment.calls.routine import Routine
from pymc_augment.kernels import hamiltonian as hmc
from pymc_augment.variates.stream import new_stream
from tests.ordinal.reference import largest_error

SHAPES = np.array([0.8, 3.0])
LOG_GAMMA_MOMENTS = np.r_[special.digamma(SHAPES), SHAPES]  # Of x and of exp(x).


def log_gamma(x):
    return (SHAPES * x - np.exp(x)).sum(), SHAPES - np.exp(x)


def half_normal(x):
    return (-0.5 * x @ x if x[0] > 0 else -np.inf), -x


def chain(density, step_size, draws, tune=0, corrected=True):
    """Return the draws after tuning, and their mean chance of acceptance."""
    state, point, momentum, gradient = np.full((4, 2), 0.5)
    path, going, accepted = np.zeros(hmc.PATH_SIZE), cell(), cell()
    stream = new_stream(np.random.default_rng(0))

    def evaluate():
        path[hmc.LOG_DENSITY], gradient[:] = density(point)

    def drift():
        point[:] += path[hmc.STEP] * momentum

    kicking = [evaluate, Into(going, partial(hmc.kick, path, momentum, gradient))]
    move = Routine([
        copying(state, point),
        partial(hmc.launch, path, momentum, stream),
        *kicking,
        While(going, [drift, *kicking]),
        Into(accepted, partial(hmc.accept, path, stream)),
        When(accepted if corrected else cell(1), [copying(point, state)]),
    ])  # fmt: skip
    path[hmc.LONGEST_STEP], found = step_size, []
    for draw in range(1, 1 + tune + draws):
        move()
        found.append([*state, path[hmc.CHANCE]])
        if draw <= tune:
            step_size = hmc.tune_step_size(step_size, path[hmc.CHANCE], draw)
            path[hmc.LONGEST_STEP] = step_size
    return np.array(found)[tune:, :2], np.array(found)[tune:, 2].mean()


@pytest.mark.parametrize("corrected", [True, False])
def test_long_steps_are_exact_only_with_the_correction(corrected):
    x, _ = chain(log_gamma, 0.6, 12_000, corrected=corrected)
    assert (largest_error(np.c_[x, np.exp(x)], LOG_GAMMA_MOMENTS) < 4.5) == corrected


def test_a_path_that_leaves_the_support_is_rejected():
    x, _ = chain(half_normal, 0.5, 8000)
    assert x[:, 0].min() > 0
    assert largest_error(np.c_[x, x**2], [np.sqrt(2 / np.pi), 0, 1, 1]) < 4.5


@pytest.mark.parametrize("step_size", [1e-3, 1.5])
def test_tuning_finds_the_step_from_either_side(step_size):
    _, acceptance = chain(lambda x: (-50 * x @ x, -100 * x), step_size, 500, tune=500)
    assert 0.7 < acceptance < 0.9
