"""The last guard: the description's log density must change as the model's own does.

Each must also be impossible where the other is. The model's graph is interpreted as written, which
is quick. It is refused only if it still disagrees after PyTensor's rewrites.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.component import Component
from pymc_augment.reading.graph import Point, Values, quoted
from pymc_augment.reading.outcomes import Observations
from pymc_augment.reading.tails import Tails, Wall

# Below this a probability computed as 1 - p has lost its digits in the model's own graph.
_RELIABLE = {"float64": -12.0, "float32": -4.0}
_TOLERANCE = {"float64": 1e-5, "float32": 5e-3}
_NO_UNDERFLOW = -3.0  # No rounding takes a log likelihood above this to -inf.
_RANGE = 300.0  # A transformed value beyond this has a square that no float holds.
_NO_MASS = 25.0  # A fall in the log density.
_WALL_DROP = 20.0  # A model's density that falls by more across a wall has a wall there too.


class _Terms(NamedTuple):
    """One likelihood by row, or all the priors in one number.

    ``noise`` is NaN where the two cannot be compared. ``impossible`` marks where the model gives
    no density and the description does, and rounding is not to blame. ``constant`` is what the
    description leaves out of the model's sum.
    """

    name: str
    ours: Array
    theirs: Array
    noise: Array
    impossible: Array
    constant: float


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
) -> float:
    """Refuse if the two densities differ between any of these states, at one context.

    A ``provisional`` context may be one that no chain visits, so it is no fault if the model calls
    every state impossible there. Returns the model's log density less ours, at the first state.
    """
    single = any(value.dtype == "float32" for value in component.graph.values.values())
    dtype, whole = "float32" if single else "float64", _on_all_rows(regression)
    for as_compiled in (False, True):
        with np.errstate(all="ignore"):
            found = [
                _terms(component, (regression, whole), point, state, dtype, as_compiled)
                for state in states
            ]
            difference = _first_difference(found, dtype, provisional)
        if difference is None:
            return sum(terms.constant for terms in found[0])
        name, where = difference
    raise _misread(component, name, where)


def check_tails(
    component: Component, regression: Regression, point: Point, bulk: Array, provisional: bool
) -> None:
    """Do the same with the hyperparameters far into their tails, and at any walls on the way."""
    states, walls = Tails(regression, bulk).explore(component)
    for wall in walls:
        _check_wall(component, regression, point, wall, bulk)
    if states:
        check_against_model(component, regression, point, [bulk, *states], provisional)


def check_rejected(
    component: Component, regression: Regression, point: Point, bulk: Array, states: list[Array]
) -> None:
    """Refuse if the model allows the way to some states that a run has found impossible."""
    for wall in Tails(regression, bulk).walls_before(states) if states else ():
        _check_wall(component, regression, point, wall, bulk)


def _check_wall(
    component: Component, regression: Regression, point: Point, wall: Wall, bulk: Array
) -> None:
    graph, coordinates, memory = component.graph, component.coordinates, regression.tape.memory
    with np.errstate(all="ignore"):
        if any(found.is_read_whole for found in component.part.likelihoods):
            # Two spellings of one density may round to zero at different places, far from its mass.
            regression.restore(bulk)
            least = regression.log_density() - _NO_MASS
            regression.restore(wall.inside)
            if regression.log_density() < least:
                return
        regression.restore(wall.outside)
        outside = coordinates.point(memory, regression.state)
        regression.restore(wall.inside)
        inside = coordinates.point(memory, regression.state)
        # Outside, a scale that gives the coefficients their values may itself be NaN.
        outside = {name: np.where(np.isfinite(v), v, inside[name]) for name, v in outside.items()}
        if _furthest(component, outside) > _RANGE or _is_vanishing(component, inside):
            return
        try:
            before, after = (
                sum(np.sum(v) for v in graph.log_densities(point | side, _owners(component), True))
                for side in (inside, outside)
            )
        except np.linalg.LinAlgError:
            return
    if np.isfinite(after) and after > before - _WALL_DROP:
        names = quoted(component.hyper_variables(range(regression.hypers.size)))
        how = "where the model allows values that the step's arithmetic calls impossible"
        raise _misread(component, f"a tail of {names or 'the coefficients'}", how)


def _first_difference(
    found: list[list[_Terms]], dtype: str, provisional: bool
) -> tuple[str, str] | None:
    """Return the name of the first terms that differ between states, and where they do."""
    for by_state in zip(*found, strict=True):
        if not provisional or any(np.isfinite(terms.theirs).all() for terms in by_state):
            for terms in (each for each in by_state if each.impossible.any()):
                where = f"at entry {terms.impossible.argmax()}, which the model calls impossible"
                return terms.name, where
        # Each is held against the first, which is in the bulk and so has the least rounding.
        first, *others = by_state
        for terms in others:
            change = terms.ours - first.ours
            allowed = _TOLERANCE[dtype] * (1 + np.abs(change)) + first.noise + terms.noise
            if (wrong := np.abs(change - (terms.theirs - first.theirs)) > allowed).any():
                return terms.name, f"at entry {wrong.argmax()}"
    return None


def _misread(component: Component, name: str, where: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"Cannot sample {quoted([*component.part.gaussians, *component.part.hypers])}: the model's "
        f"log density for {name} differs from what was read from its graph ({where}). Check that "
        "the data and the starting values are possible under the model, or leave these variables "
        "to NUTS."
    )


def _terms(
    component: Component,
    regressions: tuple[Regression, Regression],
    point: Point,
    state: Array,
    dtype: str,
    as_compiled: bool,
) -> list[_Terms]:
    """Weigh a state both ways. The second regression is the first on the model's own rows."""
    regression, whole = regressions
    registers, coordinates = regression.tape.memory, component.coordinates
    regression.restore(state)
    point = point | coordinates.point(registers, regression.state)
    # Back from the point, which rounds the state and drops the coordinates that it does not hold.
    regression.state[:] = 0
    coordinates.load(point, regression.tape, regression.hypers)
    regression.sync()
    coordinates.solve(registers, regression.state)
    values = component.graph.log_densities(point, _owners(component), as_compiled)
    whole.restore(regression.state.copy())
    found = []
    by_row, outcomes, start = whole.likelihood.by_row(), iter(whole.likelihood.outcomes), 0
    at, total_noise = Values(component.graph, point), np.zeros(1)
    for rv, theirs in zip(_observed(component), values, strict=False):
        pieces = [rows for rows in component.rows if rows.likelihood.rv is rv]
        theirs = np.ravel(theirs).astype(float)
        if is_summed := pieces[0].likelihood.is_read_whole:
            theirs = theirs.sum(keepdims=True)
        ours, counts, doubts = np.zeros((3, theirs.size))
        weights = (
            1.0
            if pieces[0].weights is None
            else np.where(pieces[0].weights > 0, pieces[0].weights, 1)
        )
        theirs = theirs / weights
        for rows in pieces:
            origin = np.arange(theirs.size) if rows.origin is None else rows.origin
            origin = np.zeros(rows.entries, int) if is_summed else origin
            of_rows = [next(outcomes) for _ in rows.lengths]
            sizes = (rows.likelihood.magnitudes(o.families[0], registers[o.shape]) for o in of_rows)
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
        constant = np.sum(np.nan_to_num((theirs - ours) * weights, posinf=0, neginf=0))
        found.append(_Terms(f"'{rv.name}'", ours, theirs, noise, impossible, float(constant)))
    priors = _priors(component, regression, point, values[len(found) :], dtype)
    if whole is not regression:
        totals = regression.likelihood.by_row().sum(keepdims=True), by_row.sum(keepdims=True)
        never, constant = np.zeros(1, bool), (totals[1] - totals[0]).item()
        found.append(_Terms("the sum over rows", *totals, total_noise, never, constant))
    return [*found, priors]


