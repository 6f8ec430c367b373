"""Twenty models at the edge, written by a language model blind to the sampler's source."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats


def _pick(logp, size, rng):
    """Draw indices into an array of unnormalised log probabilities."""
    p = special.softmax(logp)
    return np.unravel_index(rng.choice(p.size, size=size, p=p.ravel()), p.shape)


def _cells(low, high, n):
    """Midpoints of n equal cells."""
    return low + (np.arange(n) + 0.5) * (high - low) / n


def _from_grid(logp, axes, size, rng):
    """Draw a cell of an even grid, then a uniform point inside it."""
    return [
        axis[i] + (axis[1] - axis[0]) * rng.uniform(-0.5, 0.5, size)
        for axis, i in zip(axes, _pick(logp, size, rng), strict=True)
    ]


def _mesh(axes):
    return np.meshgrid(*axes, indexing="ij", sparse=True)


def _regression_logp(X, y, prior_sd, sigma):
    """log p(y | sigma), up to a constant, with Normal(0, prior_sd) coefficients integrated out."""
    values, vectors = np.linalg.eigh(prior_sd**2 * X @ X.T)
    var = np.maximum(values, 0) + sigma[:, None] ** 2
    return -0.5 * (np.log(var) + (vectors.T @ y) ** 2 / var).sum(axis=1)


def _regression_draws(X, y, prior_sd, sigma, rng):
    """One conjugate draw of the coefficients for each sigma."""
    values, vectors = np.linalg.eigh(X.T @ X)
    precision = values / sigma[:, None] ** 2 + 1 / prior_sd**2
    mean = (vectors.T @ X.T @ y) / sigma[:, None] ** 2 / precision
    return (mean + rng.normal(size=mean.shape) / np.sqrt(precision)) @ vectors.T


def _assay_data():
    dose = np.sort(np.random.default_rng(301).uniform(0, 4, 30))
    return dose, (dose > 2.4).astype(int)


def separated_assay():
    """Logistic dose response with complete separation and the usual Normal(0, 100) priors."""
    dose, dead = _assay_data()
    with pm.Model() as model:
        alpha = pm.Normal("alpha", 0, 100)
        beta = pm.Normal("beta", 0, 100)
        pm.Bernoulli("dead", p=pm.math.invlogit(alpha + beta * dose), observed=dead)
    return model


def _exact_separated_assay(size, rng):
    dose, dead = _assay_data()
    # The grid is on the threshold dose and the slope; the Jacobian is the slope.
    axes = [_cells(1.0, 3.8, 1200), _cells(0, 260, 1000)]
    threshold, beta = _mesh(axes)
    logp = np.log(beta) - 0.5 * beta**2 * (1 + threshold**2) / 100**2
    for x, y in zip(dose, dead, strict=True):
        logp -= np.logaddexp(0, (1 - 2 * y) * beta * (x - threshold))
    threshold, beta = _from_grid(logp, axes, size, rng)
    return {"alpha": -threshold * beta, "beta": beta}


def _biomarker_data():
    rng = np.random.default_rng(302)
    return rng.normal(size=(30, 40)), rng.binomial(1, 0.4, 30)


def horseshoe_on_noise():
    """Centred horseshoe probit with 40 markers, 30 patients and no signal at all."""
    X, y = _biomarker_data()
    with pm.Model() as model:
        tau = pm.HalfNormal("tau", 0.05)
        lam = pm.HalfStudentT("lam", nu=3, sigma=1, shape=40)
        beta = pm.Normal("beta", 0, tau * lam, shape=40)
        alpha = pm.Normal("alpha", 0, 2)
        pm.Bernoulli("y", p=pm.math.invprobit(alpha + pm.math.dot(X, beta)), observed=y)
    return model


def _horseshoe_on_noise_twin():
    X, y = _biomarker_data()
    with pm.Model() as model:
        tau = pm.HalfNormal("tau", 0.05)
        lam = pm.HalfStudentT("lam", nu=3, sigma=1, shape=40)
        beta = pm.Deterministic("beta", tau * lam * pm.Normal("raw", shape=40))
        alpha = pm.Normal("alpha", 0, 2)
        eta = alpha + pm.math.dot(X, beta)
        pm.Potential("y", pm.logcdf(pm.Normal.dist(), (2 * y - 1) * eta).sum())
    return model


def _ward_data():
    rng = np.random.default_rng(303)
    operations = rng.integers(5, 90, 25)
    return operations, rng.binomial(operations, 0.004)


def rare_infections():
    """Beta-binomial hierarchy over 25 wards, nearly all with no event, so rates pile up at zero."""
    operations, infections = _ward_data()
    with pm.Model(coords={"ward": np.arange(25)}) as model:
        phi = pm.Uniform("phi", 0, 1)
        kappa_log = pm.Normal("kappa_log", 4, 1.5)
        kappa = pm.math.exp(kappa_log)
        theta = pm.Beta("theta", alpha=phi * kappa, beta=(1 - phi) * kappa, dims="ward")
        pm.Binomial("y", n=operations, p=theta, observed=infections, dims="ward")
    return model


def _exact_rare_infections(size, rng):
    operations, infections = _ward_data()
    axes = [_cells(-11, 0, 400), _cells(-4, 13, 700)]
    logit, kappa_log = _mesh(axes)
    phi = special.expit(logit)
    a, b = phi * np.exp(kappa_log), (1 - phi) * np.exp(kappa_log)
    logp = np.log(phi * (1 - phi)) - 0.5 * ((kappa_log - 4) / 1.5) ** 2 - 25 * special.betaln(a, b)
    for n, y in zip(operations, infections, strict=True):
        logp += special.betaln(a + y, b + n - y)
    logit, kappa_log = _from_grid(logp, axes, size, rng)
    phi = special.expit(logit)
    a, b = phi * np.exp(kappa_log), (1 - phi) * np.exp(kappa_log)
    theta = rng.beta(a[:, None] + infections, b[:, None] + operations - infections)
    return {"phi": phi, "kappa_log": kappa_log, "theta": theta}


def ratings_with_unused_levels():
    """Ordered logit for five-star ratings: nobody gave one or three stars, and the
    intercept is confounded with the cutpoints."""
    rng = np.random.default_rng(304)
    X = rng.normal(size=(200, 2))
    stars = np.array([1, 3, 4])[np.digitize(X @ [0.9, 0] + rng.logistic(size=200), [-3.5, -1.8])]
    with pm.Model() as model:
        cutpoints = pm.Normal(
            "cutpoints",
            mu=[-2, -1, 1, 2],
            sigma=3,
            shape=4,
            transform=pm.distributions.transforms.ordered,
        )
        intercept = pm.Normal("intercept", 0, 3)
        beta = pm.Normal("beta", 0, 2, shape=2)
        pm.OrderedLogistic(
            "stars", eta=intercept + X @ beta, cutpoints=cutpoints, observed=stars, compute_p=False
        )
    return model


def softmax_without_reference():
    """Travel mode choice with no reference class, both dummies beside the intercept,
    and one mode that nobody chose."""
    rng = np.random.default_rng(305)
    urban = rng.binomial(1, 0.5, 150)
    distance = rng.normal(size=150)
    X = np.column_stack([urban, 1 - urban, distance])
    utility = np.column_stack([1.5 + distance, 1.5 * urban, -1.5 - 1.5 * distance])
    choice = (utility + rng.gumbel(size=(150, 3))).argmax(axis=1)
    coords = {"mode": ["car", "bus", "walk", "ferry"], "feature": ["urban", "rural", "distance"]}
    with pm.Model(coords=coords) as model:
        features = pm.Data("features", X)
        a = pm.Normal("a", 0, 4, dims="mode")
        b = pm.Normal("b", 0, 4, dims=("feature", "mode"))
        pm.Categorical("choice", p=pm.math.softmax(a + features @ b, axis=-1), observed=choice)
    return model


def _disease_map(centred):
    rng = np.random.default_rng(306)
    row, col = np.divmod(np.arange(36), 6)
    W = (np.abs(row[:, None] - row) + np.abs(col[:, None] - col) == 1).astype(int)
    expected = rng.gamma(2, 2, 36)
    cases = rng.poisson(expected)
    Q = np.diag(W.sum(axis=1)) - 0.99 * W
    with pm.Model() as model:
        b0 = pm.Normal("b0", 0, 5)
        sd_space = pm.HalfNormal("sd_space", 1)
        sd_area = pm.HalfNormal("sd_area", 1)
        if centred:
            space = pm.CAR("space", mu=np.zeros(36), W=W, alpha=0.99, tau=sd_space**-2, shape=36)
            area = pm.Normal("area", 0, sd_area, shape=36)
        else:
            root = np.linalg.cholesky(np.linalg.inv(Q))
            space = pm.Deterministic("space", sd_space * (root @ pm.Normal("u", shape=36)))
            area = pm.Deterministic("area", sd_area * pm.Normal("v", shape=36))
        pm.Poisson("cases", mu=expected * pm.math.exp(b0 + space + area), observed=cases)
    return model


def flat_disease_map():
    """Poisson map with a centred CAR field plus one effect for each row. The risk is
    constant, so both scales want to be zero, and only the sum of the effects is seen."""
    return _disease_map(centred=True)


def _flat_disease_map_twin():
    return _disease_map(centred=False)


def _pressure_data():
    rng = np.random.default_rng(307)
    age = rng.normal(size=27)
    return np.column_stack([np.ones(27), age]), 122 + 4 * age + rng.normal(0, 7, 27)


def blood_pressure_default_priors():
    """Linear regression of raw blood pressure with a tutorial's Normal(0, 10) priors.
    Either the intercept is far in its prior's tail or sigma is huge: two modes."""
    X, y = _pressure_data()
    with pm.Model() as model:
        intercept = pm.Normal("intercept", 0, 10)
        slope = pm.Normal("slope", 0, 10)
        sigma = pm.HalfCauchy("sigma", 5)
        pm.Normal("pressure", intercept + slope * X[:, 1], sigma, observed=y)
    return model


