"""The arguments of one call of `pymc_augment.sample`, checked."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import psutil
from pymc.util import get_random_generator

USUAL_TUNE = 1000


@dataclass(frozen=True)
class Request:
    """``pm.sample``'s arguments of these names."""

    draws: int
    tune: int | None
    chains: int
    cores: int
    random_seed: Any
    progressbar: Any
    var_names: list[str] | None
    initvals: Any
    discard_tuned_samples: bool
    compute_convergence_checks: bool
    idata_kwargs: dict[str, Any] | None

    def __post_init__(self) -> None:
        for name, least in {"draws": 0, "tune": 0, "cores": 1, "chains": 1}.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.integer) and value >= least):
                raise ValueError(f"{name} is {value!r}. Pass a whole number, {least} or more.")

    def generators(self) -> list[np.random.Generator]:
        """Return a generator for each chain."""
        return get_random_generator(self.random_seed).spawn(self.chains)

    def tuning(self, steps: Iterable[Any]) -> int:
        """Return how many draws are to tune some steps that take the whole model."""
        if self.tune is not None:
            return self.tune
        return max(getattr(step, "default_tune_steps", None) or USUAL_TUNE for step in steps)

    def starts_by_name(self) -> Any:
        """Return ``initvals`` with names for keys, which a model's plain twin knows too."""

        def named(start: Any) -> Any:
            if not isinstance(start, Mapping):
                return start
            return {getattr(key, "name", key): value for key, value in start.items()}

        is_by_chain = isinstance(self.initvals, Sequence)
        return list(map(named, self.initvals)) if is_by_chain else named(self.initvals)

    def for_pymc(self) -> dict[str, Any]:
        """Return the arguments that were given, so that the others take PyMC's defaults."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def check_memory(self, sizes: dict[str, int], tune: int) -> None:
        """Refuse a trace that cannot fit, given the bytes a draw of each variable."""
        kept = self.chains * (self.draws + tune * (not self.discard_tuned_samples))
        needed, free = int(kept) * sum(sizes.values()), free_memory()
        if needed > free:
            largest = max(sizes, key=sizes.__getitem__)
            raise MemoryError(
                f"The trace would take {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free. "
                f"'{largest}' takes {sizes[largest] / sum(sizes.values()):.0%} of it. Name the "
                "variables to keep in var_names, or take fewer draws."
            )


def free_memory() -> int:
    """Return the bytes that the system could give this process."""
    return psutil.virtual_memory().available + psutil.swap_memory().free
