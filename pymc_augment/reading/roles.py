"""Sort a part's variables by the moves that can serve them."""

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.gaussian.loadings import CONSTANT
from pymc_augment.gaussian.tape import ZERO
from pymc_augment.posterior.description import PADDING, Inner
from pymc_augment.reading.affine.recorder import Recorder
from pymc_augment.reading.graph import NotAffine
from pymc_augment.reading.hypers import Hypers
from pymc_augment.reading.layout.terms import Layout
from pymc_augment.reading.limits import MOST_SCALES, SMALL
from pymc_augment.reading.outcomes import Rows
from pymc_augment.reading.priors.coefficient import Coefficient
from pymc_augment.reading.priors.zero_sum import NOT_AN_INDEX, SHARED_SUM, OtherSums

_SHARED = "it is shared by several classes of a softmax, which are drawn one at a time"


def _pairs(layout: Layout) -> tuple[Array, Array]:
    """Return the coordinate and the gain of each entry of a predictor."""
    loadings = layout.columns.loadings
    coordinates, gains = [loadings.coordinate], [loadings.gain]
    for group in layout.groups:
        every, gain = np.broadcast_arrays(group.coordinates, group.gain)
        used = (every != PADDING) & (gain != ZERO)
        coordinates.append(every[used])
        gains.append(gain[used])
    if shrunk := layout.shrunk:
        coordinates += shrunk.coordinates, np.full(shrunk.centre.size, CONSTANT)
        gains += shrunk.gain, shrunk.centre
    return np.concatenate(coordinates), np.concatenate(gains)


def check_coordinates(coefficients: list[Coefficient], layouts: list[Layout]) -> None:
    """Raise `NotAffine` for the Gaussian variables that the classes cannot draw in turn."""
    used = [_pairs(layout)[0] for layout in layouts]
    size = sum(coefficient.coordinates.size for coefficient in coefficients)
    classes = sum(np.bincount(own[own != CONSTANT], minlength=size) > 0 for own in used)
    for coefficient in coefficients:
        uses = np.asarray(classes)[coefficient.coordinates]
        if coefficient.is_an_index and (uses != 1).any():
            raise OtherSums([coefficient.rv], NOT_AN_INDEX)
        if (uses > 1).any() and coefficient.sums:
            raise OtherSums([coefficient.rv], SHARED_SUM)
        if (uses > 1).any():
            raise NotAffine([coefficient.rv], _SHARED)


def sort_hypers(
    hypers: Hypers,
    coefficients: list[Coefficient],
    every: list[Rows],
    layouts: list[Layout],
    recorder: Recorder,
    kept: Array,
) -> Inner:
    """Return the hyperparameters that are not plain scales, means or shapes, as yet unbatched.

    ``kept`` are the registers that turn a state into the variables' values.
    """

    def behind(arrays: list[Array]) -> frozenset[int]:
        return frozenset().union(*map(recorder.hypers_behind, arrays))

    coordinates, gains = map(np.concatenate, zip(*map(_pairs, layouts), strict=True))
    owned = recorder.is_owned(gains)
    coordinates, gains = coordinates[owned], gains[owned]
    cutting = behind([rows.cutpoints for rows in every if rows.cutpoints is not None])
    dispersing = behind([rows.shape for rows in every if rows.cutpoints is None])
    scaling = behind([gains[coordinates != CONSTANT], *(c.scales for c in coefficients)])
    predicting = behind([t.gain for rows in every for p in rows.unanchored for t in p.terms])
    links = behind([rows.link for rows in every])
    entangled = behind([own for layout in layouts for own in layout.by_row] + recorder.matrices)
    entangled |= behind([kept[recorder.table["factored"][kept]]])
    entangled |= links | behind([np.asarray(c.nu) for c in coefficients])
    entangled |= (cutting | dispersing) & (scaling | predicting) | cutting & dispersing
    linking = behind([c.links.registers for c in coefficients if c.links is not None])
    entangled |= linking & (cutting | dispersing)
    multilevel = any(layout.groups for layout in layouts) or bool(scaling or cutting)
    is_split = any(rows.counts and rows.cutpoints is not None for rows in every)
    inner: set[int] = set()
    for mine in map(hypers.positions, hypers.variables):
        reached = recorder.ancestry.reached(mine)[gains]
        scaled = np.unique(coordinates[reached & (coordinates != CONSTANT)]).size
        if mine & (cutting | dispersing):
            is_plain = len(mine) <= SMALL or not (is_split or mine & dispersing)
        elif scaled:
            is_plain = 2 * len(mine) <= scaled and len(mine) <= MOST_SCALES
        else:
            is_plain = multilevel and 0 < np.unique(gains[reached]).size <= len(mine) <= MOST_SCALES
            is_plain = is_plain and not _is_shared(mine, layouts, recorder)
        if mine & (entangled | linking) or not is_plain:
            inner |= mine
    shaping = (cutting | dispersing) & inner
    return Inner(frozenset(inner), entangled | shaping, shaping, links)


def _is_shared(hypers: frozenset[int], layouts: list[Layout], recorder: Recorder) -> bool:
    """Say whether some hyperparameter enters several predictors."""
    found = [recorder.hypers_behind(_pairs(layout)[1]) & hypers for layout in layouts]
    return sum(map(len, found)) > len(frozenset().union(*found))
