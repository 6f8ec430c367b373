"""Paths around a fitted normal, on many outcomes whose posterior is normal and inverse gamma."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_augment as pma
from pymc_augment.blocks.summed import block, paths, proposals
from pymc_augment.kernels import hamiltonian
from tests import chains
from tests.marks import slow_but

ROWS, SHAPE = 8, 3.0


def check(outcomes, prior_mean=0.0, prior_rate=2.0):
    """The data are noise. The means are integrated out, and few rows leave the variances skewed."""
    y = np.random.default_rng(outcomes).normal(size=(ROWS, outcomes))
    with pm.Model():
        variance = pm.InverseGamma("variance", SHAPE, prior_rate, shape=outcomes)
        mean = pm.Normal("mean", prior_mean, pt.sqrt(variance))
        pm.MvNormal("y", mean, cov=pt.diag(variance), observed=y)
        moves = pma.explain(moves=True).loc["variance", "moves"]
        result = pma.sample(
            4000, chains=2, random_seed=0, quiet=True, compute_convergence_checks=False
        )
    assert ("SummedPaths" in moves) == (outcomes >= paths.LEAST_ENTRIES)
    centre, shape = (prior_mean + y.sum(axis=0)) / (ROWS + 1), SHAPE + ROWS / 2
    rate = prior_rate + (((y - centre) ** 2).sum(axis=0) + (centre - prior_mean) ** 2) / 2
    draws = {name: np.concatenate(own.values) for name, own in result.posterior.data_vars.items()}
    chains.assert_moments(draws["mean"], centre, np.sqrt(rate / (shape - 1) / (ROWS + 1)))
    sd = np.full(outcomes, special.polygamma(1, shape) ** 0.5)
    chains.assert_moments(np.log(draws["variance"]), np.log(rate) - special.digamma(shape), sd)


@pytest.fixture
def paths_do_the_work(monkeypatch):
    monkeypatch.setattr(paths, "LEAST_ENTRIES", 1)
    counts = {block.SummedNoUTurn: 1 / 16, proposals.SummedProposals: 0, paths.SummedPaths: 2}
    for move, count in counts.items():
        monkeypatch.setattr(move, "counts", (count,))
        monkeypatch.setattr(move, "first_count", count)


@pytest.mark.parametrize("outcomes", slow_but([39, 40], 40))
def test_on_both_sides_of_the_least_size(outcomes):
    check(outcomes)


@pytest.mark.parametrize("prior", slow_but([(0.0, 2.0), (6.0, 0.001)], (6.0, 0.001)))
def test_paths_nearly_alone(prior, paths_do_the_work):
    check(14, *prior)


def test_paths_with_friction_are_caught(paths_do_the_work, monkeypatch):
    right = hamiltonian.kick

    def wrong(path, momentum, force):
        momentum *= 0.9
        return right(path, momentum, force)

    monkeypatch.setattr(hamiltonian, "kick", wrong)
    with pytest.raises(AssertionError, match="Monte Carlo errors"):
        check(14)
