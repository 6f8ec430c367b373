"""What a rule says of a likelihood, and the observed rows that it hands to a family."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pymc_augment.blocks.regression.posterior.description import Outcome
from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.families.base import Family, Joint, Section
from pymc_augment.families.pair import Paired
from pymc_augment.families.weighted import weighted
from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.affine.tensor import Affine
from pymc_augment.reading.formula import Formula
from pymc_augment.reading.graph import Point, Unreadable, Values, quoted
from pymc_augment.reading.lasting import switches
from pymc_augment.tape.tape import ZERO

CUTPOINTS, FREEDOM = "the cut-points", "nu"


class Observed(NamedTuple):
    """What one predictor's family is built from: the values of a `Likelihood` at a point."""

    name: str
    y: Array
    shape: Array
    givens: Mapping[str, Any]
    by_row: Mapping[str, Array] = {}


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
        The parameters that a family is built with. Of these it samples only a link's `FREEDOM`.
    weights : graph or None
        The power of each row's likelihood.
    recode, picks : callable or None
        From the graph of the outcome, that of the values for the rule, and of the rows that count.
    outcome, linked : str
        What messages call the kind of outcome, and what its link gives.
    event_axes : int
        How many last axes of the outcome make up one row.
    via_probability : bool
        PyMC's last parameter is a probability, so its own density loses digits in the tails.
    is_log_concave : bool
        Unless its link is a t, a row's likelihood is log-concave in its predictors and cut-points.
    is_read_whole : bool
        Its families are the model's own density, checks and all. Only their sum compares with it.
    joint : type or None
        With several predictors, makes their joint likelihood from their families.
    each_trial : type or None
        The rule for a row a trial, which serves a step that has no family for this one.
    """

    rv: TensorVariable
    link: str
    etas: tuple[TensorVariable, ...]
    shapes: Mapping[str, TensorVariable] = field(default_factory=dict)
    givens: Mapping[str, TensorVariable] = field(default_factory=dict)
    weights: TensorVariable | None = None
    recode: Callable[[TensorVariable], TensorVariable] | None = None
    picks: Callable[[TensorVariable], TensorVariable] | None = None

    outcome: ClassVar[str]
    linked: ClassVar[str] = "a probability"
    event_axes: ClassVar[int] = 0
    via_probability: ClassVar[bool] = True
    is_log_concave: ClassVar[bool] = False
    is_read_whole: ClassVar[bool] = False
    joint: ClassVar[type[Joint] | None] = None
    each_trial: ClassVar[type["Likelihood"] | None] = None

    @cached_property
    def observed(self) -> TensorVariable:
        """The graph of the values that `observe` gets."""
        return self.rv if self.recode is None else self.recode(self.rv)

    @property
    def pieces(self) -> tuple["Likelihood", ...]:
        """The likelihoods that multiply to this one."""
        return (self,)

    @property
    def graphs(self) -> list[TensorVariable]:
        """The graphs that the step's own variables may enter."""
        return [*self.etas, *self.parameters]

    @property
    def parameters(self) -> list[TensorVariable]:
        """Those of them that are not predictors."""
        return [*self.shapes.values(), *(own for key, own in self.givens.items() if key == FREEDOM)]

    def outcome_shape(self, values: Values) -> tuple[int, ...]:
        """Return the shape of the outcome's values."""
        return np.shape(values[self.rv])

    def split(self, rows: "Observations", etas: list[Affine]) -> list[Affine]:
        """Return each predictor as a vector over the model's rows."""
        return [rows.spread(eta).view(lambda array: array.reshape(-1)) for eta in etas]

    def choose_rows(self, rows: "Observations", reader: Interpreter) -> Array | None:
        """Return `Observations.source`."""
        return None

    def read_shapes(self, rows: "Observations", reader: Interpreter, anchor: bool) -> None:
        """Record the shapes. With ``anchor``, part of them may move into the predictor."""
        registers = [reader.registers(graph, name).ravel() for name, graph in self.shapes.items()]
        rows.shape = np.concatenate([np.empty(0, int), *registers])

    def positive_by_row(self, rows: "Observations", reader: Interpreter) -> list[Array]:
        """Return each of the model's rows' register, for each parameter that must be positive."""
        return []

    @abstractmethod
    def observe(self, rows: "Observations", data: Observed) -> list[Observed]:
        """Check the model's own values, and return each predictor's, on the chosen rows."""

    def magnitudes(self, family: Family, shape: Array) -> Array:
        """Return the size of each row's counts, which sets the rounding in the model's density."""
        return family.outcomes().max(axis=1).astype(float)

    def doubts(self, values: Values, theirs: Array) -> Array | float:
        """Return by row any further roundings in the model's density; NaN if it is worthless."""
        return 0.0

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
    return all(
        any((rule, own.link) in table for rule in (type(own), own.each_trial))
        for own in likelihood.pieces
    )


