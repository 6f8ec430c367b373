"""Every example runs, and saves its plots."""

import importlib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from tests.cheap_sampling import cheap_sampling

pytestmark = pytest.mark.filterwarnings("ignore")  # The chains are far too short.
EXAMPLES = sorted(
    path.stem
    for path in (Path(__file__).parents[1] / "examples").glob("*.py")
    if path.stem not in ("__init__", "report")
)


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_runs(name, tmp_path):
    with cheap_sampling(most_draws=300 if name == "outliers" else 20):
        result = importlib.import_module(f"examples.{name}").main(tmp_path, quick=True)
    plots = list(tmp_path.glob("*.png"))
    assert plots and all(plt.imread(plot).std() > 0.01 for plot in plots)
    if name == "dask_chains":
        intercepts = result.posterior["beta"].values[..., 0]
        assert intercepts.shape == (2, 50) and not np.isin(*intercepts).any()
        np.testing.assert_allclose(intercepts.mean(axis=1), -5.3, atol=0.5)
