"""What becomes of each argument of ``pm.sample`` that `sample` does not name itself."""

import difflib
import inspect
from collections.abc import Collection, Mapping
from typing import Any

import pymc as pm
from pymc.step_methods.hmc.base_hmc import BaseHMC

from pymc_augment.blocks.gradient.block import Options
from pymc_augment.driver.switch import PYMC_SIGNATURE
from pymc_augment.reading.claims import registered_steps
from pymc_augment.steps.nuts import checked_options

NEED_PYMCS_LOOP = {"callback": None, "trace": None, "return_inferencedata": True}
"""Each with the value at which it does not."""
FOR_NUTS = {"nuts", "nuts_sampler_kwargs", "nuts_sampler", "init", "n_init", "jitter_max_retries"}
"""A compiled chain takes the `Options` among these. The rest tune a NUTS that does not run."""
ONLY_FOR_PYMC = {"mp_ctx", "blas_cores", "backend", "compile_kwargs", "keep_warning_stat"}
"""A compiled chain has no use for these, and they cannot change its draws."""
FOR_THE_DISPLAY = {"quiet", "progressbar_theme"}

_OF_PYMCS_NUTS = {
    name
    for kind in (pm.NUTS, BaseHMC)
    for name, parameter in inspect.signature(kind.__init__).parameters.items()
    if parameter.kind is not parameter.VAR_KEYWORD
} - {"self", "vars", "model", "rng", "blocked", "initial_point", "compile_kwargs"}
_DEPTHS = "max_treedepth", "maxdepth", "max_tree_depth", "max_num_doublings"  # By each sampler.


def check_names(others: Mapping[str, Any], also: Collection[str] = ()) -> None:
    """Raise `TypeError` for an argument that ``pm.sample`` would not know."""
    steps = {getattr(kind, "name", "") for kind in registered_steps()}
    known = {*PYMC_SIGNATURE.parameters, *FOR_NUTS, *_OF_PYMCS_NUTS, *steps, *also} - {"kwargs"}
    known |= ONLY_FOR_PYMC | FOR_THE_DISPLAY | {"executor"}
    for name in others.keys() - known:
        close = difflib.get_close_matches(name, known, n=1)
        remedy = f"Did you mean {close[0]}?" if close else "Put a NUTS option in nuts={...}."
        raise TypeError(f"pymc_augment.sample has no argument {name}, nor has pm.sample. {remedy}")
    ours = "target_accept", *_DEPTHS
    for name in _nuts_settings(others).keys() - {*ours, *_OF_PYMCS_NUTS}:
        if close := difflib.get_close_matches(name, ours, n=1, cutoff=0.85):
            raise TypeError(f"nuts has no option {name}. Did you mean {close[0]}?")


def needs_pymcs_loop(others: Mapping[str, Any]) -> bool:
    """Say whether an argument asks for something at every draw, or for PyMC's own trace."""
    return any(others.get(name, usual) is not usual for name, usual in NEED_PYMCS_LOOP.items())


def _nuts_settings(others: Mapping[str, Any]) -> dict[str, Any]:
    found = {name: value for name, value in others.items() if name in _OF_PYMCS_NUTS}
    for name in ("nuts", "nuts_sampler_kwargs"):
        if "target_accept" in found and "target_accept" in (others.get(name) or {}):
            raise ValueError(f"target_accept is given twice. Leave it out of {name}.")
        found |= others.get(name) or {}
    for name in _DEPTHS[1:]:
        if name in found:
            found["max_treedepth"] = found.pop(name)
    return {name: value for name, value in found.items() if value is not None}


def nuts_options(others: Mapping[str, Any], usual: Options | None = None) -> Options:
    """Return those of `CompiledNUTS`, however the arguments spell them."""
    given = {
        name: value for name, value in _nuts_settings(others).items() if name in Options._fields
    }
    return checked_options(**(usual or Options())._asdict() | given)


def beside_steps(others: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the arguments for ``pm.sample(step=...)``, and those for PyMC's NUTS in it."""
    settings = {n: value for n, value in _nuts_settings(others).items() if n in _OF_PYMCS_NUTS}
    dropped = FOR_NUTS | _OF_PYMCS_NUTS | (ONLY_FOR_PYMC - PYMC_SIGNATURE.parameters.keys())
    return {name: value for name, value in others.items() if name not in dropped}, settings
