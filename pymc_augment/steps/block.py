"""The variables that one step owns, with samplers that follow the model's data."""

import copy
import threading
import zlib
from contextlib import suppress
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.reading.component import Component
from pymc_augment.reading.outcomes import FamilyTable
from pymc_augment.steps.binding import Binding, StartError
from pymc_augment.steps.survey import Survey
from pymc_augment.tuning.sampler import Tuned


class Block:
    """A `Binding` for each independent part, fitted at the model's own starting point.

    That fit checks the model and compiles the kernels. Chains keep it only if there is one mode.

    Attributes
    ----------
    fitted : list of Tuned
        The constructor's fits.
    lock : RLock
        Held by whoever draws, since the samplers have one set of buffers.
    follows_others : bool
        Whether a draw depends on a variable of another step.
    """

    def __init__(
        self, survey: Survey, components: list[Component], table: FamilyTable, accelerate: bool
    ) -> None:
        self.source, self.accelerate, self.lock = survey.source, accelerate, threading.RLock()
        owned = {rv for c in components for rv in c.part.variables}
        self._positions = [n for n, rv in enumerate(survey.graph.free) if rv in owned]
        self._fit(survey, components, table)

    @property
    def owned(self) -> list[Variable]:
        """The step's free variables, in the model's order."""
        return [self.source.graph.free[position] for position in self._positions]

    def _fit(self, survey: Survey, components: list[Component], table: FamilyTable) -> None:
        bindings = [Binding(c, table, survey.point, self.accelerate) for c in components]
        self.fitted = [self._fit_one(binding, survey) for binding in bindings]
        self._keep(bindings)

    def _fit_one(self, binding: Binding, survey: Survey) -> Tuned:
        try:
            return binding.fit(survey.point)
        except StartError as error:
            # Where the model sets no start, pm.sample(initvals=...) may still give a good one.
            hypers = binding.component.part.hypers
            for variables in (hypers, [*hypers, *binding.others]):
                with suppress(StartError):
                    return binding.fit(self.source.spread(survey.point, variables))
            raise error from None

    def _keep(self, bindings: list[Binding]) -> None:
        self.bindings = bindings
        self.follows_others = any(binding.context for binding in bindings)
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

    def read_again(self, table: FamilyTable) -> None:
        """Start over from the model's present data, as a new step would."""
        self.bindings, self._stale = [], True  # Frees the old design first.
        with serial_blas():
            survey = Survey(self.source)
            self._fit(survey, survey.take(table, self.owned, self.accelerate), table)

    @property
    def tuned(self) -> list[Tuned]:
        """What each sampler has learnt so far."""
        return [binding.sampler.tuned for binding in self.bindings]

    @tuned.setter
    def tuned(self, tuned: list[Tuned]) -> None:
        for binding, own in zip(self.bindings, tuned, strict=True):
            binding.sampler.restore(own)

    def __getstate__(self) -> dict[str, Any]:
        # Samplers hold views into shared buffers, which pickling would part; `wake` rebuilds them.
        self.look_inside_data()
        stale = self.is_stale()
        asleep = None if stale else self.tuned
        left_out: dict[str, Any] = {"bindings": [], "_data": [], "lock": None}
        return {**vars(self), **left_out, "_stale": stale, "_asleep": asleep}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=threading.RLock())

    def wake(self, table: FamilyTable) -> None:
        """Rebuild the samplers of a copy, with the tuning that they had."""
        if (tuned := vars(self).pop("_asleep", None)) is not None:
            with serial_blas():
                survey = Survey(self.source)
                components = survey.take(table, self.owned, self.accelerate)
                self._keep([Binding(c, table, survey.point, self.accelerate) for c in components])
            self.tuned = tuned

    def __deepcopy__(self, memo: dict[int, Any]) -> "Block":
        # The copy shares the model's graphs, so that it can still sample that model.
        return copy.copy(self)


def _checksum(data: Any) -> list[int]:
    arrays = (data.data, data.indices, data.indptr) if sparse.issparse(data) else (data,)
    return [zlib.crc32(np.asarray(array).ravel("K").view(np.uint8).data) for array in arrays]
