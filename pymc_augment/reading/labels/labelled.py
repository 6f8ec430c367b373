"""An array whose entries each depend on up to two labels, held as a table over their states."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.reading.reverse.walk import Moving
from pymc_augment.tape.reverse.ledger import CannotRecord

NONE = -1
TANGLED = "a term holds over two of its entries"


class Scope(NamedTuple):
    """For each entry, the numbers of its two labels, or `NONE`."""

    first: Array
    second: Array


class Labelled(NamedTuple):
    """``table[j, k]`` is the array with each entry's first label at ``j``, and its second at ``k``.

    It holds registers if it ``is_moving``, and otherwise numbers. Any axis along which it does not
    vary may have a length of one, so a long chain with one matrix of transitions takes no room.
    """

    table: Array
    scope: Scope
    is_moving: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array."""
        return self.scope.first.shape

    def at(self, j: int, k: int) -> Any:
        """Return the whole array at two states, as a walk holds one with no labels."""
        rows, columns = self.table.shape[:2]
        array = np.broadcast_to(self.table[j % rows, k % columns], self.shape)
        return Moving(array) if self.is_moving else array

    def numbering(self) -> Array:
        """Return each entry's place in a flattened ``table[j, k]``."""
        shape = self.table.shape[2:]
        return np.broadcast_to(np.arange(np.prod(shape, dtype=int)).reshape(shape), self.shape)

    def reshaped(self, ndim: int) -> "Labelled":
        """Return it with leading axes added, up to so many."""
        new = (None,) * (ndim - len(self.shape))
        scope = Scope(*(each[(*new, ...)] for each in self.scope))
        return Labelled(self.table[:, :, *new], scope, self.is_moving)


def lifted(value: Any) -> Labelled:
    """Return any value of a walk as a `Labelled` one."""
    if isinstance(value, Labelled):
        return value
    is_moving = isinstance(value, Moving)
    array = np.asarray(value.registers if is_moving else value)
    none = np.broadcast_to(np.int32(NONE), array.shape)
    return Labelled(compressed(array)[None, None], Scope(none, none), is_moving)


def lowered(table: Array, scope: Scope, is_moving: bool) -> Any:
    """Return the least that stands for a table: it may turn out to need fewer labels, or none."""
    table = compressed(table)
    none = np.broadcast_to(np.int32(NONE), np.shape(scope.first))
    first, second = (
        np.asarray(labels) if length > 1 else none
        for labels, length in zip(scope, table.shape, strict=False)
    )
    value = Labelled(table, Scope(first, second), is_moving)
    return value if table.shape[:2] != (1, 1) and none.size else value.at(0, 0)


def compressed(array: Array) -> Array:
    """Return an array with a length of one for each axis along which it does not vary."""
    for axis, length in enumerate(array.shape):
        if length > 1:
            first, last = (
                array[(slice(None),) * axis + (at,)] for at in (slice(1), slice(-1, None))
            )
            if not array.strides[axis] or ((first == last).all() and (array == first).all()):
                array = first
    return array


def joint_scope(scopes: Sequence[Scope]) -> Scope:
    """Return the labels of an elementwise result. Those of the first operand keep their places."""
    shape = np.broadcast_shapes(*(scope.first.shape for scope in scopes))
    first, second = map(compressed, scopes[0])
    for labels in (compressed(each) for scope in scopes[1:] for each in scope):
        if not (is_new := (labels != NONE) & (labels != first) & (labels != second)).any():
            continue
        if (is_new & (first != NONE) & (second != NONE)).any():
            raise CannotRecord(TANGLED)
        second = np.where(is_new & (first != NONE), labels, second)
        first = np.where(is_new & (first == NONE), labels, first)
    return Scope(np.broadcast_to(first, shape), np.broadcast_to(second, shape))


def pooled_scope(scope: Scope, axes: tuple[int, ...]) -> Scope:
    """Return the labels of a sum along some axes, which are kept with a length of one."""
    both, along = np.stack(scope), (0, *(axis + 1 for axis in axes))
    highest = both.max(axis=along, keepdims=True, initial=NONE)
    lowest = np.where(both == NONE, highest, both).min(along, keepdims=True, initial=2**31 - 1)
    if ((both != NONE) & (both != lowest) & (both != highest)).any():
        raise CannotRecord(TANGLED)
    lowest = np.minimum(lowest, highest)
    return Scope(lowest[0], np.where(lowest == highest, NONE, highest)[0])


def is_swapped(own: Scope, joint: Scope) -> Array:
    """Say of each entry whether its labels have each other's places in a wider scope."""
    first, second = map(compressed, own)
    return compressed(
        np.asarray(
            ((first != NONE) & (first == joint.second))
            | ((second != NONE) & (second == joint.first))
        )
    )


def aligned(value: Labelled, joint: Scope) -> Array:
    """Return a value's table, with its first two axes in the order of a wider scope."""
    if value.table.shape[:2] == (1, 1) or not (swaps := is_swapped(value.scope, joint)).any():
        return value.table
    turned = value.table.swapaxes(0, 1)
    return turned if swaps.all() else np.where(swaps, turned, value.table)
