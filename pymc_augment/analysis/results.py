"""Take draws out of what ``pm.sample`` returned, and say what is wrong if they are not there."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_augment.analysis.bambi import inner_posterior
from pymc_augment.compiling import Array
from pymc_augment.reading.evaluate import evaluate
from pymc_augment.reading.plain import plain_model
from pymc_augment.reading.replay import observed_values
from pymc_augment.steps.bambi import is_bambi, pymc_model


def _posterior_group(idata: Any) -> Any:
    if not hasattr(idata, "posterior"):
        raise ValueError("idata has no posterior group. Pass the result of pm.sample.")
    return idata.posterior


def _dataset(idata: Any) -> Any:
    posterior = _posterior_group(idata)
    posterior = posterior.to_dataset() if hasattr(posterior, "to_dataset") else posterior
    if not (posterior.sizes.get("chain") and posterior.sizes.get("draw")):
        raise ValueError("The posterior lacks chains or draws. Select with lists: sel(chain=[0]).")
    return posterior


def _is_from_bambi(posterior: Any) -> bool:
    return posterior.attrs.get("modeling_interface") == "bambi"


def posterior_of(idata: Any) -> Any:
    """Return a result's posterior group as a Dataset."""
    posterior = _dataset(idata)
    if _is_from_bambi(posterior) and any(str(name).endswith("Intercept") for name in posterior):
        raise ValueError(
            "Bambi's fit rewrites 'Intercept' after sampling, so these draws may not be the PyMC "
            "model's. Pass the Bambi model itself as model."
        )
    return posterior


def model_and_posterior(idata: Any, model: Any) -> tuple[Model, Any]:
    """Return a plain PyMC model, and its draws as a Dataset. ``model`` may be Bambi's, or None."""
    inner = plain_model(pymc_model(model))
    if is_bambi(model) and _is_from_bambi(posterior := _dataset(idata)):
        return inner, inner_posterior(model, posterior)
    return inner, posterior_of(idata)


def stored_draws(posterior: Any, variables: Sequence[Variable]) -> dict[Variable, Array]:
    """Return some variables' draws, chain after chain along the first axis."""
    draws = {}
    for variable in variables:
        name = variable.name
        if name not in posterior:
            raise ValueError(
                f"The posterior has no {name!r}. Pass the model that was sampled, and keep "
                f"{name!r} in pm.sample's var_names."
            )
        values = posterior[name].transpose("chain", "draw", ...).values
        shape, wanted = values.shape[2:], variable.type.shape
        if len(shape) != len(wanted) or any(
            length not in (None, found) for found, length in zip(shape, wanted, strict=True)
        ):
            raise ValueError(
                f"{name!r} has shape {shape} in the posterior and {wanted} in the model. "
                "Pass the model that was sampled."
            )
        if not np.isfinite(values).all():
            raise ValueError(f"The draws of {name!r} are not all finite. Sample again.")
        draws[variable] = values.reshape(-1, *shape).astype(variable.dtype, copy=False)
    return draws


def draws_behind(model: Model, posterior: Any, outputs: Sequence[Variable]) -> dict[Variable, Any]:
    """Return the draws from which some graphs are cheapest to evaluate.

    A stored deterministic spares, say, a Cholesky factor a draw. It is passed over if it is not
    what the model now computes, as after ``pm.set_data``.
    """
    data = observed_values(model)

    def behind(graphs: Sequence[Variable], stops: list[Variable]) -> list[Variable]:
        found = set(ancestors(graphs, blockers=[*stops, *data]))
        return [variable for variable in stops if variable in found]

    def is_current(deterministic: Variable) -> bool:
        parents = behind([deterministic], model.free_RVs)
        if not all(rv.name in posterior for rv in parents):
            return True
        last = posterior.isel(chain=[-1], draw=[-1])
        point = {rv: draws[0, ...] for rv, draws in stored_draws(last, parents).items()}
        now = evaluate([deterministic], point | data)[0]
        then = last[deterministic.name].transpose("chain", "draw", ...).values[0, 0]
        finite = np.isfinite(then).all()
        return finite and then.shape == now.shape and np.allclose(then, now, 1e-6, 1e-6)

    between = set(ancestors(outputs, blockers=[*model.free_RVs, *data]))
    stored = [v for v in model.deterministics if v in between and v.name in posterior]
    return stored_draws(posterior, behind(outputs, [*filter(is_current, stored), *model.free_RVs]))


def regression_name(idata: Any, name: str | None) -> str:
    """Return the name of the result's one regression, or check the name that is given."""
    variables = [str(variable) for variable in _posterior_group(idata).data_vars]
    stems = [v.removesuffix("_structure") for v in variables if v.endswith("_structure")]
    found = [stem for stem in stems if f"{stem}_beta" in variables] or stems
    if not found:
        raise ValueError(
            "The posterior has no '*_structure' variable. Sample a model with a "
            "CumulativeRegression, and keep its variables in var_names."
        )
    if name in found or (name is None and len(found) == 1):
        return name or found[0]
    raise ValueError(f"name is {name!r}. Choose one of the result's regressions: {found}.")


def posterior_variable(idata: Any, variable: str) -> Any:
    """Return a variable's draws, with chain and draw first."""
    if variable not in idata.posterior.data_vars:
        raise ValueError(f"The posterior has no {variable!r}. Keep it in pm.sample's var_names.")
    draws = idata.posterior[variable]
    if not {"chain", "draw"} <= set(draws.dims):
        raise ValueError(f"{variable!r} lacks chain or draw. Select with lists: sel(chain=[0]).")
    return draws.transpose("chain", "draw", ...)


def recorded(idata: Any, variable: str) -> Array | None:
    """Return what the model recorded about itself, unless the result has lost that."""
    constants = getattr(idata, "constant_data", {})
    return constants[variable].values if variable in constants else None
