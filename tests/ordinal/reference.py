"""The posterior without MCMC: draw every structure's prior, and weight by the likelihood."""

import itertools

import arviz as az
import numpy as np
from scipy import special, stats

CDF = {"logit": special.expit, "probit": special.ndtr}


def least_gaps(beta, bounds):
    """The smallest gaps between cut-points that keep the ordering at every corner of the box."""
    corners = np.array(list(itertools.product(*bounds)))
    return np.einsum("ck,...kj->...cj", corners, np.diff(beta, axis=-1)).max(axis=-2)


def draw_prior(rng, structure, bounds, levels, draws, coef_sigma, cutpoint_sigma, hyperprior):
    shape = (draws, len(structure), levels - 1)
    beta = coef_sigma * rng.normal(size=shape) * (rng.random(shape) if hyperprior else 1)
    kinds = np.array(structure)[:, None]
    beta = np.where(kinds == 2, beta, beta[..., :1]) * (kinds > 0)
    cutpoints = [cutpoint_sigma * rng.normal(size=draws)]
    for gap in least_gaps(beta, bounds).T:
        tail = special.log_ndtr(-(cutpoints[-1] + gap) / cutpoint_sigma) + np.log(rng.random(draws))
        cutpoints.append(-cutpoint_sigma * special.ndtri_exp(tail))
    return beta, np.column_stack(cutpoints)


def log_prior(structure, beta, cutpoints, bounds, coef_sigma, cutpoint_sigma):
    used = np.arange(beta.shape[1]) < np.array([0, 1, beta.shape[1]])[structure][:, None]
    floors = np.r_[-np.inf, cutpoints[:-1] + least_gaps(beta, bounds)] / cutpoint_sigma
    truncated = stats.truncnorm(floors, np.inf, scale=cutpoint_sigma)
    return stats.norm(0, coef_sigma).logpdf(beta[used]).sum() + truncated.logpdf(cutpoints).sum()


def level_probabilities(X, beta, cutpoints, link, offset=0.0):
    predictor = cutpoints[..., None, :] - X @ beta - np.asarray(offset)[..., None]
    return np.diff(CDF[link](predictor), prepend=0, append=1)


def enumerate_posterior(
    X, y, link, coef_sigma, cutpoint_sigma, *, hyperprior=False, draw_offset=None, draws=60_000
):
    """Return the means of `summaries`, and their standard errors."""
    rng = np.random.default_rng(0)
    bounds, values, weights = np.column_stack([X.min(0), X.max(0)]), [], []
    counts = np.ones(len(y))
    if draw_offset is None:
        rows, counts = np.unique(np.column_stack([X, y]), axis=0, return_counts=True)
        X, y = rows[:, :-1], rows[:, -1].astype(int)
    for structure in itertools.product(range(3), repeat=X.shape[1]):
        beta, cutpoints = draw_prior(
            rng, structure, bounds, y.max() + 1, draws, coef_sigma, cutpoint_sigma, hyperprior
        )
        offset, extra = (
            (0.0, np.empty((draws, 0))) if draw_offset is None else draw_offset(rng, draws)
        )
        chances = level_probabilities(X, beta, cutpoints, link, offset)[:, np.arange(len(y)), y]
        weights.append(np.exp(np.log(np.maximum(chances, 1e-300)) @ counts))
        kinds = np.broadcast_to(structure, (draws, len(structure)))
        values.append(np.hstack([summaries(kinds, beta, cutpoints), extra]))
    values, weights = np.concatenate(values), np.concatenate(weights)
    weights /= weights.sum()
    assert 1 / (weights @ weights) > 2000
    means = weights @ values
    return means, np.sqrt(weights**2 @ (values - means) ** 2)


def summaries(structure, beta, cutpoints):
    """For each draw: the structures' indicators, the parameters and their squares."""
    indicators = np.eye(3)[structure.astype(int)].reshape(len(beta), -1)
    parameters = np.hstack([beta.reshape(len(beta), -1), cutpoints])
    return np.hstack([indicators, parameters, parameters**2])


def largest_error(series, means, errors=0.0, least_ess=200):
    """The largest gap between a chain's means and the true ones, in standard errors."""
    series = np.asarray(series, dtype=float)
    ess = np.array([az.ess(column[None], method="mean") for column in series.T])
    assert ess.min() > least_ess
    return np.max(np.abs(series.mean(0) - means) / np.sqrt(series.var(0) / ess + errors**2))
