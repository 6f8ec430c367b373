"""Make what pm.sample would return, from draws made some other way."""

import arviz as az
import numpy as np
import xarray as xr


def result(chains=2, seconds=1.0, diverging=None, **draws):
    """Split each variable's draws into chains; DataTree on ArviZ 1, InferenceData before."""
    variables = {}
    for name, values in draws.items():
        values = np.reshape(values, (chains, -1, *np.shape(values)[1:]))
        dims = [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
        variables[name] = (("chain", "draw", *dims), values)
    groups = {"posterior": xr.Dataset(variables, attrs={"sampling_time": seconds})}
    if diverging is not None:
        flags = np.reshape(diverging, (chains, -1))
        groups["sample_stats"] = xr.Dataset({"diverging": (("chain", "draw"), flags)})
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
