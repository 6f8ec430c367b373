"""Small models with indicators, local scales and fields, as programs whose posterior is known."""

import numpy as np

from tests.small_models import BINARY, CLASS, COUNT, DESIGN, ITEM, LEVEL, TRIALS, X

_RNG = np.random.default_rng(0)
# The first two columns are nearly the same, and none is centred.
COLUMNS = np.column_stack([X, X + 0.3 * _RNG.normal(size=12), 0.3 + _RNG.normal(size=(12, 3))])
WIDE = 0.3 + _RNG.normal(size=(4, 6))
MEASURED = X + 0.6 * _RNG.normal(size=12)
TIME = np.array([0, 0, 1, 1, 1, 3, 3, 4, 4, 5, 5, 5])  # Nothing is seen at time 2.
AREA = np.array([0, 1, 1, 0, 3, 3, 0, 4, 5, 4, 3, 5])
# A ring of four areas, of which one has no data, and two areas apart from them.
MAP = np.zeros((6, 6), int)
MAP[[0, 1, 2, 3, 4], [1, 2, 3, 0, 5]] = 1
MAP += MAP.T


def spike_and_slab(m):
    beta = m.indicator("include", 0.4, 4) * m.normal("beta", 0, 1.5, 4)
    m.binary("logit", m.flat("a") + COLUMNS[:, :4] @ beta, BINARY, np.full(12, 2))


def narrow_or_wide(m):
    include = m.indicator("include", m.beta("share", 2, 2), 3)
    beta = m.normal("beta", 0, m.math.where(include, m.log_normal("slab"), 0.1), 3)
    m.binary("probit", m.normal("a") + COLUMNS[:, :3] @ beta, BINARY)


def switched_sets(m):
    """Indicators for several columns each, over a slab that has a mean and heavy tails."""
    include = m.indicator("include", 0.5, 2)[np.array([0, 1, 0, 1])]
    beta = include * (0.3 + m.student("beta", 5, 0.4, 4))
    m.poisson(COLUMNS[:, :4] @ beta + m.normal("u", 0, m.log_normal("sd", -1), 3)[ITEM], COUNT)


def _local(m, size, tag=""):
    return m.log_normal(f"tau{tag}", -1) * m.log_normal(f"local{tag}", 0, 1, size)


def local_scales(m):
    beta = m.normal("z", size=5) * _local(m, 5)
    m.binomial(m.normal("a") + COLUMNS @ beta, TRIALS, COUNT)


def regularised(m):
    scales, slab = _local(m, 5), m.log_normal("slab", -0.5)
    beta = m.normal("beta", 0, scales * (slab / (slab + scales**2)) ** 0.5, 5)
    m.ordered("probit", COLUMNS @ beta, m.cutpoints("cut", 3), LEVEL)


def scaled_by_the_noise(m):
    sigma = m.log_normal("sigma", 0, 0.3)
    beta = m.normal("beta", 0, sigma * _local(m, 5), 5)
    m.observe("Normal", MEASURED, m.normal("a") + COLUMNS @ beta, sigma)


def shares_of_variance(m):
    explained, shares = m.beta("explained", 2, 4), m.simplex("shares", 1.5, 5)
    beta = m.normal("z", size=5) * (shares * explained / (1 - explained)) ** 0.5
    m.binary("logit", m.normal("a") + COLUMNS @ beta, BINARY, np.full(12, 2))


def switched_classes(m):
    etas = [
        COLUMNS[:, 1:3] @ (m.indicator(f"in{k}", 0.5, 2) * m.normal(f"b{k}", size=2)) for k in "01"
    ]
    m.softmax([None, *etas], CLASS)


def wide_ridge(m):
    eta = m.flat("a") + WIDE @ m.normal("beta", 0.2, m.log_normal("sd", -1), 6)
    m.binomial(eta, np.array([4, 5, 0, 6]), np.array([1, 4, 0, 1]))


def wide_with_a_kink(m):
    """A prior mean that is sometimes exactly zero."""
    beta = m.normal("beta", m.math.maximum(m.normal("mean"), 0), 0.5, 6)
    m.observe("Normal", MEASURED[:4], WIDE @ beta, 0.7)


def wide_local(m):
    m.poisson(m.flat("a") + WIDE[:, :5] @ (m.normal("z", size=5) * _local(m, 5)), COUNT[:4])


def drifting_walk(m):
    level = m.walk("level", m.normal("drift", 0, 0.3), m.log_normal("sd", -0.7), 6)
    m.binomial(level[TIME] + m.column(X) * m.normal("b"), TRIALS, COUNT)


def local_level(m):
    level = m.walk("level", 0.1, m.log_normal("sd", -0.7), 6)
    m.observe("Normal", MEASURED, level[TIME] + m.column(X) * m.normal("b"), m.log_normal("sigma"))


def autoregressive_slope(m):
    series = m.autoregression("series", m.normal("rho", 0.3, 0.3), m.log_normal("sd", -1), 6)
    m.binary("probit", m.normal("a") + m.column(X) * series[TIME], BINARY)


def summed_twice(m):
    curve = m.math.cumsum(m.math.cumsum(m.normal("z", size=6), 0), 0) * m.log_normal("sd", -2)
    m.poisson(curve[TIME] + DESIGN @ m.normal("beta", size=2), COUNT)


def volatility(m):
    level = m.walk("level", 0.0, m.log_normal("sd", -1.5), 6)
    m.observe("Normal", MEASURED, m.normal("mean"), m.math.exp(level[TIME] / 2))


def disease_map(m):
    """BYM2, on a map in two parts."""
    share, sd = m.beta("share", 2, 2), m.log_normal("sd", -0.7, 0.3)
    field = m.intrinsic("field", MAP, seen_at=sd * share**0.5)
    mixed = share**0.5 * field + (1 - share) ** 0.5 * m.normal("noise", size=6)
    m.poisson(m.normal("a") + (sd * mixed)[AREA], COUNT)


def centred_map(m):
    field = m.intrinsic("field", MAP, m.log_normal("sigma", -1, 0.2))
    m.binomial(m.flat("a") + field[AREA], TRIALS + 2, COUNT + 1)


def proper_map(m):
    alpha = 2 * m.beta("alpha", 3, 2) - 1
    field = m.conditional("field", m.normal("a"), MAP, alpha, m.log_normal("tau"))
    m.poisson(field[AREA], COUNT)


SHRUNK = [spike_and_slab, narrow_or_wide, switched_sets, local_scales, regularised]
SHRUNK += [scaled_by_the_noise, shares_of_variance, switched_classes, wide_ridge, wide_local]
SHRUNK += [wide_with_a_kink]
FIELDS = [drifting_walk, local_level, autoregressive_slope, summed_twice, volatility]
FIELDS += [disease_map, centred_map, proper_map]
