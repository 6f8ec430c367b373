"""Which hyperparameters each register of a tape depends on."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_augment.compiling import Array


@dataclass(frozen=True)
class Ancestry:
    """Register ``r`` depends on the hyperparameters ``sets[ids[r]]``. Set 0 is the empty one."""

    ids: Array
    sets: list[frozenset[int]]

    def of(self, registers: Array | int) -> frozenset[int]:
        """Return the hyperparameters that any of these registers depends on."""
        if len(self.sets) == 1:
            return frozenset()
        used = np.flatnonzero(np.bincount(np.ravel(self.ids[registers]), minlength=1))
        return frozenset().union(*(self.sets[number] for number in used.tolist()))

    def reached(self, hypers: Iterable[int]) -> Array:
        """Say of each register whether it depends on any of these hyperparameters."""
        chosen = frozenset(hypers)
        return np.array([not behind.isdisjoint(chosen) for behind in self.sets])[self.ids]

    def table(self, registers: Array, count: int) -> sparse.csr_array:
        """Return registers x hyperparameters, with a one for each dependence."""
        used, which = np.unique(self.ids[np.ravel(registers)], return_inverse=True)
        sets = [self.sets[number] for number in used.tolist()]
        members = np.array([hyper for behind in sets for hyper in behind], int)
        starts = np.cumsum([0, *map(len, sets)])
        return sparse.csr_array((np.ones(members.size), members, starts), (used.size, count))[which]
