"""Write out a small model's groups as dense columns, where calls cost more than arithmetic."""

from dataclasses import replace

import numpy as np

from pymc_augment.blocks.regression.posterior.description import Description
from pymc_augment.gaussian.design import pack, widen
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.loadings import Loadings, concatenate
from pymc_augment.tape.tape import ONE

MOST_COORDINATES = 40
_MOST_WITH_FACTORS = 28  # Past this the proposals seldom fit, and a dense sweep is dearer.
_MOST_ENTRIES = 60_000


def as_small(description: Description) -> Description | None:
    """Return the same model with every coordinate in the dense block, if it is small enough."""
    predictor, size = description.predictors[0], description.prior.kind.size
    factors = [g for g in predictor.groups if isinstance(g, Factor) and g.is_free]
    if description.joint is not None or description.follows or not description.hypers:
        return None
    if (
        description.is_gaussian
        or predictor.moving
        or description.tape.wide
        or description.inner.batches
        or description.link_hypers
    ):
        return None
    design = predictor.design
    columns = design.columns + sum(f.gain.shape[0] * f.gain.shape[2] for f in factors)
    if len(factors) < len(predictor.groups) or not 0 < size <= MOST_COORDINATES:
        return None
    if not 0 < columns <= 2 * MOST_COORDINATES or (
        factors and (design.rows * columns > _MOST_ENTRIES or size > _MOST_WITH_FACTORS)
    ):
        return None
    # Entries of no weight bring in the coordinates that reach no row.
    entries = [
        predictor.loadings,
        Loadings(np.zeros(size), np.arange(size), np.full(size, ONE), np.zeros(size)),
    ]
    places = np.arange(columns)
    if factors:
        blocks = [np.hstack([widen(tile) for tile in design.tiles])]
        for factor in factors:
            slots, _, levels = factor.gain.shape
            column = sum(map(len, blocks)) + np.arange(slots * levels).reshape(slots, 1, levels)
            every = np.broadcast_arrays(column, factor.coordinates, factor.gain, 1.0)
            entries.append(Loadings(*(array.ravel() for array in every)))
            dummies = factor.level == np.arange(levels)[:, None]
            blocks.append((factor.weights[:, None] * dummies).reshape(slots * levels, -1))
        whole = np.vstack(blocks)
        design, places = pack(lambda start, stop: whole[:, start:stop], design.bounds, columns)
    joined = concatenate(entries)
    loadings = joined._replace(target=places[joined.target].astype(np.int32))
    return replace(
        description, predictors=[replace(predictor, design=design, loadings=loadings, groups=[])]
    )
