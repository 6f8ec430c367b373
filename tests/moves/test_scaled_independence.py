"""A small model with scales is written out densely, and gets an independence move of its own."""

import pytest

from pymc_augment.blocks.regression.moves import scaled_independence as scaled
from tests import small_models as models
from tests.exactness import WRONG, alone, assert_invariant, sweeps
from tests.small_models import case

marginal = alone(scaled.ScaledIndependence)


def sweep(block):
    assert not block.regression.equations[0].groups
    return sweeps(-0.7)(block)


@pytest.mark.parametrize("move", [marginal, sweep])
@pytest.mark.parametrize(
    ("family", "predictor"),
    [
        ("probit", models.student_effects),
        ("ordered probit", models.centred),
        ("binomial", models.correlated),
        ("PG logit", models.padded),
    ],
)
def test_moves_of_a_small_model(family, predictor, move):
    assert_invariant(*case(family, predictor), move)


def test_a_proposal_without_its_jacobian_is_caught(monkeypatch):
    divide = scaled.divide_by_t
    monkeypatch.setattr(scaled, "divide_by_t", lambda x, root, *rest: divide(x, 0 * root, *rest))
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*case("binomial", models.centred), marginal)
