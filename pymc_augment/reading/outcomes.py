"""What a rule says of a likelihood, and the observed rows that it hands to a family."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.families.base import Family, Joint
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.affine.tensor import Affine
from pymc_augment.reading.formula import Formula
from pymc_augment.reading.graph import Point, Unreadable, quoted
from pymc_augment.reading.lasting import switches

CUTPOINTS = "the cut-points"


class Observed(NamedTuple):
    """What one predictor's family is built from: the values of a `Likelihood` at a point."""

    name: str
    y: Array
    shape: Array
    givens: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """A likelihood in standard form, as graphs over the model's own variables and data.

    Each kind of outcome is a subclass, its *rule*. Shared code asks the rule, and names none.

    Attributes
    ----------
    link : str
        Names F, the standard normal, t or logistic CDF. A softmax is "logit"; counts are "log".
    etas : tuple
        The predictors. Each broadcasts against the outcome's values.
    shapes : mapping
        The parameters that the step may sample, by their names in messages. They go on the tape,
        and end to end they are the family's ``shape``.
    givens : mapping
        The parameters that it never samples, and reads from the point.
    outcome, linked : str
        What messages call the kind of outcome, and what its link gives.
    event_axes : int
        How many last axes of the outcome make up one row.
    via_probability : bool
        PyMC's last parameter is a probability, so its own density loses digits in the tails.
    joint : type or None
        With several predictors, makes their joint likelihood from each one's outcomes.
    each_trial : type or None
        The rule for a row a trial, which serves a step that has no family for this one.
    """

    rv: TensorVariable
    link: str
    etas: tuple[TensorVariable, ...]
    shapes: Mapping[str, TensorVariable] = field(default_factory=dict)
    givens: Mapping[str, TensorVariable] = field(default_factory=dict)

    outcome: ClassVar[str]
    linked: ClassVar[str] = "a probability"
    event_axes: ClassVar[int] = 0
    via_probability: ClassVar[bool] = True
    joint: ClassVar[type[Joint] | None] = None
    each_trial: ClassVar[type["Likelihood"] | None] = None

    @property
    def graphs(self) -> list[TensorVariable]:
        """The graphs that the step's own variables may enter."""
        return [*self.etas, *self.shapes.values()]

    def split(self, rows: "Rows", etas: list[Affine]) -> list[Affine]:
        """Return each predictor as a vector over the model's rows."""
        return [rows.spread(eta).view(lambda array: array.reshape(-1)) for eta in etas]

    def choose_rows(self, rows: "Rows", reader: Interpreter) -> Array | None:
        """Return `Rows.source`."""
        return None

    def read_shapes(self, rows: "Rows", reader: Interpreter, anchor: bool) -> None:
        """Record the shapes. With ``anchor``, part of them may move into the predictor."""
        registers = [reader.registers(graph, name).ravel() for name, graph in self.shapes.items()]
        rows.shape = np.concatenate([np.empty(0, int), *registers])

    @abstractmethod
    def observe(self, rows: "Rows", data: Observed) -> list[Observed]:
        """Check the model's own values, and return each predictor's, on the chosen rows."""

    def magnitudes(self, family: Family, shape: Array) -> Array:
        """Return the size of each row's counts, which sets the rounding in the model's density."""
        return family.outcomes().max(axis=1).astype(float)

    def error(self, cause: str, remedy: str) -> UnsupportedModelError:
        """Return the error for bad data."""
        return UnsupportedModelError(f"Cannot augment '{self.rv.name}': {cause}. {remedy}.")

    def labels(self, y: Array, levels: int) -> Array:
        """Return the outcomes as a vector of integers, unless one is not a level."""
        if (row := _first_outside(y := y.ravel(), levels - 1)) is not None:
            raise self.error(
                f"row {row} has the label {y[row]}, outside its {levels} levels 0 to {levels - 1}",
                "The labels seem to start at 1, so subtract 1"
                if y.min() >= 1 and y.max() == levels
                else "Code the labels from 0, with a level (or one more cut-point) for each",
            )
        return y.astype(np.int64)

    def counts(self, y: Array, most: Array | float = np.inf) -> Array:
        """Return the outcomes as a vector of integers, unless one is not a count."""
        if (row := _first_outside(y := y.ravel(), most)) is not None:
            raise self.error(
                f"row {row} has the count {y[row]}, which is negative, fractional or more than "
                "its trials",
                "Correct that row",
            )
        return y.astype(np.int64)


