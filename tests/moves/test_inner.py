"""The moves for parameters that shape the block, alone and together, against known posteriors."""

import numpy as np
import pytest

import pymc_augment as pma
from pymc_augment.blocks.regression.moves import carried, local, priors, symmetry
from pymc_augment.blocks.regression.moves.carried import Carried
from pymc_augment.blocks.regression.moves.local import LocalMove
from pymc_augment.blocks.regression.moves.priors import PriorMove
from pymc_augment.blocks.regression.moves.symmetry import SymmetryMove
from pymc_augment.kernels.target import Target
from tests import inner_models as models
from tests.exactness import (
    WRONG,
    alone,
    assert_chain_matches,
    assert_invariant,
    by_name,
    move_of,
    treat_as_large,
)
from tests.programs import build

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")


def whole(**options):
    def make():
        [step] = pma.auto_step(**options)
        return step

    return make


ALONE = [
    (Carried, models.decay, ["decay", "beta"]),
    (Carried, models.power_beside_groups, ["power", "b"]),
    (Carried, models.change_point, ["point"]),
    (Carried, models.centred_kernel, ["length", "f"]),
    (Carried, models.baselines, ["rates", "b"]),
    (Carried, models.frailties, ["frailty", "spread"]),
    (LocalMove, models.few_items, ["slope"]),
    (Carried, models.t_link, ["nu", "beta"]),
    (Carried, models.scale_by_group, ["sigma", "cut"]),
    (Carried, models.conditional_logit, None),
    (LocalMove, models.items, ["discrimination", "difficulty"]),
    (LocalMove, models.missing_covariates, ["x_unobserved"]),
    (LocalMove, models.cutpoints_by_item, ["cut"]),
    (SymmetryMove, models.items, ["ability", "difficulty", "discrimination"]),
    (SymmetryMove, models.scaled_items, ["ability", "loading", "sd"]),
    (SymmetryMove, models.rates_by_group, ["mean", "sd", "z"]),
    (PriorMove, models.scale_of_a_scale, ["centre", "spread"]),
    (PriorMove, models.student_prior, ["nu"]),
]


@pytest.mark.parametrize(("kind", "program", "moved"), ALONE, **by_name)
def test_a_move_alone_leaves_the_posterior_invariant(kind, program, moved):
    assert_invariant(program, whole(), alone(kind), moved, starts=600)


@pytest.mark.parametrize(("redraws", "slices"), [(True, 0), (False, 2), (False, 0)])
def test_each_way_to_carry_a_process(redraws, slices):
    def carrying(block):
        move = move_of(block, Carried)
        move.learnt.redraws, move._slices = redraws, slices
        return alone(Carried)(block)

    # With neither, the coordinates that no row informs are left to the sweep.
    moved = ["length", "f_rotated_"] if redraws or slices else ["length"]
    assert_invariant(models.rotated_kernel, whole(), carrying, moved, starts=600)


def test_carrying_without_its_jacobian_is_caught(monkeypatch):
    monkeypatch.setattr(carried, "_log_density", lambda parts, root, z: parts[0].sum() + z @ z / 2)
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(models.rotated_kernel, whole(), alone(Carried), [], starts=2000, times=8)


def test_blocks_judged_without_their_rows_are_caught(monkeypatch):
    monkeypatch.setattr(local, "_add_changes", lambda *arguments: None)
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(models.baselines, whole(), alone(LocalMove), [], starts=600)


@pytest.mark.parametrize(
    ("module", "kind", "program"),
    [
        (priors, PriorMove, models.scale_of_a_scale),
        (symmetry, SymmetryMove, models.items),
        (symmetry, SymmetryMove, models.rates_by_group),
    ],
    **by_name,
)
def test_a_slice_that_ignores_its_density_is_caught(module, kind, program, monkeypatch):
    monkeypatch.setattr(module, "Target", lambda calls, terms: Target(calls, np.zeros(1)))
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(program, whole(), alone(kind), [], starts=600, tune=0)


@pytest.mark.parametrize("program", models.PROGRAMS, **by_name)
def test_one_step_takes_the_whole_model_and_finds_its_posterior(program):
    assert_chain_matches(program, pma.auto_step, draws=6000, driven=True)


@pytest.mark.slow
@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("program", models.PROGRAMS, **by_name)
def test_with_the_moves_of_a_large_model(program, accelerate, monkeypatch):
    treat_as_large(monkeypatch)
    assert_chain_matches(program, whole(accelerate=accelerate), draws=12_000, min_ess=100)


@pytest.mark.parametrize(
    "program", [models.decay, models.items, models.missing_outcomes], **by_name
)
def test_a_seed_fixes_the_draws_on_any_cores(program):
    options = {"draws": 50, "tune": 60, "chains": 2, "random_seed": 1, "progressbar": False}
    options |= {"model": build(program), "compute_convergence_checks": False}
    one, two = (pma.sample(cores=cores, **options).posterior for cores in (1, 2))
    for name in one.data_vars:
        np.testing.assert_array_equal(one[name], two[name])
