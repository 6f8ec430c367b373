"""Another step's index may change what each variable does, while the tuning is kept."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_augment as pma
from pymc_augment.reading.start import starting_point
from tests import chains
from tests.exactness import by_name

_RNG = np.random.default_rng(0)
X, COUNTS, GROUP = _RNG.normal(size=40), _RNG.poisson(3, 40), np.arange(40) % 8


def entry(k):
    return pm.LogNormal("a", 1, 0.5, shape=2)[1 - k]


def alternative(k):
    return pt.stack([2.0, pm.LogNormal("a", 1, 0.5)])[k]


def dispersion(eta, a):
    pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=a, observed=COUNTS)


def noise(eta, a):
    pm.Normal("y", eta, a, observed=3 * X[::-1])


def group_scale(eta, a):
    pm.Normal("y", eta + a * pm.Normal("u", shape=8)[GROUP], 3, observed=3 * X[::-1])


def draws_at(step, point, name, tuned_at, held_at, draws):
    """Tune while a variable goes through some values, and then draw while it is held."""
    step.set_rng(np.random.default_rng(0))
    for value in tuned_at:
        point = step.step(point | {name: np.array(value, point[name].dtype)})[0]
    step.stop_tuning()
    point = point | {name: np.array(held_at, point[name].dtype)}
    return [point := step.step(point)[0] for _ in range(draws)]


@pytest.mark.parametrize("outcome", [dispersion, noise, group_scale], **by_name)
@pytest.mark.parametrize("choice", [entry, alternative], **by_name)
@pytest.mark.parametrize("tuned_at", [[1] * 50, [1, 0] * 25], ids=["steady", "switching"])
def test_a_parameter_that_falls_out_of_use_follows_its_prior(
    outcome, choice, tuned_at, without_sums
):
    with pm.Model() as model:
        k = pm.Bernoulli("k", 0.5, initval=1)
        outcome(pm.Normal("c", 0, 2) + X * pm.Normal("b"), choice(k))
        [step] = pma.auto_step()
    points = draws_at(step, starting_point(model), "k", tuned_at, 0, 800)
    draws = np.array([np.ravel(point["a_log__"]) for point in points])
    chains.assert_moments(draws[:, 0], 1.0, 0.5, min_ess=100)
    assert (draws.std(axis=0) > 0.05).all()  # One that comes into use moves too.


def test_an_index_may_use_more_or_fewer_coefficients_than_at_first(without_sums):
    with pm.Model() as model:
        z = pm.Categorical("z", np.ones(14) / 14, shape=40)
        pm.Poisson("y", pt.exp(pm.Normal("b", 1, 0.5, shape=14)[z]), observed=COUNTS)
        [step] = pma.auto_step()
    levels = [np.arange(40) % count for count in (3, 14)]
    points = draws_at(step, starting_point(model), "z", levels * 25, levels[0], 400)
    chains.assert_moments(np.array([point["b"][3:] for point in points]), 1.0, 0.5, min_ess=100)