def _on_all_rows(regression: Regression) -> Regression:
    """Return the same regression on the model's own rows."""
    if (whole := regression.description.whole) is None:
        return regression
    outcomes = copy.deepcopy(whole.outcomes)
    return Regression(replace(whole, tape=regression.tape.copy(), outcomes=outcomes))


def _row_noise(rows: Observations, theirs: Array, counts: Array, dtype: str) -> Array:
    reliable, size = np.isfinite(theirs), 1 + counts * np.log(2 + counts) + np.abs(theirs)
    if rows.likelihood.via_probability:
        reliable &= theirs > _RELIABLE[dtype]
        size = size + (1 + counts) * np.exp(-theirs)
    return np.where(reliable, 200 * np.finfo(dtype).eps * size, np.nan)


def _may_have_rounded(rows: Observations, values: Values) -> bool:
    """Say whether the model's own probabilities or means have reached an end of their range."""
    node = rows.likelihood.rv.owner
    if rows.likelihood.is_read_whole or not isinstance(node.op, RandomVariable):
        return False
    parameter = values[node.op.dist_params(node)[-1]]
    upper = 1 if rows.likelihood.via_probability else np.inf
    if (parameter < 0).any() and not rows.likelihood.via_probability:
        return False  # Only a difference of probabilities can round to less than zero.
    return not ((parameter > 0) & (parameter < upper)).all()


def _furthest(component: Component, point: Point) -> float:
    """Return the largest size of any transformed hyperparameter."""
    graph = component.graph
    names = graph.names(rv for rv in component.part.hypers if graph.transforms[rv])
    return max((float(np.abs(point[name]).max(initial=0)) for name in names), default=0.0)


def _is_vanishing(component: Component, point: Point) -> bool:
    """Say whether a centred variable is so small that its variance underflows in the model too."""
    sizes = (np.abs(point[name]) for name in component.graph.names(component.part.gaussians))
    return any(((size > 0) & (size < np.exp(-_RANGE))).any() for size in sizes)


def _priors(
    component: Component, regression: Regression, point: Point, parts: list[Array], dtype: str
) -> _Terms:
    coordinates = component.coordinates
    registers, rounding = regression.tape.memory, np.finfo(dtype).eps
    regression.prior.evaluating(registers[None], regression.state[None], ours := np.empty(1))()
    ours += regression.sync() - coordinates.log_determinants(registers[None])
    theirs = np.array([sum(np.sum(value, dtype=float) for value in parts)], float)
    # The model factors a near-singular covariance in its own way, which squares the rounding.
    relative = 100 * rounding**0.75 + 10 * rounding * coordinates.conditioning(registers) ** 2
    # Far out, a transform loses the digits that part a value from the edge of its support.
    relative += 10 * rounding * np.exp(_furthest(component, point))
    noise = relative * (np.abs(ours) + regression.state.size + sum(np.abs(p).sum() for p in parts))
    impossible = (np.abs(ours) < 1 / rounding) & ~np.isfinite(theirs) & (relative < 0.1)
    noise = np.where(np.isfinite(noise), noise, np.nan)
    return _Terms("their priors", ours, theirs, noise, impossible, (theirs - ours).item())
