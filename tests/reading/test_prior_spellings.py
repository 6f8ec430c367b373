"""Spellings of indicators, local scales and fields. Building a step checks each one's reading."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import toposort
from scipy import sparse

import pymc_augment as pma
from pymc_augment.gaussian.factor import Factor
from pymc_augment.reading import adjacency
from pymc_augment.reading.evaluate import kind
from pymc_augment.reading.graph import ModelGraph

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "error::UserWarning")
_RNG = np.random.default_rng(0)
ROWS, COLUMNS, STEPS, SIDE = 120, 10, 40, 4
X, WIDE = _RNG.normal(size=(ROWS, COLUMNS)), _RNG.normal(size=(ROWS, 260))
Y = (X[:, 0] > _RNG.logistic(size=ROWS)).astype(int)
TIME, AREA, SET = np.arange(ROWS) % STEPS, np.arange(ROWS) % (SIDE**2 - 1), np.arange(COLUMNS) // 3
_LINE = np.eye(SIDE, k=1, dtype=int) + np.eye(SIDE, k=-1, dtype=int)
GRID = np.kron(_LINE, np.eye(SIDE, dtype=int)) + np.kron(np.eye(SIDE, dtype=int), _LINE)
ISLANDS = GRID * np.outer(*[~np.isin(np.arange(SIDE**2), [0, 5])] * 2)


def normal(name="beta", shape=COLUMNS, mu=0, sigma=1):
    return pm.Normal(name, mu, sigma, shape=shape)


def include(shape=COLUMNS, p=0.3, name="include"):
    return pm.Bernoulli(name, p, shape=shape)


def sd(name="sd", shape=()):
    return pm.HalfNormal(name, shape=shape)


def local(name="local", scale=1, shape=COLUMNS):
    return pm.HalfCauchy(name, scale, shape=shape)


def walk(name="walk", mu=0, shape=STEPS, **options):
    options = {"init_dist": pm.Normal.dist(), "sigma": sd(f"{name}_sd")} | options
    return pm.GaussianRandomWalk(name, mu, shape=shape, **options)


def two_normals():
    on = include()
    return X @ normal(sigma=on * 2.0 + (1 - on) * 0.05)


def regularised():
    scales, slab = sd() * pm.HalfStudentT("local", 3, 1, shape=COLUMNS), pm.InverseGamma("c", 2, 2)
    return X @ (normal() * scales * pt.sqrt(slab / (slab + scales**2)))


def r2d2(power=0.5):
    explained, shares = pm.Beta("r2", 1, 3), pm.Dirichlet("shares", power * np.ones(COLUMNS))
    return X @ normal(sigma=pt.sqrt(shares * explained / (1 - explained)))


def with_interaction():
    on, beta = include(2), normal(shape=3)
    return X[:, :2] @ (on * beta[:2]) + on[0] * on[1] * beta[2] * X[:, 0] * X[:, 1]


def bym2():
    share = pm.Beta("share", 0.5, 0.5)
    mixed = pt.sqrt(share / 0.6) * pm.ICAR("map", GRID) + pt.sqrt(1 - share) * normal(shape=SIDE**2)
    return normal("a", ()) + sd() * mixed[AREA]


def car(W=GRID, mu=None, alpha=None):
    mu, alpha = np.zeros(SIDE**2) if mu is None else mu, alpha or pm.Beta("alpha", 2, 2)
    return pm.CAR("map", mu, W, alpha, pm.Gamma("tau", 2, 1))[AREA]


def autoregression(rho, shape=STEPS, **options):
    return pm.AR("series", rho, sd(), init_dist=pm.Normal.dist(0.5), shape=shape, **options)


SHRUNK = {
    "indicator times coefficient": lambda: X @ (include() * normal()),
    "indicator times design": lambda: (X * include()) @ normal(),
    "transposed": lambda: pt.dot(normal(), X.T * include()[:, None]),
    "summed": lambda: (X * include() * normal()).sum(axis=1),
    "where": lambda: X @ pt.where(include(), normal(), 0),
    "a comparison": lambda: X @ pt.switch(pt.eq(include(), 0), 0.0, normal()),
    "two sds": lambda: X @ normal(sigma=pt.switch(include(), 2.0, 0.05)),
    "two sds by index": lambda: X @ normal(sigma=pt.as_tensor([0.05, 2.0])[include()]),
    "two sds by arithmetic": two_normals,
    "a sampled share and slab": lambda: X @ (include(p=pm.Beta("p", 1, 4)) * normal(sigma=sd())),
    "a share on the logit scale": lambda: X @ (include(p=pt.sigmoid(normal("p", ()))) * normal()),
    "a share each": lambda: X @ (include(p=pm.Beta("p", 1, 4, shape=COLUMNS)) * normal()),
    "sets of columns": lambda: X @ (include(4)[SET] * normal()),
    "one indicator": lambda: normal("a", ()) + include(()) * normal(shape=()) * X[:, 0],
    "an interaction": with_interaction,
    "a slab with a mean": lambda: X @ (include() * normal(mu=0.5)),
    "a slab with a sampled mean": lambda: X @ (include() * normal(mu=normal("mean", ()))),
    "a Laplace slab": lambda: X @ (include() * pm.Laplace("beta", 0, 1, shape=COLUMNS)),
    "levels of a factor": lambda: (include(15) * normal(shape=15, sigma=sd()))[AREA],
    "data containers": lambda: pm.Data("X", X) @ pm.Deterministic("b", include() * normal()),
    "horseshoe": lambda: X @ (normal() * sd() * local()),
    "centred horseshoe": lambda: X @ normal(sigma=sd() * local()),
    "nested horseshoe": lambda: X @ normal(sigma=local(scale=sd())),
    "horseshoe plus": lambda: X @ normal(sigma=sd() * local(scale=local("eta"))),
    "regularised horseshoe": regularised,
    "grouped horseshoe": lambda: X @ normal(sigma=sd() * local(shape=5)[np.arange(COLUMNS) // 2]),
    "normal-gamma": lambda: X @ normal(sigma=pt.sqrt(pm.Gamma("v", 0.5, 1, shape=COLUMNS))),
    "precisions": lambda: X @ pm.Normal("beta", tau=pm.Gamma("t", 1, 1, shape=COLUMNS)),
    "R2D2": r2d2,
    "R2D2 with a sampled power": lambda: r2d2(sd()),
    "beside group effects": lambda: X @ (include() * normal()) + normal("u", 15, 0, sd())[AREA],
    "more columns than rows": lambda: WIDE @ normal(shape=260, sigma=0.1),
    "a wide horseshoe": lambda: WIDE @ normal(shape=260, sigma=sd() * local(shape=260)),
}
FIELDS = {
    "walk": lambda: walk()[TIME],
    "walk from a flat start": lambda: walk(init_dist=pm.Flat.dist())[TIME],
    "walk with a drift": lambda: walk(mu=normal("drift", ()))[TIME],
    "walk of a slope": lambda: X @ normal() + walk()[TIME] * X[:, 0],
    "walk that runs on": lambda: walk(shape=ROWS + 10)[:ROWS],
    "a walk for each group": lambda: walk(shape=(3, STEPS))[np.arange(ROWS) // STEPS, TIME],
    "two walks": lambda: walk()[TIME] + walk("other")[TIME] * X[:, 0],
    "walk as a prior mean": lambda: normal("level", STEPS, walk(), sd())[TIME],
    "autoregression": lambda: autoregression(pm.Uniform("rho", -1, 1, shape=1))[TIME],
    "with a constant": lambda: autoregression(normal("rho", 3, 0, 0.3), constant=True)[TIME],
    "a batch of them": lambda: autoregression(normal("rho", (3, 1), 0, 0.3), (3, STEPS)).ravel(),
    "cumsum": lambda: (sd() * pt.cumsum(normal(shape=STEPS)))[TIME],
    "cumsum of scaled steps": lambda: pt.cumsum(normal(shape=STEPS) * sd())[TIME],
    "cumsum of centred steps": lambda: normal(shape=STEPS, sigma=sd()).cumsum()[TIME],
    "cumsum from a start": lambda: pt.concatenate(
        [normal("start", 1), sd() * normal(shape=STEPS - 1) + normal("drift", ())]
    ).cumsum()[TIME],
    "cumsum twice": lambda: pt.cumsum(pt.cumsum(normal(shape=STEPS, sigma=0.1 * sd())))[TIME],
    "cumsum by group": lambda: (sd() * normal(shape=(3, STEPS))).cumsum(axis=1).ravel(),
    "cumsum down rows": lambda: (sd() * normal(shape=(STEPS, 3))).cumsum(axis=0).ravel(),
    "ICAR": lambda: normal("a", ()) + sd() * pm.ICAR("map", GRID)[AREA],
    "ICAR with islands": lambda: pm.Flat("a") + pm.LogNormal("sd") * pm.ICAR("map", ISLANDS)[AREA],
    "BYM": lambda: (sd() * pm.ICAR("map", GRID) + normal("u", SIDE**2, 0, sd("other")))[AREA],
    "BYM2": bym2,
    "CAR": car,
    "CAR with a sparse W": lambda: car(sparse.csr_matrix(GRID * 1.0)),
    "CAR with weights": lambda: car(GRID * np.add.outer(*[np.arange(1.0, 17)] * 2), alpha=-0.5),
    "CAR around a regression": lambda: car(mu=X[: SIDE**2] @ normal()),
}
DENSE = {
    "a spline over a walk": lambda: np.abs(WIDE[:, :STEPS]) / STEPS @ walk(),
    "a difference of two times": lambda: (own := walk())[TIME] - own[TIME[::-1]],
    "uneven steps": lambda: pt.cumsum(normal(shape=STEPS) * np.linspace(0.1, 0.2, STEPS))[TIME],
}


def model_of(predictor):
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=predictor(), observed=Y)
    return model


def regression_of(predictor):
    [step] = pma.auto_step(model := model_of(predictor))
    assert set(step.vars) == set(model.value_vars)
    return step._parts.bindings[0].block.regression


def fields_of(regression):
    groups = regression.description.predictors[0].groups
    return [group for group in groups if isinstance(group, Factor) and group.links is not None]


@pytest.mark.parametrize("name", SHRUNK)
def test_shrunk_columns(name):
    assert regression_of(SHRUNK[name]).description.shrunk


@pytest.mark.parametrize("name", FIELDS)
def test_fields(name):
    regression = regression_of(FIELDS[name])
    assert len(fields_of(regression)) == len(regression.description.predictors[0].groups) > 0


@pytest.mark.parametrize("name", DENSE)
def test_a_series_that_is_no_index_is_a_dense_block(name):
    assert not fields_of(regression_of(DENSE[name]))


LEFT = [
    (lambda: normal("a", ()) + include(ROWS) * normal(shape=()), "include", "more than switch"),
    (lambda: normal("a", ()) + (u := pm.ICAR("map", GRID))[AREA] - u[0], "map", "several of"),
    (lambda: normal("a", ()) + pm.ICAR("map", ISLANDS)[AREA + 1], "map", "area 0 is in a part"),
    (lambda: normal("a", ()) + pt.tanh(pm.ICAR("map", GRID))[AREA], "map", "not enter"),
]


@pytest.mark.parametrize(("predictor", "name", "reason"), LEFT)
def test_what_is_left_to_pymc(predictor, name, reason, without_sums):
    table = pma.explain(model_of(predictor))
    assert list(table.index[table["step"] == "PyMC"]) == [name]
    assert reason in table.loc[name, "reason"]


def test_a_map_that_is_not_symmetric_names_a_pair():
    W = GRID.copy()
    W[2, 9] = 1
    with pytest.raises(
        pma.UnsupportedModelError, match=r"'map'.*W\[2, 9\] is 1 and W\[9, 2\] is 0"
    ):
        pma.auto_step(model_of(lambda: car(W)))


def test_a_proper_map_with_an_island_names_it():
    with pytest.raises(pma.UnsupportedModelError, match=r"'map': area 0 has no neighbour"):
        pma.auto_step(model_of(lambda: car(ISLANDS)))


@pytest.mark.parametrize("alpha", [None, -0.4])
def test_a_large_map_has_pymcs_density_up_to_a_constant(alpha, monkeypatch):
    monkeypatch.setattr(adjacency, "_LARGE", 4)
    model = model_of(lambda: car(sparse.csr_matrix(GRID * 2.0), X[: SIDE**2] @ normal(), alpha))
    graph, rng, gaps = ModelGraph(model), np.random.default_rng(1), []
    assert "Eigvalsh" not in {kind(node) for node in toposort([graph.terms[model["map"]]])}
    theirs = model.compile_fn(
        model.logp([model["map"]], jacobian=False),
        inputs=model.value_vars,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    for _ in range(3):
        point = {name: rng.normal(size=own.shape) for name, own in graph.start.items()}
        gaps.append(theirs(point) - graph.log_densities(point, [model["map"]])[0])
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-8)
    assert pma.auto_step(model)


def test_a_flat_slab_is_improper():
    with pytest.raises(pma.UnsupportedModelError, match=r"'beta'.*improper"):
        pma.auto_step(model_of(lambda: X @ (include() * pm.Flat("beta", shape=COLUMNS))))


def test_a_walk_from_a_flat_start_is_improper_beside_a_flat_intercept():
    with pytest.raises(pma.UnsupportedModelError, match=r"'a'.*'walk'.*improper"):
        pma.auto_step(model_of(lambda: pm.Flat("a") + walk(init_dist=pm.Flat.dist())[TIME]))


def test_a_scale_that_can_sink_under_islands_is_named():
    with pytest.warns(UserWarning, match="'sd' scales a map of several parts"):
        assert fields_of(regression_of(lambda: sd() * pm.ICAR("map", ISLANDS)[AREA]))


def test_explain_names_the_roles():
    predictor = lambda: X @ (include() * normal() * local()) + walk()[TIME]  # noqa: E731
    roles = pma.explain(model_of(predictor))["reason"][["include", "local", "walk"]]
    assert list(roles) == ["indicator", "local scale", "Markov field"]
