"""The numbers written in a graph, in double precision whatever type PyTensor gave them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant

from pymc_augment.reading.likelihood.entries import Entries

# PyTensor takes sqrt(2) in single precision even in a double-precision model.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Sqrt": np.sqrt,
    "Log": np.log,
    "Exp": np.exp,
    "Neg": np.negative,
    "Abs": np.abs,
    "Sign": np.sign,
    "Pow": np.power,
    "Sub": np.subtract,
    "TrueDiv": np.divide,
    "Add": lambda *terms: sum(terms),
    "Mul": lambda *factors: math.prod(factors),
}
_IRRATIONALS = {
    float(np.float32(sign * value)): sign * value
    for value in (math.sqrt(2), math.sqrt(0.5), math.pi, 1 / math.pi, math.log(2), math.e)
    for sign in (1, -1)
}


def constant_value(entries: Entries, depth: int = 5) -> float | None:
    """Return the one number that all the entries hold for good, or None."""
    entries = entries.unshuffled()
    variable = entries.variable
    if isinstance(variable, Constant):
        data = variable.data[tuple(k if isinstance(k, int) else slice(None) for k in entries.view)]
        if not data.size or not (data.flat[:64] == (first := data.flat[0])).all():
            return None
        if data.size > 64 and not (data == first).all():
            return None
        return _IRRATIONALS.get(float(first), float(first))
    if not depth or entries.operation not in _FUNCTIONS or not variable.dtype.startswith("float"):
        return None
    operands = []
    for operand in entries.operands():
        if (value := constant_value(operand, depth - 1)) is None:
            return None
        operands.append(value)
    with np.errstate(all="ignore"):
        result = float(_FUNCTIONS[entries.operation](*operands))
    return None if math.isnan(result) else result
