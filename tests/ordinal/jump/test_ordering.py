"""No draw breaks the ordering anywhere in the box."""

import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_augment as pma
from pymc_augment.reading.evaluate import evaluate
from tests.ordinal.chains import regression, run, trace


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    columns, levels = draw(st.integers(1, 3)), draw(st.integers(3, 6))
    rows = draw(st.sampled_from([0, 3, 20, 300]))
    sizes = st.lists(st.sampled_from([0.01, 1.0, 100.0]), min_size=columns, max_size=columns)
    spans = np.array(draw(sizes))
    lows = spans * draw(st.sampled_from([-0.5, 0.0, 5.0, -3.0]))
    places = rng.random((rows, columns))
    places = places.round() if draw(st.booleans()) else places
    places[:2] = np.array([[0.0], [1.0]])[:rows]
    # Noise that vanishes at one end of a column drives the thresholds together there.
    noise = rng.logistic(size=rows) * (draw(st.sampled_from([0.0, 1.0])) + 3 * places[:, 0])
    y = np.digitize(
        noise + draw(st.sampled_from([0, 30])) * (places[:, -1] - 0.5), range(levels - 1)
    )
    choices = st.sampled_from(["npo", "switch", "select"])
    arguments = {
        "levels": levels,
        "bounds": np.column_stack([lows, lows + spans * draw(st.sampled_from([1, 3]))]),
        "link": draw(st.sampled_from(["logit", "probit"])),
        "structure": {column: draw(choices) for column in range(columns)},
        draw(st.sampled_from(["coef_sigma", "coef_sigma_upper"])): draw(st.sampled_from([0.3, 20])),
    }
    return lows + spans * places, y, arguments


def assert_ordered(bounds, beta, cutpoints):
    """The predictor is linear in the covariates, so the corners decide for the whole box."""
    corners = np.array(list(itertools.product(*bounds)))
    predictor = cutpoints[..., None, :] - corners @ beta
    assert np.isfinite(predictor).all()
    assert (np.diff(predictor) > -1e-13 * np.abs(np.abs(corners) @ np.abs(beta)).max()).all()


@settings(max_examples=25)
@given(problems(), st.booleans())
def test_no_draw_breaks_the_ordering(problem, accelerate):
    X, y, arguments = problem
    model = regression(X, y, **arguments)
    step = pma.OrdinalJumpStep(model=model, rng=0, accelerate=accelerate)
    points = run(model, step, draws=40, tune=0)
    step.reset_tuning()
    points += run(model, step, draws=40, tune=20)
    beta, cutpoints, slots = trace(model, points, "y_beta", "y_cutpoints", "y_coefficients")
    assert_ordered(arguments["bounds"], beta, cutpoints)
    assert np.isfinite(slots).all()
    assert np.ptp(cutpoints, axis=0).any()
    assert_ordered(arguments["bounds"], *evaluate([model["y_beta"], model["y_cutpoints"]], {}))
