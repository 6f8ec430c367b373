"""Check that each variable plays a role that the moves are built for."""

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.gaussian.loadings import CONSTANT
from pymc_augment.gaussian.tape import ZERO
from pymc_augment.reading.affine.recorder import Recorder
from pymc_augment.reading.graph import Unreadable
from pymc_augment.reading.hypers import Hypers
from pymc_augment.reading.layout.grouping import PADDING
from pymc_augment.reading.layout.terms import Layout
from pymc_augment.reading.limits import MOST_SCALES
from pymc_augment.reading.outcomes import Rows
from pymc_augment.reading.priors.coefficient import Coefficient, Sums
from pymc_augment.reading.priors.zero_sum import NOT_AN_INDEX, SHARED, OtherSums

NO_ROLE = "it is neither a Gaussian coefficient nor the mean or scale of one that the step takes"


def _pairs(layout: Layout) -> tuple[Array, Array]:
    """Return the coordinate and the gain of each entry of a predictor."""
    loadings = layout.columns.loadings
    coordinates, gains = [loadings.coordinate], [loadings.gain]
    for group in layout.groups:
        every, gain = np.broadcast_arrays(group.coordinates, group.gain)
        used = (every != PADDING) & (gain != ZERO)
        coordinates.append(every[used])
        gains.append(gain[used])
    return np.concatenate(coordinates), np.concatenate(gains)


def check_coordinates(coefficients: list[Coefficient], layouts: list[Layout]) -> None:
    """Raise `Unreadable` for the Gaussian variables that the classes cannot draw in turn."""
    used = [_pairs(layout)[0] for layout in layouts]
    size = sum(coefficient.coordinates.size for coefficient in coefficients)
    classes = sum(np.bincount(own[own != CONSTANT], minlength=size) > 0 for own in used)
    for coefficient in coefficients:
        uses = np.asarray(classes)[coefficient.coordinates]
        if coefficient.sums is Sums.CONSTRAINED and (uses != 1).any():
            raise OtherSums([coefficient.rv], NOT_AN_INDEX)
        if (uses > 1).any():
            raise (OtherSums if coefficient.sums else Unreadable)([coefficient.rv], SHARED)


def check_hypers(
    hypers: Hypers,
    coefficients: list[Coefficient],
    every: list[Rows],
    layouts: list[Layout],
    recorder: Recorder,
) -> None:
    """Raise `Unreadable` for the hyperparameters that are better left to other steps."""

    def behind(arrays: list[Array]) -> frozenset[int]:
        return frozenset().union(*map(recorder.hypers_behind, arrays))

    coordinates, gains = map(np.concatenate, zip(*map(_pairs, layouts), strict=True))
    owned = recorder.is_owned(gains)
    coordinates, gains = coordinates[owned], gains[owned]
    cutting = behind([rows.cutpoints for rows in every if rows.cutpoints is not None])
    dispersing = behind([rows.shape for rows in every if rows.cutpoints is None])
    scaling = behind([gains[coordinates != CONSTANT], *(c.scales for c in coefficients)])
    predicting = behind([t.gain for rows in every for p in rows.unanchored for t in p.terms])
    if both := (cutting | dispersing) & (scaling | predicting) | cutting & dispersing:
        raise Unreadable(
            hypers.owners(both),
            "it acts on both the predictor and the cut-points or dispersion",
        )
    shapes = hypers.owners(cutting | dispersing)
    multilevel = any(layout.groups for layout in layouts) or bool(scaling or cutting)
    for rv in hypers.variables:
        if rv in shapes or not hypers.positions(rv):
            continue
        mine = hypers.positions(rv)
        reached = np.isin(gains, [r for r, parents in recorder.parents.items() if parents & mine])
        scaled = np.unique(coordinates[reached & (coordinates != CONSTANT)]).size
        if scaled >= 2 * len(mine):
            if len(mine) <= MOST_SCALES:
                continue
            raise Unreadable(
                hypers.owners(recorder.hypers_behind(gains[reached])),
                f"'{rv.name}' holds more than {MOST_SCALES} scales, which would move one at a time",
            )
        if scaled:
            # A local scale takes with it the global one that it multiplies, as in a horseshoe.
            raise Unreadable(
                hypers.owners(recorder.hypers_behind(gains[reached])),
                "it is, or acts together with, a local scale or a parameter inside the design",
            )
        if not (multilevel and 0 < np.unique(gains[reached]).size <= len(mine)):
            raise Unreadable([rv], NO_ROLE)