def _first_outside(y: Array, most: Array | float) -> int | None:
    wrong = ~((y >= 0) & (y <= most) & (y == np.floor(y.astype(float))))
    return int(wrong.argmax()) if wrong.any() else None


FamilyTable: TypeAlias = Mapping[tuple[type[Likelihood], str], Callable[[Observed], Family]]
"""A step's family for each pair of rule and link."""


def accepts(table: FamilyTable, likelihood: Likelihood) -> bool:
    """Say whether a step has a family for a likelihood, if need be with a row for each trial."""
    rules = type(likelihood), likelihood.each_trial
    return any((rule, likelihood.link) in table for rule in rules)


class Rows:
    """One likelihood, read at a point.

    Attributes
    ----------
    predictors, unanchored : list of Affine
        A vector for each predictor; and the same before any shape moved into it.
    owned : frozenset
        The step's variables that enter it.
    expanded : bool
        It has a row for each trial.
    source : ndarray or None
        The model's row behind each row here, if some were dropped or repeated.
    shape, cutpoints
        The registers of `Outcome`.
    """

    shape: Array
    cutpoints: Array | None = None

    def __init__(
        self, likelihood: Likelihood, table: FamilyTable, reader: Interpreter, anchor: bool
    ) -> None:
        self.likelihood, self.name = likelihood, likelihood.rv.name
        graph, values, rule = reader.graph, reader.values, type(likelihood)
        self.owned = reader.owned_in(*likelihood.graphs)
        self.expanded = (rule, likelihood.link) not in table
        self._make = table[(self.expanded and rule.each_trial) or rule, likelihood.link]
        self.formula = Formula(graph, [likelihood.rv, *likelihood.givens.values()], values)
        shape = np.shape(values[likelihood.rv])
        self._batch, self.entries = shape[: len(shape) - rule.event_axes], math.prod(shape)
        etas = [reader.read(eta) for eta in likelihood.etas]
        for eta in likelihood.etas:
            reader.check_gaps(eta)
            if behind := switches(graph, values, eta):
                reason = f"may turn {rule.linked} of '{self.name}' to zero in some rows"
                raise Unreadable(self.owned, f"{quoted(behind)} {reason}")
        etas = likelihood.split(self, etas)
        self.source = likelihood.choose_rows(self, reader)
        self.unanchored = etas if self.source is None else [eta.take(self.source) for eta in etas]
        self.predictors = list(self.unanchored)
        likelihood.read_shapes(self, reader, anchor)

    def spread(self, eta: Affine, *last: int) -> Affine:
        """Broadcast a predictor against the model's rows, and any further axes."""
        try:
            np.broadcast_to(np.broadcast_to(0, eta.shape), shape := (*self._batch, *last))
        except ValueError:
            raise self.likelihood.error(
                f"its predictor has shape {eta.shape} but its data have shape {shape}",
                "Make them match; after pm.set_data, set the outcome as well as the design",
            ) from None
        return eta.broadcast(shape)

    def flat(self, values: Any) -> Array:
        """Return a parameter's value for each of the model's rows."""
        return np.broadcast_to(values, self._batch).ravel()

    def observe(self, point: Point, registers: Array) -> tuple[list[Family], list[Array]]:
        """Return each predictor's family at a point, and each one's outcomes."""
        y, *values = self.formula(point)
        givens = dict(zip(self.likelihood.givens, values, strict=True))
        data = Observed(self.name, np.asarray(y), registers[self.shape], givens)
        each = self.likelihood.observe(self, data)
        return [self._make(own) for own in each], [own.y for own in each]
