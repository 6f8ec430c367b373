"""A picture of the latent residuals."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_augment.compiling import Array

_MOST_BARS = 300
_INK, _MARKED, _GUIDE = "#0072b2", "#d55e00", "#666666"


def plot_latent_residuals(residuals: xr.Dataset, *, count: int = 3) -> Any:
    """Plot each row's score, outlier probability and t-link weight against its predictor.

    Parameters
    ----------
    residuals : Dataset
        From `latent_residuals`.
    count : int, default 3
        How many of the likeliest outliers to label, among rows above the prior probability.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> x = np.linspace(-3, 3, 40)
    >>> with pm.Model():
    ...     slope = pm.Normal("slope", 0, 5)
    ...     y = pm.Bernoulli("y", pm.math.invprobit(slope * x), observed=(x > 0) | (x == -3))
    ...     idata = pm.sample(step=pma.auto_step(), chains=1, progressbar=False)
    ...     figure = pma.plot_latent_residuals(pma.latent_residuals(idata))
    >>> len(figure.axes)
    2
    """
    import matplotlib.pyplot as plt

    if not isinstance(residuals, xr.Dataset) or "outlier_probability" not in residuals:
        raise ValueError("residuals has no outlier_probability. Pass latent_residuals' result.")
    if count < 0:
        raise ValueError(f"count is {count}. Give 0 or more rows to label.")
    table = residuals.to_dataframe()
    # Gross outliers all have probability 1, so the score breaks ties.
    order = np.lexsort((-table["score"].abs(), -table["outlier_probability"].round(9)))
    prior = float(residuals["prior_probability"])
    worst = table.iloc[order[:count]]
    worst = worst[worst["outlier_probability"] > prior]
    titles = {"score": "Residual, as a normal score", "outlier_probability": "Outlier probability"}
    titles |= {"weight": "Weight"} if "weight" in table else {}
    figure, axes = plt.subplots(
        1, len(titles), figsize=(4.2 * len(titles), 3.6), sharex=True, layout="constrained"
    )
    few = len(table) <= _MOST_BARS
    dots = {"s": 14} if few else {"s": 3, "alpha": 0.3, "rasterized": True}
    for ax, (column, title) in zip(axes, titles.items(), strict=True):
        ax.scatter(table["eta"], table[column], color=_INK, linewidths=0, **dots)
        ax.scatter(worst["eta"], worst[column], color=_MARKED, s=24, zorder=3)
        ax.set(xlabel="Predictor (posterior mean)", ylabel=title)
        ax.margins(y=0.1)
        ax.spines[["right", "top"]].set_visible(False)
    if few:
        ends = (table["score"] + side * table["score_sd"] for side in (-1, 1))
        axes[0].vlines(table["eta"], *ends, color=_INK, alpha=0.3, label="±1 sd")

    threshold = residuals.attrs.get("threshold")
    guides = [[-threshold, threshold] if threshold else [], [prior], [1.0]]
    names = ["Outlier threshold", f"Prior, {prior:.2g}", "Prior mean"]
    for ax, column, levels, name in zip(axes, titles, guides, names, strict=False):
        for index, level in enumerate(levels):
            ax.axhline(level, color=_GUIDE, ls="--", lw=1, label=None if index else name)
        ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
        _label(ax, list(worst.index), worst[["eta", column]].to_numpy())
    return figure


def _label(ax: Any, labels: list[Any], points: Array) -> None:
    """Label some points on the side that has room, moving inwards from any label in the way."""
    corner, span = ax.viewLim.min, ax.viewLim.size
    placed: list[Array] = []
    for index in np.argsort(-np.abs(points[:, 1] - corner[1] - span[1] / 2)):
        place = (points[index] - corner) / span
        side = 1 if place[0] < 0.5 else -1
        place[0] += 0.05 * side
        inwards = 1 if place[1] < 0.5 else -1
        while any((np.abs(other - place) < [0.2, 0.06]).all() for other in placed):
            place[1] += 0.01 * inwards
        placed.append(place)
        label = labels[index]
        ax.annotate(
            ", ".join(map(str, label)) if isinstance(label, tuple) else str(label),
            points[index],
            place,
            textcoords="axes fraction",
            ha="left" if side > 0 else "right",
            va="center",
            color=_MARKED,
            bbox={"color": "white", "alpha": 0.8, "pad": 0},
            arrowprops={"arrowstyle": "-", "color": _MARKED, "linewidth": 0.5},
        )
