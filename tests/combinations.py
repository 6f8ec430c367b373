"""Random small models that combine the package's features, and a check that needs no reference.

Each is a program, as in `programs`. Its draws are held to its SciPy density by the test behind
`pma.audit`. To add a feature, add a line to `TERMS` or `OUTCOMES`.
"""

import numpy as np
from scipy import special, stats

import pymc_augment as pma
from pymc_augment.analysis.agreement import effective_size
from pymc_augment.analysis.balance import balance_table
from tests.programs import Numeric, build


class AtValues(Numeric):
    """The density of a program's variables as PyMC's point holds them, draws along a last axis."""

    def __init__(self, values):
        self.values = values
        self.log_density = np.zeros(next(iter(values.values())).shape[-1])

    def _follows(self, name, log_density):
        self._add(log_density(self.values[name]))
        return self.values[name]

    def normal(self, name, mean=0.0, sd=1.0, size=None):
        return self._follows(name, lambda x: _log_normal(x, mean, sd))

    def student(self, name, nu, sd, size=None):
        return self._follows(name, lambda x: stats.t.logpdf(x, nu, scale=sd))

    def laplace(self, name, scale, size=None):
        return self._follows(name, lambda x: stats.laplace.logpdf(x, scale=scale))

    def half_normal(self, name, sd=1.0, size=None):
        return np.exp(self._follows(name, lambda v: v + _log_normal(np.exp(v), 0, sd)))

    def half_cauchy(self, name, scale=1.0, size=None):
        return np.exp(self._follows(name, lambda v: v - np.log1p((np.exp(v) / scale) ** 2)))

    def beta(self, name, a, b):
        odds = self._follows(name, lambda v: a * special.log_expit(v) + b * special.log_expit(-v))
        return special.expit(odds)

    def indicator(self, name, chance, size):
        return self._follows(name, lambda on: stats.bernoulli.logpmf(on, chance))

    def integer(self, name, mean=None, highest=None):
        law = stats.randint(0, highest + 1) if mean is None else stats.poisson(mean)
        return self._follows(name, law.logpmf)

    def frailty(self, name, shape, size):
        def log_density(v):
            return shape * (v - np.exp(v) + np.log(shape)) - special.gammaln(shape)

        return np.exp(self._follows(name, log_density))

    def potential(self, name, terms):
        self._add(terms)

    def _take(self, size, log_density):
        return self.values[self._next]

    def simplex(self, name, power, size):
        self._next = name
        return super().simplex(name, power, size)

    def cutpoints(self, name, size, sd=1.5):
        self._next = name
        return super().cutpoints(name, size, sd)

    def intrinsic(self, name, W, sigma=1.0):
        self._next = name
        return super().intrinsic(name, W, sigma)

    def walk(self, name, drift, sd, size):
        level = self.values[name]
        self._add(_log_normal(level[0], 0.3, 0.8))
        self._add(_log_normal(np.diff(level, axis=0), drift, sd))
        return level

    def autoregression(self, name, rho, sd, size):
        series = self.values[name]
        self._add(_log_normal(series[0], 0, 1))
        self._add(_log_normal(series[1:], rho * series[:-1], sd))
        return series

    def conditional(self, name, mean, W, alpha, tau):
        apart, degree = self.values[name] - mean, W.sum(axis=0)
        eigenvalues = np.linalg.eigvalsh(W / np.sqrt(np.outer(degree, degree)))
        self._add(np.log(tau * (1 - alpha * eigenvalues[:, None])) / 2)
        self._add(-tau * apart * (degree[:, None] * apart - alpha * (W @ apart)) / 2)
        return self.values[name]


def _log_normal(x, mean, sd):
    return -(((x - mean) / sd) ** 2) / 2 - np.log(sd)


