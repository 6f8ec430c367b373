"""Small regressions inside larger models, as programs whose posterior is known."""

import numpy as np

from tests import small_models as models
from tests.small_models import BINARY, CLASS, COUNT, DESIGN, GROUP, ITEM, LEVEL, X

THRICE = np.full(12, 3)
INPUTS = np.array([0.0, 0.4, 0.4, 0.9, 1.5, 1.6, 2.2, 2.9, 3.3, 4.0])  # One is repeated.
AT = np.arange(12) % 10
PERSON, QUESTION = np.divmod(np.arange(36), 9)
ANSWER = ((PERSON * 7 + QUESTION * 5) % 11 < 3 + 2 * PERSON).astype(int)


def decay(m):
    """A prior scale, and a parameter inside the design."""
    beta = m.normal("beta", 0, m.log_normal("scale", 0.3), 2)
    eta = beta[0] + beta[1] * m.math.exp(-m.log_normal("decay", -0.5) * m.column(X + 1))
    m.binary("probit", eta, 1 - BINARY, THRICE)


def power_beside_groups(m):
    curve = m.student("b", 4, 0.5) * m.column(X + 1) ** m.normal("power", 1, 0.5)
    m.binary("logit", models.intercepts(m) + curve, BINARY)


def change_point(m):
    before, after = m.normal("before", 0, 1.5), m.normal("after", 0, 1.5)
    m.poisson(m.math.where(m.column(X) < m.normal("point", 0.5, 1), before, after), COUNT)


def positive_slope(m):
    m.binary("logit", m.normal("a") + m.column(X) * m.half_normal("b"), BINARY, THRICE)


def no_gaussian(m):
    m.poisson(m.math.log(m.log_normal("rate")) + m.column(X) * m.half_normal("b"), COUNT)


def baselines(m):
    """A positive factor of the mean for each of nine intervals."""
    rates = m.log_normal("rates", 0, 0.7, 9)
    m.poisson(m.math.log(rates[np.arange(12) % 9]) + m.column(X) * m.normal("b"), COUNT)


def frailties(m):
    """Entries that each have their own rows, in the funnel of a prior that is sampled too."""
    frailty = m.log_normal("frailty", 0, m.log_normal("spread", -1, 0.7), 9)
    m.poisson(m.math.log(frailty[np.arange(12) % 9]) + m.normal("a"), COUNT)


def rates_by_group(m):
    """Non-centred group effects inside a curve."""
    log_rate = m.normal("mean", 0, 0.5) + m.log_normal("sd", -1) * m.normal("z", size=9)
    m.poisson(m.math.exp(-m.math.exp(log_rate[np.arange(12) % 9]) * m.column(X**2)), COUNT)


def few_items(m):
    item, person = np.divmod(np.arange(20), 5)
    ability, difficulty = m.normal("ability", size=5), m.normal("difficulty", 0, 0.7, 4)
    eta = m.log_normal("slope", 0, 0.4, 4)[item] * (ability[person] - difficulty[item])
    m.binary("logit", eta + m.normal("u", 0, m.log_normal("sd", -1), 5)[person], ANSWER[:20])


def cutpoint_in_a_design(m):
    """The first cut-point lies below an empty level, where it is loose."""
    first, gap, slope = m.normal("first", -1, 2), m.log_normal("gap"), m.normal("b", 0, 0.3)
    cuts, x = m.math.stack([first, first + gap]), np.linspace(-2, 2, 100)
    m.ordered("logit", slope * m.column(np.linspace(-1, 1, 16)), cuts, 1 + np.arange(16) % 2)
    counts = np.round(np.exp(2 * np.tanh(-x / 2))).astype(int)
    m.poisson(slope + 2 * m.math.tanh(first * m.column(x) / 4), counts, name="counts")


def items(m):
    ability, difficulty = m.normal("ability", size=4), m.normal("difficulty", 0, 0.7, 9)
    slopes = m.log_normal("discrimination", 0, 0.4, 9)
    m.binary("logit", slopes[QUESTION] * (ability[PERSON] - difficulty[QUESTION]), ANSWER)


