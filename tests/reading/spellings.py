"""Models as users write them, each with what a step should leave out and the structure it finds.

A structure such as "3 + 40x2" is 3 dense columns and a factor of 40 levels with 2 effects each.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.sparse as ps
import pytensor.tensor as pt
from pymc.distributions.transforms import ordered
from scipy import sparse

import pymc_augment as pma

ROWS, GROUPS, ITEMS = 240, 40, 12
_rng = np.random.default_rng(0)
X, (x, w) = _rng.normal(size=(ROWS, 3)), _rng.normal(size=(2, ROWS))
g, h = _rng.permutation(ROWS) % GROUPS, _rng.permutation(ROWS) % ITEMS
y, level, count = _rng.integers(2, size=ROWS), _rng.integers(4, size=ROWS), _rng.poisson(2, ROWS)
z_group, parent = _rng.normal(size=GROUPS), np.arange(GROUPS) % 8
one_hot, item_hot = np.eye(GROUPS)[g], np.eye(ITEMS)[h]
COV = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.3], [0.1, -0.3, 1.5]])
SITES = np.linspace(0, 4, 20)[:, None]
KERNEL = np.exp(-np.abs(SITES - SITES.T))
site = np.arange(ROWS) % 20

SPELLINGS, BEYOND = {}, {}


def add(name, structure, write, left="", beyond=""):
    """``write`` returns a predictor for a logit, or None if it has written a likelihood itself.

    The step also takes the variables ``beyond`` the block; the structure is that without them.
    """
    assert name not in SPELLINGS
    SPELLINGS[name] = write, set(left.split()), structure
    BEYOND[name] = set(beyond.split())


def build(write):
    coords = {"row": range(ROWS), "column": list("abc"), "group": range(GROUPS), "pair": [0, 1]}
    with pm.Model(coords=coords) as model:
        eta = write()
        if "y" not in model:
            pm.Bernoulli("y", logit_p=eta, observed=y)
    return model


def normal(name, *shape, mu=0.0, sigma=1.0):
    return pm.Normal(name, mu, sigma, shape=shape)


def beta():
    return normal("beta", 3)


def sd(name="sd", *shape):
    return pm.HalfNormal(name, 1.0, shape=shape)


def effects(name="u", levels=GROUPS):
    return normal(name, levels, sigma=sd(f"sd_{name}"))


def probit(eta, observed=y, name="y", **options):
    pm.Bernoulli(name, pm.math.invprobit(eta), observed=observed, **options)


def poisson(mean):
    pm.Poisson("y", mean, observed=count)


def with_missing(values):
    return np.ma.masked_array(values, np.arange(np.size(values)).reshape(np.shape(values)) % 7 == 0)


# Outcomes
for _name, _observed in {
    "booleans": y.astype(bool),
    "floats": y.astype(float),
    "int8": y.astype(np.int8),
    "a list": y.tolist(),
    "a series": pd.Series(y, index=np.arange(ROWS)[::-1]),
    "a boolean series": pd.Series(y == 1),
    "all ones": np.ones(ROWS, int),
}.items():
    add(f"y as {_name}", "3", lambda o=_observed: probit(X @ beta(), o))
add("y as a column", "3", lambda: probit(X @ normal("b", 3, 1), y[:, None]))
add("y as a frame", "3", lambda: probit((X @ beta())[:, None], pd.DataFrame({"y": y})))
add("y as a matrix", "3", lambda: probit((X @ beta()).reshape((40, 6)), y.reshape(40, 6)))
add("y repeated", "3", lambda: probit(X[:60] @ beta(), y.reshape(4, 60)))
add("y a scalar", "1", lambda: probit(normal("a"), 1))
add("y one row", "3", lambda: probit(X[:1] @ beta(), y[:1]))
add("y in a container", "3", lambda: probit(X @ beta(), pm.Data("seen", y.astype(float))))
add("y with several columns", "6", lambda: probit(X[:120] @ normal("b", 3, 2), y.reshape(120, 2)))
add("y missing", "3", lambda: probit(X @ beta(), with_missing(y)), beyond="y_unobserved")
add(
    "y missing in a matrix",
    "3",
    lambda: probit((X @ beta()).reshape((40, 6)), with_missing(y.reshape(40, 6))),
    beyond="y_unobserved",
)
add(
    "y missing with groups",
    "0 + 40x1",
    lambda: pm.Poisson("y", pt.exp(effects()[g]), observed=with_missing(count)),
    beyond="y_unobserved",
)
add(
    "y missing and ordered",
    "3",
    lambda: pm.OrderedProbit("y", X @ beta(), [-1.0, 0, 1], observed=with_missing(level)),
    beyond="y_unobserved",
)
add("two probits", "3", lambda: [probit(X @ (b := beta())), probit(X[:9] @ b, y[:9], "v")])
add(
    "two links with groups",
    "3 + 40x1",
    lambda: [
        probit(X @ (b := beta()) + (u := effects())[g]),
        pm.Bernoulli("v", pma.t_link(u + b[0], 4), observed=y[:GROUPS]),
    ],
)
add(
    "binomial probit",
    "3",
    lambda: pm.Binomial("y", count, pm.math.invprobit(X @ beta()), observed=count // 2),
)
add("binomial", "3", lambda: pm.Binomial("y", count, logit_p=X @ beta(), observed=count // 2))
add("zero exposure", "3", lambda: pm.Poisson("y", y * pt.exp(X @ beta()), observed=count * y))
add(
    "log of zero exposure",
    "3 + 40x1",
    lambda: pm.Poisson(
        "y", pt.exp(pt.log(1.0 * y) + X @ beta() + effects()[g]), observed=count * y
    ),
)
add(
    "large counts",
    "1",
    lambda: pm.Poisson("y", 1e6 * pt.exp(normal("a") / 100), observed=count + 1_000_000),
)
add("alpha", "3", lambda: pm.NegativeBinomial("y", pt.exp(X @ beta()), sd(), observed=count))
add(
    "alpha by its log",
    "3",
    lambda: pm.NegativeBinomial("y", pt.exp(X @ beta()), pt.exp(normal("s")), observed=count),
)
add(
    "alpha by its root",
    "0 + 40x1",
    lambda: pm.NegativeBinomial("y", pt.exp(effects()[g]), 1 / sd() ** 2, observed=count),
)
add(
    "nu sampled",
    "3",
    lambda: pm.Bernoulli("y", pma.t_link(X @ beta(), pm.Gamma("nu", 4, 1)), observed=y),
    beyond="nu",
)

# Fixed effects
add("pm.math.dot", "4", lambda: normal("a") + pm.math.dot(X, beta()))
add("a frame", "3", lambda: pt.dot(pd.DataFrame(X), beta()))
add("integer columns", "3", lambda: (X > 0).astype(np.int8) @ beta())
add("boolean columns", "4", lambda: pt.dot(X > 0, beta()) - (x > 0) * normal("a"))
add("product and sum", "3", lambda: (X * beta()).sum(1))
add("product and mean", "3", lambda: (beta()[:, None] * X.T).mean(axis=0))
add(
    "wide product and sum",
    "0 + shrunk 600",
    lambda: (np.tile(X, 200) / 30 * normal("b", 600)).sum(-1),
)
add("transposed", "3", lambda: beta() @ X.T)
add("einsum", "3", lambda: pt.einsum("ij,j->i", X, beta()))
add("einsum in a container", "3", lambda: pt.einsum("ij,j->i", pm.Data("X", X), beta()))
add("tensordot", "3", lambda: pt.tensordot(X, beta(), axes=1))
add("matvec", "3", lambda: pt.matvec(X, beta()))
add("vecdot", "3", lambda: pt.vecdot(X, beta()))
add("a cube of data", "3", lambda: (X.reshape(40, 6, 3) @ beta()).ravel())
add("a cube by dot", "3", lambda: pt.dot(X.reshape(40, 6, 3), beta()).flatten())
add("a cube, transposed", "3", lambda: (beta() @ X.reshape(40, 6, 3).swapaxes(1, 2)).ravel())
add("entry by entry", "3", lambda: (b := beta())[0] + b[1] * x + b[-1] * x * w)
add("in a loop", "3", lambda: sum(normal(f"b{j}") * X[:, j] for j in range(3)))
add("stacked", "3", lambda: X @ pt.stack([normal("a"), normal("b"), normal("c")]))
add("concatenated", "3", lambda: X @ pt.concatenate([normal("a")[None], normal("b", 2)]))
add("sliced", "4", lambda: (b := normal("b", 4))[0] + X @ b[1:])
add("masked", "3", lambda: X @ normal("b", 5)[np.array([True, False, True, True, False])])
add("rescaled", "3", lambda: X @ (beta() / X.std(0)) * 0.5 + w)
add("centred inside", "4", lambda: normal("a") + (e := X @ beta()) - e.mean())
add("switched by data", "2", lambda: pt.switch(x > 0, normal("a"), normal("b") * w))
add("tiled", "3", lambda: pt.tile(beta(), 80))
add("repeated", "3", lambda: pt.repeat(beta(), 80))
add("outer", "3", lambda: pt.outer(pt.constant(x[:80]), beta()).ravel())
add("differenced", "3", lambda: X @ pt.diff(normal("b", 4)))
add("rolled", "3", lambda: X @ pt.roll(beta(), 1))
add("padded", "2", lambda: X @ pt.pad(normal("b", 2), (1, 0)))
add("solved", "3", lambda: X @ pt.linalg.solve(COV, beta()))
add(
    "QR",
    "3",
    lambda: X @ pt.linalg.solve_triangular(np.linalg.qr(X)[1], beta(), lower=False),
)
add("kron", "3", lambda: pt.linalg.kron(x[:80, None], beta()[:, None])[:, 0])
add("first power", "3", lambda: X @ beta() ** 1)
add("wider than long", "300", lambda: _rng.normal(size=(ROWS, 300)) / 20 @ normal("b", 300))
add("no columns", "1", lambda: normal("a") + X[:, :0] @ normal("b", 0))
add(
    "containers and dims",
    "4",
    lambda: pm.Deterministic(
        "eta",
        normal("a")
        + pm.Data("X", X, dims=("row", "column")) @ pm.Normal("b", dims="column")
        + pm.Data("offset", w, dims="row"),
        dims="row",
    ),
)
add("reference level", "11", lambda: pt.set_subtensor(pt.zeros(12)[1:], normal("b", 11))[h])
add("overwritten level", "11", lambda: normal("b", 12)[0].set(0.0)[h])
add(
    "last is minus the sum", "11", lambda: pt.concatenate([b := normal("b", 11), -b.sum()[None]])[h]
)
add("added to some rows", "4", lambda: (X @ beta())[np.flatnonzero(y)].inc(normal("a")))
add("summed by group", "3", lambda: pt.zeros(ROWS)[g].inc(X @ beta()) / 6)
add("a decay", "2", lambda: (b := normal("b", 2))[0] + b[1] * pt.exp(-sd() * x**2), beyond="sd")
add(
    "a normal decay", "1", lambda: normal("b") * pt.exp(-normal("decay") * x**2 / 9), beyond="decay"
)
add("a power", "2", lambda: normal("a") + normal("b") * np.abs(x) ** sd(), beyond="sd")
add("a knot", "2", lambda: normal("a") + normal("b") * pt.maximum(x - normal("k"), 0), beyond="k")
add("a design of variables", "3", lambda: pt.tanh(X * sd()) @ beta(), beyond="sd")
add("a positive slope", "3", lambda: X @ beta() + sd() * x, beyond="sd")
add("a curved offset", "3", lambda: X @ beta() + pt.sin(normal("k") * x), beyond="k")
add("a kink", "1", lambda: pt.maximum(X @ beta(), -50))
add("a kink by switch", "1", lambda: pt.switch((e := X @ beta()) > 50, 0, e))
add("a square", "1", lambda: (e := X @ beta()) * e / 9)
add("a rate in the block", "1", lambda: (b := beta())[0] * pt.exp(b[1] * x / 3))
add("a bounded prior", "3", lambda: X @ pm.Uniform("b", -5, 5, shape=3))
add(
    "ordered coefficients",
    "3",
    lambda: X @ pm.Normal("b", shape=3, transform=ordered, initval=[0, 1, 2]),
)
add(
    "a design times a large sampled covariance",
    "12",
    lambda: np.tile(X, 4) / 4 @ pm.MvNormal("b", np.zeros(12), sd() * (np.eye(12) + 0.3)),
    "sd",
)
add("a temperature", "3", lambda: X @ beta() / sd())
add("indicators", "3", lambda: X @ (beta() * pm.Bernoulli("in", 0.5, shape=3)), beyond="in")
add(
    "a change-point",
    "2",
    lambda: pt.switch(pm.DiscreteUniform("k", 0, 200) > np.arange(ROWS), normal("a"), normal("b")),
    "k",
)
add(
    "latent classes",
    "1",
    lambda: normal("b", 2)[pm.Bernoulli("class", 0.5, shape=ROWS)],
    "class",
)
add(
    "a missing covariate",
    "2",
    lambda: normal("a") + normal("b") * pm.Normal("x", observed=with_missing(x)),
)
add(
    "another likelihood beside",
    "3",
    lambda: [probit(X @ beta()), pm.Gumbel("v", normal("m"), sd(), observed=x)],
    "m sd",
)

# Priors of coefficients
add("flat", "3", lambda: X @ pm.Flat("b", shape=3))
add("by precision", "3", lambda: X @ pm.Normal("b", [1, 2, 3], tau=[1, 4, 9]))
add("by covariance", "3", lambda: X @ pm.MvNormal("b", np.ones(3), cov=COV))
add("by its root", "3", lambda: X @ pm.MvNormal("b", np.ones(3), chol=np.linalg.cholesky(COV)))
add("by an upper root", "3", lambda: X @ pm.MvNormal("b", 0, chol=np.triu(COV), lower=False))
add("by a full root", "3", lambda: X @ pm.MvNormal("b", np.ones(3), chol=COV))
add("by a precision matrix", "3", lambda: X @ pm.MvNormal("b", np.ones(3), tau=COV))
add("g-prior", "3", lambda: X @ pm.MvNormal("b", np.zeros(3), cov=sd() * COV))
add("scaled precision", "3", lambda: X @ pm.MvNormal("b", np.zeros(3), tau=sd() * COV))
add("a mean of variables", "3", lambda: X @ pm.MvNormal("b", normal("m", 3), cov=COV))
add("StudentT", "3", lambda: X @ pm.StudentT("b", 4, mu=0.5, sigma=2.5, shape=3))
add("StudentT by lam", "3", lambda: X @ pm.StudentT("b", [3, 4, 5], lam=2.0))
add("StudentT with nu", "3", lambda: X @ pm.StudentT("b", sd("nu") + 1, shape=3), beyond="nu")
add("Laplace", "3", lambda: X @ pm.Laplace("b", 0.2, sd(), shape=3))
add("Cauchy", "4", lambda: pm.Cauchy("a", 0, 10) + X @ pm.Cauchy("b", 0, 2.5, shape=3))
add("ridge", "3", lambda: X @ normal("b", 3, sigma=sd()))
add("a uniform intercept", "3", lambda: pm.Uniform("a", -3, 3) + X @ beta(), beyond="a")
add("horseshoe", "3", lambda: X @ normal("b", 3, sigma=sd() * sd("local", 3)), beyond="sd local")
add("horseshoe, not centred", "3", lambda: X @ (beta() * sd() * sd("local", 3)), beyond="sd local")


def regularised_horseshoe():
    tau, local = pm.HalfStudentT("tau", 2, 0.1), pm.HalfStudentT("local", 5, 1, shape=3)
    slab = pm.InverseGamma("slab", 1, 1)
    return X @ (beta() * tau * local * pt.sqrt(slab / (slab + tau**2 * local**2)))


add("regularised horseshoe", "3", regularised_horseshoe, beyond="tau local slab")
add(
    "R2D2",
    "3",
    lambda: X @ (beta() * pt.sqrt(pm.Dirichlet("phi", np.ones(3)) / pm.Beta("r", 2, 2))),
    beyond="phi r",
)
add(
    "spike and slab",
    "3",
    lambda: X @ normal("b", 3, sigma=pt.switch(pm.Bernoulli("in", 0.5, shape=3), 2.0, 0.1)),
    beyond="in",
)

# Group effects
add("centred", "1 + 40x1", lambda: normal("u", GROUPS, mu=normal("m"), sigma=sd())[g])
add("not centred", "1 + 40x1", lambda: (normal("m") + sd() * normal("z", GROUPS))[g])
add("scaled after indexing", "0 + 40x1", lambda: normal("z", GROUPS)[g] * sd())
add("a fixed scale", "0 + 40x1", lambda: normal("u", GROUPS)[g])
add("negative indices", "0 + 40x1", lambda: effects()[g - GROUPS * y])
add("unsigned indices", "0 + 40x1", lambda: effects()[g.astype(np.uint8)])
add("take", "0 + 40x1", lambda: pt.take(effects(), g))
add("an index in a container", "0 + 40x1", lambda: effects()[pm.Data("g", g, dims="row")])
add("groups without rows", "0 + 40x1", lambda: effects(levels=50)[g])
add("one group", "1", lambda: effects(levels=5)[0 * g], beyond="sd_u")
add("two groups", "0 + 2x1", lambda: effects(levels=2)[y])
add("crossed", "3 + 12x1 + 40x1", lambda: X @ beta() + effects()[g] + effects("v", ITEMS)[h])
add("by broadcasting", "0 + 40x1 + 6x1", lambda: (effects()[:, None] - effects("v", 6)).ravel())
add("an interaction", "0 + 80x1", lambda: normal("u", GROUPS, 2, sigma=sd())[g, y])
add(
    "nested",
    "1 + 40x1 + 8x1",
    lambda: normal("u", 40, mu=normal("v", 8, mu=normal("m"), sigma=sd())[parent], sigma=sd("s"))[
        g
    ],
)
add("a row's own", "3 + 240x1", lambda: X @ beta() + effects(levels=ROWS))
add("a row's own, centred", "3 + 240x1", lambda: normal("u", ROWS, mu=X @ beta(), sigma=sd()))
add(
    "group covariates",
    "2 + 40x1",
    lambda: normal("u", GROUPS, mu=normal("a") + normal("b") * z_group, sigma=sd())[g],
)
add("slopes", "0 + 40x2", lambda: effects()[g] + effects("v")[g] * x)
add("slopes of a dummy", "0 + 40x2", lambda: effects()[g] + effects("v")[g] * y)
add(
    "a matrix of slopes",
    "3 + 40x3",
    lambda: (normal("u", GROUPS, 3, mu=beta(), sigma=sd("sd", 3))[g] * X).sum(-1),
)
add(
    "slopes by einsum", "0 + 40x3", lambda: pt.einsum("ij,ij->i", X, (sd() * normal("u", 40, 3))[g])
)
add(
    "slopes by a batched dot",
    "0 + 40x3",
    lambda: (X.reshape(40, 6, 3) @ (sd() * normal("u", 40, 3, 1))).ravel(),
)
add("slopes picked from a dot", "0 + 40x3", lambda: (X @ normal("u", 3, 40))[np.arange(ROWS), g])
add(
    "twelve slopes",
    "0 + 40x12",
    lambda: (normal("u", 40, 12, sigma=sd("sd", 12))[g] * np.tile(X, 4) / 3).sum(-1),
)
add(
    "entries of a scale",
    "0 + 12x1 + 40x1",
    lambda: (s := sd("sd", 2))[0] * normal("u", 40)[g] + normal("v", 12, sigma=s[1])[h],
)
add("a scale for each kind", "0 + 40x1", lambda: normal("u", 40, sigma=sd("sd", 8)[parent])[g])
add("known relative scales", "0 + 40x1", lambda: normal("u", 40, sigma=sd() * (1 + parent))[g])
add("heavy tails", "1 + 40x1", lambda: pm.StudentT("u", 4, mu=normal("m"), sigma=sd(), shape=40)[g])
add("centred by their mean", "40", lambda: ((u := effects()) - u.mean())[g])
add("one-hot", "0 + 40x1", lambda: one_hot @ effects())
add("one-hot pair", "0 + 12x1 + 40x1", lambda: np.hstack([one_hot, item_hot]) @ effects(levels=52))
add("sparse", "0 + 40x1", lambda: ps.dot(sparse.csr_matrix(one_hot), effects()))
add(
    "sparse, structured",
    "0 + 40x1",
    lambda: ps.structured_dot(sparse.csc_matrix(one_hot), effects()[:, None])[:, 0],
)
add("sparse, transposed", "0 + 40x1", lambda: ps.dot(effects(), sparse.csr_matrix(one_hot.T)))
add(
    "sparse beside covariates",
    "3 + 12x1 + 40x1",
    lambda: ps.dot(sparse.csr_matrix(np.hstack([X, one_hot, item_hot])), normal("b", 55)),
)
add(
    "sparse at random",
    "0 + sparse 150",
    lambda: ps.dot(sparse.random(ROWS, 150, 0.05, "csr", random_state=0), normal("b", 150)),
)
add("Bradley-Terry", "41", lambda: normal("a") + (u := effects())[g] - u[h])
add(
    "Bradley-Terry, large",
    "0 + sparse 120",
    lambda: (u := effects(levels=120))[np.arange(ROWS) % 120] - u[g],
)
add(
    "item response",
    "32",
    lambda: (sd("slope", ITEMS) * (normal("ability", 20, 1) - normal("hard", ITEMS))).ravel(),
    beyond="slope",
)
add(
    "a factor model",
    "0 + 20x2",
    lambda: (normal("u", 20, 2) @ normal("v", 2, 12)).ravel(),
    beyond="v",
)

for _name, _scale in {
    "HalfCauchy": lambda: pm.HalfCauchy("s", 2.5),
    "HalfStudentT": lambda: pm.HalfStudentT("s", 3, 1),
    "Exponential": lambda: pm.Exponential("s", 1),
    "Uniform": lambda: pm.Uniform("s", 0, 10),
    "LogNormal": lambda: pm.LogNormal("s"),
    "Weibull": lambda: pm.Weibull("s", 2, 1),
    "Wald": lambda: pm.Wald("s", 1, 1),
    "Pareto": lambda: pm.Pareto("s", 2, 0.1),
    "Beta": lambda: pm.Beta("s", 2, 2),
    "ChiSquared": lambda: pm.ChiSquared("s", 3),
    "HalfFlat": lambda: pm.HalfFlat("s"),
    "Triangular": lambda: pm.Triangular("s", 0, 3, 1),
    "TruncatedNormal": lambda: pm.TruncatedNormal("s", 0.5, 1, lower=0),
    "Truncated": lambda: pm.Truncated("s", pm.Cauchy.dist(0, 1), lower=0, upper=5, initval=1),
    "Mixture": lambda: pm.Mixture("s", [0.3, 0.7], pm.HalfNormal.dist([0.1, 2])),
    "a variance": lambda: pm.InverseGamma("s", 2, 1) ** 0.5,
    "a log": lambda: pt.exp(normal("s")),
    "a power of ten": lambda: 10 ** pm.Uniform("s", -2, 1),
    "a softplus": lambda: pt.softplus(normal("s")),
    "an absolute value": lambda: abs(normal("s", mu=2.0)),
    "a tangent": lambda: pt.tan(pm.Uniform("s", 0, np.pi / 2)),
    "a length-one vector": lambda: sd("s", 1),
    "no transform": lambda: pm.Gamma("s", 30, 10, default_transform=None),
}.items():
    add(f"scale: {_name}", "0 + 40x1", lambda s=_scale: normal("u", GROUPS, sigma=s())[g])
add("scale: a precision", "0 + 40x1", lambda: pm.Normal("u", tau=pm.Gamma("t", 1, 1), shape=40)[g])
add("scale: a normal factor", "0 + 40x1", lambda: normal("s") * normal("z", GROUPS)[g])
add(
    "scale: with a prior of its own",
    "0 + 40x1",
    lambda: normal("u", GROUPS, sigma=pm.HalfNormal("s", sd("top")))[g],
    beyond="top",
)
add(
    "scale: under a Potential",
    "0 + 40x1",
    lambda: [s := sd(), pm.Potential("p", -pt.log(s)), normal("u", 40, sigma=s)[g]][-1],
)
add(
    "scale: shares of a total",
    "0 + 12x1 + 40x1",
    lambda: (
        (s := sd() * pt.sqrt(pm.Dirichlet("share", np.ones(2))))[0] * normal("u", 40)[g]
        + s[1] * normal("v", 12)[h]
    ),
)
add(
    "scale: shared with other data",
    "0 + 40x1",
    lambda: [probit(normal("u", 40, sigma=(s := sd()))[g]), pm.Normal("v", 0, s, observed=x[:5])],
)
for _name, _mean in {
    "Flat": lambda: pm.Flat("m"),
    "StudentT": lambda: pm.StudentT("m", 3),
    "Uniform": lambda: pm.Uniform("m", -5, 5),
    "Logistic": lambda: pm.Logistic("m"),
    "SkewNormal": lambda: pm.SkewNormal("m", alpha=2),
    "Gumbel": lambda: pm.Gumbel("m", 0, 1),
    "a logit": lambda: pm.math.logit(pm.Beta("m", 2, 2)),
}.items():
    add(f"mean: {_name}", "1 + 40x1", lambda m=_mean: normal("u", GROUPS, mu=m(), sigma=sd())[g])

add("zero sum", "1 + 40x1", lambda: normal("a") + pm.ZeroSumNormal("u", sd(), dims="group")[g])
add("zero sum, not centred", "0 + 40x1", lambda: sd() * pm.ZeroSumNormal("u", shape=40)[g])
add("zero sum, small", "12", lambda: normal("a") + pm.ZeroSumNormal("u", shape=ITEMS)[h])
add("zero sum, empty groups", "0 + 50x1", lambda: pm.ZeroSumNormal("u", sd(), shape=50)[g])
add("zero sum, slopes", "3", lambda: X @ pm.ZeroSumNormal("u", sd(), shape=3))
add("zero sum, one-hot", "0 + 40x1", lambda: one_hot @ pm.ZeroSumNormal("u", sd(), shape=40))
add(
    "zero sum, in rows",
    "0 + 40x1 + 40x1",
    lambda: (u := pm.ZeroSumNormal("u", sd(), shape=(2, 40)))[0, g] + u[1, g] * x,
)
add(
    "zero sum, two axes",
    "22",
    lambda: pm.ZeroSumNormal("u", sd(), n_zerosum_axes=2, shape=(2, ITEMS))[y, h],
)
add("zero sum, Bradley-Terry", "39", lambda: (u := pm.ZeroSumNormal("u", sd(), shape=40))[g] - u[h])


def lkj_root(size=2, **options):
    scales = pm.Exponential.dist(1, shape=size)
    root = pm.LKJCholeskyCov("root", n=size, eta=2, sd_dist=scales, **options)
    return pm.math.expand_packed_triangular(size, root) if options else root[0]


def varying(u):
    return u[g, 0] + u[g, 1] * x


def lkj_covariance():
    scales, found = sd("sd", 2), pm.LKJCorr("corr", n=2, eta=2)
    matrix = found if found.ndim == 2 else pt.eye(2) + found[0] * (1 - np.eye(2))
    return pt.diag(scales) @ matrix @ pt.diag(scales)


def by_hand():
    a, b, rho = sd("a"), sd("b"), pm.Uniform("rho", -1, 1)
    return pt.stack([pt.stack([a**2, a * b * rho]), pt.stack([a * b * rho, b**2])])


def pairs(**options):
    return pm.MvNormal("u", normal("m", 2), shape=(GROUPS, 2), **options)


add("LKJ, centred", "2 + 40x2", lambda: varying(pairs(chol=lkj_root())))
add("LKJ, packed", "2 + 40x2", lambda: varying(pairs(chol=lkj_root(compute_corr=False))))
add("LKJ, multiplied out", "2 + 40x2", lambda: varying(pairs(cov=(r := lkj_root()).dot(r.T))))
add("LKJ, not centred", "0 + 40x2", lambda: varying(pt.dot(lkj_root(), normal("z", 2, 40)).T))
add(
    "LKJ, by rows",
    "2 + 40x2",
    lambda: varying(normal("m", 2) + pm.Normal("z", dims=("group", "pair")) @ lkj_root().T),
)
add("LKJ, three", "0 + 40x3", lambda: ((lkj_root(3) @ normal("z", 3, 40)).T[g] * X).sum(1))
add(
    "LKJ, six",
    "0 + 40x6",
    lambda: ((lkj_root(6) @ normal("z", 6, 40)).T[g] * np.hstack([X, X**2]) / 3).sum(1),
)
add(
    "LKJ, ten",
    "0 + 40x10",
    lambda: ((lkj_root(10) @ normal("z", 10, 40)).T[g] * _rng.normal(size=(ROWS, 10)) / 5).sum(1),
    "root",
)
add(
    "LKJ, few groups",
    "0 + 4x2",
    lambda: (u := lkj_root() @ normal("z", 2, 4))[0, level] + u[1, level] * x,
)
add("LKJ, after indexing", "0 + 40x3", lambda: (normal("z", 40, 3)[g] @ lkj_root(3).T * X).sum(1))
add(
    "LKJ, one a row",
    "0 + 80x2",
    lambda: (normal("z", 80, 2) @ lkj_root().T)[np.arange(ROWS) % 80, y],
)
add("LKJCorr, centred", "2 + 40x2", lambda: varying(pairs(cov=lkj_covariance())))
add(
    "LKJCorr, not centred",
    "0 + 40x2",
    lambda: varying(normal("z", 40, 2) @ pt.linalg.cholesky(lkj_covariance()).T),
)
add("a correlation by hand", "2 + 40x2", lambda: varying(pairs(cov=by_hand())))
add("a precision by hand", "2 + 40x2", lambda: varying(pairs(tau=by_hand())))
add("a known covariance", "2 + 40x2", lambda: varying(pairs(cov=COV[:2, :2])))

add(
    "slopes for some groups",
    "0 + 40x2",
    lambda: (u := effects(levels=70))[g] + pt.concatenate([u[40:], np.zeros(10)])[g] * x,
)
add(
    "scales with a joint prior",
    "0 + 40x2",
    lambda: varying(normal("z", 40, 2) * pt.exp(pm.MvNormal("s", np.zeros(2), COV[:2, :2]))),
)

# Smooth functions
START = {"init_dist": pm.Normal.dist(0, 1), "shape": 20}
add("cumsum", "20", lambda: (sd() * normal("z", 20)).cumsum()[site])
add("cumsum twice", "20", lambda: sd() / 20 * normal("z", 20).cumsum().cumsum()[site])
add("cumsum in groups", "40", lambda: (sd() * normal("z", 2, 20)).cumsum(axis=1)[y, site])
add("random walk", "20", lambda: pm.GaussianRandomWalk("f", sigma=sd(), **START)[site])
add("drifting walk", "20", lambda: pm.GaussianRandomWalk("f", normal("m"), 0.5, **START)[site])
add(
    "random walks in groups",
    "40",
    lambda: pm.GaussianRandomWalk(
        "f", 0, sd("sd", 2), init_dist=pm.Laplace.dist(0, 1), shape=(2, 20)
    )[y, site],
)
add(
    "second order",
    "20",
    lambda: pm.AR("f", [0.1, 0.5, 0.3], sigma=sd(), constant=True, **START)[site],
)
add("autoregression", "20", lambda: pm.AR("f", [0.8], sigma=sd(), **START)[site])
add(
    "autoregression with rho",
    "20",
    lambda: pm.AR("f", pm.Uniform("rho", -1, 1, shape=1), sigma=0.5, **START)[site],
    beyond="rho",
)
add("a field", "20", lambda: pm.MvNormal("f", np.zeros(20), KERNEL)[site])
add("a field by precision", "21", lambda: pm.MvNormal("f", normal("m"), tau=KERNEL)[site])
add("a scaled field", "20", lambda: pm.MvNormal("f", 0, sd() ** 2 * KERNEL)[site], beyond="sd")
add(
    "a field by its root",
    "20",
    lambda: (sd() * (np.linalg.cholesky(KERNEL) @ normal("z", 20)))[site],
)
add("two fields", "40", lambda: pm.MvNormal("f", 0, KERNEL, shape=(2, 20))[y, site])
add("independent by MvNormal", "0 + 40x1", lambda: pm.MvNormal("u", 0, 2 * np.eye(40))[g])


def kernel(fixed=False):
    size, length = (1.5, 1.0) if fixed else (sd("size"), pm.Gamma("length", 4, 4))
    return size**2 * pm.gp.cov.ExpQuad(1, ls=length)


def latent(cov, inputs=SITES, **options):
    return pm.gp.Latent(cov_func=cov).prior("f", inputs, **options)


def linearised():
    gp = pm.gp.HSGP(m=[10], c=1.5, cov_func=kernel())
    basis, root_density = gp.prior_linearized(pm.Data("X", x[:, None]))
    return basis @ (normal("z", 10) * root_density)


def hilbert(**options):
    return pm.gp.HSGP(m=[10], c=1.5, cov_func=kernel(), **options).prior("f", x[:, None])


add("GP", "20", lambda: latent(kernel(fixed=True))[site])
add("GP, repeated inputs", "240", lambda: latent(kernel(fixed=True), SITES[site]))
add("GP, sampled kernel", "21", lambda: normal("a") + latent(kernel())[site], beyond="size length")
add("GP, centred", "20", lambda: latent(kernel(), reparameterize=False)[site], beyond="size length")
add("GP, five points", "15", lambda: latent(kernel(), SITES[::4])[site % 5])
add(
    "GP, with a mean",
    "21",
    lambda: pm.gp.Latent(mean_func=pm.gp.mean.Constant(normal("m")), cov_func=kernel(True)).prior(
        "f", SITES
    )[site],
)
add("HSGP", "10", hilbert)
add("HSGP, centred", "10", lambda: hilbert(parametrization="centered"))
add("HSGP, linearised", "10", linearised)
add(
    "HSGP, two inputs",
    "400",
    lambda: pm.gp.HSGP(
        m=[20, 20], c=1.5, cov_func=sd() * pm.gp.cov.Matern52(2, ls=sd("length", 2))
    ).prior("f", X[:, :2]),
)
add(
    "HSGP, many bases",
    "0 + shrunk 1024",
    lambda: pm.gp.HSGP([32, 32], c=1.5, cov_func=sd() * pm.gp.cov.Matern52(2, ls=sd("l", 2))).prior(
        "f", X[:, :2]
    ),
)
add(
    "HSGP, periodic",
    "9",
    lambda: pm.gp.HSGPPeriodic(m=5, scale=sd(), cov_func=pm.gp.cov.Periodic(1, 2, sd("l"))).prior(
        "f", x[:, None]
    ),
    "l",
)


# Cut-points
def cuts(prior=pm.Normal, *parameters, levels=4):
    start = pm.pytensorf.floatX(np.linspace(-1, 1, levels - 1))
    return prior("cuts", *parameters, shape=levels - 1, transform=ordered, initval=start)


def from_shares():
    return pm.Dirichlet("shares", np.ones(4)).cumsum()[:-1]


def graded(cutpoints, eta=None, link=pm.OrderedProbit, observed=level, **options):
    link("y", X @ beta() if eta is None else eta, cutpoints, observed=observed, **options)


add("cuts: constant", "3", lambda: graded([-1.0, 0.0, 1.0]))
add("cuts: normal", "4", lambda: graded(cuts()))
add("cuts: flat", "4", lambda: graded(cuts(pm.Flat), link=pm.OrderedLogistic, compute_p=False))
add("cuts: StudentT", "4", lambda: graded(cuts(pm.StudentT, 3)))
add("cuts: MvNormal", "4", lambda: graded(cuts(pm.MvNormal, np.zeros(3), COV)))
add("cuts: Laplace", "4", lambda: graded(cuts(pm.Laplace, 0, 2)))
add("cuts: positive", "3", lambda: graded(pm.LogNormal("cuts", [-1, 0, 1], 0.1)))
add("cuts: uniform", "3", lambda: graded(cuts(pm.Uniform, -5, 5)))
add("cuts: with a scale", "4", lambda: graded(cuts(pm.Normal, 0, sd())), beyond="sd")
add("cuts: no transform", "3", lambda: graded(pm.Normal("cuts", [-1.0, 0.0, 1.0])))
add("cuts: sorted", "3", lambda: graded(pt.sort(pm.Normal("cuts", [-1.0, 0.0, 1.0]))), "cuts")
add("cuts: one", "4", lambda: graded(normal("cut", 1), observed=y))
add("cuts: twenty levels", "4", lambda: graded(cuts(levels=20), observed=site))
add("cuts: alone", "1", lambda: graded(cuts(), np.zeros(ROWS)))
add("cuts: with groups", "1 + 40x1", lambda: graded(cuts(), effects()[g]))
add("cuts: sigma", "4", lambda: graded(cuts(), sigma=2.0))
add("cuts: sampled sigma", "3", lambda: graded([-1.0, 0.0, 1.0], sigma=sd()), beyond="sd")
add("cuts: gaps", "3", lambda: graded(pt.concatenate([[0.0], sd("gaps", 2).cumsum()])))
add(
    "cuts: a first and log gaps",
    "4",
    lambda: graded(pt.concatenate([normal("first", 1), pt.exp(normal("gaps", 2))]).cumsum()),
)
add("cuts: evenly spaced", "4", lambda: graded(normal("first") + sd() * np.arange(3)))
add("cuts: fixed ends", "3", lambda: graded(pt.stack([-1.0, pm.Uniform("middle", -1, 1), 1.0])))
add("cuts: Dirichlet", "3", lambda: graded(from_shares() * 4 - 2))
add("cuts: Dirichlet logits", "3", lambda: graded(pm.math.logit(from_shares())))
add("cuts: Dirichlet probits", "3", lambda: graded(pm.math.probit(from_shares())))
add(
    "cuts: a monotonic effect",
    "5",
    lambda: graded(cuts(), normal("b") * pt.concatenate([[0.0], from_shares()])[h % 4]),
    beyond="shares",
)


# Classes
def classes(logits):
    pm.Categorical("y", pm.math.softmax(logits, axis=-1), observed=level)


def slopes(classes=3):
    return normal("B", 3, classes)


ZEROS = np.zeros((ROWS, 1))
add("classes: no reference", "4", lambda: classes(normal("a", 4) + X @ slopes(4)))
add("classes: first", "3", lambda: classes(pt.concatenate([ZEROS, X @ slopes()], axis=1)))
add("classes: last", "0", lambda: classes(X @ pt.concatenate([slopes(), ZEROS[:3]], axis=1)))
add("classes: middle", "3", lambda: classes(X @ pt.zeros((3, 4))[:, [0, 2, 3]].set(slopes())))
add("classes: masked", "3", lambda: classes(X @ (slopes(4) * np.array([0, 1, 1, 1]))))
add("classes: subtracted", "3", lambda: classes((e := X @ slopes(4)) - e[:, :1]))
add("classes: by rows", "3", lambda: classes((normal("B", 4, 3) @ X.T).T))
add("classes: alone", "1", lambda: pm.Categorical("y", logit_p=normal("a", 4), observed=level))
add(
    "classes: stacked",
    "2",
    lambda: classes(pt.stack([0 * x, *(normal(f"a{k}") + normal(f"b{k}") * x for k in "123")]).T),
)
add(
    "classes: groups",
    "1 + 40x1",
    lambda: classes(normal("u", 40, 4, mu=normal("a", 4), sigma=sd("sd", 4))[g]),
)
add("classes: one scale", "3", lambda: classes(X @ (sd() * slopes(4))))
add("classes: zero sum", "3", lambda: classes(X @ pm.ZeroSumNormal("B", shape=(3, 4))))
add(
    "classes: zero-sum intercepts",
    "4",
    lambda: classes(pm.ZeroSumNormal("a", shape=4) + X @ slopes(4)),
)
add(
    "classes: a shared price",
    "1",
    lambda: classes(normal("a", 4) + normal("price") * np.column_stack([X, x])),
    beyond="price",
)
add(
    "classes: counts",
    "3",
    lambda: pm.Multinomial(
        "y", 3, pm.math.softmax(X @ slopes(4), axis=1), observed=3 * np.eye(4, dtype=int)[level]
    ),
)
