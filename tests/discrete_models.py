"""Small models with discrete unknowns, each also written in SciPy for an answer by enumeration.

A case returns its continuous variables' priors, and the log density of the rest: a function of one
value of the discrete variables, and of many draws from those priors along a first axis.
"""

from functools import cache
from itertools import product

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import collect_default_updates
from scipy import special, stats

ORDERED = pm.distributions.transforms.ordered
Y = np.array([-1.4, -0.9, 0.1, 1.1, 1.6])
X = np.array([-1.0, 0.5, 0.0, 1.0, -0.5])
COUNTS = np.array([4, 3, 5, 1, 0, 1])
SEEN = np.array([[0, 0, 0], [1, 0, 0], [0, 0, 0], [1, 1, 0]])
DRAWS = 2**16
CASES = {}


def case(**supports):
    """Register a case, with the shape and the values of each discrete variable."""

    def register(build):
        CASES[build.__name__] = build, supports
        return build

    return register


def normal(y, mean, sd=1.0):
    return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd)


def bernoulli(y, p):
    return special.xlogy(y, p) + special.xlog1py(1 - y, -p)


def poisson(y, rate):
    return special.xlogy(y, rate) - rate - special.gammaln(y + 1)


def gaussian(mean, sd, *shape):
    return lambda uniforms: stats.norm.ppf(uniforms(shape), mean, sd)


def beta(a, b, *shape):
    return lambda uniforms: stats.beta.ppf(uniforms(shape), a, b)


def gamma(a, rate, *shape):
    return lambda uniforms: stats.gamma.ppf(uniforms(shape), a) / rate


def dirichlet(a):
    return lambda uniforms: special.softmax(np.log(gamma(a, 1, *np.shape(a))(uniforms)), axis=-1)


def prior_draws(priors):
    """Return evenly spread draws from each prior, by a Sobol sequence."""
    columns = iter(stats.qmc.Sobol(12, bits=52, seed=0).random(DRAWS).T)

    def uniforms(shape):
        return np.column_stack([next(columns) for _ in np.ndindex(shape)]).reshape(DRAWS, *shape)

    return {key: draw(uniforms) for key, draw in priors.items()}


def _two_normals(y, centres, sd, **options):
    w, mean = pm.Dirichlet("w", [2.0, 1.0]), pm.Normal("mean", centres, sd, shape=2, **options)
    pm.Normal("y", mean[pm.Categorical("z", w, shape=5)], 0.7, observed=y)

    def rest(z, w, mean):
        # The means are drawn more widely than their prior, to reach data that conflict with it.
        reweighting = (normal(mean, centres, sd) - normal(mean, 0, 3)).sum(1)
        return reweighting + (np.log(w[:, z]) + normal(y, mean[:, z], 0.7)).sum(1)

    return {"w": dirichlet([2.0, 1.0]), "mean": gaussian(0, 3, 2)}, rest


@case(z=((5,), range(2)))
def uneven_priors():
    return _two_normals(Y, [-0.3, 0.5], 1.5)


@case(z=((5,), range(2)))
def far_apart():
    """Only a swap leads from one numbering of the components to the other."""
    return _two_normals(np.array([-4.0, -4.3, -3.8, 4.1, 3.9]), [-0.5, 0.5], 3.5)


@case(z=((5,), range(2)))
def ordered():
    priors, rest = _two_normals(Y, [0.5, 0.0], 1.5, transform=ORDERED, initval=[-1.0, 1.0])
    return priors, lambda z, w, mean: np.where(np.diff(mean)[:, 0] > 0, rest(z, w, mean), -np.inf)


@case(z=((5,), range(2)))
def no_signal():
    return _two_normals(np.zeros(5), [-0.3, 0.5], 1.0)


@case(z=((5,), range(2)))
def conflict():
    return _two_normals(Y + 3, [-0.5, 0.0], 0.8)


@case(z=((3,), range(3)))
def groups_of_rows():
    group, slope = np.array([0, 1, 1, 2, 0]), pm.Normal("slope", [-1, 0, 1], 0.7)
    z, sd = pm.Categorical("z", [0.2, 0.3, 0.5], shape=3), pm.Gamma("sd", 4, 4)
    pm.Normal("y", slope[z[group]] * X, sd, observed=Y)
    return (
        {"slope": gaussian([-1, 0, 1], 0.7, 3), "sd": gamma(4, 4)},
        lambda z, slope, sd: (
            np.log([0.2, 0.3, 0.5])[z].sum() + normal(Y, slope[:, z[group]] * X, sd[:, None]).sum(1)
        ),
    )


