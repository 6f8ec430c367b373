"""Prove that single draws are wrong, by finding a far higher density one fixed move away.

Take any one-to-one map that does not depend on the draws. Under the posterior, the density at the
image of a draw, times the map's Jacobian, over that at the draw, has a mean of at most one. So by
Markov's inequality its log exceeds ``c`` with a chance of at most ``exp(-c)``. That needs no
effective sample size, so it can judge chains that are stuck, where `balance` has no power.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pymc_augment.analysis.balance import LogDensity, chosen_entries
from pymc_augment.compiling import Array

_FALSE_ALARM = 1e-6
_DRAWS_FOR_EACH_TRIED = 125  # Which makes it a small part of an audit's cost.
_SHIFTS = 8.0 ** np.arange(-6, 3)
_LOG_FACTORS = 8.0 ** np.arange(-3, 1)
_ROUNDING = 1e-9
_SUSPECT, _JITTERS, _WAYPOINTS = 10.0, 8, 32
_JITTER, _JITTER_MARGIN = 1e-15, 100.0


class Rise(NamedTuple):
    """By how much a move of one variable has raised the log density of one chain's draw."""

    amount: float
    variable: str
    chain: int


def impossible_rise(
    log_density: LogDensity,
    draws: Array,
    here: Array,
    variables: Mapping[str, Array],
    is_discrete: Array,
) -> Rise | None:
    """Return the largest rise from some of chains x draws x entries, unless chance allows it."""
    _, length, size = draws.shape
    # Counted from the end, where a chain has had the longest to arrive.
    tried = np.arange(length - 1, -1, -_DRAWS_FOR_EACH_TRIED)
    states, before = draws[:, tried].reshape(-1, size), here[:, tried].ravel()
    margin = _rounding_margin(log_density, states, before, is_discrete)
    rises = []
    for name, moved, log_jacobian in _images(states, variables, is_discrete):
        after = log_density(moved)
        amounts = after + log_jacobian - before - margin
        if (is_up := amounts > _SUSPECT).any():  # Far out, a rise may be nothing but rounding.
            again = np.repeat(moved[is_up], _JITTERS, axis=0), np.repeat(after[is_up], _JITTERS)
            noise = _rounding_margin(log_density, *again, is_discrete)
            amounts[is_up] -= noise.reshape(-1, _JITTERS).max(axis=1)
        if (is_up := amounts > _SUSPECT).any():
            amounts[is_up] -= _noise_between(log_density, states[is_up], moved[is_up], is_discrete)
        rises.append(Rise(float(amounts.max()), name, int(amounts.argmax()) // tried.size))
    limit = math.log(len(rises) * len(states) / _FALSE_ALARM)
    return max(rises) if max(rises).amount > limit else None


def _rounding_margin(
    log_density: LogDensity, states: Array, before: Array, is_discrete: Array
) -> Array:
    """Return how far each state's log density may be off, because its last digits are.

    Effects whose scale is below the rounding of their mean are stored as equal to it. The density
    then seems to grow without limit as that scale falls.
    """
    jitter = np.where(is_discrete, 0.0, np.random.default_rng(0).normal(0, _JITTER, states.shape))
    change = np.abs(log_density(states * (1 + jitter)) - before)
    return _ROUNDING * np.abs(before) + _JITTER_MARGIN * change


def _noise_between(
    log_density: LogDensity, states: Array, moved: Array, is_discrete: Array
) -> Array:
    """Return the largest rounding margin on the way from each state to where it was moved.

    Past its noisiest stretch a density may round to a plateau, as a beta-binomial's does at a huge
    precision, and there it no longer responds to a jitter.
    """
    shares = np.where(is_discrete, 1.0, np.linspace(0, 1, _WAYPOINTS)[:, None, None])
    points = (states + shares * (moved - states)).reshape(-1, states.shape[1])
    with np.errstate(invalid="ignore"):
        noise = _rounding_margin(log_density, points, log_density(points), is_discrete)
    return np.where(np.isfinite(noise), noise, 0.0).reshape(_WAYPOINTS, -1).max(axis=0)


def _images(
    states: Array, variables: Mapping[str, Array], is_discrete: Array
) -> Iterator[tuple[str, Array, float]]:
    """Yield the states with one entry shifted, or one variable scaled, and the log Jacobian."""
    for name, entry in chosen_entries(variables):
        lengths = np.ones(1) if is_discrete[entry] else _SHIFTS
        for shift in (*lengths, *-lengths):
            moved = states.copy()
            moved[:, entry] += shift
            yield name, moved, 0.0
    for name, entries in variables.items():
        if not is_discrete[entries[0]]:
            for log_factor in (*_LOG_FACTORS, *-_LOG_FACTORS):
                moved = states.copy()
                moved[:, entries] *= math.exp(log_factor)
                yield name, moved, entries.size * log_factor
