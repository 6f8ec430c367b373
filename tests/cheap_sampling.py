"""Run documentation and examples without paying for PyTensor's compilation or for long chains."""

import contextlib
import functools
import os
from unittest import mock

import pymc as pm
import pytensor


@contextlib.contextmanager
def cheap_sampling(most_draws=None):
    """Interpret graphs, keep chains in this process, and optionally cap their length."""
    sample = pm.sample

    @functools.wraps(sample)
    def brief(draws=1000, **options):
        options |= {"cores": 1, "chains": options.get("chains") or 2, "progressbar": False}
        if options.get("nuts_sampler") == "nutpie":
            options.pop("nuts_sampler_kwargs", None)
        options["nuts_sampler"] = "pymc"
        if most_draws is not None:
            draws = min(draws, most_draws)
            options["tune"] = min(options.get("tune") or most_draws, most_draws)
            if options.get("step") is None:
                options.setdefault("nuts", {}).update(max_treedepth=3, early_max_treedepth=3)
        return sample(draws, **options)

    flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},mode=FAST_COMPILE"
    with (
        pytensor.config.change_flags(mode="FAST_COMPILE"),
        mock.patch.dict(os.environ, PYTENSOR_FLAGS=flags),
        mock.patch.object(pm, "sample", brief),
    ):
        yield
