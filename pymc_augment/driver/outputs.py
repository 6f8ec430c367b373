"""From the draws of the value variables to those of the variables that a result holds."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from pymc import Model
from pymc.util import is_transformed_name
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pymc_augment.compiling import Array
from pymc_augment.reading.graph import Point
from pymc_augment.reading.plain import plain_model
from pymc_augment.reading.replay import Replay

_LEAST_WIDTH = 200  # Keeps a chunk short where each of its draws needs a call from Python.


def chosen_names(model: Model, var_names: Sequence[str] | None) -> list[str] | None:
    """Return ``var_names`` as a list, after checking it."""
    if var_names is None:
        return None
    names = [var_names] if isinstance(var_names, str) else list(dict.fromkeys(var_names))
    known = [variable.name for variable in model.unobserved_RVs]
    if not names or not set(names) <= set(known):
        raise ValueError(f"var_names is {names}. Choose among the model's variables: {known}.")
    return names


def _stored(model: Model, names: list[str] | None) -> list[Any]:
    if names is None:
        return model.unobserved_value_vars
    return model.replace_rvs_by_values([v for v in model.unobserved_RVs if v.name in names])


class Outputs:
    """The variables that ``pm.sample`` would store, as functions of the value variables.

    Attributes
    ----------
    needed : dict
        A value of each value variable that they depend on.
    """

    def __init__(
        self,
        model: Model,
        names: list[str] | None,
        with_transformed: bool,
        point: Point,
        seed: int = 0,
    ) -> None:
        self._seed = seed  # For a deterministic that holds noise.
        self._users_model, model = model, plain_model(model)
        graphs = _stored(model, names)
        graphs = [
            graph for graph in graphs if with_transformed or not is_transformed_name(graph.name)
        ]
        self._names, behind = [g.name for g in graphs], set(ancestors(graphs))
        self._inputs = [value for value in model.value_vars if value in behind]
        self.needed = {value.name: np.asarray(point[value.name]) for value in self._inputs}
        self._computed = [graph for graph in graphs if graph not in self._inputs]
        self._replay = None
        if self._inputs and not any(isinstance(v.type, RandomType) for v in behind):
            with suppress(Exception):  # What cannot be interpreted is compiled.
                self._replay = Replay(self._computed, {v: point[v.name] for v in self._inputs})
        first = self._replay.first if self._replay else self._compiled(*self.needed.values())
        self._first = dict(zip((graph.name for graph in self._computed), first, strict=True))

    @cached_property
    def _compiled(self) -> Any:
        # From the user's own graphs, since a plain twin's noise would never be drawn again.
        model = self._users_model
        graphs = {graph.name: graph for graph in _stored(model, None)}
        inputs = [value for value in model.value_vars if value.name in self.needed]
        options = {"inputs": inputs, "point_fn": False, "on_unused_input": "ignore"}
        outputs = [graphs[graph.name] for graph in self._computed]
        return model.compile_fn(outputs, random_seed=self._seed, **options)

    def sizes(self) -> dict[str, int]:
        """Return the bytes that one draw of each variable takes."""
        return {name: value.nbytes for name, value in (self.needed | self._first).items()}

    def of(
        self, values: dict[str, Array], chains: int, draws: int, deadline: float = math.inf
    ) -> dict[str, Array]:
        """Return chains x draws of each variable, or raise `TimeoutError` after a deadline."""
        found = {n: np.empty((chains, draws, *v.shape), v.dtype) for n, v in self._first.items()}
        for chain in range(chains if found else 0):
            of_chain, row = {value: values[value.name][chain] for value in self._inputs}, 0
            for chunk in self._chunks(of_chain, draws):
                for out, rows in zip(found.values(), chunk, strict=True):
                    out[chain, row : row + len(rows)] = rows
                row += len(chunk[0])
                if time.perf_counter() > deadline:
                    raise TimeoutError
        return {name: (values | found)[name] for name in self._names}

    def _chunks(self, values: dict[Any, Array], draws: int) -> Iterator[list[Array]]:
        done = 0
        if self._replay is not None:
            with suppress(ValueError):  # A length that differs between draws.
                for chunk in self._replay.chunks(values, _LEAST_WIDTH):
                    if any(
                        array.dtype.kind == "f" and not np.isfinite(array).all() for array in chunk
                    ):
                        break  # PyTensor's rewrites may keep it from overflowing.
                    yield chunk
                    done += len(chunk[0])
        for row in range(done, draws):
            yield [
                out[None] for out in self._compiled(*(array[row, ...] for array in values.values()))
            ]
