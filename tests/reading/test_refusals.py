"""A model that cannot be sampled exactly is refused, with the variable and the cause."""

import numpy as np
import pymc as pm
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
from pymc.distributions.transforms import ordered
from scipy import sparse

import pymc_augment as pma
from pymc_augment.errors import UnsupportedModelError
from tests.reading.spellings import (
    ROWS,
    X,
    beta,
    build,
    classes,
    count,
    cuts,
    effects,
    g,
    graded,
    latent,
    level,
    normal,
    one_hot,
    probit,
    sd,
    x,
    y,
)


def spoiled(values, value, *place):
    values = np.array(values, float)
    values[place] = value
    return values


def after_set_data(write, **data):
    eta = write()
    pm.set_data(data)
    return eta


def minibatch():
    probit(pm.Minibatch(X, batch_size=20) @ beta(), y[:20])


def flat(*shape):
    return pm.Flat("b", shape=shape)


NAN, MANY = spoiled(X, np.nan, 17, 2), np.linspace(0, 1, 6000)[:, None]
KERNEL = pm.gp.cov.ExpQuad(1, ls=1.0)
REFUSALS = {
    "rounding": ("'beta'.*cast", lambda: (X @ beta()).astype("int64")),
    "a kink in many coefficients": (
        "'b'.*maximum.*more than 32",
        lambda: pt.maximum(np.tile(X, 12) @ normal("b", 36), -50),
    ),
    "a Potential": (
        "'beta'.*Potential 'lasso'",
        lambda: [probit(X @ (b := beta())), pm.Potential("lasso", -abs(b).sum())],
    ),
    "a Potential on the predictor": (
        "'beta'.*Potential 'p'",
        lambda: [probit(e := X @ beta()), pm.Potential("p", pt.switch(e[0] > 50, -np.inf, 0))],
    ),
    "a second likelihood": (
        "'beta'.*'v'.*Gumbel",
        lambda: [probit(e := X @ beta()), pm.Gumbel("v", e, 1, observed=x)],
    ),
    "a child": (
        "'beta'.*prior of 'child'",
        lambda: [probit(X @ (b := beta())), pm.Gumbel("child", b[0], 1)],
    ),
    "total_size": ("'beta'.*total_size", lambda: probit(X @ beta(), total_size=1000)),
    "a minibatch": ("'beta'.*minibatch", minibatch),
    "a lapse rate": (
        "'beta'.*lapse",
        lambda: pm.Bernoulli("y", 0.05 + 0.9 * pm.math.invprobit(X @ beta()), observed=y),
    ),
    "a latent zero mean": (
        "'beta'.*'present'.*zero",
        lambda: pm.Poisson(
            "y", pm.Bernoulli("present", 0.7, shape=ROWS) * pt.exp(X @ beta()), observed=count
        ),
    ),
    "a zero sum that the classes see": (
        "'a'.*several classes",
        lambda: classes(pm.ZeroSumNormal("a", shape=4) * np.column_stack([X, x])),
    ),
    "the wrong axis": (
        "'B'.*axis",
        lambda: pm.Categorical("y", pm.math.softmax(X @ normal("B", 3, 4), axis=0), observed=level),
    ),
    "NaN": ("'beta'.*NaN at row 17, column 2", lambda: NAN @ beta()),
    "NaN in a product": ("'beta'.*NaN at row 17, column 2", lambda: (NAN * beta()).sum(1)),
    "NaN, transposed": ("'beta'.*NaN at row 17, column 2", lambda: beta() @ NAN.T),
    "NaN in einsum": ("'beta'.*NaN at row 17, column 2", lambda: pt.einsum("ij,j->i", NAN, beta())),
    "NaN by set_data": (
        "'beta'.*'X'.*NaN at row 17, column 2",
        lambda: after_set_data(lambda: pm.Data("X", X) @ beta(), X=NAN),
    ),
    "NaN in a sparse design": (
        "'beta'.*NaN at row 17, column 2",
        lambda: ps.dot(sparse.csc_matrix(NAN), beta()),
    ),
    "inf in a column": ("'b'.*inf at row 5", lambda: normal("b") * spoiled(x, np.inf, 5)),
    "inf in a slope": ("'u'.*inf at row 5", lambda: normal("u", 40)[g] * spoiled(x, -np.inf, 5)),
    "a column of zeros divides": ("'b'.*inf at row 5", lambda: normal("b") / spoiled(x, 0, 5)),
    "NaN in an offset": ("'y'.*offset.*NaN at row 17", lambda: X @ beta() + NAN[:, 2]),
    "NaN in a prior": ("'b'.*mean.*NaN", lambda: X @ pm.Normal("b", [0, np.nan, 0])),
    "a negative scale": ("'b'.*scale", lambda: X @ pm.Normal("b", 0, [1.0, -1, 1])),
    "a singular covariance": (
        "'b'.*positive definite",
        lambda: X @ pm.MvNormal("b", np.zeros(3), np.ones((3, 3))),
    ),
    "no jitter": ("jitter", lambda: latent(KERNEL, x[:, None], jitter=0.0)),
    "a negative exposure": (
        "'y'.*NaN at row 5",
        lambda: pm.Poisson("y", spoiled(1 + y, -1, 5) * pt.exp(X @ beta()), observed=count),
    ),
    "a count with no exposure": (
        "'y'.*row 5.*zero exposure",
        lambda: pm.Poisson("y", spoiled(1 + y, 0, 5) * pt.exp(X @ beta()), observed=1 + count),
    ),
    "a negative count": (
        "'y'.*count -1",
        lambda: pm.Poisson("y", pt.exp(normal("a")), observed=-y),
    ),
    "too many successes": (
        "'y'.*more than its trials",
        lambda: pm.Binomial("y", 2, logit_p=X @ beta(), observed=count),
    ),
    "binary from 1": ("'y'.*start at 1", lambda: probit(X @ beta(), y + 1)),
    "signs": ("'y'.*label -1", lambda: probit(X @ beta(), 2 * y - 1)),
    "levels from 1": ("'y'.*start at 1", lambda: graded(cuts(), observed=level + 1)),
    "classes from 1": (
        "'y'.*start at 1",
        lambda: pm.Categorical("y", logit_p=normal("a", 4), observed=level + 1),
    ),
    "unordered constants": ("'y'.*not ordered", lambda: graded([0.0, -1.0, 1.0])),
    "an unordered start": (
        "'y'.*not ordered",
        lambda: graded(pm.Normal("cuts", shape=3, transform=ordered, initval=[1, 0, 2])),
    ),
    "an index too high": ("'u'.*out of range", lambda: effects()[g + 1]),
    "an index too low": ("'u'.*out of range", lambda: effects()[pm.Data("g", g - 41)]),
    "an index into a scale": ("'u'.*out of range", lambda: normal("u", ROWS, sigma=sd("sd", 9)[g])),
    "an index into another step's": (
        "'u'.*out of range",
        lambda: X @ beta() + pm.Bernoulli("u", 0.5, shape=9)[g],
    ),
    "an index in a count's mean": (
        "'u'.*out of range",
        lambda: pm.Poisson("y", pt.exp(effects()[g + 1]), observed=count),
    ),
    "too few coefficients": ("'b'.*shape", lambda: pm.Data("X", X) @ normal("b", 2)),
    "too few rows": (
        "'y'.*shape",
        lambda: after_set_data(lambda: pm.Data("X", X) @ beta(), X=X[:9]),
    ),
    "no rows": ("'beta'.*no rows", lambda: probit(X[:0] @ beta(), y[:0])),
    "flat and collinear": ("'b'.*improper.*rank", lambda: np.hstack([X, X[:, :1]]) @ flat(4)),
    "flat dummies": ("'a', 'b'.*improper.*rank", lambda: pm.Flat("a") + one_hot @ flat(40)),
    "flat and separated": ("'b'.*improper.*separated", lambda: probit(X @ flat(3), X[:, 0] > 0)),
    "flat with no reference": ("'b'.*improper", lambda: classes(X @ flat(3, 4))),
    "flat and common to the classes": ("'b'.*improper", lambda: classes(flat() + normal("a", 4))),
    "flat with an empty group": ("'b'.*improper", lambda: flat(3)[level % 2]),
    "flat beside flat cut-points": ("improper", lambda: graded(cuts(pm.Flat), flat() + 0 * x)),
    "too many columns": (
        r"'b'.*6,000.*limit is 5,000.*GB",
        lambda: np.ones((ROWS, 6000)) @ pm.Flat("b", shape=6000),
    ),
    "too many points": (r"'f_rotated_'.*6,000.*limit.*GB", lambda: latent(KERNEL, MANY)[:ROWS]),
    "too many points, centred": (
        r"'f'.*6,000.*limit.*GB",
        lambda: latent(KERNEL, MANY, reparameterize=False)[:ROWS],
    ),
    "too many levels": (r"'y'.*150 levels.*GB", lambda: graded(cuts(levels=150))),
    "too many trials": (
        "'beta'.*PolyaGammaStep",
        lambda: pm.Binomial("y", 10**6, pm.math.invprobit(X @ beta()), observed=count),
    ),
}


BY_ROWS = {"too many trials", "a kink in many coefficients", "a second likelihood", "a lapse rate"}


@pytest.mark.parametrize("name", REFUSALS)
def test_refusal(name, leave_out_rows, without_sums):
    words, write = REFUSALS[name]
    model = build(write)
    if name in BY_ROWS:
        leave_out_rows(model)
    with pytest.raises(UnsupportedModelError, match=words):
        pma.auto_step(model)
