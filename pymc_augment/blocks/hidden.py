"""What a summed block needs from the variables that it sums out."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pymc_augment.calls.flow import Call, Calls
from pymc_augment.compiling import Array


class Buffers(NamedTuple):
    """One chain's arrays.

    Attributes
    ----------
    tables : ndarray
        The results of a tape, from which the hidden variables' conditional follows.
    weights : ndarray
        The slope of the summed log density in each of those.
    values : ndarray
        The hidden variables' values.
    summed, joint : ndarray
        Cells for the log density without the hidden variables, and with their values.
    context, forwards : ndarray and callable
        The tape's inputs that are not parameters, and the call that writes the tables.
    """

    tables: Array
    weights: Array
    values: Array
    summed: Array
    joint: Array
    stream: Array
    context: Array
    forwards: Call


class Hidden(ABC):
    """Variables whose joint conditional can be drawn exactly, and has a known normaliser.

    Attributes
    ----------
    work, drawing_work : float
        The counted costs of `summing` and of `drawing`.
    is_held : bool
        The variables are not all summed out. Instead, numbers that are nearly independent of the
        parameters stand for them, and are held while those move. `drawing` is then a Markov kernel.
    """

    work = drawing_work = 0.0
    is_held = False

    def __init__(self, buffers: Buffers) -> None:
        self.buffers = buffers

    @abstractmethod
    def summing(self) -> Calls:
        """Return calls that write ``summed`` from the tables."""

    @abstractmethod
    def weighting(self) -> Calls:
        """Return calls that follow `summing`, and write the weights."""

    @abstractmethod
    def drawing(self) -> Calls:
        """Return calls that follow `summing`, and write the values and ``joint``."""

    @abstractmethod
    def log_density(self, values: Array) -> float:
        """Return what ``joint`` would be at any values. It follows `summing`, and is for checks."""

    @abstractmethod
    def trials(self, rng: np.random.Generator) -> list[Array]:
        """Return values, likely and unlikely, at which to compare that with a model."""

    def holding(self) -> Calls:
        """Return calls that find those numbers from the values, and do all that `summing` does."""
        return []

    def places(self) -> int:
        """Return how many conditions `hold` can set, which may each have a mode of their own."""
        return 0

    def hold(self, place: int | None) -> None:
        """Make `summing` count only the values that meet one condition, or with None, all."""
