"""Record a likelihood's log density, and take it apart into a register for each row."""

from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.compiling import Array
from pymc_augment.reading.graph import ModelGraph, Values
from pymc_augment.reading.reverse.rules import apply
from pymc_augment.reading.reverse.walk import Moving, Walk
from pymc_augment.reading.rows.inputs import Inputs
from pymc_augment.tape.reverse.ledger import CONSTANT, INPUT, PRODUCT, Ledger
from pymc_augment.tape.reverse.linear import separated
from pymc_augment.tape.reverse.operations import ADD, MUL, SUB

MOST_PREDICTORS = 12
_MOST_REGISTERS = 40_000_000


class Recorded(NamedTuple):
    """A ledger with the registers of each input, of each row, and of what must hold of the inputs.

    The predictors' registers come first, and the shapes' next, each end to end.
    """

    ledger: Ledger
    predictors: list[Array]
    shapes: Array
    rows: Array
    requirements: Array


def record_rows(graph: ModelGraph, values: Values, term: Variable, inputs: Inputs) -> Recorded:
    """Return a term's rows, or raise `CannotRecord`."""
    ledger = Ledger(_MOST_REGISTERS)
    ledger.requirements = []
    known = {}
    for variable in (*inputs.predictors, *inputs.shapes):
        shape = np.shape(values[variable])
        known[variable] = Moving(ledger.finite_inputs(int(np.prod(shape))).reshape(shape))
    walk = Walk(ledger, known | {rv: values[rv] for rv in graph.observed}, apply, graph.stable)
    for rv, value in graph.values.items():
        if value in known:
            walk.define(rv, walk[graph.definitions[rv]])
        elif rv not in known:  # Only its length may be read.
            walk.define(rv, Moving(ledger.inputs(np.shape(values[rv]))))
    predictors = [known[variable].registers for variable in inputs.predictors]
    shapes = np.concatenate(
        [np.empty(0, int), *(known[v].registers.ravel() for v in inputs.shapes)]
    )
    rows = _peeled(ledger, walk.registers(walk[term]).ravel(), predictors)
    requirements = separated(ledger, np.array(ledger.requirements, int))
    return Recorded(ledger, predictors, shapes, rows, requirements)


def last_predictors(ledger: Ledger, predictors: list[Array]) -> tuple[Array, Array]:
    """Return for each register the last predictor's entry behind it, or -1; and whether it is wide.

    A wide one holds a sum over more predictors than one row can have.
    """
    last, is_wide = np.full(ledger.size, -1), np.zeros(ledger.size, bool)
    for registers in predictors:
        last[registers] = registers
    for batch in ledger.batches:
        own = slice(batch.start, batch.stop)
        if batch.start == batch.stop or ledger.operation[batch.start] in (CONSTANT, INPUT):
            continue
        if batch.factors is not None:
            left, right = batch.factors
            last[own] = np.maximum.outer(last[left].max(axis=1), last[right].max(axis=0)).ravel()
            is_long = len(right) > MOST_PREDICTORS or batch.stop - batch.start == 1
            is_wide[own] = (is_long or is_wide[left].any() or is_wide[right].any()) & (
                last[own] >= 0
            )
            continue
        for _ in range(2 * MOST_PREDICTORS if batch.is_sequence else 1):
            last[own] = last[ledger.operands[own]].max(axis=1)
            is_wide[own] = is_wide[ledger.operands[own]].any(axis=1)
    return last, is_wide


def _peeled(ledger: Ledger, rows: Array, predictors: list[Array]) -> Array:
    """Open the sums over rows, as a Potential or an autoregression has them."""
    is_wide, weights, done = last_predictors(ledger, predictors)[1], np.ones(rows.size), []
    while is_wide[rows].any():
        at = int(is_wide[rows].argmax())
        register, weight = rows[at], weights[at]
        operation, sides = ledger.operation[register], ledger.operands[register, :2]
        if operation == PRODUCT:
            batch = ledger.batches[ledger.batch[register]]
            assert batch.factors is not None
            row, column = divmod(register - batch.start, batch.factors[1].shape[1])
            sides = np.stack([batch.factors[0][row], batch.factors[1][:, column]])
        fixed = [np.isfinite(ledger.known_values(side)).all() for side in sides]
        if operation in (ADD, SUB):
            parts = sides, weight * np.array([1, 1 if operation == ADD else -1])
        elif operation in (MUL, PRODUCT) and any(fixed):
            parts = (
                np.ravel(sides[int(fixed[0])]),
                weight * np.ravel(ledger.low[sides[int(not fixed[0])]]),
            )
        elif operation == PRODUCT:
            parts = ledger.apply("mul", *sides), np.full(sides.shape[1], weight)
            is_wide = last_predictors(ledger, predictors)[1]
        else:
            break
        done.append((rows[:at], weights[:at]))
        rows, weights = np.r_[parts[0], rows[at + 1 :]], np.r_[parts[1], weights[at + 1 :]]
    rows, weights = map(np.concatenate, zip(*done, (rows, weights), strict=True))
    if (weights != 1).any():
        rows = ledger.apply("mul", ledger.constants(weights), rows)
        rows = np.where(weights == 0, ledger.constants(0.0), rows)
    return rows
