"""Whole chains, with every move and with tuning, against exact posteriors."""

import pytest

import pymc_augment as pma
from pymc_augment.blocks.regression.posterior.regression import Regression
from tests import small_models as models
from tests.exactness import WRONG, Refined, assert_chain_matches, posterior_of, treat_as_large
from tests.small_models import FAMILIES, case


@pytest.mark.parametrize("family", FAMILIES)
def test_fixed_effects(family):
    assert_chain_matches(*case(family, models.shifted), min_ess=400)


@pytest.mark.parametrize("family", FAMILIES)
def test_group_effects(family, monkeypatch):
    """The groups include one with no rows, one with one row, and one with only ones."""
    treat_as_large(monkeypatch)
    softmax = "categorical" in family or family in ("multinomial", "no reference")
    predictor = models.intercepts if softmax else models.centred
    assert_chain_matches(*case(family, predictor), draws=1000, min_ess=100)


MAY_BE_SMALL = [
    ("probit", models.non_centred),
    ("probit", models.shared_scale),
    ("ordered probit", models.crossed),
    ("KS logit", models.student_effects),
    ("binomial", models.correlated),
    ("Poisson", models.padded),
    ("Poisson", models.ridge),
]
# These are never written out densely, so they get a large model's moves at any size.
NEVER_SMALL = [
    ("t", models.heavy_tailed),
    ("PG categorical", models.centred),
    ("negative binomial", models.zero_sum),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "predictor", "moves"),
    [(*own, "small") for own in MAY_BE_SMALL]
    + [(*own, moves) for own in MAY_BE_SMALL + NEVER_SMALL for moves in ("large", "textbook")],
)
def test_other_structures(family, predictor, moves, monkeypatch):
    if moves == "textbook" and "ordered" in family:
        pytest.skip("textbook cut-points hardly move; invariance tests cover them")
    if moves == "large":
        treat_as_large(monkeypatch)
    arguments = case(family, predictor, accelerate=moves != "textbook")
    # One t proposal misses the funnel of a centred scale.
    reference = Refined if predictor is models.zero_sum else posterior_of
    draws = 8000 if moves == "textbook" else 2500
    assert_chain_matches(*arguments, draws=draws, min_ess=100, reference=reference)


def test_effects_that_sum_to_zero_across_classes():
    def program(m):
        a, b = m.zero_sum("a", 1.5, 3), m.zero_sum("b", m.log_normal("sd"), 3)
        m.softmax([a[k] + b[k] * m.column(models.X) for k in range(3)], models.CLASS)

    assert_chain_matches(program, pma.PolyaGammaStep)


def test_auto_step():
    program, _ = case("PG logit", models.non_centred)
    assert_chain_matches(program, pma.auto_step)


def test_a_wrong_chain_is_caught(monkeypatch):
    monkeypatch.setattr(Regression, "drawing_prior_precision", lambda self: [])
    with pytest.raises(AssertionError, match=WRONG):
        assert_chain_matches(*case("probit", models.heavy_tailed, accelerate=False), draws=4000)
