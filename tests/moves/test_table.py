"""The table of who moves what is true, and the manual names the same classes."""

import re
from pathlib import Path

import numpy as np
import pytest

import pymc_augment as pma
from pymc_augment.blocks.regression import table
from pymc_augment.blocks.regression.moves.carried import Carried
from pymc_augment.blocks.regression.posterior.roles import Role
from pymc_augment.calls.flow import run
from tests import chains
from tests.exactness import binding_of, by_name, treat_as_large, treat_priors_as_large
from tests.inner_models import decay
from tests.moves.test_registers import PROGRAMS
from tests.programs import build

PAGE = Path(__file__).parents[2] / "docs" / "methods" / "moves.md"


def assert_table_is_true(program, accelerate=True):
    [step] = pma.auto_step(model := build(program), accelerate=accelerate)
    chains.run(model, step, draws=1, tune=10)
    block = binding_of(step).block
    regression, promised = block.regression, dict(table.who_moves_what(block.setting))
    is_moved = np.zeros(regression.state.size, bool)
    is_moved[regression.description.idle] = True
    for move in block.moves:
        before, changed = regression.state.copy(), np.zeros(regression.state.size, bool)
        for variant in range(move.variants):
            move.choose(variant)
            calls = move.bind()
            for _ in range(60):
                run(calls)
                changed |= ~np.isclose(regression.state, before, rtol=1e-9, atol=1e-12)
        assert set(np.flatnonzero(changed)) <= set(promised[type(move)]), type(move).__name__
        is_moved |= changed
    assert is_moved.all()
    assert {kind for kind in promised if not kind.depends_on_fit} <= set(map(type, block.moves))


@pytest.mark.parametrize("program", PROGRAMS, **by_name)
def test_a_move_changes_only_what_the_table_says_and_all_is_moved(program, monkeypatch):
    treat_as_large(monkeypatch)
    treat_priors_as_large(monkeypatch)
    assert_table_is_true(program)


@pytest.mark.slow
@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("program", PROGRAMS, **by_name)
def test_the_same_of_small_models_and_textbook_samplers(program, accelerate):
    assert_table_is_true(program, accelerate)


def test_a_line_that_leaves_out_an_entry_is_caught(monkeypatch):
    monkeypatch.setattr(Carried, "coordinates_in", lambda setting: np.empty(0, int))
    with pytest.raises(AssertionError, match="Carried"):
        assert_table_is_true(decay)


def test_the_manual_names_every_move_and_every_role():
    section = PAGE.read_text("utf-8").partition("## The moves")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)
    assert set(rows) == {kind.__name__ for kind in table.MOVES} | {role.name for role in Role}
