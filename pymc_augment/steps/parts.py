"""The blocks that one step owns, kept in step with the model's data."""

import copy
import threading
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_augment.chain.learnt import Learnt
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.steps.binding import Binding
from pymc_augment.steps.survey import Survey

Reader = Callable[[Survey, list[Variable], bool], list[Binding]]
"""Reads exactly some variables, accelerated or not, or refuses."""


class Parts:
    """A `Binding` for each block of a step, fitted at the model's own starting point.

    Attributes
    ----------
    fitted : list of Learnt
        The constructor's fits.
    lock : RLock
        Held by whoever draws, since the blocks have one set of buffers.
    follows_others : bool
        Whether a block's draw depends on a variable that is not its own.
    """

    def __init__(self, survey: Survey, bindings: list[Binding], accelerate: bool) -> None:
        self.source, self.accelerate, self.lock = survey.source, accelerate, threading.RLock()
        owned = {rv for binding in bindings for rv in binding.variables}
        self._positions = [n for n, rv in enumerate(survey.graph.free) if rv in owned]
        self._fit(survey, bindings)

    @property
    def owned(self) -> list[Variable]:
        """The step's free variables, in the model's order."""
        return [self.source.graph.free[position] for position in self._positions]

    def _fit(self, survey: Survey, bindings: list[Binding]) -> None:
        self.fitted = [binding.fit(self.source, survey.point) for binding in bindings]
        self._keep(bindings)

    def _keep(self, bindings: list[Binding]) -> None:
        self.bindings = bindings
        self.follows_others = any(binding.reads for binding in bindings)
        self._data = [
            (data.container.storage, data.container.storage[0]) for data in self.source.containers
        ]
        self._stale, self._checksums = False, [_checksum(seen) for _, seen in self._data]

    def look_inside_data(self) -> None:
        """Let `is_stale` know of an array that was refilled in place. It takes a pass over each."""
        if not self.is_stale():
            self._stale = self._checksums != [_checksum(seen) for _, seen in self._data]

    def is_stale(self) -> bool:
        """Say whether the data have changed since they were read."""
        for storage, seen in self._data:  # pm.set_data always stores a new array.
            if storage[0] is not seen:
                return True
        return self._stale

    def read_again(self, read: Reader) -> None:
        """Start over from the model's present data, as a new step would."""
        self.bindings, self._stale = [], True  # Frees the old design first.
        with serial_blas():
            survey = Survey(self.source)
            self._fit(survey, read(survey, self.owned, self.accelerate))

    @property
    def tuned(self) -> list[Learnt]:
        """What each block has learnt so far."""
        return [binding.tuned for binding in self.bindings]

    @tuned.setter
    def tuned(self, tuned: list[Learnt]) -> None:
        for binding, of_block in zip(self.bindings, tuned, strict=True):
            binding.restore(of_block)

    def __getstate__(self) -> dict[str, Any]:
        # Blocks hold views into shared buffers, which pickling would part; `wake` rebuilds them.
        self.look_inside_data()
        stale = self.is_stale()
        asleep = None if stale else self.tuned
        left_out: dict[str, Any] = {"bindings": [], "_data": [], "lock": None}
        return {**vars(self), **left_out, "_stale": stale, "_asleep": asleep}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=threading.RLock())

    def wake(self, read: Reader) -> None:
        """Rebuild the blocks of a copy, with the tuning that they had."""
        if (tuned := vars(self).pop("_asleep", None)) is not None:
            with serial_blas():
                self._keep(read(Survey(self.source), self.owned, self.accelerate))
            self.tuned = tuned

    def __deepcopy__(self, memo: dict[int, Any]) -> "Parts":
        # The copy shares the model's graphs, so that it can still sample that model.
        return copy.copy(self)


def _checksum(data: Any) -> list[int]:
    arrays = (data.data, data.indices, data.indptr) if sparse.issparse(data) else (data,)
    return [zlib.crc32(np.asarray(array).ravel("K").view(np.uint8).data) for array in arrays]
