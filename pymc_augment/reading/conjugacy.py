"""Beta, Gamma and Dirichlet variables whose conditionals are of their own kind.

On its transformed scale, such a variable's part of the log density is linear in a few statistics:
``log x`` and ``log(1 - x)``; ``log x`` and ``-x``; or ``log x``. Their coefficients are the
conditional's parameters, and are the prior's plus what each child adds by the table of `PAIRS`.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from pymc_augment.blocks.conjugate.draws import Conjugates, Law
from pymc_augment.blocks.summed.summation import Summed
from pymc_augment.compiling import Array
from pymc_augment.errors import UnsupportedModelError
from pymc_augment.reading.evaluate import EVALUATION_ERRORS, kind
from pymc_augment.reading.graph import ModelGraph, Point, Values
from pymc_augment.reading.labels.summands import shape_of, summands
from pymc_augment.reading.labels.supports import MARKOV_CHAIN
from pymc_augment.reading.picks import Picks, picks
from pymc_augment.reading.priors.distributions import distribution
from pymc_augment.reading.reverse import rules
from pymc_augment.reading.reverse.walk import Walk
from pymc_augment.reading.summing import Inputs, Reading, owners_of
from pymc_augment.tape.reverse import linear
from pymc_augment.tape.reverse.layout import lay_out
from pymc_augment.tape.reverse.ledger import CannotRecord, Ledger

PRIORS: dict[str, tuple[str, str, Callable[..., tuple[Any, ...]]]] = {
    "BetaRV": ("Beta", "LogOddsTransform", lambda alpha, beta: (alpha, beta)),
    "PyMCBetaRV": ("Beta", "LogOddsTransform", lambda alpha, beta: (alpha, beta)),
    "UniformRV": ("Beta", "Interval", lambda lower, upper: (1.0, 1.0)),
    "GammaRV": ("Gamma", "LogTransform", lambda shape, scale: (shape, 1 / scale)),
    "ExponentialRV": ("Gamma", "LogTransform", lambda scale: (1.0, 1 / scale)),
    "DirichletRV": ("Dirichlet", "SimplexTransform", lambda a: (a,)),
}
"""Each prior's law, the transform that it must have, and its parameters."""


class Pair(NamedTuple):
    """The parameter of this number is the variable to a ``power``, times a factor if it is a Gamma.

    ``adds`` gives the coefficients of the statistics, from the outcome and all the parameters.
    """

    parameter: int
    adds: Callable[..., tuple[Any, ...]]
    power: int = 1


PAIRS = {
    ("Beta", "BernoulliRV"): Pair(0, lambda y, p: (y, 1 - y)),
    ("Beta", "BinomialRV"): Pair(1, lambda y, n, p: (y, n - y)),
    ("Beta", "GeometricRV"): Pair(0, lambda y, p: (1, y - 1)),
    ("Beta", "NegBinomialRV"): Pair(1, lambda y, n, p: (n, y)),
    ("Gamma", "PoissonRV"): Pair(0, lambda y, mu: (y, 1)),
    ("Gamma", "ExponentialRV"): Pair(0, lambda y, scale: (1, y), power=-1),
    ("Gamma", "GammaRV"): Pair(1, lambda y, shape, scale: (shape, y), power=-1),
    ("Dirichlet", "MultinomialRV"): Pair(1, lambda y, n, p: (y,)),
    ("Dirichlet", "CategoricalRV"): Pair(0, lambda y, p: (1,)),
}
"""By the variable's law and its child's. A Potential of logs, or a Markov chain, also counts."""


class Conditional(NamedTuple):
    """A variable's law given the rest, with its parameters as one graph of the value variables."""

    rv: Variable
    law: Law
    parameters: Variable


