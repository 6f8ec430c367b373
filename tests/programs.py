"""Write a small model once, and get both its PyMC form and its exact posterior.

A *program* is a function of a builder. `Symbolic` makes the PyMC model. `Numeric` computes the same
density with NumPy and SciPy alone, for many draws at once along a last axis.
"""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg, special, stats

import pymc_augment as pma


def _negative_binomial(mu, alpha):
    return stats.nbinom(alpha, alpha / (mu + alpha))


def _two_parts(law, is_hurdle):
    def make(psi, *parameters):
        other = law(*parameters)

        def logpmf(y):
            is_count = hasattr(other, "logpmf")
            beyond = np.log(psi) + (other.logpmf if is_count else other.logpdf)(y)
            if is_hurdle:
                return np.where(y == 0, np.log1p(-psi), beyond - other.logsf(0))
            return np.where(y == 0, np.logaddexp(np.log1p(-psi), beyond), beyond)

        return SimpleNamespace(logpmf=logpmf)

    return make


def _ordered_probit(eta, cutpoints):
    def logpmf(y):
        far, y = np.full_like(cutpoints[:1], np.inf), y[:, 0].astype(int)
        edges = np.vstack([-far, cutpoints, far])
        return np.log(special.ndtr(edges[y + 1] - eta) - special.ndtr(edges[y] - eta))

    return SimpleNamespace(logpmf=logpmf)


# PyMC's names for each law's parameters, and the same law in SciPy.
LAWS = {
    "Normal": ("mu sigma", stats.norm),
    "LogNormal": ("mu sigma", lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu))),
    "StudentT": ("nu mu sigma", stats.t),
    "Cauchy": ("alpha beta", stats.cauchy),
    "Laplace": ("mu b", stats.laplace),
    "Gumbel": ("mu beta", stats.gumbel_r),
    "Logistic": ("mu s", stats.logistic),
    "Beta": ("alpha beta", stats.beta),
    "AsymmetricLaplace": (
        "q mu b",
        lambda q, mu, b: stats.laplace_asymmetric(np.sqrt(q / (1 - q)), mu, 1 / b),
    ),
    "Weibull": ("alpha beta", lambda alpha, beta: stats.weibull_min(alpha, scale=beta)),
    "Exponential": ("lam", lambda lam: stats.expon(scale=1 / lam)),
    "Gamma": ("alpha beta", lambda alpha, beta: stats.gamma(alpha, scale=1 / beta)),
    "Bernoulli": ("p", stats.bernoulli),
    "Binomial": ("n p", lambda n, p: stats.binom(n[:, None], p)),
    "Poisson": ("mu", stats.poisson),
    "NegativeBinomial": ("mu alpha", _negative_binomial),
    "OrderedProbit": ("eta cutpoints", _ordered_probit),
}
for _name in ("Poisson", "NegativeBinomial", "Binomial", "LogNormal", "Gamma"):
    _names, _law = LAWS[_name]
    LAWS[f"ZeroInflated{_name}"] = f"psi {_names}", _two_parts(_law, False)
    LAWS[f"Hurdle{_name}"] = f"psi {_names}", _two_parts(_law, True)