def _exact_blood_pressure_default_priors(size, rng):
    X, y = _pressure_data()
    axis = _cells(0, 7, 10000)
    sigma = np.exp(axis)
    logp = _regression_logp(X, y, 10, sigma) + stats.halfcauchy.logpdf(sigma, scale=5) + axis
    sigma = np.exp(_from_grid(logp, [axis], size, rng)[0])
    beta = _regression_draws(X, y, 10, sigma, rng)
    return {"intercept": beta[:, 0], "slope": beta[:, 1], "sigma": sigma}


def _calibration_data():
    rng = np.random.default_rng(308)
    x = np.tile(np.linspace(1, 3, 10), 2)
    return x, x * np.repeat([1.0, 2.2], 10) + rng.normal(0, 0.15, 20)


def robust_line_two_batches():
    """Student-t calibration line with known instrument noise, fitted to two batches whose
    units differ (kilograms and pounds). The slope has a mode for each batch."""
    x, y = _calibration_data()
    with pm.Model() as model:
        offset = pm.Normal("offset", 0, 0.2)
        gain = pm.Normal("gain", 1, 2)
        pm.StudentT("reading", nu=3, mu=offset + gain * x, sigma=0.15, observed=y)
    return model


def _exact_robust_line_two_batches(size, rng):
    axes = [_cells(-1.5, 1.5, 500), _cells(0, 3.2, 1000)]
    offset, gain = _mesh(axes)
    logp = stats.norm.logpdf(offset, 0, 0.2) + stats.norm.logpdf(gain, 1, 2)
    for x, y in zip(*_calibration_data(), strict=True):
        logp -= 2 * np.log1p(((y - offset - gain * x) / 0.15) ** 2 / 3)
    offset, gain = _from_grid(logp, axes, size, rng)
    return {"offset": offset, "gain": gain}


