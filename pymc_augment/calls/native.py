"""Call a compiled kernel by its address, with arguments that were laid out beforehand.

Numba passes an array as a run of machine words, and a tuple as its members' words in order. A
kernel that takes only arrays, integers and tuples of them therefore takes only words, and on every
64-bit platform a caller may pass it more than it reads. So one compiled loop can call any of them.
Each signature is checked against Numba's own account of it, and one that differs is left to Python.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.dispatcher import Dispatcher
from numba.extending import intrinsic

from pymc_augment.calls.flow import Call
from pymc_augment.compiling import Array

WIDTHS = 40, 80, 176
"""How many words a call passes, with two of Numba's own: the first of these that is enough."""

_ARRAY_FIELDS = "meminfo", "parent", "nitems", "itemsize", "data", "shape", "strides"
_SMALL_RESULTS = types.none, types.float64, types.int64, types.boolean
_WORD = ir.IntType(64)
_known: dict[tuple[Any, ...], tuple[int, Any] | None] = {}


def address_of(array: Array) -> int:
    """Return where an array's first element lies."""
    return array.ctypes.data


def lay_out(call: Call, needs_float: bool) -> tuple[int, list[int]] | None:
    """Return a bound kernel's address and its arguments' words, or None if Python must call it.

    The words hold no reference to the arrays, so the caller must keep ``call``.
    """
    if not isinstance(call, partial) or not isinstance(call.func, Dispatcher) or call.keywords:
        return None
    words: list[int] = []
    kinds: list[Any] = []
    for value in _walk(call.args, tuple):
        if type(value) is np.ndarray:
            # With no owner, a slice taken inside the kernel counts no references.
            words += 0, 0, value.size, value.itemsize, address_of(value)
            words += value.shape + value.strides
            kinds.append((value.dtype, value.ndim, value.flags.num))
        elif type(value) in (int, np.int64):
            words.append(int(value))
            kinds.append(int)
        elif isinstance(value, tuple):  # Another grouping of the same words is another overload.
            kinds.append((type(value), len(value)))
        else:
            return None
    if (key := (call.func, *kinds)) not in _known:
        compiled = call.func.overloads.get(tuple(map(call.func.typeof_pyval, call.args)))
        if compiled is None:  # A branch that is never taken should never be compiled.
            return None
        _known[key] = _entry(compiled, len(words))
    if (entry := _known[key]) is None or (needs_float and entry[1] != types.float64):
        return None
    return entry[0], words


def _walk(values: Iterable[Any], group: type[Iterable[Any]]) -> Iterator[Any]:
    """Yield each value, and after a group its members."""
    for value in values:
        yield value
        if isinstance(value, group):
            yield from _walk(value, group)


def _entry(compiled: Any, words: int) -> tuple[int, Any] | None:
    """Return the address and the result's type, if the kernel takes what `lay_out` writes."""
    context, signature = compiled.target_context, compiled.signature
    function = context.call_conv.get_function_type(signature.return_type, signature.args)
    arrays = [k for k in _walk(signature.args, types.BaseTuple) if isinstance(k, types.Array)]
    if (
        np.dtype(np.intp).itemsize == 8
        and signature.return_type in _SMALL_RESULTS
        and function.return_type == ir.IntType(32)
        and len(function.args) == 2 + words <= WIDTHS[-1]  # After the result and the exception.
        and all(kind == _WORD or isinstance(kind, ir.PointerType) for kind in function.args)
        and all(context.data_model_manager[kind]._fields == _ARRAY_FIELDS for kind in arrays)
        and (address := compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
    ):
        return address, signature.return_type
    return None


@intrinsic(prefer_literal=True)
def call_at(typing_context: Any, code: Any, at: Any, width: Any) -> Any:
    """Call the address ``code[at]``, and raise what it raises.

    The next word says where to put the result, and the arguments' words follow.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(code)(context, builder, arguments[0]).data
        first = builder.gep(data, [arguments[1]])
        address, out, *words = (
            builder.load(builder.gep(first, [_WORD(i)])) for i in range(width.literal_value)
        )
        convention, kinds = context.call_conv, [types.int64] * len(words)
        function = convention.get_function_type(types.int64, kinds)
        callee = builder.inttoptr(address, function.as_pointer())
        status, result = convention.call_function(builder, callee, types.int64, kinds, words)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        builder.store(result, builder.inttoptr(out, _WORD.as_pointer()))
        return context.get_dummy_value()

    return types.none(code, types.int64, width), generate


@intrinsic
def float_at(typing_context: Any, address: Any) -> Any:
    """Read the float at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], ir.DoubleType().as_pointer()))

    return types.float64(types.int64), generate
