"""Where the chains start: apart, so that R-hat can tell whether they have met."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pymc import Model
from pymc.initial_point import convert_str_to_rv_dict
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_augment.compiling import Array
from pymc_augment.reading.claims import claimant
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.evaluate import evaluate
from pymc_augment.reading.graph import Point
from pymc_augment.reading.priors.distributions import distribution
from pymc_augment.reading.start import starting_point
from pymc_augment.steps.binding import Start
from pymc_augment.steps.scatter import REACHES, scattered


def _start(
    model: Model, usual: Point, initvals: Mapping | None, uniforms: dict[str, Array]
) -> Start:
    """Return the model's start, with the ``initvals`` given and every other value to be moved."""
    known = {variable.name for variable in (*model.free_RVs, *model.value_vars)}
    derived = {variable.name for variable in model.deterministics}  # pm.find_MAP gives those too.
    initvals = {k: v for k, v in (initvals or {}).items() if getattr(k, "name", k) not in derived}
    if unknown := [key for key in initvals or () if getattr(key, "name", key) not in known]:
        raise ValueError(f"initvals sets {unknown}. Choose among {sorted(known)}.")
    overrides = convert_str_to_rv_dict(model, dict(initvals or {}))
    overridden = {model.rvs_to_values[rv].name for rv in overrides}
    centre = dict(usual)
    for rv, value in overrides.items():
        if not isinstance(value, str | Variable) and np.ndim(value) != rv.ndim:
            raise ValueError(
                f"initvals gives '{rv.name}' {np.ndim(value)} dimensions. Pass {rv.ndim}."
            )
    for name, value in starting_point(model, overrides).items() if overrides else ():
        if value.shape != np.shape(usual[name]):
            raise ValueError(
                f"initvals gives '{name}' the shape {value.shape}. Pass values of shape "
                f"{np.shape(usual[name])}."
            )
        if name in overridden or np.isfinite(value).all():
            centre[name] = value
    # A strategy such as "prior" names no place, and would give every chain the same one.
    given = {
        model.rvs_to_values[rv].name
        for rv, initval in (model.rvs_to_initial_values | overrides).items()
        if initval is not None and not isinstance(initval, str)
    }
    return Start(centre, given, {name: u for name, u in uniforms.items() if name not in given})


def chain_starts(
    model: Model, usual: Point, initvals: Any, rngs: Sequence[np.random.Generator]
) -> list[Start]:
    """Return each chain's start.

    Each start is uniform by itself, but together they cover every entry's range evenly: the first
    two chains lie half of it apart, the first four a quarter, and so on.
    """
    if initvals is None or isinstance(initvals, Mapping):
        initvals = [initvals] * len(rngs)
    if len(initvals) != len(rngs):
        raise ValueError(f"initvals has {len(initvals)} items. Pass one dict, or {len(rngs)}.")
    names = [model.rvs_to_values[rv].name for rv in model.free_RVs if not claimant(rv)]
    firsts = {name: rngs[0].random(np.shape(usual[name])) for name in names}
    # An odd multiple keeps the spacing, and gives each entry an order of its own.
    orders = {name: 2 * rngs[0].integers(2**10, size=np.shape(usual[name])) + 1 for name in names}
    starts, labels = [], _labels_of_latents(model)
    for chain, of_chain in enumerate(initvals):
        fraction = int(f"{chain:b}"[::-1], 2) / 2 ** max(chain.bit_length(), 1)
        uniforms = {name: (firsts[name] + orders[name] * fraction) % 1 for name in names}
        start = _start(model, usual, of_chain, uniforms)
        if labels and not of_chain:
            start = start._replace(centre=_under_other_labels(model, usual, labels, rngs[chain]))
        starts.append(start)
    return starts


def _labels_of_latents(model: Model) -> list[Variable]:
    """Return the discrete variables with no initval that a continuous one's prior holds."""
    if not any(map(is_discrete, model.free_RVs)):
        return []
    behind = set(ancestors(rv for rv in model.free_RVs if not is_discrete(rv)))
    free = (rv for rv in model.free_RVs if model.rvs_to_initial_values[rv] is None)
    return [rv for rv in free if is_discrete(rv) and rv in behind and not claimant(rv)]


