"""Each row's probability of each component or state."""

import warnings
from typing import Any

import numpy as np
import xarray
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from pymc_augment.analysis.results import model_and_posterior, stored_draws
from pymc_augment.blocks.discrete.forest import Labels
from pymc_augment.blocks.summed.summation import Summation
from pymc_augment.calls.flow import cell
from pymc_augment.calls.routine import Routine
from pymc_augment.compiling import Array
from pymc_augment.driver.convergence import numberings
from pymc_augment.kernels.nuts import Point
from pymc_augment.reading.dependence import is_discrete
from pymc_augment.reading.evaluate import kind
from pymc_augment.reading.labels.read import read_labels
from pymc_augment.reading.labels.swaps import sorted_swaps
from pymc_augment.reading.replay import Replay, observed_values
from pymc_augment.reading.summing import Reading, connected_sets
from pymc_augment.steps.discrete import MIXTURES
from pymc_augment.steps.source import Source
from pymc_augment.tape.reverse.ledger import CannotRecord

_MOST_COUNTED = 10_000
_COLOURS = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#000000"


def membership(idata: Any, name: str | None = None, *, model: Any = None) -> xarray.DataArray:
    """Return each row's posterior probability of each component or state.

    It averages the exact probabilities given each draw of the parameters. That is more precise than
    counting labels, and needs none in the trace. Where the labels cannot be summed out, or have no
    modest range, it counts them.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From any sampler.
    name : str, optional
        A discrete variable or an observed ``pm.Mixture``, if the model has several.
    model : Model, optional
        By default the model on the context stack.

    Returns
    -------
    DataArray
        With the variable's own dimensions, and a last one, ``state``.

    Warns
    -----
    UserWarning
        If the chains number the components differently. All then follow the first's numbering.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> with pm.Model():
    ...     mean = pm.Normal("mean", [-2, 2], 0.5)
    ...     y = pm.NormalMixture("y", [0.5, 0.5], mean, 1, observed=[-3.0, 0.0, 3.0])
    ...     shares = pma.membership(pma.sample(progressbar=False))
    >>> shares.sel(state=1).round(1).values
    array([0. , 0.5, 1. ])
    """
    model, posterior = model_and_posterior(idata, model)
    owner = _chosen(model, name)
    if (reading := _read(model, owner)) is not None:
        labels, states = reading.groups[owner]
        shares = _averaged(model, posterior, reading)[labels, : len(states)]
    elif owner in model.free_RVs:
        shares, states = _counted(stored_draws(posterior, [owner])[owner], owner)
    else:
        raise ValueError(
            f"{owner.name!r} has no free parameter, or components that cannot be read."
        )
    named = model.named_vars_to_dims.get(owner.name, ())
    dims = [
        named[axis] if axis < len(named) and named[axis] else f"{owner.name}_dim_{axis}"
        for axis in range(shares.ndim - 1)
    ]
    coords = {dim: list(model.coords[dim]) for dim in dims if model.coords.get(dim) is not None}
    return xarray.DataArray(shares, coords | {"state": states}, [*dims, "state"], owner.name)


def _chosen(model: Model, name: str | None) -> Variable:
    mixtures = [rv for rv in model.observed_RVs if kind(rv.owner) in MIXTURES]
    every = {rv.name: rv for rv in (*filter(is_discrete, model.free_RVs), *mixtures)}
    if not every:
        raise ValueError("The model has no discrete variable and no observed pm.Mixture.")
    labels = [key for key in every if not key.endswith("_unobserved")]  # Not missing outcomes.
    if name is None and len(labels) == 1:
        return every[labels[0]]
    if name not in every and (name is not None or len(every) > 1):
        raise ValueError(f"name is {name!r}. Choose among {list(every)}.")
    return every[name or next(iter(every))]


def _read(model: Model, owner: Variable) -> Reading | None:
    source = Source(model)
    graph, point = source.graph, source.start()
    held = graph.depends(graph.terms.get(owner, owner))
    every = next(
        (each for each in connected_sets(graph, graph.free) if held.intersection(each)), []
    )
    labels, others = (([rv for rv in every if is_discrete(rv) == flag]) for flag in (True, False))
    try:
        reading = read_labels(graph, labels, others, point)
    except CannotRecord:
        return None
    return reading if owner in reading.groups and not reading.windowed.size else None


