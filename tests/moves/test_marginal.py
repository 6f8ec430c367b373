"""The moves that use no latents, each alone, leave the posterior invariant."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_augment.blocks.regression.conditionals import translation
from pymc_augment.blocks.regression.moves import independence, paths, sites
from pymc_augment.blocks.regression.moves import nested as nested_move
from pymc_augment.blocks.regression.moves.independence import Independence
from pymc_augment.blocks.regression.moves.interweave import Interweave
from pymc_augment.blocks.regression.moves.shapes import ShapeMove
from pymc_augment.blocks.regression.moves.sites import SiteMove
from pymc_augment.kernels import metropolis
from pymc_augment.variates.stream import new_stream
from tests import small_models as models
from tests.exactness import WRONG, alone, assert_invariant, move_of, treat_as_large
from tests.prior_models import COLUMNS
from tests.small_models import case


@pytest.fixture(autouse=True)
def large(monkeypatch):
    treat_as_large(monkeypatch)


def reweighted(right, term, weight):
    """Return a target in which some terms have a wrong weight."""
    part = right.terms[term]
    return right._replace(calls=[*right.calls, lambda: np.multiply(part, weight, out=part)])


@pytest.mark.parametrize(
    ("family", "predictor"),
    [
        ("probit", models.flat),
        ("t", models.heavy_tailed),
        ("ordered probit", models.shifted),
        ("multinomial", models.shifted),
        ("negative binomial", models.fixed),
        ("Poisson", models.shifted),
    ],
)
def test_independence_move(family, predictor):
    assert_invariant(*case(family, predictor), alone(Independence), times=4)


def test_a_wrong_proposal_density_is_caught(monkeypatch):
    monkeypatch.setattr(independence, "divide_by_t", lambda *_: None)
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*case("probit", models.flat), alone(Independence), times=4)


def check_lighter_tails(monkeypatch):
    def move(block):
        assert move_of(block, Independence).learnt.student.freedom[0] >= 40
        return alone(Independence)(block)

    for threshold in ("_NEARLY_NORMAL", "_ALL_BUT_EXACT"):
        monkeypatch.setattr(independence, threshold, 0)
    assert_invariant(*case("probit", models.flat), move, times=4)


def test_independence_with_lighter_tails(monkeypatch):
    check_lighter_tails(monkeypatch)


def test_lighter_tails_without_their_density_are_caught(monkeypatch):
    monkeypatch.setattr(independence, "divide_by_t", lambda *_: None)
    with pytest.raises(AssertionError, match=WRONG):
        check_lighter_tails(monkeypatch)


def poor_sites(block):
    """Any sites are valid, and good ones would hide a fault in their correction."""
    move = move_of(block, SiteMove)
    for number, (curvature, slope) in enumerate(move.learnt.quadratics.copy()):
        move.learnt.set(number, 0.6 * slope + 0.2 * np.sqrt(curvature), 0.6 * curvature, 0.0)
        move._conditionals[number].note_new_precision()
    return alone(SiteMove)(block)


SITE_CASES = [
    ("probit", models.centred),
    ("Poisson", models.crossed),
    ("Poisson", models.zero_sum),
    ("Poisson", models.correlated),
    ("Poisson", models.ridge),
    ("Poisson", models.padded),
    ("t", models.student_effects),
    ("multinomial", models.intercepts),
]


@pytest.mark.parametrize(("family", "predictor"), SITE_CASES)
def test_site_move(family, predictor):
    assert_invariant(*case(family, predictor), poor_sites)


def levels_only(block):
    move_of(block, SiteMove)._moving_stage = lambda *_: []
    return poor_sites(block)


def stages_only(block):
    """Also take short steps, as a large model would."""
    move = move_of(block, SiteMove)
    move._moving_levels = lambda *_: []
    for step in move.learnt.steps.values():
        step[:, 0] = 0.7, np.sqrt(1 - 0.7**2)
    return poor_sites(block)


@pytest.mark.parametrize("predictor", [models.centred, models.correlated])
def test_site_move_of_the_levels(predictor):
    assert_invariant(*case("Poisson", predictor), levels_only, moved=["u"])


@pytest.mark.parametrize("predictor", [models.centred, models.zero_sum, models.ridge])
def test_site_move_of_whole_stages(predictor):
    assert_invariant(*case("Poisson", predictor), stages_only, times=3)


def beside_local_scales(m, tag=""):
    effects = m.normal(f"z{tag}", size=5) * m.log_normal(f"local{tag}", size=5)
    return models.fixed(m, tag) + COLUMNS @ effects


def along_a_path(block):
    move = move_of(block, SiteMove)
    move.choose(move._ways.index(sites._Way.ALONG_A_PATH))
    return poor_sites(block)


def check_dense_paths(family, predictor, monkeypatch):
    monkeypatch.setattr(sites, "_LEAST_FOR_A_PATH", 1)
    monkeypatch.setattr(independence, "GOOD_EFFICIENCY", 2)
    assert_invariant(*case(family, predictor), along_a_path)


@pytest.mark.parametrize(
    ("family", "predictor"),
    [
        ("Poisson", models.shifted),
        ("t", models.heavy_tailed),
        ("binomial", models.ridge),
        ("binomial", beside_local_scales),
        ("multinomial", models.shifted),
    ],
)
def test_paths_of_dense_coordinates(family, predictor, monkeypatch):
    check_dense_paths(family, predictor, monkeypatch)


def test_a_dense_path_with_a_wrong_energy_is_caught(monkeypatch):
    right = paths._log_density
    monkeypatch.setattr(paths, "_log_density", lambda *inputs: 3 * right(*inputs))
    with pytest.raises(AssertionError, match=WRONG):
        check_dense_paths("Poisson", models.shifted, monkeypatch)


def test_the_levels_proposal_ratio():
    """The logistic is so near the normal that a chain would hardly show a wrong ratio."""
    rng = np.random.default_rng(0)
    old, new, log_ratio = rng.normal(size=(2, 2000)), np.empty((2, 2000)), np.zeros(2000)
    sites._propose_levels(old, new_stream(rng), new, log_ratio)
    proposal = stats.logistic(scale=sites._LOGISTIC_SCALE)
    before, after = (stats.norm.logpdf(x) - proposal.logpdf(x) for x in (old, new))
    np.testing.assert_allclose(log_ratio, (after - before).sum(axis=0), atol=1e-9)
    assert stats.kstest(new.ravel(), proposal.cdf).pvalue > 1e-4


def test_levels_without_their_correction_are_caught(monkeypatch):
    monkeypatch.setattr(sites, "_subtract_sites", lambda *arrays: arrays[-1].fill(0) or 0.0)
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*case("Poisson", models.centred), levels_only, moved=["u"])


def test_sites_without_their_correction_are_caught(monkeypatch):
    def uncorrected(block):
        monkeypatch.setattr(metropolis, "_decide", lambda *_: 1.0)
        return stages_only(block)

    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*case("Poisson", models.zero_sum), uncorrected, times=4)


@pytest.mark.parametrize(
    ("family", "predictor", "moved"),
    [
        ("ordered t", models.shifted, "cut"),
        ("KS ordered", models.intercepts, "cut"),
        ("negative binomial", models.fixed, "alpha"),
    ],
)
def test_shape_move(family, predictor, moved):
    assert_invariant(*case(family, predictor), alone(ShapeMove), moved=[moved], times=1)


def test_a_shape_move_that_overweights_its_prior_is_caught():
    def broken(block):
        right = block.regression.target
        block.regression.target = lambda *moved, **kind: reweighted(
            right(*moved, **kind), slice(1), 2
        )
        return alone(ShapeMove)(block)

    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*case("negative binomial", models.fixed), broken, moved=["alpha"])


def centred_half(block):
    move = move_of(block, Interweave)
    each = [move._centred(hyper, scaled) for hyper, scaled in move._scaled.items()]
    return sum(each, block.regression.drawing_prior_precision())


def non_centred_half(block):
    move_of(block, Interweave)._scaled = {}
    return alone(Interweave)(block)


@pytest.mark.parametrize("half", [centred_half, non_centred_half])
@pytest.mark.parametrize(
    "predictor",
    [models.non_centred, models.shared_scale, models.zero_sum, models.student_effects],
)
def test_each_half_of_interweaving(predictor, half):
    assert_invariant(*case("binomial", predictor), half, moved=["sd"])


def test_a_zero_sum_counted_with_all_its_levels_is_caught():
    def broken(block):
        move_of(block, Interweave)._freedom[:] = 1
        return centred_half(block)

    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*case("binomial", models.zero_sum), broken, moved=["sd"])


def nested(m, tag=""):
    schools = m.student("u", 4, m.log_normal("sd_u"), 2)
    classes = m.normal("v", 0, m.log_normal("sd_v"), 4)
    return schools[models.GROUP // 2] - 2 * classes[models.GROUP]


def translations(block):
    assert block.setting.translations.shifts
    return [*block.regression.drawing_prior_precision(), *block.setting.translations.drawing()]


@pytest.mark.parametrize(
    ("family", "predictor", "moved"),
    [
        ("binomial", models.crossed, ["u", "v"]),
        ("binomial", nested, ["u", "v"]),
        ("no reference", models.fixed, ["beta0", "beta1", "beta2"]),
        ("no reference", models.intercepts, ["u0", "u1", "u2"]),
    ],
)
def test_translations(family, predictor, moved):
    assert_invariant(*case(family, predictor), translations, moved=moved, times=1)


def finely_nested(m):
    """Enough schools for their scales to be drawn along with the shifts."""
    schools = m.student("u", 4, m.log_normal("sd_u"), 3)
    classes = m.normal("v", 0, m.log_normal("sd_v"), 6)
    return schools[models.ITEM] - 2 * classes[models.ITEM + 3 * (np.arange(12) % 2)]


def test_nested_scales():
    assert_invariant(*case("binomial", finely_nested), alone(nested_move.NestedScales), times=3)


def test_scales_drawn_from_a_wrong_evidence_are_caught(monkeypatch):
    evidence = nested_move._log_evidence
    monkeypatch.setattr(nested_move, "_log_evidence", lambda *inputs: evidence(*inputs) / 2)
    with pytest.raises(AssertionError, match=WRONG):
        test_nested_scales()


def test_a_translation_that_changes_the_predictor_is_caught(monkeypatch):
    ratio = translation._ratio
    monkeypatch.setattr(translation, "_ratio", lambda *pair: (r := ratio(*pair)) and np.abs(r))
    with pytest.raises(AssertionError, match=WRONG):
        assert_invariant(*case("binomial", nested), translations, moved=["u", "v"])


@pytest.mark.parametrize(
    ("predictor", "names"), [(models.ridge, ["beta"]), (models.crossed, ["mu", "u", "v", "sd_v"])]
)
def test_sites_that_reflect_beside_another_step(predictor, names, monkeypatch):
    treat_as_large(monkeypatch)
    program, step = case("binomial", predictor)

    def reflecting(block):
        assert move_of(block, SiteMove).variants == 2
        move_of(block, SiteMove).choose(1)
        return alone(SiteMove)(block)

    assert_invariant(
        program, lambda: step([pm.modelcontext(None)[n] for n in names]), reflecting, times=3
    )
