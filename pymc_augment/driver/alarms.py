"""What a run can see of its own failure, beyond R-hat and the effective sample size."""

import logging
from collections.abc import Sequence

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_augment.compiling import Array
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.evaluate import EVALUATION_ERRORS, evaluate
from pymc_augment.reading.graph import Point, quoted
from pymc_augment.reading.priors.distributions import distribution

_log = logging.getLogger("pymc")
LEAST_DRAWS = 20
"""A shorter run is not judged."""
_LEAST_GAP, _GAP_SDS = 5.0, 3.0
_MOST_FLIPS = 200


def warn_of_drift(chains: Sequence[int], limit: int) -> None:
    """Say which chains were still on their way when tuning reached its limit."""
    if chains:
        _log.warning(
            f"Tuning reached its limit of {limit:,} draws while {_listed(chains)} still drifted, "
            "so the first kept draws may not be from the posterior. Pass a larger tune, and look "
            "at the traces."
        )


def warn_of_modes(log_densities: Array) -> None:
    """Say which chains end far below the best, given the chains x draws of ``lp``."""
    ends = log_densities[:, log_densities.shape[1] // 2 :]
    if log_densities.shape[1] < LEAST_DRAWS or not np.isfinite(ends).all():
        return
    best, variances = ends.mean(axis=1).argmax(), ends.var(axis=1)
    gaps = ends[best].mean() - ends.mean(axis=1)
    lower = np.flatnonzero(
        gaps > _LEAST_GAP + _GAP_SDS * np.sqrt((variances + variances[best]) / 2)
    )
    if lower.size:
        amounts = ", ".join(f"{gap:,.0f}" for gap in gaps[lower])
        _log.warning(
            f"The chains end in different modes: the log density of {_listed(lower)} is lower than "
            f"that of chain {best} by {amounts}. A mode's share of the chains is not its share of "
            "the posterior, so do not pool them. Look at each chain's draws, check for a prior "
            "that conflicts with the data, and start from the better mode with initvals."
        )


def entries_that_moved(draws: Array) -> Array:
    """Say of each entry of a variable, given its chains x draws, whether any chain moved it."""
    moved = (draws[:, 0] != draws[:, -1]).any(axis=0)
    return moved if moved.all() else (draws != draws[:, :1]).any(axis=(0, 1))


def warn_of_stuck(model: Model, moved: dict[str, Array], point: Point) -> None:
    """Name the variables that never moved in any chain. ``point`` is where some chain ended.

    The data may settle some entries of a discrete variable, so that counts only as a whole.
    """
    stuck = []
    for rv in model.free_RVs:
        has_moved = moved.get(model.rvs_to_values[rv].name)
        if has_moved is None or has_moved.all():
            continue
        if not is_discrete(rv) or not (has_moved.any() or _has_one_value(model, rv, point)):
            stuck.append(rv)
    if stuck:
        _log.warning(
            f"{quoted(stuck)} never moved in any chain, and R-hat cannot judge that. Unless the "
            "data leave only one value, the chains are stuck. Compare runs from other initvals, or "
            "with NUTS after summing out a discrete variable."
        )


def _has_one_value(model: Model, rv: Variable, point: Point) -> bool:
    """Say whether the prior allows no other value, or the model no flip of any entry."""
    value = model.rvs_to_values[rv]
    givens = {each: np.asarray(point[each.name]) for each in model.value_vars}
    try:
        if evaluate([model.logp(rv)], givens)[0] == 0:
            return True
        if distribution(rv) != "BernoulliRV":
            return False
        whole, old = model.logp(), givens[value]
        for entry in range(min(old.size, _MOST_FLIPS)):
            new = old.copy()
            new.flat[entry] = 1 - old.flat[entry]
            if np.isfinite(evaluate([whole], givens | {value: new})[0]):
                return False
        return old.size <= _MOST_FLIPS
    except EVALUATION_ERRORS:
        return False


def _listed(chains: Sequence[int] | Array) -> str:
    return ("chain " if len(chains) == 1 else "chains ") + ", ".join(map(str, chains))
