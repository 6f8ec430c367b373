"""Awkward but ordinary data: the default steps must be right, and must mix."""

from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.distributions.transforms import ordered
from scipy import special

import pymc_augment as pma
from tests import chains
from tests import small_models as models
from tests.exactness import assert_chain_matches, treat_as_large
from tests.small_models import BINARY, DESIGN, X

ONES = np.ones(12, int)
WIDE = np.random.default_rng(0).normal(size=(3, 6))
# Design, outcomes, how often each row occurs, offset, prior sd.
BINARY_DATA = {
    "all ones": (DESIGN, ONES, None, 0, 5),
    "one row": (DESIGN[:1], ONES[:1], None, 0, 5),
    "separation": (DESIGN, (X > 0.7).astype(int), None, 0, 10),
    "one event in 10,000": (DESIGN[[0, 1, 1]], np.array([0, 0, 1]), [5000, 4999, 1], 0, 5),
    "30 sd on the wrong side": (DESIGN, BINARY, None, 30 * (np.arange(12) == 0), 1),
    "scales that differ by 1e6": (DESIGN * [1e-3, 1e3], BINARY, None, 0, 100),
    "more columns than rows": (WIDE, BINARY[:3], None, 0, 2),
}
LINKS = {
    "probit": (pma.AlbertChibStep, "probit"),
    "Cauchy": (pma.AlbertChibStep, 1),
    "KS": (pma.HolmesHeldStep, "logit"),
    "PG": (pma.PolyaGammaStep, "logit"),
}


@pytest.mark.parametrize("data", BINARY_DATA)
@pytest.mark.parametrize(
    "link", ["probit", *(pytest.param(k, marks=pytest.mark.slow) for k in ["Cauchy", "KS", "PG"])]
)
def test_binary(link, data):
    (step, link), (design, y, repeats, offset, sd) = LINKS[link], BINARY_DATA[data]

    def program(m):
        eta = design @ m.normal("beta", 0, sd, design.shape[1])
        m.binary(link, eta + m.column(offset + 0 * y), y, repeats)

    assert_chain_matches(program, step)


@pytest.mark.parametrize("family", ["probit", "KS ordered", "Poisson"])
def test_float32(family):
    with pytensor.config.change_flags(floatX="float32"):
        predictor = lambda m: DESIGN.astype("float32") @ m.normal("beta", 0, 1.5, 2)  # noqa: E731
        assert_chain_matches(*models.case(family, predictor))


