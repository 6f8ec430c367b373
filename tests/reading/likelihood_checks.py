"""A small regression to hang likelihoods on, and the comparison of a reading with the model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from pymc_augment.reading.evaluate import evaluate
from pymc_augment.reading.likelihood.distributions import read_likelihood
from pymc_augment.reading.outcomes import CUTPOINTS

ROWS, LEVELS = 7, 4


def _rows(count):
    rng = np.random.default_rng(count)
    index = np.arange(count)
    X, x = rng.normal(size=(count, 3)), rng.normal(size=count)
    return {"X": X, "x": x, "group": index % 3, "outcome": index % 2}


def _constant(name, value):
    return pt.constant(value)


class Regression(pm.Model):
    """Data and variables with no likelihood. With containers, no length is known statically."""

    def __init__(self, containers=False):
        super().__init__(coords={"cut_dim": range(LEVELS - 1), "level": range(LEVELS)})
        self.containers = containers
        wrap = pm.Data if containers else _constant
        with self:
            self.X, self.x, self.group, self.y = (wrap(*item) for item in _rows(ROWS).items())
            self.a = pm.Normal("a")
            self.beta = pm.Normal("beta", shape=3)
            self.u = pm.Normal("u", shape=3)
            self.scale = pm.HalfNormal("scale")
            if containers:
                self.cuts = pm.Normal("cuts", dims="cut_dim")
                self.B = pm.Normal("B", shape=(3, self.dim_lengths["level"]))
            else:
                self.cuts = pm.Normal("cuts", shape=LEVELS - 1)
                self.B = pm.Normal("B", shape=(3, LEVELS))
        self.eta = self.a + self.X @ self.beta
        self.logits = self.X @ self.B

    def resize(self, count):
        pm.set_data(_rows(count), model=self)


def t_cdf(x, nu):
    return pt.exp(pm.logcdf(pm.StudentT.dist(nu), x))


def differences(below):
    parts = [below[..., :1], below[..., 1:] - below[..., :-1], 1 - below[..., -1:]]
    return pt.concatenate(parts, axis=-1)


def draw_values(model, seed=0, skip=None):
    """Random values: positive where the prior is, and increasing along vectors."""
    rng, values = np.random.default_rng(seed), {}
    for rv in (rv for rv in model.free_RVs if rv is not skip):
        shape = np.shape(evaluate([rv], values)[0])
        value = rng.normal(0, 0.7, shape)
        if type(model.rvs_to_transforms[rv]).__name__ == "LogTransform":
            value = np.exp(value)
        values[rv] = np.asarray(np.sort(value) if len(shape) == 1 else value, rv.dtype)
    return values


def rebuilt_parameters(likelihood, values):
    """The distribution's parameters, from the reading alone."""
    graphs = {"eta": likelihood.etas[0], **likelihood.shapes, **likelihood.givens}
    found = dict(zip(graphs, evaluate(list(graphs.values()), values), strict=True))
    eta, cutpoints, trials = map(found.get, ("eta", CUTPOINTS, "trials"))
    dispersion = found.get("nu", found.get("alpha"))
    assert np.ndim(dispersion) == 0
    if likelihood.outcome == "poisson":
        return [np.exp(eta)]
    if likelihood.outcome == "negative binomial":
        return [dispersion, dispersion / (dispersion + np.exp(eta))]
    if likelihood.outcome in ("categorical", "multinomial"):
        return [special.softmax(eta, axis=-1)]
    cdfs = {"probit": special.ndtr, "logit": special.expit}
    cdf = cdfs.get(likelihood.link, lambda x: stats.t.cdf(x, dispersion))
    if likelihood.outcome == "ordered":
        assert cutpoints.ndim <= 1 + np.ndim(eta)  # They may differ by row.
        return [np.diff(cdf(cutpoints - np.asarray(eta)[..., None]), prepend=0, append=1)]
    if likelihood.rv.owner.op.name == "categorical":
        return [np.stack([cdf(-eta), cdf(eta)], axis=-1)]
    return [cdf(eta)] if trials is None else [trials, cdf(eta)]


def assert_read(model, outcome, link, rv=None, resize=True):
    """Read once, then compare at other values and, with containers, on other rows."""
    rv = model.observed_RVs[0] if rv is None else rv
    likelihood = read_likelihood(rv, draw_values(model))
    assert (likelihood.outcome, likelihood.link) == (outcome, link)
    for seed in (1, 2):
        if seed == 2 and resize and getattr(model, "containers", False):
            model.resize(11)
        values = draw_values(model, seed)
        rebuilt = rebuilt_parameters(likelihood, values)
        own = evaluate(rv.owner.op.dist_params(rv.owner), values)[-len(rebuilt) :]
        for ours, theirs in zip(rebuilt, own, strict=True):
            assert np.isfinite(theirs).all()
            # PyTensor takes some constants, such as sqrt(2), in single precision.
            np.testing.assert_allclose(np.broadcast_to(ours, theirs.shape), theirs, 2e-6, 1e-7)
    return likelihood