class Symbolic:
    """Adds PyMC variables to the model on the context stack."""

    math = pt

    def column(self, values):
        return np.asarray(values)

    def normal(self, name, mean=0.0, sd=1.0, size=None, informed=False):
        return pm.Normal(name, mean, sd, size=size)

    def flat(self, name, size=None):
        return pm.Flat(name, size=size)

    def student(self, name, nu, sd, size=None):
        return pm.StudentT(name, nu=nu, sigma=sd, size=size)

    def laplace(self, name, scale, size=None):
        return pm.Laplace(name, 0, scale, size=size)

    def half_normal(self, name, sd=1.0, size=None):
        return pm.HalfNormal(name, sd, size=size)

    def half_cauchy(self, name, scale=1.0, size=None):
        return pm.HalfCauchy(name, scale, size=size)

    def log_normal(self, name, mean=0.0, sd=0.5, size=None):
        return pm.LogNormal(name, mean, sd, size=size)

    def indicator(self, name, chance, size):
        return pm.Bernoulli(name, chance, size=size)

    def integer(self, name, mean=None, highest=None):
        return pm.DiscreteUniform(name, 0, highest) if mean is None else pm.Poisson(name, mean)

    def frailty(self, name, shape, size):
        return pm.Gamma(name, shape, shape, size=size)

    def potential(self, name, terms):
        pm.Potential(name, terms)

    def simplex(self, name, power, size):
        return pm.Dirichlet(name, power * np.ones(size))

    def walk(self, name, drift, sd, size):
        start = pm.Normal.dist(0.3, 0.8)
        return pm.GaussianRandomWalk(name, drift, sd, init_dist=start, shape=size)

    def intrinsic(self, name, W, sigma=1.0, seen_at=1.0):
        return pm.ICAR(name, W, sigma, zero_sum_stdev=0.1)

    def conditional(self, name, mean, W, alpha, tau):
        return pm.CAR(name, mean * np.ones(len(W)), W, alpha, tau)

    def imputed(self, name, values):
        return pm.Normal(name, observed=np.ma.masked_invalid(values))

    def autoregression(self, name, rho, sd, size):
        return pm.AR(name, rho[None], sd, init_dist=pm.Normal.dist(shape=1), shape=size)

    def ordered_by_group(self, link, eta, groups, group, y):
        """Observe three levels, with two cut-points for each group."""
        start = pm.pytensorf.floatX(np.tile([-1.0, 1.0], (groups, 1)))
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cut", 0, 1.5, size=(groups, 2), transform=ordered, initval=start)
        self.ordered(link, eta, cuts[group], y)

    def zero_sum(self, name, sd, size):
        return pm.ZeroSumNormal(name, sd, shape=size)

    def cutpoints(self, name, size, sd=1.5):
        ordered, start = (
            pm.distributions.transforms.ordered,
            pm.pytensorf.floatX(np.linspace(-1, 1, size)),
        )
        return pm.Normal(name, 0, sd, size=size, transform=ordered, initval=start)

    def correlated(self, name, size):
        """Return intercepts and slopes, whose covariance has an LKJ prior."""
        sd = pm.LogNormal.dist(0, 0.4)
        root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=sd, store_in_trace=False)
        effects = pm.MvNormal(name, np.zeros(2), chol=root, size=size)
        return effects[:, 0], effects[:, 1]

    def process(self, name, inputs, length, reparameterize):
        kernel = pm.gp.cov.ExpQuad(1, ls=length)
        return pm.gp.Latent(cov_func=kernel).prior(
            name, inputs[:, None], reparameterize=reparameterize, jitter=1e-6
        )

    def basis_process(self, name, inputs, length, terms, boundary):
        kernel = pm.gp.cov.ExpQuad(1, ls=length)
        return pm.gp.HSGP(m=[terms], L=[boundary], cov_func=kernel).prior(name, inputs[:, None])

    def binary(self, link, eta, y, repeats=None):
        """Observe outcomes; ``link`` is a name, or a t link's degrees of freedom."""
        eta, y = _repeated(eta, y, repeats)
        if _named(link, "logit"):
            pm.Bernoulli("y", logit_p=eta, observed=y)
        else:
            pm.Bernoulli("y", p=_symbolic_cdf(link, eta), observed=y)

    def unobserved(self, name, link, eta):
        pm.Bernoulli(name, p=_symbolic_cdf(link, eta))

    def ordered(self, link, eta, cutpoints, y, repeats=None, sigma=1):
        eta, y = _repeated(eta, y, repeats)
        if _named(link, "logit"):
            pm.OrderedLogistic("y", eta, cutpoints, observed=y, compute_p=False)
        elif _named(link, "probit"):
            pm.OrderedProbit("y", eta, cutpoints, sigma, observed=y, compute_p=False)
        else:
            below, ones = pma.t_link(cutpoints - eta[:, None], link), np.ones((len(y), 1))
            p = pt.concatenate([below, ones], axis=1) - pt.concatenate([0 * ones, below], axis=1)
            pm.Categorical("y", p=p, observed=y)

    def observe(self, law, y, *parameters, limits=None, weights=None):
        """Observe one of PyMC's `LAWS`, perhaps censored, perhaps as a weighted Potential."""
        keywords = dict(zip(LAWS[law][0].split(), parameters, strict=True))
        kind = getattr(pm, law)
        if limits is not None:
            pm.Censored("y", kind.dist(**keywords), *limits, observed=y)
        elif weights is not None:
            pm.Potential("y", weights * pm.logp(kind.dist(**keywords), y))
        else:
            kind("y", **keywords, observed=y)

    def chance(self, link, eta):
        if link == "cloglog":
            return 1 - pt.exp(-pt.exp(eta))
        return pt.sigmoid(eta) if link == "logit" else _symbolic_cdf(link, eta)

    def beta(self, name, a, b):
        return pm.Beta(name, a, b)

    def binomial(self, eta, trials, y):
        pm.Binomial("y", n=trials, logit_p=eta, observed=y)

    def poisson(self, eta, y, exposure=None, repeats=None, name="y"):
        eta, y = _repeated(eta, y, repeats)
        pm.Poisson(name, pt.exp(eta) if exposure is None else exposure * pt.exp(eta), observed=y)

    def negative_binomial(self, eta, alpha, y):
        pm.NegativeBinomial("y", mu=pt.exp(eta), alpha=alpha, observed=y)

    def softmax(self, etas, y):
        """Observe labels, or rows of counts. A predictor of None marks the reference class."""
        eta = pt.stack([np.zeros(len(y)) if eta is None else eta for eta in etas], axis=1)
        if y.ndim == 1:
            pm.Categorical("y", logit_p=eta, observed=y)
        else:
            pm.Multinomial("y", n=y.sum(axis=1), p=pt.special.softmax(eta, axis=1), observed=y)


