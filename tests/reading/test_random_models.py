"""Random predictors and priors are read exactly, or refused if something in them is not linear."""

from itertools import count

import numpy as np
import pymc as pm
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import pymc_augment as pma
from tests.reading.model_checks import assert_agrees, select


class Writer:
    """Writes a model's variables and data, with the choices that Hypothesis draws."""

    def __init__(self, draw):
        self.draw, self.rng = draw, np.random.default_rng(draw(st.integers(0, 99)))
        self.names = (f"v{number}" for number in count())
        self.coefficients, self.linear = [], True

    def pick(self, options):
        return self.draw(st.sampled_from(list(options)))

    def length(self):
        return self.pick([3, 1, 2, 10, 36])

    def data(self, values):
        contained = self.draw(st.booleans())
        return pm.Data(next(self.names), values) if contained else pt.constant(values)

    def numbers(self, *shape):
        return self.data(self.rng.normal(size=shape) / np.sqrt(shape[-1] if shape[1:] else 1))

    def index(self, length, levels):
        return self.data(self.rng.integers(-levels, levels, length))

    def scale(self, *shape):
        write = self.pick(SCALES)
        return SCALES[write](next(self.names), shape)

    def position(self, length):
        return pm.DiscreteUniform(next(self.names), 0, length)

    def mask(self, length):
        if self.draw(st.booleans()):
            return pm.Bernoulli(next(self.names), 0.5, shape=length).astype(bool)
        return self.numbers(length) > pm.Uniform(next(self.names), -1, 1)

    def vector(self, length, depth):
        if depth == 0 or self.draw(st.integers(0, 5)) == 5:
            rv = PRIORS[self.pick(PRIORS)](self, next(self.names), length)
            self.coefficients.append(rv)
            return rv
        if self.draw(st.integers(0, 11)) == 11:
            self.linear = False
            return NOT_LINEAR[self.pick(NOT_LINEAR)](self.vector(length, depth - 1))
        rules = SAMPLED if self.draw(st.integers(0, 3)) == 3 else LINEAR
        return rules[self.pick(rules)](self, length, lambda n=length: self.vector(n, depth - 1))


SCALES = {
    "fixed": lambda name, shape: pt.full(shape, 0.7),
    "sd": lambda name, shape: pm.HalfNormal(name, 0.5, shape=shape),
    "precision": lambda name, shape: pm.Gamma(name, 4, 1, shape=shape) ** -0.5,
    "log": lambda name, shape: pt.exp(pm.Normal(name, -1, 1, shape=shape)),
    "entry": lambda name, shape: pm.Uniform(name, 0, 1, shape=(2, *shape))[1],
}
PRIORS = {
    "normal": lambda w, name, n: pm.Normal(name, w.numbers(n) / 3, w.scale(), shape=n),
    "local": lambda w, name, n: pm.Normal(name, 0, w.scale(n)),
    "nested": lambda w, name, n: pm.Normal(name, w.vector(2, 0)[w.index(n, 2)], w.scale(), shape=n),
    "flat": lambda w, name, n: pm.Flat(name, shape=n),
    "student": lambda w, name, n: pm.StudentT(name, 4, mu=0.1, sigma=w.scale(), shape=n),
    "laplace": lambda w, name, n: pm.Laplace(name, 0, w.scale(), shape=n),
    "correlated": lambda w, name, n: pm.MvNormal(name, np.zeros(n), w.scale() * (np.eye(n) + 0.3)),
    "zero sum": lambda w, name, n: (
        pm.ZeroSumNormal(name, w.scale(), shape=n) if n > 1 else pm.Normal(name, shape=n)
    ),
}


def _sparse(w, n, below):
    matrix = sparse.random(n, k := w.length(), 0.3, "csr", random_state=w.rng)
    return ps.dot(matrix, below(k))


def _mixed(w, n, below):
    effects = below(12).reshape((6, 2)) @ (w.numbers(2, 2) * w.scale(2))
    return (effects[w.index(n, 6)] * w.numbers(n, 2)).sum(axis=1)