def nearly_all_below_detection():
    """Tobit regression of log concentration on depth in metres: 5 of 400 wells are above
    the detection limit."""
    rng = np.random.default_rng(309)
    depth = rng.uniform(10, 120, 400)
    log_conc = -1 - 0.008 * depth + rng.normal(0, 1.2, 400)
    limit = np.sort(log_conc)[-6:-4].mean()
    with pm.Model() as model:
        a = pm.Normal("a", 0, 10)
        b = pm.Normal("b", 0, 1)
        sigma = pm.HalfNormal("sigma", 3)
        latent = pm.Normal.dist(a + b * depth, sigma)
        pm.Censored("y", latent, lower=limit, upper=None, observed=np.maximum(log_conc, limit))
    return model


def zero_inflation_or_low_rate():
    """Zero-inflated negative binomial on sparse, plain Poisson claims. Inflation, mean
    and dispersion can each explain the zeros, and one covariate is in both parts."""
    rng = np.random.default_rng(310)
    x = rng.normal(size=300)
    claims = rng.poisson(np.exp(-1.9 + 0.3 * x))
    with pm.Model() as model:
        g = pm.Normal("g", 0, [1.5, 0.75], shape=2)
        b = pm.Normal("b", 0, [2.5, 1], shape=2)
        alpha = pm.Gamma("alpha", 2, 0.1)
        pm.ZeroInflatedNegativeBinomial(
            "claims",
            psi=pm.math.sigmoid(g[0] + g[1] * x),
            mu=pm.math.exp(b[0] + b[1] * x),
            alpha=alpha,
            observed=claims,
        )
    return model