def _under_other_labels(
    model: Model, usual: Point, labels: Sequence[Variable], rng: np.random.Generator
) -> Point:
    """Return the model's start under labels from their prior, if that moves any other variable.

    A label and a latent that it places can hold each other still. Then the chains must differ.
    """
    mover = _Mover(model)
    drawn = {rv: mover.from_prior(usual, rv, rng) for rv in labels}
    point = starting_point(model, {rv: value for rv, value in drawn.items() if value is not None})
    others = (model.rvs_to_values[rv].name for rv in model.free_RVs if not is_discrete(rv))
    has_moved = any(not np.array_equal(point[name], usual[name]) for name in others)
    return point if has_moved and mover.is_possible(point) else usual


def possible_starts(model: Model, initvals: Any, rngs: Sequence[np.random.Generator]) -> list[Any]:
    """Return ``initvals`` for ``pm.sample``, which does not jitter where it is given a step."""
    starts, mover = chain_starts(model, starting_point(model), initvals, rngs), _Mover(model)
    given = initvals if isinstance(initvals, Sequence) else [initvals] * len(rngs)
    found = []
    for start, rng, of_chain in zip(starts, rngs, given, strict=True):
        point = mover.moved(start, rng)
        found.append(of_chain if point is None else mover.constrained(point))
    return found


class _Mover:
    """Moves the variables of a start as far as the model's own log density allows."""

    def __init__(self, model: Model) -> None:
        self._model, self._log_density = model, model.logp()
        self._constrained = model.replace_rvs_by_values(model.free_RVs)

    def moved(self, start: Start, rng: np.random.Generator) -> Point | None:
        """Move the continuous variables, and then each discrete one; None if that fails."""
        tries = (scattered(start.centre, start.uniforms, reach, flags=()) for reach in REACHES)
        if (point := next(filter(self.is_possible, tries), None)) is None:
            return None
        for rv in filter(is_discrete, self._model.free_RVs):
            if (name := self._model.rvs_to_values[rv].name) in start.uniforms:
                redrawn = self._discrete_tries(point, rv, start.uniforms[name], rng)
                point = next(filter(self.is_possible, redrawn), point)
        return point

    def _discrete_tries(
        self, point: Point, rv: Variable, uniform: Array, rng: np.random.Generator
    ) -> Iterator[Point]:
        """Yield points with ever fewer of a variable's entries flipped, or drawn from its prior."""
        name = self._model.rvs_to_values[rv].name
        for reach in REACHES[:-1]:
            if distribution(rv) == "BernoulliRV":
                yield scattered(point, {name: uniform}, reach, flags=[name])
            elif (drawn := self.from_prior(point, rv, rng)) is not None:
                is_drawn = uniform < reach if drawn.size > 1 else True
                yield point | {name: np.where(is_drawn, drawn, point[name])}

    def from_prior(self, point: Point, rv: Variable, rng: np.random.Generator) -> Array | None:
        """Return a draw of one variable given the others, if it can be made."""
        model, values = self._model, self.constrained(point)
        givens = {other: values[other.name] for other in model.free_RVs if other is not rv}
        behind = ancestors([rv], blockers=list(givens))
        givens |= {v: rng.spawn(1)[0] for v in behind if isinstance(v.type, RandomType)}
        with suppress(Exception):  # A distribution need not be able to draw.
            return np.asarray(evaluate([rv], givens)[0], rv.dtype).reshape(values[rv.name].shape)
        return None

    def _at(self, graphs: Sequence[Variable], point: Point) -> list[Any]:
        return evaluate(graphs, {value: point[value.name] for value in self._model.value_vars})

    def is_possible(self, point: Point) -> bool:
        """Say whether the model gives a point any density."""
        with suppress(Exception):  # An operation of the user's may fail in any way.
            return bool(np.isfinite(self._at([self._log_density], point)[0]))
        return False

    def constrained(self, point: Point) -> dict[str, Any]:
        """Return each free variable's own value."""
        values = self._at(self._constrained, point)
        return {rv.name: value for rv, value in zip(self._model.free_RVs, values, strict=True)}
