"""The calls by which a regression reads and writes the state that it shares with other blocks."""

from functools import partial

import numpy as np

from pymc_augment.blocks.regression.posterior.description import Follows
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.calls.flow import Calls
from pymc_augment.chain.state import State
from pymc_augment.compiling import Array, kernel
from pymc_augment.reading.component import Component
from pymc_augment.reading.graph import Point
from pymc_augment.reading.program import Program


def can_exchange(component: Component) -> bool:
    """Say whether a regression can follow other blocks with no rebuilding and no draw in Python."""
    return (
        component.description.follows <= Follows.NUMBERS
        and not component.part.predicted
        and component.coordinates.are_stored_plainly
    )


class Exchange:
    """Those calls for one part of a model, for any number of chains."""

    def __init__(self, component: Component, point: Point) -> None:
        self._component = component
        self._feeds = Program(component.graph, component.feeds.outputs, point, may_compile=True)

    def taking_in(self, regression: Regression, state: State) -> Calls:
        """Return calls that bring a regression up to date with the other blocks' variables.

        Those may set the mean or the scale of a prior. The regression's own variables must keep
        their values all the same, so its coordinates are found from them anew.
        """
        computing, values = self._feeds.bind(state)
        calls = [*computing]
        for registers, fed in zip(self._component.fed_registers, values, strict=True):
            calls.append(partial(_scatter, fed, registers.astype(np.int64), regression.tape.memory))
        calls += regression.taking_inputs()
        for equation in regression.equations:
            if equation.predictor.moving_offset:
                calls.append(partial(_require_finite, equation.offset))
        solving = self._component.coordinates.solving(state, regression.tape, regression.state)
        return [*calls, *regression.syncing(), *solving]

    def publishing(self, regression: Regression, state: State) -> Calls:
        """Return calls that write a regression's variables to the state."""
        return self._component.coordinates.publishing(regression.tape, regression.state, state)


@kernel
def _scatter(values: Array, places: Array, memory: Array) -> None:
    for i in range(places.size):
        memory[places[i]] = values[i]


@kernel
def _require_finite(offset: Array) -> None:
    for value in offset:
        if not abs(value) < np.inf:
            raise FloatingPointError(
                "Another step's variable has made a predictor infinite or NaN, and the latents "
                "need a finite one. Bound that variable, or leave this regression to NUTS."
            )
