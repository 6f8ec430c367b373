"""Run documentation and examples without paying for PyTensor's compilation or for long chains."""

import contextlib
import functools
import os
from unittest import mock

import pymc as pm
import pytensor

from pymc_augment.driver import switch


@contextlib.contextmanager
def cheap_sampling(most_draws=None):
    """Interpret graphs, keep chains in this process, and optionally cap their length."""
    sample = pm.sample

    @functools.wraps(sample)
    def brief(draws=1000, **options):
        if switch._sampler.get() is not None:  # It is pma.sample that will run.
            return sample(draws, **options)
        options |= {"cores": 1, "chains": options.get("chains") or 2, "progressbar": False}
        if options.get("nuts_sampler") == "nutpie":
            options.pop("nuts_sampler_kwargs", None)
        options["nuts_sampler"] = "pymc"
        if most_draws is not None:
            draws = min(draws, most_draws)
            options["tune"] = min(options.get("tune") or most_draws, most_draws)
            if options.get("step") is None:
                draws, options["tune"] = min(draws, 8), 4
        return sample(draws, **options)

    # An interpreted gradient is slow, so capped NUTS gets one a draw.
    depths = {} if most_draws is None else {"max_treedepth": 1, "early_max_treedepth": 1}
    shallow = functools.partialmethod(pm.NUTS.__init__, **depths)
    flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},mode=FAST_COMPILE,cxx="
    with (
        pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""),
        mock.patch.dict(os.environ, PYTENSOR_FLAGS=flags),
        mock.patch.object(pm, "sample", brief),
        mock.patch.object(pm.NUTS, "__init__", shallow),
    ):
        yield
