"""Multiple memberships, whose columns form no factor and are drawn one at a time."""

import numpy as np
import pytest

from pymc_augment.blocks.regression.moves.sites import SiteMove
from pymc_augment.calls.flow import copying
from pymc_augment.gaussian.sparse import SparseBlock
from pymc_augment.reading.layout import terms
from tests import small_models as models
from tests.exactness import WRONG, alone, assert_chain_matches, assert_invariant, sweeps
from tests.small_models import case

FIRST, SECOND = np.arange(12), np.roll(np.arange(12), 1)


@pytest.fixture(autouse=True)
def few_columns_stay_sparse(monkeypatch):
    monkeypatch.setattr(terms, "_FEW_COLUMNS", 0)


def memberships(m):
    effects = m.normal("u", 0, m.log_normal("sd"), 12)
    return m.normal("mu") + 0.5 * effects[FIRST] + 1.5 * effects[SECOND]


def contests(m):
    strength = m.normal("u", 0, m.log_normal("sd"), 12)
    return strength[FIRST] - strength[SECOND] + m.column(models.X) * m.normal("b")


def only(name, correlation=0.0):
    def move(block):
        (columns,) = block.regression.equations[0].groups
        assert isinstance(columns, SparseBlock)
        return (sweeps(correlation) if name == "sweep" else alone(SiteMove))(block)

    return move


@pytest.mark.parametrize(
    ("family", "name", "correlation"),
    [("binomial", "sweep", -0.7), ("Poisson", "sweep", 0.0), ("Poisson", "marginal", 0.0)],
)
def test_sparse_columns(family, name, correlation):
    assert_invariant(*case(family, memberships), only(name, correlation), moved=["u", "mu"])


@pytest.mark.parametrize("predictor", [memberships, contests])
def test_translation_of_all_the_columns(predictor):
    def move(block):
        only("sweep")(block)
        return block.setting.translations.drawing()

    assert_invariant(*case("binomial", predictor), move, moved=["u"], times=1)


def test_whole_chain():
    assert_chain_matches(*case("probit", contests))


def test_columns_drawn_from_stale_scores_are_caught(monkeypatch):
    drawing = SparseBlock.drawing

    def twice(self, precision, score, *rest):
        spare = np.empty(score.size)
        first = [copying(score, spare), *drawing(self, precision, spare, *rest)]
        return [*first, *drawing(self, precision, score, *rest)]

    monkeypatch.setattr(SparseBlock, "drawing", twice)
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*case("binomial", memberships), only("sweep"), moved=["u"])
