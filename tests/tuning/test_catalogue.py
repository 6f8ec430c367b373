"""The manual's listing of a move is complete: one line in the catalogue makes it run."""

import re
from pathlib import Path

import pytest

from pymc_augment.tuning import sampler
from tests import small_models as models
from tests.exactness import WRONG, alone, assert_chain_matches, assert_invariant

PAGE = Path(__file__).parents[2] / "docs" / "developing.md"
CASE = models.case("ordered probit", models.shifted)


def add_listing(monkeypatch, edit=lambda code: code):
    [code] = re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)
    exec(edit(code), names := {"__name__": "builtins"})
    monkeypatch.setattr(sampler, "MOVES", [*sampler.MOVES, names["RandomWalk"]])
    return names["RandomWalk"]


def test_the_listed_move_is_exact_alone_and_among_the_others(monkeypatch):
    assert_invariant(*CASE, alone(add_listing(monkeypatch)), times=4)
    assert_chain_matches(*CASE)


def test_a_listing_that_never_goes_back_is_caught(monkeypatch):
    kind = add_listing(monkeypatch, lambda code: code.replace("([], undo)", "([], [])"))
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*CASE, alone(kind), times=4)
