"""Let PyMC's own converter build the result, so that it is what ``pm.sample`` returns."""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.version import VERSION


@dataclass(frozen=True)
class Trace:
    """Arrays of chains x draws, behind as much of a ``MultiTrace`` as the converter reads."""

    values: dict[str, Array]
    statistics: dict[str, Array]
    report: SimpleNamespace

    @property
    def varnames(self) -> list[str]:
        return list(self.values)

    @property
    def stat_names(self) -> list[str]:
        return list(self.statistics)

    @property
    def nchains(self) -> int:
        return len(self.statistics["lp"])

    def __len__(self) -> int:
        return self.statistics["lp"].shape[1]

    def __getitem__(self, draws: slice) -> Self:
        values, statistics = (
            cut(arrays, slice(None), draws) for arrays in (self.values, self.statistics)
        )
        return replace(self, values=values, statistics=statistics)

    def get_values(self, name: str, **_: Any) -> "_Handover":
        return _Handover(self.values[name])

    def get_sampler_stats(self, name: str, **_: Any) -> Array:
        return self.statistics[name]


@dataclass(frozen=True)
class _Handover:
    """An array that nothing else will use, so that ``np.array`` need not copy it."""

    array: Array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.array, dtype)


def signed(result: Any) -> Any:
    """Add the package's name and version to the attributes of a result's draws and statistics."""
    for name in ("posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats"):
        if (group := getattr(result, name, None)) is not None:
            group.attrs.update(sampling_library="pymc_augment", sampling_library_version=VERSION)
    return result


def cut(arrays: dict[str, Array], chains: Any, draws: slice) -> dict[str, Array]:
    """Return some chains and draws of each array."""
    return {name: array[chains, draws] for name, array in arrays.items()}


def joined(statistics: list[dict[str, Array]]) -> dict[str, Array]:
    """Give a statistic that several steps report a last axis of steps, as PyMC does."""
    names = dict.fromkeys(name for of_step in statistics for name in of_step)
    every = {name: [of_step[name] for of_step in statistics if name in of_step] for name in names}
    return {
        name: np.stack(by_step, axis=-1) if len(by_step) > 1 else by_step[0]
        for name, by_step in every.items()
    }


def fullest(lengths: list[int]) -> tuple[Any, int]:
    """Return the chains and the common length that keep the most draws of an interrupted run."""
    length = max(lengths, key=lambda least: least * sum(done >= least for done in lengths))
    chains = [chain for chain, done in enumerate(lengths) if done >= length]
    return slice(len(chains)) if chains[-1] < len(chains) else chains, length
