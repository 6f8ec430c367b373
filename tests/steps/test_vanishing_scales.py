"""A scale near zero has a long tail in its log, where rounding must not trap it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_augment as pma
from pymc_augment.calls.routine import Routine
from tests.exactness import binding_of

ROWS, LEVELS = 240, 40
RNG = np.random.default_rng(0)
X, LEVEL = RNG.normal(size=(ROWS, 6)), np.arange(ROWS) % LEVELS
LATENT = 1 + RNG.normal(size=LEVELS)[LEVEL] + RNG.normal(size=ROWS)
CROSSING = RNG.integers(LEVELS, size=ROWS)
RING = np.roll(np.eye(LEVELS, dtype=int), 1, 0) + np.roll(np.eye(LEVELS, dtype=int), -1, 0)
START = pm.Normal.dist(0, 1)


def effects(sd, size=LEVELS):
    return sd * pm.Normal("z", shape=size)


TERMS = {
    "parent": lambda sd: effects(sd, LEVELS // 2)[LEVEL // 2],
    "child": lambda sd: effects(sd, 2 * LEVELS)[np.arange(ROWS) % (2 * LEVELS)],
    "crossed, centred": lambda sd: pm.Normal("v", 0, sd, shape=LEVELS)[CROSSING],
    "zero sum": lambda sd: pm.ZeroSumNormal("v", sd, shape=LEVELS)[CROSSING],
    "slopes": lambda sd: effects(sd)[LEVEL] * X[:, 0],
    "ridge": lambda sd: X @ effects(sd, 6),
    "horseshoe": lambda sd: X @ (effects(sd, 6) * pm.HalfCauchy("local", 1, shape=6)),
    "walk": lambda sd: pm.GaussianRandomWalk("v", 0, sd, init_dist=START, shape=LEVELS)[CROSSING],
    "summed steps": lambda sd: pt.cumsum(effects(sd))[CROSSING],
    "map": lambda sd: sd * pm.ICAR("v", RING)[CROSSING],
}
OUTCOMES = {
    "normal": lambda eta: pm.Normal("y", eta, pm.HalfNormal("sigma"), observed=LATENT),
    "logit": lambda eta: pm.Bernoulli("y", logit_p=eta, observed=LATENT > 1),
}


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("term", TERMS)
def test_no_move_with_the_widest_slices_is_drawn_to_zero(term, outcome):
    with pm.Model() as model:
        eta = (
            pm.Normal("mean", 0, 2) + pm.Normal("u", 0, pm.HalfNormal("wide"), shape=LEVELS)[LEVEL]
        )
        OUTCOMES[outcome](eta + TERMS[term](pm.Exponential("sd", 2)))
        [step] = pma.auto_step()
    binding = binding_of(step)
    block, [at] = binding.block, binding.component.positions(model["sd"])
    routines, logs = [Routine(move.bind()) for move in block.moves], []
    for move in block.moves:
        for width in (own for own in move.learnt.widths.values() if own.size == 1):
            width[0] = 50.0
    for routine in routines * 400:
        routine()
        logs.append(block.regression.hypers[at])
    # The density of the scale is bounded, so there is less than 1e-6 of its mass below this.
    assert -20 < min(logs) < -3