def _symmetric_data():
    return np.random.default_rng(311).normal(0.3, 1, 80)


def skew_normal_without_skew():
    """Skew normal fitted to symmetric data: location and shape trade off along a bent
    ridge through the point where the information is singular."""
    with pm.Model() as model:
        xi = pm.Normal("xi", 0, 5)
        omega = pm.HalfNormal("omega", 3)
        skew = pm.Normal("skew", 0, 4)
        pm.SkewNormal("y", mu=xi, sigma=omega, alpha=skew, observed=_symmetric_data())
    return model


def _exact_skew_normal_without_skew(size, rng):
    y = _symmetric_data()
    # The grid is on the mean, the log standard deviation and the shape, where the ridge
    # is straight. The Jacobian is omega.
    axes = [
        y.mean() + y.std() * _cells(-0.65, 0.65, 70),
        np.log(y.std()) + _cells(-0.4, 0.55, 70),
        _cells(-14, 14, 280),
    ]

    def direct(mean, log_sd, skew):
        shift = np.sqrt(2 / np.pi) * skew / np.hypot(1, skew)
        omega = np.exp(log_sd) / np.sqrt(1 - shift**2)
        return mean - omega * shift, omega, skew

    xi, omega, skew = direct(*_mesh(axes))
    logp = -0.5 * ((xi / 5) ** 2 + (omega / 3) ** 2 + (skew / 4) ** 2) + np.log(omega)
    logp -= y.size * (np.log(omega) + 0.5 * (y.var() + (y.mean() - xi) ** 2) / omega**2)
    # The skewing factor is at most one, so cells far below the normal fit carry no mass.
    floor = -y.size * (np.log(2 * y.std()) + 0.5) - 20
    live = logp > floor
    logp[~live] = -np.inf
    centre, rate = xi[live], np.broadcast_to(skew / omega, live.shape)[live]
    logp[live] += sum(special.log_ndtr(rate * (value - centre)) for value in y)
    xi, omega, skew = direct(*_from_grid(logp, axes, size, rng))
    return {"xi": xi, "omega": omega, "skew": skew}


def _site_slopes(centred):
    rng = np.random.default_rng(312)
    site = np.repeat(np.arange(14), [1, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 4, 4, 5])
    x = rng.normal(size=site.size)
    y = 1 + rng.normal(0, 0.3, 14)[site] + 0.5 * x + rng.normal(size=site.size)
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=1, sd_dist=pm.Exponential.dist(1, shape=2))
        mu = pm.Normal("mu", 0, 5, shape=2)
        if centred:
            ab = pm.MvNormal("ab", mu=mu, chol=chol, shape=(14, 2))
        else:
            ab = pm.Deterministic("ab", mu + pm.Normal("raw", shape=(14, 2)) @ chol.T)
        sigma = pm.Exponential("sigma", 1)
        pm.Normal("y", ab[site, 0] + ab[site, 1] * x, sigma, observed=y)
    return model


def correlated_slopes_tiny_groups():
    """Centred LKJ intercepts and slopes for 14 sites of one to five rows; slopes do not vary."""
    return _site_slopes(centred=True)


def _correlated_slopes_tiny_groups_twin():
    return _site_slopes(centred=False)


def _wiggle_data():
    rng = np.random.default_rng(313)
    x = np.sort(rng.uniform(0, 10, 24))
    return x, 0.25 * (x - 5) + 0.55 * np.sin(3.5 * x) + rng.normal(0, 0.22, 24)


def gp_wiggle_or_noise():
    """Gaussian process on 24 points. A short length scale with little noise and a long one
    with much noise are separate explanations."""
    x, y = _wiggle_data()
    with pm.Model() as model:
        ell = pm.LogNormal("ell", 0.5, 1.2)
        eta = pm.HalfNormal("eta", 2)
        sigma = pm.HalfNormal("sigma", 1)
        gp = pm.gp.Marginal(cov_func=eta**2 * pm.gp.cov.ExpQuad(1, ls=ell))
        gp.marginal_likelihood("y", X=x[:, None], y=y, sigma=sigma)
    return model


