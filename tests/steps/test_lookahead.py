"""Drawing ahead changes no draw, and never outlives the point that it started from."""

import numpy as np
import pymc as pm

import pymc_augment as pma
from pymc_augment.reading.start import starting_point
from pymc_augment.steps import step as stepping
from tests import chains


def rare_events():
    with pm.Model() as model:
        y = np.arange(200) < 2
        pm.Bernoulli("y", pm.math.invprobit(pm.Normal("alpha", 0, 3)), observed=y)
    return model


def test_draws_are_those_made_one_at_a_time(monkeypatch):
    model = rare_events()
    step = pma.AlbertChibStep(model=model)
    ahead = chains.run(model, step, draws=100, tune=50)
    assert step.ahead["pending"]
    monkeypatch.setattr(stepping, "longest_run", lambda work, size: 1)
    one_by_one = chains.run(model, step, draws=100, tune=50)
    np.testing.assert_allclose(ahead["alpha"], one_by_one["alpha"], rtol=1e-9)


def test_a_point_moved_by_another_hand_is_obeyed():
    model = rare_events()
    step, point = pma.AlbertChibStep(model=model, rng=0, accelerate=False), starting_point(model)
    step.stop_tuning()
    for _ in range(100):
        point, _ = step.step(point)
    assert step.ahead["pending"]
    point["alpha"][...] = -30.0
    # One textbook sweep creeps a little way back, far short of the posterior near -2.3.
    assert step.step(point)[0]["alpha"] < -20
