"""The last guard: the description's log density must change as the model's own does."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.moves.regression import Regression
from pymc_augment.reading.component import Component
from pymc_augment.reading.evaluate import evaluate
from pymc_augment.reading.graph import Point, quoted

# Below this a probability computed as 1 - p has lost its digits in the model's own graph.
_RELIABLE = {"float64": -12.0, "float32": -4.0}
_TOLERANCE = {"float64": 1e-5, "float32": 5e-3}


class _Terms(NamedTuple):
    """One likelihood by row, or all the priors in one number."""

    name: str
    ours: Array
    theirs: Array
    noise: Array


def check_against_model(
    component: Component, regression: Regression, point: Point, states: Sequence[Array]
) -> None:
    """Refuse if the two densities differ between any of these states, at one context."""
    part, graph = component.part, component.graph
    single = any(graph.values[rv].dtype == "float32" for rv in (*part.gaussians, *part.hypers))
    dtype = "float32" if single else "float64"
    with np.errstate(all="ignore"):
        found = [_terms(component, regression, dict(point), state, dtype) for state in states]
        for before, after in pairwise(found):
            for old, new in zip(before, after, strict=True):
                gap = np.abs((new.ours - old.ours) - (new.theirs - old.theirs))
                allowed = (
                    _TOLERANCE[dtype] * (1 + np.abs(new.ours - old.ours)) + old.noise + new.noise
                )
                if (wrong := (gap > allowed) | np.isposinf(new.noise)).any():
                    raise UnsupportedModelError(
                        f"Cannot sample {quoted([*part.gaussians, *part.hypers])}: the model's log "
                        f"density for {new.name} differs from what was read from its graph (at "
                        f"entry {wrong.argmax()}). Check that the data are possible under the "
                        "model, or leave these variables to NUTS."
                    )


def _terms(
    component: Component, regression: Regression, point: Point, state: Array, dtype: str
) -> list[_Terms]:
    graph, registers, rounding = component.graph, regression.tape.registers, np.finfo(dtype).eps
    coordinates = component.coordinates
    regression.restore(state)
    coordinates.store(registers[None], regression.state[None], [point])
    # Back from the point, which rounds the state and drops the coordinates that it does not hold.
    regression.state[:] = 0
    coordinates.load(point, regression.tape, regression.hypers)
    regression.sync()
    coordinates.solve(registers, regression.state)
    priors = [*component.part.gaussians, *component.part.taped]
    owners = [*(rows.likelihood.rv for rows in component.rows), *priors]
    givens = {value: point[value.name] for value in graph.values.values()}
    values = evaluate([graph.terms[owner] for owner in owners], givens)
    by_row, start, found = regression.row_log_likelihoods(), 0, []
    for rows, outcome, theirs in zip(component.rows, regression.outcomes, values, strict=False):
        ours = by_row[start : (start := start + rows.predictors[0].size)]
        counts = outcome.families[0].outcomes().max(axis=1).astype(float)
        if rows.source is not None:
            ours, counts = (np.bincount(rows.source, a, np.size(theirs)) for a in (ours, counts))
        theirs = np.ravel(theirs).astype(float)
        reliable, noise = np.isfinite(theirs), 200 * rounding * (1 + counts * np.log(2 + counts))
        if rows.likelihood.outcome != "poisson":
            reliable &= theirs > _RELIABLE[dtype]
            noise = noise + 200 * rounding * (1 + counts) * np.exp(-theirs)
        noise = np.where(reliable & np.isfinite(ours), noise, np.nan)
        if np.isfinite(theirs).any():  # Otherwise one underflow failed a check on every row.
            noise[(ours > -3) & np.isneginf(theirs)] = np.inf  # The model calls it impossible.
        found.append(
            _Terms(f"'{rows.name}'", ours, np.where(np.isfinite(theirs), theirs, np.nan), noise)
        )
    regression.prior.evaluating(registers[None], regression.state[None], ours := np.empty(1))()
    ours += regression.sync() - coordinates.log_determinant(registers)
    parts = values[len(component.rows) :]
    theirs = np.array([sum(np.sum(value, dtype=float) for value in parts)], float)
    # The model factors a near-singular covariance in its own way, which squares the rounding.
    relative = 100 * rounding**0.75 + 10 * rounding * coordinates.conditioning(registers) ** 2
    noise = relative * (np.abs(ours) + regression.state.size + sum(np.abs(p).sum() for p in parts))
    usable = np.isfinite(ours) & np.isfinite(theirs) & np.isfinite(noise)
    return [*found, _Terms("their priors", ours, theirs, np.where(usable, noise, np.nan))]
