"""Watch a run of ``pm.sample``, and add what one in compiled code would report."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray

from pymc_augment.compiling import Array
from pymc_augment.driver import alarms
from pymc_augment.driver.result import signed
from pymc_augment.reading.graph import Point


class Watcher:
    """A ``callback`` for ``pm.sample``, which alone sees every variable of every draw.

    The ``lp`` of a NUTS beside other steps is not the model's: it holds only its own terms, at the
    time of its own turn. The user's own callback is called ``then``.
    """

    def __init__(self, model: pm.Model, then: Callable[..., Any] | None = None) -> None:
        self._then = then
        self._model, self._log_density = model, model.compile_logp()
        self._seen: dict[bool, dict[int, list[float]]] = {
            tuning: defaultdict(list) for tuning in (True, False)
        }
        self._firsts: dict[int, Point] = {}
        self._moved: dict[str, Array] = {}
        self._unmoved = {value.name for value in model.value_vars}

    def __call__(self, trace: Any, draw: Any) -> None:
        self._note(draw)
        if self._then is not None:
            self._then(trace=trace, draw=draw)

    def _note(self, draw: Any) -> None:
        point = {value.name: draw.point[value.name] for value in self._model.value_vars}
        self._seen[bool(draw.tuning)][draw.chain].append(float(self._log_density(point)))
        if draw.tuning:
            return
        if draw.chain not in self._firsts:
            self._firsts[draw.chain] = {name: np.array(each) for name, each in point.items()}
        for name in list(self._unmoved):
            differs = np.asarray(point[name] != self._firsts[draw.chain][name])
            self._moved[name] = differs | self._moved.get(name, False)
            if self._moved[name].all():
                self._unmoved.remove(name)

    def finished(self, result: Any) -> Any:
        """Put ``lp`` into the result, and warn of what went wrong."""
        if not isinstance(result, xarray.DataTree) and not hasattr(result, "to_datatree"):
            return result  # PyMC's own trace.
        for group, tuning in (("warmup_sample_stats", True), ("sample_stats", False)):
            if (statistics := getattr(result, group, None)) is None:
                continue
            if (log_densities := self._by_chain(tuning, statistics.sizes)) is not None:
                statistics["lp"] = xarray.DataArray(log_densities, dims=("chain", "draw"))
                if not tuning and log_densities.shape[1] >= alarms.LEAST_DRAWS:
                    alarms.warn_of_modes(log_densities)
                    alarms.warn_of_stuck(self._model, self._moved, self._firsts[0])
            elif "lp" in statistics:
                del statistics["lp"]
        return signed(result)

    def _by_chain(self, tuning: bool, sizes: Any) -> Array | None:
        """Return chains x draws, unless an interrupt has made PyMC drop and renumber chains."""
        seen, draws = self._seen[tuning], sizes.get("draw", 0)
        if sorted(seen) != list(range(sizes.get("chain", 0))) or not seen:
            return None
        if any(len(each) < draws for each in seen.values()):
            return None
        return np.array([seen[chain][:draws] for chain in sorted(seen)])
