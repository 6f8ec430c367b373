"""The augmentation steps take the subject effects of a `CumulativeRegression`, and their scale."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_augment as pma
from pymc_augment.reading.evaluate import evaluate
from pymc_augment.reading.start import starting_point
from tests import chains

DOSE, SUBJECT = np.linspace(-1, 1, 12), np.arange(12) % 2
LEVEL = np.array([0, 1, 0, 2, 0, 1, 1, 2, 0, 2, 1, 2])
STEPS = {"logit": pma.HolmesHeldStep, "probit": pma.AlbertChibStep}


def build(link):
    with pm.Model() as model:
        effects = pm.LogNormal("sd", 0, 0.5) * pm.Normal("z", shape=2)
        pma.CumulativeRegression(
            "y", DOSE[:, None], observed=LEVEL, link=link, offset=effects[SUBJECT]
        )
    return model


@pytest.mark.parametrize("link", STEPS)
def test_no_variable_is_left_to_pymc(link):
    table = pma.explain(build(link))
    assert set(table.loc[["sd", "z"], "step"]) == {STEPS[link].__name__}
    assert set(table.drop(["sd", "z"])["step"]) == {"OrdinalJumpStep"}


@pytest.mark.parametrize("link", STEPS)
def test_their_conditional_given_the_thresholds(link):
    model = build(link)
    start = starting_point(model)
    [graph] = model.replace_rvs_by_values([model["y"].owner.inputs[-2]])
    [thresholds] = evaluate([graph], {value: start[value.name] for value in model.value_vars})
    edges = np.pad(thresholds, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
    cdf, rows = special.expit if link == "logit" else special.ndtr, np.arange(12)

    def log_density(points):
        offset = (np.exp(points[:, :1]) * points[:, 1:])[:, SUBJECT]
        mass = cdf(edges[rows, LEVEL + 1] - offset) - cdf(edges[rows, LEVEL] - offset)
        priors = stats.norm.logpdf(points, 0, [0.5, 1, 1])
        return np.log(mass + 1e-300).sum(axis=1) + priors.sum(axis=1)

    exact = chains.grid_moments(
        log_density, np.linspace(-2.5, 2.5, 50), *[np.linspace(-5, 5, 70)] * 2
    )
    chain = chains.run(model, STEPS[link](model=model), draws=2000)
    chains.assert_moments(np.column_stack([chain["sd_log__"], chain["z"]]), *exact)
