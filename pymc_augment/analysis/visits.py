"""How often chains visit each of some discrete models, and how far to trust those shares."""

from collections.abc import Sequence

import arviz as az
import numpy as np
import pandas as pd

from pymc_augment.compiling import Array

_LEAST_ESS = 100
_SETTLED = 0.99
_NEGLIGIBLE_GAP = 0.05
_MOST_NAMED = 12


def mcse(series: Array) -> float:
    """Return the Monte Carlo error of the mean of a chains-by-draws array."""
    series = series.astype(float)
    return float(series.std() / np.sqrt(az.ess(series, method="mean"))) if np.ptp(series) else 0.0


def unreliability(name: str, columns: Sequence, draws: Array, what: str) -> str | None:
    """Return a warning if chains x draws x columns of whole numbers disagree or hardly move."""
    split, slow = [], []
    for column, kinds in zip(columns, np.moveaxis(draws, -1, 0), strict=True):
        indicators = [(kinds == kind).astype(float) for kind in range(kinds.max() + 1)]
        unsettled = [each for each in indicators if 1 - _SETTLED < each.mean() < _SETTLED]
        if any(map(_chains_disagree, unsettled)):
            split.append(column)
        if any(not az.ess(each, method="mean") >= _LEAST_ESS for each in unsettled):
            slow.append(column)
    faults = [f"disagree on the {what} of {_named(split)}"] if split else []
    faults += [f"hardly jump for {_named(slow)}"] if slow else []
    advice = "so those probabilities are unreliable. Take more draws."
    return f"The chains of {name!r} {', and '.join(faults)}, {advice}" if faults else None


def most_visited(draws: Array, count: int) -> tuple[pd.DataFrame, Array]:
    """Return the ``probability`` and the ``mcse`` of the commonest models, and those models."""
    moving = draws[..., (draws != draws[0, 0]).any(axis=(0, 1))].astype(np.int8)
    keys = np.array([model.tobytes() for chain in moving for model in chain], object)
    _, firsts, which, visits = np.unique(keys, True, True, True)
    best = np.argsort(-visits, kind="stable")[:count]
    seen = [which.reshape(draws.shape[:2]) == number for number in best]
    ranks = pd.RangeIndex(1, best.size + 1, name="rank")
    table = pd.DataFrame([(own.mean(), mcse(own)) for own in seen], ranks, ["probability", "mcse"])
    return table, draws.reshape(keys.size, -1)[firsts[best]]


def _named(columns: list) -> str:
    more = len(columns) - _MOST_NAMED
    return f"{columns[:_MOST_NAMED]}" + f" and {more:,} more" * (more > 0)


def _chains_disagree(indicator: Array) -> bool:
    shares = indicator.mean(axis=1)
    error = np.hypot(mcse(indicator[[shares.argmin()]]), mcse(indicator[[shares.argmax()]]))
    return bool(np.ptp(shares) > _NEGLIGIBLE_GAP + 4 * error)
