"""Every density with a block integrated out, in exact arithmetic at scales of 1e-30 to 1e30."""

import mpmath
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_augment as pma
from pymc_augment.blocks.regression.conditionals.translation import Shift
from pymc_augment.blocks.regression.moves import nested
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.calls.flow import ON, cell, run
from pymc_augment.gaussian.anchored import Anchored
from pymc_augment.gaussian.dense import DenseBlock
from pymc_augment.gaussian.dual import Dual
from pymc_augment.gaussian.factor import FactorBlock
from pymc_augment.gaussian.field import FieldBlock
from pymc_augment.gaussian.loadings import CONSTANT, Buffers, Loadings, concatenate
from pymc_augment.gaussian.scan import GAIN
from pymc_augment.reading import limits
from pymc_augment.steps.source import Source
from pymc_augment.steps.survey import Survey
from tests.exactness import treat_priors_as_large

SCALES = 10.0 ** np.array([-30, -20, -12, -8, -4, 0, 4, 8, 12, 20, 30])
LEVELS, ROWS = 9, 14
RNG = np.random.default_rng(0)
LEVEL = np.r_[0, 1, 2, 3, 6, 7, 8, RNG.choice([0, 2, 3, 8], ROWS - 7)]  # Two have no rows.
X, CURVATURE, SLOPE = RNG.normal(size=ROWS), RNG.gamma(2, size=ROWS), RNG.normal(size=ROWS)
GRID = np.kron(np.eye(3), np.eye(3, k=1)) + np.kron(np.eye(3, k=1), np.eye(3))
GRID = (GRID + GRID.T).astype(int)
TWO_PARTS = GRID * (np.arange(LEVELS) // 6 == np.arange(LEVELS)[:, None] // 6)


@pytest.fixture(autouse=True)
def _exact(monkeypatch):
    treat_priors_as_large(monkeypatch)
    assert limits.SHORT_SERIES < LEVELS
    with mpmath.workdps(220):
        yield


def exact(array):
    array = np.asarray(array, float)
    return np.array([*map(mpmath.mpf, array.ravel())], object).reshape(array.shape)


def integral(precision, linear, constant=0):
    """Return the log integral of ``exp(linear'x - x'precision x / 2 - constant / 2)``."""
    matrix, vector = mpmath.matrix(precision.tolist()), mpmath.matrix(linear.tolist())
    square = (vector.T * mpmath.lu_solve(matrix, vector))[0]
    return (square - constant - mpmath.log(mpmath.det(matrix))) / 2


def regression_of(term):
    """Read a logit on one term, and fit nothing."""
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=term(pm.LogNormal("sd")), observed=X > 0)
    survey, families = Survey(Source(model)), pma.PolyaGammaStep.families
    [component] = survey.select(families, model.free_RVs, accelerate=True).components
    return Regression(component.description)


def factor_evidence(regression, block, slope, curvature):
    """Return a factor's evidence under some rows, both as computed and in exact arithmetic."""
    factor, registers, rows = block.factor, exact(regression.tape.registers), slice(0, ROWS)
    equation, sums = regression.equations[0], block.new_curvature()
    run(block.curving(rows, equation.design.tiles[0], curvature, np.empty(ROWS), sums))
    run([*block.summing(rows, slope), block.conditioning(sums, 0 * equation.dense.effects)])
    run(block.factorizing(sums, found := cell()))

    size = regression.size
    design, prior = exact(np.zeros((ROWS, size))), exact(np.zeros((size + 1, size + 1)))
    for row, level in enumerate(factor.level):
        gains = exact(factor.weights[:, row]) @ registers[factor.gain[:, :, level]]
        design[row, factor.coordinates[:, level]] = gains
    prior[:size, :size] += np.diag(exact(regression.precision))
    if factor.links is not None:
        target, at, gain, weight = factor.links.spelled_out(factor.coordinates[0], 0)
        residuals = exact(np.zeros((target.max() + 1, size + 1)))
        np.add.at(residuals, (target, at), exact(weight) * registers[gain])  # CONSTANT is last.
        prior += residuals.T @ residuals
    precision = prior[:size, :size] + design.T * exact(curvature) @ design
    linear = exact(slope) @ design - prior[size, :size]
    if factor.zero_sum:
        basis = exact(np.eye(size)[:, 1:] - np.eye(size)[:, :1])
        precision, linear = basis.T @ precision @ basis, linear @ basis
    return found, integral(precision, linear, prior[size, size]), sums


def start():
    return pm.Normal.dist(0.3, 0.8)


def walk(sd, drift=0.0):
    return pm.GaussianRandomWalk("f", drift, sd, init_dist=start(), shape=LEVELS)


def series(rho, **options):
    return lambda sd: pm.AR("f", rho, sd, init_dist=start(), shape=LEVELS, **options)[LEVEL]


