"""The augmentation sweep and its parts, each alone, leave the posterior invariant."""

from functools import partial

import numpy as np
import pytest

import pymc_augment as pma
from pymc_augment.blocks.regression.moves import cutpoints, sweep
from pymc_augment.blocks.regression.posterior.description import Description
from pymc_augment.families import logistic, multinomial
from pymc_augment.gaussian.factor import FactorBlock
from pymc_augment.gaussian.prior import Prior
from pymc_augment.kernels import metropolis
from tests import small_models as models
from tests.exactness import WRONG, assert_invariant, sweeps, treat_as_large
from tests.small_models import FAMILIES, case


@pytest.fixture(autouse=True)
def large(monkeypatch):
    treat_as_large(monkeypatch)


@pytest.mark.parametrize("family", FAMILIES)
def test_textbook_sweep(family):
    assert_invariant(*case(family, models.shifted, accelerate=False), times=3, move=textbook)


def textbook(block):
    return [call for move in block.moves for call in move.bind()]


@pytest.mark.parametrize(
    ("family", "predictor"),
    [
        ("probit", models.fixed),
        ("probit", models.flat),
        ("t", models.heavy_tailed),
        ("KS logit", models.fixed),
    ],
)
def test_scale_move(family, predictor):
    def rescale_only(block):
        assert block.moves[0]._rescales
        augmenting = block.moves[0]._augmenting(block.moves[0]._conditionals[0])
        return [*block.regression.drawing_prior_precision(), *augmenting]

    assert_invariant(*case(family, predictor), rescale_only, times=4)


def test_scale_move_is_wrong_with_an_offset(monkeypatch):
    assert_invariant(*case("probit", models.shifted), sweeps(), times=4)
    monkeypatch.setattr(Description, "has_offset", False)
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*case("probit", models.shifted), sweeps(-0.7), times=4, starts=3000)


@pytest.mark.parametrize("correlation", [0.0, -0.7])
@pytest.mark.parametrize(
    ("family", "predictor"),
    [
        ("probit", models.fixed),
        ("PG logit", models.heavy_tailed),
        ("binomial", models.ridge),
        ("probit", models.centred),
        ("binomial", models.zero_sum),
        ("binomial", models.correlated),
        ("probit", models.padded),
        ("t", models.student_effects),
        ("ordered probit", models.crossed),
    ],
)
def test_gibbs_and_over_relaxed_sweeps(family, predictor, correlation):
    assert_invariant(*case(family, predictor), sweeps(correlation))


def test_a_wrong_collapsed_scale_is_caught(monkeypatch):
    def weakened(self, curvature, evidence, right=FactorBlock.factorizing):
        return [*right(self, curvature, evidence), partial(np.multiply, evidence, 0.3, evidence)]

    monkeypatch.setattr(FactorBlock, "factorizing", weakened)
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*case("binomial", models.centred), sweeps(), starts=3000)


def test_a_prior_precision_that_is_never_drawn_is_caught(monkeypatch):
    monkeypatch.setattr(Prior, "drawing_precision", lambda *_: lambda: None)
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*case("PG logit", models.heavy_tailed), sweeps())


def test_idle_coordinates_follow_their_prior():
    def move(block):
        assert block.regression.description.idle.size == 1
        return block.regression.drawing_idle()

    def program(m):
        effects = m.student("u", 4, m.log_normal("sd"), 5)
        m.binary("probit", effects[models.GROUP] + m.normal("a"), models.BINARY)

    assert_invariant(program, pma.AlbertChibStep, move, moved=[])


def cutpoints_only(block):
    augmenting = block.moves[0]._augmenting(block.moves[0]._conditionals[0])
    return [*augmenting, *block.moves[0]._cutpoints.updating(block.moves[0].learnt.directions)]


@pytest.mark.parametrize("accelerate", [False, True], ids=["confined", "stretched"])
@pytest.mark.parametrize("family", ["ordered probit", "ordered t", "KS ordered"])
def test_cutpoints_given_latents(family, accelerate):
    arguments = case(family, models.shifted, accelerate=accelerate)
    assert_invariant(*arguments, cutpoints_only, moved=["cut"])


def test_a_stretch_without_its_jacobian_is_caught(monkeypatch):
    change = cutpoints._stretch_change

    def without_counts(sums, *rest):
        return change(np.column_stack([1e-9 * sums[:, 0], sums[:, 1:]]), *rest)

    monkeypatch.setattr(cutpoints, "_stretch_change", without_counts)
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*case("ordered probit", models.shifted), cutpoints_only, moved=["cut"])


def overdispersed(m):
    """Residuals far in the tails, where the mixtures are wrong."""
    m.poisson(np.ones((8, 1)) @ m.normal("a", 0, 2, 1), np.array([0, 1, 0, 2, 0, 1, 0, 90]))


@pytest.mark.parametrize("scheme", ["last_arrival", "interarrival"])
def test_the_poisson_correction_is_needed_and_enough(scheme, monkeypatch):
    def step():
        return pma.AuxiliaryMixtureStep(accelerate=False, scheme=scheme)

    assert_invariant(overdispersed, step, sweeps(), times=4)
    monkeypatch.setattr(metropolis, "_decide", lambda *_: 1.0)
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(overdispersed, step, sweeps(), times=4)


@pytest.mark.parametrize("predictor", [models.ridge, models.crossed, models.zero_sum])
def test_corrected_sweep_in_stages(predictor):
    assert_invariant(*case("Poisson", predictor), sweeps())


def three_classes(m):
    design = np.tile(models.DESIGN, (3, 1))
    first, last = (design @ m.normal(name, 0, 2, 2) for name in ("first", "last"))
    m.softmax([first, None, last], np.tile(models.CLASS, 3))


@pytest.mark.parametrize("line", ["residual", "response"])
def test_log_c_is_needed_in_both_lines_of_the_correction(line, monkeypatch):
    """Holmes and Held's pseudo-code of 2006 left log C out of these two lines."""
    subtract_others = multinomial.subtract_others
    mix_residuals, rebase = logistic.mix_residuals, sweep.rebase
    log_c = np.empty(3 * models.CLASS.size)

    def remember(eta, left_out, offset):
        before = offset.copy()
        subtract_others(eta, left_out, offset)
        log_c[:] = before - offset

    def wrong_residual(stream, precision, residual):
        mix_residuals(stream, precision, residual - log_c)
        residual *= precision

    def wrong_response(slope, precision, eta, offset, out):
        return rebase(slope, precision, eta, offset + log_c, out)

    def check():
        step = partial(pma.HolmesHeldStep, accelerate=False)
        assert_invariant(three_classes, step, sweeps(), times=3)

    monkeypatch.setattr(multinomial, "subtract_others", remember)
    check()
    if line == "residual":
        monkeypatch.setattr(logistic, "mix_residuals", wrong_residual)
    else:
        monkeypatch.setattr(sweep, "rebase", wrong_response)
    with pytest.raises(AssertionError, match=WRONG):
        check()