def conditional(rv: Variable, values: Values) -> Conditional:
    """Return a variable's conditional, or raise `CannotRecord` with the reason."""
    graph = values.graph
    if distribution(rv) not in PRIORS:
        raise CannotRecord("its prior is no Beta, Gamma or Dirichlet")
    name, transform, of_prior = PRIORS[distribution(rv)]
    given = rv.owner.op.dist_params(rv.owner)
    if distribution(rv) == "UniformRV":
        limits = [None if graph.depends(each) else set(np.ravel(values[each])) for each in given]
        if limits != [{0}, {1}]:
            raise CannotRecord("a uniform prior is a Beta only from 0 to 1")
    if type(graph.transforms[rv]).__name__ != transform:
        raise CannotRecord("it has another transform than its default, which may truncate it")
    shape = shape_of(rv, values)
    totals = [pt.broadcast_to(pt.as_tensor(each), shape).ravel() for each in of_prior(*given)]
    for owner in owners_of(graph, [rv]):
        for entries, added in () if owner is rv else _added(owner, rv, name, values):
            for number, amounts in enumerate(added):
                places, amounts = pt.broadcast_arrays(
                    entries, pt.as_tensor(amounts).astype("float64")
                )
                # The entry -1 is for the rows that hold none.
                sums = pt.zeros(np.prod(shape, dtype=int) + 1)[places.ravel()].inc(amounts.ravel())
                totals[number] = totals[number] + sums[:-1]
    parameters = graph.of_values(pt.concatenate(totals).astype("float64"))
    if rv in graph.depends(parameters):
        raise CannotRecord("it enters a distribution in two ways")
    size = len(totals) * int(np.prod(shape))
    return Conditional(rv, Law(name, size, shape[-1] if name == "Dirichlet" else 2), parameters)


def _added(
    owner: Variable, rv: Variable, law: str, values: Values
) -> Iterator[tuple[Variable, tuple[Any, ...]]]:
    """Yield which entry of a variable each row of a term holds, and what the row adds for it."""
    graph, node = values.graph, owner.owner
    refusal = CannotRecord(f"'{owner.name}' is not conjugate to it")

    def picked(parameter: Variable, power: int = 1) -> Picks:
        found = picks(parameter, rv, values, in_products=law == "Gamma")
        if found is None or found.power != power:
            raise refusal
        return found

    if owner not in graph.definitions:
        for summand, weight in summands(owner, values):
            if rv not in graph.depends(summand):
                continue
            if (
                weight is None
                or law == "Gamma"
                or not summand.owner
                or kind(summand.owner) != "Log"
            ):
                raise refusal
            yield picked(summand.owner.inputs[0]).entries, (weight,)
        return
    y, weight = (
        owner if owner in graph.values else graph.definitions[owner],
        graph.weights.get(owner, 1),
    )
    if kind(node) == MARKOV_CHAIN and law == "Dirichlet" and node.inputs[0].ndim == 2:
        if rv in graph.depends(*node.inputs[1:]):
            raise refusal
        yield picked(node.inputs[0]).entries[y[..., :-1], y[..., 1:]], (1,)
        return
    if (pair := PAIRS.get((law, distribution(owner)))) is None:
        raise refusal
    parameters = list(node.op.dist_params(node))
    entries, factor, _ = picked(parameters[pair.parameter], pair.power)
    if rv in graph.depends(*(p for n, p in enumerate(parameters) if n != pair.parameter)):
        raise refusal
    if distribution(owner) == "CategoricalRV":
        y = y.astype("int64")
        rows = pt.broadcast_to(entries, (*shape_of(y, values), shape_of(entries, values)[-1]))
        entries = pt.take_along_axis(rows, y[..., None], axis=-1)[..., 0]
    added = [
        weight * pt.ones_like(y, "float64") * each
        for each in pair.adds(y.astype("float64"), *parameters)
    ]
    if factor is not None:
        added[1] = added[1] * factor**pair.power
    yield entries, tuple(added)


