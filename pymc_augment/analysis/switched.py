"""Find a result's indicators, and the effects of the columns that they switch."""

import warnings
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from pymc import Model

from pymc_augment.analysis.results import posterior_of, posterior_variable, stored_draws
from pymc_augment.analysis.visits import unreliability
from pymc_augment.compiling import Array
from pymc_augment.gaussian.scan import CENTRE, GAIN, PLACE
from pymc_augment.gaussian.threads import serial_blas
from pymc_augment.reading.replay import Replay, observed_values
from pymc_augment.steps.mixed import MixedFamilyStep
from pymc_augment.steps.regression import RegressionBinding
from pymc_augment.steps.source import Source
from pymc_augment.steps.survey import Survey


class Switched(NamedTuple):
    """Each column's label, and chains x draws x columns of its being in, and of its effect."""

    labels: list
    included: Array
    effects: Array


def indicator_names(idata: Any) -> list[str]:
    """Return the posterior's variables that hold only zeros and ones."""
    every = getattr(getattr(idata, "posterior", None), "data_vars", {})
    whole = (name for name in every if every[name].dtype.kind in "biu")
    return [str(name) for name in whole if np.isin(every[name].values, (0, 1)).all()]


def indicator_draws(idata: Any, name: str | None) -> tuple[str, list, Array]:
    """Return the indicator's name, labels and chains x draws x entries; warn if it mixes badly."""
    posterior_of(idata)
    found = indicator_names(idata)
    if not found:
        raise ValueError(
            "The posterior has no variable of zeros and ones. Sample a model with pm.Bernoulli "
            "indicators, and keep them in var_names."
        )
    if name not in found and (name is not None or len(found) > 1):
        raise ValueError(f"name is {name!r}. Choose one of the result's indicators: {found}.")
    variable = posterior_variable(idata, name := name or found[0])
    labels, draws = _labels(variable), variable.values.reshape(*variable.shape[:2], -1)
    if message := unreliability(name, labels, draws.astype(np.int8), "inclusion"):
        warnings.warn(message, stacklevel=3)
    return name, labels, draws.astype(bool)


def _labels(variable: Any) -> list:
    axes = [variable[dim].values.tolist() for dim in variable.dims[2:]]
    return axes[0] if len(axes) == 1 else list(product(*axes)) if axes else [variable.name]


def guessed(idata: Any, name: str, labels: list, draws: Array) -> Switched:
    """Without the model, take the effects to be the indicator times the one variable like it."""
    posterior = posterior_of(idata)
    alike = [
        str(other)
        for other, values in posterior.data_vars.items()
        if values.dtype.kind == "f" and values.shape == posterior[name].shape
    ]
    effects, taken = np.full(draws.shape, np.nan), "left as NaN"
    if len(alike) == 1:
        effects = draws * posterior_variable(idata, alike[0]).values.reshape(draws.shape)
        taken = f"taken to be {name} * {alike[0]}"
    warnings.warn(
        f"No model says what {name!r} switches, so the coefficients are {taken}. Pass model= to "
        "read them from the model that was sampled.",
        stacklevel=3,
    )
    return Switched(labels, draws, effects)


def read_switched(
    idata: Any, model: Model, name: str, labels: list, draws: Array
) -> Switched | None:
    """Return the columns that an indicator switches, if a step would take it."""
    if name not in (rv.name for rv in model.free_RVs):
        return None
    with serial_blas():
        survey, table = Survey(Source(model)), MixedFamilyStep.families
        found = survey.select(table, model.free_RVs, True).components
        if not (found := [own for own in found if model[name] in own.part.hypers]):
            return None
        binding = RegressionBinding(found[0], table, survey.point, accelerate=True)
    regression, positions = binding.block.regression, found[0].positions(model[name])
    columns = np.hstack([own.bank.table for own in regression.description.shrunk])
    columns = columns[:, np.argsort(columns[PLACE])]
    gains, centres = (
        regression.tape.ancestry.table(columns[row], regression.hypers.size)[:, positions]
        for row in (GAIN, CENTRE)
    )
    behind = ((gains + centres) > 0).astype(int)
    chosen = np.flatnonzero(behind.sum(axis=1))
    columns, behind, effects = columns[:, chosen], behind[chosen], []
    for point in _points(idata, model):
        binding.load(point)
        registers, state = regression.tape.registers, regression.state
        effects.append(
            registers[columns[GAIN]] * state[columns[PLACE]] + registers[columns[CENTRE]]
        )
    shape = *draws.shape[:2], chosen.size
    included = (behind @ ~draws.reshape(-1, draws.shape[-1]).T == 0).T.reshape(shape)
    is_one_each = chosen.size == len(labels) == behind.nnz == np.unique(behind.indices).size
    owners = found[0].coefficients
    return Switched(
        [labels[k] for k in behind.indices]
        if is_one_each
        else _names(idata, owners, columns[PLACE]),
        included,
        np.reshape(effects, shape),
    )


def _names(idata: Any, coefficients: list, coordinates: Array) -> list[str]:
    names: dict[int, str] = {}
    for own in (c for c in coefficients if np.isin(c.coordinates, coordinates).any()):
        labels = _labels(posterior_variable(idata, own.rv.name))
        every = [f"{own.rv.name}[{label}]" for label in labels] if own.rv.ndim else labels
        names |= dict(zip(own.coordinates.ravel().tolist(), every, strict=False))
    return [names[coordinate] for coordinate in coordinates.tolist()]


def _points(idata: Any, model: Model) -> Any:
    """Yield each draw as PyMC's point."""
    draws, transforms = stored_draws(posterior_of(idata), model.free_RVs), model.rvs_to_transforms
    images = [
        transforms[rv].forward(rv, *rv.owner.inputs) if transforms[rv] else rv for rv in draws
    ]
    first = {rv: values[0, ...] for rv, values in draws.items()}
    names = [model.rvs_to_values[rv].name for rv in draws]
    for chunk in Replay(images, first, observed_values(model)).chunks(draws):
        yield from (dict(zip(names, values, strict=True)) for values in zip(*chunk, strict=True))
