"""The least and the greatest value that a discrete variable can have, where its law says."""

from collections.abc import Iterator, Sequence

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable

from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.evaluate import EVALUATION_ERRORS, kind
from pymc_augment.reading.graph import ModelGraph, Values
from pymc_augment.reading.labels.summands import shape_of
from pymc_augment.reading.priors.distributions import distribution
from pymc_augment.reading.reverse import rules
from pymc_augment.reading.reverse.walk import Moving, Walk
from pymc_augment.tape.reverse.ledger import CannotRecord, Ledger

MARKOV_CHAIN = "DiscreteMarkovChainRV"
"""The class of pymc-extras' chain."""
_TRIALS = {"BinomialRV": 0, "BetaBinomialRV": 0, "HyperGeometricRV": 2}  # Which parameter is n.


def support(rv: Variable, values: Values) -> range | None:
    """Return a range that holds every value of every entry, or None if none is known."""
    name, op = distribution(rv), rv.owner.op
    if name == "BernoulliRV":
        return range(2)
    if name == "CategoricalRV":
        return range(shape_of(op.dist_params(rv.owner)[0], values)[-1])
    if kind(rv.owner) == MARKOV_CHAIN:
        return range(shape_of(rv.owner.inputs[0], values)[-1])
    if name == "DiscreteUniformRV":
        lower, upper = op.dist_params(rv.owner)
        low, high = _bounds(lower, values)[0], _bounds(upper, values)[1]
    elif name in _TRIALS:
        low, high = 0, _bounds(op.dist_params(rv.owner)[_TRIALS[name]], values)[1]
    else:
        return _of_a_scan(rv)
    return range(int(low), int(high) + 1) if abs(high - low) < 2**53 else None


def _bounds(limit: Variable, values: Values) -> tuple[float, float]:
    """Return the extremes of a graph, over all that the integers behind it can be; or NaN."""
    graph: ModelGraph = values.graph
    ledger, known = Ledger(), {}
    for parent in graph.depends(limit):
        if not is_discrete(parent) or not (own := support(parent, values)):
            return np.nan, np.nan
        registers = ledger.inputs(shape_of(parent, values))
        ledger.low[registers], ledger.high[registers] = own[0], own[-1]
        known[graph.values[parent]] = Moving(registers)
    walk = Walk(ledger, known, rules.apply, graph.stable)
    try:
        found = walk.registers(walk[graph.of_values(limit)])
        return np.floor(ledger.low[found].min()), np.ceil(ledger.high[found].max())
    except (CannotRecord, *EVALUATION_ERRORS):
        return np.nan, np.nan


def _of_a_scan(rv: Variable) -> range | None:
    """Return the states of a distribution that only passes on categorical draws and constants."""
    counts = [count or 0 for count in _states_behind(rv)]
    return range(max(counts)) if counts and all(counts) else None


def _states_behind(variable: Variable) -> Iterator[int | None]:
    """Yield the number of states of each source of a graph's entries, or None for another one."""
    node = variable.owner
    if isinstance(variable, Constant):
        yield int(variable.data.max()) + 1 if variable.data.min(initial=0) >= 0 else None
    elif node is None:
        if isinstance(variable, SharedVariable):  # Otherwise an inner input, followed from outside.
            yield None
    elif (name := kind(node)) == "BernoulliRV":
        yield 2
    elif name == "CategoricalRV":
        yield node.op.dist_params(node)[0].type.shape[-1]
    elif hasattr(node.op, "inner_outputs"):  # A scan, or the distribution's own graph.
        outputs = list(filter(is_discrete, node.op.inner_outputs))
        for source in (*outputs, *_passed_in(node, outputs)):
            yield from _states_behind(source)
    elif (sources := _sources(node)) is not None:
        for number in sources:
            yield from _states_behind(node.inputs[number])
    elif name != "AllocEmpty":
        yield None


def _sources(node: Apply) -> range | None:
    is_cast = type(getattr(node.op, "scalar_op", None)).__name__ == "Cast"
    return range(1) if is_cast and is_discrete(node.inputs[0]) else rules.picked_from(node)


def _passed_in(node: Apply, outputs: Sequence[Variable]) -> list[Variable]:
    """Return the inputs of an operation with an inner graph whose entries reach its outputs."""
    inner = list(node.op.inner_inputs)
    places = range(len(inner))
    if kind(node) == "Scan":
        places = node.op.get_oinp_iinp_iout_oout_mappings()["outer_inp_from_inner_inp"]
    roots = [root for output in outputs for root in _picked_roots(output)]
    passed = [node.inputs[places[inner.index(root)]] for root in roots if root in inner]
    # A scan's first states reach its output without going through the inner graph.
    if kind(node) == "Scan":
        passed += [*node.op.outer_sitsot(node.inputs), *node.op.outer_mitsot(node.inputs)]
    return list(filter(is_discrete, passed))


def _picked_roots(variable: Variable) -> Iterator[Variable]:
    node = variable.owner
    if node is None:
        yield variable
    elif hasattr(node.op, "inner_outputs"):
        for given in _passed_in(node, list(filter(is_discrete, node.op.inner_outputs))):
            yield from _picked_roots(given)
    else:
        for number in _sources(node) or ():
            yield from _picked_roots(node.inputs[number])