class Recipe:
    """A program from a seed. A third have outcomes that ignore every covariate and group.

    A quarter have heavy-tailed scales and wide coefficients, and a sixth a prior mean in conflict.
    """

    def __init__(self, seed, outcomes=None):
        self.seed, rng = seed, np.random.default_rng(seed)
        self.outcome = str(rng.choice(list(outcomes or OUTCOMES)))
        self.terms = rng.choice(list(TERMS), rng.integers(1, 4), replace=False).tolist()
        self.has_signal, self.is_vague = rng.random() > 1 / 3, rng.random() < 1 / 4
        self.conflicts = rng.random() < 1 / 6
        self.rows = rows = int(rng.choice([15, 30, 60]))
        self.columns = rng.normal(size=(rows, 6))
        self.x, self.group, self.other = self.columns[:, 0], *rng.integers(4, size=(2, rows))
        self.group[:4] = self.other[:4] = np.arange(4)
        signal = 0.7 * self.x + rng.normal(0, 0.7, 4)[self.group]
        self.truth = self.has_signal * signal + rng.choice([0.0, 0.8])

    def __repr__(self):
        flags = ["no signal"] * (not self.has_signal) + ["vague"] * self.is_vague
        return ", ".join([self.outcome, *self.terms, *flags, *["conflict"] * self.conflicts])

    def __call__(self, m):
        self.rng = np.random.default_rng([self.seed, 1])  # Both builders must choose alike.
        intercept = m.normal("a", -2, 0.4) if self.conflicts else self.coefficient(m, "a")
        eta = intercept + m.column(self.x) * self.coefficient(m, "b")
        for name in self.terms:
            eta = eta + (TERMS | DISCRETE)[name](self, m, name.replace(" ", "_"))
        (OUTCOMES | FOR_ANY_LIKELIHOOD)[self.outcome](self, m, eta)

    def either(self):
        return self.rng.random() < 0.5

    def coefficient(self, m, name):
        kind = self.rng.integers(5)
        if kind == 0:
            return m.student(name, 4, 1.0)
        if kind == 1:
            return m.laplace(name, 1.0)
        return m.normal(name, 0, 5.0 if self.is_vague else 1.2)

    def scale(self, m, name, size=1.0):
        if self.is_vague:
            return m.half_cauchy(f"{name}_sd", size)
        if self.either():
            return m.half_normal(f"{name}_sd", size)
        return m.log_normal(f"{name}_sd", np.log(size / 2))

    def effects(self, m, name, size, sd=None):
        sd = self.scale(m, name) if sd is None else sd
        return m.normal(name, 0, sd, size) if self.either() else sd * m.normal(name, size=size)

    def times(self):
        """A length on either side of that from which a series is a field, and each row's step."""
        steps = int(self.rng.choice([8, 32, 33, 40]))
        return steps, self.rng.integers(steps, size=self.rows)

    def measured(self):
        return self.truth + 0.7 * self.rng.standard_t(5, self.rows)

    def counts(self, zeros=0.0):
        return self.rng.poisson(np.exp(self.truth)) * (self.rng.random(self.rows) >= zeros)

    def gate(self, m):
        if self.either():
            return m.beta("psi", 3, 2)
        return m.chance("logit", m.normal("gate", 0.5) + m.column(self.x) * m.normal("gate_b"))


_RING = np.roll(np.eye(6, dtype=int), 1, 0) + np.roll(np.eye(6, dtype=int), -1, 0)


def _nested(r, m, u):
    return r.effects(m, u, 4)[r.group] + r.effects(m, f"{u}2", 8)[2 * r.group + r.other % 2]


def _shared_scale(r, m, u):
    sd = r.scale(m, u)
    return r.effects(m, u, 4, sd)[r.group] + r.effects(m, f"{u}2", 4, sd)[r.other]


def _walk(r, m, u):
    steps, time = r.times()
    drift = m.normal(f"{u}_drift", 0, 0.05) if r.either() else 0.02
    return m.walk(u, drift, r.scale(m, u, 0.2), steps)[time]


def _summed(r, m, u):
    steps, time = r.times()
    if r.either():
        return m.math.cumsum(r.effects(m, u, steps, r.scale(m, u, 0.2)), 0)[time]
    return m.math.cumsum(m.math.cumsum(r.effects(m, u, steps, r.scale(m, u, 0.01)), 0), 0)[time]


def _autoregression(r, m, u):
    steps, time = r.times()
    rho = 2 * m.beta(f"{u}_rho", 3, 2) - 1
    return m.autoregression(u, rho, r.scale(m, u, 0.4), steps)[time]


def _intrinsic(r, m, u):
    field = r.scale(m, u) * m.intrinsic(u, _RING)
    return (field + r.effects(m, f"{u}2", 6) if r.either() else field)[np.arange(r.rows) % 6]


def _conditional(r, m, u):
    alpha, tau = 2 * m.beta(f"{u}_alpha", 3, 2) - 1, m.log_normal(f"{u}_tau", 0.5)
    return m.conditional(u, 0.0, _RING, alpha, tau)[np.arange(r.rows) % 5]


def _horseshoe(r, m, u):
    scales = r.scale(m, u, 0.3) * m.half_cauchy(f"{u}_local", size=6)
    return r.columns @ r.effects(m, u, 6, scales)


def _shares(r, m, u):
    return r.columns @ r.effects(m, u, 6, r.scale(m, u) * m.simplex(f"{u}_shares", 1.5, 6) ** 0.5)


def _decay(r, m, u):
    return m.normal(u) * m.math.exp(-m.log_normal(f"{u}_rate") * m.column(np.abs(r.x)))


