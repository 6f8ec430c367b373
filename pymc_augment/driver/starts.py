"""Where the chains start: apart, so that R-hat can tell whether they have met."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pymc import Model
from pymc.initial_point import convert_str_to_rv_dict
from pytensor.graph.basic import Variable

from pymc_augment.reading.evaluate import evaluate
from pymc_augment.reading.graph import Point
from pymc_augment.reading.start import starting_point

_MOST_TRIES = 8


class Start:
    """One chain's start: the model's, with the ``initvals`` given and every other value jittered.

    Attributes
    ----------
    given : set of str
        The value variables that ``initvals`` sets.
    """

    def __init__(
        self, model: Model, usual: Point, initvals: Mapping | None, rng: np.random.Generator
    ) -> None:
        known = {variable.name for variable in (*model.free_RVs, *model.value_vars)}
        if unknown := [key for key in initvals or () if getattr(key, "name", key) not in known]:
            raise ValueError(f"initvals sets {unknown}. Choose among {sorted(known)}.")
        overrides = convert_str_to_rv_dict(model, dict(initvals or {}))
        self.given = {model.rvs_to_values[rv].name for rv in overrides}
        self._centre, self._rng = dict(usual), rng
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
            if name in self.given or np.isfinite(value).all():
                self._centre[name] = value

    def point(self, reach: float = 1.0) -> Point:
        """Return a point with uniform noise of up to ``reach`` on the unconstrained scale."""
        point = dict(self._centre)
        for name, value in point.items():
            if name not in self.given and value.dtype.kind == "f":
                noise = reach * self._rng.uniform(-1, 1, value.shape)
                point[name] = np.asarray(value + noise, value.dtype)
        return point


def one_for_each(initvals: Any, chains: int) -> Sequence[Mapping | None]:
    """Return each chain's ``initvals``."""
    if initvals is None or isinstance(initvals, Mapping):
        return [initvals] * chains
    if len(initvals) != chains:
        raise ValueError(f"initvals has {len(initvals)} items. Pass one dict, or {chains}.")
    return initvals


def possible_starts(model: Model, initvals: Any, rngs: Sequence[np.random.Generator]) -> list[Any]:
    """Return ``initvals`` for ``pm.sample``, which does not jitter where it is given a step."""
    usual, log_density, found = starting_point(model), model.logp(), []
    constrained = model.replace_rvs_by_values(model.free_RVs)
    for own, rng in zip(one_for_each(initvals, len(rngs)), rngs, strict=True):
        start = Start(model, usual, own, rng)
        for attempt in range(_MOST_TRIES):
            point = start.point(0.5**attempt)
            givens = {value: point[value.name] for value in model.value_vars}
            try:
                is_possible = np.isfinite(evaluate([log_density], givens)[0])
            except (
                Exception
            ):  # An operation of the user's may fail in any way, away from its start.
                continue
            if is_possible:
                values = evaluate(constrained, givens)
                own = {rv.name: value for rv, value in zip(model.free_RVs, values, strict=True)}
                break
        found.append(own)
    return found
