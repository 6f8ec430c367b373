"""A family, a rule and a line in a table are enough: here a t regression with two shapes."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_augment as pma
from pymc_augment import costs
from pymc_augment.families.base import Family
from pymc_augment.reading.likelihood import distributions
from pymc_augment.reading.outcomes import Likelihood
from tests import chains

Y = np.array([-0.4, 0.3, 0.9, 1.2, 0.6, 4.0, 0.1, 1.5])


class StudentErrors(Family):
    cost = costs.STUDENT

    def __init__(self, y, shape):
        self.y, self.shape = y, shape

    def augmenting(self, eta, stream, precision, score):
        def draw():
            (nu, sigma), rng = self.shape, np.random.default_rng(stream)
            precision[:] = rng.chisquare(nu + 1, self.rows) / (nu * sigma**2 + (self.y - eta) ** 2)
            score[:] = precision * (self.y - eta)
            stream[:] = rng.integers(2**63)

        return [draw]

    def evaluating(self, eta, shape, out):
        return lambda: np.copyto(out, stats.t.logpdf(self.y, shape[:, :1], eta, shape[:, 1:]))

    def open_sides(self):
        return np.zeros((2, self.rows), bool)


class Student(Likelihood):
    outcome = "Student"
    via_probability = False

    def observe(self, rows, data):
        return [data._replace(y=data.y.ravel())]

    def magnitudes(self, family, shape):
        return np.zeros(family.rows)


@pytest.mark.parametrize("accelerate", [False, True])
def test_a_family_with_two_shapes_is_sampled_exactly(accelerate, monkeypatch):
    monkeypatch.setattr(distributions, "_READERS", {})
    monkeypatch.setattr(distributions, "_NAMES", [])

    @distributions.reads(type(pm.StudentT.dist(1).owner.op), "StudentT")
    def read(rv, values, nu, mu, sigma):
        return Student(rv, "identity", (mu,), {"nu": nu, "sigma": sigma})

    line = (Student, "identity"), lambda data: StudentErrors(data.y, data.shape)
    monkeypatch.setitem(pma.AlbertChibStep.families, *line)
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
