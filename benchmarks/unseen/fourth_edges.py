"""Ten models at the edge, written by a language model blind to the sampler's source."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats


def _cells(low, high, n):
    """Midpoints of n equal cells."""
    return low + (high - low) * (np.arange(n) + 0.5) / n


def _pick(logp, size, rng):
    """Indices into each axis of a table of log weights."""
    flat = rng.choice(logp.size, size, p=special.softmax(logp.ravel()))
    return np.unravel_index(flat, logp.shape)


def _within(grid, index, rng):
    """Uniform points in the chosen cells of a grid."""
    return grid[index] + (grid[1] - grid[0]) * rng.uniform(-0.5, 0.5, len(index))


def _thermometers_data():
    rng = np.random.default_rng(4101)
    X = rng.normal(size=(60, 6))
    X[:, 1] = 1.8 * X[:, 0] + 32
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    y = 1.5 * X[:, 0] + 0.3 * X[:, 2] + rng.normal(0, 0.8, 60)
    return X, y - y.mean()


def _subsets(p):
    subsets = np.array(list(itertools.product([0.0, 1.0], repeat=p)))
    return subsets, stats.bernoulli.logpmf(subsets, 0.15).sum(axis=1)


def thermometers_spike_slab():
    """Spike and slab with one temperature in both Celsius and Fahrenheit: either will do."""
    X, y = _thermometers_data()
    with pm.Model() as model:
        keep = pm.Bernoulli("keep", 0.15, shape=6)
        beta = pm.Normal("beta", 0, 2, shape=6)
        sigma = pm.HalfNormal("sigma", 2)
        pm.Normal("y", pt.dot(X, keep * beta), sigma, observed=y)
    return model


def _thermometers_summed_out():
    X, y = _thermometers_data()
    subsets, prior = _subsets(6)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2, shape=6)
        sigma = pm.HalfNormal("sigma", 2)
        fit = pm.logp(pm.Normal.dist(pt.dot(subsets * beta, X.T), sigma), y).sum(axis=1)
        pm.Potential("y", pm.math.logsumexp(fit + prior, keepdims=False))
    return model


def _exact_thermometers_spike_slab(size, rng):
    X, y = _thermometers_data()
    subsets, prior = _subsets(6)
    grid = _cells(0.3, 3, 3000)
    logp = np.empty((len(subsets), len(grid)))
    for k, keep in enumerate(subsets):
        values, vectors = np.linalg.eigh(4 * (X * keep) @ X.T)
        var = values + grid[:, None] ** 2
        logp[k] = prior[k] - 0.5 * (np.log(var) + (y @ vectors) ** 2 / var).sum(axis=1)
    chosen, cell = _pick(logp - grid**2 / 8, size, rng)
    sigma = _within(grid, cell, rng)
    beta = np.empty((size, 6))
    for k in np.unique(chosen):
        rows, Z = chosen == k, X * subsets[k]
        values, vectors = np.linalg.eigh(Z.T @ Z)
        noise = sigma[rows, None] ** 2
        var = 1 / (values / noise + 0.25)
        beta[rows] = rng.normal(var * (y @ Z @ vectors) / noise, np.sqrt(var)) @ vectors.T
    return {"beta": beta, "sigma": sigma}


def _titration_data():
    return np.random.default_rng(4102).normal(10.9, 0.5, 20)


def titration_default_prior():
    """A unit prior on a mean near 11, with two modes: trust the data, or call it all noise."""
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 1)
        sigma = pm.HalfCauchy("sigma", 5)
        pm.Normal("volume", mu, sigma, observed=_titration_data())
    return model


def _exact_titration_default_prior(size, rng):
    y = _titration_data()
    mu, log_sigma = _cells(-5, 13, 3000), _cells(-2.5, 4, 1000)
    var = np.exp(2 * log_sigma)
    squares = len(y) * (y.var() + (y.mean() - mu[:, None]) ** 2)
    prior = -0.5 * mu[:, None] ** 2 - np.log1p(var / 25) + log_sigma
    i, j = _pick(prior - len(y) * log_sigma - 0.5 * squares / var, size, rng)
    return {"mu": _within(mu, i, rng), "sigma": np.exp(_within(log_sigma, j, rng))}


def _callouts_data():
    return np.random.default_rng(4111).poisson(np.repeat([3.0, 7.0, 3.0], 30))


def callouts_one_switch_too_few():
    """One change point for counts that rise and fall back: a mode at each end of the bump."""
    y = _callouts_data()
    with pm.Model() as model:
        switch = pm.DiscreteUniform("switch", 1, len(y) - 1)
        early = pm.Exponential("early", 0.2)
        late = pm.Exponential("late", 0.2)
        pm.Poisson("calls", pm.math.switch(np.arange(len(y)) < switch, early, late), observed=y)
    return model


def _callouts_splits():
    y = _callouts_data()
    days, calls = np.arange(1, len(y)), np.cumsum(y)[:-1]
    return days, calls, len(y) - days, y.sum() - calls


def _callouts_summed_out():
    n0, y0, n1, y1 = _callouts_splits()
    with pm.Model() as model:
        early = pm.Exponential("early", 0.2)
        late = pm.Exponential("late", 0.2)
        fit = y0 * pt.log(early) - n0 * early + y1 * pt.log(late) - n1 * late
        pm.Potential("calls", pm.math.logsumexp(fit, keepdims=False))
    return model


def _exact_callouts_one_switch_too_few(size, rng):
    n0, y0, n1, y1 = _callouts_splits()
    shape, rate = np.array([y0, y1]) + 1.0, np.array([n0, n1]) + 0.2
    (k,) = _pick((special.gammaln(shape) - shape * np.log(rate)).sum(axis=0), size, rng)
    early, late = rng.gamma(shape[:, k], 1 / rate[:, k])
    return {"early": early, "late": late}


def commuters_separated_softmax():
    """Multinomial logit with wide priors where no rural commuter cycles: quasi-separation."""
    rng = np.random.default_rng(4104)
    rural, distance = rng.binomial(1, 0.35, 150), rng.normal(size=150)
    utility = np.column_stack([np.zeros(150), 0.3 * distance - rural, -distance - 50 * rural])
    choice = (utility + rng.gumbel(size=(150, 3))).argmax(axis=1)
    X = np.column_stack([np.ones(150), rural, distance])
    coords = {"term": ["intercept", "rural", "distance"], "mode": ["bus", "bicycle"]}
    with pm.Model(coords=coords) as model:
        beta = pm.Normal("beta", 0, 20, dims=("term", "mode"))
        logits = pt.concatenate([pt.zeros((150, 1)), pt.dot(X, beta)], axis=1)
        pm.Categorical("choice", p=pm.math.softmax(logits, axis=1), observed=choice)
    return model


def _storefronts(centred):
    rng = np.random.default_rng(4105)
    visits = rng.integers(200, 3000, 30)
    sales = rng.binomial(visits, 0.03)
    with pm.Model(coords={"shop": np.arange(30)}) as model:
        mu = pm.Normal("mu", -3, 2)
        tau = pm.HalfNormal("tau", 1)
        if centred:
            theta = pm.Normal("theta", mu, tau, dims="shop")
        else:
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", dims="shop"), dims="shop")
        pm.Binomial("sales", visits, logit_p=theta, observed=sales, dims="shop")
    return model


def storefronts_identical_rates():
    """Centred binomial hierarchy for shops that all convert alike: the scale wants to be zero."""
    return _storefronts(centred=True)


def _storefronts_non_centred():
    return _storefronts(centred=False)


def _defects_data():
    rng = np.random.default_rng(4106)
    line, shift = rng.integers(4, size=240), rng.integers(3, size=240)
    units = rng.uniform(800, 1200, 240)
    y = rng.poisson(np.exp(0.5 + 0.2 * line - 0.3 * shift + 0.001 * units))
    return line, shift, units, y


def defects_dummy_trap():
    """Poisson regression with an intercept, every level of two factors and a raw column."""
    line, shift, units, y = _defects_data()
    with pm.Model() as model:
        intercept = pm.Normal("intercept", 0, 10)
        b_line = pm.Normal("b_line", 0, 10, shape=4)
        b_shift = pm.Normal("b_shift", 0, 10, shape=3)
        b_units = pm.Normal("b_units", 0, 0.1)
        rate = pm.math.exp(intercept + b_line[line] + b_shift[shift] + b_units * units)
        pm.Poisson("defects", rate, observed=y)
    return model


def _defects_whitened():
    line, shift, units, y = _defects_data()
    X = np.column_stack([np.ones(len(y)), np.eye(4)[line], np.eye(3)[shift], units])
    sd, weight = np.r_[np.full(8, 10.0), 0.1], y + 0.5
    precision = X.T @ (weight[:, None] * X) + np.diag(sd**-2)
    centre = np.linalg.solve(precision, X.T @ (weight * np.log(weight)))
    root = np.linalg.inv(np.linalg.cholesky(precision)).T
    with pm.Model() as model:
        b = centre + pt.dot(root, pm.Flat("z", shape=9))
        pm.Potential("prior", pm.logp(pm.Normal.dist(0, sd), b).sum())
        pm.Deterministic("intercept", b[0])
        pm.Deterministic("b_line", b[1:5])
        pm.Deterministic("b_shift", b[5:8])
        pm.Deterministic("b_units", b[8])
        pm.Poisson("defects", pt.exp(pt.dot(X, b)), observed=y)
    return model


def _metabolites_data():
    rng = np.random.default_rng(4107)
    X = rng.normal(size=(24, 80)) + 0.5 * rng.normal(size=(24, 1))
    return X, X @ rng.normal(0, 0.2, 80) + rng.normal(0, 0.5, 24)


def metabolites_wide_ridge():
    """Ridge regression of 24 rows on 80 columns with both scales learnt: it can interpolate."""
    X, y = _metabolites_data()
    with pm.Model() as model:
        tau = pm.HalfNormal("tau", 0.5)
        sigma = pm.Exponential("sigma", 1)
        beta = pm.Normal("beta", 0, tau, shape=80)
        pm.Normal("y", pm.math.dot(X, beta), sigma, observed=y)
    return model


def _exact_metabolites_wide_ridge(size, rng):
    X, y = _metabolites_data()
    values, vectors = np.linalg.eigh(X @ X.T)
    taus, sigmas = _cells(0, 1, 1000), _cells(0, 7, 1400)
    logp = -2 * taus[:, None] ** 2 - sigmas
    for value, part in zip(values, y @ vectors, strict=True):
        var = value * taus[:, None] ** 2 + sigmas**2
        logp -= 0.5 * (np.log(var) + part**2 / var)
    i, j = _pick(logp, size, rng)
    tau, sigma = _within(taus, i, rng)[:, None], _within(sigmas, j, rng)[:, None]
    # Draw coefficients and data from the prior, then condition on the real data.
    beta = tau * rng.normal(size=(size, 80))
    gap = y - beta @ X.T - sigma * rng.normal(size=(size, 24))
    beta += tau**2 * ((gap @ vectors) / (tau**2 * values + sigma**2)) @ (vectors.T @ X)
    return {"tau": tau[:, 0], "sigma": sigma[:, 0], "beta": beta}


def donations_tobit_in_dollars():
    """Tobit regression of gifts in dollars under priors meant for standardised data."""
    rng = np.random.default_rng(4108)
    age, member = rng.uniform(20, 80, 300), rng.binomial(1, 0.3, 300)
    gift = np.maximum(0, -350 + 6 * age + 200 * member + rng.normal(0, 250, 300))
    with pm.Model() as model:
        intercept = pm.Normal("intercept", 0, 1)
        b_age = pm.Normal("b_age", 0, 1)
        b_member = pm.Normal("b_member", 0, 1)
        sigma = pm.HalfNormal("sigma", 5)
        wish = pm.Normal.dist(intercept + b_age * age + b_member * member, sigma)
        pm.Censored("gift", wish, lower=0, upper=None, observed=gift)
    return model


def _newts_data():
    return np.random.default_rng(4109).binomial(1, 0.6 * 0.5, 200)


def newts_single_visit():
    """Occupancy with one visit to each pond: the data identify only occupancy times detection."""
    seen = _newts_data()
    with pm.Model() as model:
        psi = pm.Beta("psi", 1, 1)
        p = pm.Beta("p", 2, 2)
        present = pm.Bernoulli("present", psi, shape=len(seen), initval=np.ones_like(seen))
        pm.Bernoulli("seen", present * p, observed=seen)
    return model


def _newts_summed_out():
    with pm.Model() as model:
        psi = pm.Beta("psi", 1, 1)
        p = pm.Beta("p", 2, 2)
        pm.Bernoulli("seen", psi * p, observed=_newts_data())
    return model


def _exact_newts_single_visit(size, rng):
    seen = _newts_data()
    n, hits = len(seen), seen.sum()
    missed = np.arange(n - hits + 1)
    logp = (
        stats.binom.logpmf(missed, n - hits, 0.5)
        + special.betaln(1 + hits + missed, 1 + n - hits - missed)
        + special.betaln(2 + hits, 2 + missed)
    )
    (k,) = _pick(logp, size, rng)
    return {"psi": rng.beta(1 + hits + k, 1 + n - hits - k), "p": rng.beta(2 + hits, 2 + k)}


def _gauge_data():
    return np.random.default_rng(4110).normal(0, 1, 120)


def gauge_walk_on_noise():
    """A centred random walk fitted to white noise: there is no drift to find."""
    y = _gauge_data()
    with pm.Model(coords={"day": np.arange(len(y))}) as model:
        step = pm.HalfNormal("step", 0.5)
        sigma = pm.HalfNormal("sigma", 2)
        level = pm.GaussianRandomWalk(
            "level", sigma=step, init_dist=pm.Normal.dist(0, 2), dims="day"
        )
        pm.Normal("error", level, sigma, observed=y, dims="day")
    return model


def _gauge_non_centred():
    y = _gauge_data()
    with pm.Model(coords={"day": np.arange(len(y))}) as model:
        step = pm.HalfNormal("step", 0.5)
        sigma = pm.HalfNormal("sigma", 2)
        # The walk's mean replaces its start: a shear, so the Jacobian is one.
        walk = step * pt.concatenate([pt.zeros(1), pm.Normal("z", shape=len(y) - 1).cumsum()])
        level = pm.Deterministic("level", pm.Flat("mean") + walk - walk.mean(), dims="day")
        pm.Potential("start", pm.logp(pm.Normal.dist(0, 2), level[0]))
        pm.Normal("error", level, sigma, observed=y, dims="day")
    return model


MODELS = [
    thermometers_spike_slab,
    titration_default_prior,
    callouts_one_switch_too_few,
    commuters_separated_softmax,
    storefronts_identical_rates,
    defects_dummy_trap,
    metabolites_wide_ridge,
    donations_tobit_in_dollars,
    newts_single_visit,
    gauge_walk_on_noise,
]
FOR_NUTS = {
    thermometers_spike_slab: _thermometers_summed_out,
    callouts_one_switch_too_few: _callouts_summed_out,
    newts_single_visit: _newts_summed_out,
}
REFERENCE = {
    storefronts_identical_rates: _storefronts_non_centred,
    defects_dummy_trap: _defects_whitened,
    gauge_walk_on_noise: _gauge_non_centred,
}
EXACT = {
    thermometers_spike_slab: _exact_thermometers_spike_slab,
    titration_default_prior: _exact_titration_default_prior,
    callouts_one_switch_too_few: _exact_callouts_one_switch_too_few,
    metabolites_wide_ridge: _exact_metabolites_wide_ridge,
    newts_single_visit: _exact_newts_single_visit,
}
