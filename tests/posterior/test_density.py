"""Merging identical rows changes no log density."""

import numpy as np
import pymc as pm
import pytest

import pymc_augment as pma
from pymc_augment.blocks.regression.posterior.density import Density
from tests.exactness import binding_of


@pytest.mark.parametrize("order", [1, -1])
def test_likelihoods_whose_outcomes_differ_in_width(order):
    x, y = np.arange(24) % 2, np.arange(24) % 3
    with pm.Model():
        eta = pm.Normal("b") * x
        for observe in [
            lambda: pm.Binomial("y", 2, logit_p=eta, observed=y),
            lambda: pm.NegativeBinomial("z", mu=pm.math.exp(eta), alpha=2, observed=y),
        ][::order]:
            observe()
        regression = binding_of(pma.PolyaGammaStep()).block.regression
    merged, whole = (Density(regression, merge) for merge in (True, False))
    assert sum(part.repeats.size for part in merged.parts) == 12
    states = np.linspace(-2, 2, 5)[:, None]
    np.testing.assert_allclose(merged(states), whole(states))
