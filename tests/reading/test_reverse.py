"""A reversible tape gives the model's own log density, and its gradient."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_augment.reading.graph import ModelGraph
from pymc_augment.reading.reverse.rules import record
from pymc_augment.tape.reverse.ledger import FEW, CannotRecord
from pymc_augment.tape.reverse.operations import (
    CODES,
    FIRST_BORROWED,
    FIRST_UNARY,
    IN_NUMPY,
    bounds,
)

RNG = np.random.default_rng(0)


def taped(model):
    """Return the tape, and a function from a flat point to its value and its gradient."""
    graph = ModelGraph(model)
    moved = {value: np.asarray(graph.start[value.name]) for value in graph.values.values()}
    tape = record(graph, list(graph.terms.values()), moved, {})
    position, out = np.zeros(tape.size), np.empty(tape.size + 1)
    call = tape.calling(position, np.empty(0), out)

    def at(vector):
        position[:] = vector
        call()
        return out[-1], out[:-1].copy()

    return tape, at


def assert_as_the_model(model):
    graph, (tape, at), rng = ModelGraph(model), taped(model), np.random.default_rng(1)
    names = graph.names(graph.free)
    for spread in (0.1, 0.6):
        point = {n: graph.start[n] + spread * rng.normal(size=graph.start[n].shape) for n in names}
        vector = np.concatenate([np.ravel(point[name]) for name in names])
        value, gradient = at(vector)
        expected = sum(map(np.sum, graph.log_densities(point, graph.terms)))
        assert np.isfinite(expected) and value == pytest.approx(expected, rel=1e-9)
        for step in 1e-6 * rng.normal(size=(3, tape.size)):
            change = (at(vector + step)[0] - at(vector - step)[0]) / 2
            assert gradient @ step == pytest.approx(change, rel=1e-5, abs=1e-13 * (1 + abs(value)))


def scan(*arguments, **options):
    return pytensor.scan(*arguments, return_updates=False, **options)


def two_lags(a, x):
    start = pt.stack([a[0], 0.5])
    lags = {"initial": start, "taps": [-2, -1]}
    return scan(lambda now, far, near, r: r[0] * far + pt.tanh(near) * r[1] + now, x, lags, a)


def hidden_states(a, x):
    def forward(row, before, moves):
        return pt.logsumexp(before[:, None] + moves, axis=0) + row

    rows = -((x[:, None] - a[:2]) ** 2)
    return scan(forward, rows, rows[0], pt.special.log_softmax(pt.outer(a[:2], a[1:]), axis=1))[-1]


def two_outputs(a, x):
    state, seen = scan(
        lambda now, old: (0.5 * old @ np.eye(3)[::-1] + now, old[0]), x[::-1], [a, None]
    )
    return state.sum(axis=1) * seen


def kernel(a, x):
    covariance = pm.gp.cov.Matern52(1, pt.exp(a[0]))(np.arange(7.0)[:, None]) + 0.1 * np.eye(7)
    root = pt.linalg.cholesky(covariance)
    return pt.linalg.solve_triangular(root.T, root @ pt.outer(pt.arange(7), a), lower=False)


GRAPHS = {
    "index": lambda a, x: pt.exp(a)[np.arange(x.size.eval()) % 3] * x,
    "broadcast": lambda a, x: pt.sigmoid(x[:, None] * a - a[::-1]).T,
    "powers": lambda a, x: (a[:, None] - 3) ** np.array([0, 1, 2, 3, -1]) + abs(x[0]) ** a[0],
    "products": lambda a, x: pt.outer(x, a) @ pt.outer(a, pt.sin(x)) @ x / 100,
    "batched products": lambda a, x: (
        (x[:, None, None] * pt.outer(a, a)) @ (x[:, None, None] + a[:, None])
    ),
    "cumulative": lambda a, x: (x * a[0]).cumsum() + pt.outer(x, a).cumprod(axis=1).sum(axis=1),
    "extremes": lambda a, x: pt.outer(x, a).max(axis=1) + pt.minimum(x, a[0]) + a.min(),
    "softmax": lambda a, x: pt.special.softmax(pt.outer(x, a), axis=-1)[:, 0],
    "writes": lambda a, x: pt.set_subtensor(x[0], a[0])[np.array([1, 0, 1])].inc(a**2),
    "unused branch": lambda a, x: pt.switch(x > a[0], pt.sqrt(x - a[0]), pt.log(a[0] - x)),
    "special": lambda a, x: pt.gammaln(x + a[0]) + pt.erfcx(x * a[1]) + pt.erf(x * a[2]),
    "signs": lambda a, x: scan(
        lambda k, old, r: old * r**k, pt.arange(5), pt.ones((), "float64"), a[0] - 1.5
    ),
    "gamma": lambda a, x: pt.gamma(a / 10 - 1.5),
    "all shares": lambda a, x: pt.special.softmax(pt.outer(x, a), axis=1).sum() * a,
    "root of zero": lambda a, x: pt.sqrt(pt.exp(a[0]) * pt.maximum(x, 0)),
    "convolution": lambda a, x: (
        pt.signal.convolve1d(pt.outer(a, x), a).sum(0)[1:-1]
        + pt.signal.convolve1d(a, x, "valid").sum()
    ),
    "two lags": two_lags,
    "hidden states": hidden_states,
    "two outputs": two_outputs,
    "kernel": kernel,
}


@pytest.mark.parametrize("rows", [FEW - 1, 40])  # As scalars, and as loops.
@pytest.mark.parametrize("name", GRAPHS)
def test_an_operation(name, rows):
    x = pt.as_tensor(np.random.default_rng(rows).normal(size=rows))
    with pm.Model() as model:
        pm.Potential("term", pt.sin(GRAPHS[name](pm.Normal("a", 0.3, shape=3), x)))
    assert_as_the_model(model)


def correlated(eta):
    root, *_ = pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.HalfNormal.dist(shape=3))
    pm.MvNormal("y", eta[:, None] * np.ones(3), chol=root, observed=RNG.normal(size=(30, 3)))


COUNTS, SHARES = RNG.poisson(2, 30), RNG.uniform(size=30)
LIKELIHOODS = {
    "beta": lambda eta: pm.Beta("y", mu=pt.sigmoid(eta), nu=pm.Gamma("nu", 3, 1), observed=SHARES),
    "censored": lambda eta: pm.Censored("y", pm.Normal.dist(eta), 0, 3, observed=COUNTS.clip(0, 3)),
    "classes": lambda eta: pm.Categorical(
        "y", logit_p=eta[:, None] * [0, 1, 3], observed=COUNTS % 3
    ),
    "correlated": correlated,
    "inflated": lambda eta: pm.ZeroInflatedPoisson(
        "y", pm.Beta("psi", 2, 2), pt.exp(eta), observed=COUNTS
    ),
    "mixture": lambda eta: pm.NormalMixture(
        "y", pm.Dirichlet("w", np.ones(2)), eta[:, None] * [-1, 1], 1.0, observed=SHARES
    ),
    "zero sum": lambda eta: pm.StudentT(
        "y", 4, eta + pm.ZeroSumNormal("z", shape=30), observed=SHARES
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_likelihood(name):
    with pm.Model() as model:
        LIKELIHOODS[name](pm.Normal("a") + pm.Uniform("b", -1, 2) * np.linspace(-1, 1, 30))
    assert_as_the_model(model)


@pytest.mark.parametrize("level", [0.0, 1e6])
def test_many_linear_residuals_cost_no_more_than_a_few(level):
    works = []
    for rows in (63, 64, 20_000):
        X, group = RNG.normal(size=(rows, 2)), np.arange(rows) % 4
        with pm.Model() as model:
            mu = X @ pm.Normal("beta", shape=2) + pt.exp(pm.Normal("u", shape=4))[group]
            mu += pm.Normal("a", level)
            pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=level + RNG.normal(size=rows))
        tape, at = taped(model)
        graph, works = ModelGraph(model), [*works, tape.work]
        expected = sum(map(np.sum, graph.log_densities(graph.start, graph.terms)))
        start = np.concatenate([np.ravel(graph.start[name]) for name in graph.names(graph.free)])
        assert at(start)[0] == pytest.approx(expected, rel=1e-8)
    assert works[2] == works[1]


def test_a_failed_check_or_a_value_outside_the_support_has_no_density():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.Flat("sigma"), observed=np.ones(10))
        pm.Uniform("z", 0, pm.Flat("upper"), observed=np.arange(10))
    _, at = taped(model)
    assert np.isfinite(at([1, 10])[0]) and at([-1, 10])[0] == at([1, 8.5])[0] == -np.inf


def test_a_far_tail_is_not_rounded_away():
    with pm.Model() as model:
        pm.Bernoulli("y", pm.math.sigmoid(pm.Flat("eta") * np.ones(8)), observed=np.zeros(8))
    assert taped(model)[1]([900.0]) == (-7200, [-8])


def test_a_sampled_index_is_refused():
    with pm.Model() as model:
        a = pm.Normal("a", shape=3)
        pm.Potential("term", a[pt.argmax(a)])
    with pytest.raises(CannotRecord):
        taped(model)


@pytest.mark.parametrize("size", [1, 50])
def test_the_log_gamma_function_and_its_slope_at_any_size(size):
    with pm.Model() as model:
        pm.Potential("term", pt.gammaln(pm.Flat("x", shape=size)))
    _, at = taped(model)
    for x in (-2.5, 1e-300, 1e-8, 0.5, 1.0, 9.999, 10.0, 1e5, 1e300):
        value, slopes = at(np.full(size, x))
        assert value / size == pytest.approx(special.gammaln(x), rel=1e-13, abs=1e-14)
        assert slopes[0] == pytest.approx(special.digamma(x), rel=1e-12)


@pytest.mark.parametrize("name", sorted(set(list(CODES)[:FIRST_BORROWED]) - {"switch"}))
def test_bounds_hold_every_result(name):
    count = 1 if CODES[name] >= FIRST_UNARY else 2
    low, inside, high = np.sort(RNG.integers(-8, 9, (3, count, 2000)) / 2, axis=0)
    with np.errstate(all="ignore"):
        least, most = bounds(name, list(low), list(high))
        result = IN_NUMPY[name](*inside)
    is_known = ~np.isnan(least)
    assert is_known.any() and ((least <= result) & (result <= most))[is_known].all()
