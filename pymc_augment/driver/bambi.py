"""Sample a Bambi model through its own ``fit``, which alone knows how to finish the result."""

import threading
from collections.abc import Callable
from typing import Any

import pymc as pm

_LOCK = threading.Lock()


def fit(model: Any, options: dict[str, Any], run: Callable[[Any], Any] | None) -> Any:
    """Return ``model.fit(**options)``, with the draws from ``run(var_names)`` if that is given.

    Bambi takes no draws from elsewhere, so ``run`` stands in for ``pm.sample`` in the one call
    that has these very steps. Should Bambi reach PyMC another way, the steps run there instead.
    """
    if "var_names" in options:
        raise TypeError(
            "Bambi's fit chooses var_names itself. Leave it out, or use "
            "pm.sample(step=..., model=bambi_model.backend.model)."
        )
    if run is None:
        return model.fit(**options)

    def stand_in(*arguments: Any, **keywords: Any) -> Any:
        if keywords.get("step") is options["step"]:
            return run(keywords.get("var_names"))
        return usual(*arguments, **keywords)

    with _LOCK:
        usual, pm.sample = pm.sample, stand_in
        try:
            return model.fit(**options)
        finally:
            pm.sample = usual