def _named(link, name):
    return isinstance(link, str) and link == name


def _symbolic_cdf(link, eta):
    return pm.math.invprobit(eta) if _named(link, "probit") else pma.t_link(eta, link)


def _repeated(eta, y, repeats):
    return (
        (eta, y)
        if repeats is None
        else (eta[np.repeat(np.arange(len(y)), repeats)], y.repeat(repeats))
    )


def _log_cdf(link, eta):
    if _named(link, "probit"):
        return special.log_ndtr(eta)
    return special.log_expit(eta) if _named(link, "logit") else np.log(special.stdtr(link, eta))


class Numeric:
    """Turns rows of ``free`` into variables, non-centred unless the data inform them well.

    Attributes
    ----------
    log_density : ndarray
        The log posterior of each column of ``free``, up to a constant.
    values : dict
        Each variable as PyMC's point holds it, so transformed.
    """

    math = np

    def __init__(self, free):
        self._free, self.used = free, 0
        self.log_density, self.values = np.zeros(free.shape[1]), {}

    def _take(self, size, log_density):
        first, self.used = self.used, self.used + (size or 1)
        rows = self._free[first] if size is None else self._free[first : self.used]
        self._add(log_density(rows))
        return rows

    def _add(self, terms, repeats=None):
        terms = np.atleast_2d(terms)
        self.log_density += terms.sum(axis=0) if repeats is None else repeats @ terms

    def _keep(self, name, value):
        self.values[name] = value
        return value

    def _noise(self, size):
        return self._take(size, lambda z: -(z**2) / 2)

    def column(self, values):
        return np.asarray(values, float)[:, None]

    def normal(self, name, mean=0.0, sd=1.0, size=None, informed=False):
        if informed:
            value = self._take(size, lambda x: -(((x - mean) / sd) ** 2) / 2 - np.log(sd))
            return self._keep(name, value)
        return self._keep(name, mean + sd * self._noise(size))

    def flat(self, name, size=None):
        return self._keep(name, self._take(size, np.zeros_like))

    def student(self, name, nu, sd, size=None):
        return self._keep(name, sd * self._take(size, lambda z: stats.t.logpdf(z, nu)))

    def laplace(self, name, scale, size=None):
        return self._keep(name, scale * self._take(size, lambda z: -np.abs(z)))

    def half_normal(self, name, sd=1.0, size=None):
        logs = self._take(size, lambda v: v - np.exp(2 * v) / 2)
        return np.exp(self._keep(name, logs + np.log(sd)))

    def half_cauchy(self, name, scale=1.0, size=None):
        logs = self._take(size, lambda v: v - np.logaddexp(0, 2 * v))
        return np.exp(self._keep(name, logs + np.log(scale)))

    def log_normal(self, name, mean=0.0, sd=0.5, size=None):
        return np.exp(self.normal(name, mean, sd, size))

    def indicator(self, name, chance, size):
        return self._keep(name, (special.ndtr(self._noise(size)) < chance).astype(int))

    def simplex(self, name, power, size):
        free = self._keep(name, self._take(size - 1, np.zeros_like))
        logs = special.log_softmax(np.vstack([free, -free.sum(axis=0)]), axis=0)
        self._add(power * logs)
        self._add(special.gammaln(size * power) - size * special.gammaln(power) + 0 * free[0])
        return np.exp(logs)

    def walk(self, name, drift, sd, size):
        noise = self._noise(size)
        steps = np.vstack([0.3 + 0.8 * noise[:1], drift + sd * noise[1:]])
        return self._keep(name, np.cumsum(steps, axis=0))

    def intrinsic(self, name, W, sigma=1.0, seen_at=1.0):
        """Only data bound the gaps between a map's parts, so those are in the data's units."""
        field, (i, j) = self._take(len(W), np.zeros_like), np.tril(W).nonzero()
        gaps = linalg.null_space(np.diag(W.sum(axis=0)) - W + 1)
        field = self._keep(name, field + gaps @ gaps.T @ field * (1 / seen_at - 1))
        self._add(-gaps.shape[1] * np.log(seen_at) + 0 * field[0])
        self._add(-(((field[i] - field[j]) / sigma) ** 2) / 2)
        self._add(-((field.mean(axis=0) / 0.1) ** 2) / 2)
        return field

    def conditional(self, name, mean, W, alpha, tau):
        precision = tau[:, None, None] * (np.diag(W.sum(axis=0)) - alpha[:, None, None] * W)
        root = np.linalg.cholesky(precision + 1e-12 * np.eye(len(W))).transpose(0, 2, 1)
        return self._keep(name, mean + np.linalg.solve(root, self._noise(len(W)).T[..., None]).T[0])

    def imputed(self, name, values):
        whole, gaps = np.tile(self.column(values), self.log_density.size), np.isnan(values)
        whole[gaps] = self.normal(f"{name}_unobserved", size=int(gaps.sum()))
        return whole

    def autoregression(self, name, rho, sd, size):
        series = self._noise(size) * np.where(np.arange(size)[:, None], sd, 1)
        for time in range(1, size):
            series[time] += rho * series[time - 1]
        return self._keep(name, series)

    def ordered_by_group(self, link, eta, groups, group, y):
        stored = []
        for number in range(groups):
            self.ordered(link, eta[group == number], self.cutpoints("cut", 2), y[group == number])
            stored.append(self.values["cut"])
        self._keep("cut", np.stack(stored))

    def zero_sum(self, name, sd, size):
        free = self.normal(name, 0, sd, size - 1)
        total = free.sum(axis=0)
        return np.vstack([free - total / (size + size**0.5), -total / size**0.5])

    def cutpoints(self, name, size, sd=1.5):
        free = self._keep(name, self._take(size, np.zeros_like))
        cutpoints = np.cumsum(np.vstack([free[:1], np.exp(free[1:])]), axis=0)
        self._add(np.vstack([free[1:], -((cutpoints / sd) ** 2) / 2]))
        return cutpoints

    def correlated(self, name, size):
        log_sd = 0.4 * self._noise(2)
        rho = np.tanh(self._take(None, lambda v: -4 * np.log(np.cosh(v))))
        below, log_last = np.exp(log_sd[1]) * rho, log_sd[1] + np.log1p(-(rho**2)) / 2
        self._keep("root", np.stack([log_sd[0], below, log_last]))
        first, second = self._noise(size), self._noise(size)
        effects = np.exp(log_sd[0]) * first, below * first + np.exp(log_last) * second
        self._keep(name, np.stack(effects, axis=1))
        return effects

    def process(self, name, inputs, length, reparameterize):
        squares = np.subtract.outer(inputs, inputs) ** 2
        kernel = np.exp(-squares / (2 * np.reshape(length, (-1, 1, 1)) ** 2))
        noise = self._noise(inputs.size)
        values = (np.linalg.cholesky(kernel + 1e-6 * np.eye(inputs.size)) @ noise.T[..., None]).T[0]
        self._keep(*((f"{name}_rotated_", noise) if reparameterize else (name, values)))
        return values

    def basis_process(self, name, inputs, length, terms, boundary):
        frequency = np.pi * np.arange(1, terms + 1) / (2 * boundary)
        centred = inputs - (inputs.max() + inputs.min()) / 2
        basis = np.sin(np.outer(centred + boundary, frequency)) / np.sqrt(boundary)
        power = np.sqrt(2 * np.pi) * length * np.exp(-((frequency[:, None] * length) ** 2) / 2)
        return basis @ (np.sqrt(power) * self.normal(f"{name}_hsgp_coeffs", size=terms))

    def binary(self, link, eta, y, repeats=None):
        self._add(_log_cdf(link, (2.0 * y[:, None] - 1) * eta), repeats)

    def unobserved(self, name, link, eta):
        uniforms = np.random.default_rng(0).random(eta.shape)
        self._keep(name, (np.log(uniforms) < _log_cdf(link, eta)).astype(int))

    def ordered(self, link, eta, cutpoints, y, repeats=None, sigma=1):
        far = np.full_like(cutpoints[:1], np.inf)
        edges = np.vstack([-far, cutpoints, far])
        lower, upper = ((edges[k] - eta) / sigma for k in (y, y + 1))
        # Every link is symmetric, and its lower tail keeps more digits.
        lower, upper = np.where(lower > 0, [-upper, -lower], [lower, upper])
        lower, upper = _log_cdf(link, lower), _log_cdf(link, upper)
        self._add(upper + np.log(-np.expm1(lower - upper)), repeats)

    def observe(self, law, y, *parameters, limits=None, weights=None):
        frozen, y = LAWS[law][1](*parameters), self.column(y)
        terms = (getattr(frozen, "logpmf", None) or frozen.logpdf)(y)
        if limits is not None:
            lower, upper = (np.reshape(limit, (-1, 1)) for limit in limits)
            terms = np.where(y == lower, frozen.logcdf(y), terms)
            terms = np.where(y == upper, frozen.logsf(y), terms)
        self._add(terms if weights is None else np.where(weights[:, None], terms, 0), weights)

    def chance(self, link, eta):
        return -np.expm1(-np.exp(eta)) if link == "cloglog" else np.exp(_log_cdf(link, eta))

    def beta(self, name, a, b):
        odds = self._take(None, lambda v: a * special.log_expit(v) + b * special.log_expit(-v))
        return special.expit(self._keep(name, odds))

    def binomial(self, eta, trials, y):
        self._add(y[:, None] * eta - trials[:, None] * np.logaddexp(0, eta))

    def poisson(self, eta, y, exposure=None, repeats=None, name="y"):
        exposure = 1 if exposure is None else exposure[:, None]
        self._add(y[:, None] * eta - exposure * np.exp(eta), repeats)

    def negative_binomial(self, eta, alpha, y):
        y, log_odds = y[:, None], eta - np.log(alpha)
        self._add(special.gammaln(y + alpha) - special.gammaln(alpha))
        self._add(y * log_odds - (y + alpha) * np.logaddexp(0, log_odds))

    def softmax(self, etas, y):
        eta = np.stack(np.broadcast_arrays(*(0.0 if eta is None else eta for eta in etas)))
        counts = y.T if y.ndim == 2 else y == np.arange(len(etas))[:, None]
        logs = np.where(counts[..., None], special.log_softmax(eta, axis=0), 0)
        self._add(np.einsum("kr,krd->rd", counts.astype(float), logs))


def build(program):
    """Return a program's PyMC model."""
    with pm.Model() as model:
        program(Symbolic())
    return model
