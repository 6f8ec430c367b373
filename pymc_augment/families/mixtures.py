"""Normal mixtures for the log of a gamma variable.

With ``G ~ Gamma(shape, 1)``, the residual ``t = log(G / shape)`` has a density proportional to
``exp(-shape * (exp(t) - 1 - t))``. A mixture stands in for that function as the sum over its
normals of ``exp(level + slope * t - precision * t**2 / 2)``; a table of mixtures is an array
mixtures x normals x (level, slope, precision), with the widest normal first.

In ``u = t / s`` with ``s = shape**(-1/3)``, the function is ``exp(-shape * t**2 / 2)`` times a
factor that tends to ``exp(-u**3 / 6)``. mixtures.json, written by tools/fit_mixtures.py, holds the
mixture for that factor as a polynomial in ``s``, so a few tiers serve every shape from 1 upwards.
"""

import json
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from pymc_augment.compiling import Array


@cache
def _fitted() -> dict[str, Any]:
    return json.loads(files("pymc_augment.families").joinpath("mixtures.json").read_text())


def _evaluate(tier: dict[str, Any], shapes: Array) -> Array:
    scale = shapes ** (-1 / 3)
    level, slope, curvature = np.polynomial.polynomial.polyval(scale, np.array(tier["polynomial"]))
    return _table(level.T, (slope / scale).T, (curvature / scale**2 + shapes).T)


def _table(level: Array, slope: Array, precision: Array) -> Array:
    table = np.stack([level, slope, precision], axis=-1)
    return np.take_along_axis(table, precision.argsort()[..., None], axis=-2)


def gamma_mixtures(shapes: Array) -> list[Array]:
    """Return the mixtures for ascending shapes of at least 1, as one table for each tier in use."""
    tiers = _fitted()["tiers"]
    groups = np.split(shapes, np.searchsorted(shapes, [tier["first_shape"] for tier in tiers[1:]]))
    return [_evaluate(tier, group) for tier, group in zip(tiers, groups, strict=True) if group.size]


def last_gap_mixture() -> Array:
    """Return a table of one mixture for shape 1, fitted further into the upper tail.

    The gap after a row's last event lands there when the count is far below its mean.
    """
    return _evaluate(_fitted()["last_gap"], np.ones(1))


def published_mixture() -> Array:
    """Return a table of the five normals of Frühwirth-Schnatter and Wagner (2006), for shape 1."""
    weight = np.array([0.2924, 0.2599, 0.2480, 0.1525, 0.0472])
    mean = np.array([0.0982, -1.5320, -0.7433, 0.8303, -3.1428])
    precision = 1 / np.array([0.2401, 1.1872, 0.3782, 0.1920, 3.2375])
    # They approximate the normalised density, exp(t - exp(t)), which is lower by a factor of e.
    level = 1 + np.log(weight * np.sqrt(precision / (2 * np.pi))) - precision * mean**2 / 2
    return _table(level, precision * mean, precision)[None]
