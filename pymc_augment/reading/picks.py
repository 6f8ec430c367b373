"""Read a graph as entries picked from one variable, each perhaps times another factor."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_augment.reading.evaluate import kind
from pymc_augment.reading.graph import Values
from pymc_augment.reading.labels.summands import shape_of
from pymc_augment.reading.priors.distributions import distribution
from pymc_augment.reading.reverse.rules import picked_from


class Picks(NamedTuple):
    """The graph is ``factor * variable.flat[entries] ** power``, where the entry is not -1.

    Where it is, the graph does not hold the variable.
    """

    entries: Variable
    factor: Variable | None
    power: int


def picks(root: Variable, rv: Variable, values: Values, in_products: bool) -> Picks | None:
    """Return such a reading if there is one. Only with ``in_products`` may it have a factor."""
    graph, node = values.graph, root.owner
    if root is rv:
        shape = shape_of(rv, values)
        return Picks(
            pt.constant(np.arange(np.prod(shape, dtype=int)).reshape(shape), dtype="int64"), None, 1
        )
    if node is None or root in graph.definitions:
        return None
    name, inputs = kind(node), node.inputs
    holding = [number for number, each in enumerate(inputs) if rv in graph.depends(each)]
    sources = {"Switch": range(1, 3), "Second": range(1, 2), "Identity": range(1)}.get(name)
    if name == "Cast" and root.dtype == "float64":
        sources = range(1)
    if (sources := sources or picked_from(node)) is not None:
        holding = [number for number in holding if number or name != "Second"]
        if not set(holding) <= set(sources):
            return None
        parts = {number: picks(inputs[number], rv, values, in_products) for number in holding}
        return _rearranged(root, sources, parts, values)
    if name not in ("Mul", "TrueDiv", "Reciprocal") or len(holding) != 1:
        return None
    if (inner := picks(inputs[holding[0]], rv, values, in_products)) is None:
        return None
    others = [each for number, each in enumerate(inputs) if number != holding[0]]
    entries = inner.entries + pt.zeros(shape_of(root, values), "int64")
    if name == "Mul" and not in_products and all(_is_flag(each, values) for each in others):
        return inner._replace(entries=pt.switch(pt.mul(*others, 1), entries, -1))
    if not in_products:
        return None
    factor = pt.ones(shape_of(root, values)) * (1 if inner.factor is None else inner.factor)
    if name == "Mul":
        return Picks(entries, pt.mul(factor, *others), inner.power)
    if name == "TrueDiv" and holding == [0]:
        return Picks(entries, factor / others[0], inner.power)
    return Picks(entries, pt.mul(1 / factor, 1, *others), -inner.power)


def _rearranged(
    root: Variable, sources: range, parts: dict[int, Picks | None], values: Values
) -> Picks | None:
    """Apply an operation that only picks from some inputs to their entries and their factors."""
    node, known = root.owner, {number: part for number, part in parts.items() if part is not None}
    powers = {part.power for part in known.values()}
    if len(known) < len(parts) or len(powers) != 1 or len(node.outputs) > 1:
        return None
    if kind(node) in ("Cast", "Identity"):
        return known[0]

    def applied(arrays: dict[int, Variable | None], otherwise: float) -> Variable:
        inputs = list(node.inputs)
        for number in sources:
            given = arrays.get(number)
            filled = pt.full(shape_of(inputs[number], values), otherwise)
            inputs[number] = (filled if given is None else given).astype("float64")
        op = type(node.op)("float64") if kind(node) == "MakeVector" else node.op
        return op(*inputs)

    entries = applied({number: part.entries for number, part in known.items()}, -1.0).astype(
        "int64"
    )
    factors = {number: part.factor for number, part in known.items()}
    has_factor = any(factor is not None for factor in factors.values())
    return Picks(entries, applied(factors, 1.0) if has_factor else None, powers.pop())


def _is_flag(variable: Variable, values: Values) -> bool:
    """Say whether a graph is only ever 0 or 1."""
    if not values.graph.depends(variable):
        return bool(np.isin(values[variable], (0, 1)).all())
    if variable in values.graph.definitions:
        return distribution(variable) == "BernoulliRV"
    if variable.dtype == "bool":
        return True
    sources = picked_from(variable.owner)
    return sources is not None and all(_is_flag(variable.owner.inputs[n], values) for n in sources)
