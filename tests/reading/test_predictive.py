"""Missing outcomes are drawn from their own distribution, at each draw of the rest."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_augment as pma
from tests.small_models import CLASS, COUNT, TRIALS, X

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
GAPS = np.arange(12) % 4 == 1
CUTS = np.array([-0.5, 1.0])


def hide(values):
    return np.ma.masked_array(values, GAPS)


# How each is observed, and its mean given the predictor.
FAMILIES = {
    "binomial": (
        lambda eta: pm.Binomial("y", TRIALS, logit_p=eta, observed=hide(COUNT)),
        lambda eta: TRIALS[GAPS] * special.expit(eta),
    ),
    "Poisson": (lambda eta: pm.Poisson("y", pt.exp(eta), observed=hide(COUNT)), np.exp),
    "negative binomial": (
        lambda eta: pm.NegativeBinomial(
            "y", pt.exp(eta), pm.LogNormal("alpha", 1, 0.3), observed=hide(COUNT)
        ),
        np.exp,
    ),
    "ordered": (
        lambda eta: pm.OrderedProbit("y", eta, CUTS, observed=hide(CLASS), compute_p=False),
        lambda eta: special.ndtr(eta[..., None] - CUTS).sum(axis=-1),
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_each_draw_has_the_mean_that_its_coefficients_give(family):
    observe, mean = FAMILIES[family]
    with pm.Model():
        observe(pm.Normal("b") * X)
        assert pma.explain().loc["y_unobserved", "reason"] == "missing outcome"
        options = {"progressbar": False, "compute_convergence_checks": False}
        posterior = pma.sample(2000, chains=1, random_seed=0, **options).posterior
    slope, drawn = posterior["b"].values[0, :, None], posterior["y_unobserved"].values[0]
    np.testing.assert_array_equal(posterior["y"].values[0][:, GAPS], drawn)
    residuals = drawn - mean(slope * X[GAPS])
    # They are uncorrelated between draws, and with the draw of the slope.
    for series in (residuals, residuals * (slope - slope.mean())):
        assert (np.abs(series.mean(axis=0)) < 4.5 * series.std(axis=0) / 2000**0.5).all()


def test_a_missing_row_still_bounds_the_parameters_that_it_needs():
    x = np.where(GAPS, 0.2, 2 + X)
    with pm.Model():
        eta = pm.Normal("b") * pt.log(x - pm.Uniform("k", 0, 0.9, initval=0.1))
        pm.OrderedLogistic("y", eta, CUTS, observed=hide(CLASS), compute_p=False)
        options = {"progressbar": False, "compute_convergence_checks": False}
        posterior = pma.sample(500, chains=1, random_seed=0, **options).posterior
    assert 0.19 < posterior["k"].max() < 0.2