def read_conjugates(
    graph: ModelGraph, found: Sequence[Conditional], parameters: Sequence[Variable], point: Point
) -> Reading:
    """Return the reading with these integrated out. None's parameters may hold another."""
    try:
        return _read(graph, found, parameters, point)
    except UnsupportedModelError:
        raise
    except EVALUATION_ERRORS as error:
        raise CannotRecord(str(error)) from error


def _read(
    graph: ModelGraph, found: Sequence[Conditional], parameters: Sequence[Variable], point: Point
) -> Reading:
    """The part of the log density that is free of the variables follows from its value at any
    one of theirs, less the statistics' part there.
    """
    owners = owners_of(graph, [*(each.rv for each in found), *parameters])
    values, ours = Values(graph, point), {*(each.rv for each in found), *parameters}
    terms = [graph.terms[owner] for owner in owners]
    if graph.depends(*terms) - ours:  # It reports no log density then, so constants do not matter.
        terms = [term for term in terms if graph.depends(term) & set(parameters)]
    anchors = {graph.values[each.rv]: _anchor(each, values) for each in found}
    fixed = {
        value: value.type.filter_variable(pt.constant(anchor)) for value, anchor in anchors.items()
    }
    graphs = [*terms, *(each.parameters for each in found)]
    graphs = graph_replace(graphs, fixed, strict=False)
    inputs = Inputs(graph, graphs, parameters, (), point)
    ledger = inputs.ledger
    walk = Walk(ledger, inputs.known, rules.apply, graph.stable)
    registers = [walk.registers(walk[each]).ravel() for each in graphs]
    coefficients = registers[len(terms) :]
    normalisers = [
        _log_normaliser(ledger, e.law, own) for e, own in zip(found, coefficients, strict=True)
    ]
    statistics = [e.law.statistics(anchors[graph.values[e.rv]].ravel()) for e in found]
    every = np.concatenate(coefficients)
    taken_back = ledger.apply("mul", ledger.constants(-np.concatenate(statistics)), every)
    normaliser = linear.log_density(ledger, np.concatenate(normalisers))
    free_part = linear.log_density(ledger, np.concatenate([*registers[: len(terms)], taken_back]))
    outputs = np.r_[ledger.apply("add", free_part, normaliser), normaliser, every]
    tape = lay_out(ledger, inputs.position, inputs.context, outputs, in_a_run=True)
    laws = [each.law for each in found]
    return Reading(
        graph=graph,
        point=point,
        summed=Summed(
            tape, inputs.context.size, sum(law.values for law in laws), partial(Conjugates, laws)
        ),
        parameters=list(parameters),
        hidden={each.rv: np.arange(each.law.values) for each in found},
        owners=owners,
        given=list(inputs.given),
    )


def _anchor(found: Conditional, values: Values) -> Array:
    """Return a value at which little cancels. Its entries are equal, which shortens a tape."""
    like, level = np.asarray(values[values.graph.values[found.rv]]), 0.0
    if found.law.name == "Gamma":
        shapes, rates = np.split(values[found.parameters], 2)
        with np.errstate(all="ignore"):
            level = np.nan_to_num(np.log(shapes.sum() / rates.sum()), posinf=0, neginf=0)
    return np.full_like(like, level)


def _log_normaliser(ledger: Ledger, law: Law, parameters: Array) -> Array:
    """Return terms of the log of the integral over a variable. They are NaN where it has none."""
    do, minus = ledger.apply, partial(ledger.apply, "mul", ledger.constants(-1.0))
    is_proper = do(
        "switch",
        do("lt", ledger.constants(0.0), parameters),
        ledger.constants(0.0),
        ledger.constants(-np.inf),
    )
    if law.name == "Gamma":
        shapes, rates = np.split(parameters, 2)
        return np.r_[do("gammaln", shapes), minus(do("mul", shapes, do("log", rates))), is_proper]
    if law.name == "Beta":
        totals = do("add", *np.split(parameters, 2))
    else:
        totals = ledger.total(parameters.reshape(-1, law.width))
    return np.r_[do("gammaln", parameters), minus(do("gammaln", totals)), is_proper]
