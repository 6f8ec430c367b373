"""What `CumulativeRegression` was told, kept with its outcome for the step and the analysis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_augment.compiling import Array
from pymc_augment.ordinal.jump.prior import Prior
from pymc_augment.ordinal.jump.structures import NPO, StructurePrior
from pymc_augment.ordinal.model.design import Design


@dataclass(frozen=True, eq=False)
class Regression:
    """A cumulative regression's data and priors."""

    design: Design
    matrix: Array
    bounds: Array
    levels: list[Any]
    link: str
    structures: StructurePrior
    scales: Array  # Each column's prior sd, or with a hyperprior the upper limit of that.
    hyperprior: bool
    cutpoint_sigma: float
    has_offset: bool

    @property
    def slots(self) -> Array:
        """Which of the columns-by-thresholds coefficients are variables of the model."""
        return self.structures.allowed[:, [NPO]] | (np.arange(len(self.levels) - 1) == 0)

    def arrange_prior(self) -> Prior:
        """Put the cut-points in front, and negate the bounds as the moves negate the design."""
        return Prior(
            np.r_[1.0, -self.bounds[:, 1]],
            np.r_[1.0, -self.bounds[:, 0]],
            np.r_[self.cutpoint_sigma, self.scales],
            self.hyperprior,
            np.ascontiguousarray(np.vstack([[-np.inf, -np.inf, 0.0], self.structures.log_weights])),
            np.ascontiguousarray(self.structures.requires + 1),
        )


def find_regressions(model: Any) -> dict[str, Regression]:
    """Return a model's cumulative regressions, by the full names of their outcomes."""
    found = {}
    for rv in model.basic_RVs:
        transform = model.rvs_to_transforms.get(model.named_vars.get(f"{rv.name}_cutpoints"))
        for holder in (transform, rv.tag):
            if hasattr(holder, "regression"):
                found[rv.name] = holder.regression
    return found
