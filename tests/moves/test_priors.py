"""Indicators, local scales and Markov fields, against known posteriors."""

import numpy as np
import pytest

import pymc_augment as pma
from pymc_augment.blocks.regression.moves import paths
from pymc_augment.blocks.regression.moves.carried import Carried
from pymc_augment.blocks.regression.moves.global_scales import GlobalScales
from pymc_augment.blocks.regression.moves.sites import SiteMove
from pymc_augment.blocks.regression.moves.symmetry import SymmetryMove
from pymc_augment.calls.flow import cell, run
from pymc_augment.gaussian import centring, field, shrunk
from pymc_augment.gaussian.dense import DenseBlock
from pymc_augment.gaussian.dual import Dual
from pymc_augment.gaussian.field import FieldBlock
from pymc_augment.gaussian.shrunk import ShrunkBlock
from pymc_augment.kernels import reflecting
from pymc_augment.reading.layout import units
from pymc_augment.tape.tape import ZERO
from tests import prior_models as models
from tests.exactness import (
    WRONG,
    alone,
    assert_chain_matches,
    assert_invariant,
    binding_of,
    by_name,
    move_of,
    posterior_of,
    refined,
    sweeps,
    treat_priors_as_large,
)
from tests.moves.test_marginal import poor_sites
from tests.programs import build

EVERY = [*models.SHRUNK, *models.FIELDS]


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    treat_priors_as_large(monkeypatch)


def whole(program, **options):
    def make():
        [step] = pma.auto_step(**options)
        groups = [g for e in binding_of(step).block.regression.equations for g in e.groups]
        wanted = ShrunkBlock if program in models.SHRUNK else FieldBlock
        assert any(isinstance(group, wanted) for group in groups)
        return step

    return make


def reference(program):
    """Either of two correlated columns may take the effect, and one t proposal misses the rarer."""
    return (refined if program is models.local_scales else posterior_of)(program)


@pytest.mark.parametrize("program", EVERY, **by_name)
def test_one_step_takes_the_whole_model_and_finds_its_posterior(program):
    assert_chain_matches(program, whole(program), draws=6000, driven=True, reference=reference)


@pytest.mark.slow
@pytest.mark.parametrize("program", EVERY, **by_name)
def test_the_textbook_sampler(program):
    make = whole(program, accelerate=False)
    assert_chain_matches(program, make, draws=30_000, min_ess=100, driven=True, reference=reference)


ALONE = [
    (SiteMove, models.spike_and_slab, ["include", "beta", "a"]),
    (SiteMove, models.shares_of_variance, ["shares", "z"]),
    (SiteMove, models.wide_ridge, None),
    (SiteMove, models.drifting_walk, None),
    (SiteMove, models.disease_map, None),
    (GlobalScales, models.regularised, ["tau", "slab"]),
    (GlobalScales, models.narrow_or_wide, ["slab"]),
    (GlobalScales, models.scaled_by_the_noise, ["tau", "sigma"]),
    (SymmetryMove, models.regularised, ["tau", "local"]),
    (Carried, models.local_level, ["sd", "sigma", "level"]),
]


@pytest.mark.parametrize(("kind", "program", "moved"), ALONE, **by_name)
def test_a_move_alone_leaves_the_posterior_invariant(kind, program, moved):
    assert_invariant(program, whole(program), alone(kind), moved, starts=600)


def short_scans(block):
    """Half of these have no active set."""
    for step in move_of(block, SiteMove).learnt.steps.values():
        step[:, 0] = 0.7, np.sqrt(1 - 0.7**2)
    return poor_sites(block)


@pytest.mark.parametrize(("kind", "program", "moved"), ALONE[:2], **by_name)
def test_short_scans_leave_the_posterior_invariant(kind, program, moved):
    assert_invariant(program, whole(program), short_scans, moved, starts=600, times=3)


@pytest.mark.parametrize("program", [models.spike_and_slab, models.local_scales], **by_name)
def test_with_too_little_room_for_the_active_columns(program, monkeypatch):
    monkeypatch.setattr(shrunk, "_ROOM", 1)
    assert_chain_matches(program, whole(program), draws=8000, driven=True, reference=reference)


def test_with_idle_indicators_seldom_called_on(monkeypatch):
    monkeypatch.setattr(shrunk, "_IDLE_CALLS", 1)
    assert_chain_matches(models.spike_and_slab, whole(models.spike_and_slab), 8000, driven=True)


@pytest.mark.parametrize(
    ("kind", "program", "name"),
    [(GlobalScales, models.local_scales, "tau"), (SiteMove, models.drifting_walk, "sd")],
    **by_name,
)
def test_reflections_alone(kind, program, name, monkeypatch):
    monkeypatch.setattr(centring, "_MOST_JOINT", 0)
    monkeypatch.setattr(reflecting, "_fit_parabola", counted(reflecting._fit_parabola, fits := []))
    assert_invariant(program, whole(program), reflecting_widely(kind), [name], starts=600, times=3)
    assert np.mean(fits[-1000:]) > 0.5


