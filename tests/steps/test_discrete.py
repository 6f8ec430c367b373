"""`DiscreteStep` against enumeration."""

import numpy as np
import pytest

import pymc_augment as pma
from pymc_augment.reading.evaluate import evaluate
from tests import chains
from tests.discrete_models import CASES, build, exact

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")
QUIET = {"quiet": True, "compute_convergence_checks": False, "chains": 2, "random_seed": 0}


def assert_enumerated(name, draws, tolerance=0.01, min_ess=1000):
    """``draws`` has each variable's, on its own scale."""
    chances, means, sds, reference_ess = exact(name)
    for key, (_, values) in CASES[name][1].items():
        found = (draws[key][..., None] == values).mean(axis=0)
        assert np.abs(found - chances[key]).max() < tolerance, f"'{key}' is not as enumerated"
    for key in means:
        chains.assert_moments(draws[key], means[key], sds[key], min_ess, reference_ess)


def pooled(result):
    return {
        name: np.concatenate(draws.values) for name, draws in result.posterior.data_vars.items()
    }


def assert_lp_is_the_models(result, model):
    for draw in (0, 7, -1):
        point = {v: result.posterior[v.name].values[1, draw] for v in model.value_vars}
        expected = evaluate([model.logp()], point)[0]
        assert result.sample_stats["lp"].values[1, draw] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_each_kind_of_model(name):
    model = build(name)[0]
    steps = [pma.DiscreteStep(model=model)]
    if name != "three_change_points":
        assert len(steps[0].vars) == len(model.free_RVs)
        assert set(pma.explain(model)["step"]) == {"DiscreteStep"}
    options = {"idata_kwargs": {"include_transformed": True}}
    result = pma.sample(40_000, step=steps, model=model, **QUIET, **options)
    assert_enumerated(name, pooled(result))
    assert_lp_is_the_models(result, model)