def _averaged(model: Model, posterior: Any, reading: Reading) -> Array:
    """Return labels x states of the mean probabilities."""
    size = reading.summed.tape.size
    point, hidden = Point(np.zeros(size), np.zeros(size), cell()), reading.summed.hidden_values
    summation = Summation(reading.summed, point, np.zeros(hidden), np.zeros(1, np.uint64))
    labels, draws = summation.hidden, _positions(model, posterior, reading)
    assert isinstance(labels, Labels)
    if size:
        point.position[:] = draws[0, -1]
        aligned = numberings(draws, sorted_swaps(reading, summation)[0])
        if not np.array_equal(aligned, draws):
            message = "The chains number the components differently. This follows the first chain."
            warnings.warn(message, stacklevel=3)
        draws = aligned
    weighing, total = Routine([*summation.valuing, *labels.weighting()]), np.zeros(())
    for position in (rows := np.concatenate(draws)):
        point.position[:] = position
        weighing()
        if not np.isfinite(point.log_density[0]):
            raise ValueError("The model gives a draw no density. Pass the model that was sampled.")
        total = total + labels.probabilities()
    return total / len(rows)


def _positions(model: Model, posterior: Any, reading: Reading) -> Array:
    """Return chains x draws x entries of the parameters, on their unconstrained scales."""
    graph, parameters = reading.graph, reading.parameters
    if not parameters:
        return np.empty((1, 1, 0))
    values = [graph.values[rv] for rv in parameters]
    if all(value.name in posterior for value in values):
        found = list(stored_draws(posterior, values).values())
    else:
        stored = stored_draws(posterior, parameters)
        forwards = [
            graph.transforms[rv].forward(rv, *rv.owner.inputs) if graph.transforms[rv] else rv
            for rv in parameters
        ]
        stand_ins = {rv: rv.type() for rv in parameters}
        forwards = graph_replace([each.copy() for each in forwards], stand_ins)
        draws = {stand_ins[rv]: each for rv, each in stored.items()}
        replay = Replay(forwards, {v: each[0] for v, each in draws.items()}, observed_values(model))
        found = [np.concatenate(parts) for parts in zip(*replay.chunks(draws), strict=True)]
    shape = posterior.sizes["chain"], posterior.sizes["draw"], -1
    positions = np.concatenate([each.reshape(shape) for each in found], axis=2)
    if not np.isfinite(positions).all():
        raise ValueError(
            "Some draws are on the edge of their support. If they have only been rounded to it, "
            "sample with idata_kwargs={'include_transformed': True}."
        )
    return positions


def _counted(draws: Array, rv: Variable) -> tuple[Array, range]:
    states = range(int(draws.min()), int(draws.max()) + 1)
    if len(states) > _MOST_COUNTED:
        raise ValueError(f"{rv.name!r} ranges over {len(states):,} values. Plot its draws instead.")
    return np.stack([(draws == state).mean(axis=0) for state in states], axis=-1), states


def plot_membership(
    idata: Any, name: str | None = None, *, x: Any = None, model: Any = None, ax: Any = None
) -> Any:
    """Plot `membership`: stacked along the rows, or for a single unknown, as a bar for each value.

    Parameters
    ----------
    idata, name, model
        As in `membership`.
    x : array, optional
        A number or a date for each row, such as its outcome or its time, by which the rows are
        sorted. For a single unknown, one for each value.
    ax : matplotlib Axes, optional
        By default a new figure's.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_augment as pma
    >>> with pm.Model():
    ...     mean = pm.Normal("mean", [-2, 2], 0.5)
    ...     y = pm.NormalMixture("y", [0.5, 0.5], mean, 1, observed=[-3.0, 0.0, 3.0])
    ...     ax = pma.plot_membership(pma.sample(progressbar=False), x=[-3, 0, 3])
    >>> ax.get_ylabel()
    'Posterior probability'
    """
    import matplotlib.pyplot as plt

    shares = membership(idata, name, model=model)
    states, table = shares["state"].values, shares.values.reshape(-1, shares.sizes["state"])
    usual = states if len(table) == 1 else np.arange(len(table))
    places = usual if x is None else np.ravel(x)
    if places.size != usual.size:
        raise ValueError(f"x has {places.size} entries. Pass {usual.size}, or leave it out.")
    if ax is None:
        _, ax = plt.subplots(figsize=(8, 3), layout="constrained")
    if len(table) == 1:
        ax.bar(places, table[0], color=_COLOURS[0])
        ax.set_xlabel(shares.name)
    else:
        order = np.argsort(places, kind="stable")
        ax.stackplot(places[order], table[order].T, labels=states, colors=_COLOURS, step="mid")
        ax.set(ylim=(0, 1), xlabel="Row" if x is None else getattr(x, "name", None))
        ax.margins(x=0)
        if len(states) <= len(_COLOURS):
            ax.legend(title="State", loc="upper left", bbox_to_anchor=(1, 1))
    ax.set_ylabel("Posterior probability")
    return ax
