"""Continuous, censored, two-part and weighted outcomes, against known posteriors."""

import numpy as np
import pytest

import pymc_augment as pma
from pymc_augment.blocks.regression.moves.carried import Carried
from pymc_augment.blocks.regression.moves.sites import SiteMove
from pymc_augment.families import log_gamma, weighted, zeros
from pymc_augment.gaussian import levels
from tests import small_models as models
from tests.exactness import (
    WRONG,
    alone,
    assert_chain_matches,
    assert_invariant,
    binding_of,
    by_name,
    refined,
    sweeps,
    treat_as_large,
)
from tests.outcome_models import FAMILIES, Y, case, program
from tests.programs import build

COEFFICIENTS = ["beta"]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_sweep_leaves_the_posterior_invariant(family):
    assert_invariant(*case(family, models.shifted), sweeps(), COEFFICIENTS, times=3)


@pytest.mark.parametrize("family", FAMILIES)
def test_one_step_takes_the_whole_model_and_finds_its_posterior(family):
    def whole():
        [step] = pma.auto_step()
        assert type(step) is case(family, models.fixed)[1].func
        return step

    assert_chain_matches(program(family, models.shifted), whole, draws=4000, driven=True)


@pytest.mark.slow
@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("family", FAMILIES)
def test_with_groups(family, accelerate, monkeypatch, request):
    if family == "weighted ordered" and not accelerate:
        reason = "the textbook sampler mixes slowly under weights"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    treat_as_large(monkeypatch)
    found = case(family, models.non_centred, accelerate=accelerate)
    assert_chain_matches(*found, draws=12_000, driven=True, reference=refined)


@pytest.mark.parametrize("family", ["tobit", "log scale", "inflated Poisson", "weighted ordered"])
def test_sites_alone(family, monkeypatch):
    treat_as_large(monkeypatch)
    assert_invariant(*case(family, models.intercepts), alone(SiteMove), ["u", "sd"])


@pytest.mark.parametrize(
    "predictor",
    [models.centred, models.intercepts, models.crossed, models.correlated, models.heavy_tailed],
    **by_name,
)
def test_scales_with_the_effects_integrated_out(predictor):
    def noisy(m):
        m.observe("Normal", Y, predictor(m), m.log_normal("sigma", 0.7, 0.3))

    assert_invariant(noisy, pma.ScaleMixtureStep, alone(Carried), ["sigma"])


def test_levels_carried_without_their_volume_are_caught(monkeypatch):
    monkeypatch.setattr(levels, "log_volume", lambda root: 0.0)
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*case("normal", models.centred), alone(Carried), [], times=4)


@pytest.mark.parametrize(
    ("family", "module", "name", "broken"),
    [
        ("weighted ordered", weighted, "_add_misfit", lambda *arguments: 0.0),
        ("Poisson hurdle", zeros, "_draw_tries", lambda shape, eta, stream, out: out.fill(0)),
        ("inflated Poisson", zeros, "_choose", lambda *arguments: arguments[-1].fill(1)),
        ("exponential", log_gamma, "_draw_events", lambda *a: (a[-2].fill(-1), a[-1].fill(0))),
    ],
)
def test_a_wrong_latent_is_caught(family, module, name, broken, monkeypatch):
    monkeypatch.setattr(module, name, broken)
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*case(family, models.shifted), sweeps(), [], starts=3000, times=6)


@pytest.mark.parametrize("predictor", [models.fixed, models.crossed, models.correlated], **by_name)
def test_summarised_rows_give_the_posterior_of_all(predictor):
    again = np.tile(np.arange(12), 5)
    y = Y[again] + np.sin(np.arange(60))

    def repeated(m):
        sigma = m.log_normal("sigma", 0.7, 0.05, size=2)[again % 2] * m.column(3 + again / 3)
        m.observe("Normal", y, predictor(m)[again], sigma)

    step = pma.ScaleMixtureStep(model=build(repeated))
    assert binding_of(step).block.regression.equations[0].design.rows <= 30
    assert_chain_matches(repeated, pma.auto_step, draws=4000, driven=True)
