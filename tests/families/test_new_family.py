"""A family, a rule and a line in a table are enough: here a t regression with two shapes."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_augment as pma
from pymc_augment import costs
from pymc_augment.blocks.regression import table
from pymc_augment.blocks.regression.moves.dense_slices import DenseSlices
from pymc_augment.blocks.regression.moves.sweep import Sweep
from pymc_augment.families.base import Family
from pymc_augment.reading.likelihood import distributions
from pymc_augment.reading.outcomes import Likelihood
from tests import chains
from tests.exactness import binding_of, treat_as_large

Y = np.array([-0.4, 0.3, 0.9, 1.2, 0.6, 4.0, 0.1, 1.5])


class PlainErrors(Family):
    cost = costs.STUDENT

    def __init__(self, y, shape):
        self.y, self.shape = y, shape

    def evaluating(self, eta, shape, out):
        return lambda: np.copyto(out, stats.t.logpdf(self.y, shape[:, :1], eta, shape[:, 1:]))

    def open_sides(self):
        return np.zeros((2, self.rows), bool)


class AugmentedErrors(PlainErrors):
    def augmenting(self, eta, stream, precision, score):
        def draw():
            (nu, sigma), rng = self.shape, np.random.default_rng(stream)
            precision[:] = rng.chisquare(nu + 1, self.rows) / (nu * sigma**2 + (self.y - eta) ** 2)
            score[:] = precision * (self.y - eta)
            stream[:] = rng.integers(2**63)

        return [draw]


class Student(Likelihood):
    outcome = "Student"
    via_probability = False

    def observe(self, rows, data):
        return [data._replace(y=data.y.ravel())]

    def magnitudes(self, family, shape):
        return np.zeros(family.rows)


def add_family(kind, monkeypatch):
    monkeypatch.setattr(distributions, "_READERS", {})
    monkeypatch.setattr(distributions, "_NAMES", [])

    @distributions.reads(type(pm.StudentT.dist(1).owner.op), "StudentT")
    def read(rv, values, nu, mu, sigma):
        return Student(rv, "identity", (mu,), {"nu": nu, "sigma": sigma})

    line = (Student, "identity"), lambda data: kind(data.y, data.shape)
    monkeypatch.setitem(pma.AlbertChibStep.families, *line)


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize("kind", [AugmentedErrors, PlainErrors])
def test_a_family_with_two_shapes_is_sampled_exactly(kind, accelerate, monkeypatch):
    add_family(kind, monkeypatch)
    with pm.Model() as model:
        mu, nu, sigma = pm.Normal("mu"), pm.LogNormal("nu", 1, 0.5), pm.LogNormal("sigma", 0, 0.5)
        pm.StudentT("y", nu, mu=mu, sigma=sigma, observed=Y)
        step = pma.AlbertChibStep([mu, nu, sigma], accelerate=accelerate)
    draws = chains.as_matrix(chains.run(model, step, 1000, 60))

    def log_density(points):
        mu, nu, sigma = points[:, :1], np.exp(points[:, 1:2]), np.exp(points[:, 2:])
        prior = stats.norm.logpdf(points, [0, 1, 0], [1, 0.5, 0.5])
        return prior.sum(axis=1) + stats.t.logpdf(Y, nu, mu, sigma).sum(axis=1)

    axes = [np.linspace(centre - 3, centre + 3, 41) for centre in (0.5, 1, 0)]
    chains.assert_moments(draws, *chains.grid_moments(log_density, *axes), min_ess=150)


@pytest.mark.parametrize("y", [Y, np.zeros(8), Y + 6], ids=["signal", "none", "conflict"])
@pytest.mark.parametrize("is_alone", [False, True], ids=["all moves", "slices alone"])
def test_without_an_augmentation_slices_take_the_sweeps_place(is_alone, y, monkeypatch):
    add_family(PlainErrors, monkeypatch)
    treat_as_large(monkeypatch)
    if is_alone:
        monkeypatch.setattr(table, "MOVES", [DenseSlices])
    with pm.Model() as model:
        pm.StudentT("y", 8, mu=pm.Normal("mu", 0, 0.5), sigma=2, observed=y)
        step = pma.AlbertChibStep()
    kinds = {type(move) for move in binding_of(step).block.moves}
    assert DenseSlices in kinds and Sweep not in kinds

    def log_density(points):
        return stats.t.logpdf(y, 8, points, 2).sum(axis=1) + stats.norm.logpdf(points[:, 0], 0, 0.5)

    exact = chains.grid_moments(log_density, np.linspace(-4, 6, 500))
    chains.assert_moments(chains.run(model, step, 4000, 60)["mu"], *exact, min_ess=300)


def test_without_an_augmentation_sites_move_the_groups(monkeypatch):
    add_family(PlainErrors, monkeypatch)
    treat_as_large(monkeypatch)
    group = np.arange(Y.size) % 4
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.LogNormal("sd", 0, 0.5), shape=4)
        pm.StudentT("y", 4, mu=effects[group], sigma=1, observed=Y)
        draws = chains.run(model, pma.AlbertChibStep(), 2000, 100)["sd_log__"]
    nodes, weights = special.roots_hermitenorm(100)

    def log_density(points):
        rows = stats.t.pdf(Y[:, None, None], 4, np.exp(points) * nodes)
        by_group = rows.reshape(2, 4, *rows.shape[1:]).prod(axis=0) @ weights
        return np.log(by_group).sum(axis=0) + stats.norm.logpdf(points[:, 0], 0, 0.5)

    exact = chains.grid_moments(log_density, np.linspace(-3, 3, 200))
    chains.assert_moments(draws, *exact, min_ess=200)
