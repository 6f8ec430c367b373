"""Small continuous, censored, two-part and weighted regressions, whose posterior is known."""

from functools import cache, partial

import numpy as np

import pymc_augment as pma
from tests.small_models import BINARY, COUNT, GROUP, ITEM, LEVEL, TRIALS, X

Y = np.array([-1.1, 0.7, 1.6, 0.2, 0.9, 4.0, -0.6, 0.7, 1.5, -0.9, 1.3, 0.1])
TIME = np.exp(Y / 2)
LOWER, UPPER = np.where(ITEM == 0, 0.2, -0.7), np.where(ITEM == 2, 1.0, np.inf)
SEEN = np.clip(Y, LOWER, UPPER)
AMOUNT = np.where(COUNT > 0, TIME, 0)
WEIGHTS = np.array([0.5, 2.0, 1.0, 0.0, 3.5, 0.2, 1.0, 1.3, 0.7, 1.0, 2.2, 0.4])


def _sigma(m):
    return m.log_normal("sigma", -0.3)


def _by_row(m):
    return m.math.exp(m.normal("g0", -0.2, 0.4) + m.normal("g1", 0, 0.3) * m.column(X))


def _gate(m, link="logit"):
    return m.chance(link, m.normal("g0", 0.5) + m.normal("g1") * m.column(X))


def _alpha(m):
    return m.log_normal("alpha", 0.4)


def _gamma(m, eta):
    alpha = m.log_normal("alpha", 0.3, 0.8)
    return alpha, alpha / m.math.exp(eta)


def _exp(m, eta):
    return m.math.exp(eta)


_SCALE, _AUXILIARY, _PG = pma.ScaleMixtureStep, pma.AuxiliaryMixtureStep, pma.PolyaGammaStep
_LIMITS = {"limits": (LOWER, UPPER)}
_TIMES = {"limits": (np.exp(LOWER / 2), np.exp(UPPER / 2))}
_WEIGHED = {"weights": 3 * WEIGHTS}
_SEEN_TIME = np.clip(TIME, *_TIMES["limits"])

# Each family's step, law, outcomes, parameters given a predictor, and options.
_FAMILIES = {
    "normal": (_SCALE, "Normal", Y, lambda m, e: (e, _sigma(m))),
    "known scales": (_SCALE, "Normal", Y, lambda m, e: (e, m.column(0.5 + WEIGHTS / 3))),
    "scale by group": (
        *(_SCALE, "LogNormal", TIME),
        lambda m, e: (e, m.log_normal("sigma", -0.5, size=3)[ITEM] * m.column(1 + GROUP / 4)),
    ),
    "t errors": (_SCALE, "StudentT", Y, lambda m, e: (m.log_normal("nu", 1), e, _sigma(m))),
    "Cauchy": (_SCALE, "Cauchy", Y, lambda m, e: (e, _sigma(m))),
    "quantile": (_SCALE, "AsymmetricLaplace", Y, lambda m, e: (0.8, e, _sigma(m))),
    "tobit": (_SCALE, "Normal", SEEN, lambda m, e: (e, _sigma(m)), _LIMITS),
    "censored t": (
        *(_SCALE, "StudentT", SEEN),
        *(lambda m, e: (m.log_normal("nu", 1), e, _sigma(m)), _LIMITS),
    ),
    "censored Laplace": (_SCALE, "Laplace", SEEN, lambda m, e: (e, _sigma(m)), _LIMITS),
    "log scale": (_SCALE, "Normal", Y, lambda m, e: (e, _by_row(m))),
    "log scale, censored t": (_SCALE, "StudentT", SEEN, lambda m, e: (4, e, _by_row(m)), _LIMITS),
    "log scale, quantile": (_SCALE, "AsymmetricLaplace", Y, lambda m, e: (0.3, e, _by_row(m))),
    "Weibull": (_AUXILIARY, "Weibull", _SEEN_TIME, lambda m, e: (_alpha(m), _exp(m, e)), _TIMES),
    "exponential": (_AUXILIARY, "Exponential", TIME, lambda m, e: (_exp(m, e),)),
    "gamma": (_AUXILIARY, "Gamma", TIME, _gamma),
    "cloglog": (_AUXILIARY, "Binomial", COUNT, lambda m, e: (TRIALS, m.chance("cloglog", e))),
    "inflated Poisson": (
        *(_AUXILIARY, "ZeroInflatedPoisson", COUNT),
        lambda m, e: (_gate(m), _exp(m, e)),
    ),
    "inflated negative binomial": (
        *(_PG, "ZeroInflatedNegativeBinomial", COUNT),
        lambda m, e: (m.beta("psi", 3, 2), _exp(m, e), _alpha(m)),
    ),
    "occupancy": (
        *(_PG, "ZeroInflatedBinomial", COUNT),
        lambda m, e: (_gate(m, "probit"), TRIALS, m.chance("logit", e)),
    ),
    "Poisson hurdle": (_AUXILIARY, "HurdlePoisson", COUNT, lambda m, e: (_gate(m), _exp(m, e))),
    "negative binomial hurdle": (
        *(_PG, "HurdleNegativeBinomial", COUNT),
        lambda m, e: (0.6, _exp(m, e), _alpha(m)),
    ),
    "log-normal hurdle": (
        *(_SCALE, "HurdleLogNormal", AMOUNT),
        lambda m, e: (_gate(m, "probit"), e, _sigma(m)),
    ),
    "gamma hurdle": (
        *(_AUXILIARY, "HurdleGamma", AMOUNT),
        lambda m, e: (m.beta("psi", 2, 2), *_gamma(m, e)),
    ),
    "weighted normal": (_SCALE, "Normal", Y, lambda m, e: (e, _sigma(m)), _WEIGHED),
    "weighted t": (_SCALE, "StudentT", Y, lambda m, e: (3, e, _sigma(m)), _WEIGHED),
    "weighted logit": (_PG, "Bernoulli", BINARY, lambda m, e: (m.chance("logit", e),), _WEIGHED),
    "weighted Poisson": (_AUXILIARY, "Poisson", COUNT, lambda m, e: (_exp(m, e),), _WEIGHED),
    "weighted ordered": (
        *(pma.AlbertChibStep, "OrderedProbit", LEVEL),
        *(lambda m, e: (e, m.cutpoints("cut", 3)), _WEIGHED),
    ),
    "weighted and inflated": (
        *(_AUXILIARY, "ZeroInflatedPoisson", COUNT),
        *(lambda m, e: (_gate(m), _exp(m, e)), _WEIGHED),
    ),
}
FAMILIES = list(_FAMILIES)


@cache
def program(family, predictor):
    _, law, y, parameters, *options = _FAMILIES[family]
    return lambda m: m.observe(law, y, *parameters(m, predictor(m)), **dict(*options))


def case(family, predictor, **arguments):
    """Return a program, and a function that makes its step."""
    return program(family, predictor), partial(_FAMILIES[family][0], **arguments)