class Observations:
    """One likelihood, read at a point.

    Attributes
    ----------
    predictors, unanchored : list of Affine
        A vector for each predictor; and the same before any shape moved into it.
    owned : frozenset
        The step's variables that enter it.
    expanded : bool
        It has a row for each trial.
    source, origin : ndarray or None
        The model's row behind each row that the rule chose, if some were dropped or repeated; and
        behind each row here, which leaves out those of no weight.
    weights : ndarray or None
        Of the model's rows.
    by_row : dict
        What a rule keeps of the model's rows, for its `Likelihood.observe`.
    absent : ndarray
        Observations x classes of a softmax that are not on offer.
    shape, cutpoints, link
        The registers of `Outcome`. The first two may have a row for each of several outcomes, which
        then have ``counts`` rows.
    """

    shape: Array
    cutpoints: Array | None = None
    counts: list[int] | None = None
    absent: Array = np.zeros((1, 1), bool)

    def __init__(
        self, likelihood: Likelihood, table: FamilyTable, reader: Interpreter, anchor: bool
    ) -> None:
        self.likelihood, self.name = likelihood, likelihood.rv.name
        graph, values, rule = reader.graph, reader.values, type(likelihood)
        self.by_row: dict[str, Array] = {}
        self.owned = reader.owned_in(*likelihood.graphs)
        self.expanded = (rule, likelihood.link) not in table
        self._make = table[(self.expanded and rule.each_trial) or rule, likelihood.link]
        self._givens, self.link = dict(likelihood.givens), np.empty(0, int)
        if FREEDOM in self._givens and reader.owned_in(self._givens[FREEDOM]):
            self.link = reader.registers(self._givens.pop(FREEDOM), "a link").ravel()
        self.formula = Formula(graph, [likelihood.observed, *self._givens.values()], values)
        shape = likelihood.outcome_shape(values)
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
        self._weigh(reader)

    def _weigh(self, reader: Interpreter) -> None:
        """Read the weights, and drop the rows that have none."""
        likelihood, self.weights, self.origin = self.likelihood, None, self.source
        counted, self._chosen = np.ones(math.prod(self._batch), bool), self.lengths
        if likelihood.weights is not None:
            self.weights = self.flat(reader.values[likelihood.weights]).astype(float)
            if (wrong := ~((self.weights >= 0) & (self.weights < np.inf))).any():
                raise likelihood.error(
                    f"row {wrong.argmax()} has the weight {self.weights[wrong][0]}",
                    "Give every row a finite weight of zero or more",
                )
            counted = self.weights > 0
        if likelihood.picks is not None:
            if self.formula.names:
                raise Unreadable(self.owned, f"the values of '{self.name}' are sampled")
            counted &= self.flat(reader.values[likelihood.picks(likelihood.rv)])
        self._kept = counted if self.source is None else counted[self.source]
        if not self._kept.all():
            kept = np.flatnonzero(self._kept)
            self.origin = kept if self.source is None else self.source[kept]
            self.predictors = [eta.take(kept) for eta in self.predictors]
            if self.counts is not None:
                left = (own.sum() for own in np.split(self._kept, np.cumsum(self.counts)[:-1]))
                self.counts = [int(count) for count in left if count]

    def checks_of_dropped_rows(self, reader: Interpreter) -> list[Array]:
        """Record terms of the log prior that are NaN where a row that was dropped is invalid.

        PyMC checks a row's parameters even if it has no weight.
        """
        if self._kept.all():
            return []
        recorder, checks = reader.recorder, []
        for registers in self.likelihood.positive_by_row(self, reader):
            unseen = np.setdiff1d(registers[recorder.is_owned(registers)], registers[self.origin])
            holds = recorder.apply("lt", ZERO, unseen)
            checks.append(recorder.apply("switch", holds, ZERO, recorder.constants(np.nan)))
        return checks

    @property
    def lengths(self) -> list[int]:
        """The rows of each of its outcomes."""
        return self.counts or [self.predictors[0].size]

    def renumber(self, number: Array) -> None:
        """Go from the recorded registers to the tape's."""
        shape, self.link = number[self.shape], number[self.link]
        if self.cutpoints is not None:
            self.cutpoints = shape if self.cutpoints is self.shape else number[self.cutpoints]
        self.shape = shape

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

    def observe(self, point: Point, registers: Array) -> tuple[list[Outcome], list[Section]]:
        """Return its outcomes at a point, and the same before their weights are applied."""
        y, *values = self.formula(point)
        givens = dict(zip(self._givens, values, strict=True))
        givens |= dict(zip([FREEDOM], registers[self.link], strict=False))
        data = Observed(self.name, np.asarray(y), registers[self.shape], givens)
        each, outcomes, sections = self.likelihood.observe(self, data), [], []
        ends = np.cumsum([0, *self._chosen])
        for number, span in enumerate(map(slice, ends[:-1], ends[1:])):
            shape, cutpoints, own = self.shape, self.cutpoints, each
            if self.counts is not None:
                shape, cutpoints = shape[number], None if cutpoints is None else cutpoints[number]
                by_row = {name: whole[span] for name, whole in each[0].by_row.items()}
                own = [each[0]._replace(y=each[0].y[span], shape=registers[shape], by_row=by_row)]
            if self._kept[span].any():
                sections.append(section := self._section(list(map(self._make, own)), span))
                families = [weighted(family, section.weights) for family in section.families]
                outcomes.append(Outcome(families, shape, cutpoints, link=self.link))
        return outcomes, sections

    def _section(self, families: list[Family], span: slice) -> Section:
        kept, weights = self._kept[span], None
        if not kept.all():
            families = [family.take(np.flatnonzero(kept)) for family in families]
        if isinstance(first := families[0], Paired) and self.likelihood.joint:
            families.append(first.partner())
        if self.weights is not None:
            weights = (self.weights if self.source is None else self.weights[self.source])[span][
                kept
            ]
        return Section(families, None if weights is None or (weights == 1).all() else weights)