LINEAR = {
    "index": lambda w, n, below: below(k := w.length())[w.index(n, k)],
    "add": lambda w, n, below: below() + below(),
    "dot": lambda w, n, below: w.numbers(n, k := w.length()) @ below(k),
    "dot from the left": lambda w, n, below: below(k := w.length()) @ w.numbers(n, k).T,
    "product and sum": lambda w, n, below: (w.numbers(n, k := w.length()) * below(k)).sum(-1),
    "einsum": lambda w, n, below: pt.einsum("ji,j->i", w.numbers(n, 3).T, below(3)),
    "sparse": _sparse,
    "mixed": _mixed,
    "column": lambda w, n, below: below() * w.numbers(n),
    "scale": lambda w, n, below: w.scale() * below(),
    "divide": lambda w, n, below: below() / (1 + w.scale(n)),
    "decay": lambda w, n, below: below() * pt.exp(-w.scale() * w.numbers(n) ** 2),
    "offset": lambda w, n, below: w.numbers(n) - below(),
    "scalar": lambda w, n, below: below(w.length())[0] + below(),
    "twice": lambda w, n, below: (v := below()) - v[w.index(n, n)] / 2,
    "centre": lambda w, n, below: (v := below()) - v.mean() / 2,
    "slice": lambda w, n, below: below(2 * n)[::-2],
    "matrix": lambda w, n, below: below(2 * n).reshape((2, n)).T.sum(axis=1),
    "join": lambda w, n, below: pt.concatenate([below(2), [0.0], below()])[w.index(n, n + 3)],
    "set": lambda w, n, below: below()[:1].set(below(1)),
    "increment": lambda w, n, below: below()[w.index(3, n)].inc(below(3)),
    "switch": lambda w, n, below: pt.switch(w.numbers(n) > 0, below(), below()),
    "cumsum": lambda w, n, below: below().cumsum() / n,
}
# Linear given a variable that sets a length, a mask or a switch.
SAMPLED = {
    "slices": lambda w, n, below: pt.join(0, below()[: (k := w.position(n))], below()[k:]),
    "full": lambda w, n, below: pt.join(0, pt.full(k := w.position(n), below(1)[0]), below()[k:]),
    "repeat": lambda w, n, below: pt.repeat(below(2), pt.stack([k := w.position(n), n - k])),
    "set a slice": lambda w, n, below: below()[: w.position(n)].set(below(1)[0]),
    "a length": lambda w, n, below: below() * w.numbers(n)[w.position(n) :].shape[0] / n,
    "a count": lambda w, n, below: below() * pt.ones_like(w.numbers(n)[w.mask(n)]).sum() / n,
    "a masked sum": lambda w, n, below: below() + below()[w.mask(n)].sum() / n,
    "mask": lambda w, n, below: below() * w.mask(n),
    "switch": lambda w, n, below: pt.switch(w.mask(n), below(), below()),
    "change point": lambda w, n, below: pt.switch(np.arange(n) < w.position(n), below(), 0),
}
NOT_LINEAR = {
    "kink": lambda v: pt.maximum(v, 0),
    "switch": lambda v: pt.switch(v > 0.1, 0, v),
    "tanh": pt.tanh,
    "product": lambda v: v * v[::-1],
    "largest": lambda v: v - v.max(),
    "sort": pt.sort,
}
LIKELIHOODS = {
    "logit": lambda eta, y: pm.Bernoulli("y", logit_p=eta / 4, observed=y % 2),
    "t": lambda eta, y: pm.Bernoulli("y", pma.t_link(eta, 3), observed=y % 2),
    "poisson": lambda eta, y: pm.Poisson("y", 2 * pt.exp(eta / 4), observed=y),
    "exposure": lambda eta, y: pm.Poisson(
        "y",
        np.r_[1, y[1:]] * (1 + pm.Bernoulli("z", 0.5, shape=y.size)) * pt.exp(eta / 4),
        observed=y,
    ),
    "trials": lambda eta, y: pm.Binomial(
        "y", 2 + pm.Poisson("n", 3, shape=y.size), logit_p=eta / 4, observed=y
    ),
    "ordered": lambda eta, y: pm.OrderedLogistic(
        "y", eta / 4, pm.Normal("first") + pm.HalfNormal("gaps", shape=2).cumsum(), observed=y
    ),
}


def check(draw):
    with pm.Model() as model:
        writer = Writer(draw)
        rows = writer.pick([40, 1, 7, 120])
        eta = writer.vector(rows, writer.pick([2, 1, 3]))
        LIKELIHOODS[writer.pick(LIKELIHOODS)](eta, writer.rng.integers(3, size=rows))
    others = [rv.name for rv in model.free_RVs if rv not in writer.coefficients]
    selection = select(model, without=[name for name in others if draw(st.booleans())])
    assert_agrees(selection)
    gaussians = {rv for component in selection.components for rv in component.part.gaussians}
    if writer.linear:
        # A coefficient may have been overwritten or sliced away, and then has no reason.
        assert gaussians
        assert not selection.reasons.keys() & set(writer.coefficients), selection.reasons


@settings(max_examples=60)
@given(st.data())
def test_read_exactly_or_refused(data):
    check(data.draw)


@pytest.mark.slow
@settings(max_examples=1000)
@given(st.data())
def test_many_more_are_read_exactly_or_refused(data):
    check(data.draw)
