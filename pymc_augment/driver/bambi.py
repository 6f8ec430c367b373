"""Sample a Bambi model through its own ``fit``, which alone knows how to finish the result."""

import inspect
from collections.abc import Callable
from typing import Any

from pymc_augment.driver.arguments import check_names
from pymc_augment.driver.switch import routed_to


def fit(model: Any, options: dict[str, Any], sampler: Callable[..., Any]) -> Any:
    """Return ``model.fit(**options)``, with the draws from ``sampler``."""
    if options.pop("var_names") is not None:
        raise TypeError(
            "Bambi's fit chooses var_names itself. Leave it out, or use "
            "pm.sample(step=..., model=bambi_model.backend.model)."
        )
    if options.get("inference_method") != "vi":
        check_names(options, also=inspect.signature(model.fit).parameters)
    if (nuts_sampler := options.pop("nuts_sampler", None)) is not None:
        options.setdefault("inference_method", nuts_sampler)
    # Bambi would turn a missing ``tune`` into 1,000, and pass any other None on to ``pm.fit``.
    given = {name: value for name, value in options.items() if value is not None or name == "tune"}
    with routed_to(sampler):
        return model.fit(**given)