def _hinge(r, m, u):
    sharpness = m.log_normal(f"{u}_sharpness", 0, 0.8)
    return m.normal(u) * m.math.log(1 + m.math.exp(sharpness * m.column(r.x))) / sharpness


TERMS = {
    "groups": lambda r, m, u: r.effects(m, u, 5)[r.group],
    "slopes": lambda r, m, u: r.effects(m, u, 4)[r.other] * m.column(r.x),
    "t effects": lambda r, m, u: m.student(u, 4, r.scale(m, u), 4)[r.other],
    "nested": _nested,
    "shared scale": _shared_scale,
    "zero sum": lambda r, m, u: m.zero_sum(u, r.scale(m, u), 4)[r.other],
    "walk": _walk,
    "summed": _summed,
    "autoregression": _autoregression,
    "intrinsic": _intrinsic,
    "conditional": _conditional,
    "horseshoe": _horseshoe,
    "shares": _shares,
    "slab": lambda r, m, u: r.columns @ (m.indicator(f"{u}_on", 0.4, 6) * m.normal(u, size=6)),
    "decay": _decay,
    "hinge": _hinge,
    "positive": lambda r, m, u: m.half_normal(u) * m.column(r.columns[:, 1]),
    "product": lambda r, m, u: (
        m.log_normal(u, 0, 0.4, 4)[r.other] * m.normal(f"{u}2", size=4)[r.group]
    ),
}


def _censored(r, m, eta):
    limits = np.quantile(y := r.measured(), [0.2, 0.8])
    m.observe("Normal", np.clip(y, *limits), eta, m.log_normal("sigma"), limits=tuple(limits))


def _unequal_scales(r, m, eta):
    log_sigma = m.normal("g", 0, 0.5) + m.column(r.x) * m.normal("g_b", 0, 0.3)
    m.observe("Normal", r.measured(), eta, m.math.exp(log_sigma))


def _gamma(r, m, eta):
    alpha = m.log_normal("alpha", 0.5)
    m.observe("Gamma", np.exp(r.measured()), alpha, alpha / m.math.exp(eta))


def _binomial(r, m, eta):
    trials = r.rng.integers(5, size=r.rows)
    m.binomial(eta, trials, r.rng.binomial(trials, special.expit(r.truth)))


def _ordered(link):
    def observe(r, m, eta):
        m.ordered(link, eta, m.cutpoints("cut", 3), np.digitize(r.measured(), [-0.5, 0.3, 1]))

    return observe


def _softmax(r, m, eta):
    second = m.normal("g") + m.column(r.x) * m.normal("g_b")
    m.softmax([None, second, eta], np.digitize(r.measured(), [0, 1]))


def _weighted(r, m, eta):
    weights = r.rng.choice([0, 0.5, 1, 2], r.rows)
    m.observe("Poisson", r.counts(), m.math.exp(eta), weights=weights)


def _two_parts(law):
    return lambda r, m, eta: m.observe(law, r.counts(zeros=0.25), r.gate(m), m.math.exp(eta))


OUTCOMES = {
    "normal": lambda r, m, eta: m.observe("Normal", r.measured(), eta, r.scale(m, "y")),
    "t": lambda r, m, eta: m.observe("StudentT", r.measured(), 4, eta, m.log_normal("sigma")),
    "quantile": lambda r, m, eta: m.observe(
        "AsymmetricLaplace", r.measured(), 0.3, eta, m.log_normal("rate")
    ),
    "censored": _censored,
    "unequal scales": _unequal_scales,
    "Weibull": lambda r, m, eta: m.observe(
        "Weibull", np.exp(r.measured()), m.log_normal("alpha"), m.math.exp(eta)
    ),
    "gamma": _gamma,
    "logit": lambda r, m, eta: m.binary("logit", eta, (r.measured() > 0) * 1),
    "probit": lambda r, m, eta: m.binary("probit", eta, (r.measured() > 0) * 1),
    "t link": lambda r, m, eta: m.binary(4, eta, (r.measured() > 0) * 1),
    "binomial": _binomial,
    "ordered probit": _ordered("probit"),
    "ordered logit": _ordered("logit"),
    "softmax": _softmax,
    "Poisson": lambda r, m, eta: m.poisson(eta, r.counts()),
    "negative binomial": lambda r, m, eta: m.negative_binomial(
        eta, m.log_normal("alpha", 1), r.counts()
    ),
    "weighted": _weighted,
    "inflated": _two_parts("ZeroInflatedPoisson"),
    "hurdle": _two_parts("HurdlePoisson"),
}


