"""Small models with several outcomes a row, each also written in SciPy for quadrature.

A case returns its parameters' priors, and the log likelihood of many draws from those along a
first axis. Latents and effects are integrated out of it.
"""

from functools import cache, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_augment as pma
from tests.discrete_models import beta, gamma, gaussian

PAIRS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
COUNTS = {"common": [14, 4, 7, 15], "rare": [195, 1, 2, 2], "no_signal": [10, 10, 10, 10]}
_NOISE = np.random.default_rng(0).normal(size=(3, 12))
X, Y = _NOISE[0], np.c_[0.5 * _NOISE[0] + _NOISE[1], 0.7 * _NOISE[1] + 0.7 * _NOISE[2]]
CASES = {}
DRAWS = 2**14


def case(build):
    CASES[build.__name__] = build
    return build


def below_both(h, k, rho):
    """Return the bivariate normal distribution function, by Owen's T."""
    h, k = (np.where(np.abs(x) < 1e-12, 1e-12, np.clip(x, -30, 30)) for x in (h, k))
    sd = np.sqrt(1 - rho**2)
    t = special.owens_t(h, (k - rho * h) / (h * sd)) + special.owens_t(k, (h - rho * k) / (k * sd))
    return np.maximum((special.ndtr(h) + special.ndtr(k)) / 2 - t - (h * k < 0) / 2, 1e-300)


def correlation(rho=None):
    """Return a correlation matrix, its prior if it has one, and a function that gives its entry."""
    if rho is not None:
        return np.array([[1, rho], [rho, 1.0]]), {}, lambda: rho
    r = 2 * pm.Beta("share", 3, 2) - 1
    return pt.stack([[1, r], [r, 1]]), {"share": beta(3, 2)}, lambda share: 2 * share - 1


def _by_distribution(mean, corr, y):
    pma.MultivariateProbit("y", mean, cov=corr, observed=y)


def _by_sizes(mean, corr, y):
    latents = (2.0 * y - 1) * pm.HalfFlat("size", shape=y.shape)
    pm.Potential("y", pm.logp(pm.MvNormal.dist(mean, corr), latents).sum())


def _by_signs(mean, corr, y):
    latents = pm.MvNormal("z", mean, corr, shape=y.shape, initval=2.0 * y - 1)
    pm.Potential("y", pt.switch(pt.eq(latents > 0, y), 0, -np.inf).sum())


def _by_logs(mean, corr, y):
    latents = pm.MvNormal("z", mean, corr, shape=y.shape, initval=2.0 * y - 1)
    pm.Potential("y", pt.log(latents * (2 * y - 1) > 0))


def _by_products(mean, corr, y):
    latents = pm.Flat("z", shape=y.shape, initval=2.0 * y - 1)
    pm.Potential("normal", pm.logp(pm.MvNormal.dist(mean, corr), latents))
    pm.Potential("y", pt.where(((2 * y - 1) * latents > 0).all(), 0, -np.inf))


def _by_effects(mean, corr, y):
    """With a variance of 24 for the effects, the latents have an sd of 5."""
    effects = pm.Normal("z", shape=y.shape) @ pt.linalg.cholesky(24 * pt.as_tensor(corr)).T
    pm.Bernoulli("y", pm.math.invprobit(5 * mean + effects), observed=y)


def _by_centred_effects(mean, corr, y):
    effects = pm.MvNormal("z", 5 * mean, 24 * corr, shape=y.shape)
    pm.Bernoulli("y", pm.math.invprobit(effects), observed=y)


def two_probits(spelling, counts, rho=None, prior=(0.0, 1.5)):
    corr, priors, entry = correlation(rho)
    spelling(pm.Normal("mean", *prior, shape=2), corr, PAIRS.repeat(COUNTS[counts], axis=0))
    shrinking = 24 / 25 if "effects" in spelling.__name__ else 1

    def likelihood(mean, **rest):
        signs, r = 2 * PAIRS - 1, shrinking * entry(**rest)
        chances = [below_both(*(mean * s).T, s.prod() * r) for s in signs]
        return np.log(chances).T @ COUNTS[counts]

    return {"mean": gaussian(*prior, 2), **priors}, likelihood


def three_choices(counts, rho=None):
    corr, priors, entry = correlation(rho)
    sds = np.array([1.0, 1.5])
    utility = pt.concatenate([[0.0], pm.Normal("mean", shape=2)])
    choices = np.r_[np.repeat(range(3), counts), -1]
    pma.MultinomialProbit("y", utility, cov=corr * np.outer(sds, sds), observed=choices)

    def likelihood(mean, **rest):
        (a, b), r, (m, n) = sds / np.sqrt(np.mean(sds**2)), entry(**rest), mean.T
        c = np.sqrt(a**2 + b**2 - 2 * r * a * b)
        chances = [
            below_both(-m / a, -n / b, r),
            below_both(m / a, (m - n) / c, (a - r * b) / c),
            below_both(n / b, (n - m) / c, (b - r * a) / c),
        ]
        return np.log(chances).T @ counts

    return {"mean": gaussian(0, 1, 2), **priors}, likelihood