def _exact_gp_wiggle_or_noise(size, rng):
    x, y = _wiggle_data()
    axes = [_cells(-4.5, 6, 260), _cells(-6, 2.6, 170), _cells(-7, 1.2, 220)]
    eta, sigma = _mesh([np.exp(axes[1]), np.exp(axes[2])])
    prior = np.log(eta * sigma) - 0.5 * ((eta / 2) ** 2 + sigma**2)
    logp = []
    for log_ell in axes[0]:
        values, vectors = np.linalg.eigh(np.exp(-0.5 * ((x[:, None] - x) / np.exp(log_ell)) ** 2))
        var = eta[..., None] ** 2 * values + sigma[..., None] ** 2 + 1e-6  # PyMC's jitter
        fit = -0.5 * (np.log(var) + (vectors.T @ y) ** 2 / var).sum(axis=-1)
        logp.append(fit + prior - 0.5 * ((log_ell - 0.5) / 1.2) ** 2)
    ell, eta, sigma = np.exp(_from_grid(np.array(logp), axes, size, rng))
    return {"ell": ell, "eta": eta, "sigma": sigma}


def _selection_data():
    rng = np.random.default_rng(314)
    X = rng.normal(size=(80, 6))
    X[:, 1] = X[:, 0] + rng.normal(0, 0.03, 80)
    y = 2 * X[:, 0] + 0.25 * X[:, 2] + rng.normal(0, 0.7, 80)
    return X, y, np.array(list(itertools.product([0, 1], repeat=6)))


def spike_and_slab_duplicates():
    """Indicator variable selection with a vague slab, where the one strong predictor
    was entered twice with only measurement error between the copies."""
    X, y, _ = _selection_data()
    with pm.Model() as model:
        include = pm.Bernoulli("include", 0.2, shape=6)
        beta = pm.Normal("beta", 0, 10, shape=6)
        sigma = pm.HalfNormal("sigma", 2)
        pm.Normal("y", pm.math.dot(X, include * beta), sigma, observed=y)
    return model


def _spike_and_slab_duplicates_twin():
    X, y, subsets = _selection_data()
    prior = stats.bernoulli.logpmf(subsets, 0.2).sum(axis=1)
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 10, shape=6)
        sigma = pm.HalfNormal("sigma", 2)
        fit = pm.logp(pm.Normal.dist((beta * subsets) @ X.T, sigma), y).sum(axis=1)
        pm.Potential("y", pt.logsumexp(prior + fit))
    return model


def _exact_spike_and_slab_duplicates(size, rng):
    X, y, subsets = _selection_data()
    axis = _cells(0.3, 1.5, 1500)
    logp = np.array([_regression_logp(X * s, y, 10, axis) for s in subsets])
    logp += stats.bernoulli.logpmf(subsets, 0.2).sum(axis=1)[:, None] - 0.5 * (axis / 2) ** 2
    which, cell = _pick(logp, size, rng)
    sigma = axis[cell] + (axis[1] - axis[0]) * rng.uniform(-0.5, 0.5, size)
    beta = np.empty((size, 6))
    for k in np.unique(which):
        beta[which == k] = _regression_draws(X * subsets[k], y, 10, sigma[which == k], rng)
    return {"beta": beta, "sigma": sigma}


def _conversion_walk(centred):
    rng = np.random.default_rng(315)
    visits = rng.poisson(25, 60)
    orders = rng.binomial(visits, 0.02)
    with pm.Model() as model:
        intercept = pm.Normal("intercept", 0, 3)
        step = pm.HalfCauchy("step", 0.5)
        if centred:
            start = pm.Normal.dist(0, 1)
            walk = pm.GaussianRandomWalk("walk", sigma=step, init_dist=start, shape=60)
        else:
            raw = pm.Normal("raw", shape=60)
            walk = pm.Deterministic("walk", pt.cumsum(pt.concatenate([raw[:1], step * raw[1:]])))
        pm.Binomial("orders", n=visits, logit_p=intercept + walk, observed=orders)
    return model


def drift_in_a_constant_rate():
    """Random walk on the logit of a low, constant conversion rate. The step wants to be
    zero, and the level of the walk is confounded with the intercept."""
    return _conversion_walk(centred=True)


