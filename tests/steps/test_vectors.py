"""Several outcomes a row, against quadrature."""

import numpy as np
import pytest

import pymc_augment as pma
from pymc_augment.reading.evaluate import evaluate
from tests import chains
from tests.vector_models import CASES, build, exact

pytestmark = pytest.mark.filterwarnings(
    "ignore::RuntimeWarning", "ignore::DeprecationWarning", "ignore::UserWarning"
)
QUIET = {"quiet": True, "compute_convergence_checks": False, "chains": 2, "random_seed": 0}


def pooled(result):
    return {key: np.concatenate(draws.values) for key, draws in result.posterior.data_vars.items()}


def assert_exact(name, draws, min_ess=1000):
    means, sds, reference_ess = exact(name)
    assert reference_ess > 500
    for key in means:
        chains.assert_moments(draws[key], means[key], sds[key], min_ess, reference_ess)


@pytest.mark.parametrize("name", CASES)
def test_each_kind_of_model(name):
    model = build(name)[0]
    taker = (
        "AlbertChibStep" if name.startswith(("probits", "choices", "ord")) else "ScaleMixtureStep"
    )
    assert set(pma.explain(model)["step"]) == {taker}
    result = pma.sample(6000, model=model, idata_kwargs={"include_transformed": True}, **QUIET)
    assert_exact(name, pooled(result))
    point = {value: result.posterior[value.name].values[1, 7] for value in model.value_vars}
    expected = evaluate([model.logp()], point)[0]
    assert result.sample_stats["lp"].values[1, 7] == pytest.approx(expected, rel=1e-6)
