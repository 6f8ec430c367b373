"""Where to look for a misreading that the bulk of a posterior hides.

Our density is cheap and the model's is not. So ours finds the tails, and any *wall* at which it
turns impossible while it is still high, and the model is asked only there.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.calls.routine import Routine
from pymc_augment.compiling import Array
from pymc_augment.reading.component import Component

_TAIL = 15.0  # The fall in log density from the bulk that no run of a usual length goes beyond.
_STEPS = 2.0 ** np.arange(-3, 9)
_BISECTIONS = 12
_ENTRIES_A_VARIABLE, _MOST_ENTRIES = 4, 48


class Wall(NamedTuple):
    """Two states side by side, of which our density allows the first and not the second."""

    inside: Array
    outside: Array


class Tails:
    """Searches around one state in the bulk. Restore the regression's state afterwards."""

    def __init__(self, regression: Regression, bulk: Array) -> None:
        self._regression, self._bulk = regression, bulk
        calls, self._terms = regression.target(moved=[])
        self._weigh = Routine(calls)
        self._top = self._log_density(bulk)
        # Other entries would follow one that moves, so a wall counts well below a tail's density.
        self._negligible = self._top - 4 * _TAIL - 5 * math.sqrt(bulk.size)

    def _log_density(self, state: Array) -> float:
        self._regression.restore(state)
        self._weigh()
        return float(self._terms.sum()) if np.isfinite(self._terms).all() else -math.inf

    def explore(self, component: Component) -> tuple[list[Array], list[Wall]]:
        """Return states with the hyperparameters in their tails together, and the walls met."""
        entries, walls = list(_some_entries(component, self._regression.size)), list[Wall]()
        if not entries or not math.isfinite(self._top):
            return [], []
        reach = np.array([[self._reach(at, sign, walls) for at in entries] for sign in (1, -1)])
        columns, odd = np.arange(len(entries)), np.arange(len(entries)) % 2
        sides = [0 * odd, 0 * odd + 1] + ([odd, 1 - odd] if len(entries) > 1 else [])
        states = []
        for side in sides:
            state = self._bulk.copy()
            state[entries] = reach[side, columns]
            if math.isfinite(self._log_density(state)):
                states.append(state)
            else:
                states.append((wall := self._bisect(self._bulk, state)).inside)
                walls += self._if_high(wall)
        return states, walls

    def walls_before(self, impossible: Sequence[Array]) -> list[Wall]:
        """Return the walls that lie between the bulk and some states."""
        if not math.isfinite(self._top):
            return []
        beyond = (state for state in impossible if self._log_density(state) == -math.inf)
        return [wall for state in beyond for wall in self._if_high(self._bisect(self._bulk, state))]

    def _reach(self, entry: int, sign: int, walls: list[Wall]) -> float:
        """Return how far one entry can go, and note any wall that stops it."""
        inside = self._bulk
        for step in _STEPS:
            state = self._bulk.copy()
            state[entry] += sign * step
            if (log_density := self._log_density(state)) == -math.inf:
                walls += self._if_high(wall := self._bisect(inside, state))
                return wall.inside[entry]
            inside = state
            if log_density < self._top - _TAIL:
                break
        return inside[entry]

    def _bisect(self, inside: Array, outside: Array) -> Wall:
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            if (log_density := self._log_density(middle)) == -math.inf:
                outside = middle
            else:
                inside = middle
                if log_density < self._negligible:
                    break
        return Wall(inside, outside)

    def _if_high(self, wall: Wall) -> list[Wall]:
        return [wall] if self._log_density(wall.inside) > self._negligible else []


def _some_entries(component: Component, first: int) -> Iterator[int]:
    """Yield the places in the state of a few entries of each continuous hyperparameter."""
    variables = [rv for rv in component.part.hypers if rv.dtype.startswith("float")]
    for rv in variables[:_MOST_ENTRIES]:
        positions = component.positions(rv)
        count = min(positions.size, _ENTRIES_A_VARIABLE, max(_MOST_ENTRIES // len(variables), 1))
        yield from first + positions[np.linspace(0, positions.size - 1, count).astype(int)]
