"""Arithmetic on truth values and small integers, which PyTensor does in their own type.

Two comparisons add as an or. A comparison times 100 is an ``int8``, and two of those overflow.
"""

import math

import numpy as np
from pytensor.graph.basic import Variable

from pymc_augment.reading.affine.interpreter import Interpreter
from pymc_augment.reading.dependence import INDEXING, WRITES
from pymc_augment.reading.evaluate import kind

_NARROW = "bool", "int8", "int16", "uint8", "uint16", "uint32", "uint64"
_SUMS = {"Add", "Sub", "Neg"}
_GROWING = _SUMS | WRITES | {"Mul", "Pow", "Sqr", "Dot", "CumOp", "BatchedDot"}
_PASSING = INDEXING | {"DimShuffle", "Cast", "Identity", "ViewOp", "Alloc", "Reshape"}


def may_wrap(reader: Interpreter, variable: Variable) -> bool:
    """Say whether an operation's result may differ from that of the same on floats.

    A sum of two truth values does not count, since it has a rule of its own.
    """
    dtype, node = getattr(variable.type, "dtype", ""), variable.owner
    name = kind(node)
    if dtype not in _NARROW or name not in _GROWING:
        return False
    if name in WRITES and getattr(node.op, "core_op", node.op).set_instead_of_inc:
        return False
    if dtype == "bool":
        return name not in ("Add", "Mul")
    if dtype.startswith("u") and name in ("Sub", "Neg"):
        return True
    return _largest(reader, variable) > np.iinfo(dtype).max


def _largest(reader: Interpreter, variable: Variable) -> float:
    """Return a bound on the size of a graph's entries, were none to wrap."""
    if not reader.graph.depends(variable):
        return float(np.abs(reader.values[variable], dtype=float).max(initial=0))
    if variable.dtype == "bool":
        return 1.0
    node = None if variable in reader.graph.definitions else variable.owner
    name = kind(node) if node else ""
    if node is None or name not in _SUMS | _PASSING | {"Mul", "Switch"}:
        return math.inf
    if name in _PASSING:
        return _largest(reader, node.inputs[0])
    if name == "Switch":
        return max(_largest(reader, branch) for branch in node.inputs[1:])
    bounds = [_largest(reader, operand) for operand in node.inputs]
    return math.prod(bounds) if name == "Mul" else sum(bounds)