# How often each level occurs at x = 0 and at x = 1.
TABLES = {
    "an empty level": [[5, 0, 4, 2], [2, 0, 5, 6]],
    "an empty first level": [[0, 5, 4, 2], [0, 2, 5, 6]],
    "an empty last level": [[5, 4, 2, 0], [2, 5, 6, 0]],
    "two levels": [[7, 3], [4, 8]],
    "20 levels": [8 + np.arange(20) % 5, 5 + np.arange(20) // 2],
}


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(
    "link", ["probit", *(pytest.param(k, marks=pytest.mark.slow) for k in ["Cauchy", "KS"])]
)
def test_ordered(link, table):
    (step, link), counts = LINKS[link], np.array(TABLES[table])
    x, y = np.nonzero(counts)

    def program(m):
        cutpoints = m.cutpoints("cut", counts.shape[1] - 1, 2.0)
        m.ordered(link, m.column(x) * m.normal("b", 0, 2), cutpoints, y, counts[x, y])

    assert_chain_matches(program, step)


@pytest.mark.parametrize("groups", [0, 50])
@pytest.mark.parametrize("spelling", ["ordered", "summed"])
def test_an_empty_first_level_among_many_rows(spelling, groups):
    y = np.repeat([1, 2], 1000)
    with pm.Model() as model:
        if spelling == "ordered":
            cutpoints = pm.Normal("cut", 0, 5, shape=2, transform=ordered, initval=[-1, 1])
        else:
            cutpoints = pm.math.stack([pm.Normal("cut", 0, 5), pm.HalfFlat("gap")]).cumsum()
        eta = pm.Normal("u", 0, 0.01, shape=groups)[np.arange(2000) % groups] if groups else 0.0
        pm.OrderedProbit("y", eta, cutpoints, observed=y, compute_p=False)
        chain = chains.run(model, pma.AlbertChibStep(), 2000)
    first = chain["cut_ordered__"][:, 0] if spelling == "ordered" else chain["cut"]

    def log_density(points):  # With the second cut-point, which the data pin near 0, summed out.
        second = np.linspace(-0.15, 0.15, 61)
        between = np.log(special.ndtr(second) - special.ndtr(points))
        by_second = 1000 * (between + special.log_ndtr(-second))
        return special.logsumexp(by_second, axis=1) - points[:, 0] ** 2 / 50

    exact = chains.grid_moments(log_density, np.linspace(-30, -1, 2000))
    chains.assert_moments(first, *exact, min_ess=400)


@pytest.mark.parametrize("held_by", ["its prior", "another likelihood"])
def test_a_first_cut_point_that_something_else_holds(held_by):
    with pm.Model() as model:
        sigma = [1e-4 if held_by == "its prior" else 5, 5, 5]
        cutpoints = pm.Normal("cut", 0, sigma, transform=ordered, initval=[0, 1, 2])
        few = np.repeat([2, 3], 10)
        pm.OrderedProbit("few", pm.Normal("a", 0, 5), cutpoints, observed=few, compute_p=False)
        if held_by != "its prior":
            many = np.repeat([0, 1, 2], 2000)
            pm.OrderedProbit("many", 0.0, cutpoints, observed=many, compute_p=False)
        step = pma.AlbertChibStep()
    [binding] = step._parts.bindings
    state = binding.block.regression.state
    first = chains.run(model, step, 1)["cut_ordered__"][0, 0]
    assert np.isclose(state[-3], first)  # A central one would put this one on a ridge.


@pytest.mark.parametrize("step", [pma.HolmesHeldStep, pma.PolyaGammaStep])
@pytest.mark.parametrize("classes", [2, 4, pytest.param(20, marks=pytest.mark.slow)])
def test_categorical_with_a_class_that_nobody_chose(step, classes):
    y = np.arange(3 * classes) % max(classes - 1, 1)

    def program(m):
        ones = m.column(np.ones(y.size))
        m.softmax([None, *(ones * m.normal(f"a{k}", 0, 1.5) for k in range(1, classes))], y)

    assert_chain_matches(program, step, draws=1500, min_ess=150)


def regression(m, rows, groups):
    eta = DESIGN[:rows] @ m.normal("beta", 0, 5, 2)
    if groups is None:
        return eta
    effects = m.normal("u", 0, m.log_normal("sd", 0, 0.4), 4, informed=groups == "informed")
    return eta + effects[np.arange(rows) % 4]


@pytest.mark.parametrize("groups", [None, "informed"])
@pytest.mark.parametrize(
    "successes", [[0, 5200, 7000, 3100, 6500, 8800, 0, 1], [0, 3, 9, 1, 4, 20, 0, 0]]
)
def test_no_trials_and_ten_thousand(successes, groups):
    trials = np.array([0, *[10_000] * 5, 0, 1])

    def program(m):
        m.binomial(regression(m, 8, groups), trials, np.array(successes))

    assert_chain_matches(program, pma.PolyaGammaStep, min_ess=100)


# Counts, exposures, and whether they pin group effects down.
COUNTS = {
    "all zeros": ([0] * 8, None, "vague"),
    "zero exposure": ([0, 2, 3, 0, 1, 9, 0, 2], np.array([0, 1, 2, 0, 1, 3, 0.5, 1]), "vague"),
    "millions": (np.round(3e6 * np.exp(0.3 * X[:8]) + 900 * BINARY[:8]), None, "informed"),
    "one 500 among twos": ([2, 2, 2, 500, 2, 2, 2, 2], None, "informed"),
    "overdispersed": ([0, 310, 2, 45, 1200, 0, 7, 90], None, "informed"),
}


@pytest.mark.parametrize("grouped", [None, "few groups", "as if many groups"])
@pytest.mark.parametrize(
    ("data", "scheme"),
    [(data, "last_arrival") for data in COUNTS]
    + [pytest.param(d, "interarrival", marks=pytest.mark.slow) for d in COUNTS if d != "millions"],
)
def test_poisson(data, scheme, grouped, monkeypatch):
    if grouped == "as if many groups":
        treat_as_large(monkeypatch)
    y, exposure, groups = COUNTS[data]

    def program(m):
        m.poisson(regression(m, 8, groups if grouped else None), np.array(y, int), exposure)

    step = partial(pma.AuxiliaryMixtureStep, scheme=scheme)
    assert_chain_matches(program, step, draws=1500, min_ess=100)


@pytest.mark.slow
@pytest.mark.parametrize("data", ["all zeros", "millions", "one 500 among twos", "overdispersed"])
def test_negative_binomial(data):
    def program(m):
        alpha = m.log_normal("alpha", 0, 0.7)
        m.negative_binomial(regression(m, 8, None), alpha, np.array(COUNTS[data][0], int))

    assert_chain_matches(program, pma.PolyaGammaStep, min_ess=100)


def growth_with_an_asymptote_by_group(rng):
    group, age = np.divmod(np.arange(35), 7)
    y = rng.normal(200, 30, 5)[group] / (1 + np.exp(3 - age)) + rng.normal(0, 8, 35)
    top = pm.Normal("top", pm.Normal("mean", 200, 50), pm.HalfNormal("sd", 50), shape=5)
    curve = pm.math.sigmoid((age - pm.Normal("middle", 3, 1)) / pm.LogNormal("width", 0, 0.5))
    pm.Normal("y", top[group] * curve, pm.HalfNormal("sigma", 20), observed=y)


def errors_in_both_variables(rng):
    x = rng.normal(size=40)
    true_x, line = pm.Normal("true_x", 0, 2, shape=40), pm.Normal("line", 0, 2, shape=2)
    true_y = pm.Normal("true_y", line[0] + line[1] * true_x, pm.Exponential("sd", 1), shape=40)
    pm.Normal("x", true_x, 0.1, observed=x + rng.normal(0, 0.1, 40))
    pm.Normal("y", true_y, 0.1, observed=x + rng.normal(0, 0.5, 40))


@pytest.mark.parametrize("write", [growth_with_an_asymptote_by_group, errors_in_both_variables])
def test_a_parameter_that_multiplies_several_blocks_mixes(write):
    with pm.Model() as model:
        write(np.random.default_rng(0))
        chain = chains.drive(model, pma.auto_step(), draws=2000)
    assert min(az.ess(series[None]) for series in chains.as_matrix(chain).T) > 500
