"""The last guard: the description's log density must change as the model's own does."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.posterior.regression import Regression
from pymc_augment.reading.component import Component
from pymc_augment.reading.graph import Point, Values, quoted
from pymc_augment.reading.outcomes import Rows

# Below this a probability computed as 1 - p has lost its digits in the model's own graph.
_RELIABLE = {"float64": -12.0, "float32": -4.0}
_TOLERANCE = {"float64": 1e-5, "float32": 5e-3}
_NO_UNDERFLOW = -3.0  # No rounding takes a log likelihood above this to -inf.


class _Terms(NamedTuple):
    """One likelihood by row, or all the priors in one number.

    ``noise`` is NaN where the two cannot be compared. ``impossible`` marks where the model gives
    no density and the description does, and rounding is not to blame.
    """

    name: str
    ours: Array
    theirs: Array
    noise: Array
    impossible: Array


def other_variables(component: Component) -> list[Variable]:
    """Return the other steps' variables in a component's terms, without asking the reader."""
    graph, part = component.graph, component.part
    inputs = set(ancestors([graph.terms[owner] for owner in _owners(component)]))
    owned = {*part.gaussians, *part.hypers}
    return [rv for rv, value in graph.values.items() if value in inputs and rv not in owned]


def _owners(component: Component) -> list[Variable]:
    part = component.part
    return [*_observed(component), *part.gaussians, *part.taped]


def _observed(component: Component) -> list[Variable]:
    return list(dict.fromkeys(rows.likelihood.rv for rows in component.rows))


def check_against_model(
    component: Component,
    regression: Regression,
    point: Point,
    states: Sequence[Array],
    provisional: bool = False,
) -> None:
    """Refuse if the two densities differ between any of these states, at one context.

    A ``provisional`` context may be one that no chain visits, so it is no fault if the model calls
    every state impossible there.
    """
    part, graph = component.part, component.graph
    single = any(value.dtype == "float32" for value in graph.values.values())
    dtype = "float32" if single else "float64"

    def refuse_if(wrong: Array, name: str, how: str = "") -> None:
        if wrong.any():
            raise UnsupportedModelError(
                f"Cannot sample {quoted([*part.gaussians, *part.hypers])}: the model's log density "
                f"for {name} differs from what was read from its graph (at entry {wrong.argmax()}"
                f"{how}). Check that the data and the starting values are possible under the "
                "model, or leave these variables to NUTS."
            )

    with np.errstate(all="ignore"):
        found = [_terms(component, regression, dict(point), state, dtype) for state in states]
        for by_state in zip(*found, strict=True):
            if not provisional or any(np.isfinite(terms.theirs).all() for terms in by_state):
                for terms in by_state:
                    refuse_if(terms.impossible, terms.name, ", which the model calls impossible")
            for old, new in pairwise(by_state):
                change = new.ours - old.ours
                allowed = _TOLERANCE[dtype] * (1 + np.abs(change)) + old.noise + new.noise
                refuse_if(np.abs(change - (new.theirs - old.theirs)) > allowed, new.name)


def _terms(
    component: Component, regression: Regression, point: Point, state: Array, dtype: str
) -> list[_Terms]:
    registers, coordinates = regression.tape.memory, component.coordinates
    regression.restore(state)
    point = point | coordinates.point(registers, regression.state)
    # Back from the point, which rounds the state and drops the coordinates that it does not hold.
    regression.state[:] = 0
    coordinates.load(point, regression.tape, regression.hypers)
    regression.sync()
    coordinates.solve(registers, regression.state)
    values = component.graph.log_densities(point, _owners(component))
    whole, found = _whole(regression), []
    by_row, outcomes, start = whole.likelihood.by_row(), iter(whole.likelihood.outcomes), 0
    at, total_noise = Values(component.graph, point), np.zeros(1)
    for rv, theirs in zip(_observed(component), values, strict=False):
        pieces = [rows for rows in component.rows if rows.likelihood.rv is rv]
        theirs = np.ravel(theirs).astype(float)
        ours, counts, doubts = np.zeros((3, theirs.size))
        weights = (
            1.0
            if pieces[0].weights is None
            else np.where(pieces[0].weights > 0, pieces[0].weights, 1)
        )
        theirs = theirs / weights
        for rows in pieces:
            origin = np.arange(theirs.size) if rows.origin is None else rows.origin
            own = [next(outcomes) for _ in rows.lengths]
            sizes = (rows.likelihood.magnitudes(o.families[0], registers[o.shape]) for o in own)
            ours += (
                np.bincount(origin, by_row[start : (start := start + origin.size)], ours.size)
                / weights
            )
            counts += np.bincount(origin, np.concatenate(list(sizes)), ours.size)
            doubts += rows.likelihood.doubts(at, theirs)
        impossible = np.isfinite(ours) & ~np.isfinite(theirs) & ~np.isnan(doubts)
        if impossible.any() and _may_have_rounded(pieces[0], at):
            # One underflow may fail a check on every row.
            impossible &= (ours > _NO_UNDERFLOW) & np.isneginf(theirs) & np.isfinite(theirs).any()
            impossible &= counts * np.finfo(dtype).eps < 1e-3  # A huge alpha rounds p to 1.
        noise = _row_noise(pieces[0], theirs, counts, dtype) + 200 * np.finfo(dtype).eps * doubts
        noise = np.where(np.isfinite(ours), noise, np.nan)
        total_noise += np.sum(noise * weights * np.sqrt(1 + np.abs(ours)))
        found.append(_Terms(f"'{rv.name}'", ours, theirs, noise, impossible))
    priors = _priors(component, regression, point, values[len(found) :], dtype)
    if whole is not regression:
        totals = regression.likelihood.by_row().sum(keepdims=True), by_row.sum(keepdims=True)
        found.append(_Terms("the sum over rows", *totals, total_noise, np.zeros(1, bool)))
    return [*found, priors]


def _whole(regression: Regression) -> Regression:
    """Return a regression at the same state, on the model's own rows."""
    if (whole := regression.description.whole) is None:
        return regression
    outcomes = copy.deepcopy(whole.outcomes)
    twin = Regression(replace(whole, tape=regression.tape.copy(), outcomes=outcomes))
    twin.restore(regression.state)
    return twin


