"""Refuse a Gaussian variable that enters more predictors, or fewer, than its draw allows."""

import numpy as np

from pymc_augment.gaussian.loadings import CONSTANT
from pymc_augment.reading.graph import NotAffine
from pymc_augment.reading.layout.terms import Layout
from pymc_augment.reading.priors.coefficient import Coefficient
from pymc_augment.reading.priors.zero_sum import NOT_AN_INDEX, SHARED_SUM, OtherSums

_SHARED = "it is shared by several classes of a softmax, which are drawn one at a time"


def check_coordinates(coefficients: list[Coefficient], layouts: list[Layout]) -> None:
    """Raise `NotAffine` for the Gaussian variables that the classes cannot draw in turn."""
    size = sum(coefficient.coordinates.size for coefficient in coefficients)
    classes = np.zeros(size, int)
    for layout in layouts:
        coordinates, _ = layout.entries()
        classes += np.bincount(coordinates[coordinates != CONSTANT], minlength=size) > 0
    for coefficient in coefficients:
        uses = classes[coefficient.coordinates]
        if coefficient.is_an_index and (uses != 1).any():
            raise OtherSums([coefficient.rv], NOT_AN_INDEX)
        if (uses > 1).any() and coefficient.sums:
            raise OtherSums([coefficient.rv], SHARED_SUM)
        if (uses > 1).any():
            raise NotAffine([coefficient.rv], _SHARED)
