"""A move reruns only the part of the tape that it changes, so each must leave all of it current."""

import numpy as np
import pytest

import pymc_augment as pma
from pymc_augment.calls.flow import run
from pymc_augment.tape.tape import Tape
from tests import chains, inner_models, prior_models, small_models
from tests.exactness import binding_of, by_name, treat_as_large, treat_priors_as_large
from tests.programs import build

PROGRAMS = [
    *(prior_models.regularised, prior_models.scaled_by_the_noise, prior_models.shares_of_variance),
    *(prior_models.wide_local, prior_models.local_level, prior_models.proper_map),
    *(inner_models.frailties, inner_models.scale_by_group, inner_models.scale_of_a_scale),
    *(prior_models.local_scales, inner_models.scaled_items),
    small_models.case("negative binomial", small_models.crossed)[0],
    small_models.case("ordered probit", small_models.shared_scale)[0],
]


@pytest.mark.parametrize("program", PROGRAMS, **by_name)
def test_every_move_leaves_the_registers_current(program, monkeypatch):
    treat_as_large(monkeypatch)
    treat_priors_as_large(monkeypatch)
    [step] = pma.auto_step(model := build(program))
    chains.run(model, step, draws=1, tune=10)
    block = binding_of(step).block
    regression, registers = block.regression, block.regression.tape.registers
    for move in block.moves:
        for variant in range(move.variants):
            move.choose(variant)
            calls = move.bind()
            for _ in range(10):
                run(calls)
                left = registers.copy()
                regression.sync()
                np.testing.assert_allclose(left, registers, 1e-9, err_msg=type(move).__name__)


def test_a_part_of_the_tape_that_is_too_short_is_caught(monkeypatch):
    right = Tape._following
    monkeypatch.setattr(Tape, "_following", lambda tape, moved: right(tape, moved and moved[1:]))
    with pytest.raises(AssertionError, match="Not equal"):
        test_every_move_leaves_the_registers_current(prior_models.local_scales, monkeypatch)