@case(z=((5,), range(2)))
def switch_with_a_regression():
    gate, high = pm.Normal("gate", shape=2), pm.Normal("high", 1, 0.5)
    z = pm.Bernoulli("z", logit_p=gate[0] + gate[1] * X)
    pm.Normal("y", pt.switch(z, high, -1), pt.switch(z, 0.5, 1), observed=Y)
    return {"gate": gaussian(0, 1, 2), "high": gaussian(1, 0.5)}, lambda z, gate, high: (
        bernoulli(z, special.expit(gate[:, :1] + gate[:, 1:] * X))
        + normal(Y, np.where(z, high[:, None], -1), np.where(z, 0.5, 1))
    ).sum(1)


@case(x_unobserved=((2,), range(2)))
def imputed():
    known = np.ma.masked_array([0, 0, 0, 1, 1], [0, 1, 0, 1, 0])
    with pytest.warns(UserWarning, match="missing"):
        x = pm.Bernoulli("x", pm.Beta("p", 2, 2), observed=known)
    pm.Normal("y", pt.stack([x, X], axis=1) @ pm.Normal("b", shape=2), observed=Y)

    def rest(x_unobserved, p, b):
        x = known.filled(0)
        x[known.mask] = x_unobserved
        return (bernoulli(x, p[:, None]) + normal(Y, b @ np.stack([x, X]))).sum(1)

    return {"p": beta(2, 2), "b": gaussian(0, 1, 2)}, rest


@case(z=((4,), range(2)))
def occupancy():
    z, p = (
        pm.Bernoulli("z", pm.Uniform("psi"), shape=4, initval=np.zeros(4, int)),
        pm.Beta("p", 2, 3),
    )
    pm.Bernoulli("y", z[:, None] * p, observed=SEEN)
    return (
        {"psi": beta(1, 1), "p": beta(2, 3)},
        lambda z, psi, p: (
            bernoulli(z, psi[:, None]).sum(1)
            + bernoulli(SEEN, z[:, None] * p[:, None, None]).sum((1, 2))
        ),
    )


