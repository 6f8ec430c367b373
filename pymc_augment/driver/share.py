"""PyMC's NUTS for the variables that the steps leave, on no more of the model than it needs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.model.core import ValueGradFunction
from pymc.sampling.mcmc import assign_step_methods
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.type import TensorType

from pymc_augment.reading.claims import registered_steps
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.evaluate import kind
from pymc_augment.reading.graph import Point
from pymc_augment.reading.start import starting_point


class NUTS(pm.NUTS):  # type: ignore[misc]
    """``pm.NUTS`` on the terms that hold its variables. What they do not move is computed once."""

    def __init__(self, vars: list[Variable], *, model: pm.Model, **options: Any) -> None:
        ours, point = set(vars), starting_point(model)
        terms = (term for term in model.logp(sum=False) if ours.intersection(ancestors([term])))
        cost = pm.math.sum([term.sum() for term in terms] or [0 * sum(v.sum() for v in vars)])
        steady = _steady_parts(cost, ours, set(model.value_vars) - ours)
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


def _steady_parts(cost: Variable, ours: set[Variable], others: set[Variable]) -> list[Variable]:
    """Return the largest parts of a graph that only other steps' continuous variables move."""
    moving, following = set(ours), set(others)
    jumping = {value for value in others if is_discrete(value)}  # They may change a length.
    parts: dict[Variable, None] = {}
    for node in toposort([cost]):
        for found in (moving, following, jumping):
            if found.intersection(node.inputs):
                found.update(node.outputs)
        if moving.intersection(node.inputs) or jumping.intersection(node.inputs):
            parts |= dict.fromkeys(v for v in node.inputs if v in following)
    return [
        part
        for part in parts
        if part not in moving and part not in jumping and part.owner is not None
        if isinstance(part.type, TensorType) and part.dtype.startswith("float")
        if kind(part.owner) != "DimShuffle" or part.owner.inputs[0].owner is not None
    ]


def with_nuts(model: pm.Model, steps: Sequence[Any]) -> list[Any]:
    """Return the steps, and `NUTS` for whatever PyMC would give to its own."""
    if left := assign_step_methods(model, list(steps), registered_steps())[1].get(pm.NUTS):
        return [*steps, NUTS(left, model=model)]
    return list(steps)
