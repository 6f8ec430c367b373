"""Spellings that PyTensor rewrites before it computes them, because they overflow or cancel.

The model's density is the rewritten one: ``log(1 + exp(z))`` is ``z`` for a large ``z``, and not
infinite. PyTensor's own rewriting would take longer than most runs, so these few rules stand in for
it, one operation at a time. Each is an identity. The guard looks for whatever they miss.
"""

from collections.abc import Collection, Mapping
from functools import reduce
from operator import add, mul
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.elemwise import Elemwise

from pymc_augment.reading.convolution import as_sum_of_products
from pymc_augment.reading.evaluate import kind

_POWERS = {"Sqr": 2.0, "Sqrt": 0.5, "Reciprocal": -1.0}
_DIVISIONS, _COPIES = ("TrueDiv", "Reciprocal", "Pow"), ("ViewOp", "Identity")
_OPENED = {"Exp", "Expm1", "Sigmoid", "Erf", "Add", "Sub", "Neg", *_DIVISIONS}
_MOST_DEPTH = 6
_MOST_REWRITES = 4


class _Scaled(NamedTuple):
    """The number ``rest * exp(log)``, which may be far beyond the range of a float."""

    rest: Variable
    log: Variable


class Stabiliser:
    """Gives a graph's last operation in a stable form.

    ``definitions`` are as in `Dependence`, and ``transformed`` are the value variables that have a
    transform.
    """

    def __init__(
        self, definitions: Mapping[Variable, Variable], transformed: Collection[Variable]
    ) -> None:
        self._definitions, self._transformed = definitions, transformed
        self._known: dict[Variable, Variable] = {}
        self._bounded: set[Variable] = set()  # The exponentials made here, which need no more.
        # A log that a rule has made may meet the same rule again, and so on without end.
        self._rewrites_behind: dict[Variable, int] = {}
        self._rewrites = 0

    def __call__(self, variable: Variable) -> Variable:
        """Return an equal graph, which is the same variable if no rule applies."""
        node = variable.owner
        if node is None or variable in self._definitions:
            return variable
        if kind(node) == "Convolve1d" and variable not in self._known:
            self._known[variable] = as_sum_of_products(node)
        if not isinstance(node.op, Elemwise):
            return self._known.get(variable, variable)
        if variable not in self._known:
            self._rewrites = self._rewrites_behind.get(variable, 0)
            may_change = variable.dtype.startswith("float") and self._rewrites < _MOST_REWRITES
            better = self._rule(variable) if may_change else None
            self._known[variable] = variable if better is None else better.astype(variable.dtype)
        return self._known[variable]

    def _rule(self, variable: Variable) -> Variable | None:
        name, inputs = kind(variable.owner), variable.owner.inputs
        if name == "Log":
            return self._log(inputs[0])
        if name == "Log1p":
            return self._log1p(inputs[0])
        if name == "Sub" and _is_one(inputs[0]):
            # An interval's transform is left alone, since it is linear in one sigmoid as written.
            operation, arguments = self._open(inputs[1])
            is_transform = operation == "Sigmoid" and _unshuffled(arguments[0]) in self._transformed
            return None if is_transform else self._complement(inputs[1])
        divides = name == "Mul" and any(self._open(own)[0] in _DIVISIONS for own in inputs)
        if (name == "TrueDiv" or divides) and sum(map(self._has_exponential, inputs)) > 1:
            rest, log = self._scaled(variable)
            return rest * self._exp(log)
        return None

    def _open(self, variable: Variable, crossing: bool = False) -> tuple[str, list[Variable]]:
        """Return an elementwise operation's name and inputs, looking through copies and new axes.

        With ``crossing``, a random variable is its transform.
        """
        if variable in self._definitions:
            return self._open(self._definitions[variable]) if crossing else ("", [])
        if (node := variable.owner) is None or variable in self._bounded:
            return "", []
        name = kind(node)
        if name in _COPIES:
            return self._open(node.inputs[0], crossing)
        if name == "DimShuffle" and not node.op.drop:
            name, inputs = self._open(node.inputs[0], crossing)
            if name not in _OPENED:
                return "", []
            return name, [own.dimshuffle(node.op.new_order) for own in inputs]
        if name == "Second" and (inner := self._open(node.inputs[1], crossing))[0] in _OPENED:
            return inner[0], [pt.second(node.inputs[0], own) for own in inner[1]]
        return (name, node.inputs) if isinstance(node.op, Elemwise) else ("", [])

    def _complement(self, x: Variable) -> Variable | None:
        """Return ``1 - x``."""
        name, inputs = self._open(x, crossing=True)
        if name == "Sigmoid":
            return pt.sigmoid(-inputs[0])
        if name == "Exp":
            return -pt.expm1(inputs[0])
        if name == "Erf":
            return pt.erfc(inputs[0])
        if name == "Sub" and _is_one(inputs[0]):
            return inputs[1]
        if name == "Neg" and (inner := self._open(inputs[0]))[0] == "Expm1":
            return pt.exp(inner[1][0])
        return None

    def _log(self, x: Variable) -> Variable | None:
        name, inputs = self._open(x, crossing=True)
        if name == "Exp":
            return inputs[0]
        if name == "Sigmoid":
            return -pt.softplus(-inputs[0])
        if name == "Sub" and _is_one(inputs[0]):
            return self._log1p(-inputs[1])
        if name == "Add" and len(inputs) == 2 and any(map(_is_one, inputs)):
            return self._log1p(inputs[1] if _is_one(inputs[0]) else inputs[0])
        if name == "Expm1":
            return inputs[0] + pt.log1mexp(-inputs[0])
        return self._log_of_scaled(x) if self._has_exponential(x) else None

    def _log1p(self, x: Variable) -> Variable | None:
        name, inputs = self._open(x, crossing=True)
        if name == "Exp":
            return pt.softplus(inputs[0])
        if name == "Neg" and (complement := self._complement(inputs[0])) is not None:
            return self._new_log(complement)
        return self._log_of_scaled(1 + x) if self._has_exponential(x) else None

    def _log_of_scaled(self, x: Variable) -> Variable:
        rest, log = self._scaled(x)
        return self._new_log(rest) + log

    def _new_log(self, x: Variable) -> Variable:
        self._rewrites_behind[log := pt.log(x)] = self._rewrites + 1
        return log

    def _has_exponential(self, x: Variable, depth: int = 0) -> bool:
        """Say whether `_scaled` would find one. A variable's own transform does not count."""
        node = None if x in self._definitions or x in self._bounded else x.owner
        if node is None or depth > _MOST_DEPTH:
            return False
        name, inputs = kind(node), node.inputs
        if name in ("Exp", "Sigmoid", "Erfc"):
            return _unshuffled(inputs[0]) not in self._transformed
        if name == "Pow" and _number(inputs[1]) is not None:
            return self._has_exponential(inputs[0], depth + 1)
        if name == "DimShuffle":
            return not node.op.drop and self._has_exponential(inputs[0], depth)
        is_crossed = name in ("Mul", "TrueDiv", "Add", "Sum", "Neg", *_COPIES, *_POWERS)
        return is_crossed and any(self._has_exponential(own, depth + 1) for own in inputs)

    def _scaled(self, x: Variable) -> _Scaled:
        """Take the exponentials out of a graph's products, quotients and sums."""
        one, zero = (pt.constant(np.full((1,) * x.ndim, own), dtype="float64") for own in (1, 0))
        if not self._has_exponential(x):
            return _Scaled(x, zero)
        name, inputs = kind(x.owner), x.owner.inputs
        if name == "Exp":
            return _Scaled(one, inputs[0])
        if name == "Sigmoid":
            return _Scaled(one, -pt.softplus(-inputs[0]))
        if name == "Erfc":
            [z] = inputs
            return _Scaled(pt.switch(z > 0, pt.erfcx(z), x), pt.switch(z > 0, -z * z, 0))
        first = self._scaled(inputs[0])
        if name in _COPIES:
            return first
        if name == "Neg":
            return _Scaled(-first.rest, first.log)
        if name == "DimShuffle":
            return _Scaled(*(own.dimshuffle(x.owner.op.new_order) for own in first))
        if name == "Pow" or name in _POWERS:
            power = _POWERS.get(name) or _number(inputs[1])
            return _Scaled(first.rest**power, first.log * power)
        if name == "Sum":
            axes = x.owner.op.axis
            terms = first.rest * self._exp(first.log - first.log.max(axes, keepdims=True))
            return _Scaled(terms.sum(axes), first.log.max(axes))
        rests, logs = zip(first, *map(self._scaled, inputs[1:]), strict=True)
        if name == "Mul":
            return _Scaled(reduce(mul, rests), reduce(add, logs))
        if name == "TrueDiv":
            return _Scaled(rests[0] / rests[1], logs[0] - logs[1])
        largest = reduce(pt.maximum, logs)
        shrunk = (rest * self._exp(log - largest) for rest, log in zip(rests, logs, strict=True))
        return _Scaled(reduce(add, shrunk), largest)

    def _exp(self, x: Variable) -> Variable:
        self._bounded.add(result := pt.exp(x))
        return result


def _unshuffled(variable: Variable) -> Variable:
    while variable.owner is not None and kind(variable.owner) == "DimShuffle":
        variable = variable.owner.inputs[0]
    return variable


def _number(variable: Variable) -> float | None:
    leaf = _unshuffled(variable)
    is_number = isinstance(leaf, Constant) and np.size(leaf.data) == 1
    return float(np.ravel(leaf.data)[0]) if is_number else None


def _is_one(variable: Variable) -> bool:
    return _number(variable) == 1