@case(z=((6,), range(2)))
def presence_times_rate():
    rate = pm.Gamma("rate", 2, 2)
    pm.Poisson("y", pm.Bernoulli("z", 0.6, shape=6) * rate, observed=COUNTS // 2)
    return {"rate": gamma(2, 2)}, lambda z, rate: (
        bernoulli(z, 0.6) + poisson(COUNTS // 2, z * rate[:, None])
    ).sum(1)


@case(species=((2,), range(2)), z=((2, 3), range(2)))
def species_within_sites():
    y, psi = np.array([[0, 2, 0], [0, 0, 0]]), pm.Beta("psi", 2, 2)
    z = pm.Bernoulli("z", pm.Bernoulli("species", 0.7, shape=2)[:, None] * psi, shape=(2, 3))
    pm.Binomial("y", 2, z * pm.Beta("p", 2, 2), observed=y)
    return (
        {"psi": beta(2, 2), "p": beta(2, 2)},
        lambda species, z, psi, p: (
            bernoulli(species, 0.7).sum()
            + bernoulli(z, species[:, None] * psi[:, None, None]).sum((1, 2))
            + 2 * bernoulli(y / 2, z * p[:, None, None]).sum((1, 2))
        ),
    )


STICKY = np.array([[4.0, 1.0], [2.0, 3.0]])


def _hidden_chain(make_states, first=np.log([0.5, 0.5])):  # noqa: B008
    moves, mean = pm.Dirichlet("moves", STICKY), pm.Normal("mean", [-1, 1], 0.7)
    pm.Normal("y", mean[make_states(moves)], observed=Y)

    def rest(z, moves, mean):
        start = first[z[0]] if first is not None else np.log(moves[:, 0, z[0]])
        return start + np.log(moves[:, z[:-1], z[1:]]).sum(1) + normal(Y, mean[:, z]).sum(1)

    return {"moves": dirichlet(STICKY), "mean": gaussian([-1, 1], 0.7, 2)}, rest


@case(z=((5,), range(2)))
def chain_by_potential():
    def states(moves):
        z = pm.Categorical("z", [0.5, 0.5], shape=5)
        pm.Potential("chain", pt.log(moves[z[:-1], z[1:]]).sum())
        return z

    return _hidden_chain(states)


@case(z=((5,), range(2)))
def chain_by_scan():
    def dist(moves, size):
        def step(before, moves):
            state = pm.Categorical.dist(moves[before])
            return state, collect_default_updates([state])

        start = pt.as_tensor(0, dtype="int64")
        return pytensor.scan(step, outputs_info=[start], non_sequences=[moves], n_steps=5)[0]

    return _hidden_chain(lambda moves: pm.CustomDist("z", moves, dist=dist, dtype="int64"), None)


@case(z=((5,), range(2)))
def chain_of_pymc_extras():
    chain, first = pytest.importorskip("pymc_extras").DiscreteMarkovChain, np.array([0.8, 0.2])
    return _hidden_chain(
        lambda moves: chain("z", P=moves, init_dist=pm.Categorical.dist(first), shape=5),
        np.log(first),
    )


@case(z=((2, 2), range(3)))
def chains_that_only_rise():
    moves, y = np.array([[0.5, 0.3, 0.2], [0, 0.6, 0.4], [0, 0, 1]]), Y[[3, 0, 1, 4]].reshape(2, 2)
    z, step = pm.Categorical("z", [0.5, 0.3, 0.2], shape=(2, 2)), pm.Normal("step", 0.5, 0.5)
    pm.Potential("chain", pt.log(pt.as_tensor(moves))[z[:, 0], z[:, 1]])
    pm.Normal("y", step * z, observed=y)
    return (
        {"step": gaussian(0.5, 0.5)},
        lambda z, step: (
            np.log([0.5, 0.3, 0.2])[z].sum()
            + np.log(moves[z[:, 0], z[:, 1]]).sum()
            + normal(y, step[:, None, None] * z).sum((1, 2))
        ),
    )


@case(z=((4,), range(3)))
def chain_of_three_states():
    prior = 1 + 2 * np.eye(3)
    z, moves = pm.Categorical("z", np.ones(3) / 3, shape=4), pm.Dirichlet("moves", prior)
    pm.Potential("chain", pt.log(moves)[z[1:], z[:-1]].sum())
    pm.Normal("y", z - 1.0, observed=Y[1:])
    return {
        "moves": dirichlet(prior)
    }, lambda z, moves: np.log(moves[:, z[1:], z[:-1]]).sum(1) + normal(Y[1:], z - 1.0).sum()


LONGER = np.random.default_rng(0).poisson(np.repeat([3.0, 1.0], [9, 11]))


@case(k=((), range(20)))
def change_point():
    k, rate, time = pm.DiscreteUniform("k", 0, 19), pm.Gamma("rate", 2, 1, shape=2), np.arange(20)
    pm.Poisson("y", pt.switch(time <= k, rate[0], rate[1]), observed=LONGER)
    return {"rate": gamma(2, 1, 2)}, lambda k, rate: poisson(LONGER, rate[:, 1 * (time > k)]).sum(1)


@case(k=((), range(24)))
def change_in_a_mean():
    """Its rows all differ, so they are added up by running sums."""
    y, time = np.sin(np.arange(24.0) ** 2) + (np.arange(24) > 15), np.arange(24)
    mean = pm.Normal("mean", 0.5, 0.7, shape=2)
    pm.Logistic("y", mean[1 * (time > pm.DiscreteUniform("k", 0, 23))], 0.7, observed=y)
    return {"mean": gaussian(0.5, 0.7, 2)}, lambda k, mean: stats.logistic.logpdf(
        y, mean[:, 1 * (time > k)], 0.7
    ).sum(1)


@case(k=((), range(5)))
def knot():
    x, k, b = np.sort(X), pm.DiscreteUniform("k", 0, 4), pm.Normal("b", shape=2)
    pm.Normal("y", b[0] + b[1] * pt.maximum(x - pt.as_tensor(x)[k], 0), observed=Y)
    return {"b": gaussian(0, 1, 2)}, lambda k, b: normal(
        Y, b[:, :1] + b[:, 1:] * np.maximum(x - x[k], 0)
    ).sum(1)


@case(j=((), range(5)), k=((), range(6)))
def two_change_points():
    time, j = np.arange(6), pm.DiscreteUniform("j", 0, 4)
    k, rate = pm.DiscreteUniform("k", j + 1, 5), pm.Gamma("rate", 2, 1, shape=3)
    pm.Poisson("y", rate[1 * (time > j) + 1 * (time > k)], observed=COUNTS)
    return (
        {"rate": gamma(2, 1, 3)},
        lambda j, k, rate: (
            np.log((k > j) / (5 - j)) + poisson(COUNTS, rate[:, 1 * (time > j) + (time > k)]).sum(1)
        ),
    )


@case(k=((3,), range(4)))
def three_change_points():
    """No forest holds them, so each is drawn given the others."""
    time, k, step = np.arange(5), pm.DiscreteUniform("k", 0, 3, shape=3), pm.Normal("step", 1, 0.3)
    pm.Normal("y", step * (time[:, None] > k).sum(axis=1) - 1.5, observed=Y)
    return {"step": gaussian(1, 0.3)}, lambda k, step: normal(
        Y, step[:, None] * (time[:, None] > k).sum(1) - 1.5
    ).sum(1)


@case(n=((), range(5, 16)))
def trials():
    pm.Binomial("y", pm.DiscreteUniform("n", 2, 15), pm.Beta("p", 2, 3), observed=COUNTS[:3])
    return {"p": beta(2, 3)}, lambda n, p: stats.binom.logpmf(COUNTS[:3], n, p[:, None]).sum(1)


@case(n=((), range(5, 45)))
def population():
    n = pm.Poisson("n", pm.Gamma("mean", 6, 0.6), initval=0)
    pm.Binomial("y", n, pm.Beta("p", 2, 3), observed=COUNTS[:3])
    return {
        "mean": gamma(6, 0.6),
        "p": beta(2, 3),
    }, lambda n, mean, p: poisson(n, mean) + stats.binom.logpmf(COUNTS[:3], n, p[:, None]).sum(1)


@case()
def mixture():
    w, mean = pm.Dirichlet("w", [2.0, 1.0]), pm.Normal("mean", [-0.5, 0.5], 3.5)
    y = np.array([-4.0, -4.3, -3.8, 4.1, 3.9])
    pm.NormalMixture("y", w, mean, 0.7, observed=y)
    return {
        "w": dirichlet([2.0, 1.0]),
        "mean": gaussian([-0.5, 0.5], 3.5, 2),
    }, lambda w, mean: special.logsumexp(
        np.log(w[:, None]) + normal(y[:, None], mean[:, None], 0.7), 2
    ).sum(1)


@case()
def mixture_of_a_list():
    w, b = pm.Beta("w", 2, 2), pm.Normal("b")
    parts = [pm.Normal.dist(b * X, 0.5), pm.StudentT.dist(3, mu=np.zeros(5))]
    pm.Mixture("y", [w, 1 - w], parts, observed=Y)
    return {"w": beta(2, 2), "b": gaussian(0, 1)}, lambda w, b: np.log(
        w[:, None] * stats.norm.pdf(Y, b[:, None] * X, 0.5) + (1 - w[:, None]) * stats.t.pdf(Y, 3)
    ).sum(1)


@case(z=((3,), range(2)))
def vectors():
    y, roots = np.column_stack([Y, X])[::2], np.array([[[1, 0], [0.5, 1]], [[0.7, 0], [-0.3, 0.5]]])
    z, mean = (
        pm.Categorical("z", [0.4, 0.6], shape=3),
        pm.Normal("mean", [[-1], [1]], 0.5, shape=(2, 2)),
    )
    pm.MvNormal("y", mean[z], chol=pt.as_tensor(roots)[z], observed=y)

    def rest(z, mean):
        laws = (
            stats.multivariate_normal(row, roots[k] @ roots[k].T)
            for row, k in zip(y, z, strict=True)
        )
        return sum(
            np.log([0.4, 0.6])[k] + law.logpdf(mean[:, k]) for law, k in zip(laws, z, strict=True)
        )

    return {"mean": gaussian([[-1], [1]], 0.5, 2, 2)}, rest


def build(name):
    with pm.Model() as model:
        return model, *CASES[name][0]()


@cache
def exact(name):
    """Return each discrete variable's entries x values of probabilities, each continuous one's
    means and sds, and the effective size of the sample behind those.
    """
    (_, priors, rest), supports = build(name), CASES[name][1]
    draws = prior_draws(priors)
    every = [
        [np.reshape(entries, shape) for entries in product(values, repeat=int(np.prod(shape)))]
        for shape, values in supports.values()
    ]
    states = [dict(zip(supports, state, strict=True)) for state in product(*every)]
    with np.errstate(all="ignore"):
        weights = special.softmax([rest(**state, **draws) for state in states])
    by_state, by_draw = weights.sum(axis=1), weights.sum(axis=0)
    chances = {
        key: np.tensordot(by_state, [state[key][..., None] == values for state in states], 1)
        for key, (_, values) in supports.items()
    }
    means = {key: np.tensordot(by_draw, each, 1) for key, each in draws.items()}
    sds = {key: np.tensordot(by_draw, (draws[key] - means[key]) ** 2, 1) ** 0.5 for key in draws}
    assert by_draw @ by_draw < 1 / 300, "the reference is too rough"
    return chances, means, sds, 1 / (by_draw @ by_draw)
