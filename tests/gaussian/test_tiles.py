"""The paths of a large model, with many tiles and stripes, on a model small enough to solve."""

import pytest

from pymc_augment.reading.layout import predictors
from tests import small_models as models
from tests.exactness import assert_invariant, binding_of, treat_as_large
from tests.small_models import case


@pytest.mark.parametrize(
    ("family", "predictor"),
    [
        ("probit", models.fixed),
        ("ordered probit", models.centred),
        ("multinomial", models.fixed),
        ("Poisson", models.centred),
    ],
)
def test_many_tiles(family, predictor, monkeypatch):
    monkeypatch.setattr(predictors, "tile_bounds", lambda *_: [0, 1, 2, 4, 5, 7, 8, 11, 12])
    treat_as_large(monkeypatch)
    program, make_step = case(family, predictor)

    def tiled_step():
        step = make_step()
        assert len(binding_of(step).block.regression.equations[0].stripes) > 1
        return step

    assert_invariant(program, tiled_step, starts=600)
