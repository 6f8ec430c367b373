"""A small model with scales is written out densely, and gets an independence move of its own."""

import pytest

from pymc_augment.moves import small
from pymc_augment.moves.sweep import SweepKind
from tests import small_models as models
from tests.exactness import WRONG, assert_invariant
from tests.small_models import case


def marginal(sampler):
    assert isinstance(sampler.marginal, small.ScaledIndependence)
    return sampler.marginal.calls(2)


def sweep(sampler):
    assert not sampler.regression.equations[0].groups
    sampler.sweep.choose(SweepKind(-0.7))
    return sampler.sweep.calls(1)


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
    divide = small._divide_by_t
    monkeypatch.setattr(small, "_divide_by_t", lambda x, root, *rest: divide(x, 0 * root, *rest))
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*case("binomial", models.centred), marginal)
