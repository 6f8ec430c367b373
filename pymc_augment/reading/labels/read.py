"""Read the terms that hold some discrete and continuous variables, with the former summed out."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.blocks.discrete import windows
from pymc_augment.blocks.discrete.forest import Labels
from pymc_augment.blocks.summed.summation import Summed
from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.evaluate import EVALUATION_ERRORS
from pymc_augment.reading.graph import ModelGraph, Point, Values
from pymc_augment.reading.labels.factors import Piece, forest_of
from pymc_augment.reading.labels.labelled import NONE, Labelled, Scope, lifted, lowered
from pymc_augment.reading.labels.summands import Summand, components, shape_of, summands
from pymc_augment.reading.labels.supports import support
from pymc_augment.reading.labels.walk import LabelWalk
from pymc_augment.reading.summing import Inputs, Reading, owners_of
from pymc_augment.tape.reverse.layout import lay_out
from pymc_augment.tape.reverse.ledger import CannotRecord, Ledger
from pymc_augment.tape.tape import ZERO

MANY_STATES, MOST_STATES = 128, 4000
"""With more than the first, windows are tried if a table is large; with the second, always."""
_MOST_ENTRIES, _MOST_WITH_MANY_STATES = 12_000_000, 1_500_000


def read_labels(
    graph: ModelGraph,
    labels: Sequence[Variable],
    parameters: Sequence[Variable],
    point: Point,
    entry: int | None = None,
) -> Reading:
    """Return the reading, or raise `CannotRecord`.

    With an ``entry``, only that one of the single discrete variable is summed, given its others.
    """
    values = Values(graph, point)
    try:
        supports = {rv: support(rv, values) for rv in labels}
        listed = {rv: own for rv, own in supports.items() if own and len(own) <= MOST_STATES}
        modest = {rv: own for rv, own in listed.items() if len(own) <= MANY_STATES}
        owners = owners_of(graph, [*labels, *parameters])
        reader = partial(_Reader, owners, labels, parameters, values, entry)
        if listed != modest:
            try:
                return reader(listed).reading(_MOST_WITH_MANY_STATES)
            except CannotRecord:
                pass
        return reader(modest).reading(_MOST_ENTRIES)
    except UnsupportedModelError:
        raise
    except EVALUATION_ERRORS as error:
        raise CannotRecord(f"some of its states cannot be evaluated ({error})") from error


class _Reader:
    """The variables with no entry in ``supports`` get windows."""

    def __init__(
        self,
        owners: list[Variable],
        labels: Sequence[Variable],
        parameters: Sequence[Variable],
        values: Values,
        entry: int | None,
        supports: Mapping[Variable, range],
    ) -> None:
        graph = values.graph
        self._graph, self._values, self._parameters = graph, values, list(parameters)
        self._labels, self._entry, self._supports = labels, entry, supports
        self._owners = owners
        terms = [graph.terms[owner] for owner in self._owners]
        self._inputs = Inputs(graph, terms, parameters, map(graph.values.get, labels), values.point)
        self._given = list(self._inputs.given)
        self._summands, self._mixtures = list[Summand](), list[tuple[Variable, Variable, float]]()
        for owner, term in zip(self._owners, terms, strict=True):
            self._sort(owner, term)
        counts = [len(supports.get(rv, range(windows.WIDTH))) for rv in labels]
        self._states = max([1, *counts, *(self._width(logs) for _, logs, _ in self._mixtures)])
        self._hidden: dict[Variable, Array] = {}
        self._groups: dict[Variable, tuple[Array, range]] = {}
        self._repeats, self._firsts, self._pieces = [np.empty(0)], [np.empty(0)], list[Piece]()
        self._windowed, self._windows = [np.empty(0, int)], [np.empty((2, 0), int)]
        self._context = [self._inputs.context]

    def _width(self, logs: Variable) -> int:
        return shape_of(logs, self._values)[-1]

    def _sort(self, owner: Variable, term: Variable) -> None:
        """Split a term into summands, and the sums over components that hold no label."""
        for summand in summands(term, self._values, known=self._inputs.given):
            logs = components(summand.graph) if summand.weight else None
            is_mixture = logs is not None and self._graph.depends(logs).isdisjoint(self._labels)
            if is_mixture and owner not in self._graph.values and self._width(logs) <= MANY_STATES:
                self._mixtures.append((owner, logs, summand.weight))  # type: ignore[arg-type]
            else:
                self._summands.append(summand)

    def reading(self, most: int) -> Reading:
        """Record the tables, of which none may have more than so many entries."""
        graph, inputs, ledger = self._graph, self._inputs, self._inputs.ledger
        known = inputs.known | {graph.values[rv]: self._enumerated(rv) for rv in self._labels}
        walk = LabelWalk(graph, ledger, known, self._states, most)
        for owner, logs, weight in self._mixtures:
            self._add_mixture(owner, walk.registers(walk[logs]), weight)
        for summand in self._summands:
            self._add(walk[summand.graph], summand.weight)
        while walk.required:
            inner, condition = walk.required.pop()
            self._add(inner[condition], None)
        repeats, first = np.concatenate(self._repeats), np.concatenate(self._firsts)
        forest, tables = forest_of(ledger, self._pieces, self._states, first, repeats)
        context = np.concatenate([*self._context, np.hstack(self._windows).ravel()])
        tape = lay_out(ledger, inputs.position, context, tables, in_a_run=True)
        return Reading(
            graph=graph,
            point=self._values.point,
            summed=Summed(tape, context.size, first.size, partial(Labels, forest)),
            parameters=self._parameters,
            hidden=self._hidden,
            owners=self._owners,
            given=self._given,
            windowed=np.concatenate(self._windowed),
            groups=self._groups,
        )

    def _new_labels(self, count: int, repeats: float) -> Array:
        start = sum(map(len, self._repeats))
        self._repeats.append(np.full(count, repeats))
        return np.arange(start, start + count, dtype=np.int32)

    def _enumerated(self, rv: Variable) -> Any:
        """Return a discrete variable's value at each state."""
        ledger, states, value = self._inputs.ledger, self._states, self._graph.values[rv]
        shape = np.shape(self._values[value])
        every = np.arange(np.prod(shape, dtype=int))
        self._hidden[rv] = entries = every if self._entry is None else every[[self._entry]]
        labels = self._new_labels(entries.size, 1.0)
        if (own := self._supports.get(rv)) is None:
            self._firsts.append(np.zeros(labels.size))
            first, stride = window = ledger.finite_inputs(2 * labels.size).reshape(2, -1)
            self._windowed.append(labels)
            self._windows.append(window)
            steps = ledger.apply("mul", ledger.constants(np.arange(states)[:, None]), stride)
            table = ledger.apply("add", first, steps)
        else:
            self._firsts.append(np.full(labels.size, own[0]))
            table = np.minimum(own[0] + np.arange(states), own[-1])[:, None].astype(value.dtype)
            self._forbid_from(len(own), labels)
        scope, is_moving = np.full(every.size, NONE, np.int32), own is None
        scope[entries] = labels
        if self._entry is not None:
            self._given.append(value)
            self._context.append(ledger.finite_inputs(every.size))
            whole = np.tile(self._context[-1], (states, 1))
            whole[:, entries] = table if is_moving else ledger.constants(table)
            table, is_moving = whole, True
        elif own is not None:
            self._groups[rv] = labels.reshape(shape), own
        table = np.broadcast_to(table, (states, every.size)).reshape(states, 1, *shape)
        return lowered(
            table, Scope(scope.reshape(shape), np.full(shape, NONE, np.int32)), is_moving
        )

    def _forbid_from(self, count: int, labels: Array) -> None:
        if count < self._states:
            self._add_table(self._padded(np.full((count, 1), ZERO)), labels)

    def _padded(self, table: Array) -> Array:
        never = np.full((self._states - len(table), table.shape[1]), -np.inf)
        return np.vstack([table, self._inputs.ledger.constants(never)])

    def _add_table(self, table: Array, labels: Array) -> None:
        scope = Scope(labels, np.full_like(labels, NONE))
        self._pieces.append(Piece(Labelled(table[:, None], scope, is_moving=True), 1.0))

    def _add_mixture(self, owner: Variable, logs: Array, weight: float) -> None:
        *shape, width = logs.shape
        labels = self._new_labels(logs.size // width, weight)
        self._groups.setdefault(owner, (labels.reshape(shape), range(width)))
        self._add_table(self._padded(logs.reshape(-1, width).T), labels)

    def _add(self, value: Any, weight: float | None) -> None:
        """Add a value's entries to the log density, or with no weight, require them to be true."""
        ledger: Ledger = self._inputs.ledger
        table, scope, is_moving = lifted(value)
        if weight is None and not is_moving and table.all():
            return
        table = table if is_moving else ledger.constants(table)
        if weight is None:
            table = ledger.apply("switch", table, ZERO, ledger.constants(-np.inf))
        if scope.first.size:
            self._pieces.append(Piece(Labelled(table, scope, True), weight or 1.0))
