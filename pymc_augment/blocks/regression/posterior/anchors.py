"""Whether the data and the priors hold every level of a Markov field."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import sparse

from pymc_augment.blocks.regression.posterior.natural import row_slopes
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.calls.flow import cell, run
from pymc_augment.compiling import Array
from pymc_augment.gaussian.factor import Factor
from pymc_augment.gaussian.links import Links
from pymc_augment.gaussian.prior import FLAT

_FAR = 30.0  # On the log scale.
_MOST_PARTS = 64


def _fields(regression: Regression) -> Iterator[tuple[Factor, Links]]:
    for group in (g for predictor in regression.description.predictors for g in predictor.groups):
        if isinstance(group, Factor) and group.links is not None:
            yield group, group.links


def free_level(regression: Regression) -> Array | None:
    """Return coordinates of a walk from a flat start, and flat ones, that can trade unseen."""
    size, registers = regression.size, regression.tape.registers
    flat, shifts = np.flatnonzero(regression.prior.kind == FLAT), []
    for factor, links in _fields(regression):
        members, (target, coordinate, gain, weight) = factor.coordinates[0], links.residuals
        part = links.parts(members)
        for number in range(
            part.max() + 1 if not links.total.size and part.max() < _MOST_PARTS else 0
        ):
            in_part = members[part == number]
            if not np.bincount(
                target, weight * registers[gain] * np.isin(coordinate, in_part)
            ).any():
                shifts.append(np.isin(np.arange(size), in_part))
    if not shifts:
        return None
    each = sparse.vstack(
        [sparse.csr_array(np.array(shifts, float)), sparse.eye_array(size).tocsr()[flat]]
    )
    slopes = sparse.hstack(row_slopes(regression, each.tocsr()))
    gram = (slopes @ slopes.T).toarray()
    scale = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    return np.flatnonzero((np.abs(vectors[:, 0]) > 1e-4) @ each) if values[0] < 1e-12 else None


def sinking_scale(regression: Regression) -> int | None:
    """Return a hyperparameter that can scale a map of several parts to zero at no loss of density.

    The prior leaves the gaps between the parts free, so each has room in inverse proportion to it.
    """
    state, registers = regression.state.copy(), regression.tape.registers

    def log_density(factor: Factor, gaps: int, hyper: int, distance: float) -> float:
        regression.state[:] = state
        regression.hypers[hyper] += distance
        log_prior = cell()
        run(regression.following(range(regression.hypers.size), log_prior, defers_design=True))
        return log_prior.item() - gaps * np.log(np.abs(registers[factor.gain[:, 0]]).max())

    try:
        for factor, links in _fields(regression):
            gaps = links.parts(factor.coordinates[0]).max() * links.total.size
            scales = sorted(regression.tape.hypers_behind(factor.gain[:, 0])) if gaps else []
            for hyper, sign in product(scales, (1, -1)):
                with np.errstate(all="ignore"):
                    near, far = (
                        log_density(factor, gaps, hyper, sign * (_FAR + k)) for k in (0, 1)
                    )
                    if far - near > -1e-6:
                        return hyper
        return None
    finally:
        regression.restore(state)
