"""The chains against the prior and against enumeration."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_augment as pma
from pymc_augment.ordinal.jump.sampler import JumpSampler
from pymc_augment.ordinal.model import block
from tests.ordinal import reference
from tests.ordinal.chains import LINKS, parameters, regression, run, trace
from tests.ordinal.reference import enumerate_posterior, largest_error, summaries

LIMIT = 4.5
# Redraws and sweeps a draw, and the chance of the sweeps; or the step's own choice.
MOVES = {"textbook": None, "tuned": None, "redraws": (12, 0, 0.0), "sweeps": (0, 1, 1.0)}

# The middle level is empty where the first column is 1, which presses NPO against the ordering.
COUNTS = np.array([[1, 3, 0], [0, 3, 1], [2, 0, 1], [1, 0, 2]]).ravel()
X = np.repeat(
    np.repeat([[0.0, -0.5], [0.0, 1.0], [1.0, -0.5], [1.0, 1.0]], 3, axis=0), COUNTS, axis=0
)
Y = np.repeat(np.tile(np.arange(3), 4), COUNTS)
PRIORS = {"coef_sigma": 0.8, "cutpoint_sigma": 1.2}


def chain(model, moves, monkeypatch, draws=4000, **arguments):
    if MOVES[moves]:
        monkeypatch.setattr(JumpSampler, "schedule", lambda *_: MOVES[moves])
    textbook = moves == "textbook"
    step = pma.OrdinalJumpStep(model=model, rng=1, accelerate=not textbook)
    thin = 5 if textbook else 1
    return run(model, step, draws * thin, **arguments)[::thin]


@cache
def exact(link, hyperprior=False):
    return enumerate_posterior(X, Y, link, **PRIORS, hyperprior=hyperprior)


@LINKS
@pytest.mark.parametrize("moves", MOVES)
def test_matches_enumeration_where_the_ordering_binds(link, moves, monkeypatch):
    model = regression(X, Y, link=link, **PRIORS)
    structure, beta, cutpoints = parameters(model, chain(model, moves, monkeypatch))
    assert largest_error(summaries(structure, beta, cutpoints), *exact(link)) < LIMIT
    rooms = np.diff(cutpoints) - reference.least_gaps(beta, [(0, 1), (-0.5, 1)])
    assert 0 < rooms.min() < 0.01 * rooms.std()


@pytest.mark.parametrize("moves", ["textbook", "tuned"])
def test_matches_enumeration_under_the_hyperprior(moves, monkeypatch):
    model = regression(X, Y, coef_sigma_upper=0.8, cutpoint_sigma=1.2)
    found = summaries(*parameters(model, chain(model, moves, monkeypatch)))
    assert largest_error(found, *exact("logit", hyperprior=True)) < LIMIT


def test_matches_enumeration_with_an_empty_level_and_a_box_away_from_zero(monkeypatch):
    shifted, y = X[::2] + [0, 1], np.where(Y == 2, 3, Y)[::2]
    model = regression(shifted, y, link="probit", **PRIORS)
    found = summaries(*parameters(model, chain(model, "tuned", monkeypatch)))
    assert largest_error(found, *enumerate_posterior(shifted, y, "probit", **PRIORS)) < LIMIT


def test_enumeration_exposes_a_step_that_ignores_the_box(monkeypatch):
    model = regression(X, Y, **PRIORS, bounds=[(-1, 2), (-2, 3)])
    found = summaries(*parameters(model, chain(model, "tuned", monkeypatch)))
    assert largest_error(found, *exact("logit")) > 2 * LIMIT


def test_twin_columns_share_the_room_that_the_ordering_leaves(monkeypatch):
    rng = np.random.default_rng(0)
    x, y = np.arange(600) % 2, rng.integers(4, size=600)
    model = regression(np.column_stack([x, x]), np.where((x == 1) & (y == 1), 0, y))
    [structure] = trace(model, chain(model, "tuned", monkeypatch), "y_structure")
    first, second = np.eye(3)[structure.T]
    assert (structure == 2).any(axis=1).all()
    assert largest_error(first - second, 0.0, least_ess=400) < LIMIT


def model_without_data(link, **arguments):
    data = pd.DataFrame({"x": np.empty(0), "f": pd.Categorical([], categories=list("abc"))})
    return regression(
        "x * f", [], data=data, levels=4, bounds=(0, 1), link=link, cutpoint_sigma=2.0, **arguments
    )


def admissible_structures():
    """The columns are x, then two of f, then two of x:f."""
    every = np.array(list(itertools.product(range(3), repeat=5)))
    x, f1, f2, xf1, xf2 = (every > 0).T
    return every[(f1 == f2) & (xf1 == xf2) & (~xf1 | (x & f1))]


@pytest.mark.parametrize(
    ("moves", "link", "hyperprior"),
    [
        ("textbook", "logit", False),
        ("textbook", "probit", True),
        ("tuned", "probit", False),
        ("tuned", "logit", True),
        pytest.param("textbook", "logit", True, marks=pytest.mark.slow),
        pytest.param("textbook", "probit", False, marks=pytest.mark.slow),
        pytest.param("tuned", "probit", True, marks=pytest.mark.slow),
        pytest.param("tuned", "logit", False, marks=pytest.mark.slow),
        pytest.param("redraws", "logit", False, marks=pytest.mark.slow),
        pytest.param("sweeps", "logit", True, marks=pytest.mark.slow),
    ],
)
def test_the_prior_comes_back_with_no_data(moves, link, hyperprior, monkeypatch):
    scale = 0.25
    model = model_without_data(link, **{"coef_sigma_upper" if hyperprior else "coef_sigma": scale})
    points = chain(model, moves, monkeypatch, draws=5000)
    structure, beta, cutpoints, slots = trace(
        model, points, "y_structure", "y_beta", "y_cutpoints", "y_coefficients"
    )
    admissible = admissible_structures()
    assert set(map(tuple, structure)) == set(map(tuple, admissible))
    shares = np.eye(3)[admissible].mean(0).ravel()
    assert (
        largest_error(np.eye(3)[structure].reshape(len(points), -1), shares, least_ess=100) < LIMIT
    )

    # Each variable's distribution function, given those before it, is uniform.
    sds = trace(model, points, "y_coef_sigma")[0] if hyperprior else scale
    floors = cutpoints[:, :-1] + reference.least_gaps(beta, [(0, 1)] * 5)
    tails = special.ndtr(-cutpoints / 2) / np.c_[np.ones(len(points)), special.ndtr(-floors / 2)]
    uniforms = np.hstack([special.ndtr(slots / sds), tails, *([sds / scale] if hyperprior else [])])
    assert largest_error(uniforms, 1 / 2, least_ess=50) < LIMIT
    assert largest_error((uniforms - 0.5) ** 2, 1 / 12, least_ess=50) < LIMIT


def test_stated_prior_probabilities_come_back(monkeypatch):
    data = pd.DataFrame({"x": np.empty(0), "f": pd.Categorical([], categories=list("abcd"))})
    stated = {"x": (0.2, 0.1, 0.7), "f": (0.6, 0.3, 0.1)}
    model = regression(data, [], levels=3, bounds=(0, 1), structure_prior=stated, coef_sigma=0.5)
    [structure] = trace(model, chain(model, "tuned", monkeypatch), "y_structure")
    found = np.eye(3)[structure].reshape(len(structure), -1)
    assert largest_error(found, np.r_[stated["x"], stated["f"] * 3]) < LIMIT


SUBJECT = np.array([0, 0, 1, 1, 2, 2, 3, 3])
BETWEEN = np.column_stack([SUBJECT >= 2, np.arange(8) % 2]).astype(float)
GRADES = np.array([0, 0, 0, 1, 2, 1, 2, 2])


@cache
def exact_with_subjects():
    def draw_offset(rng, draws):
        effects = 0.3 + 0.5 * rng.normal(size=(draws, 4))
        return 0.2 - 2 * effects[:, SUBJECT], np.hstack([effects, effects**2])

    return enumerate_posterior(BETWEEN, GRADES, "logit", **PRIORS, draw_offset=draw_offset)


def subject_error(monkeypatch, draws):
    with pm.Model() as model:
        effects = pm.Normal("effects", 0.3, 0.5, shape=4)
        offset = 0.2 - (2 * effects)[SUBJECT]
        pma.CumulativeRegression("y", BETWEEN, observed=GRADES, offset=offset, **PRIORS)
    rng = np.random.default_rng(2)

    def redraw_effects(point):
        """Metropolis for each subject, proposing from the prior."""
        kinds, slots = point["y_structure"][:, None], point["y_coefficients"].reshape(2, 2)
        beta = np.where(kinds == 2, slots, slots[:, :1]) * (kinds > 0)
        first, log_room = point["y_cutpoints_room__"]
        gap = np.exp(log_room) + np.maximum(np.diff(beta), 0).sum()
        both = np.array([point["effects"], 0.3 + 0.5 * rng.normal(size=4)])
        chances = reference.level_probabilities(
            BETWEEN, beta, first + np.array([0, gap]), "logit", 0.2 - 2 * both[:, SUBJECT]
        )
        old, new = chances[:, np.arange(8), GRADES].reshape(2, 4, 2).prod(-1)
        return point | {"effects": np.where(rng.random(4) * old < new, both[1], both[0])}

    points = chain(model, "tuned", monkeypatch, draws, between=redraw_effects)
    [effects] = trace(model, points, "effects")
    found = np.hstack([summaries(*parameters(model, points)), effects, effects**2])
    return largest_error(found, *exact_with_subjects(), least_ess=20)


def test_matches_enumeration_with_subject_effects(monkeypatch):
    assert subject_error(monkeypatch, 3000) < LIMIT


def test_enumeration_exposes_effects_that_shift_the_wrong_way(monkeypatch):
    interweave = block.interweave
    monkeypatch.setattr(block, "interweave", lambda *arguments: -interweave(*arguments))
    assert subject_error(monkeypatch, 1000) > LIMIT