def _row_noise(rows: Rows, theirs: Array, counts: Array, dtype: str) -> Array:
    reliable, size = np.isfinite(theirs), 1 + counts * np.log(2 + counts) + np.abs(theirs)
    if rows.likelihood.via_probability:
        reliable &= theirs > _RELIABLE[dtype]
        size = size + (1 + counts) * np.exp(-theirs)
    return np.where(reliable, 200 * np.finfo(dtype).eps * size, np.nan)


def _may_have_rounded(rows: Rows, values: Values) -> bool:
    """Say whether the model's own probabilities or means have reached an end of their range."""
    node = rows.likelihood.rv.owner
    if not isinstance(node.op, RandomVariable):
        return False
    parameter = values[node.op.dist_params(node)[-1]]
    upper = 1 if rows.likelihood.via_probability else np.inf
    return not ((parameter > 0) & (parameter < upper)).all()


def _priors(
    component: Component, regression: Regression, point: Point, parts: list[Array], dtype: str
) -> _Terms:
    graph, coordinates = component.graph, component.coordinates
    registers, rounding = regression.tape.memory, np.finfo(dtype).eps
    regression.prior.evaluating(registers[None], regression.state[None], ours := np.empty(1))()
    ours += regression.sync() - coordinates.log_determinant(registers)
    theirs = np.array([sum(np.sum(value, dtype=float) for value in parts)], float)
    # The model factors a near-singular covariance in its own way, which squares the rounding.
    relative = 100 * rounding**0.75 + 10 * rounding * coordinates.conditioning(registers) ** 2
    # Far out, a transform loses the digits that part a value from the edge of its support.
    transformed = graph.names(rv for rv in component.part.hypers if graph.transforms[rv])
    furthest = max((float(np.abs(point[name]).max(initial=0)) for name in transformed), default=0)
    relative += 10 * rounding * np.exp(furthest)
    noise = relative * (np.abs(ours) + regression.state.size + sum(np.abs(p).sum() for p in parts))
    impossible = (np.abs(ours) < 1 / rounding) & ~np.isfinite(theirs) & (relative < 0.1)
    noise = np.where(np.isfinite(noise), noise, np.nan)
    return _Terms("their priors", ours, theirs, noise, impossible)