def _drift_in_a_constant_rate_twin():
    return _conversion_walk(centred=False)


def _overfitted_mixture(labels):
    y = np.random.default_rng(316).normal(size=70)
    with pm.Model() as model:
        w = pm.Dirichlet("w", np.full(5, 0.5))
        mu = pm.Normal("mu", 0, 2, shape=5)
        tau = pm.Gamma("tau", 3, 2, shape=5)
        if labels:
            z = pm.Categorical("z", w, shape=70)
            pm.Normal("y", mu[z], tau=tau[z], observed=y)
        else:
            pm.NormalMixture("y", w=w, mu=mu, sigma=tau**-0.5, observed=y)
        at = np.array([-2.0, -1, 0, 1, 2])[:, None]
        density = (w * pt.sqrt(tau / (2 * np.pi)) * pt.exp(-0.5 * tau * (at - mu) ** 2)).sum(axis=1)
        pm.Deterministic("summary", pt.concatenate([density, [w.max(), (w * mu).sum(), mu.mean()]]))
    return model


def five_clusters_for_one():
    """Five normal components with explicit labels and sparse weights, on one normal sample."""
    return _overfitted_mixture(labels=True)


def _five_clusters_for_one_twin():
    return _overfitted_mixture(labels=False)


def _regimes(states):
    y = np.random.default_rng(317).normal(0.2, 1, 65)
    with pm.Model() as model:
        stay = pm.Beta("stay", 8, 2, shape=2)
        mu = pm.Normal("mu", 0, 1, shape=2)
        sigma = pm.HalfNormal("sigma", 2)
        log_P = pt.log(
            pt.stack([pt.stack([stay[0], 1 - stay[0]]), pt.stack([1 - stay[1], stay[1]])])
        )
        if states:
            z = pm.Categorical("z", [0.5, 0.5], shape=65)
            pm.Potential("chain", log_P[z[:-1], z[1:]].sum())
            pm.Normal("y", mu[z], sigma, observed=y)
        else:
            emit = pm.logp(pm.Normal.dist(mu, sigma), y[:, None])
            steps = log_P + emit[1:, None, :]
            for _ in range(6):  # multiply the 64 transfer matrices in pairs
                steps = pt.logsumexp(steps[0::2, :, :, None] + steps[1::2, None, :, :], axis=2)
            pm.Potential("y", pt.logsumexp(emit[0][:, None] + steps[0]))
        pm.Deterministic("summary", pt.stack([mu.min(), mu.max(), stay.min(), stay.max(), sigma]))
    return model


def regimes_in_white_noise():
    """Two-state hidden Markov chain, written with a Potential, on white noise. The states
    either coincide or one of them is never visited."""
    return _regimes(states=True)


def _regimes_in_white_noise_twin():
    return _regimes(states=False)


def _incident_data():
    return np.random.default_rng(330).poisson(np.repeat([3.0, 7.0, 3.0], 25))


def one_switch_for_two_changes():
    """One Poisson change point for a rate that went up and came back: two distant modes."""
    y = _incident_data()
    with pm.Model() as model:
        switch = pm.DiscreteUniform("switch", 1, 74)
        early = pm.Exponential("early", 0.25)
        late = pm.Exponential("late", 0.25)
        pm.Poisson("y", pm.math.switch(np.arange(75) < switch, early, late), observed=y)
    return model


def _one_switch_for_two_changes_twin():
    y = _incident_data()
    before = np.arange(75) < np.arange(1, 75)[:, None]
    with pm.Model() as model:
        early = pm.Exponential("early", 0.25)
        late = pm.Exponential("late", 0.25)
        fit = pm.logp(pm.Poisson.dist(pt.switch(before, early, late)), y).sum(axis=1)
        pm.Potential("y", pt.logsumexp(fit) - np.log(74))
    return model


def _exact_one_switch_for_two_changes(size, rng):
    y = _incident_data()
    n, total = np.arange(1, 75), np.cumsum(y)[:-1]
    shape = 1 + np.array([total, y.sum() - total])
    rate = 0.25 + np.array([n, 75 - n])
    (k,) = _pick((special.gammaln(shape) - shape * np.log(rate)).sum(axis=0), size, rng)
    early, late = rng.gamma(shape[:, k], 1 / rate[:, k])
    return {"early": early, "late": late}


def _survey_data():
    return np.random.default_rng(319).binomial(1, 0.6 * 0.3, 400)