def _shares(r, m, eta):
    mean, precision = (
        m.chance("logit", eta),
        6 * m.math.exp(m.normal("precision", 0, 0.5) * m.column(r.x)),
    )
    m.observe("Beta", special.expit(r.measured()), mean * precision, (1 - mean) * precision)


# These have no augmentation. They are apart so that each seed keeps its model.
FOR_ANY_LIKELIHOOD = {
    "Gumbel": lambda r, m, eta: m.observe("Gumbel", r.measured(), eta, m.log_normal("scale")),
    "logistic": lambda r, m, eta: m.observe("Logistic", r.measured(), eta, r.scale(m, "y")),
    "shares": _shares,
    "guessing": lambda r, m, eta: m.observe(
        "Bernoulli",
        (r.measured() > 0) * 1,
        0.2 + 0.8 * m.beta("top", 8, 2) * m.chance("logit", eta),
    ),
}


def _labels(r, m, u):
    is_high = m.indicator(u, m.beta(f"{u}_share", 2, 3), r.rows)
    return is_high * m.normal(f"{u}_high", 0.5) + (1 - is_high) * m.normal(f"{u}_low", -0.3)


def _chain(r, m, u):
    state, stay = m.indicator(u, 0.5, r.rows), m.beta(f"{u}_stay", 6, 2)
    moves = (state[1:] - state[:-1]) ** 2
    m.potential(f"{u}_moves", moves * m.math.log(1 - stay) + (1 - moves) * m.math.log(stay))
    return state * m.half_normal(f"{u}_shift")


def _change_point(r, m, u):
    is_after = m.column(np.arange(r.rows)) > m.integer(u, highest=r.rows - 1)
    return is_after * m.normal(f"{u}_shift")


DISCRETE = {
    "labels": _labels,
    "group labels": lambda r, m, u: m.indicator(u, 0.4, 4)[r.group] * m.normal(f"{u}_shift"),
    "Markov": _chain,
    "change point": _change_point,
    "count": lambda r, m, u: m.column(r.x) * m.integer(u, mean=m.log_normal(f"{u}_mean", 1)) / 8,
}


def with_discrete_unknowns(seed):
    """Return a recipe with one of `DISCRETE`, and for odd seeds a continuous term too."""
    recipe = Recipe(seed, OUTCOMES | FOR_ANY_LIKELIHOOD)
    others = [("positive", "decay", "groups")[seed % 3]] * (seed % 2)
    recipe.terms = [list(DISCRETE)[seed % len(DISCRETE)], *others]
    return recipe


def with_frailties(seed):
    """Return a program of counts, with a Gamma factor for each row."""
    recipe = Recipe(seed)

    def program(m):
        recipe.rng = np.random.default_rng([seed, 1])
        eta = recipe.coefficient(m, "a") + m.column(recipe.x) * recipe.coefficient(m, "b")
        frailty = m.frailty("frailty", m.log_normal("shape", 1), recipe.rows)
        m.observe("Poisson", recipe.counts(), frailty * m.math.exp(eta))

    return program


def check(program, draws=2000, sampled=None, make_steps=pma.auto_step):
    """Sample a program whole; return the balance tests, the least ESS, and the error in ``lp``.

    ``sampled`` is another program to sample in its place.
    """
    model = build(sampled or program)
    steps = make_steps(model)
    is_whole = {value for step in steps for value in step.vars} == set(model.value_vars)
    assert is_whole or make_steps is not pma.auto_step
    options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0}
    options |= {"chains": 2, "cores": 1, "idata_kwargs": {"include_transformed": True}}
    result = pma.sample(draws, step=steps, model=model, **options)
    found = {
        rv.name: result.posterior[model.rvs_to_values[rv].name].values for rv in model.free_RVs
    }
    flat = np.concatenate([own.reshape(2, draws, -1) for own in found.values()], 2, dtype=float)
    ends = np.cumsum([0, *(own[0, 0].size for own in found.values())])
    variables = {name: np.arange(ends[k], ends[k + 1]) for k, name in enumerate(found)}
    is_discrete = np.repeat([own.dtype.kind != "f" for own in found.values()], np.diff(ends))

    def log_density(states):
        values = {n: states.T[variables[n]].reshape(*v.shape[2:], -1) for n, v in found.items()}
        with np.errstate(all="ignore"):
            program(at := AtValues(values))
        return np.where(at.log_density < np.inf, at.log_density, -np.inf)

    here = log_density(flat.reshape(2 * draws, -1)).reshape(2, draws)
    tests = balance_table(log_density, flat, here, variables, is_discrete)
    ess = effective_size(
        flat[..., np.setdiff1d(tests["entry"], np.flatnonzero(is_discrete))], "bulk"
    )
    return tests, ess.min(), np.ptp(result.sample_stats["lp"].values - here)
