"""A normalising constant by bridge sampling (Meng and Wong's optimal bridge), on plain arrays."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize, special

from pymc_augment.analysis.agreement import effective_size
from pymc_augment.compiling import Array

_LEAST_PROPOSALS = 2000
_MOST_MISMATCH = 6.0


def bridge(
    log_density: Callable[[Array], Array], draws: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """Return the log of a density's integral, and its Monte Carlo error.

    The first half of each chain fits a normal proposal, and the second half is bridged to it:
    using one draw for both would bias the estimate.

    Parameters
    ----------
    log_density : callable
        Of points x dimensions.
    draws : ndarray
        From that density, chains x draws x dimensions.
    """
    chains, length, size = draws.shape
    fitting, kept = draws[:, : length // 2].reshape(-1, size), draws[:, length // 2 :]
    if length < 50 or len(fitting) < 5 * size:
        raise ValueError(
            f"{chains} chains of {length} draws are too few for {size} parameters. "
            f"Take at least {max(50, -(-10 * size // chains) + 1)} a chain."
        )
    mean = fitting.mean(axis=0)
    try:
        if not np.ptp(fitting, axis=0).all():
            raise linalg.LinAlgError
        factor = linalg.cholesky(np.atleast_2d(np.cov(fitting.T)), lower=True)
    except linalg.LinAlgError:
        raise ValueError("The draws do not vary in every direction: a chain is stuck.") from None

    sampled = linalg.solve_triangular(factor, (kept - mean).reshape(-1, size).T, lower=True).T
    proposed = rng.standard_normal((max(len(sampled), _LEAST_PROPOSALS), size))
    standard = np.concatenate([sampled, proposed])
    log_proposal = -0.5 * (standard**2 + np.log(2 * np.pi)).sum(axis=1)
    ratios = (
        log_density(mean + standard @ factor.T) - log_proposal + np.log(factor.diagonal()).sum()
    )
    at_sampled, at_proposed = np.split(np.where(np.isnan(ratios), -np.inf, ratios), [len(sampled)])
    if not np.isfinite(at_sampled).all() or not np.isfinite(at_proposed).any():
        raise ValueError(
            "The model's log density is not finite at the posterior draws. "
            "Pass the model and the data that were sampled."
        )

    # Correlated draws count for fewer.
    ess = np.clip(np.median(effective_size(kept)), 1, len(sampled))
    log_odds = np.log(ess / len(proposed))

    def weights(estimate: float) -> tuple[Array, Array]:
        """Weight each sample towards the overlap of the two densities."""
        shift = log_odds - estimate
        return special.expit(-at_sampled - shift), special.expit(at_proposed + shift)

    def imbalance(estimate: float) -> float:
        ours, theirs = weights(estimate)
        return ess * ours.mean() - theirs.sum()

    ends = np.array([-50, 50]) + np.quantile(ratios[np.isfinite(ratios)], [0, 1])
    estimate = optimize.brentq(imbalance, *ends, xtol=1e-10, maxiter=2000)
    ours, theirs = weights(estimate)
    with np.errstate(all="ignore"):
        ours, theirs = ours / ours.mean(), theirs / theirs.mean()
    error = np.sqrt(_variance(ours[:, None], chains)[0] + theirs.var() / len(theirs))
    if not _mismatch(sampled, ours, proposed, theirs, chains) < _MOST_MISMATCH:
        raise ValueError(
            "The draws do not follow this model's posterior. Pass the model and the data that "
            "were sampled, and check that the chains have mixed."
        )
    return float(estimate), float(error)


def _variance(series: Array, chains: int) -> Array:
    """Return the variance of each column's mean, for rows that run chain after chain."""
    sizes = effective_size(series.reshape(chains, -1, series.shape[1]))
    return series.var(axis=0) / np.maximum(sizes, 1)


def _mismatch(sampled: Array, ours: Array, proposed: Array, theirs: Array, chains: int) -> float:
    """Return how far apart the two weighted samples' moments are, in Monte Carlo errors.

    Both have the same distribution if the draws come from the density.
    """
    means, variances = [], []
    for points, weights in ((sampled, ours), (proposed, theirs)):
        moments = np.column_stack([points, points**2, (points**2).sum(axis=1)])
        means.append(weights @ moments / len(weights))
        terms = weights[:, None] * (moments - means[-1])
        independent = points is proposed
        variances.append(terms.var(0) / len(terms) if independent else _variance(terms, chains))
    return float(np.max(np.abs(means[0] - means[1]) / np.sqrt(sum(variances))))