for _rho in (0.0, 0.9, None):
    for _kind, _counts in (("common", [12, 9, 15]), ("rare", [120, 1, 2])):
        CASES[f"probits_{_kind}_{_rho}"] = partial(two_probits, _by_distribution, _kind, _rho)
        CASES[f"choices_{_kind}_{_rho}"] = partial(three_choices, _counts, _rho)
CASES["probits_no_signal"] = partial(two_probits, _by_distribution, "no_signal")
CASES["probits_conflict"] = partial(two_probits, _by_distribution, "common", prior=(2.0, 0.2))
for _spelling in (_by_sizes, _by_signs, _by_logs, _by_products, _by_effects, _by_centred_effects):
    CASES[f"probits{_spelling.__name__}"] = partial(two_probits, _spelling, "common")


@case
def ordered_and_missing():
    y = np.array([[0, 0], [0, 1], [1, 1], [2, 1], [2, 2], [1, -1], [-1, 2], [-1, -1], [1, 0]] * 2)
    corr, priors, entry = correlation()
    cuts = pt.stack([0.0, pm.Gamma("gap", 4, 4)])
    observed = np.where(y < 0, np.nan, y)
    pma.MultivariateProbit(
        "y", pm.Normal("mean", shape=2), cov=corr, cutpoints=cuts, observed=observed
    )

    def likelihood(mean, gap, share):
        ends, total = np.broadcast_arrays(-30, 0, gap, 30), 0
        for row in y[:9]:
            low, high = zip(*[(-30, 30) if k < 0 else ends[k : k + 2] for k in row], strict=True)
            box = sum(
                s * t * below_both(a - mean[:, 0], b - mean[:, 1], entry(share))
                for s, a in ((1, high[0]), (-1, low[0]))
                for t, b in ((1, high[1]), (-1, low[1]))
            )
            total += 2 * np.log(np.maximum(box, 1e-300))
        return total

    return {"mean": gaussian(0, 1, 2), "gap": gamma(4, 4), **priors}, likelihood


def _log_normal(errors, cov):
    """Return the log density of draws x entries, each with its own covariance."""
    squares = (errors * np.linalg.solve(cov, errors[..., None])[..., 0]).sum(axis=-1)
    return -(squares + np.linalg.slogdet(cov)[1]) / 2


def two_regressions(by="cov", nu=None, gaps=False, y=Y):
    corr, priors, entry = correlation()
    slopes, sd = pm.Normal("slopes", shape=2), pm.Gamma("sd", 5, 5)
    cov, y = corr * sd**2, y.copy()
    matrix = {"cov": cov, "chol": pt.linalg.cholesky(cov), "tau": pt.linalg.inv(cov)}[by]
    if gaps:
        y[[0, 3, 4, 7], [0, 1, 1, 0]] = np.nan
    if nu:
        pm.MvStudentT("y", nu, mu=X[:, None] * slopes, **{by: matrix}, observed=y)
    else:
        pm.MvNormal("y", X[:, None] * slopes, **{by: matrix}, observed=y)

    def likelihood(slopes, sd, share):
        (a, b), r = (y.T[:, :, None] - X[:, None] * slopes.T[:, None]) / sd, entry(share)
        squares = (a**2 - 2 * r * a * b + b**2) / (1 - r**2)
        rows = -(nu + 2) / 2 * np.log1p(squares / nu) if nu else -squares / 2
        rows = rows - np.log(sd**2 * np.sqrt(1 - r**2))
        alone = -(np.nan_to_num(a) ** 2 + np.nan_to_num(b) ** 2) / 2 - np.log(sd)
        return np.where(np.isnan(rows), alone, rows).sum(axis=0)

    return {"slopes": gaussian(0, 1, 2), "sd": gamma(5, 5), **priors}, likelihood


for _by in ("cov", "chol", "tau"):
    CASES[f"normal_by_{_by}"] = partial(two_regressions, _by)
CASES["normal_with_gaps"] = partial(two_regressions, gaps=True)
CASES["normal_no_signal"] = partial(two_regressions, y=_NOISE[1:].T)
CASES["normal_conflict"] = partial(two_regressions, y=Y + X[:, None] * [2, -2])
CASES["t_by_chol"] = partial(two_regressions, "chol", nu=4)


@case
def correlated_groups():
    corr, priors, entry = correlation()
    group, spread = np.arange(12) // 3, pm.Gamma("spread", 2, 3)
    effects = spread * pm.Normal("z", shape=(4, 2)) @ pt.linalg.cholesky(corr).T
    within = np.array([[1, 0.5], [0.5, 1.0]])
    pm.MvNormal("y", pm.Normal("mean", shape=2) + effects[group], within, observed=Y)

    def likelihood(mean, spread, share):
        between = np.where(np.eye(2), 1, entry(share)[:, None, None]) * spread[:, None, None] ** 2
        averages = Y.reshape(4, 3, 2).mean(axis=1)
        return sum(_log_normal(each - mean, between + within / 3) for each in averages)

    return {"mean": gaussian(0, 1, 2), "spread": gamma(2, 3), **priors}, likelihood


