"""Take a log density apart into the arrays whose entries it adds up, and what it requires."""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise

from pymc_augment.reading.evaluate import kind
from pymc_augment.reading.graph import Values

_KEEPING = {"DimShuffle", "Reshape", "ViewOp", "Identity", "SpecifyShape", "JoinDims", "SplitDims"}
_KEEPING |= {"ScalarFromTensor", "TensorFromScalar"}


class Summand(NamedTuple):
    """Each entry of ``graph`` counts with a ``weight``. With None, each must be true instead."""

    graph: Variable
    weight: float | None


def shape_of(variable: Variable, values: Values) -> tuple[int, ...]:
    """Return a graph's shape, without evaluating it if its type says."""
    shape = getattr(variable.type, "shape", ())
    return np.shape(values[variable]) if None in shape else shape


def summands(
    term: Variable, values: Values, weight: float = 1.0, known: Collection[Variable] = ()
) -> Iterator[Summand]:
    """Yield the parts of a weighted term, and leave whole any that is ``known``."""
    node, graph = term.owner, values.graph
    is_whole = node is None or term in graph.definitions or isinstance(node.op, Blockwise)
    if is_whole or term in known or not graph.depends(term) or term.dtype == "bool":
        yield Summand(term, weight)
        return
    name, inputs = kind(node), node.inputs

    def spread(part: Variable, factor: float = 1.0) -> Iterator[Summand]:
        size, whole = (math.prod(shape_of(each, values)) for each in (part, term))
        return summands(part, values, weight * factor * whole / size, known) if whole else iter(())

    if name == "Sum" or name in _KEEPING:
        yield from summands(inputs[0], values, weight, known)
    elif name in ("MakeVector", "Join"):
        for part in inputs[int(name == "Join" and not hasattr(node.op, "axis")) :]:
            yield from summands(part, values, weight, known)
    elif name in ("Add", "Sub", "Neg"):
        for number, part in enumerate(inputs):
            yield from spread(part, -1.0 if name == "Neg" or (name == "Sub" and number) else 1.0)
    elif name == "Mul" and len(moving := list(filter(graph.depends, inputs))) == 1:
        fixed = [np.unique(values[each]) for each in inputs if each is not moving[0]]
        if all(each.size == 1 and 0 < abs(each[0]) < np.inf for each in fixed):
            yield from spread(moving[0], math.prod(float(each[0]) for each in fixed))
        else:
            yield Summand(term, weight)
    elif isinstance(node.op, CheckAndRaise) and weight > 0:
        yield from summands(inputs[0], values, weight, known)
        yield from (Summand(each, None) for whole in inputs[1:] for each in conjuncts(whole))
    else:
        yield Summand(term, weight)


def conjuncts(condition: Variable) -> Iterator[Variable]:
    """Yield arrays whose entries are all true just when those of a condition are."""
    node = condition.owner
    name = "" if node is None or isinstance(node.op, Blockwise) else kind(node)
    if name == "All" or name in _KEEPING:
        yield from conjuncts(node.inputs[0])
    elif name in ("AND", "MakeVector", "Join") and condition.dtype == "bool":
        for part in node.inputs[int(name == "Join" and not hasattr(node.op, "axis")) :]:
            yield from conjuncts(part)
    else:
        yield condition


def components(summand: Variable) -> Variable | None:
    """If a graph is the log of a sum of exponentials, return their logs along a last axis."""
    node = summand.owner
    if node is not None and kind(node) == "LogSumExp":
        logs, axes = node.inputs[0], node.op.axis
    elif node is not None and kind(node) == "Log" and _is(node.inputs[0], "Sum"):
        total = node.inputs[0].owner
        if not _is(total.inputs[0], "Exp"):
            return None
        logs, axes = total.inputs[0].owner.inputs[0], total.op.axis
    else:
        return None
    axes = list(range(logs.ndim)) if axes is None else [axis % logs.ndim for axis in axes]
    others = [axis for axis in range(logs.ndim) if axis not in axes]
    return logs.transpose(*others, *axes) if len(axes) == 1 else None


def _is(variable: Variable, name: str) -> bool:
    return variable.owner is not None and kind(variable.owner) == name