def batch_of_walks(sd):
    walks = pm.GaussianRandomWalk("f", 0.1, sd, init_dist=start(), shape=(3, 3))
    return walks[LEVEL // 3, LEVEL % 3]


FACTORS = {
    "walk": lambda sd: walk(sd)[LEVEL],
    "drift": lambda sd: walk(sd, 0.3)[LEVEL],
    "flat start": lambda sd: pm.GaussianRandomWalk(
        "f", 0.3, sd, init_dist=pm.Flat.dist(), shape=LEVELS
    )[LEVEL],
    "one tiny step": lambda sd: walk(pt.ones(LEVELS - 1)[4].set(sd), 0.3)[LEVEL],
    "batch": batch_of_walks,
    "scaled walk": lambda sd: sd * walk(1.0, 0.3)[LEVEL] * X,
    "walk and noise": lambda sd: (walk(sd, 0.3) + pm.Normal("u", shape=LEVELS))[LEVEL],
    "noise and walk": lambda sd: (walk(1.0, 0.3) + pm.Normal("u", 0, sd, shape=LEVELS))[LEVEL],
    "AR(1)": series([0.8]),
    "explosive": series([0.2, -1.4], constant=True),
    "AR(2)": series([0.4, 1.2, -0.5], constant=True),
    "seasonal": series([0.0, 0.0, 0.9]),
    "summed": lambda sd: pm.Normal("f", 0, sd, shape=LEVELS).cumsum()[LEVEL],
    "summed twice": lambda sd: pm.Normal("f", 0, sd, shape=LEVELS).cumsum().cumsum()[LEVEL],
    "ICAR": lambda sd: pm.ICAR("f", GRID, sd)[LEVEL],
    "scaled ICAR": lambda sd: sd * pm.ICAR("f", GRID)[LEVEL],
    "two parts": lambda sd: pm.ICAR("f", TWO_PARTS, sd)[LEVEL],
    "two scaled parts": lambda sd: sd * pm.ICAR("f", TWO_PARTS)[LEVEL],
    "BYM": lambda sd: (sd * pm.ICAR("f", GRID) + pm.Normal("u", shape=LEVELS))[LEVEL],
    "CAR": lambda sd: pm.CAR("f", np.zeros(LEVELS), GRID, 0.9, sd**-2)[LEVEL],
    "negative CAR": lambda sd: pm.CAR("f", np.zeros(LEVELS), GRID, -0.9, sd**-2)[LEVEL],
    "groups": lambda sd: pm.Normal("u", 0, sd, shape=LEVELS)[LEVEL],
    "slopes": lambda sd: (
        pm.Normal("u", shape=LEVELS)[LEVEL] + pm.Normal("v", 0, sd, shape=LEVELS)[LEVEL] * X
    ),
    "zero sum": lambda sd: pm.ZeroSumNormal("u", sd, shape=LEVELS)[LEVEL],
}
# A level's two effects share its one row here, so a prior wide enough is lost in that row's sum.
FAILS_WHEN_WIDE = {"slopes", "noise and walk", "walk and noise", "BYM"}


def at_each_scale(regression):
    [block] = regression.equations[0].groups
    assert isinstance(block, FactorBlock)
    for scale in SCALES:
        regression.hypers[:] = np.log(scale)
        regression.sync()
        yield scale, block


@pytest.mark.parametrize("name", FACTORS)
def test_a_factors_evidence(name):
    regression, gaps = regression_of(FACTORS[name]), {}
    for scale, block in at_each_scale(regression):
        [found], right, _ = factor_evidence(regression, block, SLOPE, CURVATURE)
        if np.isnan(found):
            assert name in FAILS_WHEN_WIDE and scale >= 1e8
        else:
            gaps[scale] = float(found - right)
    assert np.ptp(list(gaps.values())) < 1e-6, gaps


@pytest.mark.parametrize("name", ["drift", "AR(2)", "ICAR", "scaled ICAR", "BYM"])
def test_a_field_is_placed_at_any_scale_and_gives_back_sound_deviates(name):
    regression = regression_of(FACTORS[name])
    for scale, block in at_each_scale(regression):
        [found], *_ = factor_evidence(regression, block, SLOPE, CURVATURE)
        assert isinstance(block, FieldBlock)
        deviates = np.random.default_rng(0).normal(size=block.coordinates.shape)
        run(block.placing(deviates.copy()))
        run(block.standardising(ON, regression.stream, again := block.new_deviates()))
        if 1e-8 <= scale <= 1e4:
            np.testing.assert_allclose(again, deviates, atol=1e-4)
        elif not np.isnan(found) and (name != "ICAR" or scale < 1):
            # The values may have swallowed them, and they are drawn afresh. But an area with no
            # data and a huge scale hides the map's sum, from the model's own density too.
            assert np.abs(again).max() < 6


@pytest.mark.parametrize("name", ["flat start", "groups", "scaled ICAR"])
def test_outcomes_a_billion_errors_from_zero(name):
    regression = regression_of(FACTORS[name])
    [block], gaps, usual = regression.equations[0].groups, [], []
    slope = CURVATURE * (1e9 * (1 if name != "scaled ICAR" else LEVEL - 4) + X)
    anchored = None
    for scale in (1.0, 0.5, 3.0) if name == "flat start" else (1e9, 2e9, 5e8):
        regression.hypers[:] = np.log(scale)
        regression.sync()
        found, right, sums = factor_evidence(regression, block, slope, CURVATURE)
        usual.append(found[0] - right)
        if anchored is None:
            anchored = Anchored(block.mode(sums), regression.buffers)
            run(anchored.starting(found))
        else:
            anchored.replacing(found)()
        gaps.append(found[0] - right)
    assert max(gaps) - min(gaps) < 1e-4 and max(usual) - min(usual) > 1


def dense_block(design):
    """Return a block with an intercept, and a ridge about a mean for the other columns."""
    columns = np.arange(design.shape[1])
    linear = Loadings(columns, columns, np.minimum(columns, 1), np.ones(columns.size))
    means = Loadings(columns, np.full(columns.size, CONSTANT), 0 * columns, 0.3 * (columns > 0))
    buffers = Buffers(np.ones(2), np.zeros(columns.size), np.ones(columns.size))
    return DenseBlock(concatenate([linear, means]), columns.size, buffers), buffers


@pytest.mark.parametrize("columns", [3, 20, 100])
def test_a_dense_blocks_evidence_is_exact_or_fails_and_stays(columns):
    """With more columns than rows, and a wide prior, the Gram matrix cannot tell."""
    design = np.random.default_rng(0).normal(size=(ROWS, columns))
    block, (registers, state, _) = dense_block(design)
    gram, scores = design.T * CURVATURE @ design, SLOPE @ design
    for scale in SCALES:
        registers[1], state[:] = scale, 7.0
        run(block.factorizing(gram))
        found = block.evidence(scores)()
        block.placing(scores, np.zeros(columns))()
        if np.isnan(found):
            assert columns > ROWS and scale >= 1e8 and (state == 7).all()
            continue
        # In terms of the rows, which are few.
        loading = exact(design) * exact(np.r_[1, np.full(columns - 1, scale)])
        y = exact(SLOPE) / exact(CURVATURE)
        residual = y - exact(design[:, 1:]).sum(axis=1) * mpmath.mpf(0.3)
        covariance = mpmath.matrix((loading @ loading.T + np.diag(1 / exact(CURVATURE))).tolist())
        square = residual @ np.array(list(mpmath.lu_solve(covariance, residual.tolist())))
        volume = mpmath.log(mpmath.det(covariance) * exact(CURVATURE).prod())
        assert abs(found - (y @ exact(SLOPE) - square - volume) / 2) < 1e-4


@pytest.mark.parametrize("repeats_a_row", [False, True])
def test_the_evidence_of_more_columns_than_rows(repeats_a_row):
    design = np.random.default_rng(0).normal(size=(ROWS, 40))
    design[1] = design[0] if repeats_a_row else design[1]
    regression = regression_of(lambda sd: design @ pm.Normal("b", 0, sd, shape=40))
    [columns], gaps = regression.description.shrunk, []
    dual = Dual(columns, regression.buffers, CURVATURE, SLOPE)
    for scale in SCALES:
        regression.hypers[:] = np.log(scale)
        regression.sync()
        dual.start()
        if np.isnan(found := dual.evidence()):
            assert repeats_a_row and scale >= 1e8
            continue
        gains = exact(regression.tape.registers[columns.bank.table[GAIN]])
        loading = exact(columns.bank.matrix.T) * gains
        precision = exact(np.eye(40)) + loading.T * exact(CURVATURE) @ loading
        gaps.append(float(found - integral(precision, exact(SLOPE) @ loading)))
    assert np.ptp(gaps) < 1e-4


@pytest.mark.parametrize("tiny", [0, 1])
def test_the_evidence_of_nested_scales(tiny):
    """Two parents with three children each, of which one kind has the scale that varies."""
    group, gain = (np.array(own, np.uint32) for own in ([0, 1, 0, 0, 0, 1, 1, 1], [0, 0] + [1] * 6))
    shift = Shift(group, np.arange(8, dtype=np.uint32), gain, np.where(gain, -1 / 0.7, 1 / 0.3))
    effects, buffers = X[:8].copy(), Buffers(np.ones(2), np.zeros(8), np.ones(8))
    for scale in SCALES:
        buffers.registers[tiny] = scale
        found = nested._log_evidence(shift, buffers, effects, np.empty((2, 2)), np.empty(8))
        scales = exact(buffers.registers[gain])
        directions = exact(np.eye(2)[group] * shift.amount[:, None]) / scales[:, None]
        standard = exact(effects) / scales
        right = integral(directions.T @ directions, standard @ directions, standard @ standard)
        right -= mpmath.log(scales.prod())
        assert abs(found - right) < 1e-6 * (1 + abs(right))