@case
def one_factor():
    rng = np.random.default_rng(1)
    y = 0.7 * rng.normal(size=(30, 1)) + 0.7 * rng.normal(size=(30, 3))
    loadings, sd = pm.Gamma("loadings", 5, 7, shape=3), pm.Gamma("sd", 20, 28)
    pm.Normal("y", pm.Normal("mean") + pm.Normal("z", shape=(30, 1)) * loadings, sd, observed=y)

    def likelihood(loadings, sd, mean):
        cov = loadings[:, None] * loadings[..., None] + sd[:, None, None] ** 2 * np.eye(3)
        errors = y - mean[:, None, None]
        squares = (np.linalg.inv(cov) * (errors.swapaxes(1, 2) @ errors)).sum(axis=(1, 2))
        return -(squares + 30 * np.linalg.slogdet(cov)[1]) / 2

    return {"loadings": gamma(5, 7, 3), "sd": gamma(20, 28), "mean": gaussian(0, 1)}, likelihood


PRICES = np.array([[0.0, 1.0, -1.0], [0.5, -0.5, 0.0], [-1.0, 0.0, 1.0]])
PICKS = {
    "": [[2, 1, 0], [1, 1, 1], [0, 2, 0], [2, 1, 1]],
    "_no_signal": [[0] * 3, [1] * 3, [2] * 3],
}


def mixed_logit(picks, centred=False, prior=(0.0, 1.0)):
    """Each kind of household is there six times, and has tastes for price and for one brand."""
    corr, priors, entry = correlation()
    design = np.stack([PRICES, np.tile([0.0, 1.0, 0.0], (3, 1))], axis=-1)
    y, count = np.tile(picks, (6, 1)), 6 * len(picks)
    mean, cov = pm.Normal("mean", *prior, shape=2), pm.Gamma("sd", 8, 10) ** 2 * corr
    if centred:
        taste = pm.MvNormal("z", mean, cov, shape=(count, 2))
    else:
        taste = mean + pm.Normal("z", shape=(count, 2)) @ pt.linalg.cholesky(cov).T
    utility = (np.tile(design, (count, 1, 1)) * taste[np.arange(count).repeat(3), None]).sum(-1)
    pm.Categorical("y", logit_p=utility, observed=y.ravel())

    def likelihood(mean, sd, share):
        nodes, r, chances = np.linspace(-4.8, 4.8, 17), entry(share), 0
        weights = np.exp(-(nodes**2) / 2)
        for j, k in np.ndindex(17, 17):
            second = r * nodes[j] + np.sqrt(1 - r**2) * nodes[k]
            odds = np.exp(design @ (mean.T + sd * np.stack([np.full(r.size, nodes[j]), second])))
            shares = odds / odds.sum(axis=1, keepdims=True)
            chances += weights[j] * weights[k] * shares[np.arange(3), picks].prod(axis=1)
        return 6 * np.log(chances).sum(axis=0)

    return {"mean": gaussian(*prior, 2), "sd": gamma(8, 10), **priors}, likelihood


for _kind, _picks in PICKS.items():
    CASES[f"mixed_logit{_kind}"] = partial(mixed_logit, _picks)
CASES["mixed_logit_conflict"] = partial(mixed_logit, PICKS[""], prior=(1.5, 0.2))
CASES["mixed_logit_centred"] = partial(mixed_logit, PICKS[""], centred=True)


def build(name):
    with pm.Model(model=None) as model:
        return model, *CASES[name]()


@cache
def exact(name):
    """Return the parameters' means and sds, and the effective size of the points behind them."""
    _, priors, likelihood = build(name)
    every = special.ndtri(stats.qmc.Sobol(5, bits=52, seed=0).random(DRAWS))
    centre, root = np.zeros(5), np.eye(5)
    for count in (*[DRAWS // 16] * 7, DRAWS):  # Each round centres the priors' normal scores anew.
        noise = every[:count]
        scores = centre + noise @ root.T
        draws = _from_scores(priors, scores)
        weights = special.softmax(likelihood(**draws) + (noise**2 - scores**2).sum(axis=1) / 2)
        centre = weights @ scores
        root = 1.4 * np.linalg.cholesky(np.cov(scores.T, aweights=weights) + 0.002 * np.eye(5))
    means = {key: weights @ each for key, each in draws.items()}
    sds = {key: np.sqrt(weights @ (each - means[key]) ** 2) for key, each in draws.items()}
    return means, sds, 1 / (weights @ weights)


def _from_scores(priors, scores):
    columns = iter(special.ndtr(np.clip(scores, -30, 8)).T)

    def uniforms(shape):
        return np.column_stack([next(columns) for _ in np.ndindex(shape)]).reshape(-1, *shape)

    return {key: draw(uniforms) for key, draw in priors.items()}
