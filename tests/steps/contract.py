"""Small models of each kind, and ways to compare chains, for the tests of PyMC's contract."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_augment.reading.start import starting_point


def simulate(rows=60, groups=5, seed=0):
    """Return a design, group labels and a latent response."""
    rng = np.random.default_rng(seed)
    X, group = rng.normal(size=(rows, 2)), np.arange(rows) % groups
    return X, group, X @ [0.8, -0.5] + 0.3 * np.cos(group) + rng.normal(size=rows)


def dense(**size):
    X, _, latent = simulate(**size)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2, shape=2)
        p = pm.math.invprobit(pm.Data("X", X) @ beta)
        pm.Bernoulli("y", p, observed=pm.Data("outcome", (latent > 0).astype(int)))
    return model


def ordered(initval=(-1.0, 0.0, 1.0), transform=pm.distributions.transforms.ordered):
    X, _, latent = simulate()
    initval = None if initval is None else np.array(initval)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2, shape=2)
        cutpoints = pm.Normal(
            "cutpoints", 0, 3, shape=3, default_transform=transform, initval=initval
        )
        level = np.digitize(latent, [-1, 0, 1])
        pm.OrderedProbit("y", X @ beta, cutpoints, observed=level, compute_p=False)
    return model


def grouped(groups=45, **size):
    """Enough groups to be a factor; the few of `counts` become dense columns."""
    X, group, latent = simulate(groups=groups, **size)
    with pm.Model(coords={"group": range(groups)}) as model:
        beta, sd = pm.Normal("beta", 0, 2, shape=2), pm.HalfNormal("sd")
        eta = pm.Data("X", X) @ beta + pm.Normal("u", 0, sd, dims="group")[pm.Data("index", group)]
        pm.Bernoulli("y", logit_p=eta, observed=pm.Data("outcome", (latent > 0).astype(int)))
    return model


def counts():
    X, group, latent = simulate()
    with pm.Model() as model:
        beta, u = pm.Normal("beta", 0, 2, shape=2), pm.Normal("u", 0, pm.HalfNormal("sd"), shape=5)
        pm.Poisson("y", pm.math.exp(X @ beta + u[group]), observed=np.exp(latent).astype(int))
    return model


def with_context():
    """No step of ours takes ``decay`` or ``nu``, which pass through a Bessel function."""
    X, _, latent = simulate()
    with pm.Model() as model:
        nu, decay = pm.Gamma("nu", 4, 0.5), pm.HalfNormal("decay")
        beta = pm.StudentT("beta", nu=1 + pt.log(pt.i0(nu)), shape=2)
        eta = beta[0] * X[:, 0] + beta[1] / pt.i0(decay * X[:, 1])
        pm.Bernoulli("y", pm.math.invprobit(eta), observed=latent > 0)
    return model


def two_likelihoods():
    X, _, latent = simulate()
    with pm.Model() as model:
        pm.Bernoulli("y", pm.math.invprobit(pm.Normal("a") * X[:, 0]), observed=latent > 0)
        pm.Poisson("n", pm.math.exp(pm.Normal("b") * X[:, 1]), observed=np.exp(latent).astype(int))
    return model


def advance(step, point, draws, first=0, tune=60):
    """Continue a chain from draw ``first``, and return its last point and all that it reported.

    Other steps' variables are moved along a fixed path, as if they had been sampled.
    """
    owned, rows = {value.name for value in step.vars}, []
    for draw in range(first, first + draws):
        if draw == tune:
            step.stop_tuning()
        point = point | {
            name: np.full_like(point[name], np.sin(draw // 2)) for name in point.keys() - owned
        }
        point, [stats] = step.step(point)
        rows.append(np.hstack([*point.values(), *stats.values()]))
    return point, np.array(rows)


def chain(model, step, draws=90, tune=60, seed=0):
    """Start a chain as pm.sample would, and return its last point and all that it reported."""
    step.set_rng(np.random.default_rng(seed))
    return advance(step, starting_point(model), draws, tune=tune)


def sample(model, step, **options):
    """Run pm.sample briefly and quietly."""
    defaults = {"draws": 30, "tune": 60, "chains": 2, "cores": 1, "random_seed": 0}
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return pm.sample(step=step, model=model, **defaults | quiet | options)


def assert_same_posterior(first, second):
    for name, draws in first.posterior.data_vars.items():
        np.testing.assert_array_equal(draws, second.posterior[name])
        assert np.unique(draws[0]).size > 1
