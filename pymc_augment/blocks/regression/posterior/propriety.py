"""Whether flat priors leave a proper posterior.

They do not when some direction of the flat coordinates never lowers any row's likelihood to zero:
either it changes no predictor (rank deficiency), or it moves every row the way its outcome wants
(separation). Such a direction ``d`` has ``A d >= 0`` for a matrix ``A`` of constraints.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy import linalg

from pymc_augment.blocks.regression.posterior.density import Density
from pymc_augment.blocks.regression.posterior.regression import Regression
from pymc_augment.blocks.regression.posterior.separation import margins
from pymc_augment.calls.flow import cell, run
from pymc_augment.compiling import Array
from pymc_augment.gaussian.prior import FLAT

_TOLERANCE = 1e-9
_FAR = 70.0  # On the log scale, beyond any outcome.


def impropriety(regression: Regression) -> tuple[str, Array] | None:
    """Return "rank" or "separation" with the coordinates at fault, or None if all is well."""
    flat = np.flatnonzero(regression.prior.kind == FLAT)
    if not flat.size and not any(
        outcome.flat_cutpoints for outcome in regression.likelihood.outcomes
    ):
        return None
    density = Density(regression, merge=False)
    gram, total = 0.0, 0.0
    for block in _constraints(density, flat):
        gram, total = gram + block.T @ block, total + block.sum(axis=0)
    scale = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, vectors = linalg.eigh(gram * scale[:, None] * scale)
    if values[0] < 1e-13 * max(values[-1], 1.0):
        return "rank", flat[np.abs(vectors[: flat.size, 0]) > 1e-4]
    whitener = scale[:, None] * vectors / np.sqrt(values)
    direction = _separating_direction(density, flat, whitener, total @ whitener)
    if direction is None:
        return None
    size = np.abs(direction / scale)
    return "separation", flat[size[: flat.size] > 1e-6 * size.max()]


def unbounded_shape(regression: Regression) -> int | None:
    """Return a hyperparameter of a continuous outcome along which the posterior does not fall.

    As a scale grows, each flat coefficient has that much more room, which cancels one outcome.
    """
    outcomes = [o for o in regression.likelihood.outcomes if o.families[0].is_continuous]
    state, registers = regression.state.copy(), regression.tape.registers
    flat = np.count_nonzero(regression.prior.kind == FLAT)
    scales = np.concatenate([[], *(o.shape[1:] for o in outcomes)]).astype(int)

    def along(hyper: int, distance: float, with_rows: bool) -> float:
        regression.state[:] = state
        regression.hypers[hyper] += distance
        log_prior = cell()
        run(regression.following(range(regression.hypers.size), log_prior, defers_design=True))
        if not with_rows:
            return log_prior.item()
        room = np.log(registers[scales]).min() if scales.size else 0.0
        return log_prior.item() + regression.likelihood.by_row().sum() + flat * room

    try:
        behind = frozenset[int]().union(*(regression.tape.hypers_behind(o.shape) for o in outcomes))
        if (residuals := regression.prior.residuals) is not None:
            # The tape's log prior holds a field's normalising constant, which is no prior on these.
            behind -= regression.tape.hypers_behind(residuals.gain)
        for hyper, sign in product(sorted(behind), (1, -1)):
            with np.errstate(all="ignore"):
                slopes = (
                    along(hyper, sign * (_FAR + 1), counts_rows)
                    - along(hyper, sign * _FAR, counts_rows)
                    for counts_rows in (False, True)
                )
                if all(slope > -1e-6 for slope in slopes):
                    return hyper
        return None
    finally:
        regression.restore(state)


def _separating_direction(
    density: Density, flat: Array, whitener: Array, total: Array
) -> Array | None:
    """Maximise the sum of ``A d``, adding only the constraints that a solution breaks."""
    from scipy.optimize import linprog  # Slow to import, and only flat priors need it.

    kept = np.zeros((1, total.size))
    while True:
        best = linprog(-total, A_ub=-kept, b_ub=np.zeros(len(kept)), bounds=(-1, 1))
        # Whitened, a true solution at the edge of the box has a sum of at least one.
        if not best.success or -best.fun < 0.5:
            return None
        direction, broken = whitener @ best.x, []
        for block in _constraints(density, flat):
            slack = block @ direction
            worst = np.argsort(slack)[: 4 * total.size]
            broken.append(block[worst[slack[worst] < -_TOLERANCE]] @ whitener)
        rows = np.vstack(broken)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        # What is broken by less than the solver's own tolerance counts as met.
        rows = rows[np.argsort(rows @ best.x)[: 20 * total.size]]
        rows = rows[rows @ best.x < -1e-6]
        if not len(rows):
            return direction
        kept = np.vstack([kept, rows])


def _constraints(density: Density, flat: Array) -> Iterator[Array]:
    """Yield the rows of ``A``, over the flat coordinates and then any flat cut-points."""
    regression = density.regression
    maps = [
        equation.predictor.loadings.matrix(regression.tape.registers, equation.design.columns, flat)
        for equation in regression.equations
    ]
    cuts = [o.cutpoints if o.flat_cutpoints else None for o in regression.likelihood.outcomes]
    free = np.unique(np.concatenate([[], *(c for c in cuts if c is not None)]))
    eye = np.eye(flat.size + free.size)
    cuts = [c if c is None else eye[flat.size + np.searchsorted(free, c)] for c in cuts]
    return margins(density, [np.pad(matrix, ((0, 0), (0, free.size))) for matrix in maps], cuts)
