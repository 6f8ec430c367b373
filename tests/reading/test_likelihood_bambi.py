"""The likelihoods that Bambi builds are read as they stand."""

import numpy as np
import pandas as pd
import pytest

from tests.reading.likelihood_checks import assert_read
from tests.reading.model_checks import assert_agrees, left_out, select

pytestmark = pytest.mark.filterwarnings("ignore")  # Bambi's own
bambi = pytest.importorskip("bambi")


@pytest.mark.parametrize(
    "terms", [*(pytest.param(t, marks=pytest.mark.slow) for t in "1x"), "x + offset(w) + (x | g)"]
)
@pytest.mark.parametrize(
    ("response", "family", "link", "outcome"),
    [
        ("y", "bernoulli", "probit", "binary"),
        ("y", "bernoulli", "logit", "binary"),
        ("p(y, n)", "binomial", "probit", "binomial"),
        ("y", "poisson", "log", "poisson"),
        ("y", "negativebinomial", "log", "negative binomial"),
        ("level", "cumulative", "probit", "ordered"),
        ("level", "cumulative", "logit", "ordered"),
        ("level", "categorical", "softmax", "categorical"),
        ("c(y, n, n)", "multinomial", "softmax", "multinomial"),
    ],
)
def test_bambi_families(response, family, link, outcome, terms):
    x, w = np.random.default_rng(0).normal(size=(2, 12))
    level = pd.Categorical(list("abcd" * 3), ordered=True)
    frame = pd.DataFrame(
        {"x": x, "w": w, "g": list("pqr" * 4), "y": [0, 1] * 6, "n": 3, "level": level}
    )
    if link == "softmax":
        terms = terms.replace("offset(w)", "w")
    model = bambi.Model(f"{response} ~ {terms}", frame, family=family, link=link)
    model.build()
    assert_read(model.backend.model, outcome, "logit" if link == "softmax" else link)
    if terms != "1":
        selection = select(model.backend.model)
        assert not left_out(model.backend.model, selection), selection.reasons
        assert_agrees(selection)