def occupancy_single_visit():
    """Occupancy with one visit to each of 400 sites: only the product psi * p is identified."""
    with pm.Model() as model:
        psi = pm.Beta("psi", 1, 1)
        p = pm.Beta("p", 2, 2)
        z = pm.Bernoulli("z", psi, shape=400, initval=np.ones(400, dtype=int))
        pm.Bernoulli("seen", z * p, observed=_survey_data())
    return model


def _occupancy_single_visit_twin():
    with pm.Model() as model:
        psi = pm.Beta("psi", 1, 1)
        p = pm.Beta("p", 2, 2)
        pm.Bernoulli("seen", psi * p, observed=_survey_data())
    return model


def _exact_occupancy_single_visit(size, rng):
    seen = _survey_data().sum()
    axes = [_cells(0, 1, 1500)] * 2
    psi, p = _mesh(axes)
    logp = np.log(p * (1 - p)) + seen * np.log(psi * p) + (400 - seen) * np.log1p(-psi * p)
    psi, p = _from_grid(logp, axes, size, rng)
    return {"psi": psi, "p": p}


def _questionnaire(scores):
    rng = np.random.default_rng(320)
    Y = rng.normal(size=(50, 1)) * [0.9, 0.8, 0.4, 0, 0]
    Y = Y + rng.normal(size=(50, 5)) * [0.35, 0.6, 0.9, 1, 1]
    with pm.Model() as model:
        W = pm.Normal("W", 0, 1, shape=(5, 3))
        unique = pm.InverseGamma("unique", 2, 0.5, shape=5)
        cov = W @ W.T + pt.diag(unique)
        if scores:
            F = pm.Normal("F", 0, 1, shape=(50, 3))
            pm.Normal("Y", F @ W.T, pt.sqrt(unique), observed=Y)
        else:
            pm.MvNormal("Y", np.zeros(5), cov=cov, observed=Y)
        pm.Deterministic("summary", pt.concatenate([cov[np.triu_indices(5)], pt.log(unique)]))
    return model


def three_factors_for_five_items():
    """Three unconstrained factors for five items that share only one. Loadings rotate
    freely, and a spare factor can absorb any item's unique variance."""
    return _questionnaire(scores=True)


def _three_factors_for_five_items_twin():
    return _questionnaire(scores=False)


MODELS = [
    separated_assay,
    horseshoe_on_noise,
    rare_infections,
    ratings_with_unused_levels,
    softmax_without_reference,
    flat_disease_map,
    blood_pressure_default_priors,
    robust_line_two_batches,
    nearly_all_below_detection,
    zero_inflation_or_low_rate,
    skew_normal_without_skew,
    correlated_slopes_tiny_groups,
    gp_wiggle_or_noise,
    spike_and_slab_duplicates,
    drift_in_a_constant_rate,
    five_clusters_for_one,
    regimes_in_white_noise,
    one_switch_for_two_changes,
    occupancy_single_visit,
    three_factors_for_five_items,
]

FOR_NUTS = {
    spike_and_slab_duplicates: _spike_and_slab_duplicates_twin,
    five_clusters_for_one: _five_clusters_for_one_twin,
    regimes_in_white_noise: _regimes_in_white_noise_twin,
    one_switch_for_two_changes: _one_switch_for_two_changes_twin,
    occupancy_single_visit: _occupancy_single_visit_twin,
}

REFERENCE = {
    horseshoe_on_noise: _horseshoe_on_noise_twin,
    flat_disease_map: _flat_disease_map_twin,
    correlated_slopes_tiny_groups: _correlated_slopes_tiny_groups_twin,
    drift_in_a_constant_rate: _drift_in_a_constant_rate_twin,
    three_factors_for_five_items: _three_factors_for_five_items_twin,
}

EXACT = {
    separated_assay: _exact_separated_assay,
    rare_infections: _exact_rare_infections,
    blood_pressure_default_priors: _exact_blood_pressure_default_priors,
    robust_line_two_batches: _exact_robust_line_two_batches,
    skew_normal_without_skew: _exact_skew_normal_without_skew,
    gp_wiggle_or_noise: _exact_gp_wiggle_or_noise,
    spike_and_slab_duplicates: _exact_spike_and_slab_duplicates,
    one_switch_for_two_changes: _exact_one_switch_for_two_changes,
    occupancy_single_visit: _exact_occupancy_single_visit,
}
