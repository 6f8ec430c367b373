"""A model's own log density of flat vectors, as PyTensor compiles it.

Nothing here comes from the package's reading of a model, so a misreading cannot hide in both.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import Model
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from pymc_augment.analysis.results import stored_draws
from pymc_augment.compiling import Array


def unconstrained_draws(model: Model, posterior: Any) -> list[Array]:
    """Return each free variable's draws on the scale of ``model.logp()``, chain after chain."""
    values = [model.rvs_to_values[rv] for rv in model.free_RVs]
    if all(value.name in posterior for value in values):
        return list(stored_draws(posterior, values).values())
    stored = stored_draws(posterior, model.free_RVs)
    stand_ins = {rv: rv.type() for rv in model.free_RVs}
    forwards = [
        transform.forward(rv, *rv.owner.inputs)
        if (transform := model.rvs_to_transforms[rv])
        else rv
        for rv in model.free_RVs
    ]
    data = {rv: model.rvs_to_values[rv].astype(rv.dtype) for rv in model.observed_RVs}
    graphs = clone_replace(forwards, stand_ins | data, rebuild_strict=False)
    forward = compile_graph(list(stand_ins.values()), graphs, on_unused_input="ignore")
    with np.errstate(all="ignore"):
        rows = [
            [np.array(array) for array in forward(*row)]
            for row in zip(*stored.values(), strict=True)
        ]
    draws = [np.array(array) for array in zip(*rows, strict=True)]
    for rv, array in zip(model.free_RVs, draws, strict=True):
        if not np.isfinite(array).all():
            raise ValueError(
                f"Some draws of {rv.name!r} are on or beyond the edge of its support. Pass the "
                "model that was sampled. If they have only been rounded to the edge, sample with "
                "idata_kwargs={'include_transformed': True}."
            )
    return draws


class ModelLogp:
    """``model.logp()`` of states that hold every free variable's entries, end to end.

    Attributes
    ----------
    variables : dict
        Each variable's entries.
    is_discrete : ndarray
        For each entry.
    """

    def __init__(self, model: Model, shapes: Sequence[tuple[int, ...]]) -> None:
        self._model, self._state = model, pt.vector(dtype="float64")
        self._parts: dict[Variable, Variable] = {}
        self.variables: dict[str, Array] = {}
        flags: list[bool] = []
        for rv, shape in zip(model.free_RVs, shapes, strict=True):
            value, first = model.rvs_to_values[rv], len(flags)
            flags += [not value.dtype.startswith("float")] * int(np.prod(shape))
            part = self._state[first : len(flags)].reshape(shape).astype(value.dtype)
            self._parts[value] = value.type.filter_variable(part)
            self.variables[rv.name] = np.arange(first, len(flags))
        self.is_discrete = np.array(flags, bool)
        self._whole = self._compiled(model.logp())
        discrete = [rv for rv in model.free_RVs if not rv.dtype.startswith("float")]
        self._of_discrete = self._compiled(model.logp(discrete)) if discrete else None

    def _compiled(self, graphs: Any) -> Any:
        graphs = clone_replace(graphs, self._parts)
        function = compile_graph([self._state], graphs, on_unused_input="ignore")
        function.trust_input = True
        return function

    def __call__(self, states: Array) -> Array:
        """Return the log density of each row, with -inf for NaN."""
        with np.errstate(all="ignore"):
            found = np.array([self._at(state) for state in np.ascontiguousarray(states)])
        return np.where(found < np.inf, found, -np.inf)

    def _at(self, state: Array) -> float:
        try:
            # A label outside its own prior's support may be an index out of range.
            if self._of_discrete is not None and not self._of_discrete(state) > -np.inf:
                return -np.inf
            return float(self._whole(state))
        except (IndexError, np.linalg.LinAlgError):
            return -np.inf

    def first_impossible(self, state: Array) -> str:
        """Name the first term of the model that gives a state no density."""
        model = self._model
        owners = [*model.free_RVs, *model.observed_RVs, *model.potentials]
        for owner in owners:
            with np.errstate(all="ignore"):
                if not np.isfinite(self._compiled(model.logp(owner))(np.array(state))):
                    return str(owner.name)
        return str(owners[0].name)
