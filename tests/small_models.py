"""Small regressions for the exactness tests: every family, crossed with every kind of predictor."""

from functools import cache, partial

import numpy as np

import pymc_augment as pma

X = np.array([-1.3, 0.4, 1.1, -0.2, 0.9, 1.8, -0.7, 0.1, 1.4, -1.0, 0.6, 0.3]) + 0.5
DESIGN = np.column_stack([np.ones(12), X])
# Group 2 has only ones, group 3 has one row, and group 4 has none.
GROUP = np.array([0, 0, 0, 0, 0, 2, 1, 1, 2, 1, 2, 3])
ITEM = np.array([0, 1, 2, 0, 1, 2, 0, 1, 0, 2, 1, 2])
BINARY = np.array([0, 1, 1, 0, 0, 1, 0, 0, 1, 1, 1, 0])
LEVEL = np.array([0, 2, 3, 1, 1, 3, 0, 1, 2, 1, 3, 0])
COUNT = np.array([0, 2, 3, 1, 0, 7, 0, 1, 4, 1, 5, 0])
TRIALS = np.array([2, 3, 4, 5, 0, 7, 3, 2, 4, 1, 5, 2])
CLASS = np.array([0, 1, 2, 0, 2, 2, 0, 1, 2, 1, 2, 0])
CLASS_COUNTS = np.column_stack([TRIALS - COUNT, COUNT // 2, COUNT - COUNT // 2])


def fixed(m, tag=""):
    return DESIGN @ m.normal(f"beta{tag}", 0, 1.5, 2)


def shifted(m, tag=""):
    """An offset and a prior mean, under which the simple scale move is wrong."""
    return DESIGN @ m.normal(f"beta{tag}", 0.7, 1.0, 2) + m.column(np.linspace(-1.5, 0.5, 12))


def flat(m, tag=""):
    return DESIGN @ m.flat(f"beta{tag}", 2)


def heavy_tailed(m, tag=""):
    return m.student(f"a{tag}", 3, 0.5) + m.column(X) * m.laplace(f"b{tag}", 0.4)


def ridge(m, tag=""):
    """A scale that belongs to the dense block."""
    return DESIGN @ m.normal(f"beta{tag}", 0.3, m.half_normal(f"sd{tag}"), 2)


def horseshoe(m, tag=""):
    scales = m.half_normal(f"sd{tag}") * m.half_cauchy(f"local{tag}", size=2)
    return DESIGN @ m.normal(f"beta{tag}", 0, scales, 2)


def centred(m, tag=""):
    effects = m.normal(f"u{tag}", m.normal(f"mu{tag}"), m.half_normal(f"sd{tag}"), 5)
    return effects[GROUP] + m.column(X) * m.normal(f"b{tag}")


def non_centred(m, tag=""):
    effects = m.normal(f"mu{tag}") + m.half_normal(f"sd{tag}") * m.normal(f"z{tag}", size=5)
    return effects[GROUP] + m.column(X) * m.normal(f"b{tag}")


def intercepts(m, tag=""):
    """A factor with no dense column beside it."""
    return m.normal(f"u{tag}", 0, m.half_normal(f"sd{tag}"), 4)[GROUP]


def crossed(m, tag=""):
    people = m.normal(f"u{tag}", 0, m.log_normal(f"sd_u{tag}"), 4)
    items = m.normal(f"v{tag}", 0, m.log_normal(f"sd_v{tag}"), 3)
    return m.normal(f"mu{tag}", 0.5) + people[GROUP] + 0.7 * items[ITEM]


def shared_scale(m, tag=""):
    """One scale behind two factors, which no sweep can integrate out."""
    sd = m.half_normal(f"sd{tag}")
    return m.normal(f"u{tag}", 0, sd, 4)[GROUP] + m.normal(f"v{tag}", 0, sd, 3)[ITEM]


def student_effects(m, tag=""):
    effects = m.student(f"u{tag}", 4, m.log_normal(f"sd{tag}", -0.5), 4)
    return m.normal(f"mu{tag}") + effects[GROUP]


def zero_sum(m, tag=""):
    effects = m.zero_sum(f"u{tag}", m.half_normal(f"sd{tag}", 1.5), 5)
    return fixed(m, tag) + effects[GROUP]


def correlated(m, tag=""):
    intercept, slope = m.correlated("u", 3)
    return m.normal("mu") + intercept[ITEM] + slope[ITEM] * m.column(X)


def padded(m, tag=""):
    """Only two of the three levels have a slope."""
    effects = m.normal(f"u{tag}", 0, m.log_normal(f"sd{tag}"), 5)
    return effects[ITEM] + effects[3 + ITEM % 2] * m.column(X * (ITEM < 2))


def _softmax(m, predictor, y, reference=True):
    m.softmax([predictor(m, "0"), None if reference else predictor(m, "1"), predictor(m, "2")], y)


def _ordered(link, m, predictor):
    m.ordered(link, predictor(m), m.cutpoints("cut", 3), LEVEL)


def _poisson(m, predictor):
    m.poisson(predictor(m), COUNT)


def _negative_binomial(m, predictor):
    m.negative_binomial(predictor(m), m.log_normal("alpha", 0.5, 0.8), COUNT)


def _logit(m, predictor):
    m.binary("logit", predictor(m), BINARY)


_categorical = partial(_softmax, y=CLASS)

FAMILIES = {
    "probit": (pma.AlbertChibStep, lambda m, p: m.binary("probit", p(m), BINARY)),
    "t": (pma.AlbertChibStep, lambda m, p: m.binary(2, p(m), BINARY)),
    "ordered probit": (pma.AlbertChibStep, partial(_ordered, "probit")),
    "ordered t": (pma.AlbertChibStep, partial(_ordered, 2)),
    "KS logit": (pma.HolmesHeldStep, _logit),
    "KS ordered": (pma.HolmesHeldStep, partial(_ordered, "logit")),
    "KS categorical": (pma.HolmesHeldStep, _categorical),
    "PG logit": (pma.PolyaGammaStep, _logit),
    "binomial": (pma.PolyaGammaStep, lambda m, p: m.binomial(p(m), TRIALS, COUNT)),
    "PG categorical": (pma.PolyaGammaStep, _categorical),
    "multinomial": (pma.PolyaGammaStep, partial(_softmax, y=CLASS_COUNTS)),
    "no reference": (pma.PolyaGammaStep, partial(_softmax, y=CLASS, reference=False)),
    "negative binomial": (pma.PolyaGammaStep, _negative_binomial),
    "Poisson": (pma.AuxiliaryMixtureStep, _poisson),
    "interarrival": (partial(pma.AuxiliaryMixtureStep, scheme="interarrival"), _poisson),
}


@cache
def _program(observe, predictor):
    return lambda m: observe(m, predictor)


def case(family, predictor, **arguments):
    """Return a program, and a function that makes its step."""
    step, observe = FAMILIES[family]
    return _program(observe, predictor), partial(step, **arguments)
