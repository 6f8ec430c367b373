"""Compile a PyTensor graph of two flat vectors into a call that a compiled chain can make."""

import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from pymc_augment.compiling import Array
from pymc_augment.reading.evaluate import leaf_value, shared_inputs

Function = Callable[[Array, Array, Array], None]
"""It reads two vectors and fills a third, with NaN if the graph raises."""


def unflattening(vector: Variable, likes: Mapping[Variable, Array]) -> dict[Variable, Variable]:
    """Return a graph for each of some variables, which lie end to end in a vector of floats."""
    found, start = {}, 0
    for variable, like in likes.items():
        part = vector[start : start + like.size].reshape(like.shape).astype(variable.dtype)
        found[variable] = variable.type.filter_variable(pt.specify_shape(part, like.shape))
        start += like.size
    return found


def with_data_fixed(
    graphs: Sequence[Variable], replacements: dict[Variable, Any]
) -> list[Variable]:
    """Replace some variables, and each data container by what it holds now."""
    data = {
        container: container.type.constant_type(container.type, leaf_value(container))
        for container in shared_inputs(graphs)
    }
    return clone_replace(list(graphs), data | replacements, rebuild_strict=False)


def compiled(
    inputs: tuple[Variable, Variable], output: Variable, first: Sequence[Array]
) -> Function:
    """Compile with Numba, or if that fails, with PyTensor's usual backend, to run from Python.

    ``first`` are three arrays to call it with, since Numba compiles at the first call.
    """
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(object mode|Cannot cache|nogil).*")
            function = compile_graph(list(inputs), [output], mode="NUMBA", on_unused_input="ignore")
            native = _native(function.vm.jit_fn)
            native(*first)
            return native
    except Exception:  # PyTensor and Numba may each fail in any way on an operation of the user's.
        return _from_python(compile_graph(list(inputs), output, on_unused_input="ignore"))


def _native(function: Callable[[Array, Array], tuple[Array]]) -> Function:
    @numba.njit(nogil=True, no_cfunc_wrapper=True)
    def call(one: Array, other: Array, out: Array) -> None:
        try:
            result = function(one, other)[0]
            for i in range(out.size):
                out[i] = result[i]
        except Exception:
            for i in range(out.size):
                out[i] = np.nan

    return call


def _from_python(function: Callable[[Array, Array], Array]) -> Function:
    lock = threading.Lock()  # A PyTensor function has one set of buffers, and chains are threads.

    def call(one: Array, other: Array, out: Array) -> None:
        with lock, np.errstate(all="ignore"):
            try:
                out[:] = function(one, other)
            except (ArithmeticError, np.linalg.LinAlgError, ValueError):
                out[:] = np.nan

    return call
