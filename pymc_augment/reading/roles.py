"""Check that each variable plays a role that the moves are built for."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.gaussian.loadings import CONSTANT
from pymc_augment.gaussian.tape import ZERO
from pymc_augment.reading.affine.recorder import Recorder
from pymc_augment.reading.graph import Unreadable
from pymc_augment.reading.layout.grouping import PADDING
from pymc_augment.reading.layout.terms import Layout
from pymc_augment.reading.limits import MOST_SCALES
from pymc_augment.reading.priors.coefficient import Sums
from pymc_augment.reading.priors.zero_sum import NOT_AN_INDEX, SHARED, OtherSums

if TYPE_CHECKING:
    from pymc_augment.reading.component import Component

NO_ROLE = "it is neither a Gaussian coefficient nor the mean or scale of one that the step takes"


def check(component: "Component", layouts: list[Layout], recorder: Recorder, first: bool) -> None:
    """Raise `Unreadable` for the variables that are better left to other steps.

    Hyperparameters are judged at the ``first`` reading only, so no later point takes one away.
    """
    pairs = [_pairs(layout) for layout in layouts]
    _check_coordinates(component, [coordinates for coordinates, _ in pairs])
    if first and component.part.hypers:
        coordinates, gains = (np.concatenate(column) for column in zip(*pairs, strict=True))
        owned = recorder.is_owned(gains)
        grouped = any(layout.groups for layout in layouts)
        _check_hypers(component, coordinates[owned], gains[owned], grouped, recorder)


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


def _check_coordinates(component: "Component", used: list[Array]) -> None:
    size = sum(coefficient.coordinates.size for coefficient in component.coefficients)
    classes = sum(np.bincount(own[own != CONSTANT], minlength=size) > 0 for own in used)
    for coefficient in component.coefficients:
        uses = np.asarray(classes)[coefficient.coordinates]
        if coefficient.sums is Sums.CONSTRAINED and (uses != 1).any():
            raise OtherSums([coefficient.rv], NOT_AN_INDEX)
        if (uses > 1).any():
            raise (OtherSums if coefficient.sums else Unreadable)([coefficient.rv], SHARED)


def _check_hypers(
    component: "Component", coordinates: Array, gains: Array, grouped: bool, recorder: Recorder
) -> None:
    def behind(arrays: list[Array]) -> frozenset[int]:
        return frozenset().union(*map(recorder.hypers_behind, arrays))

    every = component.rows
    cutting = behind([rows.cutpoints for rows in every if rows.cutpoints is not None])
    dispersing = behind([rows.shape for rows in every if rows.cutpoints is None])
    scaling = behind([gains[coordinates != CONSTANT], *(c.scales for c in component.coefficients)])
    predicting = behind([t.gain for rows in every for p in rows.unanchored for t in p.terms])
    if both := (cutting | dispersing) & (scaling | predicting) | cutting & dispersing:
        raise Unreadable(
            component.hyper_variables(both),
            "it acts on both the predictor and the cut-points or dispersion",
        )
    shapes = component.hyper_variables(cutting | dispersing)
    multilevel = grouped or bool(scaling or cutting)
    for rv in component.part.hypers:
        if rv in shapes or not component.hyper_positions(rv):
            continue
        mine = component.hyper_positions(rv)
        reached = np.isin(gains, [r for r, parents in recorder.parents.items() if parents & mine])
        scaled = np.unique(coordinates[reached & (coordinates != CONSTANT)]).size
        if scaled >= 2 * len(mine):
            if len(mine) <= MOST_SCALES:
                continue
            raise Unreadable(
                component.hyper_variables(recorder.hypers_behind(gains[reached])),
                f"'{rv.name}' holds more than {MOST_SCALES} scales, which would move one at a time",
            )
        if scaled:
            # A local scale takes with it the global one that it multiplies, as in a horseshoe.
            raise Unreadable(
                component.hyper_variables(recorder.hypers_behind(gains[reached])),
                "it is, or acts together with, a local scale or a parameter inside the design",
            )
        if not (multilevel and 0 < np.unique(gains[reached]).size <= len(mine)):
            raise Unreadable([rv], NO_ROLE)