def scaled_items(m):
    """Abilities that are a factor, with a scale of their own and weights that move."""
    ability = m.normal("ability", 0, m.log_normal("sd", 0, 0.3), 4)
    m.binary("probit", m.log_normal("loading", -0.5, 0.4, 9)[QUESTION] * ability[PERSON], ANSWER)


def missing_covariates(m):
    x = m.imputed("x", np.where(np.arange(24) % 8 < 3, np.nan, np.tile(X, 2)))
    m.binary("probit", m.normal("a") + x * m.normal("b", 0.5, 0.7), np.tile(BINARY, 2))


def process(spelling, moving):
    def predictor(m):
        length = m.log_normal("length", 0, 0.3) if moving else 1.0
        if spelling == "HSGP":
            return m.basis_process("f", INPUTS, length, 6, 5.0)[AT]
        return m.process("f", INPUTS, length, spelling == "rotated")[AT]

    return predictor


def rotated_kernel(m):
    m.poisson(process("rotated", moving=True)(m), COUNT)


def centred_kernel(m):
    m.binary("probit", process("centred", moving=True)(m), BINARY, THRICE)


def autoregression(m):
    m.poisson(m.autoregression("z", m.normal("rho", 0.3, 0.3), 0.5, 12), COUNT)


def horseshoe(m):
    m.binary("probit", models.horseshoe(m), BINARY, THRICE)


def t_link(m):
    m.binary(m.log_normal("nu", 1, 0.8), models.fixed(m), BINARY, THRICE)


def student_prior(m):
    m.poisson(DESIGN @ m.student("beta", 2 + m.log_normal("nu", 0.5, 1), 0.3, 2), COUNT)


def scale_of_a_scale(m):
    sd = m.log_normal("sd", m.normal("centre", -0.5, 0.5), m.log_normal("spread", -0.7, 0.3))
    m.poisson(m.normal("mu") + m.normal("u", 0, sd, 4)[GROUP], COUNT)


def latent_scale(m):
    sigma = m.log_normal("sigma")
    m.ordered("probit", models.fixed(m), m.cutpoints("cut", 3), LEVEL, sigma=sigma)


def scale_by_group(m):
    sigma = m.log_normal("sigma", 0, 0.4, 3)[ITEM]
    m.ordered("probit", m.column(X) * m.normal("b"), m.cutpoints("cut", 3), LEVEL, sigma=sigma)


def cutpoints_by_item(m):
    m.ordered_by_group("logit", m.column(X) * m.normal("b"), 5, np.arange(12) % 5, LEVEL % 3)


def conditional_logit(m):
    """The last class is not on offer in two rows."""
    cost, price = m.normal("cost"), np.column_stack([X, X[::-1], np.roll(X, 5)])
    absent = m.column(np.where(np.isin(np.arange(12), [0, 1]), -np.inf, 0))
    first, second, third = (m.column(own) * cost for own in price.T)
    m.softmax([first + m.normal("a"), second, third + m.normal("c") + absent], CLASS)


def two_families(m):
    eta = models.non_centred(m)
    m.binary("probit", eta, BINARY)
    m.poisson(eta / 2 + m.normal("shift"), COUNT, name="counts")


def missing_outcomes(m):
    beta = m.normal("beta", 0, 1.5, 2)
    m.binary("probit", DESIGN[:6] @ beta, BINARY[:6])
    m.unobserved("missing", "probit", DESIGN[6:] @ beta)


PROGRAMS = [
    *(decay, power_beside_groups, change_point, positive_slope, no_gaussian, baselines, items),
    *(scaled_items, missing_covariates, rotated_kernel, centred_kernel, autoregression, t_link),
    *(student_prior, scale_of_a_scale, latent_scale, scale_by_group, cutpoints_by_item),
    *(conditional_logit, two_families, missing_outcomes, horseshoe),
    *(frailties, rates_by_group, few_items, cutpoint_in_a_design),
]
