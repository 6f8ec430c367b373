"""PyMC's NUTS for the variables that the steps leave, on no more of the model than it needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.model.core import ValueGradFunction
from pymc.sampling.mcmc import assign_step_methods
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_augment.reading.claims import registered_steps
from pymc_augment.reading.gradient import steady_parts
from pymc_augment.reading.graph import Point
from pymc_augment.reading.plain import plain_model
from pymc_augment.reading.start import starting_point


class NUTS(pm.NUTS):  # type: ignore[misc]
    """``pm.NUTS`` on the terms that hold its variables. What they do not move is computed once."""

    def __init__(self, vars: list[Variable], *, model: pm.Model, **options: Any) -> None:
        ours, point = set(vars), starting_point(model)
        terms = (term for term in model.logp(sum=False) if ours.intersection(ancestors([term])))
        cost = pm.math.sum([term.sum() for term in terms] or [0 * sum(v.sum() for v in vars)])
        steady = steady_parts([cost], ours, set(model.value_vars) - ours)
        stand_ins = [part.type(name=f"steady part {n}") for n, part in enumerate(steady)]
        self._names = [stand_in.name for stand_in in stand_ins]
        self._steady: Any = None
        if steady:
            cost = graph_replace(cost, dict(zip(steady, stand_ins, strict=True)), strict=False)
            self._steady = model.compile_fn(
                steady, inputs=model.value_vars, on_unused_input="ignore"
            )
        point |= self._steady_at(point)
        used = set(ancestors([cost])) - ours
        extra = {v: np.asarray(point[v.name]) for v in (*model.value_vars, *stand_ins) if v in used}
        function = ValueGradFunction(
            [cost], vars, extra, model=model, initial_point=point, ravel_inputs=True
        )
        function.trust_input = True
        super().__init__(vars, model=model, logp_dlogp_func=function, **options)

    def _steady_at(self, point: Point) -> Point:
        parts = self._steady(point) if self._names else []
        return dict(zip(self._names, map(np.array, parts), strict=True))

    def step(self, point: Point) -> tuple[Point, Any]:
        """Make one draw of NUTS."""
        # With no other variable in its terms, PyMC's step takes the whole point for its own.
        names = [*(value.name for value in self.vars), *self.shared]
        whole = point | self._steady_at(point)
        new, stats = super().step({name: whole[name] for name in names})
        return point | {value.name: new[value.name] for value in self.vars}, stats


def with_nuts(
    model: pm.Model, steps: Sequence[Any], options: dict[str, Any] | None = None
) -> list[Any]:
    """Return the steps, and `NUTS` with some options for whatever PyMC would give to its own."""
    if left := assign_step_methods(model, list(steps), registered_steps())[1].get(pm.NUTS):
        kind = NUTS if plain_model(model) is model else pm.NUTS
        return [*steps, kind(left, model=model, **options or {})]
    return list(steps)
