"""The result of a comparison with NUTS, in a table, in words and in a plot."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_augment.analysis.agreement import LEAST_ESS, MOST_R_HAT, flat_draws

_TIE = 1.2
_PANELS_ACROSS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare_with_nuts` returns. Printing it gives the table and the summary.

    Attributes
    ----------
    table : DataFrame
        A row for each variable, with the worst figure among its entries. ``mean_gap`` and
        ``sd_gap`` are in Monte Carlo errors. ``ess`` (bulk), ``r_hat``, ``ess_per_second`` and
        ``divergences`` are the step's, and NUTS's have the prefix ``nuts_``.
    limit : float
        The largest gap put down to chance, given the number of comparisons.
    seconds : DataFrame
        For ``step`` and ``nuts``, the ``sampling`` time with tuning, and the ``total`` with
        set-up and compilation.
    sampler : str
        Which NUTS ran.
    idata, nuts_idata : InferenceData or DataTree
        The two results.
    """

    table: pd.DataFrame
    limit: float
    seconds: pd.DataFrame
    sampler: str
    idata: Any
    nuts_idata: Any
    _entries: pd.DataFrame = field(kw_only=True)

    @property
    def agrees(self) -> bool:
        """Whether both runs mixed, and no gap is beyond the limit."""
        return not (self._apart() or self._unmixed("") or self._unmixed("nuts_"))

    @property
    def speedup(self) -> float:
        """The step's least ESS per second of sampling, over NUTS's. Below 1, NUTS wins."""
        return self._speedup("sampling")

    @property
    def summary(self) -> str:
        """The verdict on agreement and on speed, in plain words."""
        lines = [self._agreement()]
        for who, column in (("The step's run", "divergences"), (self.sampler, "nuts_divergences")):
            if count := int(self.table[column].iloc[0]):
                lines.append(
                    f"{who} had {count} divergences, which can bias it. Raise target_accept."
                )
        lines.append(f"Sampling: {self._race('sampling')}.")
        lines.append(f"With set-up and compilation: {self._race('total')}.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"{self.table.round(2).to_string()}\n\n{self.summary}"

    def _apart(self) -> list[str]:
        return list(self.table.index[self.table[["mean_gap", "sd_gap"]].max(axis=1) > self.limit])

    def _unmixed(self, prefix: str) -> list[str]:
        table = self.table
        mixed = (table[f"{prefix}ess"] >= LEAST_ESS) & (table[f"{prefix}r_hat"] <= MOST_R_HAT)
        return list(table.index[~mixed])

    def _agreement(self) -> str:
        gap = self.table[["mean_gap", "sd_gap"]].to_numpy().max()
        gaps = f"the largest gap is {gap:.1f} Monte Carlo errors, and the limit is {self.limit:.1f}"
        lines = []
        if apart := self._apart():
            lines.append(f"The posteriors DISAGREE on {apart}: {gaps}.")
        for who, prefix in (("The step", ""), (self.sampler, "nuts_")):
            if unmixed := self._unmixed(prefix):
                lines.append(
                    f"{who} has not mixed on {unmixed} (ESS under {LEAST_ESS} or R-hat over "
                    f"{MOST_R_HAT}), so agreement cannot be shown. Take more draws."
                )
        if lines:
            return "\n".join(lines)
        visible = self.limit * np.sqrt(1 / self.table["ess"] + 1 / self.table["nuts_ess"]).max()
        return (
            f"The posteriors agree: {gaps}. "
            f"A shift in a mean of under {visible:.2f} posterior sd could go unseen."
        )

    def _speedup(self, clock: str) -> float:
        rates = self.table[["ess", "nuts_ess"]].min().to_numpy() / self.seconds[clock].to_numpy()
        with np.errstate(all="ignore"):
            return float(rates[0] / rates[1])

    def _race(self, clock: str) -> str:
        ratio, (ours, theirs) = self._speedup(clock), self.seconds[clock]
        times = f"(the step took {ours:.1f} s, and {self.sampler} {theirs:.1f} s)"
        if not 0 < ratio < np.inf:
            return f"a run is stuck, so speeds cannot be compared {times}"
        if 1 / _TIE < ratio < _TIE:
            return f"the two are about as fast {times}"
        winner = "the step" if ratio > 1 else "NUTS"
        return f"{winner} wins, with {max(ratio, 1 / ratio):.1f} times the ESS per second {times}"

    def plot(self, count: int = 9) -> Any:
        """Overlay the two runs' histograms for the ``count`` entries with the largest gaps.

        Each variable's worst entry comes before any variable's second worst.

        Returns
        -------
        matplotlib Figure
        """
        import matplotlib.pyplot as plt

        if count < 1:
            raise ValueError(f"count is {count}. Ask for at least one panel.")
        gaps = self._entries[["mean_gap", "sd_gap"]].max(axis=1).sort_values(ascending=False)
        ranks = gaps.groupby(level=0).cumcount().to_numpy()
        shown = gaps.iloc[np.argsort(ranks, kind="stable")[:count]]
        shown = gaps[self._entries.index[self._entries.index.isin(shown.index)]]
        across = min(_PANELS_ACROSS, len(shown))
        down = -(-len(shown) // across)
        figure = plt.figure(figsize=(0.8 + 2.8 * across, 0.6 + 2.1 * down), layout="constrained")
        for place, ((name, entry), gap) in enumerate(shown.items(), start=1):
            ax = figure.add_subplot(down, across, place)
            self._overlay(ax, name, entry)
            ink = "#d55e00" if gap > self.limit else "black"
            ax.set_title(f"{self._label(name, entry)}: gap {gap:.1f}", size="medium", color=ink)
        handles = ax.get_legend_handles_labels()
        figure.legend(*handles, loc="outside upper center", ncols=2, frameon=False)
        return figure

    def _overlay(self, ax: Any, name: str, entry: int) -> None:
        ours, theirs = (
            flat_draws(run.posterior[name])[..., entry].ravel()
            for run in (self.idata, self.nuts_idata)
        )
        low, high = np.nanquantile(np.concatenate([ours, theirs]), [0.001, 0.999])
        edges = np.histogram_bin_edges([], 30, (low, high))
        ax.hist(theirs, edges, color="#c8c8c8", label=self.sampler)
        ax.hist(ours, edges, histtype="step", color="#0072b2", linewidth=1.5, label="The step")
        ax.set_yticks([])
        ax.spines[["left", "right", "top"]].set_visible(False)

    def _label(self, name: str, entry: int) -> str:
        variable = self.idata.posterior[name].isel(chain=0, draw=0)
        places = zip(variable.dims, np.unravel_index(entry, variable.shape), strict=True)
        labels = ", ".join(str(variable[dim].values[place]) for dim, place in places)
        return f"{name}[{labels}]" if labels else name