def reflecting_widely(kind):
    def move(block):
        for key, learnt in move_of(block, kind).learnt.widths.items():
            if key.startswith("anchors"):  # Wide apart, they make any conditional look narrow.
                learnt[0] = learnt[0, 1] + np.array([-1.2, 0, 1.2])
        return alone(kind)(block)

    return move


def counted(function, results):
    def call(*arguments):
        results.append(function(*arguments))
        return results[-1]

    return call


def test_an_over_relaxed_field():
    assert_invariant(models.centred_map, whole(models.centred_map), sweeps(-0.7), starts=600)


@pytest.mark.parametrize("program", [models.regularised, models.scaled_by_the_noise], **by_name)
def test_global_scales_with_each_column_centred_alone(program, monkeypatch):
    monkeypatch.setattr(centring, "_MOST_JOINT", 0)
    assert_invariant(program, whole(program), alone(GlobalScales), ["tau"], starts=600)


@pytest.mark.parametrize(
    ("most", "owner", "name"), [(0, centring, "_centre"), (64, DenseBlock, "log_volume")]
)
def test_holding_effects_without_the_jacobian_is_caught(most, owner, name, monkeypatch):
    monkeypatch.setattr(centring, "_MOST_JOINT", most)
    broken = returning_zero(centring._centre) if owner is centring else lambda self: lambda: 0.0
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(AssertionError, match=WRONG):
        program = models.local_scales
        assert_invariant(program, whole(program), alone(GlobalScales), [], starts=1000, times=6)


def returning_zero(function):
    return lambda *arguments: 0 * function(*arguments)


def without_prior_terms(units):
    return lambda *fields: units(*fields[:-1], np.full_like(fields[-1], ZERO))


def leaning_upwards(reflect):
    return lambda old, fit, stream: reflect(old, fit, stream) + fit[1]


BROKEN = {
    "scan": (units, "Units", without_prior_terms, models.local_scales, sweeps()),
    "joint draw": (Dual, "evidence", returning_zero, models.wide_with_a_kink, sweeps()),
    "field": (field, "_log_volume", returning_zero, models.drifting_walk, sweeps()),
    "path": (paths, "_log_density", returning_zero, models.disease_map, alone(SiteMove)),
    "reflection": (
        reflecting,
        "_reflect",
        leaning_upwards,
        models.local_scales,
        reflecting_widely(GlobalScales),
    ),
}


@pytest.mark.parametrize("part", BROKEN)
def test_a_broken_move_is_caught(part, monkeypatch):
    owner, name, breaking, program, move = BROKEN[part]
    monkeypatch.setattr(owner, name, breaking(getattr(owner, name)))
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(program, whole(program), move, [], times=4)


def no_data(m):
    include = m.indicator("include", m.beta("share", 2, 5), 5)
    beta = include * m.normal("z", size=5) * m.half_cauchy("local", size=5)
    m.binomial(models.COLUMNS @ beta, np.zeros(12, int), np.zeros(12, int))


def test_with_no_data_the_prior_comes_back():
    assert_chain_matches(no_data, pma.auto_step, draws=8000, driven=True)


@pytest.mark.parametrize("with_indicators", [False, True])
def test_a_normal_outcomes_rows_are_summarised_beside_shrunk_columns(with_indicators):
    again = np.tile(np.arange(12), 4)

    def repeated(m):
        scales = m.indicator("in", 0.5, 5) if with_indicators else m.log_normal("local", size=5)
        beta = m.normal("z", size=5) * scales * m.log_normal("tau", -1)
        eta = m.normal("a") + models.COLUMNS[again] @ beta
        sigma = m.log_normal("sigma", 0.7, 0.05) * m.column(1 + again / 6)
        m.observe("Normal", models.MEASURED[again] + np.sin(np.arange(48)), eta, sigma)

    [equation] = binding_of(pma.auto_step(build(repeated))[0]).block.regression.equations
    assert equation.design.rows < 10 and isinstance(equation.groups[0], ShrunkBlock)
    assert_chain_matches(repeated, pma.auto_step, draws=6000, driven=True)


def test_a_trial_that_overflows_leaves_no_trace_in_the_centred_columns():
    block = binding_of(pma.auto_step(build(models.wide_local))[0]).block
    [own], state = move_of(block, GlobalScales)._centrings, block.regression.state
    before = state.copy()
    run(own.holding())
    state[own.columns.coordinates] = np.nan
    run(own.placing(cell()))
    np.testing.assert_allclose(state, before, atol=1e-9)
